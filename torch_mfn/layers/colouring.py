"""A banded Jacobian from a few backward passes, and the tools of autograd that those need."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..kernels import Pattern, is_plain
from ..linalg import storage
from ..settings import call_uncompiled, refuse_jit_trace

PullBack = Callable[[Tensor], Tensor]


class DetachedError(ValueError):
    """Autograd cannot follow a function from its argument to its result."""


def differentiate(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, PullBack]:
    """The value and its pull-back, in any mode. They have a graph only if someone could want it."""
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
    """Autograd refuses to keep a tensor that was made in inference mode."""
    if context is None or not is_plain(context) or not context.is_inference():
        return context
    with torch.inference_mode(False):
        return context.clone()


def leaves(y: Tensor) -> Iterator[Tensor]:
    """The tensors that want a gradient from `y`, such as weights and those of a closure."""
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
    """Numbers of size 1 to 3 that follow no pattern, and leave the user's random state alone.

    They come from multiples of the golden angle, which never repeat.
    """
    angles = 2.399963 * torch.arange(like.numel(), dtype=like.real.dtype, device=like.device)
    sizes = (2 + angles.sin()).view(like.shape)
    return torch.polar(sizes, 1 + angles.cos().view(like.shape) / 2) if like.is_complex() else sizes


def recover(pull_back: PullBack, y: Tensor, pattern: Pattern) -> Tensor:
    """Band storage. Rows a band's width apart share no column, so one pass gives them all."""
    n, width = y.shape[-1], pattern.width
    rows = torch.arange(n, device=y.device)
    colours, count = rows % width, min(width, n)
    if pattern.periodic and n > width:
        # The rows left over would wrap into the columns of the first ones.
        whole = n - n % width
        colours, count = colours + width * (rows >= whole), width + n - whole
    sums = [pull_back((colours == colour).to(y.dtype).expand(y.shape)) for colour in range(count)]
    places = colours * n + storage.columns(pattern, n, y.device) % n
    data = storage.cleared(torch.cat(sums, -1)[..., places].conj().resolve_conj(), pattern)
    return storage.without_repeats(data, pattern)
