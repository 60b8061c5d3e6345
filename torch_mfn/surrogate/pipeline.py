"""The work of `fit` on the data that it has gathered: training, choosing and reporting."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_mfn.domain import Domain, Graph, Line
from torch_mfn.layers import AxisLayer, BandedLayer, Chain, Filter, FluxLayer, Layer, Scaling
from torch_mfn.layers.axis_layer import Transpose
from torch_mfn.layers.learned.network import NetworkLayer
from torch_mfn.newton import Inverse
from torch_mfn.surrogate.structure.analysis import Analysis, analyse
from torch_mfn.surrogate.structure.discovery import Findings, Frozen
from torch_mfn.surrogate.structure.normalisation import Normalisation, with_small_units
from torch_mfn.surrogate.training import growth
from torch_mfn.surrogate.training.budget import Budget
from torch_mfn.surrogate.training.candidate import Candidate
from torch_mfn.surrogate.training.checkpoint import Checkpoint
from torch_mfn.surrogate.training.model_selection import ModelSelection

from . import assessment, payback
from .baseline import choose_frozen, corrected, is_better, regress_frozen
from .dataset import Dataset
from .gathering import Gathered, Options
from .laws.large_fields import fit_law, takes_a_law
from .recipes import Recipe, smooths

# The numbers of x that are validated on, at most, since that is done every few steps.
_VALIDATION_NUMBERS = 2**14


def train(gathered: Gathered, options: Options, budget: Budget, checkpoint: Checkpoint) -> Chain:
    """Return the model for the user's vectors, with its report."""
    data, domain, _, findings = gathered[:4]
    if options.takes_laws and takes_a_law(domain, data.context):
        chain = fit_law(data, gathered.medium, domain, options.uniform, budget)
    else:
        chain = _Training(gathered, options, budget, checkpoint).run()
    report = replace(
        chain.report,
        evaluations=gathered.evaluations,
        structure=findings and _describe(findings),
        structure_evaluations=gathered.probes,
    )
    if findings and findings.stacked > 1:
        chain = Chain(Transpose(findings.stacked), *chain._layers, Transpose(domain.sites))
    chain.report = report
    return chain


