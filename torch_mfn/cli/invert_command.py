"""`torch-mfn invert`: from a model file and targets to the inputs that give them."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_mfn.blackbox.solver import Options, Solver
from torch_mfn.distributed import ProcessGroup
from torch_mfn.files import data_file
from torch_mfn.layers import Layer
from torch_mfn.newton import Solution, invert

from . import residuals
from .inputs import read_known, read_model_and_data
from .outputs import check_outputs, is_distributed, write_solution


def add_arguments(add: Callable[..., Any]) -> None:
    """Declare the arguments that are this command's own."""
    add("model", help="a file from fit")
    add("y", help="targets")
    add("--residual", help=f"solve this, with the model as its guide: {residuals.HELP}")
    residuals.add_arguments(add)
    add("--plot", type=Path, metavar="PNG", help="draw how the errors fell")
    add("--rtol", type=float, help="relative tolerance")
    add("--atol", type=float, help="absolute tolerance")
    add("--limit", type=int, default=200, help="steps or evaluations for each sample")


def run(options: argparse.Namespace) -> int:
    """Find the inputs that give the targets, under the model or under the true residual."""
    data_file.check_destination(options.output)
    called = residuals.files_of(options.residual) if options.residual else []
    check_outputs(options, [options.model, options.y, *called])
    if not options.residual and (options.checkpoint or options.timeout):
        raise ValueError("--checkpoint and --timeout are for the calls of a --residual. Give one.")
    model, (y, layout) = read_model_and_data(options.y, options)
    settings: dict[str, Any] = {"rtol": options.rtol, "atol": options.atol, "check": False}
    settings |= {"context": read_known(y, options), "distributed": is_distributed()}
    with torch.no_grad():
        if options.residual:
            residual = residuals.read_residual(options.residual, options)
            solution = _solve(residual, y, model, options, settings["context"])
        else:
            solution = invert(model, y, max_steps=options.limit, **settings)
    return write_solution(solution, layout, options)


def _solve(
    residual: Callable[..., Any],
    y: Tensor,
    model: Layer,
    options: argparse.Namespace,
    context: Tensor | None,
) -> Solution:
    """Do what `root` does, with each rank's values kept in any checkpoint."""
    rank = ProcessGroup.of(is_distributed()).rank
    folder = options.checkpoint and options.checkpoint / f"invert-{rank}"
    solver = Solver(residual, model, seconds=0, checkpoint=folder, progress=False)
    asked = Options(options.rtol, options.atol, None, False, options.limit, False, at_once=True)
    return solver._solve(y, None, context, asked, is_distributed())
