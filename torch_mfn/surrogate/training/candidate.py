"""A chain in training, and the best of its weights that validation has seen."""

import math
from collections.abc import Generator
from functools import cached_property

import torch
from torch import Tensor

from torch_mfn.layers import Chain
from torch_mfn.surrogate.dataset import Dataset
from torch_mfn.surrogate.structure.analysis import Analysis
from torch_mfn.surrogate.structure.normalisation import Normalisation

from .bfgs import BFGS
from .budget import Budget
from .loss import loss_of, measure, objective
from .parameters import ParameterVector

# The steps between two validations, each of which costs about as much as a step.
_VALIDATE_EVERY = 10
# Training has levelled off when this many validations gain too little.
_PLATEAU = 40
# The fraction of the error that they must gain.
_GAIN = 0.005


class Candidate:
    """A chain in training, with its best weights so far.

    Args:
        name: What the report calls it.
        model: The chain, which is trained in place.
        units: The normalisation in which its errors are measured.
        analysis: The analysis that it was built from. A chain that has none cannot grow.
        validation: The samples by which it is judged.
        budget: What all candidates draw their steps and their time from.
        coarse: Whether weights that vary along the field may do so only slowly.

    Attributes:
        best: The best weights, as a point of `vector`.
        score: Their loss on the validation samples.
        starts_forward: Whether its first stage leaves the solves out of the loss. Far from a
            strongly nonlinear map, the loss with solves has poor local minima.
        state: The state of the optimiser.
        history: The step, the training error and the validation error at each validation.
    """

    def __init__(
        self,
        name: str,
        model: Chain,
        units: Normalisation,
        analysis: Analysis | None,
        validation: Dataset,
        budget: Budget,
        coarse: bool = False,
    ) -> None:
        self.name = name
        self.model = model
        self.units = units
        self.analysis = analysis
        self.validation = validation
        self.budget = budget
        self.coarse = coarse
        self.score = self._validate()
        self.starts_forward = False
        self.history: list[tuple[int, float, float]] = []

    # These are made when first needed, as a model that needs no training has no weights.

    @cached_property
    def vector(self) -> ParameterVector:
        return ParameterVector(self.model, self.coarse)

    @cached_property
    def best(self) -> Tensor:
        return self.vector.zeros()

    @cached_property
    def state(self) -> dict[str, Tensor]:
        return {"point": self.best}

    def continue_with(self, model: Chain, name: str = "", finer: bool = False) -> "Candidate":
        """Return a candidate that trains on with a changed model, and the BFGS state if it fits."""
        shared = self.units, self.analysis, self.validation, self.budget
        successor = Candidate(name or self.name, model, *shared, self.coarse and not finer)
        successor.history = list(self.history)
        if self.history and successor.vector.sizes == self.vector.sizes:
            successor.state = {k: v.clone() for k, v in self.state.items()} | successor.state
        return successor

    @torch.no_grad()
    def _validate(self) -> float:
        loss = loss_of(measure(self.model, self.validation, self.units))
        return self.budget.group.broadcast(float(loss.nan_to_num(math.inf)))

    def compile_kernels(self, data: Dataset, inverse: bool) -> None:
        """Take one gradient and drop it, which compiles any kernel that this chain alone uses."""
        objective(self.model, self.vector, data, self.units, inverse, self.budget.group)(self.best)

    def train(
        self, data: Dataset, until: float, inverse: bool, first: int
    ) -> Generator[bool, None, None]:
        """Train until that fraction of the budget is used. The model is left at its best.

        After each validation this yields whether it was the last. `first` is how long the history
        was when this stage of training began.
        """
        budget = self.budget
        over = False
        function = objective(self.model, self.vector, data, self.units, inverse, budget.group)
        try:
            optimiser = BFGS(function, self.state)
            while not over:
                for _ in range(_VALIDATE_EVERY):
                    optimiser.step()
                    budget.count_step(f"{self.name}, error {_error(self.score):.3g}")
                    if over := optimiser.stuck or budget.used >= until:
                        break
                self.vector.assign(optimiser.point)
                self.state = optimiser.state()
                score = self._validate()
                self.history.append((budget.steps, _error(optimiser.value), _error(score)))
                if score < self.score:
                    self.score = score
                    self.best = optimiser.point
                over = over or _is_level([entry[2] for entry in self.history[first:]])
                yield over
        finally:
            self.vector.assign(self.best)


def _is_level(errors: list[float]) -> bool:
    return len(errors) > _PLATEAU and min(errors) > (1 - _GAIN) * min(errors[:-_PLATEAU])


def _error(loss: float) -> float:
    return math.exp(min(loss, 99))
