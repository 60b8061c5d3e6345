"""The contract of a layer, and how the rest of the library calls one."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_mfn.domain import Grid
from torch_mfn.kernels import BandPattern, NewtonLoop
from torch_mfn.linalg import Jacobian


class Footprint(NamedTuple):
    """The memory that a layer needs while it is linearised, from which `memory_limit` plans.

    Attributes:
        bands: Bands as large as its Jacobian, or None if only linearising it can tell.
        temporaries: The vectors that it holds for a moment, for each sample. A function of the
            user's is opaque, so the default is an allowance.
        temporaries_per_diagonal: How many more it holds for each diagonal of its widest band.
        kept: Other numbers that last as long as its Jacobian, for each sample.
        shared: Numbers that all samples share.
    """

    bands: list[BandPattern] | None = None
    temporaries: int = 24
    temporaries_per_diagonal: int = 8
    kept: int = 0
    shared: int = 0


class Layer(nn.Module):
    r"""A map from :math:`\mathbb{R}^n` to itself that can give its Jacobian.

    A subclass writes `forward` and `linearize`. Both take `x` of shape `(..., n)` and treat each
    sample on its own. If `forward` has a parameter called `context`, both are handed each sample's
    known parameters.

    The other four methods are optional. Each offers the solvers a short cut that only the layer can
    know: `exact_inverse`, `initial_guess`, `homotopy` and `fusion`.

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
    # Whether `forward` has been overridden, while `linearize` is still that of a base class.
    _wraps_forward = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._takes_context = "context" in inspect.signature(cls.forward).parameters
        latest = next(own for own in map(vars, cls.__mro__) if {"forward", "linearize"} & set(own))
        cls._wraps_forward = "linearize" not in latest

    def forward(self, x: Tensor) -> Tensor:
        """Return F(x)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        """Return F(x) and F'(x), which is a `Band` or a `Product`."""
        raise NotImplementedError(
            f"{type(self).__name__} must define linearize(x) -> (y, J). "
            "FunctionLayer derives it from a function."
        )

    def exact_inverse(self, y: Tensor, context: Tensor | None) -> Tensor | None:
        """Return the x with F(x) = y by a formula, or by default None, to say that there is none.

        `Inverse` then returns this in place of a Newton solve. `invert` starts from it.
        """
        return None

    def initial_guess(self, y: Tensor, context: Tensor | None) -> Tensor:
        """Return the point from which a solve for F(x) = y starts, unless the user gives one.

        The default is the exact inverse, or else `y`. A chain guesses layer by layer from its last.
        """
        x = self.exact_inverse(y, context)
        return y if x is None else x

    def homotopy(self, t: float) -> "Layer | None":
        """Return a layer that is easy to invert for `t` near 0, and equals this one for `t` = 1.

        Where Newton's method fails on the layer, `invert` follows the solution while it doubles
        `t` from 2 to the power -40. The default is None, to say that there is no such family.
        """
        return None

    def fusion(self) -> "Callable[[list[Any]], Layer | FusedLayers] | None":
        """Return a function that joins consecutive layers into a faster one, or None.

        A chain hands it each longest run of layers that return this same function, unless they have
        hooks. It does so at every call, so the function should be cheap.
        """
        return None

    # What follows is for the layers of this library alone.

    @property
    def _is_affine(self) -> bool:
        """Whether the Jacobian is the same at every x."""
        return False

    @property
    def _has_exact_jacobian(self) -> bool:
        """Whether the Jacobian is right by construction, so that nothing need check it."""
        return False

    def _confirmation(self) -> Callable[[Tensor, Tensor | None], None] | None:
        """If it stands for a user's function, return what raises where it differs from that.

        The function takes `(samples, n)` solutions and their context.
        """
        return None

    def _flattened(self) -> "list[Layer]":
        """Return the layers that this one applies in order, with nested chains opened up."""
        return [self]

    def _for_samples(self, like: Tensor) -> "tuple[Layer, tuple[int, ...]]":
        """Return the layer that takes samples such as these as flat vectors, and their shape."""
        return self, tuple(like.shape[-1:])

    def _resized(self, old: Grid, new: Grid) -> "Layer":
        """Return the same law on a grid of another size. It shares this layer's weights."""
        return self

    def _typical_size(self, like: Tensor) -> Tensor | float:
        """Return how large each of the n inputs usually is, if the layer has learned that, or 0."""
        return 0.0

    def _footprint(self, like: Tensor) -> Footprint:
        """Return the memory that the layer needs on points such as `like`."""
        return Footprint()

    def _newton(self, x: Tensor, y: Tensor, context: Tensor | None, loop: NewtonLoop | None) -> Any:
        """Return what `kernels.interface.GeneratedKernels.newton` does, if one kernel can, or None.

        Where a step is not finite, a solve with the Jacobian may do better.
        """
        return None


