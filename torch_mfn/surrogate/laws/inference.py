"""Fitting a law to evaluations: its weights on patches, and any medium on the whole field."""

import copy
import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_mfn.domain import Domain
from torch_mfn.layers import Layer
from torch_mfn.layers.flow import Flow
from torch_mfn.layers.learned import QuasilinearLayer
from torch_mfn.layers.learned.edges import Edges
from torch_mfn.surrogate.report import Report
from torch_mfn.surrogate.training.budget import Budget

from . import medium
from .evaluations import Evaluations
from .patches import hops_to_patches, restricted
from .regression import Regression

# With more channels, a law has too many terms.
MOST_CHANNELS = 6
# With longer rows, it takes too many probes.
MOST_ENTRIES = 32
# A longer context is taken for a field, which the law does not read.
MOST_SCALARS = 4
# A law that misses this part of a secant gains as fast as a solve can use.
GOOD_FIT = 3e-3
# A law that misses this part of a secant may lack a medium.
POOR_FIT = 0.02
# One that misses this part is of no use.
HOPELESS = 0.3
# The steps of one descent, at most.
_MOST_STEPS = 12
# A descent ends once a step leaves more than this part of the misfit.
_LEVEL = 0.75
# The turns between patches and the whole field, at most.
_MOST_TURNS = 4
# How many times its usual error a good law may have at any one site.
_WORST = 20
# The hops around a patch that are integrated with it, but whose equations do not count.
_RIM = 5
# How far a polynomial holds beyond its data, beside their range.
_MARGIN = 0.15
# How often the probes of a medium are smoothed, in one step after another.
_SMOOTHINGS = (16, 4, 1, 0, 0)
# The seconds that the law takes on one edge of one sample, until that has been measured.
_EDGE_SECONDS = 4e-8


def suits(domain: Domain) -> bool:
    """Return whether a law can be fitted on a domain."""
    neighbours = np.diff(domain._adjacency().indptr).max()
    return domain.channels <= MOST_CHANNELS and 0 < neighbours < MOST_ENTRIES


def expected_seconds(edges: int, points: int, is_flow: bool, is_varying: bool) -> float:
    """Return about how long a fit takes on one core."""
    stages = 24 if is_flow else 4
    on_patches = 6 * points * min(edges, 30_000)
    on_field = (12 * points if is_varying else 4) * edges
    return 0.1 + _EDGE_SECONDS * stages * (on_patches + on_field)


