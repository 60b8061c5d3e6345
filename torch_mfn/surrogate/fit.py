"""`fit`: checking its arguments, gathering the data, and setting the candidates to train."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_mfn.checks import as_count, check_alike, common_batch
from torch_mfn.distributed import ProcessGroup, digest
from torch_mfn.domain import Line
from torch_mfn.layers import BandedLayer, Chain, Filter, FluxLayer, Layer, Scaling, base
from torch_mfn.layers.learned.network import NetworkLayer
from torch_mfn.modes import untracked
from torch_mfn.simulator.sampling import evaluator
from torch_mfn.solvers import Inverse
from torch_mfn.solvers.problem import Problem
from torch_mfn.surrogate.structure import probing
from torch_mfn.surrogate.structure.analysis import STRUCTURES, Analysis, analyse
from torch_mfn.surrogate.structure.channels import count_channels
from torch_mfn.surrogate.structure.normalisation import Normalisation, with_small_units
from torch_mfn.surrogate.training import growth
from torch_mfn.surrogate.training.budget import Budget
from torch_mfn.surrogate.training.candidate import Candidate
from torch_mfn.surrogate.training.checkpoint import Checkpoint
from torch_mfn.surrogate.training.migration import build_first_release
from torch_mfn.surrogate.training.model_selection import ModelSelection

from . import assessment
from .dataset import Dataset, as_samples
from .recipes import Recipe, build_all, smooths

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

    It first finds the map's structure and its best linear model. Chains that suit those are trained
    by BFGS, and chosen among by successive halving on an eighth of the samples that is held out.
    The loss measures errors after a solve with the chain's Jacobian, as an inversion meets them.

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
        distributed: Divide the work among the ranks of torch.distributed, which all make this call.
        progress: Whether to show a bar.

    Returns:
        A chain that works in the units, the dtype and on the device of `x`, and has a `.report`.

    Example:
        >>> x = torch.randn(64, 16, dtype=torch.float64)
        >>> surrogate = fit(x, lambda x: x + x.tanh(), steps=200, progress=False)
        >>> surrogate.report.inverse_error < 0.05
        True
    """
    _check_options(model, structure, seconds, steps)
    group, folder = ProcessGroup.of(distributed), None if checkpoint is None else Path(checkpoint)
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        inputs, channels = as_samples("x", x), as_count("channels", channels, 1)
        known = _known(context, inputs, x.shape)
        _check_inputs(inputs, known, channels, model)
        group.check_same("x or context", inputs, known)
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        if callable(y):
            evaluate = evaluator(y, folder and folder / "evaluations.sqlite", group)
            data, domain, seen, spent = probing.sample(evaluate, inputs, known, channels)
            structure = seen if structure == "auto" else structure
        else:
            data, spent = Dataset.of_pairs(inputs, _outputs(y, inputs, x.shape), known), 0
            channels = count_channels(data.x, data.y) if channels == 1 else channels
            domain = Line(inputs.shape[1] // channels, channels)
            group.check_same("y", data.y)
        options = structure, domain.channels, uniform, seconds, steps, seed, repr(model)
        subject = f"{digest(*data)} {options}" if folder else ""
        saved = Checkpoint(folder and folder / "training.safetensors", subject, group)
        budget = Budget(seconds, steps, progress, group)
        with budget.bar, untracked(), torch.enable_grad():
            trained = _train(data, domain, model, structure, uniform, budget, saved)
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
    if structure not in STRUCTURES:
        raise ValueError(f"structure is {structure!r}. Choose one of {STRUCTURES}.")
    if seconds is not None and not 0 < seconds < math.inf:
        raise ValueError(f"seconds is {seconds}, but must be positive and finite.")
    if steps is not None:
        as_count("steps", steps, 1)


def _known(context: Any, inputs: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the context as `(samples, p)`, where p is 0 if there is none."""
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
    """Raise for what does not suit x now, before any costly evaluation."""
    if inputs.shape[1] % channels:
        raise ValueError(
            f"x has n = {inputs.shape[1]}, which is no multiple of channels={channels}. "
            "Interleave the channels, as by (..., sites, channels).flatten(-2)."
        )
    if model is not None:
        with untracked():
            problem = Problem(model.to(inputs), inputs, known if known.shape[1] else None)
            problem.take(slice(1)).linearize(inputs[:1])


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
    data: Dataset, domain: Line, model: Layer | None, structure: str, uniform: bool,
    budget: Budget, checkpoint: Checkpoint,
) -> Chain:  # fmt: skip
    """Train the user's model, or choose among the recipes, and return the chain with its report."""
    if budget.seconds < math.inf:
        with budget.compiling():
            _compile_kernels(data.x)
    windowed = model is None and structure != "periodic" and data.is_few_long_records(domain)
    if windowed:
        data, domain = data.windows(domain.with_structure(structure))
    training, validation = data.split()
    held = validation if validation is training else validation.draw(_VALIDATION_NUMBERS)
    units = Normalisation(training, domain, by_site=not (uniform or windowed))
    assessment.warn_if_singular(training, units)
    if model is None:
        ways = [units]
        if smooths(units) and not windowed:
            ways.append(Normalisation(training, domain, units.by_site, fit_inverse=True))
        analyses = [
            one for way in ways for one in analyse(training, held, way, structure, windowed)
        ]
        build = build_first_release if checkpoint.version == 1 else build_all
        candidates = [
            _candidate(recipe, layers, known, training, held, budget)
            for known in analyses
            for recipe, layers in build(known)
        ]
    else:
        chain = model if isinstance(model, Chain) else Chain(model)
        chain = units.around(chain._layers) if _is_unitless(chain) else chain
        candidates = [Candidate("given", chain, units, None, held, budget)]
    # A measured record is noisy and its filters are wide, so solves add much cost and little news.
    forward_first = (windowed or structure == "causal") and not data.probed
    best = ModelSelection(training, budget, checkpoint, forward_first).run(candidates)
    chain = best.units.forward_map(best.model)
    chain = with_small_units(chain, training.x) if units.by_site else chain
    chain.report = assessment.report_on(chain, best, units, training)
    return chain


def _candidate(
    recipe: Recipe, layers: list[Layer], known: Analysis,
    training: Dataset, held: Dataset, budget: Budget,
) -> Candidate:  # fmt: skip
    """Put a recipe's layers between the scalings, and fit any filter among them."""
    units, name = known.normalisation, f"{known.domain.structure} {recipe.name}"
    chain = growth.refitted(units.around(layers), training, known)
    if coarse := recipe.smoothly_varying and known.domain.structure == "banded" and units.by_site:
        chain, name = growth.varying(chain, known), f"{name}, smooth weights"
    return Candidate(name, chain, units, known, held, budget, coarse)


def _is_unitless(model: Layer) -> bool:
    """Return whether a model is made of networks alone, which mean nothing in any units."""
    kinds = (Chain, Inverse, NetworkLayer)
    return all(isinstance(m, kinds) and not isinstance(m, Scaling) for m in model.modules())


def _compile_kernels(like: Tensor) -> None:
    """Differentiate a solve through a tiny chain, which compiles the kernels that training uses."""
    with torch.random.fork_rng(devices=[]):
        model = Chain(BandedLayer(), Inverse(FluxLayer(hidden=0)), Filter(1, 1)).to(like)
    value, jacobian = model.linearize(like.new_zeros(3, min(like.shape[1], 256)))
    jacobian._solve(value, False)[0].sum().backward()
