"""The Newton step of a run of stencil networks, as one operator that torch can compile and map."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels import Stencil, fused_run, is_plain, stencil
from ..linalg import Band, Product

_NAME = "torch_mfn::newton_step"
_FIELDS = len(Stencil._fields)


def newton_step(
    stencils: tuple[Stencil, ...], offsets: tuple[int, ...], weights: Tensor, x: Tensor, y: Tensor
) -> tuple[Tensor, bool]:
    """The step for `(samples, n)` points, and True if it is known to be finite."""
    if not is_plain(weights, x, y):
        sizes = [int(size) for shape in stencils for size in shape]
        tensors = weights.detach(), x.detach(), y.detach()
        return torch.ops.torch_mfn.newton_step(*tensors, sizes, list(offsets)), False
    return _run(stencils, offsets, weights, x, y)


def _run(
    stencils: tuple[Stencil, ...], offsets: tuple[int, ...], weights: Tensor, x: Tensor, y: Tensor
) -> tuple[Tensor, bool]:
    if run := fused_run(stencils, offsets, x):
        return run.newton_step(weights.contiguous(), x, y)
    value, bands = stencil.evaluate_run(stencils, offsets, weights, x, None, True)
    factors = (Band._of(data, shape.pattern) for data, shape in zip(bands, stencils, strict=True))
    return Product(factors)._solve(y - value, False)


torch.library.define(
    _NAME, "(Tensor weights, Tensor x, Tensor y, int[] stencils, int[] offsets) -> Tensor"
)


@torch.library.impl(_NAME, "default")
@torch.no_grad()
def _operator(
    weights: Tensor, x: Tensor, y: Tensor, sizes: Sequence[Any], offsets: Sequence[int]
) -> Tensor:
    stencils = tuple(Stencil(*sizes[i : i + _FIELDS]) for i in range(0, len(sizes), _FIELDS))
    stencils = tuple(shape._replace(periodic=bool(shape.periodic)) for shape in stencils)
    return _run(stencils, tuple(offsets), weights, x, y)[0]


def _vmap(info: Any, axes: Any, *arguments: Any) -> tuple[Tensor, int]:
    weights, x, y = (
        tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        for tensor, axis in zip(arguments[:3], axes, strict=False)
    )
    step = torch.ops.torch_mfn.newton_step
    if axes[0] is None:
        return step(arguments[0], x.flatten(0, 1), y.flatten(0, 1), *arguments[3:]).view(x.shape), 0
    return torch.stack([step(*own, *arguments[3:]) for own in zip(weights, x, y, strict=True)]), 0


torch.library.register_fake(_NAME, lambda weights, x, *_: x.new_empty(x.shape))
torch.library.register_vmap(_NAME, _vmap)
