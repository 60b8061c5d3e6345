"""Which neighbouring factors to merge.

The best order is NP-complete to find, so this merges greedily under a cost model, and then compares
the result with accumulating everything. A factor costs its entries, which take one backward pass
through its part of the program for each colour, and its solve. Costs are rough nanoseconds for each
sample, as in `sparsity/structure.py`.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..sparsity.structure import Structure, choose, unmatched_row
from . import graph, layering
from .cuts import aligned, find_cuts, singular
from .errors import refusal
from .slicing import between
from .tape import Tape

# For each number that a pass computes, and for each that it returns.
_PASS, _RETURN = 3.0, 3.0
# A product of matrices does this many multiply-adds in the time of one elementwise number.
_BLOCKED = 12
# The Python for one more factor, shared by a small batch. It counts once there are many factors.
_CALL, _FEW = 2e4, 8
# Limits on the DAG that is searched for hidden cuts, and on the n of a dense factor.
_MOST_EDGES, _MOST_LAYERS, _MOST_DENSE = 2**21, 128, 20_000


class Factor(NamedTuple):
    """`work` counts the numbers that its tapes compute, and `colours` the passes that it takes."""

    tapes: tuple[Tape, ...]
    structure: Structure
    work: float
    colours: int
    note: str = ""

    @property
    def cost(self) -> float:
        entries = self.colours * (_PASS * self.work + _RETURN * self.structure.n)
        return entries + self.structure.cost


def _work(tape: Tape) -> float:
    patterns = [p for node in tape.nodes for p in node.patterns or () if p is not None]
    return sum(n.size for n in tape.nodes if n.active) + sum(p.nnz for p in patterns) / _BLOCKED


class Planner:
    """All that follows from a tape's form alone is worked out once, however often a loop turns."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.forms: dict[Any, tuple[Structure, int, float]] = {}
        self.hidden: dict[Any, list[np.ndarray]] = {}
        self.structures: dict[Any, tuple[Structure, int]] = {}
        self.products: dict[tuple[int, int], tuple[Structure, int]] = {}

    def plan(self, tape: Tape, strategy: str) -> list[Factor]:
        cuts = find_cuts(tape)
        pieces = (between(tape, *pair) for pair in pairwise(cuts))
        factors = [factor for piece in pieces for factor in self._refined(piece)]
        if strategy == "factorise":
            return factors
        if strategy == "accumulate":
            return [self._accumulated(factors, np.inf, "as was asked") or factors[0]]
        planned = self._merged(factors, 0)
        if len({tuple(tape.identity() for tape in factor.tapes) for factor in planned}) > _FEW:
            planned, call = self._merged(planned, _CALL), _CALL
        else:
            call = 0
        limit = sum(factor.cost + call for factor in planned)
        whole = self._accumulated(planned, limit, "accumulating them all first is cheapest")
        return [whole] if whole and self._pays(planned, whole, call) else planned

    def _structure(self, pattern: csr_array | None) -> tuple[Structure, int]:
        """One object for each pattern, and its colours."""
        if pattern is not None:
            pattern.sort_indices()
        key = pattern is not None and (pattern.indptr.tobytes(), pattern.indices.tobytes())
        if key not in self.structures:
            structure = choose(pattern, self.n)
            self.structures[key] = structure, structure.least_colours
        return self.structures[key]

    def _factor(self, tape: Tape) -> Factor:
        if (form := tape.form()) not in self.forms:
            pattern, line = graph.pattern_of(tape), tape.nodes[0].line
            if pattern is not None and unmatched_row(pattern) is not None:
                raise singular(
                    line, "some values here depend on fewer values than there are of them"
                )
            self._check_size(pattern, line)
            self.forms[form] = *self._structure(pattern), _work(tape)
        structure, colours, work = self.forms[form]
        return Factor((tape,), structure, work, colours)

    def _check_size(self, pattern: csr_array | None, line: str) -> None:
        if pattern is None and self.n > _MOST_DENSE:
            raise refusal(
                line,
                f"Up to this line the program couples nearly all of its {self.n:,} unknowns, with "
                "no cut of n values between, and a dense factor of that size is too large. Look "
                "for a sum over all unknowns, or for an early value that is used again at the end.",
            )

    def _refined(self, tape: Tape) -> list[Factor]:
        """A piece whole, or in the parts of its uniformly layered DAG if those are cheaper."""
        whole = self._factor(tape)
        if (form := tape.form()) not in self.hidden:
            self.hidden[form] = self._hidden_cuts(tape, whole)
        if not (cuts := self.hidden[form]):
            return [whole]
        return [self._factor(between(tape, *pair)) for pair in pairwise(cuts)]

    def _hidden_cuts(self, tape: Tape, whole: Factor) -> list[np.ndarray]:
        if len(tape.nodes) < 3 or whole.colours == 1 or graph.size_of(tape) > _MOST_EDGES:
            return []
        dag = graph.dag_of(tape)
        if dag.levels.max() > _MOST_LAYERS or layering.dummies_needed(dag) > _MOST_EDGES:
            return []
        cuts = [dag.ids[own] for own in layering.make_uniform(layering.split_edges(dag)).vertices]
        if (least := min(len(np.unique(cut)) for cut in cuts[1:])) < self.n:
            raise singular(
                tape.nodes[0].line, f"only {least} values carry its {self.n} unknowns here"
            )
        cuts = aligned([np.arange(self.n), *cuts[1:]])
        if len(cuts) == 2:
            return []
        parts = [self._factor(between(tape, *pair)) for pair in pairwise(cuts)]
        merged = self._merged(parts, 0)
        if len(merged) == 1 or self._pays(merged, whole, 0):
            return []
        return [cuts[i] for i in np.cumsum([0, *(len(factor.tapes) for factor in merged)])]

    def _joined(self, first: Factor, second: Factor) -> Factor:
        if (key := (id(first.structure), id(second.structure))) not in self.products:
            pattern = graph.multiply(second.structure.pattern, first.structure.pattern)
            self.products[key] = self._structure(pattern)
        structure, colours = self.products[key]
        return Factor(first.tapes + second.tapes, structure, first.work + second.work, colours)

    def _pays(self, parts: Sequence[Factor], whole: Factor, call: float) -> bool:
        """Where calls cost nothing, a merge must also add no multiply-adds to the solve."""
        apart = sum(part.structure.multiply_adds for part in parts)
        cheaper = whole.cost + call <= sum(part.cost + call for part in parts)
        return cheaper and (call > 0 or whole.structure.multiply_adds <= apart)

    def _merged(self, factors: list[Factor], call: float) -> list[Factor]:
        done = factors[:1]
        for factor in factors[1:]:
            pair = done[-1], factor
            joined = self._joined(*pair)
            if self._pays(pair, joined, call):
                done[-1] = joined._replace(note=_reason(pair, joined))
            else:
                done.append(factor)
        return done

    def _accumulated(self, factors: list[Factor], limit: float, note: str) -> Factor | None:
        """All in one, unless that is sure to cost more than `limit`."""
        work, pattern = sum(factor.work for factor in factors), factors[0].structure.pattern
        for factor in factors[1:]:
            pattern = graph.multiply(factor.structure.pattern, pattern)
            if _PASS * work * (self.n if pattern is None else pattern.nnz / self.n) > limit:
                return None
        if len(factors) == 1:
            return None
        self._check_size(pattern, factors[-1].tapes[-1].nodes[0].line)
        tapes = tuple(tape for factor in factors for tape in factor.tapes)
        structure, colours = self._structure(pattern)
        return Factor(tapes, structure, work, colours, note)


def _reason(pair: tuple[Factor, Factor], joined: Factor) -> str:
    if joined.structure.multiply_adds > sum(part.structure.multiply_adds for part in pair):
        return "each is too small to be worth a solve of its own"
    if any(str(part.structure).startswith("diagonal") for part in pair):
        return pair[0].note or "a diagonal factor adds no entries"
    return "their product is no dearer to find and to solve with"
