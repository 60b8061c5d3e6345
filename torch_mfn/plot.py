"""Pictures of training and of solves. They need matplotlib, which the extra `plot` installs.

Each function returns the figure, to show or to `savefig`.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_mfn.layers import Chain, Layer, base
from torch_mfn.solvers import Solution
from torch_mfn.surrogate import Report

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
    """Draw the training and the validation error of a chain from `fit`, against optimiser steps.

    Args:
        model: The chain. Steps that went to other candidates leave gaps in its count.
        axes: The matplotlib axes to draw on. By default a new figure is made.

    Example:
        >>> from torch_mfn import fit
        >>> model = fit(torch.randn(32, 8), lambda x: x + x.tanh(), steps=20, progress=False)
        >>> training(model).axes[0].get_xlabel()
        'optimiser steps'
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
    """Draw `model(x)` beside the true outputs, for the first three samples and each channel.

    Args:
        model: A layer or a chain.
        x: The inputs, `(..., n)`.
        y: Their true outputs.
        context: Known parameters, `(..., p)`, if the model takes them.
        axes: The matplotlib axes to draw on. By default a new figure is made.

    Example:
        >>> from torch_mfn import BandedLayer
        >>> x = torch.randn(3, 16)
        >>> len(fields(BandedLayer(), x, x.tanh()).axes[0].lines)
        6
    """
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
    """Draw each sample's residual against the evaluations of `root`, or the steps of `invert`.

    A cross marks the end of a sample that failed.

    Args:
        solutions: One solution, or several by name, to compare them.
        axes: The matplotlib axes to draw on. By default a new figure is made.

    Example:
        >>> from torch_mfn import BandedLayer, invert
        >>> len(convergence(invert(BandedLayer(), torch.randn(5, 16))).axes[0].lines)
        5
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
