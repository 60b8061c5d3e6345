"""The command line: `torch-mfn fit | predict | invert`."""

import argparse
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from . import __version__, plot
from .atomic import check_writable, write_atomically
from .checks import as_count, name_samples
from .files import datafile, load, read_data, save
from .files.selection import Selection
from .layers import Layer, base
from .newton import invert, root
from .surrogate import Simulator, fit
from .surrogate.architectures import STRUCTURES

FAILED_SAMPLES, BAD_INPUT, INTERRUPTED = 1, 2, 130
_FILES = (
    "Data files are .npy, .npz, .pt, .mat or delimited text. FILE:NAME picks a variable, and "
    "indices and .T may follow, as in 'run.mat:u[:,:-1].T'."
)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return options.run(options)
    except KeyboardInterrupt:
        _say("interrupted")
        return INTERRUPTED
    except (ImportError, MemoryError, OSError, RuntimeError, TypeError, ValueError) as error:
        _say(f"error: {error}")
        return BAD_INPUT


def _say(message: str) -> None:
    print(f"torch-mfn: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-mfn", description="Fit a banded surrogate to a map, and invert it."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[..., int], name: str, **positional: str) -> Callable[..., Any]:
        own = commands.add_parser(name, help=run.__doc__, description=run.__doc__, epilog=_FILES)
        own.set_defaults(run=run)
        add = own.add_argument
        for argument, meaning in positional.items():
            add(argument, help=meaning)
        add("-o", "--output", type=Path, required=True, help="the file to write")
        add("--series", action="store_true", help="rows are time steps, and columns channels")
        add("--segment", type=int, metavar="ROWS", help="the series restarts every ROWS rows")
        add("--context", metavar="FILE", help="known parameters, a row for each sample")
        if name != "predict":
            add("--workers", type=int, help="the function takes one NumPy sample; processes for it")
            add("--plot", type=Path, metavar="PNG", help="draw how the errors fell")
        return add

    add = command(_fit, "fit", x="inputs, a sample in each row", y="outputs, or module:function")
    add("--structure", choices=STRUCTURES, default="auto")
    add("--channels", type=int, help="numbers at each site, interleaved along a row")
    add("--uniform", action="store_true", help="the same weights at every site, for any length")
    add("--seconds", type=float, help="time for training (default: 60)")
    add("--steps", type=int, help="a limit on optimiser steps")
    add("--seed", type=int, default=0)
    add("--checkpoint", type=Path, metavar="FOLDER", help="keep progress here, and resume from it")
    add("--quiet", action="store_true", help="show no progress bar")
    command(_predict, "predict", model="a file from fit", x="inputs")
    add = command(_invert, "invert", model="a file from fit", y="targets")
    add("--residual", metavar="MODULE:FUNCTION", help="solve this, with the model as its guide")
    add("--rtol", type=float, help="relative tolerance")
    add("--atol", type=float, help="absolute tolerance")
    add("--limit", type=int, default=200, help="steps or evaluations for each sample")
    return parser


def _fit(options: argparse.Namespace) -> int:
    """Train a surrogate on pairs, or on a residual that it calls."""
    check_writable(options.output)
    _check_plot(options)
    x, shape = _read(options.x, options)
    series = _is_series(options)
    channels = (shape[-1] if len(shape) > 1 else 1) if series else 1
    if series and options.channels not in (None, channels):
        raise ValueError(
            f"--channels is {options.channels}, but the series has {channels} columns."
        )
    y: Any
    if _names_a_function(options.y):
        y = _residual(options.y, options)
    else:
        y = _read(options.y, options)[0]
    model = fit(
        x, y, structure=options.structure, channels=options.channels or channels,
        uniform=options.uniform or series, seconds=options.seconds, steps=options.steps,
        seed=options.seed, progress=not options.quiet, context=_context(x, options),
        checkpoint=options.checkpoint, distributed=_is_distributed(),
    )  # fmt: skip
    if _is_first():
        save(model, options.output)
        print(model.report)
        _draw(lambda: plot.training(model), options)
    return 0


def _predict(options: argparse.Namespace) -> int:
    """Apply a model to inputs."""
    model, x, shape = _model_and_data(options.x, options)
    with torch.no_grad():
        y = base.evaluate(model, x, _context(x, options))
    if not _is_first():
        return 0
    return _write(y, y.isfinite().all(-1), lambda _: "It is not finite.", shape, "y", options)


def _invert(options: argparse.Namespace) -> int:
    """Find the inputs that give the targets, under the model or under the true residual."""
    model, y, shape = _model_and_data(options.y, options)
    _check_plot(options)
    settings: dict[str, Any] = {"rtol": options.rtol, "atol": options.atol, "check": False}
    settings |= {"context": _context(y, options), "distributed": _is_distributed()}
    with torch.no_grad():
        if options.residual:
            residual = _residual(options.residual, options)
            solution = root(residual, y, model, max_evaluations=options.limit, **settings)
        else:
            solution = invert(model, y, max_steps=options.limit, **settings)
    if not _is_first():
        return 0
    print(
        f"{int(solution.converged.sum())} of {solution.converged.numel()} converged, with a median "
        f"of {int(solution.evaluations.median())} evaluations"
    )
    code = _write(solution.x, solution.converged, solution.explain, shape, "x", options)
    _draw(lambda: plot.convergence(solution), options)
    return code


