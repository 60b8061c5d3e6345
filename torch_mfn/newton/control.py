r"""The decisions of damped Newton, for each sample, from norms alone.

Every trial is the point :math:`x + \lambda \Delta`, with :math:`\Delta` a Newton correction. The
same factors give the next correction :math:`\bar\Delta` there, which for a linear F would be
:math:`(1 - \lambda) \Delta`. A trial is accepted if the correction shrank, and its distance from
that prediction says how far the linear model can be trusted. This is Deuflhard's error-oriented
damping ("Newton Methods for Nonlinear Problems", 2004), and no scaling of the equations changes it.

A small step that fails may have met curvature, or rounding. A much longer one, the probe, tells
them apart: curvature gets worse with length, and rounding does not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .solution import Status

RUNNING = -1
# What the next trial of a sample is.
STEP, PROBE, ORIGIN = range(3)

# Factors are kept while each correction is this much smaller than the last.
_REUSE = 0.01
# A correction below this share of x is near enough to the end to suspect rounding.
_NEAR = 1e-2
_PROBE_STEPS = 64
# A sample stalls after so many rejections in a row, or so many steps that achieve nothing.
_REJECTIONS, _IDLE_STEPS = 40, 8
_RETREATS = 3


@dataclass(frozen=True)
class Tolerances:
    """`floor` is the relative error that will do where rounding allows no better."""

    rtol: float
    atol: float
    floor: float | None
    eps: float

    @staticmethod
    def of(eps: float, rtol: float | None, atol: float | None) -> "Tolerances":
        default, floor = (1e-10, 1e-7) if eps < 1e-10 else (1e-5, 1e-3)
        if rtol is None:
            return Tolerances(default, atol or 0.0, floor, eps)
        return Tolerances(rtol, atol or 0.0, None, eps)


class Trial(NamedTuple):
    """The norms that one trial measured, each with one entry for each sample."""

    share: np.ndarray
    x: np.ndarray
    residual: np.ndarray
    correction: np.ndarray
    new_x: np.ndarray
    new_residual: np.ndarray
    new_correction: np.ndarray
    deviation: np.ndarray


class Verdict(NamedTuple):
    accept: np.ndarray
    # Go back halfway to the last iterate, as this one has no usable Jacobian.
    retreat: np.ndarray
    # Try again with the same factors.
    stay: np.ndarray


_STATE = np.dtype(
    [
        *[(name, np.int64) for name in ("status", "steps", "evaluations", "budget", "kind")],
        *[(name, np.int64) for name in ("rejections", "idle", "retreats", "probe_from")],
        *[(name, np.float64) for name in ("y", "residual", "share", "radius", "length")],
        *[(name, np.float64) for name in ("reach", "mark")],
        *[(name, np.bool_) for name in ("fresh", "noisy", "tried_origin")],
    ]
)


class Control:
    """`state` has a record for each sample. A step may be `radius` long; a probe is `length`."""

    def __init__(self, y_norms: np.ndarray, budgets: np.ndarray, tolerances: Tolerances) -> None:
        self.tolerances = tolerances
        self.state = state = np.zeros(len(y_norms), _STATE)
        state["status"], state["y"], state["budget"] = RUNNING, y_norms, budgets
        state["radius"], state["mark"], state["share"] = np.inf, np.inf, 1
        self.history = np.full((len(state), 1), np.nan)

    def linearize(self) -> np.ndarray:
        """The samples that are still running, which now get new factors."""
        samples = np.flatnonzero(self.state["status"] == RUNNING)
        self.state["fresh"][samples] = True
        self.state["evaluations"][samples] += 1
        return samples

    def orders(self, samples: np.ndarray) -> np.ndarray:
        """For each trial: its greatest length, its greatest share, and the weight of x in it."""
        state = self.state[samples]
        probe, keep = state["kind"] == PROBE, state["kind"] != ORIGIN
        length = np.where(probe, state["length"], state["radius"])
        return np.stack([length, np.where(probe, np.inf, keep), keep])

    @np.errstate(all="ignore")
    def judge(self, samples: np.ndarray, trial: Trial) -> Verdict:
        state = self.state[samples]
        state["evaluations"] += 1
        state["reach"] = np.fmax(state["reach"], trial.x)
        usable = np.isfinite(trial.correction) & (trial.residual > 0)
        step = usable & (state["kind"] == STEP)
        shrank = trial.new_correction <= (1 - trial.share / 4) * trial.correction
        contracted = step & (trial.share == 1) & (trial.new_correction <= trial.correction / 2)
        exact = usable & (trial.new_residual == 0)

        arrived = (trial.residual == 0) | self._at_floor(state, trial, usable)
        arrived |= step & self._at_solution(state, trial, contracted)
        suspect = step & ~arrived & ~exact & self._suspects_rounding(state, trial)
        spent = state["steps"] >= state["budget"]
        accept = np.where(arrived, contracted, ~spent & (exact | step & shrank & ~suspect))
        self._record(samples, state["steps"], trial.residual)
        state["steps"] += accept & ~arrived
        arrived |= accept & (exact | contracted & self._lands_on_solution(state, trial))

        rejected = step & state["fresh"] & ~accept & ~suspect
        stalled = self._adapt(state, trial, accept, rejected)
        broken = ~usable & ~arrived & state["fresh"]
        retreat = broken & (state["steps"] > 0) & (state["retreats"] < _RETREATS)
        state["retreats"] += retreat

        # A root at 0 has no size for a relative tolerance to refer to, so it is simply tried.
        origin = accept & ~state["tried_origin"] & self._vanishes(state, trial.new_x)
        state["tried_origin"] |= origin
        reuse = accept & (trial.new_correction <= _REUSE * trial.correction) & (trial.share == 1)
        reuse &= trial.new_correction > self._allowed(trial.new_x)
        stay = np.where(accept, reuse | origin, usable & state["fresh"])
        state["kind"] = np.where(suspect, PROBE, np.where(origin, ORIGIN, STEP))
        state["fresh"] &= ~accept
        state["residual"] = np.where(accept, trial.new_residual, trial.residual)
        state["share"] = np.where(accept & step, trial.share, state["share"])

        self._record(samples, state["steps"], state["residual"])

        status = state["status"]
        status[spent & rejected] = Status.STEP_LIMIT
        status[stalled] = Status.STALLED
        status[(status != RUNNING) & state["noisy"]] = Status.PRECISION_LIMIT
        status[broken & ~retreat] = Status.NON_FINITE
        status[arrived] = Status.CONVERGED
        self.state[samples] = state
        return Verdict(accept, retreat, stay & (status == RUNNING))

    def _record(self, samples: np.ndarray, steps: np.ndarray, residuals: np.ndarray) -> None:
        if steps.max() == self.history.shape[1]:
            self.history = np.pad(self.history, ((0, 0), (0, 1)), constant_values=np.nan)
        self.history[samples, steps] = residuals

    def _allowed(self, size: np.ndarray) -> np.ndarray:
        return self.tolerances.atol + self.tolerances.rtol * size

    def _vanishes(self, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x < self.tolerances.eps**0.5 * state["reach"]

    def _at_solution(self, state: np.ndarray, trial: Trial, contracted: np.ndarray) -> np.ndarray:
        """Both the correction and the residual are small.

        With y = 0 no residual is small or large. A correction is then believed if it contracts.
        """
        small_residual = trial.residual <= self._allowed(state["y"])
        believed = small_residual & (state["fresh"] | contracted) | contracted & (state["y"] == 0)
        return believed & (trial.correction <= self._allowed(trial.x))

    def _lands_on_solution(self, state: np.ndarray, trial: Trial) -> np.ndarray:
        """The same at the new point, if the step was too short to outdate the factors."""
        return (
            (trial.correction <= _NEAR**2 * trial.x)
            & (trial.new_correction <= self._allowed(trial.new_x))
            & (trial.new_residual <= self._allowed(state["y"]))
        )

    def _suspects_rounding(self, state: np.ndarray, trial: Trial) -> np.ndarray:
        """Whether to probe next. This also sets the probe's length."""
        near = (trial.correction <= _NEAR * trial.x) | self._vanishes(state, trial.x)
        near |= trial.residual <= self._allowed(state["y"])
        unpredicted = trial.deviation > trial.share * trial.correction / 2
        suspect = near & unpredicted & state["fresh"] & (state["steps"] >= state["probe_from"])
        state["probe_from"][suspect] = state["steps"][suspect] + 2
        tolerances = self.tolerances
        length = _PROBE_STEPS * np.maximum(trial.correction, 16 * tolerances.eps * trial.x)
        lost = self._lost_in_noise(state, trial)
        accuracy = max(tolerances.floor or tolerances.rtol, tolerances.eps)
        state["length"] = np.where(
            lost, np.maximum(length, 2 * trial.correction / accuracy), length
        )
        return suspect

    def _lost_in_noise(self, state: np.ndarray, trial: Trial) -> np.ndarray:
        """Whether x is zero to rounding. The length over which F is linear is then its scale."""
        rounded = trial.residual <= 64 * self.tolerances.eps * state["y"]
        # Nothing free of units tells x = 0 from an x that y has lost. The bound errs towards doubt.
        return rounded & (trial.x <= 16 * trial.correction) & (trial.x <= self.tolerances.eps**0.5)

    def _at_floor(self, state: np.ndarray, trial: Trial, usable: np.ndarray) -> np.ndarray:
        """Whether a probe shows that only rounding is left, and little enough of it."""
        probe, length = usable & (state["kind"] == PROBE), trial.share * trial.correction
        linear = probe & (trial.deviation <= length / 4)
        state["noisy"] = np.where(probe, linear, state["noisy"] & self._still_near(state, trial))
        size = np.where(self._lost_in_noise(state, trial), length, trial.x)
        if self.tolerances.floor:
            return linear & (
                trial.correction <= self.tolerances.atol + self.tolerances.floor * size
            )
        small_residual = (trial.residual <= self._allowed(state["y"])) | (state["y"] == 0)
        return linear & small_residual & (trial.correction <= self._allowed(size))

    @staticmethod
    def _still_near(state: np.ndarray, trial: Trial) -> np.ndarray:
        return trial.correction <= state["length"]

    def _adapt(
        self, state: np.ndarray, trial: Trial, accept: np.ndarray, rejected: np.ndarray
    ) -> np.ndarray:
        """Set the radius from the curvature just seen, and say who has stalled."""
        length = trial.share * trial.correction
        trusted = length * (length / (2 * trial.deviation))
        shorter = np.where(
            np.isfinite(trial.deviation), np.clip(trusted, length / 10, length / 2), length / 4
        )
        longer = np.where(trial.share == 1, np.inf, np.clip(trusted, length / 2, 16 * length))
        state["radius"] = np.where(accept, longer, np.where(rejected, shorter, state["radius"]))
        state["rejections"] = np.where(accept, 0, state["rejections"] + rejected)
        # Near a singular Jacobian that is no root, steps get ever shorter and gain nothing.
        gained = accept & (trial.new_residual < 0.99 * state["mark"])
        state["mark"] = np.where(gained, trial.new_residual, state["mark"])
        idle = accept & (trial.share < np.minimum(1e-3, state["share"]))
        state["idle"] = np.where(gained, 0, state["idle"] + idle)
        return (
            rejected & (state["radius"] <= self.tolerances.eps * trial.x)
            | (state["rejections"] >= _REJECTIONS)
            | (state["idle"] >= _IDLE_STEPS)
        )
