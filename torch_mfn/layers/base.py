"""The contract of a layer, and how the rest of the library calls one."""

import inspect
from typing import Any

from torch import Tensor, nn

from ..linalg import Jacobian


class Layer(nn.Module):
    """A map from R^n to R^n that can give its Jacobian. Subclasses write two methods.

    Both take `x` of shape `(..., n)` and treat each sample on its own. A layer whose `forward` has
    a parameter called `context` is handed each sample's known parameters, in both methods.

    Example:
        >>> from torch_mfn import Band, invert
        >>> class Sinh(Layer):
        ...     def forward(self, x):
        ...         return x.sinh()
        ...     def linearize(self, x):
        ...         return x.sinh(), Band(x.cosh().unsqueeze(-2), 0, 0)
        >>> invert(Sinh(), torch.tensor([10.0])).x
        tensor([2.9982])
    """

    _takes_context = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._takes_context = "context" in inspect.signature(cls.forward).parameters

    def forward(self, x: Tensor) -> Tensor:
        """Return F(x)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        """Return F(x) and F'(x), as a Band or a Product."""
        raise NotImplementedError(
            f"{type(self).__name__} must define linearize(x) -> (y, J). "
            "FunctionLayer derives it from a function."
        )

    def _guess(self, y: Tensor, context: Tensor | None) -> Tensor:
        """Where a search for the input that gives `y` starts, unless the user says."""
        return y

    def _typical_size(self, like: Tensor) -> Tensor | float:
        """How large each of the n inputs usually is, if the layer has learned that, or else 0."""
        return 0.0


def check_layer_type(name: str, layer: object) -> None:
    if not isinstance(layer, Layer):
        raise TypeError(
            f"{name} is a {type(layer).__name__}, but must be a torch_mfn.Layer. "
            "Wrap a function or a module in FunctionLayer(fn, lower, upper)."
        )


def _keywords(layer: Layer, context: Tensor | None) -> dict[str, Tensor]:
    return {"context": context} if context is not None and layer._takes_context else {}


def check_output(source: str, x: Tensor, y: object) -> None:
    if not isinstance(y, Tensor):
        raise TypeError(f"{source} returned a {type(y).__name__}, but must return a tensor.")
    if x.is_complex() and not y.is_complex():
        raise ValueError(
            f"{source} gave real values for complex unknowns, so it is not holomorphic. Solve for "
            "the real and imaginary parts as real unknowns."
        )
    if y.shape != x.shape or y.dtype != x.dtype:
        raise ValueError(
            f"{source} mapped {tuple(x.shape)} of {x.dtype} to {tuple(y.shape)} of {y.dtype}. "
            "It must keep the shape and the dtype."
        )


def evaluate(layer: Layer, x: Tensor, context: Tensor | None) -> Tensor:
    y = layer(x, **_keywords(layer, context))
    check_output(type(layer).__name__, x, y)
    return y


def linearize(layer: Layer, x: Tensor, context: Tensor | None) -> tuple[Tensor, Jacobian]:
    name, pair = type(layer).__name__, layer.linearize(x, **_keywords(layer, context))
    if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[1], Jacobian)):
        raise TypeError(f"{name}.linearize must return (y, J), with J a Band or a Product.")
    check_output(name, x, pair[0])
    pair[1]._check_vector(f"The input of {name}", x)
    return pair
