"""How a budget is spent: on choosing a chain, on growing it, and then on all the data.

The choice is by successive halving (Jamieson and Talwalkar, 2016). Every candidate gets an equal
part of a round, the worse half drop out, and the next round gives the rest twice as much each.
"""

import math
from collections.abc import Callable

from torch_mfn.domain import Domain, Line
from torch_mfn.layers import Chain
from torch_mfn.surrogate.dataset import Dataset
from torch_mfn.surrogate.structure.analysis import Analysis

from . import growth
from .budget import Budget
from .candidate import Candidate
from .checkpoint import Checkpoint

# Numbers of x in one objective: in the first round, in later ones, for the winner, and at the end.
# A small part of the data ranks the chains just as well. A loss with no solves in it is cheap, and
# on a grid or a graph each number is dear.
_SIZES = {
    "line": (2**13, 2**14, 2**15, 2**17),
    "forward": (2**15, 2**17, 2**17, 2**17),
    "other": (2**12, 2**12, 2**13, 2**14),
}
# The fraction of the budget at which halving ends.
_HALVING_END = 0.35
# That at which the winner's own run ends.
_ALONE_END = 0.57
# That at which growth ends.
_GROWTH_END = 0.8
# The fraction that one trial of a larger chain takes.
_TRIAL = 0.12
# A chain that is first trained on the forward errors gets at most this fraction for that.
_FORWARD = 0.15
# A larger chain must lower the error by this fraction, or the smaller one stands.
_WORTHWHILE = 0.03
# On a grid a trial is dear, so none is made while the chain itself gains enough to set this margin.
_STILL_FALLING = 0.06


class ModelSelection:
    """Spends a budget on candidates, and returns the best.

    Args:
        data: The training samples.
        domain: Their domain.
        budget: The steps and the time.
        checkpoint: Runs each stage of training, or restores it.
        forward_first: Whether to leave the inverse out of the loss until the last stage.
    """

    def __init__(
        self,
        data: Dataset,
        domain: Domain,
        budget: Budget,
        checkpoint: Checkpoint,
        forward_first: bool,
    ) -> None:
        kind = "other" if not isinstance(domain, Line) else "forward" if forward_first else "line"
        self.budget = budget
        self.checkpoint = checkpoint
        self.inverse = kind != "forward"
        parts = (data.draw(size, 4 if kind == "other" else 16) for size in _SIZES[kind])
        self.first, self.later, self.middle, self.final = parts

    def run(self, candidates: list[Candidate]) -> Candidate:
        """Return the candidate that wins, or a larger one that has grown from it, fully trained."""
        best = self._train(self._halve(candidates), self.middle, _ALONE_END - _TRIAL)
        earlier = best.score
        analysis = best.analysis
        best = self._train(best, self.middle, _ALONE_END if analysis else _GROWTH_END)
        # A larger chain trains on, so it must gain more than this one would have in that time.
        margin = _WORTHWHILE + (earlier - best.score) / 2
        if analysis and not isinstance(analysis.domain, Line) and margin > _STILL_FALLING:
            analysis = None
        if analysis and best.units.by_site and analysis.domain.sites > 1:
            best = self._grow(best, growth.varying, margin)
        while analysis and self.budget.used + _TRIAL / 2 < _GROWTH_END:
            smaller = best
            best = self._grow(best, growth.deeper, margin)
            if best is smaller:
                break
        self.checkpoint.train(best, self.final, 1.0, True)
        self.checkpoint.save()
        return best

    def _halve(self, candidates: list[Candidate]) -> Candidate:
        """Return the last candidate that is left, and drop the others from the list."""
        rounds = math.ceil(math.log2(len(candidates)))
        budget = self.budget
        for candidate in candidates:
            candidate.compile_kernels(self.first, self.inverse)
        # One step comes first, so that no candidate's part pays for that or for the analysis.
        inverse = self.inverse and not candidates[0].starts_forward
        self.checkpoint.train(candidates[0], self.first, 1e-9, inverse)
        start = budget.used
        length = max(_HALVING_END - start, _HALVING_END / 2) / max(rounds, 1)
        for done in range(rounds):
            data = self.later if done else self.first
            end = start + length * (done + 1)
            for i, candidate in enumerate(candidates):
                # Whatever an earlier candidate overspent comes out of the parts of the rest.
                part = max(end - budget.used, length / 4) / (len(candidates) - i)
                candidates[i] = self._train(candidate, data, min(1.0, budget.used + part))
            # A run that is resumed keeps to the choices that are on record.
            candidates.sort(key=lambda one: (self.checkpoint.next_stage(one), one.score))
            del candidates[(len(candidates) + 1) // 2 :]
        return candidates[0]

    def _train(self, candidate: Candidate, data: Dataset, until: float) -> Candidate:
        """Train, and by turns with that fit anew a filter that the optimiser leaves alone."""
        analysis = candidate.analysis
        start = self.budget.used
        if candidate.starts_forward and start < until:
            candidate.starts_forward = False
            self.checkpoint.train(
                candidate, data, start + min((until - start) / 2, _FORWARD), False
            )
        has_core = growth.core_of(candidate.model) is not None
        if analysis and analysis.linear and analysis.linear.varying and has_core and start < until:
            for part in (0.2, 0.6):
                self.checkpoint.train(candidate, data, start + part * (until - start), self.inverse)
                other = candidate.continue_with(
                    growth.refitted(candidate.model, self.final, analysis)
                )
                candidate = other if other.score < candidate.score else candidate
        self.checkpoint.train(candidate, data, until, self.inverse)
        return candidate

    def _grow(
        self, best: Candidate, grow: Callable[[Chain, Analysis], Chain], margin: float
    ) -> Candidate:
        """Return a larger chain after a trial, if its loss is lower by `margin`, or else `best`."""
        if self.budget.used >= _GROWTH_END or best.analysis is None:
            return best
        word = grow.__name__
        name = best.name if best.name.endswith(word) else f"{best.name}, {word}"
        larger = best.continue_with(grow(best.model, best.analysis), name, grow is growth.varying)
        self.checkpoint.train(larger, self.middle, self.budget.used + _TRIAL, self.inverse)
        return larger if larger.score < best.score - margin else best
