"""Training a surrogate."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checks import as_count, check_alike
from ..layers import Chain, Layer, base
from ..newton import invert
from ..newton.search import activity
from . import architectures, probing
from .budget import Budget
from .data import Data, as_samples
from .loss import mean_square, measure
from .report import Report
from .search import search
from .trainee import Trainee
from .units import Units

_VALIDATION_NUMBERS = 2**14


def fit(
    x: Tensor,
    y: Tensor | Callable[[Tensor], Any],
    model: Layer | None = None,
    *,
    structure: str = "auto",
    channels: int = 1,
    uniform: bool = False,
    seconds: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Chain:
    """Train a chain to stand in for a map, with an eye to inverting it.

    The result works in the units, the dtype and on the device of `x`, and has a `.report`.

    Args:
        x: Typical inputs, `(..., n)`. Arrays will do too.
        y: Their outputs, or the residual, which maps `(k, n)` to `(k, n)` and is evaluated four
            times for each input. Give the residual if you can: `root` then needs far fewer calls.
        model: Layers to train, in place. By default several chains are tried.
        structure: "banded", "periodic" or "causal", or "auto" to find out.
        channels: The numbers at each site, interleaved.
        uniform: Keep the same weights at every site, so that the model takes any n.
        seconds: The time for training, beside the residual's. It is 60 if `steps` is not given.
        steps: A limit on optimiser steps. Alone, it makes the result repeatable.
        seed: Seeds the probes, the validation split and the first weights.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(64, 16, dtype=torch.float64)
        >>> surrogate = fit(x, lambda x: x + x.tanh(), steps=200, progress=False)
        >>> surrogate.report.inverse_error < 0.05
        True
    """
    _check_options(model, structure, seconds, steps)
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        inputs, channels = as_samples("x", x), as_count("channels", channels, 1)
        if inputs.shape[1] % channels:
            raise ValueError(
                f"x has n = {inputs.shape[1]}, which is no multiple of channels={channels}. "
                "Interleave the channels, as by (..., sites, channels).flatten(-2)."
            )
        if model is not None:
            # A model that does not suit x should fail before any costly evaluation.
            with activity.solve():
                base.linearize(model.to(inputs), inputs[:1], None)
        if callable(y):
            data, seen, evaluations = probing.sample(y, inputs, channels)
            structure = seen if structure == "auto" else structure
        else:
            data, evaluations = _pairs(inputs, x.shape, y), 0
        budget = Budget(seconds, steps, progress)
        with budget.bar, activity.solve(), torch.enable_grad():
            trainee, training = _train(data, model, structure, channels, uniform, budget)
            budget.show(1.0)
        failed = len(inputs) - data.samples
        trainee.model.report = _report(trainee, training, evaluations, failed, budget)
    _warn_if_poor(trainee.model.report)
    return trainee.model


def _check_options(
    model: Layer | None, structure: str, seconds: float | None, steps: int | None
) -> None:
    if model is not None:
        base.check_layer_type("model", model)
    if structure not in architectures.STRUCTURES:
        raise ValueError(f"structure is {structure!r}. Choose one of {architectures.STRUCTURES}.")
    if seconds is not None and not 0 < seconds < math.inf:
        raise ValueError(f"seconds is {seconds}, but must be positive and finite.")
    if steps is not None:
        as_count("steps", steps, 1)


def _pairs(inputs: Tensor, shape: tuple[int, ...], y: Tensor) -> Data:
    outputs = as_samples("y", y)
    if tuple(y.shape) != tuple(shape):
        raise ValueError(
            f"x has shape {tuple(shape)}, but y has {tuple(y.shape)}. "
            "Each input of n numbers needs one output of n numbers."
        )
    check_alike("y", outputs, "x", inputs)
    return Data.of_pairs(inputs, outputs)


def _train(
    data: Data, model: Layer | None, structure: str, channels: int, uniform: bool, budget: Budget
) -> tuple[Trainee, Data]:
    long = model is None and structure != "periodic" and data.is_long(channels)
    if long:
        data = data.windows(channels, structure == "causal")
    sites, may_vary = data.x.shape[1] // channels, not (uniform or long)
    training, validation = data.split()
    units = Units(training, channels, may_vary)
    if model is None:
        found = architectures.candidates(structure, channels, sites, units.stiffness, long)
        chains = {name: units.around(layers) for name, layers in found.items()}
    else:
        chain = model if isinstance(model, Chain) else Chain(model)
        scaled = architectures.is_unitless(chain)
        chains = {"given": units.around(list(chain)) if scaled else chain}  # type: ignore[arg-type]
    held = validation if validation is training else validation.draw(_VALIDATION_NUMBERS)
    field = [Trainee(name, chain, units, held) for name, chain in chains.items()]
    # A measured record is noisy and its filters are wide, so solves add much cost and little news.
    forward_first = (long or structure == "causal") and not data.probed
    varying = sites if may_vary and model is None and sites > 1 else None
    return search(field, training, budget, varying, forward_first), training


@torch.no_grad()
def _report(
    trainee: Trainee, training: Data, evaluations: int, failed: int, budget: Budget
) -> Report:
    model, held, units = trainee.model, trainee.validation, trainee.units
    errors = measure(model, held, units)
    missed = invert(model, held.y, check=False).x - held.x
    return Report(
        architecture=trainee.name,
        forward_error=float(errors.forward.sqrt()),
        inverse_error=float(mean_square(units.normalise_x(missed), held.counted).sqrt()),
        contraction=None if errors.contraction is None else float(errors.contraction.sqrt()),
        evaluations=evaluations,
        training_samples=training.samples,
        validation_samples=0 if held is training else held.samples,
        failed_samples=failed,
        weights=sum(parameter.numel() for parameter in trainee.parameters),
        steps=budget.steps,
        seconds=budget.elapsed,
        history=tuple(trainee.history),
    )


def _warn_if_poor(report: Report) -> None:
    if not (report.inverse_error < 0.5 and (report.contraction or 0) < 0.8):
        warnings.warn(
            f"This surrogate will be of little help.\n{report}\nIt may need more time or data, or "
            "the map may not be invertible, or not local along the last axis.",
            stacklevel=3,
        )