class FusedLayers(ABC):
    """Stands in for a `Layer` as the result of a fusion, without the cost of making a module."""

    _takes_context = True

    @property
    def _is_affine(self) -> bool:
        return False

    @abstractmethod
    def __call__(self, x: Tensor, context: Tensor | None = None) -> Tensor: ...

    @abstractmethod
    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]: ...

    def _newton(self, x: Tensor, y: Tensor, context: Tensor | None, loop: NewtonLoop | None) -> Any:
        return None

    def _widened(self, layers: "list[Layer]") -> "FusedLayers | None":
        """Return a fusion of a whole chain that these layers are in, if it may have one kernel."""
        return None


def has_hooks(layer: nn.Module) -> bool:
    """Return whether a call of the layer runs code that `linearize` does not.

    That is one of torch's hooks, or a `forward` that the object or a subclass has replaced.
    """
    is_wrapped = "forward" in layer.__dict__ or getattr(layer, "_wraps_forward", False)
    forward = is_wrapped or layer._forward_hooks or layer._forward_pre_hooks
    return bool(forward or layer._backward_hooks or layer._backward_pre_hooks)


def overrides(layer: Layer, kind: type[Layer]) -> bool:
    """Return whether the layer computes its value or its Jacobian otherwise than `kind` does."""
    return type(layer).forward is not kind.forward or type(layer).linearize is not kind.linearize


def check_layer_type(name: str, layer: object) -> None:
    if not isinstance(layer, Layer):
        raise TypeError(
            f"{name} is a {type(layer).__name__}, but must be a torch_mfn.Layer. "
            "Wrap a function or a module in FunctionLayer(fn, lower, upper)."
        )


def _keywords(layer: Layer | FusedLayers, context: Tensor | None) -> dict[str, Tensor]:
    return {"context": context} if context is not None and layer._takes_context else {}


def check_output(source: str, x: Tensor, y: object) -> None:
    """Require that `y`, which came from `source`, has the shape and the dtype of `x`."""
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


def evaluate(layer: Layer | FusedLayers, x: Tensor, context: Tensor | None) -> Tensor:
    """Return the layer's value, checked. It is given the context only if it takes one."""
    y = layer(x, **_keywords(layer, context))
    check_output(type(layer).__name__, x, y)
    return y


def check_hooks(layer: Layer, x: Tensor, context: Tensor | None) -> None:
    """Raise if a chain's own hooks change its value, since a solve may call its layers directly."""
    called = evaluate(layer, x, context).flatten(1)
    plain = type(layer).forward(layer, x, **_keywords(layer, context)).flatten(1)
    # Two calls may round differently on a GPU.
    rounding = 100 * torch.finfo(x.dtype).eps * plain.abs().amax(1, keepdim=True)
    if not ((called - plain).abs() <= rounding).all():
        raise ValueError(
            "A hook on the chain changes its value, and its Jacobian does not know of that. Put "
            "that step into the chain as a layer, such as a FunctionLayer."
        )


def linearize(
    layer: Layer | FusedLayers, x: Tensor, context: Tensor | None
) -> tuple[Tensor, Jacobian]:
    """Return the layer's value and Jacobian, checked as `evaluate` checks the value."""
    name = type(layer).__name__
    # Only a call runs the hooks. They may change the value, or the weights as pruning does.
    called = evaluate(layer, x, context) if isinstance(layer, Layer) and has_hooks(layer) else None
    pair = layer.linearize(x, **_keywords(layer, context))
    if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[1], Jacobian)):
        raise TypeError(f"{name}.linearize must return (y, J), with J a Band or a Product.")
    check_output(name, x, pair[0])
    if pair[1].n != x.shape[-1] and isinstance(layer, Layer):
        x = x.flatten(-len(layer._for_samples(x)[1]))
    pair[1]._check_vector(f"The input of {name}", x)
    return pair if called is None else (called, pair[1])
