"""Applying a layer along one axis of a grid, and bringing stacked fields into interleaved order."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.checks import REAL_OR_COMPLEX, as_count, check_length, check_state
from torch_mfn.domain import Grid, interleaving
from torch_mfn.linalg import Band, Jacobian
from torch_mfn.linalg.along_axis import AlongAxis, Lines
from torch_mfn.linalg.permuted import Order, Permuted

from . import base
from .base import FusedLayers, Layer
from .fused_axes import FusedAxes


class AxisLayer(Layer):
    """Applies a layer to every line along one axis of a grid. It takes flat fields, `(..., n)`.

    The lines are a batch to that layer, so its band solves fill the vector lanes even for one
    sample. Alternating the axes, as operator splitting does, couples the whole grid.

    Args:
        layer: A layer with the grid's channels, or a chain of such, which then runs fused.
        grid: The grid.
        axis: The axis.
        context_fields: How many fields the context starts with, with that many numbers at each
            site. The layer gets those of its line, and then the rest of the context.

    Example:
        >>> from torch_mfn import BandedLayer, Chain, Grid
        >>> model = Chain(*(AxisLayer(BandedLayer(), Grid(8, 6), axis) for axis in (0, 1)))
        >>> model.linearize(torch.zeros(5, 48))[1].shape
        torch.Size([5, 48, 48])
    """

    def __init__(self, layer: Layer, grid: Grid, axis: int, *, context_fields: int = 0) -> None:
        super().__init__()
        base.check_layer_type("layer", layer)
        if not isinstance(grid, Grid):
            raise TypeError(f"grid is a {type(grid).__name__}, but must be a torch_mfn.Grid.")
        if as_count("axis", axis, -len(grid.sizes)) >= len(grid.sizes):
            raise ValueError(f"axis is {axis}, but {grid} has {len(grid.sizes)} axes.")
        self.layer = layer
        self.grid = grid
        self.axis = axis % len(grid.sizes)
        self.context_fields = as_count("context_fields", context_fields)

    def extra_repr(self) -> str:
        return f"{self.grid}, axis={self.axis}"

    @property
    def _lines(self) -> Lines:
        sizes = self.grid.sizes
        axis = self.axis
        return Lines(math.prod(sizes[:axis]), sizes[axis], math.prod(sizes[axis + 1 :]))

    def _split(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor | None]:
        check_state("x", x, REAL_OR_COMPLEX)
        check_length("x", x, f"the flattened {self.grid}", self.grid.n)
        lines = self._lines.split(x)
        if context is None or not self.context_fields:
            return lines, None if context is None else context[..., None, :]
        length = self.context_fields * self.grid.sites
        if length > context.shape[-1]:
            raise ValueError(
                f"context has shape {tuple(context.shape)}, but must start with {length} numbers: "
                f"{self.context_fields} for each site of {self.grid}."
            )
        fields = self._lines.split(context[..., :length])
        scalars = context[..., None, length:].expand(*fields.shape[:-1], -1)
        return lines, torch.cat([fields, scalars], -1)

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return self._lines.join(base.evaluate(self.layer, *self._split(x, context)))

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        y, jacobian = base.linearize(self.layer, *self._split(x, context))
        return self._lines.join(y), AlongAxis(jacobian, self._lines)

    def initial_guess(self, y: Tensor, context: Tensor | None) -> Tensor:
        return self._lines.join(self.layer.initial_guess(*self._split(y, context)))

    def fusion(self) -> Callable[[list[Any]], FusedLayers] | None:
        return None if base.overrides(self, AxisLayer) else FusedAxes

    @property
    def _has_exact_jacobian(self) -> bool:
        return all(layer._has_exact_jacobian for layer in self.layer._flattened())

    def _resized(self, old: Grid, new: Grid) -> Layer:
        return AxisLayer(self.layer, new, self.axis, context_fields=self.context_fields)


class Transpose(Layer):
    """Reads a vector as a matrix of so many `rows`, and returns its transpose as a vector.

    With a row for each channel, that turns fields that lie end to end into interleaved ones.
    """

    _is_affine = _has_exact_jacobian = True

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.rows = as_count("rows", rows, 1)

    def extra_repr(self) -> str:
        return f"rows={self.rows}"

    def forward(self, x: Tensor) -> Tensor:
        check_state("x", x)
        if x.shape[-1] % self.rows:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but n must be a multiple of {self.rows}."
            )
        return x.unflatten(-1, (self.rows, -1)).mT.flatten(-2)

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        y = self(x)
        ones = Band(x.new_ones(1, x.shape[-1]), 0, 0)
        return y, Permuted(ones, *_orders(self.rows, x.shape[-1]))

    def exact_inverse(self, y: Tensor, context: Tensor | None) -> Tensor:
        return y.unflatten(-1, (-1, self.rows)).mT.flatten(-2)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _orders(rows: int, n: int) -> tuple[Order, Order]:
    return Order.of(np.arange(n)), Order.of(interleaving(n, rows))