class _Training:
    """The training of the user's model or of the recipes, on data that it has split and scaled."""

    def __init__(
        self, gathered: Gathered, options: Options, budget: Budget, checkpoint: Checkpoint
    ) -> None:
        self.gathered = gathered
        self.options = options
        self.budget = budget
        self.checkpoint = checkpoint
        data, domain, structure = gathered[:3]
        if budget.seconds < math.inf:
            with budget.compiling():
                _compile_kernels(data.x)
        self.windowed = False
        may_cut = options.model is None and structure != "periodic"
        if may_cut and isinstance(domain, Line) and data.is_few_long_records(domain):
            self.windowed = True
            data, domain = data.windows(domain.with_structure(structure))
        self.training, self.held = data.split()
        if self.held is not self.training:
            self.held = self.held.draw(_VALIDATION_NUMBERS)
        is_uniform = self.windowed or (options.uniform and not isinstance(domain, Graph))
        self.units = Normalisation(self.training, domain, by_site=not is_uniform)
        findings = gathered.findings
        self.linear_models = findings.linear_models if findings and not self.windowed else []

    def run(self) -> Chain:
        """Return the best model, with its report."""
        assessment.warn_if_singular(self.training, self.units)
        if self.options.model is not None:
            return self._reported(self._select([self._given(self.options.model)]), None)
        frozen, baseline = self._baseline()
        analyses = self._analyses(frozen)
        candidates = [
            _candidate(recipe, layers, analysis, self.training, self.held, self.budget)
            for analysis in (analyses if self.budget.seconds else [])
            for recipe, layers in self.checkpoint.chains(analysis)
        ]
        trained = self._select(candidates) if candidates else baseline
        assert trained is not None
        analysis = trained.analysis or analyses[0]
        best = corrected(trained, self.training) if self.units.by_site else trained
        if baseline and is_better(baseline, best):
            best = baseline
            best.history = trained.history
            best.name = f"{_kind(analysis.domain)} {baseline.name}"
        return self._reported(best, analysis.linear.reach if analysis.linear else None)

    def _given(self, model: Layer) -> Candidate:
        chain = model if isinstance(model, Chain) else Chain(model)
        chain = self.units.around(chain._layers) if _is_unitless(chain) else chain
        return Candidate("given", chain, self.units, None, self.held, self.budget)

    def _baseline(self) -> tuple[Frozen | None, Candidate | None]:
        """Return the Jacobian that chains start from, and the best model that needs no training."""
        units = self.units
        models = self.linear_models
        if not models and isinstance(units.domain, Line):
            return None, None
        models = models or [regress_frozen(self.training, self.held, units, self.budget)]
        frozen, baseline = choose_frozen(models, self.held, units, self.budget)
        if units.by_site:
            baseline = corrected(baseline, self.training)
        if self.gathered.findings:
            repaid = payback.seconds_repaid(baseline.score, self.gathered.call, self.held.x.dtype)
            self.budget.limit_default(repaid)
        return frozen, baseline

    def _analyses(self, frozen: Frozen | None) -> list[Analysis]:
        """Study the map, and if it smooths then its inverse too."""
        units = self.units
        ways = [units]
        if smooths(units) and isinstance(units.domain, Line) and not self.windowed:
            ways.append(Normalisation(self.training, units.domain, units.by_site, fit_inverse=True))
        return [
            analysis._replace(frozen=frozen)
            for way in ways
            for analysis in analyse(
                self.training, self.held, way, self.gathered.structure, self.windowed
            )
        ]

    def _select(self, candidates: list[Candidate]) -> Candidate:
        # A measured record is noisy and its filters are wide, so solves add cost and little news.
        is_record = self.windowed or self.gathered.structure == "causal"
        forward_first = is_record and not self.training.probed
        selection = ModelSelection(
            self.training, self.units.domain, self.budget, self.checkpoint, forward_first
        )
        return selection.run(candidates)

    def _reported(self, best: Candidate, reach: int | None) -> Chain:
        gathered = self.gathered
        chain = best.units.forward_map(best.model)
        if self.units.by_site:
            chain = with_small_units(chain, self.training.x)
        report = assessment.report_on(chain, best, self.units, self.training)
        report = replace(report, reach=reach, evaluations=gathered.evaluations - gathered.probes)
        at_mean = self.linear_models[0] if self.linear_models else None
        call = self.budget.group.broadcast(gathered.call)
        chain.report = payback.with_break_even(report, chain, self.held, at_mean, call)
        return chain


def _kind(domain: Domain) -> str:
    return domain.structure if isinstance(domain, Line) else type(domain).__name__.lower()


def _describe(findings: Findings) -> str:
    domain = findings.domain
    models = findings.linear_models
    words = f"{domain}, with its fields laid end to end" if findings.stacked > 1 else str(domain)
    if not models:
        return words
    return f"{words}, with {models[0].matrix.nnz / domain.n:.1f} entries in a row of the Jacobian"


def _candidate(
    recipe: Recipe,
    layers: list[Layer],
    analysis: Analysis,
    training: Dataset,
    held: Dataset,
    budget: Budget,
) -> Candidate:
    """Put a recipe's layers between the scalings, and fit any filter among them."""
    units = analysis.normalisation
    name = f"{_kind(analysis.domain)} {recipe.name}"
    if recipe.has_units:
        candidate = Candidate(name, Chain(*layers), units, None, held, budget)
        candidate.starts_forward = len(layers) == 1
        return candidate
    chain = growth.refitted(units.around(layers), training, analysis)
    coarse = recipe.smoothly_varying and analysis.domain.structure == "banded" and units.by_site
    if coarse:
        chain = growth.varying(chain, analysis)
        name = f"{name}, smooth weights"
    return Candidate(name, chain, units, analysis, held, budget, coarse)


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
