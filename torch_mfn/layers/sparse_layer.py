"""A user's function with any known pattern, as a layer."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.checks import REAL_OR_COMPLEX, check_length, check_state
from torch_mfn.linalg import Jacobian
from torch_mfn.modes import is_plain

from .function_layer import UserFunction
from .verification import verify_sparse

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SparseLayer(UserFunction):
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
        from torch_mfn.linalg.formats import choose_format
        from torch_mfn.sparsity.ordering import unmatched_row

        from .compression import Compression

        super().__init__(fn, context)
        pattern = _as_pattern(pattern)
        if (row := unmatched_row(pattern)) is not None:
            raise ValueError(
                f"The pattern is singular whatever its values: row {row} and those like it depend "
                "on fewer inputs than there are of them. Check for missing entries."
            )
        self._compression = Compression(choose_format(pattern, pattern.shape[0]))

    def extra_repr(self) -> str:
        return f"{self._compression.structure}, colours={self._compression.count}"

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        check_state("x", x, REAL_OR_COMPLEX)
        check_length("x", x, "the pattern", self._compression.structure.n)
        return super().forward(x, context)

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        check_state("x", x, REAL_OR_COMPLEX)
        batch, rows = x.shape[:-1], x.reshape(-1, x.shape[-1])
        if context is not None:
            context = context.expand(*batch, -1).reshape(len(rows), context.shape[-1])
        y, stored, pull_back = self._compression.entries(self.forward, rows, context)
        if is_plain(entries := stored.detach()):
            matrix, sizes = map(self._compression.jacobian, (entries, entries.abs()))
            verify_sparse(pull_back, matrix, sizes, rows.detach())
        return y.reshape(x.shape), self._compression.jacobian(stored.view(*batch, stored.shape[1]))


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
