"""Patches of a domain, on which the shared weights of a law are fitted whatever n is."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra
from torch import Tensor
from torch.nn.functional import pad

from torch_mfn.layers.learned import QuasilinearLayer
from torch_mfn.layers.learned.edges import Edges

# The unknowns in all the patches, which sets the cost of a regression.
_CORE = 3000
# The patches that are drawn at random.
_SEEDS = 6


def hops_to_patches(edges: Edges, errors: Tensor, random: np.random.Generator) -> np.ndarray:
    """Return how many hops each site is from some balls, whose size does not depend on n.

    They lie on each face, at random sites, and where the `errors` of the sites are largest.
    """
    sites = edges.domain.sites
    core = _CORE // edges.domain.channels
    if sites <= 2 * core:
        return np.zeros(sites)
    seeds = [random.integers(sites, size=_SEEDS)]
    ends = len(edges.there) + np.cumsum([0, *edges.grounded[:-1]])
    seeds += [random.choice(face, 1) for face in np.split(edges.here, ends)[1:-1]]
    weights = errors.nan_to_num(0, 0, 0).clamp(max=1e50).numpy() ** 4 + 1e-300
    seeds.append(random.choice(sites, 2 * _SEEDS, p=weights / weights.sum()))
    indices = np.concatenate(seeds)
    hops = dijkstra(edges.adjacency, indices=indices, unweighted=True, min_only=True)
    return (hops - np.partition(hops, core)[core]).clip(min=0)


def restricted(law: QuasilinearLayer, is_kept: Tensor) -> QuasilinearLayer:
    """Return the law among some of its sites. The two share their weights."""
    numbers = is_kept.cumsum(0) - 1
    has_edge = is_kept[law.here]
    has_edge[: len(law.there)] &= is_kept[law.there]
    counts = [int(has_edge[kind].sum()) for kind in law.kinds()]
    kinds = len(law.coupled)
    sizes: dict[str, Any] = {
        "sites": int(is_kept.sum()),
        "coupled": counts[:kinds],
        "grounded": counts[kinds:],
    }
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
