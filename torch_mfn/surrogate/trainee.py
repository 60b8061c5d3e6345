"""One model in training: its weights as one vector, and the best of them that validation saw."""

import math

import torch
from torch import Tensor

from ..layers import Chain
from .budget import Budget
from .data import Data
from .loss import measure
from .optimiser import Descent
from .units import Units

_VALIDATE_EVERY = 10
# Training has levelled off when this many validations gain less than a hundredth.
_PLATEAU = 40
_MODES = 64


class Trainee:
    """`score` is the best validation loss. `history` has (step, training, validation) errors."""

    def __init__(self, name: str, model: Chain, units: Units, validation: Data) -> None:
        self.name, self.model, self.units, self.validation = name, model, units, validation
        named = [pair for pair in model.named_parameters() if pair[1].requires_grad]
        if not named:
            raise ValueError("The model has no parameters to train. Give it a learned layer.")
        self.parameters = [parameter for _, parameter in named]
        # The optimiser's vector holds the change from these, in a basis where weights vary.
        self.origins = [parameter.detach().clone() for parameter in self.parameters]
        self.bases = [
            _smooth_basis(parameter) if name.endswith(".variation") else None
            for name, parameter in named
        ]
        self.best = self._flatten([torch.zeros_like(origin) for origin in self.origins])
        self.sizes = [
            origin.numel() if basis is None else basis.shape[1] * origin.shape[1]
            for origin, basis in zip(self.origins, self.bases, strict=True)
        ]
        self.descent: Descent | None = None
        self.score = self._validate()
        self.history: list[tuple[int, float, float]] = []

    def _flatten(self, gradients: list[Tensor]) -> Tensor:
        pairs = zip(gradients, self.bases, strict=True)
        parts = [(g if basis is None else basis.mT @ g).flatten() for g, basis in pairs]
        return torch.cat(parts).to("cpu", torch.float64)

    @torch.no_grad()
    def _assign(self, point: Tensor) -> None:
        parts = point.to(self.origins[0]).split(self.sizes)
        for i, (part, basis) in enumerate(zip(parts, self.bases, strict=True)):
            origin = self.origins[i]
            change = (
                part.view_as(origin) if basis is None else basis @ part.view(basis.shape[1], -1)
            )
            torch.add(origin, change, out=self.parameters[i])

    @torch.no_grad()
    def _validate(self) -> float:
        return float(measure(self.model, self.validation, self.units).loss().nan_to_num(math.inf))

    def train(self, data: Data, budget: Budget, until: float, *, inverse: bool = True) -> None:
        """Go on until that share of the budget is used. The model is left at its best."""

        def objective(point: Tensor) -> tuple[float, Tensor]:
            self._assign(point)
            loss = measure(self.model, data, self.units, inverse=inverse).loss()
            gradients = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
            return loss.item(), self._flatten(list(gradients))

        if budget.used >= until:
            return
        try:
            if self.descent is None:
                self.descent = Descent(objective, self.best)
            else:
                self.descent.retarget(objective)
            self._descend(self.descent, budget, until)
        finally:
            self._assign(self.best)

    def _descend(self, descent: Descent, budget: Budget, until: float) -> None:
        scores: list[float] = []
        while True:
            for _ in range(_VALIDATE_EVERY):
                descent.step()
                budget.count_step(f"{self.name}, error {_error(self.score):.3g}")
                if over := descent.stuck or budget.used >= until:
                    break
            self._assign(descent.point)
            score = self._validate()
            self.history.append((budget.steps, _error(descent.value), _error(score)))
            if score < self.score:
                self.score, self.best = score, descent.point
            scores.append(min([score, *scores[-1:]]))
            if over or (len(scores) > _PLATEAU and scores[-_PLATEAU] - scores[-1] < 0.01):
                return


def _error(loss: float) -> float:
    return math.exp(min(loss, 99))


def _smooth_basis(variation: Tensor) -> Tensor:
    """Cosines that fade with their frequency, and a spike at each end for the boundary conditions.

    Descent then finds smooth variation long before it can fit the noise of single sites.
    """
    sites = len(variation)
    modes = torch.arange(sites if sites <= 4 * _MODES else _MODES).to(variation)
    places = (torch.arange(sites).to(variation)[:, None] + 0.5) / sites
    ends = variation.new_zeros(sites, 2)
    ends[0, 0] = ends[-1, 1] = 2
    return torch.cat([(math.pi * modes * places).cos() / (1 + modes / 2).clamp(max=8), ends], 1)