def _is_distributed() -> bool:
    """Under torchrun the ranks share the work, and the first writes the result."""
    return "TORCHELASTIC_RUN_ID" in os.environ


def _is_first() -> bool:
    return not _is_distributed() or os.environ["RANK"] == "0"


def _check_plot(options: argparse.Namespace) -> None:
    """Before the work, whose result a late error would lose."""
    if options.plot:
        check_writable(options.plot)
        if (
            options.plot.suffix[1:].lower()
            not in plot._axes(None).figure.canvas.get_supported_filetypes()
        ):
            raise ValueError(f"{options.plot} has no picture's suffix. Use .png, .pdf or .svg.")


def _draw(figure: Callable[[], Any], options: argparse.Namespace) -> None:
    if options.plot:
        figure().savefig(content := io.BytesIO(), format=options.plot.suffix[1:].lower(), dpi=110)
        write_atomically(options.plot, content.getvalue())


def _context(samples: Tensor, options: argparse.Namespace) -> Tensor | None:
    if options.context is None:
        return None
    values = read_data(options.context).to(samples.dtype)
    column = values.ndim == 1 and len(values) == len(samples)
    return values[:, None] if column else values.reshape(-1, values.shape[-1])


def _is_series(options: argparse.Namespace) -> bool:
    return options.series or options.segment is not None


def _read(name: str, options: argparse.Namespace) -> tuple[Tensor, tuple[int, ...]]:
    """The file's samples as `(samples, n)`, and its own shape."""
    values = read_data(name)
    if not _is_series(options):
        return values.reshape(-1, values.shape[-1]), values.shape
    table = values[:, None] if values.ndim == 1 else values
    rows, channels = table.shape[-2:]
    length = rows if options.segment is None else as_count("--segment", options.segment, 1)
    if rows % length:
        raise ValueError(f"{name} has {rows} rows, which is no multiple of --segment {length}.")
    return table.reshape(-1, length * channels), values.shape


def _model_and_data(
    name: str, options: argparse.Namespace
) -> tuple[Layer, Tensor, tuple[int, ...]]:
    datafile.check_destination(options.output)
    model, (values, shape) = load(options.model), _read(name, options)
    channels = max(getattr(layer, "channels", 1) for layer in model.modules())
    columns = shape[-1] if len(shape) > 1 else 1
    if _is_series(options) and channels % columns:
        raise ValueError(f"{name} has {columns} columns, but the model has {channels} channels.")
    sized = any(getattr(layer, "sites", None) for layer in model.modules())
    if not _is_series(options) and not sized and columns == channels and len(values) > 1:
        raise ValueError(f"Each row of {name} is a single site. For a time series, pass --series.")
    return model.to(values.dtype), values, shape


def _write(
    values: Tensor, good: Tensor, explain: Callable[[Any], str], shape: tuple[int, ...],
    variable: str, options: argparse.Namespace,
) -> int:  # fmt: skip
    """A sample that failed is written as NaN, so that nobody takes it for an answer."""
    result = values.where(good[:, None], torch.nan).reshape(shape)
    datafile.write_array(options.output, result.numpy(), variable)
    if good.all():
        return 0
    samples, first = name_samples(~good)
    _say(f"{samples} failed, and were written as NaN. The first: {explain(first)}")
    return FAILED_SAMPLES


def _names_a_function(name: str) -> bool:
    is_data = Selection.parse(name, datafile.SUFFIXES).path != Path(name) or Path(name).exists()
    return not is_data and bool(re.fullmatch(r".+:[^\W\d]\w*", name))


def _residual(name: str, options: argparse.Namespace) -> Callable[..., Any]:
    """`module:function`, from the working directory or a package, or `file.py:function`."""
    source, _, attribute = name.rpartition(":")
    if not source:
        raise ValueError(f"{name} is not of the form module:function.")
    script = source.endswith(".py")
    sys.path.insert(0, os.path.abspath(Path(source).parent if script else "."))
    try:
        function = getattr(
            importlib.import_module(Path(source).stem if script else source), attribute
        )
    except Exception as error:
        raise ImportError(f"Cannot import {name}: {type(error).__name__}: {error}") from None

    if options.workers is not None:
        return Simulator(function, workers=options.workers, progress=not vars(options).get("quiet"))

    def residual(x: Tensor, *context: Tensor) -> Any:
        try:
            return function(x, *context)
        except Exception as error:
            raise RuntimeError(
                f"The residual {name} raised {type(error).__name__}: {error}. "
                f"It was given a tensor of shape {tuple(x.shape)}. For one NumPy sample at a time, "
                "pass --workers."
            ) from None

    return residual
