"""`torch-mfn solve`: from a residual and targets to the inputs that give them, with no model."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_mfn.blackbox import Solver
from torch_mfn.domain import Grid
from torch_mfn.files import data_file, read_data
from torch_mfn.files.data_file import read_matrix

from . import residuals
from .inputs import Samples, read_known, read_model_and_data, read_samples, refuse_transposed
from .outputs import check_outputs, is_distributed, tell, write_solution


def add_arguments(add: Callable[..., Any]) -> None:
    """Declare the arguments that are this command's own."""
    add("residual", help=residuals.HELP)
    add("y", nargs="?", help="targets, a sample in each row")
    add("--start", metavar="FILE", help="one start for all, or one for each (default: zero)")
    add("--model", help="a file from fit, as a head start")
    add("--sparsity", metavar="FILE", help="a matrix that is zero wherever the Jacobian is")
    add("--scale", metavar="SIZE", help="the typical size of the unknowns: a number or a file")
    add("--fixed-point", action="store_true", help="solve x = G(x); y then holds the starts")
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
    if options.fixed_point and options.y is None:
        options.y = options.start
        options.start = None
    if options.y is None or (options.fixed_point and options.start):
        raise ValueError("Give one file of targets, or with --fixed-point one of starts.")
    files = [options.y, options.start, options.model, options.sparsity, options.scale]
    check_outputs(options, [*files, *residuals.files_of(options.residual)])
    if is_distributed():
        raise ValueError(
            "solve learns from one target after another, so use --workers, not torchrun."
        )
    model = None
    domain = Grid(*options.shape, channels=options.channels) if options.shape else None
    if options.model:
        model, targets = read_model_and_data(options.y, options)
        domain = None
    else:
        targets = read_samples(options.y, options, domain)
    x0: Tensor | None
    if options.fixed_point:
        targets = _for_each_context(targets, options)
        y = None
        x0 = targets.values
    else:
        y = targets.values
        x0 = _read_start(targets, options, domain or getattr(model, "domain", None))
    bounds = options.low, options.high
    solver = Solver(
        residuals.read_residual(options.residual, options),
        model,
        sparsity=options.sparsity and read_matrix(options.sparsity),
        scale=options.scale and _read_scale(options.scale),
        fixed_point=options.fixed_point,
        domain=domain,
        bounds=None if bounds == (None, None) else bounds,
        seconds=options.seconds,
        seed=options.seed,
        checkpoint=options.checkpoint,
        progress=not options.quiet,
    )
    solution = solver.solve(
        y,
        x0,
        context=read_known(targets.values, options),
        rtol=options.rtol,
        atol=options.atol,
        max_evaluations=options.limit,
        check=False,
    )
    tell(f"{solver.evaluations:,} evaluations in all")
    return write_solution(solution, targets.layout, options)


def _read_scale(text: str) -> float | Tensor:
    try:
        return float(text)
    except ValueError:
        return read_data(text).flatten()


def _for_each_context(starts: Samples, options: argparse.Namespace) -> Samples:
    """Repeat a single start for each row of the context."""
    if options.context is None or len(starts.values) > 1:
        return starts
    context = read_data(options.context)
    if context.ndim != 2 or len(context) == 1:
        return starts
    values = starts.values.expand(len(context), *starts.values.shape[1:])
    shape = starts.layout.shape
    sample = shape[1:] if shape[0] == 1 and len(shape) > 1 else shape
    return Samples(values, starts.layout._replace(shape=(len(context), *sample)))


def _read_start(targets: Samples, options: argparse.Namespace, domain: Any) -> Tensor | None:
    if options.start is None:
        return None
    y = targets.values
    starts = read_samples(options.start, options, domain)
    x0 = starts.values
    n = y[0].numel()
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
