"""A user's function with any known pattern, as a layer."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_mfn.checks import REAL_OR_COMPLEX, check_length, check_state
from torch_mfn.linalg import Jacobian
from torch_mfn.modes import is_plain

from .function_layer import UserFunction
from .verification import verify_sparse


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
        from torch_mfn.sparsity.matrices import as_sparse, stored_pattern
        from torch_mfn.sparsity.ordering import check_not_singular

        from .compression import Compression

        super().__init__(fn, context)
        pattern = stored_pattern(as_sparse("pattern", pattern))
        check_not_singular(pattern)
        self._compression = Compression(choose_format(pattern, pattern.shape[0]))

    def extra_repr(self) -> str:
        return f"{self._compression.structure}, colours={self._compression.count}"

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        check_state("x", x, REAL_OR_COMPLEX)
        check_length("x", x, "the pattern", self._compression.structure.n)
        return super().forward(x, context)

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        check_state("x", x, REAL_OR_COMPLEX)
        batch = x.shape[:-1]
        rows = x.reshape(-1, x.shape[-1])
        if context is not None:
            context = context.expand(*batch, -1).reshape(len(rows), context.shape[-1])
        y, stored, pull_back = self._compression.entries(self.forward, rows, context)
        entries = stored.detach()
        if is_plain(entries):
            matrix, sizes = map(self._compression.jacobian, (entries, entries.abs()))
            verify_sparse(pull_back, matrix, sizes, rows.detach())
        return y.reshape(x.shape), self._compression.jacobian(stored.view(*batch, stored.shape[1]))
