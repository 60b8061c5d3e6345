"""Pictures of training and of solves. They need matplotlib, which the extra `plot` installs.

Each function returns the figure, to show or to `savefig`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.blackbox import Solver
from torch_mfn.layers import Chain, Layer, base
from torch_mfn.layers.field_chain import FieldChain
from torch_mfn.newton import Branch, Solution
from torch_mfn.surrogate import Report

from .domain import Graph, Grid

__all__ = ["branch", "convergence", "cost", "fields", "training"]

# More curves than these would only hide each other.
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
    axes = _axes(axes)
    steps, *errors = zip(*report.history, strict=True)
    for values, label in zip(errors, ("training", "validation"), strict=True):
        axes.semilogy(steps, values, label=label)
    axes.set(title=report.architecture, xlabel="optimiser steps", ylabel="relative error")
    axes.legend()
    return axes.figure


def fields(
    model: Layer,
    x: Tensor,
    y: Tensor,
    *,
    context: Tensor | None = None,
    axes: Any = None,
    domain: Grid | Graph | None = None,
    points: Any = None,
) -> Any:
    """Draw `model(x)` beside the true outputs.

    On a line these are curves, for the first three samples. On a grid or a mesh they are pictures
    of the first sample: the truth, the surrogate and their difference, with a row for each channel.
    Of a grid with three axes, the middle slice along the first is shown.

    Args:
        model: A layer or a chain.
        x: The inputs, as the model takes them.
        y: Their true outputs.
        context: Known parameters, `(..., p)`, if the model takes them.
        axes: The matplotlib axes to draw in. By default a new figure is made.
        domain: The grid or the graph, for a model that takes flat vectors.
        points: For a graph, the `(nodes, 2)` places of its nodes. By default they are laid out by
            their distances along its edges.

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
    axes = _axes(axes)
    shape = model._for_samples(x)[1]
    place: Any = model.domain if isinstance(model, FieldChain) else domain
    if domain is not None and domain.n != math.prod(shape):
        raise ValueError(f"A sample has shape {shape}, but {domain} has {domain.n} unknowns.")
    if isinstance(place, Grid) and isinstance(model, FieldChain):
        place = Grid(*shape[: len(place.sizes)], channels=place.channels)
    widest = max(getattr(part, "channels", 1) for part in model.modules())
    channels = place.channels if place else widest
    pair = [
        values.reshape(-1, math.prod(shape) // channels, channels).numpy(force=True)
        for values in (y, predicted)
    ]
    if isinstance(place, Graph) or (place and len(place.sizes) > 1):
        _draw_panels(axes, place, pair[0][0], pair[1][0], points)
        return axes.figure
    for values, style, label in zip(pair, ("-", "k:"), ("truth", "surrogate"), strict=True):
        axes.plot(np.hstack(list(values[:3])), style)[0].set_label(label)
    axes.set(xlabel="site", ylabel="output")
    axes.legend()
    return axes.figure


def _draw_panels(
    axes: Any, domain: Grid | Graph, truth: np.ndarray, guess: np.ndarray, points: Any
) -> None:
    """Draw `(sites, channels)` fields side by side, with the first two on one scale."""
    axes.set_axis_off()
    if isinstance(domain, Graph):
        points = _lay_out(domain) if points is None else np.asarray(points)
        if points.shape != (domain.sites, 2):
            raise ValueError(f"points has shape {points.shape}, but must be ({domain.sites}, 2).")
    for row, (true, guessed) in enumerate(zip(truth.T, guess.T, strict=True)):
        error = float(np.nanmax(abs(guessed - true))) or 1.0
        scale = {"vmin": np.nanmin(true), "vmax": np.nanmax(true)}
        panels = [("truth", true, scale), ("surrogate", guessed, scale)]
        panels += [
            ("difference", guessed - true, {"vmin": -error, "vmax": error, "cmap": "RdBu_r"})
        ]
        for column, (title, values, colours) in enumerate(panels):
            height = 1 / domain.channels
            panel = axes.inset_axes(
                (column / 3 + 0.01, 1 - (row + 0.8) * height, 0.31, 0.72 * height)
            )
            if isinstance(domain, Graph):
                ends = points[np.transpose(domain._adjacency().nonzero())]
                gaps = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
                panel.plot(*gaps.reshape(-1, 2).T, color="0.8", lw=0.3, zorder=0)
                drawn = panel.scatter(*points.T, min(40, 4000 / len(points)), values, **colours)
            else:
                planes = values.reshape(-1, *domain.sizes[-2:])
                drawn = panel.imshow(planes[len(planes) // 2], origin="lower", **colours)
            panel.set(title=title if row == 0 else "", xticks=[], yticks=[], aspect="equal")
            bar = panel.inset_axes((0, -0.1, 1, 0.05))
            axes.figure.colorbar(drawn, bar, orientation="horizontal").ax.tick_params(labelsize=7)


def _lay_out(graph: Graph) -> np.ndarray:
    """Return places for the nodes, by the pivot scaling of Brandes and Pich (2007)."""
    from scipy.sparse.csgraph import dijkstra

    pivots = np.linspace(0, graph.sites - 1, 32).astype(int)
    hops = dijkstra(graph._adjacency(), indices=pivots, unweighted=True)
    squares = np.nan_to_num(hops, posinf=hops[np.isfinite(hops)].max() + 2) ** 2
    squares -= squares.mean(0) + squares.mean(1, keepdims=True) - squares.mean()
    _, sizes, directions = np.linalg.svd(squares, full_matrices=False)
    return np.pad(directions.T * np.sqrt(sizes), ((0, 0), (0, 1)))[:, :2]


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
        solution = solution._map(torch.as_tensor)
        flat = solution._map(lambda f, s=solution: f.reshape(-1, *f.shape[s.status.ndim :]).cpu())
        lengths = (~flat.history.isnan()).sum(1)
        stepped |= not torch.equal(lengths, flat.evaluations)
        # The slowest and the failed are the ones to see, so they are never thinned out.
        order = (lengths + ~flat.converged * flat.history.shape[1]).argsort(descending=True)
        rest = order[_MOST_CURVES // 2 :: max(1, 2 * len(order) // _MOST_CURVES)]
        label = f"{int(flat.converged.sum())} of {len(order)} converged"
        if name:
            label = f"{name}: {label}"
        for row in [*order[: _MOST_CURVES // 2], *rest]:
            curve = flat.history[row, : lengths[row]].numpy(force=True)
            marks = {} if flat.converged[row] else {"marker": "x", "markevery": [len(curve) - 1]}
            counts = range(1, len(curve) + 1)
            axes.semilogy(counts, curve, color=f"C{i}", alpha=0.5, lw=0.8, label=label, **marks)
            label = ""
    axes.set(xlabel="iterates" if stepped else "evaluations of F", ylabel="|F(x) - y|")
    axes.legend()
    return axes.figure


def cost(solvers: Solver | Mapping[str, Solver | Sequence[float]], *, axes: Any = None) -> Any:
    """Draw the total evaluations of F as the solves accumulate, with all probes and training.

    Args:
        solvers: One solver, or several by name. Any other method is given as its evaluations for
            each target in turn. Its curve ends at the first that is not finite.
        axes: The matplotlib axes to draw on. By default a new figure is made.

    Example:
        >>> solver = Solver(torch.sinh)
        >>> _ = solver.solve(torch.rand(5, 3, dtype=torch.float64))
        >>> len(cost({"ours": solver, "theirs": [14] * 5}).axes[0].lines)
        2
    """
    axes = _axes(axes)
    named = {"Solver": solvers} if isinstance(solvers, Solver) else solvers
    for name, given in named.items():
        if isinstance(given, Solver):
            axes.plot(*zip(*given._totals, strict=True), label=name)
        else:
            axes.plot(np.cumsum([0, *given]), label=name)
    axes.set(xlabel="targets", ylabel="evaluations of F in all", xlim=(0, None), ylim=(0, None))
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3, frameon=False)
    return axes.figure


def branch(found: Branch, measure: Callable[[Any], Any] | None = None, *, axes: Any = None) -> Any:
    """Draw a branch against its parameter, with a dot at each fold and a cross where it failed.

    Args:
        found: The result of `Solver.follow`.
        measure: Takes one solution and returns the number to draw. By default that is its entry of
            the largest size.
        axes: The matplotlib axes to draw on. By default a new figure is made.

    Example:
        >>> found = Solver(lambda x, p: x**2 + p**2 - 1).follow([1.0], 0, 2)
        >>> branch(found).axes[0].get_xlabel()
        'parameter'
    """
    axes = _axes(axes)
    largest = "the largest entry of x"
    values = np.array([float((measure or _largest_entry)(x)) for x in found.x])
    parameter = np.array(found.parameter.tolist())
    folds = [abs(parameter - fold).argmin() for fold in found.folds.tolist()]
    marks = {"marker": "x", "markevery": [-1]} if found.status and len(values) else {}
    (curve,) = axes.plot(parameter, values, **marks)
    axes.plot(parameter[folds], values[folds], "o", color=curve.get_color())
    axes.set(xlabel="parameter", ylabel="" if measure else largest)
    return axes.figure


def _largest_entry(x: Any) -> Any:
    return x.reshape(-1)[abs(x).argmax()]
