"""Gathering the data for `fit`, with all that can be known of the map before training."""

import math
import time
from typing import NamedTuple

from torch import Tensor

from torch_mfn.domain import Domain, Graph, Grid, Line
from torch_mfn.layers import Layer
from torch_mfn.layers.axis_layer import Transpose
from torch_mfn.simulator.noise import Noise
from torch_mfn.simulator.sampling import Evaluate

from .dataset import Dataset, probe_length
from .laws.large_fields import probe_medium, takes_a_law
from .structure import probing
from .structure.channels import count_channels
from .structure.discovery import Findings, discover, with_uniform_model


class Options(NamedTuple):
    """The arguments of `fit` that decide what is trained.

    Attributes:
        takes_laws: Whether a large field gets a law. One with a model of the user's, or with chains
            in its checkpoint, does not.
    """

    model: Layer | None
    domain: Grid | Graph | None
    structure: str
    channels: int
    uniform: bool
    seed: int
    takes_laws: bool


class Gathered(NamedTuple):
    """The data, and all that is known of the map before training.

    Attributes:
        domain: The one to train on, in which a grid of one axis has become a `Line`.
        structure: For a line, the one that the user or the probes have named, or "auto".
        findings: What the search for the Jacobian found, if there was one.
        evaluations: All those of the residual, and `probes` those that this search took.
        call: The seconds that one of them took.
        medium: For a law, the probes of its medium.
    """

    data: Dataset
    domain: Domain
    structure: str
    findings: Findings | None = None
    evaluations: int = 0
    probes: int = 0
    call: float = math.inf
    medium: Dataset | None = None


def _as_trained(domain: Domain) -> Domain:
    is_line = isinstance(domain, Grid) and len(domain.sizes) == 1
    return Line(domain.sites, domain.channels) if is_line else domain


def _first_guess(x: Tensor, y: Tensor, options: Options) -> tuple[Domain, str]:
    """Return the user's domain, or else a line, and the structure as far as the user gave it."""
    domain = options.domain
    if domain is None:
        channels = count_channels(x, y) if options.channels == 1 else options.channels
        return Line(x.shape[1] // channels, channels), options.structure
    is_ring = isinstance(domain, Grid) and domain.periodic == (True,)
    return _as_trained(domain), "periodic" if is_ring else options.structure


def from_pairs(data: Dataset, options: Options) -> Gathered:
    """Return measured pairs with their domain."""
    return Gathered(data, *_first_guess(data.x, data.y, options))


def from_residual(
    evaluate: Evaluate, x: Tensor, context: Tensor, options: Options, checkpoint_version: int
) -> Gathered:
    """Evaluate the residual at the inputs, find its structure, and probe it."""
    counted = _Counted(evaluate)
    y = counted(x, context)
    good = probing.require_some(y.isfinite().all(1))
    domain, structure = _first_guess(x[good], y[good], options)
    is_first_format = checkpoint_version == 1
    findings = None
    # A model for any n can make no use of a Jacobian of this n, unless it knows the grid.
    any_length = options.uniform and options.domain is None
    if options.model is None and not any_length and not is_first_format:
        findings = _findings(counted, x[good], context[good], domain, structure, options)
    probes = counted.count - len(x)

    # A mesh may have edges so short that the usual step bends them. On a line it is kept as ever,
    # so that the values in an earlier release's cache still serve.
    length = None
    if findings and not isinstance(_as_trained(findings.domain), Line):
        length = None if _takes_a_law(findings, context, options) else findings.length
    noise = Noise()
    noise.observe(y[good].numpy(force=True))
    if noise.relative > 1e-10 and not is_first_format:
        length = probe_length(x.dtype, noise.relative)
    data, seen = probing.sample(counted, x, y, context, domain, length)

    medium = None
    if findings:
        domain = _as_trained(findings.domain)
        interleave = Transpose(findings.stacked)
        stack = Transpose(domain.sites)
        if findings.stacked > 1:
            data = data.mapped(interleave)
            seen = "auto"

        def interleaved(x: Tensor, context: Tensor) -> Tensor:
            return interleave(counted(stack(x), context))

        if _takes_a_law(findings, context, options):
            function = interleaved if findings.stacked > 1 else counted
            medium = probe_medium(function, data, domain, options.seed)
            probes += 1 + medium.dx.shape[1]
    structure = seen if structure == "auto" else structure
    call = counted.seconds / counted.count
    return Gathered(data, domain, structure, findings, counted.count, probes, call, medium)


def _takes_a_law(findings: Findings, context: Tensor, options: Options) -> bool:
    return options.takes_laws and takes_a_law(findings.domain, context)


def _findings(
    evaluate: Evaluate, x: Tensor, context: Tensor, guess: Domain, structure: str, options: Options
) -> Findings:
    """Find the domain, and the Jacobian unless a law will do without it."""
    is_given = options.domain is not None or structure != "auto"
    is_ring = structure == "periodic"
    domain = options.domain or Grid(guess.sites, channels=guess.channels, periodic=is_ring)

    def suffices(domain: Domain) -> bool:
        return options.takes_laws and takes_a_law(domain, context)

    if suffices(domain):
        return Findings(domain, 1, [])
    findings = discover(evaluate, x, context, domain, is_given, options.seed, suffices)
    return findings if suffices(findings.domain) else with_uniform_model(evaluate, x, findings)


class _Counted:
    """A residual that counts and times its evaluations."""

    def __init__(self, evaluate: Evaluate) -> None:
        self.evaluate = evaluate
        self.count = 0
        self.seconds = 0.0

    def __call__(self, x: Tensor, context: Tensor) -> Tensor:
        start = time.perf_counter()
        values = self.evaluate(x, context)
        self.seconds += time.perf_counter() - start
        self.count += len(x)
        return values