class Inference:
    """One fit of a law, within a budget.

    Args:
        edges: Those of the domain.
        data: The evaluations. If they begin with probes, the medium may vary.
        is_flow: Whether F is the law's flow over unit time, or else the law itself.
        budget: Each regression is one of its steps.
        random: It places the patches.

    Attributes:
        misfit: The part of the secants that the law misses, on the whole field.
    """

    def __init__(
        self,
        edges: Edges,
        data: Evaluations,
        is_flow: bool,
        budget: Budget,
        random: np.random.Generator,
    ) -> None:
        self.edges = edges
        self.data = data
        self.steps = 2 * is_flow
        self.budget = budget
        self.random = random
        self.misfit = math.inf
        self.edge_seconds = _EDGE_SECONDS
        self.law = QuasilinearLayer.on(edges, False, data.context.shape[1])
        self.every_site = torch.arange(edges.domain.sites)

    def report(self) -> Report:
        """Return what is known of the law. Each of its errors is given as the misfit."""
        name = "grid" if self.edges.is_grid else "graph"
        name += " time stepper" if self.steps else " law"
        return Report(
            architecture=f"{name}, varying" if self.is_varying else name,
            forward_error=self.misfit,
            inverse_error=self.misfit,
            contraction=self.misfit,
            evaluations=len(self.data.x),
            training_samples=len(self.data.x),
            validation_samples=0,
            failed_samples=0,
            weights=self.law.weight.numel(),
            steps=self.budget.steps,
            seconds=self.budget.group.broadcast(self.budget.elapsed),
            history=(),
            channels=self.law.channels,
            structure=str(self.edges.domain),
        )

    def validate(self, data: Evaluations) -> None:
        """Take the misfit from other evaluations."""
        self.misfit = Regression(self.law, data, self.steps, self.every_site).misfit

    def run(self, earlier: Layer | None = None) -> Layer:
        """Return the model. A flow goes on from an `earlier` one, unless that is far off now."""
        if isinstance(earlier, Flow) and self.steps:
            self.law = copy.deepcopy(earlier.layer)
            self.steps = earlier.steps
            self._refine()
        if not self.misfit < POOR_FIT and self.edges.is_grid:
            self._from_nothing(False)
        if not self.misfit < POOR_FIT and self.data.probes:
            self._from_nothing(True)
        return Flow(self.law, self.steps) if self.steps else self.law

    def _from_nothing(self, is_varying: bool) -> None:
        """Fit a new law, and keep it unless the present one is as good."""
        before = self.law, self.steps, self.misfit
        self.law = QuasilinearLayer.on(self.edges, is_varying, self.data.context.shape[1])
        self.steps = min(self.steps, 2)
        self.misfit = math.inf
        self._set_units()
        if is_varying:
            self._measure_medium()
        self._refine()
        # A medium has so many unknowns that it fits some errors of the law, too.
        if before[2] < (1 + is_varying) * self.misfit:
            self.law, self.steps, self.misfit = before

    def _refine(self) -> None:
        """Fit the weights on patches and the rest on the whole field, by turns."""
        errors: Tensor | None = None
        for _ in range(_MOST_TURNS):
            before = copy.deepcopy(self.law), self.steps, self.misfit
            self.misfit = on_patches = self._fit_weights(errors)
            if on_patches < HOPELESS:
                errors = self._fit_field()
            if before[2] < self.misfit:
                self.law, self.steps, self.misfit = before
            # The worst few sites set the rate of a solve.
            is_good = errors is not None and errors.max() < _WORST * GOOD_FIT
            if is_good or not self.misfit < _LEVEL * before[2]:
                break

    @property
    def is_varying(self) -> bool:
        return self.law.medium.numel() > 0

    def _states(self) -> Tensor:
        return torch.cat(self.data[:2]) if self.steps else self.data.x

    def _set_units(self) -> None:
        law = self.law
        fields = self._states().view(-1, law.channels)
        centre = self.data.x[self.data.pairs[0, 0]].view(-1, law.channels).mean(0)
        unit = (fields - centre).square().mean(0).sqrt()
        law.centre = centre[:, None]
        law.unit = unit.where(unit > 0, 1)[:, None]

    def _set_limits(self) -> Tensor:
        """Let the polynomials hold over the range of the data. Return how extreme each site is."""
        law = self.law
        here = law.here[: len(law.there)]
        gains = law.gains(slice(len(here)))
        ranges = []
        extremes = torch.zeros(law.sites, dtype=torch.float64)
        for u in law.normalised(self._states()):
            drops = gains * (u[:, law.there] - u[:, here])
            ranges.append(torch.cat([torch.stack(part.aminmax(dim=1)) for part in (u, drops)], 1))
            steepness = drops.abs() / (drops.square().mean(1, True).sqrt() + 1e-300)
            extremes.scatter_reduce_(0, here, steepness.amax(0) / 2, "amax")
            extremes = extremes.maximum(u.abs().amax(0))
        law.limits = _widened(torch.cat(ranges))[..., None]
        law.context_limits = _widened(self.data.context)
        if not law.weight.any():
            drops = law.limits[:, law.channels :]
            factor = drops.abs().amax(0).clamp(min=1e-300) / 3
            law.roughness = law.roughness * factor
            drops /= factor
        return extremes

    def _regression(
        self, law: QuasilinearLayer, data: Evaluations, rows: Tensor
    ) -> Regression | None:
        """Return these equations, unless the budget has no room for them and a step."""
        work = len(law.here) * len(data.x) * max(4 * self.steps, 4)
        if not self.budget.affords(2 * work * self.edge_seconds):
            return None
        start = time.perf_counter()
        regression = Regression(law, data, self.steps, rows)
        self.edge_seconds = (time.perf_counter() - start) / work
        return regression

    def _descend(self, regression: Regression, step: Callable[[], None], most: int) -> None:
        """Take steps while they gain. One that loses is halved, and then taken back."""
        law = regression.law
        seconds = 0.0
        for _ in range(most):
            if regression.misfit < GOOD_FIT / 10 or not self.budget.affords(seconds):
                break
            start = time.perf_counter()
            misfit = regression.misfit
            steps = regression.steps
            fitted = law.weight, law.medium, law.offset
            before = [tensor.clone() for tensor in fitted]
            step()
            regression.fit_offset()
            regression.evaluate()
            for fraction in (0.5, 0.6, 1.0):
                if regression.misfit > misfit:
                    regression.steps = steps
                    for tensor, old in zip(fitted, before, strict=True):
                        tensor.copy_(tensor.nan_to_num(0, 0, 0).lerp(old, fraction))
                    regression.evaluate()
            self.budget.count_step(f"law, error {regression.misfit:.3g}")
            seconds = time.perf_counter() - start
            if not regression.misfit < (_LEVEL if misfit < 0.1 else 0.95) * misfit:
                break
        self.steps = regression.steps

    def _measure_medium(self) -> None:
        """Fit the linear law to the probes, at every site.

        A fast flow turns a rough probe by more than a regression can follow. So on a grid the
        probes and the steps are smoothed at first, as in the frequency continuation of seismic
        inversion (Bunks and others, 1995).
        """
        probes = self.data.of_secants(slice(self.data.probes))
        for passes in _SMOOTHINGS if self.steps and self.edges.is_grid else ():
            x, y = (self._smoothed(values, passes) for values in probes[:2])
            if regression := self._regression(self.law, probes._replace(x=x, y=y), self.every_site):
                self._descend(regression, partial(self._smooth_step, regression), 1)
        if regression := self._regression(self.law, probes, self.every_site):
            self._descend(regression, regression.fit_medium, _MOST_STEPS)

    def _smoothed(self, values: Tensor, passes: int) -> Tensor:
        """Smooth the differences from the first point, along which the probes lie."""
        fields = (values - values[0]).view(len(values), self.law.sites, -1).transpose(0, 1)
        smooth = medium.smoothed(self.edges, fields.flatten(1), passes).view(fields.shape)
        return values[0] + smooth.transpose(0, 1).flatten(1)

    def _smooth_step(self, regression: Regression) -> None:
        own = self.law.medium
        before = own.clone()
        regression.fit_medium()
        own.copy_(before + medium.smoothed_medium(self.edges, self.law, own - before))

    def _fit_weights(self, errors: Tensor | None) -> float:
        """Fit the shared weights on patches, drawn more where `errors` are. Return the misfit."""
        law = self.law
        if self.is_varying:
            medium.describe_medium(self.edges, law)
        extremes = self._set_limits()
        hops = torch.from_numpy(
            hops_to_patches(self.edges, extremes if errors is None else errors, self.random)
        )
        is_kept = hops <= (_RIM if self.steps else 1)
        part = law if is_kept.all() else restricted(law, is_kept)
        rows = (hops[is_kept] == 0).nonzero()[:, 0]
        regression = self._regression(part, self.data.at_sites(is_kept), rows)
        if regression is None:
            return math.inf
        before = part.offset.clone()
        self._descend(regression, regression.fit_weights, _MOST_STEPS)
        if part is not law:
            law.offset += (part.offset - before)[:, rows].median(1, True).values
        return regression.misfit

    def _fit_field(self) -> Tensor:
        """Fit what each site has of its own, and return the error of each.

        With no medium that is only the offset. The latest secant then serves, and tests the law on
        the sites that no patch had.
        """
        data = self.data if self.is_varying else self.data.of_secants(slice(-1, None))
        regression = self._regression(self.law, data, self.every_site)
        if regression is None:
            self.misfit = math.inf
            return torch.zeros(self.law.sites, dtype=torch.float64)
        if self.is_varying:
            self._descend(regression, regression.fit_medium, _MOST_STEPS)
            regression.fit_offset()
        else:
            self._settle_offset(regression)
        self.misfit = regression.misfit
        self.steps = regression.steps
        return regression.site_errors

    def _settle_offset(self, regression: Regression) -> None:
        """A large change of the offset, as for a source that varies, moves the whole flow."""
        for _ in range(_MOST_STEPS):
            before = self.law.offset.clone()
            regression.fit_offset()
            change = ((self.law.offset - before) / self.law.unit).square().mean().sqrt()
            if not (self.steps and change > 10 * GOOD_FIT and self.budget.affords(0)):
                break
            regression.evaluate()


def _widened(values: Tensor) -> Tensor:
    """Return the least and the greatest of each column, with a margin."""
    low, high = values.aminmax(dim=0)
    return torch.stack([low - _MARGIN * (high - low), high + _MARGIN * (high - low)])
