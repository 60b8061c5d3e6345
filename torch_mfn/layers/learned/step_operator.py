"""The Newton step of consecutive learned layers, as one operator that torch can compile and map."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mfn.kernels import NetworkShape, kernels_for, reference_network
from torch_mfn.linalg import Band, Product
from torch_mfn.modes import is_plain

_NAME = "torch_mfn::newton_step"
_FIELDS = len(NetworkShape._fields)


def fused_step(
    shapes: tuple[NetworkShape, ...],
    offsets: tuple[int, ...],
    weights: Tensor,
    x: Tensor,
    y: Tensor,
) -> tuple[Tensor, bool]:
    """Return the step from `(samples, n)` points to `y`, and True if it is surely finite."""
    if not is_plain(weights, x, y):
        sizes = [int(size) for shape in shapes for size in shape]
        tensors = weights.detach(), x.detach(), y.detach()
        return torch.ops.torch_mfn.newton_step(*tensors, sizes, list(offsets)), False
    return _run(shapes, offsets, weights, x, y)


def _run(
    shapes: tuple[NetworkShape, ...],
    offsets: tuple[int, ...],
    weights: Tensor,
    x: Tensor,
    y: Tensor,
) -> tuple[Tensor, bool]:
    if kernels := kernels_for(shapes, offsets, x):
        return kernels.newton(weights.contiguous(), None, x, y, None)
    value, bands = reference_network.evaluate_run(shapes, offsets, weights, x, None, True)
    factors = (Band._of(data, shape.pattern) for data, shape in zip(bands, shapes, strict=True))
    return Product(factors)._solve(y - value, False)


torch.library.define(
    _NAME, "(Tensor weights, Tensor x, Tensor y, int[] shapes, int[] offsets) -> Tensor"
)


@torch.library.impl(_NAME, "default")
@torch.no_grad()
def _operator(
    weights: Tensor, x: Tensor, y: Tensor, sizes: Sequence[Any], offsets: Sequence[int]
) -> Tensor:
    shapes = tuple(NetworkShape(*sizes[i : i + _FIELDS]) for i in range(0, len(sizes), _FIELDS))
    shapes = tuple(shape._replace(periodic=bool(shape.periodic)) for shape in shapes)
    return _run(shapes, tuple(offsets), weights, x, y)[0]


def _vmap(info: Any, axes: Any, *arguments: Any) -> tuple[Tensor, int]:
    weights, x, y = (
        tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        for tensor, axis in zip(arguments[:3], axes, strict=False)
    )
    step = torch.ops.torch_mfn.newton_step
    if axes[0] is None:
        return step(arguments[0], x.flatten(0, 1), y.flatten(0, 1), *arguments[3:]).view(x.shape), 0
    steps = [step(*parts, *arguments[3:]) for parts in zip(weights, x, y, strict=True)]
    return torch.stack(steps), 0


torch.library.register_fake(_NAME, lambda weights, x, *_: x.new_empty(x.shape))
torch.library.register_vmap(_NAME, _vmap)
