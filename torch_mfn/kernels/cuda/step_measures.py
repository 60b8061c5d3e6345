"""Newton's method on a GPU: kernels take each step, and the host judges it by five numbers.

With r the residual and d the step, those are the squared norms of x, r and d, and the largest
entries of |r| / |y| and |d| / |x|. There |r| is kept well above underflow. No step is damped. A
sample whose correction does not clearly shrink is handed back, as in `cpu/newton_loop.py`.
"""

from collections.abc import Callable

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_mfn.kernels.interface import Iterates, NewtonLoop

from . import launching
from .launching import adjacent, kernel, power_of_two, warps_for

# Steps that shrink more slowly than this are better damped.
_CONTRACTION = 0.75


def iterate(
    step: Callable[..., tuple[Tensor, Tensor]],
    context: Tensor | None,
    x: Tensor,
    y: Tensor,
    loop: NewtonLoop,
) -> Iterates:
    """Run a loop, where `step(context, x, y)` returns y - F(x) and the Newton step."""
    records, history = loop.blank_records(len(x))
    found = x.clone(memory_format=torch.contiguous_format)
    samples = np.arange(len(x))
    largest = y.abs().amax(-1)
    target, has_target = torch.stack([y.norm(dim=-1), largest]).numpy(force=True)
    has_target = has_target > 0

    def on_device(rows: np.ndarray) -> Tensor:
        return torch.from_numpy(rows).to(x.device, non_blocking=True)

    def is_small(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return (part <= loop.norm * whole) & (loop.least < whole) & (whole < np.inf)

    for count in range(loop.limit + 1):
        after, measures = measured(x, y, *step(context, x, y))
        squares, (beside_y, moved) = np.split(measures.numpy(force=True).T, [3])
        size, residual, correction = np.sqrt(squares)
        records["evaluations"][samples] += 1
        small = is_small(residual, target[samples]) | ~has_target[samples]
        small &= is_small(correction, size)
        converged = small & (beside_y <= loop.equation) & (moved <= loop.unknown)
        accepted = converged | (correction < _CONTRACTION * records["correction"][samples])
        goes_on = accepted & ~converged & (records["was_small"][samples] == 0)

        taken = samples[accepted]
        fields = {"converged": converged, "correction": correction, "was_small": small}
        for name, values in (fields | {"residual_norm": residual}).items():
            records[name][taken] = values[accepted]
        records["steps"][taken] = count
        history[count, taken] = residual[accepted]
        if len(taken) == len(found):
            found = x if count else found
        elif len(taken):
            found[on_device(taken)] = x[on_device(np.flatnonzero(accepted))]
        if loop.bounds is not None:
            low, high = (side[on_device(samples)] for side in loop.bounds)
            goes_on &= ((low <= after) & (after <= high)).all(-1).numpy(force=True)
        if not goes_on.any():
            break
        x = after
        if not goes_on.all():
            rows = on_device(np.flatnonzero(goes_on))
            samples = samples[goes_on]
            x = x[rows]
            y = y[rows]
            context = None if context is None else context[rows]
    return Iterates(found, records, history)


def measured(x: Tensor, y: Tensor, residual: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """Return x plus the step, and the `(samples, 5)` measures."""
    vectors = [adjacent(vector).contiguous() for vector in (x, y, residual, step)]
    result = x.new_empty(x.shape)
    found = x.new_empty(len(x), 5)
    tile = min(power_of_two(x.shape[1]), 256)
    launching.launch(
        measure_steps, len(x), warps_for(tile), found, result, *vectors, x.shape[1], TILE=tile
    )
    return result, found


@triton.jit
def _larger(ratios: tl.tensor, earlier: tl.tensor, live: tl.tensor) -> tl.tensor:
    return tl.where(live & (ratios > earlier), ratios, earlier)


@kernel
def measure_steps(
    found: tl.tensor, result: tl.tensor, x: tl.tensor, y: tl.tensor, residual: tl.tensor,
    step: tl.tensor, n: tl.tensor, TILE: tl.constexpr,
) -> None:  # fmt: skip
    sample = tl.program_id(0).to(tl.int64)
    zeros = tl.zeros((TILE,), x.dtype.element_ty)
    # The least residual that is believed.
    floor = tl.full((), 1e-250 if zeros.dtype == tl.float64 else 1e-32, zeros.dtype)
    x_norm = zeros
    r_norm = zeros
    d_norm = zeros
    beside_y = zeros
    moved = zeros
    for start in range(0, n, TILE):
        live = start + tl.arange(0, TILE) < n
        i = sample * n + start + tl.arange(0, TILE)
        point = tl.load(x + i, live, 0)
        r = tl.load(residual + i, live, 0)
        d = tl.load(step + i, live, 0)
        x_norm += point * point
        r_norm += r * r
        d_norm += d * d
        beside_y = _larger((tl.abs(r) + floor) / tl.abs(tl.load(y + i, live, 0)), beside_y, live)
        moved = _larger(tl.abs(d / point), moved, live)
        tl.store(result + i, point + d, live)
    found += 5 * sample
    tl.store(found, tl.sum(x_norm))
    tl.store(found + 1, tl.sum(r_norm))
    tl.store(found + 2, tl.sum(d_norm))
    tl.store(found + 3, tl.max(beside_y))
    tl.store(found + 4, tl.max(moved))
