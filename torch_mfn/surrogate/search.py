"""How a budget is spent: a race among chains, then the winner alone, then varying weights."""

import math

from ..layers import Chain
from .architectures import with_sites
from .budget import Budget
from .data import Data
from .trainee import Trainee

# Numbers of x in one objective. A small part of the data ranks the chains just as well.
_RACE, _MIDDLE, _FINAL = 2**13, 2**15, 2**17
_RACE_SHARE = 0.35
# Weights that vary must lower the error by this share, or the simpler model stands.
_WORTHWHILE = 0.05


def search(
    field: list[Trainee], data: Data, budget: Budget, sites: int | None, forward_first: bool
) -> Trainee:
    """The best trainee. `sites` allows weights that vary, and `forward_first` a cheaper loss."""
    inverse = not forward_first
    leader = _race(field, data.draw(_MIDDLE if forward_first else _RACE), budget, inverse)
    middle, final = data.draw(_FINAL if forward_first else _MIDDLE), data.draw(_FINAL)
    leader.train(middle, budget, 0.6 if sites else 0.8, inverse=inverse)
    if sites and budget.used < 0.9:
        model = with_sites(leader.model, sites)
        assert isinstance(model, Chain)
        rival = Trainee(f"{leader.name}, varying", model, leader.units, leader.validation)
        rival.history = list(leader.history)
        rival.train(middle, budget, budget.used + 0.15, inverse=inverse)
        if rival.score < leader.score - _WORTHWHILE:
            leader = rival
    leader.train(final, budget, 1.0)
    return leader


def _race(field: list[Trainee], data: Data, budget: Budget, inverse: bool) -> Trainee:
    """Give each an equal share, drop the worse half, and repeat."""
    rounds = math.ceil(math.log2(len(field)))
    for done in range(rounds):
        for i, trainee in enumerate(field):
            end = _RACE_SHARE * (done + 1) / rounds
            # Whatever an earlier runner overspent, compiling for instance, is shared by the rest.
            share = max(end - budget.used, _RACE_SHARE / rounds / 4) / (len(field) - i)
            trainee.train(data, budget, min(1.0, budget.used + share), inverse=inverse)
        field = sorted(field, key=lambda trainee: trainee.score)[: (len(field) + 1) // 2]
    return field[0]
