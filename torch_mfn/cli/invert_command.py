"""`torch-mfn invert`: from a model file and targets to the inputs that give them."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from torch_mfn import plot
from torch_mfn.online import root
from torch_mfn.solvers import invert

from .inputs import import_residual, read_known, read_model_and_data
from .outputs import check_plot, draw, is_distributed, is_first_rank, write_result


def add_arguments(add: Callable[..., Any]) -> None:
    """Declare the arguments that are this command's own."""
    add("model", help="a file from fit")
    add("y", help="targets")
    add("--workers", type=int, help="the function takes one NumPy sample; processes for it")
    add("--plot", type=Path, metavar="PNG", help="draw how the errors fell")
    add("--residual", metavar="MODULE:FUNCTION", help="solve this, with the model as its guide")
    add("--rtol", type=float, help="relative tolerance")
    add("--atol", type=float, help="absolute tolerance")
    add("--limit", type=int, default=200, help="steps or evaluations for each sample")


def run(options: argparse.Namespace) -> int:
    """Find the inputs that give the targets, under the model or under the true residual."""
    model, y, shape = read_model_and_data(options.y, options)
    check_plot(options)
    settings: dict[str, Any] = {"rtol": options.rtol, "atol": options.atol, "check": False}
    settings |= {"context": read_known(y, options), "distributed": is_distributed()}
    with torch.no_grad():
        if options.residual:
            residual = import_residual(options.residual, options)
            solution = root(residual, y, model, max_evaluations=options.limit, **settings)
        else:
            solution = invert(model, y, max_steps=options.limit, **settings)
    if not is_first_rank():
        return 0
    print(
        f"{int(solution.converged.sum())} of {solution.converged.numel()} converged, with a median "
        f"of {int(solution.evaluations.median())} evaluations"
    )
    code = write_result(solution.x, solution.converged, solution.explain, shape, "x", options)
    draw(lambda: plot.convergence(solution), options)
    return code
