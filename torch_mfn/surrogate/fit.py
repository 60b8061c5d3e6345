"""`fit`: checking its arguments, gathering the data, and setting the candidates to train."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.checks import as_count, check_alike, check_allowance, common_batch
from torch_mfn.distributed import ProcessGroup, digest
from torch_mfn.domain import STRUCTURES, Graph, Grid, check_domain
from torch_mfn.layers import Chain, Layer, base
from torch_mfn.layers.field_chain import FieldChain
from torch_mfn.modes import host_by_default, untracked
from torch_mfn.newton.problem import Problem
from torch_mfn.simulator.black_box import OnArrays, RowByRow
from torch_mfn.simulator.sampling import evaluator
from torch_mfn.surrogate.training.budget import Budget
from torch_mfn.surrogate.training.checkpoint import Checkpoint

from . import assessment
from .dataset import Dataset, as_samples


def fit(
    x: Tensor,
    y: Tensor | Callable[..., Any],
    model: Layer | None = None,
    *,
    domain: Grid | Graph | None = None,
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

    It first finds the map's structure and its Jacobian at the typical input. Chains that suit those
    are trained by BFGS, and chosen among by successive halving on an eighth of the samples that is
    held out. The loss measures errors after a solve with the chain's Jacobian, as an inversion
    meets them. The result is never worse by that loss than the frozen Jacobian.

    Args:
        x: Typical inputs, `(..., n)`, or with a domain `(..., *domain.shape)`. If they are a NumPy
            array, the residual gets those too.
        y: Their outputs, or the residual, which maps a batch of inputs to one of the same shape. It
            is evaluated four times for each input, and some more to find its Jacobian. Give the
            residual if you can: `root` then needs far fewer calls.
        model: Layers to train, in place. By default several chains are tried.
        domain: The `Grid` or the `Graph` that the unknowns lie on. Samples then have its shape
            here, in the residual, and in every call on the model. Without it, probes look for one.
        context: Each input's known parameters, `(..., p)`. The residual gets them as a second
            argument, and the result needs them too.
        structure: For a line, "banded", "periodic" or "causal". The default is to find out.
        channels: The numbers at each site, interleaved. If left at 1, the data may show more.
        uniform: Keep the same weights at every site, so that the model takes any n, or any grid
            with as many axes.
        seconds: The time for training, beside the residual's. Without it or `steps`, training takes
            as long as a thousand solves could repay, from 10 to 60 s, and none if F is linear.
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
    # This stands on SciPy's sparse matrices, which take long to import.
    from . import gathering, pipeline

    _check_options(model, structure, seconds, steps)
    group = ProcessGroup.of(distributed)
    folder = None if checkpoint is None else Path(checkpoint)
    with torch.inference_mode(False), host_by_default(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        channels = _channels_on(domain, x, as_count("channels", channels, 1), structure)
        shape = np.shape(x)[-1:] if domain is None else domain.shape
        inputs = as_samples("x", x, len(shape))
        parameters = _as_context(context, inputs, tuple(x.shape), len(shape))
        model = model[:] if isinstance(model, FieldChain) else model
        _check_inputs(inputs, parameters, channels, model)
        group.check_same("x or context", inputs, parameters)
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        saved = Checkpoint(folder and folder / "training.safetensors", group)
        takes_laws = model is None and not saved.stages
        options = gathering.Options(model, domain, structure, channels, uniform, seed, takes_laws)
        if callable(y):
            y = OnArrays.wrap(y, may_need_tensors=True) if isinstance(x, np.ndarray) else y
            evaluate = evaluator(y, shape, folder and folder / "evaluations.sqlite", group)
            gathered = gathering.from_residual(evaluate, inputs, parameters, options, saved.version)
        else:
            outputs = _outputs(y, inputs, x.shape, len(shape))
            group.check_same("y", outputs)
            gathered = gathering.from_pairs(Dataset.of_pairs(inputs, outputs, parameters), options)
        found = gathered.structure, gathered.domain.channels
        settings = *found, uniform, seconds, steps, seed, repr(model)
        saved.require(f"{digest(*gathered.data)} {settings}{domain or ''}" if folder else "")
        budget = Budget(seconds, steps, progress, group)
        # Where values may come from a cache, their time says nothing of the residual's.
        budget.is_default &= folder is None and not isinstance(y, RowByRow)
        with budget.bar, untracked(), torch.enable_grad():
            trained = pipeline.train(gathered, options, budget, saved)
            budget.show(1.0)
    report = replace(trained.report, failed_samples=len(inputs) - gathered.data.samples)
    if domain is not None:
        trained = FieldChain(*trained._layers, domain=domain, uniform=uniform)
    trained.report = report
    assessment.warn_if_poor(report)
    return trained


def _channels_on(domain: Any, x: Any, channels: int, structure: str) -> int:
    """Require that the samples have the shape of the domain, and return the number of channels."""
    shape = tuple(np.shape(x))
    if domain is None:
        if len(shape) > 2:
            warnings.warn(
                f"x has shape {shape}, which is taken as {math.prod(shape[:-1]):,} samples of "
                f"{shape[-1]} unknowns. If they are fields, pass domain=torch_mfn.Grid{shape[1:]}. "
                "If not, reshape x to two axes.",
                stacklevel=3,
            )
        return channels
    check_domain(domain)
    if shape[-len(domain.shape) :] != domain.shape:
        raise ValueError(
            f"x has shape {shape}, but {domain} needs (..., {', '.join(map(str, domain.shape))}). "
            "Reshape x, with any channels last, or correct the domain."
        )
    if channels not in (1, domain.channels):
        raise ValueError(
            f"channels is {channels}, but {domain} has {domain.channels}. Leave it out."
        )
    if structure != "auto" and (isinstance(domain, Graph) or len(domain.sizes) > 1):
        raise ValueError(
            f"structure={structure!r} is for a line, and not for {domain}. Leave it out."
        )
    return domain.channels


def _check_options(
    model: Layer | None, structure: str, seconds: float | None, steps: int | None
) -> None:
    if model is not None:
        base.check_layer_type("model", model)
    if structure not in STRUCTURES:
        raise ValueError(f"structure is {structure!r}. Choose one of {STRUCTURES}.")
    check_allowance(seconds, steps)


def _as_context(context: Any, inputs: Tensor, shape: tuple[int, ...], rank: int) -> Tensor:
    """Return the context as `(samples, p)`, where p is 0 if there is none."""
    if context is None:
        return inputs[:, :0]
    rows = as_samples("context", context)
    batch = tuple(shape[:-rank])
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


def _check_inputs(inputs: Tensor, parameters: Tensor, channels: int, model: Layer | None) -> None:
    """Raise for what does not suit x now, before any costly evaluation."""
    if inputs.shape[1] % channels:
        raise ValueError(
            f"x has n = {inputs.shape[1]}, which is no multiple of channels={channels}. "
            "Interleave the channels, as by (..., sites, channels).flatten(-2)."
        )
    if model is not None:
        with untracked():
            problem = Problem(model.to(inputs), inputs, parameters if parameters.shape[1] else None)
            problem.take(slice(1)).linearize(inputs[:1])


def _outputs(y: Tensor, inputs: Tensor, shape: tuple[int, ...], rank: int) -> Tensor:
    outputs = as_samples("y", y, rank)
    if tuple(y.shape) != tuple(shape):
        raise ValueError(
            f"x has shape {tuple(shape)}, but y has {tuple(y.shape)}. "
            "Each input of n numbers needs one output of n numbers."
        )
    check_alike("y", outputs, "x", inputs)
    return outputs
