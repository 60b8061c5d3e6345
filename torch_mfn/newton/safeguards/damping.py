r"""The decisions of damped Newton, for each sample, from norms alone.

Every trial is the point :math:`x + \lambda \Delta`, with :math:`\Delta` a Newton correction. The
same factors give the next correction :math:`\bar\Delta` there, which for a linear F would be
:math:`(1 - \lambda) \Delta`. A trial is accepted if the correction shrank, and its distance from
that prediction says how far the linear model can be trusted. This is Deuflhard's error-oriented
damping ("Newton Methods for Nonlinear Problems", 2004), and no scaling of the equations changes it.

A small step that fails may have met curvature, a narrow feature of F, or rounding. Two probes tell
them apart. Over a much longer step, curvature gets worse and the other two fade. Over a much
shorter one backwards, away from any feature, only rounding still keeps F from following its
Jacobian.

The decisions are made in NumPy, apart from the vectors. So a trial waits for a device only once,
and the tests can play this a script.
"""

from typing import NamedTuple

import numpy as np

from torch_mfn.newton.progress import RUNNING
from torch_mfn.newton.solution import Status
from torch_mfn.newton.stopping.criteria import Tolerances

# Factors are kept while each correction is this much smaller than the last.
_REUSE = 0.01
# A correction below this fraction of x is near enough to the end to suspect rounding.
_NEAR = 1e-2
# The long probe is this many corrections, and the short one this part of one.
_PROBE_STEPS = 64
# A sample stalls after so many rejections in a row.
_REJECTIONS = 40
# It also stalls after so many steps that achieve nothing.
_IDLE_STEPS = 8
# How often it may go back from a point that allows no step.
_RETREATS = 3


class Trial(NamedTuple):
    """The norms that one trial measured, each with one entry for each sample.

    Attributes:
        fraction: The damping factor, which is negative for a probe that goes backwards.
        length: Of the move that was made, which bounds may have shortened.
        predicted: Of the next correction, if F were linear.
        deviation: Of the difference between the next correction and that prediction.
    """

    fraction: np.ndarray
    x: np.ndarray
    residual: np.ndarray
    correction: np.ndarray
    new_x: np.ndarray
    new_residual: np.ndarray
    new_correction: np.ndarray
    deviation: np.ndarray
    length: np.ndarray
    predicted: np.ndarray


class Decision(NamedTuple):
    """What follows from a trial, for each sample.

    Attributes:
        accept: Move to the trial point.
        retreat: Go back halfway to the last iterate, as this one has no usable Jacobian.
        stay: Make the next trial with the same factors.
        fresh: The factors were those of the point that the trial started from.
        small: The correction at that point was within the tolerance.
        landed: The correction at the trial point is within it, and the step there was short.
        candidate: The point that the sample is left at is worth a convergence test.
        at_rounding: The probes have shown that only rounding is left.
        failure: The status of a sample that cannot go on, or `RUNNING`.
    """

    accept: np.ndarray
    retreat: np.ndarray
    stay: np.ndarray
    fresh: np.ndarray
    small: np.ndarray
    landed: np.ndarray
    candidate: np.ndarray
    at_rounding: np.ndarray
    failure: np.ndarray


_STATE = np.dtype(
    [
        *[(name, np.int64) for name in ("steps", "rejections", "idle", "retreats", "probe_from")],
        *[(name, np.float64) for name in ("y", "atol", "fraction", "radius", "probe_length")],
        *[(name, np.float64) for name in ("largest", "least_residual")],
        *[(name, np.bool_) for name in ("fresh", "probing", "noisy", "scaled")],
    ]
)


