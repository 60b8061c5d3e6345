"""What the unknowns are, and which of them are neighbours.

A domain has sites, and each site holds the same number of unknowns, its channels. Solvers and
layers see a flat vector of n numbers, in which the channels of a site are adjacent. Whatever else
depends on the geometry asks the domain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .checks import as_count

if TYPE_CHECKING:
    from scipy.sparse import csr_array


STRUCTURES = ("auto", "banded", "periodic", "causal")


class Domain:
    """The base of `Grid` and `Graph`.

    Attributes:
        channels: The unknowns at each site.
        sites: The number of sites.
    """

    channels: int
    sites: int

    @property
    def n(self) -> int:
        """The number of unknowns."""
        return self.sites * self.channels

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample. It ends with the channels, if there are several."""
        return (*self._sizes, self.channels) if self.channels > 1 else self._sizes

    @property
    def _sizes(self) -> tuple[int, ...]:
        return (self.sites,)

    def _adjacency(self) -> "csr_array":
        """Return the symmetric pattern in which each site has an entry for each neighbour."""
        raise NotImplementedError

    def _within(self, hops: int) -> "csr_array":
        """Return the `(n, n)` pattern that couples all unknowns within so many hops."""
        import scipy.sparse

        near = scipy.sparse.csr_array(scipy.sparse.identity(self.sites, bool))
        step = near + self._adjacency()
        for _ in range(hops):
            near = near @ step
        block = np.ones((self.channels, self.channels), bool)
        return scipy.sparse.csr_array(scipy.sparse.kron(near, block, "csr"), dtype=bool)

    def _field(self, values: Tensor) -> Tensor:
        """View `(..., n)` vectors as `(..., sites, channels)`. A longer line's will do too."""
        return values.unflatten(-1, (-1, self.channels))

    def _spread(self, values: Tensor) -> Tensor:
        """Return the vector `(n,)` of values for each site, or of one set that all sites share."""
        return values.expand(self.sites, self.channels).flatten()

    def _smoothed(self, field: Tensor) -> Tensor:
        """Return a local average of a `(samples, sites, channels)` field."""
        ends = self._adjacency().nonzero()
        here, there = (torch.as_tensor(end.astype(np.int64), device=field.device) for end in ends)
        counts = 1 + torch.bincount(here, minlength=self.sites)[:, None]
        for _ in range(3):
            field = field.index_add(1, here, field[:, there]) / counts
        return field

    def _roughness(self, field: Tensor) -> float:
        """Return the size of what a local average leaves of a field."""
        return float((field - self._smoothed(field)).square().mean().sqrt()) + 1e-9


class Grid(Domain):
    """A rectangular grid of one to three axes, whose last axis varies fastest.

    Args:
        *sizes: The number of sites along each axis.
        channels: The unknowns at each site. If there are several, they are a last axis of `shape`.
        periodic: Whether the ends wrap around: one flag for all axes, or one for each.

    Example:
        >>> Grid(24, 32, channels=2, periodic=(True, False)).shape
        (24, 32, 2)
    """

    def __init__(
        self, *sizes: int, channels: int = 1, periodic: bool | Sequence[bool] = False
    ) -> None:
        if not 1 <= len(sizes) <= 3:
            raise ValueError(f"A Grid has one to three axes, but got the sizes {sizes}.")
        self.sizes = tuple(as_count("A size of the grid", size, 1) for size in sizes)
        self.sites = math.prod(self.sizes)
        self.channels = as_count("channels", channels, 1)
        flags: Any = periodic if np.ndim(periodic) else [periodic] * len(sizes)
        if len(flags) != len(sizes):
            raise ValueError(f"periodic is {periodic}. Give one flag, or one for each axis.")
        self.periodic = tuple(map(bool, flags))

    def __repr__(self) -> str:
        options = f", channels={self.channels}" if self.channels > 1 else ""
        if any(self.periodic):
            options += f", periodic={self.periodic}"
        return f"Grid({', '.join(map(str, self.sizes))}{options})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.sizes, self.channels, self.periodic))

    @property
    def _sizes(self) -> tuple[int, ...]:
        return self.sizes

    def _adjacency(self) -> "csr_array":
        sites = np.arange(self.sites).reshape(self.sizes)
        pairs = []
        for axis, periodic in enumerate(self.periodic):
            along = np.moveaxis(sites, axis, 0)
            ends = np.stack([along, np.roll(along, -1, 0)], -1)
            pairs.append((ends if periodic else ends[:-1]).reshape(-1, 2))
        return _undirected(np.concatenate(pairs), self.sites)


