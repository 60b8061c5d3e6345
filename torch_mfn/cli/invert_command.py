"""`torch-mfn invert`: from a model file and targets to the inputs that give them."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_mfn.distributed import ProcessGroup
from torch_mfn.files import data_file
from torch_mfn.online import root
from torch_mfn.solvers import invert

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
            if options.checkpoint:
                residual = _recorded(residual, options.checkpoint, tuple(y.shape[1:]))
            solution = root(residual, y, model, max_evaluations=options.limit, **settings)
        else:
            solution = invert(model, y, max_steps=options.limit, **settings)
    return write_solution(solution, layout, options)


def _recorded(residual: Callable[..., Any], folder: Path, shape: tuple[int, ...]) -> Any:
    """Return the residual with its values kept as a `Solver` keeps them, for a run to replay."""
    from torch_mfn.online.evaluator import Evaluator
    from torch_mfn.online.journal import Journal

    rank = ProcessGroup.of(is_distributed()).rank
    evaluator = Evaluator(residual, Journal(folder / f"invert-{rank}"), shape)

    def recorded(x: Tensor, context: Tensor | None = None) -> Tensor:
        return evaluator(x.flatten(1), context).view(x.shape)

    return recorded
