"""Training a surrogate."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..checks import as_count, check_alike, common_batch
from ..layers import Chain, Layer, base
from ..newton.modes import activity
from ..ranks import Ranks, digest
from . import architectures, assessment, growth, probing
from .architectures import Kit
from .budget import Budget
from .data import Data, as_samples
from .journal import Journal
from .layout import count_channels
from .sampling import evaluator
from .search import Search
from .survey import survey
from .trainee import Trainee
from .units import Units, unmirrored, with_small_units

_VALIDATION_NUMBERS = 2**14


def fit(
    x: Tensor,
    y: Tensor | Callable[..., Any],
    model: Layer | None = None,
    *,
    context: Tensor | None = None,
    structure: str = "auto",
    channels: int = 1,
    uniform: bool = False,
    seconds: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    progress: bool = True,
) -> Chain:
    """Train a chain to stand in for a map, with an eye to inverting it.

    The result works in the units, the dtype and on the device of `x`, and has a `.report`.

    Args:
        x: Typical inputs, `(..., n)`. Arrays will do too.
        y: Their outputs, or the residual, which maps `(k, n)` to `(k, n)` and is evaluated four
            times for each input. Give the residual if you can: `root` then needs far fewer calls.
        model: Layers to train, in place. By default several chains are tried.
        context: Each input's known parameters, `(..., p)`. The residual gets them as a second
            argument, and the result needs them too.
        structure: "banded", "periodic" or "causal", or "auto" to find out.
        channels: The numbers at each site, interleaved. If left at 1, the data may show more.
        uniform: Keep the same weights at every site, so that the model takes any n.
        seconds: The time for training, beside the residual's. It is 60 if `steps` is not given.
        steps: A limit on optimiser steps. Alone, it makes the result repeatable.
        seed: Seeds the probes, the validation split and the first weights.
        checkpoint: A folder for the evaluations and the state of training. The same call then
            goes on from where a killed one stopped.
        distributed: Share the work among the ranks of torch.distributed, which all make this call.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(64, 16, dtype=torch.float64)
        >>> surrogate = fit(x, lambda x: x + x.tanh(), steps=200, progress=False)
        >>> surrogate.report.inverse_error < 0.05
        True
    """
    _check_options(model, structure, seconds, steps)
    ranks, folder = Ranks.of(distributed), None if checkpoint is None else Path(checkpoint)
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        inputs, channels = as_samples("x", x), as_count("channels", channels, 1)
        known = _known(context, inputs, x.shape)
        _check_inputs(inputs, known, channels, model)
        ranks.check_same("x or context", inputs, known)
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        if callable(y):
            evaluate = evaluator(y, folder and folder / "evaluations.sqlite", ranks)
            data, seen, channels, spent = probing.sample(evaluate, inputs, known, channels)
            structure = seen if structure == "auto" else structure
        else:
            data, spent = Data.of_pairs(inputs, _outputs(y, inputs, x.shape), known), 0
            channels = count_channels(data.x, data.y) if channels == 1 else channels
            ranks.check_same("y", data.y)
        options = structure, channels, uniform, seconds, steps, seed, repr(model)
        subject = f"{digest(*data)} {options}" if folder else ""
        journal = Journal(folder and folder / "training.safetensors", subject, ranks)
        budget = Budget(seconds, steps, progress, ranks)
        with budget.bar, activity.solve(), torch.enable_grad():
            trained = _train(data, model, structure, channels, uniform, budget, journal)
            budget.show(1.0)
        trained.report = replace(
            trained.report,
            evaluations=spent,
            failed_samples=len(inputs) - data.samples,
            break_even=assessment.break_even(trained.report, spent, inputs.shape[1]),
        )
    assessment.warn_if_poor(trained.report)
    return trained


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


def _known(context: Any, inputs: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`(samples, p)`, where p is 0 for no context."""
    if context is None:
        return inputs[:, :0]
    rows, batch = as_samples("context", context), tuple(shape[:-1])
    check_alike("context", rows, "x", inputs)
    if common_batch(("x", batch), ("context", context.shape[:-1])) != batch:
        raise ValueError(
            f"context has shape {tuple(context.shape)}, but x has {tuple(shape)}. "
            "Give one row of parameters for each input."
        )
    if context.ndim == 1 and len(context) == len(inputs) > 1:
        raise ValueError(
            f"context has shape {tuple(context.shape)}, which would give all inputs the same "
            "parameters. For one parameter each, pass context[:, None]."
        )
    return rows.view(context.shape).expand(*batch, -1).reshape(len(inputs), -1)


def _check_inputs(inputs: Tensor, known: Tensor, channels: int, model: Layer | None) -> None:
    """What does not suit x should fail before any costly evaluation."""
    if inputs.shape[1] % channels:
        raise ValueError(
            f"x has n = {inputs.shape[1]}, which is no multiple of channels={channels}. "
            "Interleave the channels, as by (..., sites, channels).flatten(-2)."
        )
    if model is not None:
        with activity.solve():
            base.linearize(model.to(inputs), inputs[:1], known[:1] if known.shape[1] else None)


def _outputs(y: Tensor, inputs: Tensor, shape: tuple[int, ...]) -> Tensor:
    outputs = as_samples("y", y)
    if tuple(y.shape) != tuple(shape):
        raise ValueError(
            f"x has shape {tuple(shape)}, but y has {tuple(y.shape)}. "
            "Each input of n numbers needs one output of n numbers."
        )
    check_alike("y", outputs, "x", inputs)
    return outputs


def _train(
    data: Data, model: Layer | None, structure: str, channels: int, uniform: bool,
    budget: Budget, journal: Journal,
) -> Chain:  # fmt: skip
    long = model is None and structure != "periodic" and data.is_long(channels)
    if long:
        data = data.windows(channels, structure == "causal")
    training, validation = data.split()
    held = validation if validation is training else validation.draw(_VALIDATION_NUMBERS)
    may_vary = not (uniform or long)
    units = Units(training, channels, may_vary)
    assessment.warn_if_singular(training, units)
    field: list[tuple[Trainee, Kit | None]] = []
    if model is None:
        ways = [units]
        if architectures.may_be_implicit(units.stiffness, long):
            ways.append(Units(training, channels, may_vary, mirrored=True))
        surveys = [survey(training, held, way, structure, may_vary, long) for way in ways]
        for kit in (Kit(kind, found) for found in surveys for kind in found.forms):
            for name, layers in architectures.candidates(kit).items():
                way, graded = kit.survey.units, architectures.is_graded(name, kit)
                chain = growth.refitted(way.around(layers), training, kit)
                if graded:
                    chain, name = growth.varying(chain, kit), f"{name}, graded"
                trainee = Trainee(f"{kit.structure} {name}", chain, way, held, budget, graded)
                field.append((trainee, kit))
    else:
        chain = model if isinstance(model, Chain) else Chain(model)
        if architectures.is_unitless(chain):
            chain = units.around(list(chain))  # type: ignore[arg-type, unused-ignore]
        field.append((Trainee("given", chain, units, held, budget), None))
    # A measured record is noisy and its filters are wide, so solves add much cost and little news.
    forward_first = (long or structure == "causal") and not data.probed
    winner, made_by = Search(training, budget, journal, forward_first).run(field)
    chain = unmirrored(winner.model) if winner.units.mirrored else winner.model
    chain = with_small_units(chain, training.x) if may_vary else chain
    form = made_by and made_by.survey.forms[made_by.structure]
    chain.report = assessment.report(chain, winner, units, training, form.reach if form else None)
    return chain
