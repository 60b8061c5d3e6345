"""`torch-mfn solve`: from a residual and targets to the inputs that give them, with no model."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_mfn.blackbox import Solver
from torch_mfn.domain import Grid
from torch_mfn.files import data_file

from . import residuals
from .inputs import Samples, read_known, read_model_and_data, read_samples, refuse_transposed
from .outputs import check_outputs, is_distributed, tell, write_solution


def add_arguments(add: Callable[..., Any]) -> None:
    """Declare the arguments that are this command's own."""
    add("residual", help=residuals.HELP)
    add("y", help="targets, a sample in each row")
    add("--start", metavar="FILE", help="one start for all, or one for each (default: zero)")
    add("--model", help="a file from fit, as a head start")
    residuals.add_arguments(add)
    add("--plot", type=Path, metavar="PNG", help="draw how the errors fell")
    add("--rtol", type=float, help="relative tolerance")
    add("--atol", type=float, help="absolute tolerance")
    add("--limit", type=int, help="evaluations for each sample (default: 600 + n)")
    add("--low", type=float, help="no unknown is tried below this")
    add("--high", type=float, help="no unknown is tried above this")
    add("--channels", type=int, default=1, help="with --shape, the numbers at each site")
    add("--seconds", type=float, help="time for training (default: at most the residual's own)")
    add("--seed", type=int, default=0)


def run(options: argparse.Namespace) -> int:
    """Find the inputs that give the targets, and learn from each solve for the next."""
    data_file.check_destination(options.output)
    check_outputs(
        options, [options.y, options.start, options.model, *residuals.files_of(options.residual)]
    )
    if is_distributed():
        raise ValueError(
            "solve learns from one target after another, so use --workers, not torchrun."
        )
    model, domain = None, Grid(*options.shape, channels=options.channels) if options.shape else None
    if options.model:
        (model, targets), domain = read_model_and_data(options.y, options), None
    else:
        targets = read_samples(options.y, options, domain)
    y, bounds = targets.values, (options.low, options.high)
    x0 = _read_start(targets, options, domain or getattr(model, "domain", None))
    solver = Solver(
        residuals.read_residual(options.residual, options), model, domain=domain,
        bounds=None if bounds == (None, None) else bounds, seconds=options.seconds,
        seed=options.seed, checkpoint=options.checkpoint, progress=not options.quiet,
    )  # fmt: skip
    solution = solver.solve(
        y, x0, context=read_known(y, options), rtol=options.rtol, atol=options.atol,
        max_evaluations=options.limit, check=False,
    )  # fmt: skip
    tell(f"{solver.evaluations:,} evaluations in all")
    return write_solution(solution, targets.layout, options)


def _read_start(targets: Samples, options: argparse.Namespace, domain: Any) -> Tensor | None:
    if options.start is None:
        return None
    y, starts = targets.values, read_samples(options.start, options, domain)
    x0, n = starts.values, y[0].numel()
    if x0.shape == (n, 1) and n > 1:
        tell(f"{options.start} is one column, so it is taken as the one start.")
        x0 = x0.mT
    else:
        refuse_transposed(options.start, starts, n, options.y)
    if x0.shape[1:] != y.shape[1:] or len(x0) not in (1, len(y)):
        raise ValueError(
            f"{options.start} has shape {starts.layout.shape}, but {options.y} has "
            f"{targets.layout.shape}. Give one start of {n} numbers, or one for each target."
        )
    return x0.to(y)
