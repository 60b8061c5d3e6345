"""`torch-mfn fit`: from data files or a residual to a model file."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch_mfn import plot
from torch_mfn.domain import STRUCTURES, Grid
from torch_mfn.files import save
from torch_mfn.surrogate import fit

from . import residuals
from .inputs import is_series, read_known, read_samples, refuse_transposed
from .outputs import check_outputs, draw, is_distributed, is_first_rank


def add_arguments(add: Callable[..., Any]) -> None:
    """Declare the arguments that are this command's own."""
    add("x", help="inputs, a sample in each row")
    add("y", help=f"outputs, or {residuals.HELP}")
    residuals.add_arguments(add)
    add("--plot", type=Path, metavar="PNG", help="draw how the errors fell")
    add("--structure", choices=STRUCTURES, default="auto")
    add("--channels", type=int, help="numbers at each site, interleaved along a row")
    add("--uniform", action="store_true", help="the same weights at every site, for any length")
    add("--seconds", type=float, help="time for training (default: 60)")
    add("--steps", type=int, help="a limit on optimiser steps")
    add("--seed", type=int, default=0)


def run(options: argparse.Namespace) -> int:
    """Train a surrogate on pairs, or on a residual that it calls."""
    is_called = residuals.names_a_residual(options.y)
    check_outputs(
        options, [options.x, *(residuals.files_of(options.y) if is_called else [options.y])]
    )
    domain = None
    structure = options.structure
    if options.shape:
        periodic = structure == "periodic"
        domain = Grid(*options.shape, channels=options.channels or 1, periodic=periodic)
        structure = "auto" if periodic else structure
    x, layout = read_samples(options.x, options, domain)
    series = is_series(options)
    channels = 1 if domain else layout.channels
    if series and options.channels not in (None, channels):
        raise ValueError(
            f"--channels is {options.channels}, but the series has {channels} columns."
        )
    y: Any
    if is_called:
        y = residuals.read_residual(options.y, options)
    else:
        y = read_samples(options.y, options, domain)
        refuse_transposed(options.y, y, x[0].numel(), options.x)
        y = y.values
    model = fit(
        x,
        y,
        domain=domain,
        structure=structure,
        channels=options.channels or channels,
        uniform=options.uniform or series,
        seconds=options.seconds,
        steps=options.steps,
        seed=options.seed,
        progress=not options.quiet,
        context=read_known(x, options),
        checkpoint=options.checkpoint,
        distributed=is_distributed(),
    )
    if is_first_rank():
        save(model, options.output)
        print(model.report)
        draw(lambda: plot.training(model), options)
    return 0
