"""Consecutive layers along the axes of a grid, which one kernel runs where the back end has one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torch_mfn.checks import REAL_OR_COMPLEX, check_length, check_state
from torch_mfn.kernels import BandPattern, NetworkKernels, NetworkShape, backend_for
from torch_mfn.kernels.reference_network import evaluate_run
from torch_mfn.linalg import Band, Jacobian, Product
from torch_mfn.linalg.along_axis import AlongAxis, Lines
from torch_mfn.modes import is_plain
from torch_mfn.precision import full_precision

from . import base
from .base import FusedLayers, Step
from .chain import Chain
from .learned.fused import FusedProduct
from .learned.network import FusedNetworks


class FusedAxes(FusedLayers):
    """The fusion of `AxisLayer`. Unless all hold learned layers alone, each runs on its own."""

    def __init__(self, layers: Sequence[Any]) -> None:
        self.layers = layers

    def _as_one(self, x: Tensor) -> "_NetworksOnGrid | None":
        check_state("x", x, REAL_OR_COMPLEX)
        if not (is_plain(x) and x.numel() and backend_for(x).grid_kernels):
            return None
        networks, lines = [], []
        for layer in self.layers:
            check_length("x", x, f"the flattened {layer.grid}", layer.grid.n)
            inner = layer.layer
            is_chain = type(inner) is Chain and not base.has_hooks(inner)
            for part in list(inner) if is_chain and len(inner) else [inner]:
                if base.has_hooks(part) or part.fusion() is not FusedNetworks:
                    return None
                if layer.context_fields or part._shape.modulated_by_site:
                    return None
                part._check_input(x[..., : layer._lines.size * (layer.grid.n // layer.grid.sites)])
                networks.append(part)
                lines.append(layer._lines)
        one = _NetworksOnGrid(networks, lines)
        return one if one._kernels(one.shapes, x.reshape(-1, x.shape[-1])) else None

    def __call__(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        if one := self._as_one(x):
            return one(x, context)
        for layer in self.layers:
            x = base.evaluate(layer, x, context)
        return x

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        if one := self._as_one(x):
            return one.linearize(x, context)
        factors = []
        for layer in self.layers:
            x, factor = base.linearize(layer, x, context)
            factors.append(factor)
        return x, Product(factors)

    def _fused_step(
        self, x: Tensor, y: Tensor, context: Tensor | None, measured: bool
    ) -> Step | None:
        one = self._as_one(x)
        return one._fused_step(x, y, context, measured) if one else None


def _along(lines: Lines, pattern: BandPattern, data: Tensor) -> Jacobian:
    return AlongAxis(Band._of(lines.split(data).transpose(-3, -2), pattern), lines)


class _GridProduct(FusedProduct):
    """No kernel gives its pivots, so those come from the bands one by one."""

    _slogdet, _zero_pivots = Product._slogdet, Product._zero_pivots


class _NetworksOnGrid(FusedNetworks):
    """Each network acts along its own lines. Bands have their rows in the order of the grid."""

    _product = _GridProduct

    def __init__(self, layers: Sequence[Any], lines: Sequence[Lines]) -> None:
        super().__init__(layers)
        self.lines = lines

    def _spans(self, x: Tensor) -> tuple[tuple[int, int, int], ...]:
        channels = (x.shape[-1] // (a * b * c) for a, b, c in self.lines)
        return tuple(
            (own.size * each, each, own.after * each)
            for own, each in zip(self.lines, channels, strict=True)
        )

    def coefficients(self, x: Tensor | None = None, free: bool = False) -> Tensor:
        # Each layer has been checked against its own lines.
        return super().coefficients(None, free)

    def _kernels(self, shapes: tuple[NetworkShape, ...], x: Tensor) -> NetworkKernels | None:
        make: Any = backend_for(x).grid_kernels
        return make(shapes, self.offsets, x, self._spans(x))

    def _matrices(self) -> list[Callable[[Tensor], Jacobian]]:
        pairs = zip(self.lines, self.shapes, strict=True)
        return [partial(_along, lines, shape.pattern) for lines, shape in pairs]

    def _in_torch(
        self, weights: Tensor, x: Tensor, modulation: Tensor | None, jacobian: bool
    ) -> tuple[Tensor, list[Tensor]]:
        bands, start = [], 0
        for shape, at, lines in zip(self.shapes, self.offsets, self.lines, strict=True):
            end = start + shape.modulation_width
            own = None if modulation is None else modulation[..., None, start:end]
            with full_precision(x):
                y, data = evaluate_run((shape,), (at,), weights, lines.split(x), own, jacobian)
            bands += [lines.join(shape.pattern.cleared(one).transpose(-3, -2)) for one in data]
            x, start = lines.join(y), end
        return x, bands

    def _step(self, shapes: Any, weights: Tensor, x: Tensor, y: Tensor) -> Step | None:
        kernels = self._kernels(shapes, x) if is_plain(y, weights) else None
        return Step(kernels.newton_step(weights, x, y)[0]) if kernels else None
