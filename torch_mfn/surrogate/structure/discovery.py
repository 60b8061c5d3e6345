"""Finding the domain of a black box, and its Jacobian at the typical input.

Changes at a few single sites show whether the map is local on a line or a grid, and how far it
reaches. The Jacobian then costs one evaluation for each colour of that stencil, whatever n is. If
there is no such domain, group testing finds a sparse pattern in any order, and failing that each
unknown is changed in turn.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from torch_mfn.domain import Domain, Graph, interleaving
from torch_mfn.simulator.sampling import Evaluate
from torch_mfn.sparsity.colouring import colour_greedily
from torch_mfn.sparsity.group_testing import expected_probes
from torch_mfn.sparsity.matrices import of_entries, stored_pattern, symmetrised
from torch_mfn.sparsity.ordering import unmatched_row
from torch_mfn.surrogate.dataset import probe_length

from .differences import Differences
from .geometry import guess_grid
from .normalisation import centre_and_scale

# The sites that are changed alone: the two ends, and the rest at random.
_SPIKES = 6
# The random directions along which a Jacobian is checked.
_CHECKS = 3
# The most sites in a stencil that is cut off. Each costs about one evaluation.
_CUT_STENCIL = 64
# The most in one that ends by itself.
_WHOLE_STENCIL = 256
# The part of a response that a stencil may leave out.
_TAIL = 1e-3
# The error at which a pattern is wrong.
_WRONG = 0.03
# A line up to this length gets a dense Jacobian if need be.
_DENSE_LINE = 512
# Nothing beyond this n does, as it would take over half a gigabyte.
_MOST_DENSE = 8192
# With at most so many colours, the Jacobian is measured at a uniform state too.
_CHEAP = 50


class Frozen(NamedTuple):
    """The linear model `value + matrix @ (x - point)`, which holds for this `context`."""

    matrix: csr_array
    point: Tensor
    value: Tensor
    context: Tensor


class Findings(NamedTuple):
    """What the probes have shown.

    Attributes:
        domain: The one that was given, or else the one that was found.
        stacked: How many fields lie end to end in the user's vectors. If several do, all else here
            is for the vectors that interleave them.
        linear_models: Those at the mean input and at a uniform state, as far as they were measured.
        length: The step that suited their finite differences.
    """

    domain: Domain
    stacked: int
    linear_models: list[Frozen]
    length: float | None = None

    @property
    def order(self) -> np.ndarray:
        """For each unknown of the domain, its place in the user's vectors."""
        return interleaving(self.domain.n, self.stacked)

    def in_user_order(self, model: Frozen) -> Frozen:
        """Return one of the linear models as it is for the user's vectors."""
        return _reordered(model, self.order.argsort()) if self.stacked > 1 else model


class NoJacobianError(ValueError):
    """The Jacobian is singular, or would take too many evaluations."""


def discover(
    evaluate: Evaluate,
    x: Tensor,
    context: Tensor,
    domain: Domain,
    given: bool,
    seed: int,
    suffices: Callable[[Domain], bool] = lambda _: False,
) -> Findings:
    """Probe a residual that is finite at the inputs `x`. A domain not `given` is a guess.

    If a grid is found that `suffices`, the Jacobian is not measured.
    """
    random = np.random.default_rng(seed % 2**63)
    # A Jacobian can be singular or undefined at the mean input and at no real one.
    for point, parameters in ((x.mean(0), context.mean(0)), (x[0], context[0])):
        found = _discover_at(evaluate, x, point, parameters, domain, given, random, suffices)
        if suffices(found.domain):
            return found
        matrices = [stored_pattern(model.matrix) for model in found.linear_models]
        if matrices and (row := unmatched_row(matrices[0])) is None:
            return found
    if matrices:
        raise NoJacobianError(
            f"This map is structurally singular: output {row} and those like it depend on fewer "
            "inputs than there are of them, so it has no inverse. Look for an unknown that is "
            "never used, or an equation that is missing or constant."
        )
    return found


