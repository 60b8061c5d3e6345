"""A user's own function as a layer."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_mfn.checks import REAL_OR_COMPLEX, as_count, check_state
from torch_mfn.kernels import BandPattern
from torch_mfn.linalg import Band, Jacobian
from torch_mfn.linalg.bands import storage
from torch_mfn.modes import is_plain
from torch_mfn.precision import full_precision
from torch_mfn.sparsity.colouring import colour_band

from .base import Footprint, Layer, check_output
from .differentiation import differentiate, recover, savable
from .verification import verify_band


class UserFunction(Layer):
    """What `FunctionLayer` and `SparseLayer` share: checking and calling the user's function."""

    def __init__(self, fn: Callable[..., Tensor], context: bool) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn is a {type(fn).__name__}, but must be a function of a tensor.")
        self.fn = fn
        self._takes_context = bool(context)

    def _call(self, function: Callable[..., Any], x: Tensor, context: Tensor | None) -> Any:
        # The function gets copies, which it may change in place.
        if not self._takes_context:
            return function(x.clone())
        if context is None:
            raise TypeError(
                f"This {type(self).__name__} has context=True, so pass context=(..., p)."
            )
        return function(x.clone(), context.clone())

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        check_state("x", x, REAL_OR_COMPLEX)
        y = self._call(self.fn, x, context)
        check_output(f"The function of a {type(self).__name__}", x, y)
        return y


class FunctionLayer(UserFunction):
    """A torch function whose output i depends on the inputs `i - lower` to `i + upper`.

    Its band costs `lower + upper + 1` backward passes. One more checks that the band is wide
    enough and that the samples of a batch do not mix.

    Args:
        fn: Maps `(..., n)` to `(..., n)`. If it is a module, its parameters become the layer's.
        lower: How many earlier inputs each output depends on.
        upper: How many later ones.
        periodic: Whether those indices wrap around.
        jacobian: Takes `fn`'s arguments and returns a Band or its `data`, in place of the passes.
            A solve trusts it: `torch_mfn.testing.check_layer` tests it.
        context: Whether to call `fn(x, context)`.

    Example:
        >>> layer = FunctionLayer(lambda x: x * x.roll(1, -1), 1, 0, periodic=True)
        >>> layer.linearize(torch.tensor([1.0, 2.0, 3.0]))[1].to_dense()
        tensor([[3., 0., 1.],
                [2., 1., 0.],
                [0., 3., 2.]])
    """

    def __init__(
        self,
        fn: Callable[..., Tensor],
        lower: int,
        upper: int,
        *,
        periodic: bool = False,
        jacobian: Callable[..., Tensor | Jacobian] | None = None,
        context: bool = False,
    ) -> None:
        super().__init__(fn, context)
        self.lower = as_count("lower", lower)
        self.upper = as_count("upper", upper)
        self.periodic = bool(periodic)
        self.jacobian = jacobian

    def extra_repr(self) -> str:
        return f"lower={self.lower}, upper={self.upper}, periodic={self.periodic}"

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        check_state("x", x, REAL_OR_COMPLEX)
        with full_precision(x):
            if self.jacobian is None:
                y, data = self._differentiate(x, savable(context))
            else:
                y = self.forward(x, context)
                data = self._call(self.jacobian, x, context)
        if isinstance(data, Jacobian):
            return y, data
        return y, Band(data, self.lower, self.upper, periodic=self.periodic)

    def _differentiate(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Any]:
        """Return the value and the band storage, from one backward pass for each colour."""
        n = x.shape[-1]
        band = BandPattern(self.lower, self.upper, self.periodic)
        y, pull_back = differentiate(lambda point: self.forward(point, context), x)
        colours, count = colour_band(band, n, x.device)
        data = recover(pull_back, y, colours, count)[:, colours * n + band.columns(n, x.device) % n]
        data = storage.without_repeats(band.cleared(data), band).view(*x.shape[:-1], band.width, n)
        if is_plain(x):
            verify_band(pull_back, data.detach(), band)
        return y, data

    def _footprint(self, like: Tensor) -> Footprint:
        return Footprint([BandPattern(self.lower, self.upper, self.periodic)])
