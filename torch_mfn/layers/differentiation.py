"""Reverse-mode differentiation of a user's function, in whatever mode torch is in."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_mfn.modes import call_uncompiled, is_plain, refuse_jit_trace

PullBack = Callable[[Tensor], Tensor]


class DetachedError(ValueError):
    """Autograd cannot follow a function from its argument to its result."""


def differentiate(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, PullBack]:
    """Return the value at `x`, and the pull-back, which multiplies by the transposed Jacobian.

    Both have an autograd graph only if something outside could want a gradient from them.
    """
    function = partial(call_uncompiled, function)
    if not is_plain(x):
        refuse_jit_trace("a Jacobian that autograd computes")
        y, pull_back = torch.func.vjp(function, x)[:2]
        return y, lambda v: pull_back(v)[0]
    keep = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        point = x.view_as(x) if keep and x.requires_grad else x.detach().clone().requires_grad_()
        y = function(point)
    if not y.requires_grad:
        raise DetachedError(
            "Autograd cannot follow the layer's function from x to its result. Write it in torch "
            "operations, with no detach or NumPy, or give a FunctionLayer its jacobian=."
        )
    keep = keep and (x.requires_grad or any(leaf is not point for leaf in leaves(y)))

    def plain(v: Tensor) -> Tensor:
        again = keep and torch.is_grad_enabled()
        return torch.autograd.grad(y, point, v, True, again, materialize_grads=True)[0]

    return (y if keep else y.detach()), plain


def savable(context: Tensor | None) -> Tensor | None:
    """Return the context as autograd can save it, which it cannot if inference mode made it."""
    if context is None or not is_plain(context) or not context.is_inference():
        return context
    with torch.inference_mode(False):
        return context.clone()


def leaves(y: Tensor) -> Iterator[Tensor]:
    """Yield the tensors that want a gradient from `y`, such as weights and those of a closure."""
    pending: list[Any] = [y.grad_fn]
    seen = set()
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        if hasattr(node, "variable"):
            yield node.variable
        seen.add(node)
        pending += [earlier for earlier, _ in node.next_functions]


def irregular(like: Tensor) -> Tensor:
    """Return numbers of size 1 to 3 that follow no pattern, and leave the random state alone.

    They come from multiples of the golden angle, which never repeat, and have the shape of `like`.
    """
    angles = 2.399963 * torch.arange(like.numel(), dtype=like.real.dtype, device=like.device)
    sizes = (2 + angles.sin()).view(like.shape)
    return torch.polar(sizes, 1 + angles.cos().view(like.shape) / 2) if like.is_complex() else sizes


def recover(pull_back: PullBack, y: Tensor, colours: Tensor, count: int, copies: int = 1) -> Tensor:
    """Return the compressed Jacobian: the sum of the rows of each colour, and then a zero.

    Args:
        y: The value, `(..., n)`, in which each sample may appear `copies` times in a row. One
            backward pass then serves that many colours.
        colours: The colour of each row, from 0 to `count` - 1.

    Returns:
        `(samples, numbers)`, with entry (i, j) of the Jacobian at `colours[i] * n + j`, and a zero
        at `count * n`.
    """
    n = y.shape[-1]
    passes = -(-count // copies)
    samples = y.numel() // (copies * n)
    sums = []
    for wanted in torch.arange(passes * copies, device=y.device).view(passes, copies, 1):
        seeds = (colours == wanted).to(y.dtype).expand(samples, copies, n).reshape(y.shape)
        sums.append(pull_back(seeds).reshape(samples, copies * n))
    # Spare copies have the colour of no row, so they give zeros too.
    return torch.cat([*sums, y.new_zeros(samples, 1)], 1).conj().resolve_conj()