def _discover_at(
    evaluate: Evaluate,
    x: Tensor,
    point: Tensor,
    context: Tensor,
    domain: Domain,
    given: bool,
    random: np.random.Generator,
    suffices: Callable[[Domain], bool],
) -> Findings:
    probe = Differences(evaluate, point, context, _spread(x, domain), probe_length(x.dtype))
    checks = random.standard_normal((_CHECKS, domain.n))
    answers = _calibrate(probe, checks) if probe.value.isfinite().all() else np.nan
    if not np.isfinite(answers).all():
        return Findings(domain, 1, [])

    def wrong_rows(matrix: csr_array) -> np.ndarray:
        """Return the rows that miss the checks, or none if the matrix as a whole meets them."""
        errors = checks @ matrix.T - answers
        fits = np.linalg.norm(errors) <= _WRONG * np.linalg.norm(answers)
        return np.flatnonzero(~(abs(errors).max(0) <= _WRONG) & ~fits)

    spikes = np.r_[0, domain.sites - 1, random.integers(domain.sites, size=_SPIKES - 2)]
    spikes = np.unique(spikes)
    seeds = (np.arange(domain.sites) == spikes[:, None])[..., None]
    sizes = abs(probe((seeds * random.uniform(0.5, 1.5, domain.channels)).reshape(len(spikes), -1)))
    sizes = np.where(sizes > probe.noise, sizes, 0).reshape(len(spikes), domain.sites, -1).max(2)

    guess, stacked = (domain, 1) if given else guess_grid(spikes, sizes, domain.channels)
    if guess is not None and suffices(guess):
        return Findings(guess, stacked, [])
    order = interleaving(domain.n, stacked)
    matrix = None
    is_line = guess is not None and len(guess._sizes) == 1 and not isinstance(guess, Graph)
    if guess is not None:
        sizes = sizes.reshape(len(spikes), stacked, -1).max(1)
        hops, whole = _reach(guess, spikes % guess.sites, sizes, given)
        if whole or given or domain.n > (_DENSE_LINE if is_line else 2 * _CUT_STENCIL):
            pattern = guess._within(hops)[order.argsort()][:, order.argsort()]
            matrix = probe.by_colours(pattern, _colours(pattern))
            # A stencil that was cut off is rough, but is kept if nothing better is cheap.
            can_do_better = (whole or domain.n <= _DENSE_LINE) and domain.n <= _MOST_DENSE
            if len(wrong_rows(matrix)) and not given and can_do_better:
                matrix = None
                guess = guess if is_line or not whole else None
    if matrix is None:
        reached = domain.channels * (sizes > 0).sum(1).mean()
        matrix = _measure_any_pattern(probe, reached, wrong_rows, random)
    if not np.isfinite(matrix.data).all():
        return Findings(domain, 1, [])

    matrix = _without_negligible(matrix, probe.noise)
    model = Frozen(probe.unscaled(matrix), point, probe.value, context)
    if guess is None:
        guess = _graph_of(stored_pattern(matrix), domain.channels)
        stacked = 1
    if stacked > 1:
        model = _reordered(model, order)
    return Findings(guess, stacked, [model], probe.length)


def with_uniform_model(evaluate: Evaluate, x: Tensor, findings: Findings) -> Findings:
    """Add the linear model at a uniform state, if it is cheap and the residual is finite there."""
    if len(findings.linear_models) != 1:
        return findings
    first = findings.in_user_order(findings.linear_models[0])
    domain = findings.domain
    order = findings.order
    centre = domain._spread(centre_and_scale(x[:, order], domain)[0])[order.argsort()]
    if first.matrix.nnz > _CHEAP * domain.n or torch.allclose(centre, first.point):
        return findings
    pattern = stored_pattern(first.matrix)
    colours = _colours(pattern)
    if colours.max() >= min(_CHEAP, domain.n / 2):
        return findings
    spread = _spread(x[:, order], domain)[order.argsort()]
    length = findings.length or 0
    probe = Differences(evaluate, centre, first.context, spread, length)
    if not probe.value.isfinite().all():
        return findings
    matrix = probe.unscaled(probe.by_colours(pattern, colours))
    if not np.isfinite(matrix.data).all():
        return findings
    uniform = _reordered(Frozen(matrix, centre, probe.value, first.context), order)
    return findings._replace(linear_models=[*findings.linear_models, uniform])


def _spread(x: Tensor, domain: Domain) -> Tensor:
    shared = domain._spread(centre_and_scale(x, domain)[1])
    return x.std(0).where(x.std(0) > 0, shared) if len(x) >= 8 else shared


def _reordered(model: Frozen, order: np.ndarray) -> Frozen:
    matrix, point, value, context = model
    return Frozen(matrix[order][:, order], point[order], value[order], context)


def _calibrate(probe: Differences, directions: np.ndarray) -> np.ndarray:
    """Set the step and the units of the equations, and return the responses to the directions.

    A far shorter step than that of the training data is truer, if the residual is not noisy.
    """
    usual = probe.length
    is_double = probe.point.dtype == torch.float64
    long = probe(directions[:1]) if is_double else directions[:0]
    if probe.errors.relative > 1e-10:
        probe.use_length(probe_length(probe.point.dtype, probe.errors.relative))
        answers = probe(directions)
    elif is_double:
        probe.use_length(usual / 100)
        short = probe(directions[:1])
        with np.errstate(invalid="ignore"):
            difference = np.quantile(abs(short - long) / (abs(long) + 1e-300), 0.75)
        if not difference < 0.02:
            probe.use_length(usual)
            short = long
        answers = np.vstack([short, probe(directions[1:])])
    else:
        answers = probe(directions)
    if not np.isfinite(answers).all():
        return answers
    size = np.hypot.reduce(answers, 0) / math.sqrt(len(answers))
    probe.response = np.where(size > 0, size, 1)
    return answers / probe.response


