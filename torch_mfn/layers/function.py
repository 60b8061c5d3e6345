"""A user's own function as a layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checks import as_count, check_state
from ..kernels import Pattern, is_plain
from ..linalg import Band, Jacobian
from . import colouring
from .base import Layer, check_output


class FunctionLayer(Layer):
    """A torch function whose output i depends on the inputs `i - lower` to `i + upper`.

    Its band costs `lower + upper + 1` backward passes. One more checks that the band is wide
    enough and that the samples of a batch do not mix.

    Args:
        fn: Maps `(..., n)` to `(..., n)`. If it is a module, its parameters become the layer's.
        periodic: Whether those indices wrap around.
        jacobian: Takes `fn`'s arguments and returns a Band or its `data`, in place of the passes.
            It is trusted: `torch_mfn.testing.check_layer` tests it.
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
        check_state("x", x)
        y = self._call(self.fn, x, context)
        check_output("The function of a FunctionLayer", x, y)
        return y

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        check_state("x", x)
        pattern = Pattern(self.lower, self.upper, self.periodic)
        if self.jacobian is not None:
            y, data = self.forward(x, context), self._call(self.jacobian, x, context)
            if isinstance(data, Jacobian):
                return y, data
        elif is_plain(x):
            y, data = self._differentiate(x, context, pattern)
        else:
            y, pull_back = torch.func.vjp(lambda x: self.forward(x, context), x)[:2]
            data = colouring.recover(lambda v: pull_back(v)[0], y, pattern)
        return y, Band(data, self.lower, self.upper, periodic=self.periodic)

    def _differentiate(
        self, x: Tensor, context: Tensor | None, pattern: Pattern
    ) -> tuple[Tensor, Tensor]:
        keep = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            if context is not None and context.is_inference():
                context = context.clone()
            point = (
                x.view_as(x) if keep and x.requires_grad else x.detach().clone().requires_grad_()
            )
            y = self.forward(point, context)
            if not y.requires_grad:
                raise ValueError(
                    "Autograd cannot follow the function of a FunctionLayer from x to its result. "
                    "Write it in torch operations, with no detach or NumPy, or pass jacobian=."
                )
            keep = keep and (x.requires_grad or _has_other_leaves(y, point))

            def pull_back(v: Tensor, keep: bool = False) -> Tensor:
                return torch.autograd.grad(y, point, v, True, keep, materialize_grads=True)[0]

            data = colouring.recover(lambda v: pull_back(v, keep), y, pattern)
            colouring.verify(pull_back, data.detach(), pattern)
        return (y if keep else y.detach()), data


def _has_other_leaves(y: Tensor, leaf: Tensor) -> bool:
    """Whether `y` depends on any tensor but `leaf` that wants a gradient, such as a closure's."""
    pending: list[Any] = [y.grad_fn]
    seen = set()
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        if getattr(node, "variable", leaf) is not leaf:
            return True
        seen.add(node)
        pending += [earlier for earlier, _ in node.next_functions]
    return False
