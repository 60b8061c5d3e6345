"""Operations that are said again in simpler ones, which are then recorded."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_mfn.tracing.errors import current_line, trace_error

from .operations import aten


def _affine(product: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def rewritten(term: Tensor, a: Tensor, b: Tensor, beta: Any = 1, alpha: Any = 1) -> Tensor:
        return torch.add(term if beta == 1 else beta * term, product(a, b), alpha=alpha)

    return rewritten


def _average(x: Tensor, size: Any, stride: Any = (), padding: Any = 0, *options: Any) -> Tensor:
    """Pooling is a convolution with ones, and then a division that pooling ones reveals."""
    ones = x.new_ones(1, 1, *(size * 2)[:2])

    def total(values: Tensor) -> Tensor:
        planes = values.reshape(-1, 1, *values.shape[-2:])
        return torch.conv2d(planes, ones, None, stride or size, padding)

    scale = aten.avg_pool2d(torch.ones_like(x), size, stride, padding, *options)
    return total(x).view(scale.shape) * (scale / total(torch.ones_like(x)).view(scale.shape))


def _standardised(x: Tensor, axes: list[int], eps: float) -> tuple[Tensor, Tensor, Tensor]:
    mean = x.mean(axes, True)
    centred = x - mean
    scale = (centred.square().mean(axes, True) + eps).rsqrt()
    return centred * scale, mean, scale


def _weighted(y: Tensor, weight: Any, bias: Any, shape: Any) -> Tensor:
    y = y if weight is None else y * weight.view(shape)
    return y if bias is None else y + bias.view(shape)


def _by_channel(x: Tensor) -> tuple[int, ...]:
    return (-1, *[1] * (x.ndim - 2))


def _layer_norm(x: Tensor, shape: Any, weight: Any, bias: Any, eps: float) -> tuple[Tensor, ...]:
    y, *statistics = _standardised(x, list(range(-len(shape), 0)), eps)
    return _weighted(y, weight, bias, shape), *statistics


def _group_norm(x: Tensor, weight: Any, bias: Any, *sizes: Any) -> tuple[Tensor, ...]:
    groups, eps = sizes[-2:]
    y, *statistics = _standardised(x.reshape(len(x), groups, -1), [2], eps)
    return _weighted(y.view(x.shape), weight, bias, _by_channel(x)), *statistics


def _batch_norm(
    x: Tensor,
    weight: Any,
    bias: Any,
    mean: Any,
    variance: Any,
    training: bool,
    _: float,
    eps: float,
) -> tuple[Tensor, ...]:
    if training and mean is not None:
        raise trace_error(
            current_line(), "A batch norm in training keeps a state. Call .eval() first."
        )
    if training:
        y, mean, scale = _standardised(x, [0, *range(2, x.ndim)], eps)
    else:
        scale = (variance + eps).rsqrt()
        y = (x - mean.view(_by_channel(x))) * scale.view(_by_channel(x))
    return _weighted(y, weight, bias, _by_channel(x)), mean, scale


def _interpolation(along_one_axis: Any, axes: int) -> Callable[..., Tensor]:
    """Each axis in turn is multiplied by the matrix that interpolating an identity reveals."""

    def rewritten(x: Tensor, sizes: Any, *options: Any) -> Tensor:
        flags = [option for option in options if isinstance(option, bool)]
        scales = [*options[len(flags) :], *[None] * axes]
        for axis, size, scale in zip(range(-axes, 0), sizes, scales, strict=False):
            ones = torch.eye(x.shape[axis]).to(x.device, x.dtype)[None]
            matrix = along_one_axis(ones, [size], *flags, scale)[0]
            x = (x.movedim(axis, -1) @ matrix).movedim(-1, axis)
        return x.contiguous()

    return rewritten


def _with_mean(spread: Callable[..., Tensor]) -> Callable[..., Any]:
    def rewritten(x: Tensor, dim: Any = None, keepdim: bool = False, **options: Any) -> Any:
        return spread(x, dim, keepdim=keepdim, **options), x.mean(dim, keepdim)

    return rewritten


def _cross(a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    return a.roll(-1, dim) * b.roll(1, dim) - a.roll(1, dim) * b.roll(-1, dim)


REWRITES: dict[str, Callable[..., Any]] = {
    "mm": lambda a, b: torch.bmm(a[None], b[None])[0],
    "mv": lambda a, v: torch.bmm(a[None], v[None, :, None])[0, :, 0],
    "dot": lambda u, v: (u * v).sum(),
    "addmm": _affine(torch.mm),
    "addmv": _affine(torch.mv),
    "baddbmm": _affine(torch.bmm),
    "avg_pool2d": _average,
    "log_sigmoid_forward": lambda x: (-torch.nn.functional.softplus(-x, threshold=50), x),
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
    "native_batch_norm": _batch_norm,
    "upsample_linear1d": _interpolation(aten.upsample_linear1d, 1),
    "upsample_bilinear2d": _interpolation(aten.upsample_linear1d, 2),
    "upsample_nearest1d": _interpolation(aten.upsample_nearest1d, 1),
    "upsample_nearest2d": _interpolation(aten.upsample_nearest1d, 2),
    "linalg_cross": _cross,
    "glu": lambda x, dim=-1: x.chunk(2, dim)[0] * x.chunk(2, dim)[1].sigmoid(),
    "heaviside": lambda x, at_zero: torch.where(x == 0, at_zero, (x > 0).to(x.dtype)),
    "floor_divide": lambda a, b: torch.div(a, b, rounding_mode="floor"),
    "_prelu_kernel": lambda x, slope: torch.where(x > 0, x, slope * x),
    "unsafe_split": lambda *given: [part.clone() for part in torch.split(*given)],
}
# By overload, where the others of that name have a rule.
OVERLOADS: dict[Any, Callable[..., Any]] = {
    aten.max.dim: lambda x, *axis: (x.amax(*axis), x.argmax(*axis)),
    aten.var_mean.correction: _with_mean(torch.var),
    aten.std_mean.correction: _with_mean(torch.std),
    aten.min.dim: lambda x, *axis: (x.amin(*axis), x.argmin(*axis)),
}


@cache
def decomposition(operation: Any) -> Callable[..., Any]:
    """Torch's own rewrite, for whatever has no rule here. It may return NotImplemented."""
    from torch._decomp import decomposition_table

    return decomposition_table.get(operation, operation.decompose)