def _reach(domain: Domain, spikes: np.ndarray, sizes: np.ndarray, given: bool) -> tuple[int, bool]:
    """Return how many hops the stencil should span, and whether it then holds all the responses."""
    adjacency = domain._adjacency()
    distances = dijkstra(adjacency, indices=spikes, unweighted=True)

    def largest_within(most: int) -> int:
        if domain.sites <= most:
            return int(distances[np.isfinite(distances)].max())
        return max(1, int(np.nan_to_num(np.sort(distances)[:, most].min() - 1, posinf=most)))

    farthest = distances[sizes > 0].max(initial=0)
    is_sparse = (sizes > 0).sum(1).max() <= _CUT_STENCIL
    is_local = domain.sites > _CUT_STENCIL or 2 * (sizes > 0).sum(1).max() < domain.sites
    most_sites = _WHOLE_STENCIL if is_sparse and given else _CUT_STENCIL
    if is_local and farthest <= largest_within(most_sites):
        return max(int(farthest), int(given)), True
    strong = sizes > 0.01 * sizes.max(1, keepdims=True)
    far = np.where(strong, distances, 0)
    if given and is_sparse and far.max() > largest_within(_WHOLE_STENCIL):
        spike, site = np.unravel_index(far.argmax(), far.shape)
        raise ValueError(
            f"The residual does not fit {domain}: site {spikes[spike]} affects site {site}, which "
            "is nowhere near it there. Check the order of the sites, and which axes are periodic. "
            "Or pass flat vectors with no domain, and the pattern will be found."
        )
    limit = largest_within(_CUT_STENCIL)
    for hops in range(1, limit):
        if sizes[distances > hops].sum() <= _TAIL * sizes.sum():
            return hops, False
    return limit, False


def _colours(pattern: csr_array) -> np.ndarray:
    return colour_greedily(pattern.T.tocsr(), np.arange(pattern.shape[0]))


def _measure_any_pattern(
    probe: Differences,
    count: float,
    wrong_rows: Callable[[csr_array], np.ndarray],
    random: np.random.Generator,
) -> csr_array:
    n = probe.n
    is_sparse = expected_probes(n, count) < math.inf
    if found := probe.by_group_testing(count, random) if is_sparse else None:
        pattern = symmetrised(found[0])
        matrix = probe.by_colours(pattern, _colours(pattern))
        rows = wrong_rows(matrix)
        if not len(rows):
            return matrix
        # Those rows have lost an entry. They alone are measured again, on the wider pattern.
        chosen = of_entries(rows, rows, (n, n))
        again = csr_array(chosen @ (pattern + found[1]))
        colours = _colours(again)
        if colours.max() < n / 2:
            matrix = csr_array(matrix - chosen @ matrix + probe.by_colours(again, colours))
            if not len(wrong_rows(matrix)):
                return matrix
    if n > _MOST_DENSE:
        raise NoJacobianError(
            f"Each of the {n:,} unknowns affects about {count:,.0f} outputs, in no pattern that "
            f"could be found, and a dense Jacobian would take {8 * n * n / 1e9:.1f} GB. If they "
            "lie on a grid or a mesh, say so with domain=. For a line, pass structure='banded'."
        )
    return probe.by_columns()


def _without_negligible(matrix: csr_array, noise: float) -> csr_array:
    """Drop the entries that are noise, unless the pattern needs them to be regular."""
    entries = matrix.tocoo()
    n = matrix.shape[0]
    sizes = abs(entries.data)
    # Entries that only fade away are cut off sooner than those of a sparse matrix.
    kept = sizes > (max(noise, 1e-4) if (sizes > noise).sum() > _CUT_STENCIL * n else noise)
    pattern = of_entries(entries.row[kept], entries.col[kept], matrix.shape)
    pattern = symmetrised(pattern) if unmatched_row(pattern) is None else csr_array(matrix != 0)
    rows, columns = pattern.nonzero()
    values = np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.zeros(0)
    return csr_array((values, (rows, columns)), matrix.shape)


def _graph_of(pattern: csr_array, channels: int) -> Graph:
    rows, columns = pattern.nonzero()
    sites = pattern.shape[0] // channels
    return Graph(of_entries(rows // channels, columns // channels, (sites, sites)), channels)
