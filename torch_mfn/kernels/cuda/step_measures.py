"""The six numbers by which the host judges a Newton step, as `interface.GeneratedKernels` lists."""

import triton
import triton.language as tl

from .launching import kernel

COUNT = 6


@triton.jit
def _larger(ratios: tl.tensor, earlier: tl.tensor, live: tl.tensor) -> tl.tensor:
    return tl.where(live & (ratios > earlier), ratios, earlier)


@triton.jit
def measure(
    found: tl.tensor, result: tl.tensor, x: tl.tensor, y: tl.tensor, residual: tl.tensor,
    step: tl.tensor, terms: tl.tensor, n: tl.tensor, TERMS: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    """Write one sample's measures to `found`, and x plus the step to `result`."""
    zeros = tl.zeros((TILE,), x.dtype.element_ty)
    # The least residual that is believed.
    floor = tl.full((), 1e-250 if zeros.dtype == tl.float64 else 1e-32, zeros.dtype)
    x_norm, r_norm, d_norm, beside_y, beside_terms, moved = zeros, zeros, zeros, zeros, zeros, zeros
    for start in range(0, n, TILE):
        i = start + tl.arange(0, TILE)
        live = i < n
        point, r, d = (
            tl.load(x + i, live, 0),
            tl.load(residual + i, live, 0),
            tl.load(step + i, live, 0),
        )
        x_norm, r_norm, d_norm = x_norm + point * point, r_norm + r * r, d_norm + d * d
        size, scale = tl.abs(r) + floor, tl.abs(tl.load(y + i, live, 0))
        beside_y = _larger(size / scale, beside_y, live)
        if TERMS:
            scale += tl.load(terms + i, live, 0)
        beside_terms = _larger(size / scale, beside_terms, live)
        moved = _larger(tl.abs(d / point), moved, live)
        tl.store(result + i, point + d, live)
    tl.store(found, tl.sum(x_norm))
    tl.store(found + 1, tl.sum(r_norm))
    tl.store(found + 2, tl.sum(d_norm))
    tl.store(found + 3, tl.max(beside_y))
    tl.store(found + 4, tl.max(beside_terms))
    tl.store(found + 5, tl.max(moved))


@kernel
def measure_steps(
    found: tl.tensor, result: tl.tensor, x: tl.tensor, y: tl.tensor, residual: tl.tensor,
    step: tl.tensor, n: tl.tensor, x_stride: tl.tensor, y_stride: tl.tensor, TILE: tl.constexpr,
) -> None:  # fmt: skip
    sample = tl.program_id(0).to(tl.int64)
    at = sample * n
    measure(
        found + 6 * sample, result + at, x + sample * x_stride, y + sample * y_stride,
        residual + at, step + at, step, n, False, TILE,
    )  # fmt: skip