class Damping:
    """`state` has a record for each sample. Its next step may be `radius` long."""

    def __init__(self, y_norms: np.ndarray, atol_norms: np.ndarray, tolerances: Tolerances) -> None:
        self.tolerances = tolerances
        self.state = state = np.zeros(len(y_norms), _STATE)
        state["y"] = y_norms
        state["atol"] = atol_norms
        state["fraction"] = 1
        state["radius"] = state["least_residual"] = np.inf

    def rescale(self, samples: np.ndarray) -> None:
        """From now on these samples' norms are scaled, so every length that is known is void."""
        samples = samples[~self.state["scaled"][samples]]
        self.state["scaled"][samples] = True
        self.state["radius"][samples] = np.inf
        for name in ("rejections", "idle", "probe_from", "probing", "noisy", "largest", "atol"):
            self.state[name][samples] = 0

    def limits(self, samples: np.ndarray) -> np.ndarray:
        """Return the greatest length and damping factor of each sample's next trial."""
        state = self.state[samples]
        length = np.where(state["probing"], state["probe_length"], state["radius"])
        return np.stack([length, np.where(state["probing"], np.inf, 1)])

    @np.errstate(all="ignore")
    def decide(self, samples: np.ndarray, trial: Trial, exhausted: np.ndarray) -> Decision:
        state = self.state[samples]
        fresh = state["fresh"].copy()
        state["largest"] = np.fmax(state["largest"], trial.x)
        usable = np.isfinite(trial.correction)
        step = usable & ~state["probing"]
        shrank = trial.new_correction < trial.predicted + 0.75 * trial.length
        contracted = step & (trial.fraction == 1) & (trial.new_correction <= trial.correction / 2)
        exact = usable & (trial.residual > 0) & (trial.new_residual == 0)
        small = step & (trial.correction <= self._allowed(state, trial.x)) & (fresh | contracted)

        at_rounding, probe_back = self._probed(state, trial, usable & state["probing"])
        suspect = step & ~exact & self._suspects_rounding(state, trial)
        accept = (exact | step & shrank & ~suspect) & (trial.residual > 0) & (small | ~exhausted)
        state["steps"] += accept
        # A step this short cannot have outdated the factors, so they can judge where it ends.
        landed = accept & contracted & (trial.correction <= _NEAR**2 * trial.x)
        landed &= trial.new_correction <= self._allowed(state, trial.new_x)
        candidate = accept & (exact | landed | self._vanishes(state, trial.new_x))
        starts_at_a_root = (trial.residual == 0) & (state["steps"] == 0)
        candidate |= small | at_rounding | starts_at_a_root
        candidate |= step & fresh & state["scaled"]

        rejected = step & fresh & ~accept & ~suspect
        stalled = self._adapt(state, trial, accept, rejected)
        broken = ~usable & fresh
        retreat = broken & (state["steps"] > 0) & (state["retreats"] < _RETREATS)
        state["retreats"] += retreat
        failure = np.where(state["noisy"], Status.PRECISION_LIMIT, Status.STALLED)
        failure = np.where(stalled | exhausted & state["noisy"], failure, RUNNING)
        failure[broken & ~retreat] = Status.NON_FINITE

        reuse = (trial.new_correction <= _REUSE * trial.correction) & (trial.fraction == 1)
        reuse &= ~small & ~state["scaled"]
        reuse &= landed | (trial.new_correction > self._allowed(state, trial.new_x))
        state["probing"] = suspect | probe_back & ~accept
        state["fresh"] = fresh & ~accept
        state["probe_length"] = self._probe_length(trial, probe_back)
        state["fraction"] = np.where(accept, trial.fraction, state["fraction"])
        self.state[samples] = state
        stay = np.where(accept, reuse, usable & fresh)
        return Decision(
            accept, retreat, stay, fresh, small, landed, candidate, at_rounding, failure
        )

    def _allowed(self, state: np.ndarray, size: np.ndarray) -> np.ndarray:
        return state["atol"] + self.tolerances.norm * size

    def _vanishes(self, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x < self.tolerances.eps**0.5 * state["largest"]

    def _suspects_rounding(self, state: np.ndarray, trial: Trial) -> np.ndarray:
        """Return whether to probe next."""
        near = (trial.correction <= _NEAR * trial.x) | self._vanishes(state, trial.x)
        near |= (trial.residual <= self._allowed(state, state["y"])) & ~state["scaled"]
        unpredicted = trial.deviation > trial.fraction * trial.correction / 2
        suspect = near & unpredicted & state["fresh"] & (state["steps"] >= state["probe_from"])
        suspect &= ~state["probing"]
        state["probe_from"][suspect] = state["steps"][suspect] + 2
        return suspect

    def _probe_length(self, trial: Trial, backwards: np.ndarray) -> np.ndarray:
        shortest = 16 * self.tolerances.eps * trial.x
        long = _PROBE_STEPS * np.maximum(trial.correction, shortest)
        short = np.maximum(trial.correction / _PROBE_STEPS, shortest)
        return np.where(backwards, -short, long)

    def _probed(
        self, state: np.ndarray, trial: Trial, probe: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return whether the probes have found rounding, and whether the short one is still due."""
        linear = trial.deviation < trial.length / 4
        backwards = trial.fraction < 0
        fades = probe & ~backwards & linear & (trial.length > trial.correction)
        # A correction that x can barely resolve leaves no room for a shorter step.
        resolved = trial.correction > _PROBE_STEPS * self.tolerances.eps * trial.x
        at_rounding = fades & ~resolved | probe & backwards & ~linear
        still_near = trial.correction <= abs(state["probe_length"])
        state["noisy"] = np.where(probe, at_rounding, state["noisy"] & still_near)
        return at_rounding, fades & resolved

    def _adapt(
        self, state: np.ndarray, trial: Trial, accept: np.ndarray, rejected: np.ndarray
    ) -> np.ndarray:
        """Set the radius from the curvature just seen, and say who has stalled."""
        length = trial.length
        trusted = length * (length / (2 * trial.deviation))
        shorter = np.where(
            np.isfinite(trial.deviation), np.clip(trusted, length / 10, length / 2), length / 4
        )
        longer = np.where(trial.fraction == 1, np.inf, np.clip(trusted, length / 2, 16 * length))
        state["radius"] = np.where(accept, longer, np.where(rejected, shorter, state["radius"]))
        state["rejections"] = np.where(accept, 0, state["rejections"] + rejected)
        # Near a singular Jacobian that is no root, steps get ever shorter and gain nothing. The
        # same goes for steps along a bound that the root lies beyond.
        gained = accept & (trial.new_residual < 0.99 * state["least_residual"])
        state["least_residual"] = np.where(gained, trial.new_residual, state["least_residual"])
        idle = trial.fraction < np.minimum(1e-3, state["fraction"])
        idle |= (trial.fraction == 1) & (trial.predicted > 0.999 * trial.correction)
        state["idle"] = np.where(gained, 0, state["idle"] + (accept & idle))
        has_no_room = rejected & ~(state["radius"] > self.tolerances.eps * trial.x)
        return has_no_room | (state["rejections"] >= _REJECTIONS) | (state["idle"] >= _IDLE_STEPS)
