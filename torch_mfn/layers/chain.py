"""The composition of layers."""

from collections.abc import Callable
from typing import Any, cast

from torch import Tensor, nn

from torch_mfn.domain import Grid
from torch_mfn.kernels import NewtonLoop
from torch_mfn.linalg import Jacobian, Product

from . import base
from .base import FusedLayers, Layer
from .constant_weights import remembered


class Chain(Layer, nn.Sequential):
    r"""The composition :math:`F_q \circ \dots \circ F_1`, used like `nn.Sequential`.

    A chain is a layer too. Its Jacobian is a `Product` of those of its layers, and is never
    multiplied out. Consecutive learned layers run as one compiled kernel. Any other layer, or one
    with a hook, splits such a run in two and costs nothing more.

    Args:
        *layers: The layers, in the order that they are applied.

    Attributes:
        report: What `fit` found, or None for a chain that it did not train.

    Example:
        >>> from torch_mfn import BandedLayer, FluxLayer
        >>> y, J = Chain(BandedLayer(), FluxLayer()).linearize(torch.zeros(32))
        >>> len(J.factors)
        2
    """

    report: Any = None

    def __init__(self, *layers: Layer) -> None:
        super().__init__(*layers)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        base.check_layer_type(f"Layer {name}", module)
        super().add_module(name, module)

    def __add__(self, other: nn.Sequential) -> "Chain":
        return Chain(*self, *other)

    def __mul__(self, other: int) -> "Chain":
        return Chain(*self._layers * other)

    @property
    def _layers(self) -> list[Layer]:
        return cast(list[Layer], list(self._modules.values()))

    def _fused(self) -> list[Layer | FusedLayers]:
        """Return the layers, with each run of those that offer one fusion joined by it."""
        return remembered((Chain, *self._layers), self._fuse)

    def _fuse(self) -> list[Layer | FusedLayers]:
        if not len(self):
            raise ValueError("This Chain is empty. Give it at least one layer.")
        runs: list[tuple[Any, list[Layer]]] = []
        for layer in self._layers:
            fuse = None if base.has_hooks(layer) else layer.fusion()
            if fuse is not None and runs and runs[-1][0] == fuse:
                runs[-1][1].append(layer)
            else:
                runs.append((fuse, [layer]))
        return [layers[0] if fuse is None else fuse(layers) for fuse, layers in runs]

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        for layer in self._fused():
            x = base.evaluate(layer, x, context)
        return x

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Product]:
        factors: list[Jacobian] = []
        for layer in self._fused():
            x, factor = base.linearize(layer, x, context)
            factors.append(factor)
        return x, Product(factors)

    def initial_guess(self, y: Tensor, context: Tensor | None) -> Tensor:
        for layer in reversed(self._layers):
            y = layer.initial_guess(y, context)
        return y

    def _confirmation(self) -> Callable[[Tensor, Tensor | None], None] | None:
        checks = [layer._confirmation() for layer in self._layers]
        if not any(checks) or base.overrides(self, Chain):
            return None

        def check_each(x: Tensor, context: Tensor | None) -> None:
            for layer, check in zip(self._layers, checks, strict=True):
                if check:
                    check(x, context)
                x = base.evaluate(layer, x, context)

        return check_each

    def _flattened(self) -> list[Layer]:
        if base.overrides(self, Chain):
            return [self]
        opened = (
            [layer] if base.has_hooks(layer) else layer._flattened() for layer in self._layers
        )
        return [part for parts in opened for part in parts]

    def _resized(self, old: Grid, new: Grid) -> Layer:
        return Chain(*(layer._resized(old, new) for layer in self._layers))

    def _typical_size(self, like: Tensor) -> Tensor | float:
        return self._layers[0]._typical_size(like) if len(self) else 0.0

    def _newton(self, x: Tensor, y: Tensor, context: Tensor | None, loop: NewtonLoop | None) -> Any:
        runs: list[Any] = self._fused()
        if len(runs) > 1 and loop is not None:
            wider = [run._widened(self._layers) for run in runs if isinstance(run, FusedLayers)]
            runs = [run for run in wider if run][:1]
        is_one = len(runs) == 1 and not (base.overrides(self, Chain) or base.has_hooks(self))
        return runs[0]._newton(x, y, context, loop) if is_one else None
