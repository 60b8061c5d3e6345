"""A banded Jacobian from a few backward passes, and the check that it really is banded."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..kernels import Pattern, is_plain
from ..linalg import Band, Jacobian, storage
from ..settings import call_uncompiled, refuse_jit_trace

PullBack = Callable[[Tensor], Tensor]
# How many rows a diagnosis looks at, when there are too many to look at all.
_ROWS = 256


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


def balanced_direction(row_sizes: Tensor, like: Tensor) -> Tensor:
    """An irregular direction to pull back, in which no equation hides behind another's unit."""
    return irregular(like) * row_sizes.reciprocal().nan_to_num(1, 1)


def changes_solves(jacobian: Jacobian, v: Tensor, difference: Tensor, size: Tensor) -> Tensor:
    """Which entries of a solve with the Jacobian are spoiled by what it leaves out.

    `difference` is the true pull-back of `v` less the Jacobian's, whose terms have this `size`. An
    ill-conditioned matrix can make much of a difference that looks like nothing beside them.
    """
    eps = torch.finfo(v.dtype).eps
    if not (beyond_rounding := difference.abs() > 32 * eps * size).any():
        return beyond_rounding
    effect = jacobian._solve(difference.where(beyond_rounding, 0).conj(), True)[0]
    return effect.abs() > (1e-7 if eps < 1e-10 else 3e-3) * v.abs()


def check_holomorphic(pull_back: PullBack, v: Tensor) -> None:
    """Only a holomorphic function has a complex Jacobian, and a pull-back that commutes with i."""
    if not v.is_complex():
        return
    image, turned = pull_back(v), pull_back(1j * v)
    limit = torch.finfo(v.dtype).eps ** 0.5 * (image.abs() + turned.abs())
    if (
        (turned - 1j * image).abs() > limit + 64 * torch.finfo(v.dtype).eps * image.abs().max()
    ).any():
        raise ValueError(
            "The unknowns are complex, but the function is not holomorphic: it uses something like "
            "conj, abs, real or imag. Solve for the real and imaginary parts as real unknowns, as "
            "torch.view_as_real(z).flatten(-2) lays them out."
        )


def verify(pull_back: PullBack, data: Tensor, pattern: Pattern) -> None:
    """Raise if one more pass, along an irregular direction, disagrees with the band."""
    n, tolerance = data.shape[-1], torch.finfo(data.dtype).eps ** 0.5
    direction = balanced_direction(data.abs().amax(-2), data[..., 0, :])
    terms = storage.transpose(data, pattern).conj() * torch.stack(
        storage.shifted(direction, pattern.transposed()), -2
    )
    difference, size = pull_back(direction) - terms.sum(-2), terms.abs().sum(-2)
    excess = (difference.abs() / size).nan_to_num(0)
    if (largest := float(excess.max()) if excess.numel() else 0) <= 32 * tolerance**2:
        return
    check_holomorphic(pull_back, direction)
    if largest > tolerance:
        _diagnose(pull_back, direction, pattern, *divmod(int(excess.argmax()), n), tolerance)
    if (spoiled := changes_solves(Band._of(data, pattern), direction, difference, size)).any():
        worst = int((excess * spoiled.any(-1, True)).argmax())
        _diagnose(pull_back, direction, pattern, *divmod(worst, n), 0)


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
