"""Which neighbouring factors to merge.

The best order is NP-complete to find, so this merges greedily under a cost model, and then compares
the result with accumulating everything. A factor costs its entries, which take one backward pass
through its part of the program for each colour, and its solve. Costs are rough nanoseconds for each
sample, as in `linalg/formats.py`.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torch_mfn.linalg.formats import MatrixFormat, choose_format, for_products
from torch_mfn.sparsity.ordering import unmatched_row
from torch_mfn.tracing.codegen.node_rules import has_rule
from torch_mfn.tracing.errors import TraceError, trace_error
from torch_mfn.tracing.tape import Tape

from . import layering
from .bypass import split_bypass
from .cuts import aligned, find_cuts, singular
from .dag import dag_of, multiply, pattern_of, size_of
from .extension import Extension, extend, inverted_in
from .slicing import between, pieces

# The cost of each number that a pass computes.
_PASS = 3.0
# That of each number that it returns.
_RETURN = 3.0
# A product of matrices does this many multiply-adds in the time of one elementwise number.
_BLOCKED = 12
# The Python for one more factor, shared by a small batch.
_CALL = 2e4
# That cost counts once there are more distinct factors than these.
_FEW = 8
# It is this many times less in a generated kernel.
_FUSED = 100
# Such a kernel takes a band of so many diagonals.
_NARROW = 25
# The limit on the edges of a DAG that is searched for hidden cuts.
_MOST_EDGES = 2**21
# The limit on its layers.
_MOST_LAYERS = 128
# The largest n of a dense factor, which then takes 3.2 GB.
MOST_DENSE = 20_000
# The steps that GMRES is expected to take.
_GMRES = 12
# Above this n, a full factor is never the cheaper.
_SMALL = 512
# The Python of those steps, shared by a small batch.
_GMRES_CALLS = 3e6
# The widest band that a kernel can form.
_WIDEST = 75


class PlannedFactor(NamedTuple):
    """One factor of the Jacobian, which consecutive tapes compute.

    Attributes:
        work: How many numbers those tapes compute.
        colours: The backward passes that its entries take.
        note: Why the tapes were merged.
        extension: The system that stands in for the tape, if any. `structure` is then for that.
        inner: If the tape is g(x, Φ(x)), the factors of Φ. The second of `tapes` is then g.
        is_inverse: Whether the tape only solves with a matrix or a model, for the side x.
    """

    tapes: tuple[Tape, ...]
    structure: MatrixFormat
    work: float
    colours: int
    note: str = ""
    extension: Extension | None = None
    inner: "tuple[PlannedFactor, ...]" = ()
    is_inverse: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether `structure` is that of its own Jacobian, so that it can be merged."""
        return not (self.extension or self.inner or self.is_inverse)

    @property
    def cost(self) -> float:
        entries = self.colours * (_PASS * self.work + _RETURN * self.structure.n)
        products = sum(factor.structure.stored * _PASS + _CALL for factor in self.inner)
        return entries + self.structure.cost + sum(f.cost for f in self.inner) + _GMRES * products


def _work(tape: Tape) -> float:
    patterns = [p for node in tape.nodes for p in node.patterns or () if p is not None]
    return sum(n.size for n in tape.nodes if n.active) + sum(p.nnz for p in patterns) / _BLOCKED


def reach_of(factors: Sequence[PlannedFactor], n: int) -> int:
    """Estimate the colours of the product of these factors."""
    return min(n, 1 + sum(factor.colours - 1 if factor.is_plain else n for factor in factors))


