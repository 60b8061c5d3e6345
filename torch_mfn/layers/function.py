"""A user's own function as a layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checks import REAL_OR_COMPLEX, as_count, check_state
from ..kernels import Pattern, is_plain
from ..linalg import Band, Jacobian
from ..settings import full_precision
from . import colouring, verification
from .base import Layer, check_output


class FunctionLayer(Layer):
    """A torch function whose output i depends on the inputs `i - lower` to `i + upper`.

    Its band costs `lower + upper + 1` backward passes. One more checks that the band is wide
    enough and that the samples of a batch do not mix.

    Args:
        fn: Maps `(..., n)` to `(..., n)`. If it is a module, its parameters become the layer's.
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
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn is a {type(fn).__name__}, but must be a function of a tensor.")
        self.fn, self.jacobian, self._takes_context = fn, jacobian, bool(context)
        self.lower, self.upper = as_count("lower", lower), as_count("upper", upper)
        self.periodic = bool(periodic)

    def extra_repr(self) -> str:
        return f"lower={self.lower}, upper={self.upper}, periodic={self.periodic}"

    def _call(self, function: Callable[..., Any], x: Tensor, context: Tensor | None) -> Any:
        # The function gets a copy, which it may change in place.
        if not self._takes_context:
            return function(x.clone())
        if context is None:
            raise TypeError("This FunctionLayer has context=True, so pass context=(..., p).")
        return function(x.clone(), context)

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        check_state("x", x, REAL_OR_COMPLEX)
        y = self._call(self.fn, x, context)
        check_output("The function of a FunctionLayer", x, y)
        return y

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        check_state("x", x, REAL_OR_COMPLEX)
        with full_precision(x):
            return self._linearize(x, context)

    def _linearize(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Jacobian]:
        pattern = Pattern(self.lower, self.upper, self.periodic)
        if self.jacobian is not None:
            y, data = self.forward(x, context), self._call(self.jacobian, x, context)
            if isinstance(data, Jacobian):
                return y, data
        else:
            known = colouring.savable(context)
            y, pull_back = colouring.differentiate(lambda point: self.forward(point, known), x)
            data = colouring.recover(pull_back, y, pattern)
            if is_plain(x):
                with torch.no_grad():
                    verification.verify(pull_back, data.detach(), pattern)
        return y, Band(data, self.lower, self.upper, periodic=self.periodic)
