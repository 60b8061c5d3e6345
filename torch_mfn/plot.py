"""Pictures of training and of solves. They need matplotlib, which the extra `plot` installs.

Each function draws on `axes` if you give some, and returns the figure, to show or to `savefig`.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .layers import Chain, Layer, base
from .newton import Solution
from .surrogate import Report

__all__ = ["convergence", "fields", "training"]

_MOST_CURVES = 200


def _axes(given: Any) -> Any:
    if given is not None:
        return given
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need matplotlib. Install torch-mfn[plot].") from None
    return Figure(figsize=(6, 3.6), layout="constrained").subplots()


def training(model: Chain, *, axes: Any = None) -> Any:
    """The training and the validation error of a chain from `fit`, against optimiser steps.

    Steps that went to other chains leave gaps in the count.
    """
    report = getattr(model, "report", None)
    if not isinstance(report, Report) or not report.history:
        raise ValueError("This model has no record of training. Give one that fit returned.")
    axes, (steps, *errors) = _axes(axes), zip(*report.history, strict=True)
    for values, label in zip(errors, ("training", "validation"), strict=True):
        axes.semilogy(steps, values, label=label)
    axes.set(title=report.architecture, xlabel="optimiser steps", ylabel="relative error")
    axes.legend()
    return axes.figure


def fields(
    model: Layer, x: Tensor, y: Tensor, *, context: Tensor | None = None, axes: Any = None
) -> Any:
    """`model(x)` beside the true outputs `y`, for the first three samples and each channel."""
    if x.shape != y.shape:
        raise ValueError(f"x has shape {tuple(x.shape)}, but y has {tuple(y.shape)}. Match them.")
    with torch.no_grad():
        predicted = base.evaluate(model, x, context)
    axes, channels = _axes(axes), max(getattr(part, "channels", 1) for part in model.modules())
    for values, style, label in ((y, "-", "truth"), (predicted, "k:", "surrogate")):
        curves = values.reshape(-1, x.shape[-1] // channels, channels)[:3].mT.flatten(0, 1)
        axes.plot(curves.mT.numpy(force=True), style)[0].set_label(label)
    axes.set(xlabel="site", ylabel="output")
    axes.legend()
    return axes.figure


def convergence(solutions: Solution | Mapping[str, Solution], *, axes: Any = None) -> Any:
    """Each sample's residual against the true evaluations of `root`, or the steps of `invert`.

    Several solutions are compared if given by name. A cross marks the end of a sample that failed.
    """
    axes = _axes(axes)
    named = {"": solutions} if isinstance(solutions, Solution) else solutions
    stepped = False
    for i, (name, solution) in enumerate(named.items()):
        flat = solution._map(lambda f, s=solution: f.reshape(-1, *f.shape[s.status.ndim :]).cpu())
        lengths = (~flat.history.isnan()).sum(1)
        stepped |= not torch.equal(lengths, flat.evaluations)
        # The slowest and the failed are the ones to see, so they are never thinned out.
        order = (lengths + ~flat.converged * flat.history.shape[1]).argsort(descending=True)
        rest = order[_MOST_CURVES // 2 :: max(1, 2 * len(order) // _MOST_CURVES)]
        label = f"{name}{': ' * bool(name)}{int(flat.converged.sum())} of {len(order)} converged"
        for row in [*order[: _MOST_CURVES // 2], *rest]:
            curve = flat.history[row, : lengths[row]].numpy(force=True)
            marks = {} if flat.converged[row] else {"marker": "x", "markevery": [len(curve) - 1]}
            counts = range(1, len(curve) + 1)
            axes.semilogy(counts, curve, color=f"C{i}", alpha=0.5, lw=0.8, label=label, **marks)
            label = ""
    axes.set(xlabel="iterates" if stepped else "evaluations of F", ylabel="|F(x) - y|")
    axes.legend()
    return axes.figure
