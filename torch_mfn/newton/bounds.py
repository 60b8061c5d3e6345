"""Lower and upper bounds on the unknowns, and how a step keeps within them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mfn.checks import from_array

# A step that would cross a bound leaves this fraction of the gap, as in interior point methods.
_GAP = 0.01


class Bounds(NamedTuple):
    """The closed box `low <= x <= high`. A side that has no bound is infinite."""

    low: Tensor
    high: Tensor

    def take(self, rows: Tensor | slice) -> "Bounds":
        return Bounds(self.low[rows], self.high[rows])

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest points within the box."""
        return x.clamp(self.low, self.high)

    def free_part(self, x: Tensor, step: Tensor) -> Tensor:
        """Return the step without the unknowns that lie on a bound and would leave by it."""
        return step.masked_fill((x <= self.low) & (step < 0) | (x >= self.high) & (step > 0), 0)

    def advance(self, x: Tensor, step: Tensor) -> Tensor:
        """Return `x + step`, in which each unknown that would cross a bound stops short of it.

        F is often singular on a bound, as a logarithm is at zero. So an unknown lands on one only
        once its distance has become negligible beside its step or its size.
        """
        target = x + step
        nearest = self.project(target)
        negligible = torch.finfo(x.dtype).eps ** 0.5 * step.abs().maximum(nearest.abs())
        short = (nearest != target) & ((x - nearest).abs() > negligible)
        return self.project(nearest.lerp(x, _GAP).where(short, nearest))

    def touches(self, x: Tensor, scale: Tensor) -> Tensor:
        """Return whether each sample has an unknown on a bound, within a trace of its `scale`."""
        gap = (x - self.low).minimum(self.high - x)
        return ((gap <= torch.finfo(x.dtype).eps ** 0.5 * scale) & (self.low < self.high)).any(-1)


def as_bounds(bounds: Any, y: Tensor) -> Bounds | None:
    """Check a user's `(low, high)`, and convert it to the dtype and the device of `y`."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            f"bounds is {bounds!r}, but must be a pair (low, high). Each side is None, a number or "
            "a tensor that broadcasts against x."
        )
    if all(side is None for side in bounds):
        return None
    if y.is_complex():
        raise TypeError("Complex unknowns have no order, so they cannot have bounds.")
    low, high = (
        torch.as_tensor(end if side is None else side, dtype=torch.float64, device="cpu").detach()
        for side, end in zip(map(from_array, bounds), (-torch.inf, torch.inf), strict=True)
    )
    try:
        low, high = torch.broadcast_tensors(low, high)
    except RuntimeError:
        raise ValueError(
            f"The bounds have shapes {tuple(low.shape)} and {tuple(high.shape)}, which do not "
            "broadcast. Give each side one value, or one for each unknown."
        ) from None
    valid = (low <= high) & (low < torch.inf) & (high > -torch.inf)
    if not valid.all():
        raise ValueError(
            f"bounds has low={float(low[~valid][0])} with high={float(high[~valid][0])}, between "
            "which lies no number. Give low <= high, and None for a side that has no bound."
        )
    inner_low = _rounded_up(low, y.dtype)
    inner_high = -_rounded_up(-high, y.dtype)
    return Bounds(inner_low.minimum(inner_high).to(y.device), inner_high.to(y.device))


def _rounded_up(values: Tensor, dtype: torch.dtype) -> Tensor:
    rounded = values.to(dtype)
    return rounded.where(rounded >= values, rounded.nextafter(rounded.new_tensor(torch.inf)))
