"""The edges of a domain, as a `QuasilinearLayer` has them."""

from typing import cast

import numpy as np
from scipy.sparse import csr_array

from torch_mfn.domain import Domain, Grid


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

    here: np.ndarray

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
        self.partners = np.stack(
            [numbers[kind, self.here] for kind in (directions, directions ^ 1)]
        )
