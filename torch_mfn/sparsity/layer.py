"""A user's function with any known pattern, as a layer."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..checks import REAL_OR_COMPLEX, check_length, check_state
from ..kernels import is_plain
from ..layers import Layer
from ..layers.base import check_output
from ..layers.verification import balanced_direction, changes_solves, check_holomorphic
from ..linalg import Jacobian

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SparseLayer(Layer):
    """A torch function whose output i depends on the inputs j where `pattern[i, j]` is set.

    The Jacobian costs one backward pass for each colour of the rows, and one more checks it. It is
    solved as a band if it is one or can be reordered into one, and otherwise by a sparse or a dense
    LU, whichever is cheaper.

    Args:
        fn: Maps `(..., n)` to `(..., n)`. If it is a module, its parameters become the layer's.
        pattern: An `(n, n)` tensor, array or SciPy matrix. Of a sparse one every stored entry
            counts, even a zero.
        context: Whether to call `fn(x, context)`.

    Example:
        >>> order = torch.tensor([2, 0, 3, 1])
        >>> SparseLayer(lambda x: x[..., order].exp(), torch.eye(4)[order])
        SparseLayer(diagonal after reordering, colours=1)
    """

    def __init__(self, fn: Callable[..., Tensor], pattern: Any, *, context: bool = False) -> None:
        # SciPy's sparse matrices take long to import, and few programs need them.
        from .compression import Compression
        from .structure import choose, unmatched_row

        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn is a {type(fn).__name__}, but must be a function of a tensor.")
        self.fn, self._takes_context, pattern = fn, bool(context), _as_pattern(pattern)
        if (row := unmatched_row(pattern)) is not None:
            raise ValueError(
                f"The pattern is singular whatever its values: row {row} and those like it depend "
                "on fewer inputs than there are of them. Check for missing entries."
            )
        self._compression = Compression(choose(pattern, pattern.shape[0]))

    def extra_repr(self) -> str:
        return f"{self._compression.structure}, colours={self._compression.count}"

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        check_state("x", x, REAL_OR_COMPLEX)
        check_length("x", x, "the pattern", self._compression.structure.n)
        if self._takes_context and context is None:
            raise TypeError("This SparseLayer has context=True, so pass context=(..., p).")
        # The function gets a copy, which it may change in place.
        y = self.fn(x.clone(), context) if self._takes_context else self.fn(x.clone())
        check_output("The function of a SparseLayer", x, y)
        return y

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        check_state("x", x, REAL_OR_COMPLEX)
        batch, rows = x.shape[:-1], x.reshape(-1, x.shape[-1])
        if context is not None:
            context = context.expand(*batch, -1).reshape(len(rows), context.shape[-1])
        y, stored, pull_back = self._compression.entries(self.forward, rows, context)
        if is_plain(stored):
            self._verify(pull_back, stored.detach(), rows.detach())
        return y.reshape(x.shape), self._compression.jacobian(stored.view(*batch, stored.shape[1]))

    @torch.no_grad()
    def _verify(self, pull_back: Callable[[Tensor], Tensor], stored: Tensor, x: Tensor) -> None:
        jacobian, sizes = (self._compression.jacobian(part) for part in (stored, stored.abs()))
        v = balanced_direction(sizes._multiply(torch.ones_like(x.real), False), x)
        check_holomorphic(pull_back, v)
        difference = pull_back(v) - jacobian._multiply(v.conj(), True).conj()
        size = sizes._multiply(v.abs(), True)
        wrong = difference.abs() > torch.finfo(v.dtype).eps ** 0.5 * size.amax(1, True)
        if wrong.any() or changes_solves(jacobian, v, difference, size).any():
            column = int((difference.abs() / size).nan_to_num(0).amax(0).argmax())
            raise ValueError(
                f"Some output depends on input {column} where the pattern "
                "has no entry, or the function mixes the samples of a batch. Add the entries, or "
                "let trace() find them."
            )


def _as_pattern(pattern: Any) -> "csr_array":
    import scipy.sparse

    if isinstance(pattern, Tensor) and pattern.layout == torch.strided:
        pattern = (pattern != 0).numpy(force=True)
    shape = tuple(np.shape(pattern))
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"pattern has shape {shape}, but must be a square matrix: (n, n).")
    if isinstance(pattern, Tensor):
        rows, columns = pattern.to_sparse_coo().coalesce().indices().numpy(force=True)
    elif scipy.sparse.issparse(pattern):
        rows, columns = (entries := pattern.tocoo()).row, entries.col
    else:
        rows, columns = np.nonzero(pattern)
    places = rows.astype(np.int32), columns.astype(np.int32)
    return scipy.sparse.csr_array((np.ones(len(rows), bool), places), shape)
