"""A medium that varies from site to site: the probes that show it, and how a law reads it."""

import numpy as np
import torch
from scipy.sparse import csr_array, identity, kron
from torch import Tensor
from torch.nn.functional import pad

from torch_mfn.layers.learned import QuasilinearLayer
from torch_mfn.layers.learned.edges import Edges

# The steps of gradient descent that choose the probes.
_DESCENTS = 20
# A feature beyond this many times the usual size is more likely an error of the fit.
_OUTLIER = 30.0


def describe_medium(edges: Edges, law: QuasilinearLayer) -> None:
    """Set the law's features from its medium, in units of a site's usual coefficients."""
    count = edges.partners.shape[1]
    law.absorb_constants()
    own = law.medium.diagonal().mT
    features = torch.zeros_like(law.features)
    features[:, :2, :count] = own[:, edges.partners]
    features[:, : law.channels, count:] = law.medium[..., count:]
    size = features.square().mean((1, 2), True).sqrt()
    law.features = (features / size.where(size > 0, 1)).clamp(-_OUTLIER, _OUTLIER)


def smoothed(edges: Edges, values: Tensor, passes: int) -> Tensor:
    """Return `(sites, k)` values, each averaged with its neighbours so many times."""
    neighbours = np.diff(edges.adjacency.indptr)[:, None].clip(min=1)
    array = values.numpy()
    for _ in range(passes):
        array = (array + edges.adjacency @ array / neighbours) / 2
    return torch.from_numpy(array)


def smoothed_medium(edges: Edges, law: QuasilinearLayer, medium: Tensor) -> Tensor:
    """Return a medium in which each edge is averaged with those of its kind around it."""
    parts = []
    for kind in law.kinds():
        here = law.here[kind]
        # The last column counts the edges that each site has had a share of.
        values = pad(medium[..., kind].flatten(0, 1).mT, (0, 1), value=1)
        field = values.new_zeros(law.sites, values.shape[1]).index_add_(0, here, values)
        values = smoothed(edges, field, 1)[here]
        parts.append(values[:, :-1] / values[:, -1:])
    return torch.cat(parts).mT.reshape(medium.shape)


def probes(edges: Edges, random: np.random.Generator) -> np.ndarray:
    """Return a few directions, `(count, n)`, whose responses show the medium of every row.

    That takes unknowns which share a row to differ as much as they can. A colouring would make
    them orthogonal, but in more directions than most rows have unknowns. So the squares of
    their inner products are only lowered, by gradient descent.
    """
    channels = edges.domain.channels
    pattern = edges.domain._within(0) + kron(edges.adjacency, identity(channels))
    pattern = csr_array(pattern, dtype=np.float32)
    lengths = np.diff(pattern.indptr)
    count = probe_count(edges)
    vectors = random.standard_normal((len(lengths), count), np.float32)
    for _ in range(_DESCENTS):
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        overlaps = [pattern @ (pattern @ (vectors * one[:, None])) for one in vectors.T]
        gradient = np.stack([np.einsum("ij,ij->i", part, vectors) for part in overlaps], 1)
        vectors -= 0.5 * gradient / lengths[:, None] * count / (count + lengths[:, None])
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).T.astype(np.float64)


def probe_count(edges: Edges) -> int:
    """Return one more than the unknowns of the medium in all but the longest rows."""
    return int(np.quantile(np.diff(edges.adjacency.indptr), 0.9)) + edges.domain.channels + 1
