"""The edges of a domain as a `QuasilinearLayer` has them, and the part of a law on some patches."""

from typing import cast

import numpy as np
import torch
from scipy.sparse import csr_array, identity, kron
from scipy.sparse.csgraph import dijkstra
from torch import Tensor
from torch.nn.functional import pad

from torch_mfn.domain import Domain, Grid
from torch_mfn.layers.learned import QuasilinearLayer

# The unknowns in all the patches, and the patches that are drawn for each reason.
_CORE = 3000
_SEEDS = 6
# The steps of gradient descent that choose the probes.
_DESCENTS = 20
# A feature beyond this many times the usual size is more likely an error of the fit.
_OUTLIER = 30.0


class Edges:
    """The edges of a domain, sorted by their kind.

    On a grid the kind of an edge is its direction, and an edge that crosses a face leads to the
    ground. All edges of a graph are of one kind.

    Attributes:
        here: The first site of each, and `there` the second of each that has one.
        opposite: On a grid, the edge that leaves the same site the other way, or -1.
        coupled: The number of each kind that joins two sites, and `grounded` of each other kind.
        partners: Two coupling edges for each edge but a site's own, whose media describe it. On a
            grid they lead forth and back from its first site, and on a graph they join its two.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.adjacency = domain._adjacency()
        self.is_grid = isinstance(domain, Grid) and min(domain.sizes) > 2
        if self.is_grid:
            self._of_grid(cast(Grid, domain))
        else:
            self._of_graph()
        self.here = np.concatenate([self.here, np.arange(domain.sites)])
        self.grounded.append(domain.sites)

    def _of_graph(self) -> None:
        self.here, self.there = (end.astype(np.int64) for end in self.adjacency.nonzero())
        self.coupled = [len(self.here)]
        self.grounded: list[int] = []
        self.opposite = np.zeros(0, np.int64)
        numbers = np.arange(len(self.here))
        table = csr_array((numbers + 1, (self.here, self.there)), self.adjacency.shape)
        self.partners = np.stack([numbers, np.ravel(table[self.there, self.here]) - 1])

    def _of_grid(self, grid: Grid) -> None:
        sites = np.arange(grid.sites).reshape(grid.sizes)
        targets = np.empty((2 * len(grid.sizes), *grid.sizes), np.int64)
        for direction, target in enumerate(targets):
            axis, is_back = divmod(direction, 2)
            target[...] = np.roll(sites, 1 if is_back else -1, axis)
            if not grid.periodic[axis]:
                np.moveaxis(target, axis, 0)[0 if is_back else -1] = -1
        targets = targets.reshape(len(targets), -1)
        is_coupled = targets >= 0
        self.there = targets[is_coupled]
        self.coupled = is_coupled.sum(1).tolist()
        self.grounded = [count for count in (~is_coupled).sum(1).tolist() if count]

        numbers = is_coupled.cumsum().reshape(targets.shape) - 1
        backwards = np.arange(len(targets)) ^ 1
        self.opposite = np.where(is_coupled, numbers, -1)[backwards][is_coupled]
        directions, faces = np.nonzero(~is_coupled)
        # An edge that crosses a face is taken to be like the last one before it.
        numbers[directions, faces] = numbers[directions, targets[directions ^ 1, faces]]
        directions, self.here = np.hstack([np.nonzero(is_coupled), [directions, faces]])
        self.partners = np.stack([numbers[kind, self.here] for kind in (directions, directions ^ 1)])

    def blank_law(self, is_varying: bool, context: int) -> QuasilinearLayer:
        """Return the law that is zero, in float64 on the host."""
        sites, channels = self.domain.sites, self.domain.channels
        features = max(2, channels) * is_varying
        law = QuasilinearLayer(sites, channels, self.coupled, self.grounded, features, self.is_grid, context)
        law = law.double()
        law.here = torch.from_numpy(self.here)
        law.there = torch.from_numpy(self.there)
        law.opposite = torch.from_numpy(self.opposite)
        return law

    def describe_medium(self, law: QuasilinearLayer) -> None:
        """Set the law's features from its medium, in units of a site's usual coefficients."""
        count = self.partners.shape[1]
        law.absorb_constants()
        own = law.medium.diagonal().mT
        features = torch.zeros_like(law.features)
        features[:, :2, :count] = own[:, self.partners]
        features[:, : law.channels, count:] = law.medium[..., count:]
        size = features.square().mean((1, 2), True).sqrt()
        law.features = (features / size.where(size > 0, 1)).clamp(-_OUTLIER, _OUTLIER)

    def smoothed(self, values: Tensor, passes: int) -> Tensor:
        """Return `(sites, k)` values, each averaged with its neighbours so many times."""
        neighbours = np.diff(self.adjacency.indptr)[:, None].clip(min=1)
        array = values.numpy()
        for _ in range(passes):
            array = (array + self.adjacency @ array / neighbours) / 2
        return torch.from_numpy(array)

    def smoothed_medium(self, law: QuasilinearLayer, medium: Tensor) -> Tensor:
        """Return a medium in which each edge is averaged with those of its kind around it."""
        parts = []
        for kind in law.kinds():
            here = law.here[kind]
            # The last column counts the edges that each site has had a share of.
            values = pad(medium[..., kind].flatten(0, 1).mT, (0, 1), value=1)
            field = values.new_zeros(law.sites, values.shape[1]).index_add_(0, here, values)
            values = self.smoothed(field, 1)[here]
            parts.append(values[:, :-1] / values[:, -1:])
        return torch.cat(parts).mT.reshape(medium.shape)

    def probes(self, random: np.random.Generator) -> np.ndarray:
        """Return a few directions, `(count, n)`, whose responses show the medium of every row.

        That takes unknowns which share a row to differ as much as they can. A colouring would make
        them orthogonal, but in more directions than most rows have unknowns. So the squares of
        their inner products are only lowered, by gradient descent.
        """
        channels = self.domain.channels
        pattern = self.domain._within(0) + kron(self.adjacency, identity(channels))
        pattern = csr_array(pattern, dtype=np.float32)
        lengths = np.diff(pattern.indptr)
        count = self.probe_count
        vectors = random.standard_normal((len(lengths), count), np.float32)
        for _ in range(_DESCENTS):
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
            overlaps = [pattern @ (pattern @ (vectors * one[:, None])) for one in vectors.T]
            gradient = np.stack([np.einsum("ij,ij->i", part, vectors) for part in overlaps], 1)
            vectors -= 0.5 * gradient / lengths[:, None] * count / (count + lengths[:, None])
        return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).T.astype(np.float64)

    @property
    def probe_count(self) -> int:
        """One more than the unknowns of the medium in all but the longest rows."""
        return int(np.quantile(np.diff(self.adjacency.indptr), 0.9)) + self.domain.channels + 1

    def patches(self, errors: Tensor, random: np.random.Generator) -> np.ndarray:
        """Return how many hops each site is from some balls, whose size does not depend on n.

        They lie on each face, at random sites, and where the `errors` of the sites are largest.
        """
        sites = self.domain.sites
        core = _CORE // self.domain.channels
        if sites <= 2 * core:
            return np.zeros(sites)
        seeds = [random.integers(sites, size=_SEEDS)]
        ends = len(self.there) + np.cumsum([0, *self.grounded[:-1]])
        seeds += [random.choice(face, 1) for face in np.split(self.here, ends)[1:-1]]
        weights = errors.nan_to_num(0, 0, 0).clamp(max=1e50).numpy() ** 4 + 1e-300
        seeds.append(random.choice(sites, 2 * _SEEDS, p=weights / weights.sum()))
        indices = np.concatenate(seeds)
        hops = dijkstra(self.adjacency, indices=indices, unweighted=True, min_only=True)
        return (hops - np.partition(hops, core)[core]).clip(min=0)


def restricted(law: QuasilinearLayer, is_kept: Tensor) -> QuasilinearLayer:
    """Return the law among some of its sites. The two share their weights."""
    numbers = is_kept.cumsum(0) - 1
    has_edge = is_kept[law.here]
    has_edge[: len(law.there)] &= is_kept[law.there]
    counts = [int(has_edge[kind].sum()) for kind in law.kinds()]
    kinds = len(law.coupled)
    sizes = {"sites": int(is_kept.sum()), "coupled": counts[:kinds], "grounded": counts[kinds:]}
    part = QuasilinearLayer(**law._arguments | sizes).double()
    tensors = law.state_dict()
    tensors["here"] = numbers[law.here[has_edge]]
    tensors["there"] = numbers[law.there[has_edge[: len(law.there)]]]
    if law.has_opposites:
        couples = has_edge[: len(law.there)]
        # The last entry is for the edges that have no opposite.
        renumbered = pad((couples.cumsum(0) - 1).where(couples, -1), (0, 1), value=-1)
        tensors["opposite"] = renumbered[law.opposite[couples]]
    tensors["offset"] = law.offset[:, is_kept]
    for name in ("medium", "features") if law.medium.numel() else ():
        tensors[name] = tensors[name][..., has_edge]
    part.load_state_dict(tensors)
    part.weight = law.weight
    return part
