"""What kind of law F may be, as far as the solver's own evaluations have shown."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torch_mfn.domain import Domain, Graph, Grid, interleaving
from torch_mfn.layers import Chain, Layer
from torch_mfn.layers.axis_layer import Transpose
from torch_mfn.layers.learned.edges import Edges
from torch_mfn.surrogate.laws.inference import MOST_CHANNELS, MOST_ENTRIES, suits
from torch_mfn.surrogate.structure.geometry import guess_grid

from .search import CUT_OFF
from .sources import Sources

# The law of a stencil is factorised at every step, beside the factors of the measured Jacobian.
# With more entries than these, that takes gigabytes and spares no evaluations.
_MOST_NONZEROS = 2**19


class Form(NamedTuple):
    """A law's domain, and how F is made of it.

    Attributes:
        is_flow: Whether F is a time stepper, or else the law itself.
        stacked: How many fields lie end to end in the user's vectors. The law interleaves them.
    """

    edges: Edges
    is_flow: bool
    stacked: int

    @property
    def order(self) -> np.ndarray:
        """For each unknown of the domain, its place in the user's vectors."""
        return interleaving(self.edges.domain.n, self.stacked)

    def is_uniform(self, x: np.ndarray) -> bool:
        """Return whether each channel is all but the same at every site."""
        fields = x[self.order].reshape(self.edges.domain.sites, -1)
        return bool((np.ptp(fields, axis=0) <= 1e-2 * abs(fields).max(0)).all())

    def for_user(self, model: Layer) -> Chain:
        """Return the model as a chain that takes the user's vectors."""
        if self.stacked == 1:
            return Chain(model)
        return Chain(Transpose(self.stacked), model, Transpose(self.edges.domain.sites))


def find_form(sources: Sources, x: np.ndarray) -> Form | None:
    """Return the form that suits the Jacobian's pattern, or the few columns of it that are known.

    A response that fades with distance is a time stepper's. One that ends at the neighbours is that
    of a residual, which needs no domain, as its pattern is a graph.
    """
    search = sources.search
    is_flow = search.tolerance == CUT_OFF
    if is_flow:
        domain, stacked = _domain_of(search.columns, search.domain, x)
    else:
        assert sources.differences is not None
        domain, stacked = _domain_of_pattern(sources.differences.substitution.pattern, sources, x)
    return Form(Edges(domain), is_flow, stacked) if domain and suits(domain) else None


def _domain_of_pattern(
    pattern: csr_array, sources: Sources, x: np.ndarray
) -> tuple[Domain | None, int]:
    """Return a domain whose neighbours the pattern keeps to. A grid tells directions apart."""
    n = len(x)
    if np.diff(pattern.indptr).max() > MOST_ENTRIES or pattern.nnz > _MOST_NONZEROS:
        return None, 1
    chosen = [0, n - 1, *np.random.default_rng(0).integers(n, size=4).tolist()]
    columns = {j: pattern[[j]].indices for j in chosen}
    domain, stacked = _domain_of(columns, sources.search.domain, x)
    if domain is not None:
        order = interleaving(n, stacked)
        if not (pattern[order][:, order] > domain._within(1)).nnz:
            return domain, stacked
    return Graph(pattern), 1


def _domain_of(
    columns: dict[int, np.ndarray], given: Domain | None, x: np.ndarray
) -> tuple[Domain | None, int]:
    """Return the user's domain, or else the grid on which these columns' rows are near them."""
    if given is not None:
        return given, 1
    channels = _count_channels(x)
    reached = np.zeros((len(columns), len(x) // channels))
    for sites, rows in zip(reached, columns.values(), strict=True):
        sites[rows // channels] = 1
    found: tuple[Grid | None, int] = guess_grid(np.array([*columns]) // channels, reached, channels)
    return found


def _count_channels(x: np.ndarray) -> int:
    """Return the least stride at which entries are far more alike than side by side, or 1."""
    beside = abs(np.diff(x)).mean()
    for stride in range(2, MOST_CHANNELS + 1):
        if len(x) % stride == 0 and abs(x[stride:] - x[:-stride]).mean() < beside / 2:
            return stride
    return 1
