"""When a `Solver` trains a surrogate, for how long, and on what.

Its solutions are the training inputs. A round is due when solves have taken enough evaluations
beyond those of a good surrogate, and that number triples with each round. So training soon ends
where the model serves or cannot be improved, and starts again if the targets drift away.
"""

import copy
import math
import time
import warnings
from typing import Any, cast

import torch
from torch import Tensor

from torch_mfn.distributed import ProcessGroup
from torch_mfn.domain import Grid
from torch_mfn.layers import Chain, Layer
from torch_mfn.modes import untracked
from torch_mfn.simulator.sampling import Evaluate
from torch_mfn.solvers.vectors import to_device, to_host
from torch_mfn.surrogate import pipeline
from torch_mfn.surrogate.dataset import Dataset
from torch_mfn.surrogate.payback import overhead
from torch_mfn.surrogate.structure.discovery import Findings, Frozen, NoJacobianError, discover
from torch_mfn.surrogate.structure.probing import NoSamplesError
from torch_mfn.surrogate.training.budget import Budget
from torch_mfn.surrogate.training.checkpoint import Checkpoint

from .journal import Journal

# The solutions for a first round, and the excess of evaluations at which the second is due.
_FIRST, _EXCESS = 4, 40
# The most solutions that one round probes, and the most samples that are kept.
MOST_NEW, _MOST_KEPT = 32, 128
# The evaluations of a solve with a good surrogate, and the fewest from which a first round pays.
_GOOD, _WORTHWHILE = 6, 12
# The shortest round that achieves anything, and the longest that is taken unasked, in seconds.
_SHORTEST, _LONGEST = 4.0, 60.0


class Learner:
    """Trains the surrogate of a `Solver`, within its allowance.

    Attributes:
        model: The latest surrogate, which takes flat vectors.
        seen: The solutions that there were at the last round.
        excess: The evaluations that solves have since taken beyond those of a good surrogate.
    """

    def __init__(
        self, seconds: float | None, steps: int | None, seed: int, journal: Journal
    ) -> None:
        self.seconds, self.steps, self.seed, self.journal = seconds, steps, seed, journal
        self.model: Layer | None = None
        self.data: Dataset | None = None
        self.findings: Findings | None = None
        self.seen, self.rounds, self.excess, self.steps_taken = 0, 0, 0, 0

    def count(self, cost: int) -> None:
        """Take note of the evaluations of a solve."""
        self.excess += max(0, cost - _GOOD)

    def wanted(self, solutions: int) -> int:
        """Return how many of the latest solutions the next round would probe."""
        return min(solutions - self.seen, _FIRST * 2**self.rounds, MOST_NEW)

    def allowance(self, solves: int, solutions: int, cost: float, call: float, n: int) -> float:
        """Return the seconds to train for now, which are 0 if no round is due.

        Args:
            solves: The targets so far, and `solutions` how many of them were solved.
            cost: The evaluations that a solve has lately taken.
            call: The seconds of one evaluation.
            n: The number of unknowns.
        """
        journal = self.journal
        if solves < journal.solves or solves in journal.rounds:
            return journal.rounds.get(solves, 0.0)
        if solutions < self.seen + _FIRST or cost <= (_GOOD if self.rounds else _WORTHWHILE):
            return 0.0
        if self.excess < _EXCESS * 3 ** (self.rounds - 1):
            return 0.0
        if self.seconds == 0 or (self.steps is not None and self.steps_taken >= self.steps):
            return 0.0
        if self.seconds is not None:
            left = (self.seconds - journal.training) / 2
            return left if left >= min(_SHORTEST, self.seconds / 8) else 0.0
        if self.steps is not None:
            return math.inf
        # Twice as many solves are taken to lie ahead as have been made.
        saving = ((cost - _GOOD) * call - (0 if self.model else overhead(n))) * 2 * solutions
        left = min(journal.seconds - journal.training, saving / 2, _LONGEST)
        return left if left >= _SHORTEST else 0.0

    def train(
        self, evaluate: Evaluate, x: Tensor, context: Tensor, solves: int, seconds: float,
        domain: Any, goes_on: bool, frozen: Frozen | None,
    ) -> bool:  # fmt: skip
        """Probe the residual beside these new solutions, and train on them and the earlier ones.

        If it `goes_on`, training starts from the weights of the last model. Return whether there is
        a new model, which there is not if the residual cannot be probed.
        """
        journal, group = self.journal, ProcessGroup.of(False)
        journal.rounds[solves], self.rounds, self.excess = seconds, self.rounds + 1, 0
        journal.write()
        options = pipeline.Options(None, domain, "auto", 1, False, self.seed)
        with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed + solves)
            x, context = x.clone(), context.clone()
            try:
                if frozen and not self.findings:
                    self.findings = _findings_from(frozen, x, context, domain, self.seed)
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "The residual failed")
                    gathered = pipeline.from_residual(
                        evaluate, x, context, options, 2, self.findings
                    )
            except (NoJacobianError, NoSamplesError):
                return False
            self.findings, data = gathered.findings, gathered.data
            if self.data is not None:
                data = Dataset._make(map(torch.cat, zip(data, self.data, strict=True)))
            self.data = data.take(slice(_MOST_KEPT))
            model = journal.model(solves)
            if model is None:
                start = time.perf_counter()
                steps = self.steps and max(1, -(-(self.steps - self.steps_taken) // 2))
                budget = Budget(seconds if seconds < math.inf else None, steps, False, group)
                options = options._replace(model=self._to_go_on() if goes_on else None)
                with untracked(), torch.enable_grad():
                    gathered = gathered._replace(data=self.data)
                    model = pipeline.train(gathered, options, budget, Checkpoint(None, group))
                journal.training += time.perf_counter() - start
                journal.keep(solves, model)
                journal.write()
        self.model = model.to(x.device)
        self.steps_taken += cast(Any, model).report.steps
        return True

    def _to_go_on(self) -> Layer | None:
        """Return a copy of the last model's layers for the training data, if they have weights."""
        if not isinstance(self.model, Chain) or not any(p.numel() for p in self.model.parameters()):
            return None
        is_stacked = self.findings and self.findings.stacked > 1
        return copy.deepcopy(
            Chain(*self.model._layers[slice(1, -1) if is_stacked else slice(None)])
        )


def _findings_from(frozen: Frozen, x: Tensor, context: Tensor, domain: Any, seed: int) -> Findings:
    """Return the domain that a known Jacobian has, by probing that matrix in the place of F."""

    def linear(points: Tensor, _: Tensor) -> Tensor:
        return frozen.value + to_device(
            (frozen.matrix @ to_host(points - frozen.point).T).T, points
        )

    return discover(linear, x, context, domain or Grid(x.shape[1]), domain is not None, seed)
