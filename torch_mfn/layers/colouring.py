"""A banded Jacobian from a few backward passes, and the check that it really is banded."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..kernels import Pattern, is_plain
from ..linalg import storage

PullBack = Callable[[Tensor], Tensor]
# How many rows a diagnosis looks at, when there are too many to look at all.
_ROWS = 256


def differentiate(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, PullBack]:
    """The value and its pull-back, in any mode. They have a graph only if someone could want it."""
    if not is_plain(x):
        y, pull_back = torch.func.vjp(function, x)[:2]
        return y, lambda v: pull_back(v)[0]
    keep = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        point = x.view_as(x) if keep and x.requires_grad else x.detach().clone().requires_grad_()
        y = function(point)
    if not y.requires_grad:
        raise ValueError(
            "Autograd cannot follow the layer's function from x to its result. Write it in torch "
            "operations, with no detach or NumPy, or give a FunctionLayer its jacobian=."
        )
    keep = keep and (x.requires_grad or _has_other_leaves(y, point))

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


def _has_other_leaves(y: Tensor, leaf: Tensor) -> bool:
    """Whether `y` depends on any tensor but `leaf` that wants a gradient, such as a closure's."""
    pending: list[Any] = [y.grad_fn]
    seen = set()
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        if getattr(node, "variable", leaf) is not leaf:
            return True
        seen.add(node)
        pending += [earlier for earlier, _ in node.next_functions]
    return False


def irregular(like: Tensor) -> Tensor:
    """Multiples of the golden angle never repeat, and leave the user's random state alone."""
    angles = 2.399963 * torch.arange(like.numel(), device=like.device)
    return (2 + angles.sin()).to(like.dtype).view(like.shape)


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
    data = storage.cleared(torch.cat(sums, -1)[..., places], pattern)
    return storage.without_repeats(data, pattern)


def verify(pull_back: PullBack, data: Tensor, pattern: Pattern) -> None:
    """Raise if one more pass, along an irregular direction, disagrees with the band."""
    n, direction = data.shape[-1], irregular(data[..., 0, :])
    tolerance = torch.finfo(data.dtype).eps ** 0.5
    terms = storage.transpose(data, pattern) * torch.stack(
        storage.shifted(direction, pattern.transposed()), -2
    )
    excess = (pull_back(direction) - terms.sum(-2)).abs() - tolerance * terms.abs().sum(-2)
    if (excess > 0).any():
        worst = int(excess.nan_to_num(0).argmax())
        _diagnose(pull_back, direction, pattern, *divmod(worst, n), tolerance)


def _diagnose(
    pull_back: PullBack, like: Tensor, pattern: Pattern, sample: int, column: int, tolerance: float
) -> None:
    """Look at single rows. Finding nothing means that the disagreement was rounding."""
    n = like.shape[-1]
    stride, near = max(1, n // _ROWS), range(column - _ROWS // 4, column + _ROWS // 4)
    lower = upper = wrapped_lower = wrapped_upper = 0
    for row in sorted({*range(0, n, stride), n - 1, *(i % n for i in near)}):
        seed = like.new_zeros(like.numel() // n, n)
        seed[sample, row] = 1
        sizes = pull_back(seed.view(like.shape)).reshape(-1, n).abs().nan_to_num(0)
        samples, columns = (sizes > tolerance * sizes.max()).nonzero().unbind(1)
        if (samples != sample).any():
            raise ValueError(
                f"The function mixes the samples of a batch: output {sample} depends on input "
                f"{int(samples[samples != sample][0])}. Make it act along the last axis alone, "
                "as x.roll(1, -1) and x.sum(-1, keepdim=True) do."
            )
        for offset in (columns - row).tolist():
            lower, upper = max(lower, -offset), max(upper, offset)
            if (offset + pattern.lower) % n >= pattern.width:
                offset = (offset + n // 2) % n - n // 2
                wrapped_lower, wrapped_upper = (
                    max(wrapped_lower, -offset),
                    max(wrapped_upper, offset),
                )
    wrapped = max(wrapped_lower, pattern.lower), max(wrapped_upper, pattern.upper)
    plain = max(lower, pattern.lower), max(upper, pattern.upper)
    if (wrapped if pattern.periodic else plain) == pattern[:2]:
        return
    if pattern.periodic or (2 * sum(wrapped) < sum(plain) and max(plain) == n - 1):
        needed = "lower={}, upper={}, periodic=True".format(*wrapped)
    else:
        needed = "lower={}, upper={}".format(*plain)
    raise ValueError(
        f"The function's Jacobian has entries outside the declared band lower={pattern.lower}, "
        f"upper={pattern.upper}. It needs at least {needed}."
    )
