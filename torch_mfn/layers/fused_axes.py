"""Consecutive layers along the axes of a grid, which one kernel runs where the back end has one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torch_mfn.checks import REAL_OR_COMPLEX, check_state
from torch_mfn.kernels import BandPattern, NetworkKernels, NetworkShape, NewtonLoop, backend_for
from torch_mfn.kernels.reference_network import evaluate_run
from torch_mfn.linalg import Band, Jacobian, Product
from torch_mfn.linalg.along_axis import AlongAxis, Lines
from torch_mfn.modes import is_plain
from torch_mfn.precision import full_precision

from . import base
from .base import FusedLayers, Layer
from .chain import Chain
from .constant_weights import remembered
from .learned.fused import FusedProduct
from .learned.network import FusedNetworks
from .learned.scaling import Scaling


class FusedAxes(FusedLayers):
    """The fusion of `AxisLayer`. Unless all hold learned layers alone, each runs on its own."""

    def __init__(self, layers: Sequence[Any]) -> None:
        self.layers = layers

    def _as_one(self, x: Tensor) -> "_NetworksOnGrid | None":
        check_state("x", x, REAL_OR_COMPLEX)
        if not (is_plain(x) and x.numel() and backend_for(x, "networks").grid_kernels):
            return None
        key = FusedAxes, x.dtype, x.device, x.shape[-1], *self.layers
        one = remembered(key, partial(self._join, x))
        return one if one and one._kernels(one.shapes, x.reshape(-1, x.shape[-1])) else None

    def _join(self, x: Tensor) -> "_NetworksOnGrid | None":
        networks = []
        lines = []
        first = next(layer for layer in self.layers if type(layer) is not Scaling)
        for layer in self.layers:
            if type(layer) is Scaling:
                layer._check_input(x)
                is_shared = not layer.sites and layer.channels == first.grid.channels
                parts = [layer]
                own = first._lines if is_shared else Lines(1, x.shape[-1] // layer.channels, 1)
            else:
                inner = layer.layer
                is_chain = type(inner) is Chain and not base.has_hooks(inner)
                parts = inner._layers if is_chain and len(inner) else [inner]
                own = layer._lines
                if not all(_suits(part, layer, own, x) for part in parts):
                    return None
            networks += parts
            lines += [own] * len(parts)
        return _NetworksOnGrid(networks, lines)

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

    def _newton(self, x: Tensor, y: Tensor, context: Tensor | None, loop: NewtonLoop | None) -> Any:
        one = self._as_one(x)
        return one._newton(x, y, context, loop) if one else None

    def _widened(self, layers: list[Layer]) -> FusedLayers | None:
        """The changes of units at the ends of a fitted chain act along any line."""
        for layer in layers:
            fusion = None if base.has_hooks(layer) else layer.fusion()
            if not (fusion is FusedAxes or (fusion is FusedNetworks and type(layer) is Scaling)):
                return None
        return FusedAxes(layers)


def _suits(part: Any, layer: Any, lines: Lines, x: Tensor) -> bool:
    """Return whether a kernel can run this part of an `AxisLayer`, which names any fault itself."""
    if base.has_hooks(part) or part.fusion() is not FusedNetworks:
        return False
    if layer.context_fields or part._shape.modulated_by_site:
        return False
    fits = layer.grid.n == x.shape[-1] and part.channels == layer.grid.channels
    weight = part.weight
    is_alike = weight.dtype == x.dtype and weight.device == x.device
    return fits and is_alike and part.sites in (None, lines.size)


def _along(lines: Lines, pattern: BandPattern, data: Tensor) -> Jacobian:
    return AlongAxis(Band._of(lines.split(data).transpose(-3, -2), pattern), lines)


class _GridProduct(FusedProduct):
    """No kernel gives its pivots, so those come from the bands one by one."""

    _slogdet = Product._slogdet
    _zero_pivots = Product._zero_pivots


class _NetworksOnGrid(FusedNetworks):
    """Each network acts along its own lines. Bands have their rows in the order of the grid."""

    _product = _GridProduct

    def __init__(self, layers: Sequence[Any], lines: Sequence[Lines]) -> None:
        super().__init__(layers)
        self.lines = lines
        self.spans = tuple(
            (own.size * layer.channels, layer.channels, own.after * layer.channels)
            for own, layer in zip(lines, layers, strict=True)
        )

    def coefficients(self, x: Tensor | None = None, free: bool = False) -> Tensor:
        # Each layer has been checked against its own lines.
        return super().coefficients(None, free)

    def _kernels(self, shapes: tuple[NetworkShape, ...], x: Tensor) -> NetworkKernels | None:
        make: Any = backend_for(x).grid_kernels
        return make(shapes, self.offsets, x, self.spans)

    def _matrices(self) -> list[Callable[[Tensor], Jacobian]]:
        pairs = zip(self.lines, self.shapes, strict=True)
        return [partial(_along, lines, shape.pattern) for lines, shape in pairs]

    def _in_torch(
        self, weights: Tensor, x: Tensor, modulation: Tensor | None, jacobian: bool
    ) -> tuple[Tensor, list[Tensor]]:
        bands = []
        start = 0
        for shape, at, lines in zip(self.shapes, self.offsets, self.lines, strict=True):
            end = start + shape.modulation_width
            own = None if modulation is None else modulation[..., None, start:end]
            with full_precision(x):
                y, data = evaluate_run((shape,), (at,), weights, lines.split(x), own, jacobian)
            bands += [lines.join(shape.pattern.cleared(one).transpose(-3, -2)) for one in data]
            x = lines.join(y)
            start = end
        return x, bands

    def _step(self, shapes: Any, weights: Tensor, x: Tensor, y: Tensor) -> Any:
        kernels = self._kernels(shapes, x) if is_plain(y, weights) else None
        return kernels and kernels.newton(weights, None, x, y, None)
