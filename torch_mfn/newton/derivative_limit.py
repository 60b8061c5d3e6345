"""Making a derivative that cannot be given an error, in place of a wrong number."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def known_to_order(source: Tensor, order: int, error: Callable[[], Exception]) -> Tensor:
    """Return zeros like `source`, with zero derivatives up to `order`, and a next one that raises.

    Added to a result that depends on `source`, it marks how far that result can be differentiated.
    """
    return _Zero.apply(source, order, error)


class _Zero(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(source: Tensor, order: int, error: Any) -> Tensor:
        return torch.zeros_like(source)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        source, ctx.order, ctx.error = inputs
        ctx.save_for_backward(source)
        ctx.save_for_forward(source)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        if grads[0] is None:
            return None, None, None
        return grads[0] * _derivative(ctx, ctx.saved_tensors[0]), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        # Torch turns forward mode off here, which would hide this rule from an outer tangent.
        with forward_ad._set_fwd_grad_enabled(True):
            return tangents[0] * _derivative(ctx, forward_ad.unpack_dual(ctx.saved_tensors[0])[0])


def _derivative(ctx: Any, source: Tensor) -> Tensor:
    if not ctx.order:
        raise ctx.error()
    return known_to_order(source, ctx.order - 1, ctx.error)
