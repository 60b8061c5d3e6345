"""How a budget is spent: a race among chains, growth of the winner, and then all the data."""

import math
from collections.abc import Callable

from ..layers import Chain
from . import growth
from .architectures import Kit
from .budget import Budget
from .data import Data
from .journal import Journal
from .trainee import Trainee

# Numbers of x in one objective. A small part of the data ranks the chains just as well.
_RACE, _MIDDLE, _FINAL = 2**13, 2**15, 2**17
# Shares of the budget: where the race, the winner's own run and growth end, and one trial's length.
_RACE_END, _ALONE_END, _GROWTH_END, _TRIAL = 0.35, 0.57, 0.8, 0.12
# A larger chain must lower the error by this share, or the smaller one stands.
_WORTHWHILE = 0.03
# Validation seldom meets the rare inputs where few weights do better, so the race favours those.
_THRIFT = 0.1
# Weights that vary along the field are slow to train through solves. Such a chain gets this lead
# for each round that is still to be decided.
_HEAD_START = 0.3


def _standing(trainee: Trainee, rounds_left: int) -> float:
    slow = trainee.weights.vary and not trainee.units.mirrored
    return trainee.score + _THRIFT * math.log(len(trainee.best)) - slow * _HEAD_START * rounds_left


class Search:
    """Each trainee comes with the kit that made it. A user's model has none, and cannot grow."""

    def __init__(self, data: Data, budget: Budget, journal: Journal, forward_first: bool) -> None:
        """`forward_first` leaves the inverse out of the loss until the last stage."""
        self.budget, self.journal, self.inverse = budget, journal, not forward_first
        self.margin = _WORTHWHILE
        self.race_data = data.draw(_MIDDLE if forward_first else _RACE)
        self.later_race_data = data.draw(_FINAL if forward_first else 2 * _RACE)
        self.middle, self.final = data.draw(_FINAL if forward_first else _MIDDLE), data.draw(_FINAL)

    def run(self, field: list[tuple[Trainee, Kit | None]]) -> tuple[Trainee, Kit | None]:
        leader, kit = self._race(field)
        leader = self._train(leader, kit, self.middle, _ALONE_END - _TRIAL)
        earlier = leader.score
        leader = self._train(leader, kit, self.middle, _ALONE_END if kit else _GROWTH_END)
        # A rival trains on, so it must gain more than the leader would have in that time.
        self.margin = _WORTHWHILE + (earlier - leader.score) / 2
        if kit and kit.survey.may_vary and kit.survey.sites > 1:
            leader = self._try(leader, kit, "varying", growth.varying)
        while kit and self.budget.used + _TRIAL / 2 < _GROWTH_END:
            smaller, leader = leader, self._try(leader, kit, "deeper", growth.deeper)
            if leader is smaller:
                break
        self.journal.train(leader, self.final, 1.0, True)
        self.journal.save()
        return leader, kit

    def _race(self, field: list[tuple[Trainee, Kit | None]]) -> tuple[Trainee, Kit | None]:
        """Give each an equal share, drop the worse half, and repeat."""
        rounds, budget = math.ceil(math.log2(len(field))), self.budget
        # One step first, so that no runner pays for the survey and for compiling.
        self.journal.train(field[0][0], self.race_data, 1e-9, self.inverse)
        start = budget.used
        length = max(_RACE_END - start, _RACE_END / 2) / max(rounds, 1)
        for done in range(rounds):
            for i, (trainee, kit) in enumerate(field):
                end = start + length * (done + 1)
                # Whatever an earlier runner overspent, the rest share.
                share = max(end - budget.used, length / 4) / (len(field) - i)
                until = min(1.0, budget.used + share)
                data = self.later_race_data if done else self.race_data
                field[i] = self._train(trainee, kit, data, until), kit
            standings = {trainee: _standing(trainee, rounds - done) for trainee, _ in field}
            field.sort(key=lambda pair: standings[pair[0]])
            del field[(len(field) + 1) // 2 :]
        return field[0]

    def _train(self, trainee: Trainee, kit: Kit | None, data: Data, until: float) -> Trainee:
        """A `Filter` that the optimiser leaves alone is fitted anew by turns with the rest."""
        form = kit and kit.survey.forms[kit.structure]
        has_core = growth.core_of(trainee.model) is not None
        if kit and form and form.varying and has_core and self.budget.used < until:
            start = self.budget.used
            for share in (0.2, 0.6):
                self.journal.train(trainee, data, start + share * (until - start), self.inverse)
                model = growth.refitted(trainee.model, self.final, kit)
                heir = trainee.succeeded_by(trainee.name, model)
                trainee = heir if heir.score < trainee.score else trainee
        self.journal.train(trainee, data, until, self.inverse)
        return trainee

    def _try(
        self, leader: Trainee, kit: Kit, word: str, grow: Callable[[Chain, Kit], Chain]
    ) -> Trainee:
        if self.budget.used >= _GROWTH_END:
            return leader
        name = leader.name if leader.name.endswith(word) else f"{leader.name}, {word}"
        rival = leader.succeeded_by(name, grow(leader.model, kit), finer=grow is growth.varying)
        self.journal.train(rival, self.middle, self.budget.used + _TRIAL, self.inverse)
        return rival if rival.score < leader.score - self.margin else leader
