"""The work of `fit`, once its arguments are checked: gathering the data, and training on it."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mfn.domain import Domain, Graph, Grid, Line
from torch_mfn.layers import AxisLayer, BandedLayer, Chain, Filter, FluxLayer, Layer, Scaling
from torch_mfn.layers.axis_layer import Transpose
from torch_mfn.layers.learned.network import NetworkLayer
from torch_mfn.simulator.sampling import Evaluate
from torch_mfn.solvers import Inverse
from torch_mfn.solvers.noise import Noise
from torch_mfn.surrogate.structure import probing
from torch_mfn.surrogate.structure.analysis import Analysis, analyse
from torch_mfn.surrogate.structure.channels import count_channels
from torch_mfn.surrogate.structure.discovery import Findings, discover, with_uniform_model
from torch_mfn.surrogate.structure.normalisation import Normalisation, with_small_units
from torch_mfn.surrogate.training import growth
from torch_mfn.surrogate.training.budget import Budget
from torch_mfn.surrogate.training.candidate import Candidate
from torch_mfn.surrogate.training.checkpoint import Checkpoint
from torch_mfn.surrogate.training.migration import build_first_release
from torch_mfn.surrogate.training.model_selection import ModelSelection

from . import assessment, payback
from .dataset import Dataset, probe_length
from .floor import choose_frozen, corrected, is_better, regress_frozen
from .recipes import Recipe, build_all, smooths

_VALIDATION_NUMBERS = 2**14


class Options(NamedTuple):
    """The arguments of `fit` that decide what is trained."""

    model: Layer | None
    domain: Grid | Graph | None
    structure: str
    channels: int
    uniform: bool
    seed: int


class Gathered(NamedTuple):
    """The data, and all that is known of the map before training.

    Attributes:
        domain: The one to train on, in which a grid of one axis has become a `Line`.
        structure: For a line, the one that the user or the probes have named, or "auto".
        findings: What the search for the Jacobian found, if there was one.
        evaluations: All those of the residual, and `probes` those that this search took.
        call: The seconds that one of them took.
    """

    data: Dataset
    domain: Domain
    structure: str
    findings: Findings | None = None
    evaluations: int = 0
    probes: int = 0
    call: float = math.inf


def _as_trained(domain: Domain) -> Domain:
    is_line = isinstance(domain, Grid) and len(domain.sizes) == 1
    return Line(domain.sites, domain.channels) if is_line else domain


def _first_guess(x: Tensor, y: Tensor, options: Options) -> tuple[Domain, str]:
    """Return the user's domain, or else a line, and the structure as far as the user gave it."""
    if (domain := options.domain) is None:
        channels = count_channels(x, y) if options.channels == 1 else options.channels
        return Line(x.shape[1] // channels, channels), options.structure
    is_ring = isinstance(domain, Grid) and domain.periodic == (True,)
    return _as_trained(domain), "periodic" if is_ring else options.structure


def from_pairs(data: Dataset, options: Options) -> Gathered:
    """Return measured pairs with their domain."""
    return Gathered(data, *_first_guess(data.x, data.y, options))


def from_residual(
    evaluate: Evaluate, x: Tensor, context: Tensor, options: Options, checkpoint_version: int,
    known: Findings | None = None,
) -> Gathered:  # fmt: skip
    """Evaluate the residual at the inputs, find its Jacobian unless it is `known`, and probe it."""
    counts, times = [], []

    def counted(x: Tensor, context: Tensor) -> Tensor:
        start, values = time.perf_counter(), evaluate(x, context)
        counts.append(len(x))
        times.append(time.perf_counter() - start)
        return values

    good = probing.require_some((y := counted(x, context)).isfinite().all(1))
    (domain, structure), findings = _first_guess(x[good], y[good], options), None
    # A model for any n can make no use of a Jacobian of this n, unless it knows the grid.
    any_length = options.uniform and options.domain is None
    if options.model is None and not any_length and checkpoint_version > 1:
        given = options.domain or structure != "auto"
        shape = options.domain or Grid(
            domain.sites, channels=domain.channels, periodic=structure == "periodic"
        )
        findings = known or discover(
            counted, x[good], context[good], shape, bool(given), options.seed
        )
        if known and known.domain.shape == (x.shape[1],) and isinstance(known.domain, Grid):
            # Only the data can show the channels of a line.
            findings = known._replace(domain=shape)
        findings = with_uniform_model(counted, x[good], findings)
    probes = sum(counts[1:])
    # A mesh may have edges so short that the usual step bends them. On a line it is kept as ever,
    # so that the values in an earlier release's cache still serve.
    length = (
        findings.length if findings and not isinstance(_as_trained(findings.domain), Line) else None
    )
    (noise := Noise()).observe(y[good].numpy(force=True))
    if noise.relative > 1e-10 and checkpoint_version > 1:
        length = probe_length(x.dtype, noise.relative)
    data, seen = probing.sample(counted, x, y, context, domain, length)
    if findings and findings.stacked > 1:
        data, seen = data.mapped(Transpose(findings.stacked)), "auto"
    domain = _as_trained(findings.domain) if findings else domain
    structure, count = seen if structure == "auto" else structure, sum(counts)
    return Gathered(data, domain, structure, findings, count, probes, sum(times) / count)


def train(gathered: Gathered, options: Options, budget: Budget, checkpoint: Checkpoint) -> Chain:
    """Train the user's model, or choose among the recipes, and return the chain with its report."""
    data, domain, structure, findings = gathered[:4]
    if budget.seconds < math.inf:
        with budget.compiling():
            _compile_kernels(data.x)
    windowed = False
    may_cut = options.model is None and structure != "periodic"
    if may_cut and isinstance(domain, Line) and (windowed := data.is_few_long_records(domain)):
        data, domain = data.windows(domain.with_structure(structure))
    training, validation = data.split()
    held = validation if validation is training else validation.draw(_VALIDATION_NUMBERS)
    is_uniform = windowed or (options.uniform and not isinstance(domain, Graph))
    units = Normalisation(training, domain, by_site=not is_uniform)
    assessment.warn_if_singular(training, units)

    floor, analyses = None, list[Analysis]()
    if options.model is None:
        models = findings.linear_models if findings and not windowed else []
        if not (models or isinstance(domain, Line)):
            models = [regress_frozen(training, held, units, budget)]
        frozen, floor = choose_frozen(models, held, units, budget) if models else (None, None)
        floor = corrected(floor, training) if floor and units.by_site else floor
        if floor and findings:
            budget.limit_default(payback.seconds_repaid(floor.score, gathered.call, data.x.dtype))
        ways = [units]
        if smooths(units) and isinstance(domain, Line) and not windowed:
            ways.append(Normalisation(training, domain, units.by_site, fit_inverse=True))
        for way in ways:
            analyses += (
                one._replace(frozen=frozen)
                for one in analyse(training, held, way, structure, windowed)
            )
        build = build_first_release if checkpoint.version == 1 else build_all
        candidates = [
            _candidate(recipe, layers, known, training, held, budget)
            for known in (analyses if budget.seconds else [])
            for recipe, layers in build(known)
        ]
    else:
        chain = options.model if isinstance(options.model, Chain) else Chain(options.model)
        chain = units.around(chain._layers) if _is_unitless(chain) else chain
        candidates = [Candidate("given", chain, units, None, held, budget)]

    # A measured record is noisy and its filters are wide, so solves add much cost and little news.
    forward_first = (windowed or structure == "causal") and not data.probed
    selection = ModelSelection(training, domain, budget, checkpoint, forward_first)
    trained = selection.run(candidates) if candidates else floor
    assert trained is not None
    best = trained
    if analyses and units.by_site:
        best = corrected(best, training)
    if floor and is_better(floor, best):
        best, floor.history = floor, trained.history
        floor.name = f"{_kind((trained.known or analyses[0]).domain)} {floor.name}"
    chain = best.units.forward_map(best.model)
    chain = with_small_units(chain, training.x) if units.by_site else chain
    report = assessment.report_on(chain, best, units, training)
    linear = (trained.known or analyses[0]).linear if analyses else None
    report = replace(
        report,
        evaluations=gathered.evaluations,
        reach=linear.reach if linear else None,
        structure=findings and _describe(findings),
        structure_evaluations=gathered.probes,
    )
    at_mean = findings.linear_models[0] if findings and findings.linear_models else None
    call = budget.group.broadcast(gathered.call)
    report = payback.with_break_even(report, chain, held, None if windowed else at_mean, call)
    if findings and findings.stacked > 1:
        chain = Chain(Transpose(findings.stacked), *chain._layers, Transpose(domain.sites))
    chain.report = report
    return chain


def _kind(domain: Domain) -> str:
    return domain.structure if isinstance(domain, Line) else type(domain).__name__.lower()


def _describe(findings: Findings) -> str:
    domain, models = findings.domain, findings.linear_models
    words = f"{domain}" + ", with its fields laid end to end" * (findings.stacked > 1)
    if not models:
        return f"{words}, with no finite Jacobian at the typical input"
    return f"{words}, with {models[0].matrix.nnz / domain.n:.1f} entries in a row of the Jacobian"


def _candidate(
    recipe: Recipe, layers: list[Layer], known: Analysis,
    training: Dataset, held: Dataset, budget: Budget,
) -> Candidate:  # fmt: skip
    """Put a recipe's layers between the scalings, and fit any filter among them."""
    units, name = known.normalisation, f"{_kind(known.domain)} {recipe.name}"
    if recipe.has_units:
        candidate = Candidate(name, Chain(*layers), units, None, held, budget)
        candidate.starts_forward = len(layers) == 1
        return candidate
    chain = growth.refitted(units.around(layers), training, known)
    if coarse := recipe.smoothly_varying and known.domain.structure == "banded" and units.by_site:
        chain, name = growth.varying(chain, known), f"{name}, smooth weights"
    return Candidate(name, chain, units, known, held, budget, coarse)


def _is_unitless(model: Layer) -> bool:
    """Return whether a model is made of networks alone, which mean nothing in any units."""
    kinds = (AxisLayer, Chain, Inverse, NetworkLayer)
    return all(isinstance(m, kinds) and not isinstance(m, Scaling) for m in model.modules())


def _compile_kernels(like: Tensor) -> None:
    """Differentiate a solve through a tiny chain, which compiles the kernels that training uses."""
    with torch.random.fork_rng(devices=[]):
        model = Chain(BandedLayer(), Inverse(FluxLayer(hidden=0)), Filter(1, 1)).to(like)
    value, jacobian = model.linearize(like.new_zeros(3, min(like.shape[1], 256)))
    jacobian._solve(value, False)[0].sum().backward()