class Planner:
    """Plans programs of `n` unknowns, and analyses the turns of a loop only once."""

    def __init__(self, n: int, strategy: str) -> None:
        self.n = n
        self.strategy = strategy
        self.refined = dict[Tape, list[PlannedFactor]]()
        self.by_topology: dict[Any, tuple[MatrixFormat, int, float]] = {}
        self.hidden: dict[Any, list[np.ndarray]] = {}
        self.structures: dict[Any, tuple[MatrixFormat, int]] = {}
        self.products: dict[tuple[int, int], tuple[MatrixFormat, int]] = {}

    def plan(self, tape: Tape) -> list[PlannedFactor]:
        """Return the factors of a tape, merged as the strategy of `trace` says."""
        factors = []
        strategy = self.strategy
        for piece in pieces(tape, find_cuts(tape)):
            if piece not in self.refined:
                self.refined[piece] = self._refined(piece)
            factors += self.refined[piece]
        if strategy == "factorise":
            return factors
        if strategy == "accumulate":
            return [self._accumulated(factors, np.inf, "as was asked") or factors[0]]
        planned = self._merged(factors, 0)
        if len({tuple(map(Tape.identity, own)) for own in {f.tapes for f in planned}}) > _FEW:
            are_bands = all(f.structure.banding or f.is_inverse for f in planned)
            nodes = (node for f in planned if f.is_plain for t in f.tapes for node in t.nodes)
            is_fused = are_bands and all(map(has_rule, nodes))
            call = _CALL / (_FUSED if is_fused else 1)
            planned = self._merged(planned, call)
        else:
            call = 0
        limit = sum(factor.cost + call for factor in planned)
        whole = self._accumulated(planned, limit, "accumulating them all first is cheapest")
        return [whole] if whole and self._pays(planned, whole, call) else planned

    def _structure(self, pattern: csr_array | None) -> tuple[MatrixFormat, int]:
        """Return one object for each pattern, and its colours."""
        if pattern is not None:
            pattern.sort_indices()
        key = pattern is not None and (pattern.indptr.tobytes(), pattern.indices.tobytes())
        if key not in self.structures:
            structure = choose_format(pattern, self.n)
            self.structures[key] = structure, structure.least_colours
        return self.structures[key]

    def _factor(self, tape: Tape) -> PlannedFactor:
        topology = tape.topology()
        if topology not in self.by_topology:
            pattern = pattern_of(tape)
            line = tape.nodes[0].line
            if pattern is not None and unmatched_row(pattern) is not None:
                raise singular(
                    line, "some values here depend on fewer values than there are of them"
                )
            self._check_size(pattern, line)
            self.by_topology[topology] = *self._structure(pattern), _work(tape)
        structure, colours, work = self.by_topology[topology]
        return PlannedFactor((tape,), structure, work, colours)

    def _check_size(self, pattern: csr_array | None, line: str) -> None:
        if pattern is None and self.n > MOST_DENSE:
            raise trace_error(
                line,
                f"Up to this line the program couples nearly all of its {self.n:,} unknowns, with "
                "no cut of n values between, and a dense factor of that size is too large. Look "
                "for a sum over all unknowns, or for an early value that is used again at the end.",
            )

    def _refined(self, tape: Tape) -> list[PlannedFactor]:
        """Return a piece whole, or the parts of its uniformly layered DAG if they are cheaper."""
        if self.strategy != "accumulate" and (other := self._unformed(tape)):
            return [other]
        whole = self._factor(tape)
        topology = tape.topology()
        if topology not in self.hidden:
            self.hidden[topology] = self._hidden_cuts(tape, whole)
        cuts = self.hidden[topology]
        if not cuts:
            return [whole]
        return [self._factor(between(tape, *pair)) for pair in pairwise(cuts)]

    def _unformed(self, tape: Tape) -> PlannedFactor | None:
        """Return a way to solve with a piece's Jacobian that is cheaper than forming it, if any."""
        if inverted_in(tape) is not None:
            return PlannedFactor(
                (tape,), MatrixFormat(self.n, None, 0, 0, 0), 0, 0, is_inverse=True
            )
        ways = filter(None, (self._bypassed(tape), self._extended(tape)))
        found = min(ways, key=lambda factor: factor.cost, default=None)
        is_small = self.n <= _SMALL and not (found and found.extension and found.extension.is_solve)
        return None if found and is_small and self._factor(tape).cost <= found.cost else found

    def _extended(self, tape: Tape) -> PlannedFactor | None:
        extension = extend(tape)
        if not extension or (pattern := pattern_of(extension.equations)) is None:
            return None
        if unmatched_row(pattern) is not None:
            return None
        if extension.is_solve:
            structure = for_products(pattern)
        else:
            structure = choose_format(pattern, pattern.shape[0], pivoting=True)
        work = _work(extension.equations)
        colours = structure.least_colours
        return PlannedFactor((tape,), structure, work, colours, extension=extension)

    def _bypassed(self, tape: Tape) -> PlannedFactor | None:
        # Each point that the band widens by takes a node or more.
        if len(tape.nodes) < 2 * _NARROW and not any(map(tape.is_opaque, tape.nodes)):
            return None
        parts = split_bypass(tape)
        if not parts or (pattern := pattern_of(parts[1])) is None:
            return None
        try:
            if len(find_cuts(parts[0])) < 4:
                return None
            inner = tuple(self.plan(parts[0]))
        except TraceError:
            return None
        ends = for_products(pattern)
        found = PlannedFactor(
            (tape, parts[1]), ends, _work(parts[1]), ends.least_colours, inner=inner
        )
        width = reach_of(inner, self.n)
        formed = width * (_PASS * _work(tape) + width * self.n / 8)
        is_generated = width <= _WIDEST and all(map(has_rule, tape.nodes))
        is_quick = is_generated and width**2 * self.n < _GMRES_CALLS
        is_cheaper = width > _NARROW and found.cost < formed and not is_quick
        return found if is_cheaper or not all(f.is_plain for f in inner) else None

    def _hidden_cuts(self, tape: Tape, whole: PlannedFactor) -> list[np.ndarray]:
        if len(tape.nodes) < 3 or whole.colours == 1 or size_of(tape) > _MOST_EDGES:
            return []
        dag = dag_of(tape)
        if dag.levels.max() > _MOST_LAYERS or layering.dummies_needed(dag) > _MOST_EDGES:
            return []
        cuts = [
            dag.ids[layer] for layer in layering.make_uniform(layering.split_edges(dag)).vertices
        ]
        least = min(len(np.unique(cut)) for cut in cuts[1:])
        if least < self.n:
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

    def _joined(self, first: PlannedFactor, second: PlannedFactor) -> PlannedFactor:
        key = (id(first.structure), id(second.structure))
        if key not in self.products:
            pattern = multiply(second.structure.pattern, first.structure.pattern)
            self.products[key] = self._structure(pattern)
        structure, colours = self.products[key]
        return PlannedFactor(
            first.tapes + second.tapes, structure, first.work + second.work, colours
        )

    def _pays(self, parts: Sequence[PlannedFactor], whole: PlannedFactor, call: float) -> bool:
        """Where calls cost nothing, a merge must also add no multiply-adds to the solve."""
        apart = sum(part.structure.multiply_adds for part in parts)
        cheaper = whole.cost + call <= sum(part.cost + call for part in parts)
        return cheaper and (call > 0 or whole.structure.multiply_adds <= apart)

    def _merged(self, factors: list[PlannedFactor], call: float) -> list[PlannedFactor]:
        done = factors[:1]
        for factor in factors[1:]:
            pair = done[-1], factor
            joined = self._joined(*pair) if pair[0].is_plain and factor.is_plain else None
            if joined and self._pays(pair, joined, call):
                done[-1] = joined._replace(note=_reason(pair, joined))
            else:
                done.append(factor)
        return done

    def _accumulated(
        self, factors: list[PlannedFactor], limit: float, note: str
    ) -> PlannedFactor | None:
        """Return all in one, unless that is sure to cost more than `limit`."""
        if not all(factor.is_plain for factor in factors):
            return None
        work = sum(factor.work for factor in factors)
        pattern = factors[0].structure.pattern
        for factor in factors[1:]:
            pattern = multiply(factor.structure.pattern, pattern)
            if _PASS * work * (self.n if pattern is None else pattern.nnz / self.n) > limit:
                return None
        if len(factors) == 1:
            return None
        self._check_size(pattern, factors[-1].tapes[-1].nodes[0].line)
        tapes = tuple(tape for factor in factors for tape in factor.tapes)
        structure, colours = self._structure(pattern)
        return PlannedFactor(tapes, structure, work, colours, note)


def _reason(pair: tuple[PlannedFactor, PlannedFactor], joined: PlannedFactor) -> str:
    if joined.structure.multiply_adds > sum(part.structure.multiply_adds for part in pair):
        return "each is too small to be worth a solve of its own"
    if any(str(part.structure).startswith("diagonal") for part in pair):
        return pair[0].note or "a diagonal factor adds no entries"
    return "their product is no dearer to find and to solve with"
