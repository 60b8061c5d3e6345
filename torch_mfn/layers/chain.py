"""The composition of layers."""

from collections.abc import Iterator
from typing import Any, Protocol

from torch import Tensor, nn

from ..linalg import Jacobian, Product
from . import base
from .base import Layer
from .network import Networks, can_fuse


class Run(Protocol):
    """Consecutive layers that are faster together."""

    def evaluate(self, x: Tensor, context: Tensor | None) -> Tensor: ...

    def linearize(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Jacobian]: ...


class _Alone:
    def __init__(self, layers: list[Layer]) -> None:
        (self.layer,) = layers

    def evaluate(self, x: Tensor, context: Tensor | None) -> Tensor:
        return base.evaluate(self.layer, x, context)

    def linearize(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Jacobian]:
        return base.linearize(self.layer, x, context)


def _grouped(layers: nn.Sequential) -> list[tuple[Any, list[Any]]]:
    groups: list[tuple[Any, list[Any]]] = []
    for layer in layers:
        runner = Networks if can_fuse(layer) else getattr(layer, "_runner", None) or _Alone
        if runner is not _Alone and groups and groups[-1][0] is runner:
            groups[-1][1].append(layer)
        else:
            groups.append((runner, [layer]))
    return groups


class Chain(Layer, nn.Sequential):
    """Layers applied in order, used like `nn.Sequential`. A chain is a layer too.

    Consecutive built-in layers run as one compiled kernel. Any other layer, or one with a hook,
    splits such a run in two and costs nothing more.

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
        return Chain(*list(self) * other)  # type: ignore[arg-type, unused-ignore]

    def _runs(self) -> Iterator[Run]:
        if not len(self):
            raise ValueError("This Chain is empty. Give it at least one layer.")
        for runner, layers in _grouped(self):
            yield runner(layers)

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        for run in self._runs():
            x = run.evaluate(x, context)
        return x

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Product]:
        factors: list[Jacobian] = []
        for run in self._runs():
            x, factor = run.linearize(x, context)
            factors.append(factor)
        return x, Product(factors)

    def _guess(self, y: Tensor, context: Tensor | None) -> Tensor:
        layer: Any
        for layer in reversed(self._modules.values()):
            y = layer._guess(y, context)
        return y

    def _typical_size(self, like: Tensor) -> Tensor | float:
        return next((layer._typical_size(like) for layer in self), 0.0)  # type: ignore[operator, unused-ignore]
