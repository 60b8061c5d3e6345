"""One model in training, and the best of its weights that validation saw."""

import math
from collections.abc import Generator

import torch
from torch import Tensor

from ..layers import Chain
from .budget import Budget
from .data import Data
from .loss import loss_of, measure
from .objective import Objective
from .optimiser import Descent
from .units import Units
from .weights import Weights

_VALIDATE_EVERY = 10
# Training has levelled off when this many validations gain less than `_GAIN`.
_PLATEAU, _GAIN = 40, 0.005


class Trainee:
    """`score` is the best validation loss, which the weights `best` had.

    `history` has (step, training, validation) errors, and `state` is the optimiser's.
    """

    def __init__(
        self, name: str, model: Chain, units: Units, validation: Data, budget: Budget,
        coarse: bool = False,
    ) -> None:  # fmt: skip
        self.name, self.model, self.units, self.coarse = name, model, units, coarse
        self.validation, self.budget, self.weights = validation, budget, Weights(model, coarse)
        self.best, self.score = self.weights.zeros(), self._validate()
        self.state: dict[str, Tensor] = {"point": self.best}
        self.history: list[tuple[int, float, float]] = []

    def succeeded_by(self, name: str, model: Chain, finer: bool = False) -> "Trainee":
        """One that carries on with a changed model, and with the curvature if that still fits."""
        coarse = self.coarse and not finer
        heir = Trainee(name, model, self.units, self.validation, self.budget, coarse)
        heir.history = list(self.history)
        if heir.weights.sizes == self.weights.sizes:
            heir.state = {k: v.clone() for k, v in self.state.items()} | heir.state
        return heir

    @torch.no_grad()
    def _validate(self) -> float:
        loss = loss_of(measure(self.model, self.validation, self.units))
        return self.budget.ranks.agree(float(loss.nan_to_num(math.inf)))

    def rounds(
        self, data: Data, until: float, inverse: bool, first: int
    ) -> Generator[bool, None, None]:
        """Train until that share of the budget is used. The model is left at its best.

        After each validation this yields whether it was the last. `first` is how long the history
        was when this stage of training began.
        """
        budget, over = self.budget, False
        objective = Objective(self.model, self.weights, data, self.units, inverse, budget.ranks)
        try:
            descent = Descent(objective, self.state)
            while not over:
                for _ in range(_VALIDATE_EVERY):
                    descent.step()
                    budget.count_step(f"{self.name}, error {_error(self.score):.3g}")
                    if over := descent.stuck or budget.used >= until:
                        break
                self.weights.assign(descent.point)
                self.state, score = descent.state(), self._validate()
                self.history.append((budget.steps, _error(descent.value), _error(score)))
                if score < self.score:
                    self.score, self.best = score, descent.point
                over = over or _is_level([entry[2] for entry in self.history[first:]])
                yield over
        finally:
            self.weights.assign(self.best)


def _is_level(errors: list[float]) -> bool:
    return len(errors) > _PLATEAU and min(errors) > (1 - _GAIN) * min(errors[:-_PLATEAU])


def _error(loss: float) -> float:
    return math.exp(min(loss, 99))
