"""Measuring the noise in F near a sample's point, where a solve has cause to suspect some.

`finds_noise` does so for finite differences, whose steps must clear it. `status_in_noise` does so
for an iteration that gains no more, and `look_at_faint_unknowns` for a fixed point. What they find
is kept in the `Noise` that all samples share.
"""

import numpy as np

from torch_mfn.newton.solution import Status

from .sample import Sample
from .sizes import norm
from .tasks import Task

# The longest step of a difference, beside x. It shows the terms of an equation above any noise.
LONGEST_STEP = 0.2
# Errors count as noise from this many times those that the differences are sized for.
_NOISY = 1e3
# A step of this part of x is felt by a function that rounds it to single precision.
_SINGLE = 1e-7
# The points at which noise is measured, as many as Moré and Wild advise.
_POINTS = 8
# An output that changes by this part of itself with the last bits of x is rounding error.
_ERRATIC = 1e-4


def finds_noise(sample: Sample) -> Task[bool]:
    """Look once for noise that spoils finite differences. Return whether they are now longer.

    Over very short steps, the third difference of a smooth F is mere rounding, so whatever is left
    is noise (Moré and Wild, 2011). Near a pole a smooth F leaves more, but with one sign
    throughout. The steps begin beside x, at which F may have a jump.
    """
    noise = sample.noise
    if noise.is_sought or sample.left < _POINTS + 4:
        return False
    noise.is_sought = True
    # The noise at a start may be none, as it is where F is zero.
    x, residual = sample.best
    # Noise makes the first steps from zero far too short to show how large the unknowns are.
    sizes = sample.sizes if sample.x0.any() or sample.scale is not None else np.ones(len(x))
    direction = np.maximum(abs(x), sizes) * np.random.default_rng(0).uniform(0.5, 1, len(x))

    # All the points lie on one side, so that they are evenly spaced beside a bound too.
    span = sample.inwards(x, _POINTS * max(8 * sample.eps, _SINGLE) * direction)
    points = x + np.outer(np.arange(1, _POINTS + 1) / _POINTS, span)

    def level(differences: np.ndarray, length: float) -> Task[float]:
        """Return the noise that these show, beside the terms that a step of this length shows."""
        (far,) = yield from sample.probe([x + sample.inwards(x, length * direction)], "jacobian")
        terms = abs(far - residual) / length
        # The squares of the weights 1, 3, 3 and 1 add up to 20.
        scatter = np.sqrt(np.mean(differences**2, axis=0) / 20)
        # On a plateau, rounding in the subtraction of y may be all that is seen. It is none of F's.
        scatter[scatter < 4 * sample.eps * (abs(sample.y) + abs(residual))] = 0
        errors = (scatter / terms)[(terms > 0) & np.isfinite(terms + scatter)]
        return 3 * float(np.quantile(errors, 0.75)) if len(errors) else 0.0

    # One difference clears most smooth functions, which so are never called far from the iterates.
    least = _NOISY * sample.precision
    values = yield from sample.probe(points[:4], "jacobian")
    if (yield from level(np.diff(values, 3, axis=0), 4 * sample.precision**0.5)) < least:
        return False
    rest = yield from sample.probe(points[4:], "jacobian")
    differences = np.diff(np.concatenate([values, rest]), 3, axis=0)
    changes_sign = (differences.min(0) < 0) & (differences.max(0) > 0)
    # Each further difference about doubles noise, and shrinks what a smooth F leaves.
    keeps_its_size = abs(np.diff(differences, 2, axis=0)).max(0) > abs(differences).max(0) / 2
    is_noisy = changes_sign & keeps_its_size
    if not is_noisy.any():
        return False
    found = yield from level(differences * is_noisy, LONGEST_STEP)
    if found < least:
        return False
    noise.random = found
    sample.earlier_sizes = sizes, np.maximum(sizes, sample.largest)
    sample.measure_sizes()
    return True


def look_at_faint_unknowns(sample: Sample) -> Task[None]:
    """See once whether the faint unknowns of a fixed point are rounding errors, or just small."""
    noise = sample.noise
    if noise.faint_outputs_are_rounding is not None or not sample.faint_unknowns().any():
        return
    x, residual = sample.origin
    step = 16 * sample.eps * x * np.random.default_rng(0).uniform(-1, 1, len(x))
    (moved,) = yield from sample.probe([x + step], "test")
    changes = abs(moved - residual) / (abs(x) + abs(residual))
    usual = np.median(changes[sample.faint_unknowns()])
    noise.faint_outputs_are_rounding = bool(usual > _ERRATIC)


def status_in_noise(sample: Sample, random: np.random.Generator) -> Task[Status | None]:
    """Return why the sample cannot go on, if its residual is no larger than the errors in F."""
    noise = sample.noise
    level = noise.relative * sample.reference if noise.is_rounding else 0.0
    status = Status.PRECISION_LIMIT
    if sample.size > 4 * level:
        rounding = _NOISY * sample.eps * sample.reference
        level = 4 * norm((yield from noise_at(sample, 4 * sample.eps**0.5, random, rounding / 4)))
        if level > rounding:
            noise.random = level / sample.reference
            status = Status.STALLED
    if sample.size > 4 * level:
        return None
    sample.noise_level = max(level, sample.size / 2) / sample.reference
    return status


def noise_at(
    sample: Sample, length: float, random: np.random.Generator, harmless: float
) -> Task[np.ndarray]:
    """Return about how much of each equation is noise, from a short step to either side.

    A smooth function has no second difference there, and one with a jump is smooth on one side.
    Unless the norm of what is found is `harmless`, half that step is taken too. Curvature then
    falls to a quarter, unlike noise.
    """
    step = length * sample.x * random.uniform(0.5, 1, len(sample.x))
    sides = yield from sample.probe([sample.x + step, sample.x - step], "test")
    changes = sides - sample.residual
    second = changes.sum(0)
    found = np.nan_to_num(np.minimum(abs(changes).min(0), abs(second)), posinf=0)
    if norm(found) > harmless and sample.left > 2:
        sides = yield from sample.probe([sample.x + step / 2, sample.x - step / 2], "test")
        of_half = (sides - sample.residual).sum(0)
        found[abs(second - 4 * of_half) < abs(second) / 4] = 0
    return found