class Graph(Domain):
    """The nodes of a mesh or a network, and the edges along which they affect each other.

    Args:
        adjacency: A square tensor, array or SciPy matrix, with an entry for each edge. Its values,
            its diagonal and the direction of an edge do not matter.
        channels: The unknowns at each node. If there are several, they are a last axis of `shape`.

    Example:
        >>> Graph.from_cells([[0, 1, 2], [1, 2, 3]], channels=2)
        Graph(4 nodes, 5 edges, channels=2)
    """

    def __init__(self, adjacency: Any, channels: int = 1) -> None:
        from torch_mfn.sparsity.matrices import as_sparse

        entries = as_sparse("adjacency", adjacency).tocoo()
        self.sites = entries.shape[0]
        self.channels = as_count("channels", channels, 1)
        self._edges = _undirected(np.stack([entries.row, entries.col], 1), self.sites)

    @staticmethod
    def from_edges(edges: Any, nodes: int | None = None, channels: int = 1) -> "Graph":
        """Return the graph with these edges.

        Args:
            edges: `(count, 2)` pairs of nodes, counted from 0.
            nodes: The number of nodes. By default it is one more than the largest in `edges`.
            channels: The unknowns at each node.
        """
        if np.ndim(edges) != 2 or np.shape(edges)[1] != 2:
            raise ValueError(
                f"edges has shape {tuple(np.shape(edges))}, but must be (count, 2). Transpose it "
                "if it has a column for each edge."
            )
        return Graph.from_cells(edges, nodes, channels)

    @staticmethod
    def from_cells(cells: Any, nodes: int | None = None, channels: int = 1) -> "Graph":
        """Return the graph of a mesh, in which all nodes of a cell are neighbours.

        Args:
            cells: `(count, corners)` nodes of each cell, counted from 0. A negative one is left
                out, which is how to mark a node whose value is fixed.
            nodes: The number of nodes. By default it is one more than the largest in `cells`.
            channels: The unknowns at each node.
        """
        table = np.asarray(cells.cpu() if isinstance(cells, Tensor) else cells)
        if table.ndim != 2 or table.dtype.kind not in "iu" or not table.size:
            raise ValueError(
                f"Got {table.dtype} values of shape {table.shape}, but need the integer indices of "
                "nodes, with a row for each edge or cell."
            )
        count = int(table.max()) + 1 if nodes is None else as_count("nodes", nodes, 1)
        if table.max() >= count:
            raise ValueError(f"Node {table.max()} is named, but there are {count}. Count from 0.")
        pairs = table[:, np.transpose(np.triu_indices(table.shape[1], 1))].reshape(-1, 2)
        return Graph(_undirected(pairs[(pairs >= 0).all(1)], count), channels)

    def __repr__(self) -> str:
        channels = f", channels={self.channels}" if self.channels > 1 else ""
        return f"Graph({self.sites} nodes, {self._edges.nnz // 2} edges{channels})"

    def _adjacency(self) -> "csr_array":
        return self._edges


def _undirected(pairs: np.ndarray, nodes: int) -> "csr_array":
    from torch_mfn.sparsity.matrices import of_entries

    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return of_entries(pairs.ravel(), pairs[:, ::-1].ravel(), (nodes, nodes))


@dataclass(frozen=True)
class Line(Domain):
    """A grid of one axis, as `fit` sees it once it has settled how its sites are coupled.

    Attributes:
        sites: How many there are.
        channels: The unknowns at each.
        periodic: Whether the last site neighbours the first. If not, a field is zero past the ends.
        causal: Whether a site feels only itself and the earlier ones, as in a time series.
    """

    sites: int
    channels: int = 1
    periodic: bool = False
    causal: bool = False

    @property
    def structure(self) -> str:
        """The name that `fit` has for this kind of line."""
        return "causal" if self.causal else "periodic" if self.periodic else "banded"

    def with_structure(self, structure: str) -> "Line":
        """Return the same sites as a line of the kind that has this name."""
        return replace(self, periodic=structure == "periodic", causal=structure == "causal")

    def extent(self, reach: int) -> tuple[int, int]:
        """Return how many earlier and how many later sites lie within `reach` of a site."""
        return reach, 0 if self.causal else reach

    def _adjacency(self) -> "csr_array":
        return Grid(self.sites, periodic=self.periodic)._adjacency()

    def _smoothed(self, field: Tensor) -> Tensor:
        """Return a moving average of a `(samples, sites, channels)` field, over seven sites."""
        for width in (5, 3):
            field = torch.nn.functional.avg_pool1d(pad(field.mT, (width // 2,) * 2), width, 1).mT
        return field

    def _roughness(self, field: Tensor) -> float:
        """Return the root mean square of a field's second differences, or 1 if it has none."""
        return float(field.diff(2, -2).square().mean().sqrt()) + 1e-9 if self.sites > 2 else 1.0


def check_domain(domain: object) -> None:
    """Require that a user's domain, if they gave one, is a `Grid` or a `Graph`."""
    if not isinstance(domain, Grid | Graph | None):
        raise TypeError(f"domain is {domain!r}, but must be a torch_mfn.Grid or a torch_mfn.Graph.")


def interleaving(n: int, fields: int) -> np.ndarray:
    """Return the place of each interleaved unknown in a vector whose fields lie end to end."""
    return np.arange(n).reshape(fields, -1).T.ravel()
