"""Parsing the command line, running a command, and turning what it raises into an exit code."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torch_mfn import __version__

from . import fit_command, info_command, invert_command, predict_command, solve_command
from .inputs import grid_sizes, usable_device
from .outputs import BAD_INPUT, INTERRUPTED, say

_COMMANDS: dict[str, Any] = {
    "solve": solve_command,
    "fit": fit_command,
    "predict": predict_command,
    "invert": invert_command,
    "info": info_command,
}
_FILES = (
    "Data files are .npy, .npz, .pt, .mat, .h5, .nc, .parquet, .xlsx or text. FILE:NAME picks a "
    "variable, and FILE:a,b columns. Indices and .T may follow, as in 'run.mat:u[:,:-1].T'."
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, and return its exit code."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            return options.run(options)
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
    except (ImportError, MemoryError, OSError, RuntimeError, TypeError, ValueError) as error:
        is_full = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if is_full or "can't allocate memory" in str(error):
            detail = f" ({str(error).splitlines()[0][:200]})" if str(error) else ""
            say(f"error: out of memory{detail}. Take fewer samples at a time, as in FILE[:1000].")
        else:
            say(f"error: {str(error) or type(error).__name__}")
        return BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-mfn", description="Solve F(x) = y many times, when F is expensive."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    for name, command in _COMMANDS.items():
        summary = command.run.__doc__
        arguments = commands.add_parser(name, help=summary, description=summary, epilog=_FILES)
        arguments.set_defaults(run=command.run)
        add = arguments.add_argument
        command.add_arguments(add)
        if command is info_command:
            continue
        add("-o", "--output", type=Path, required=True, help="the file to write")
        add("--series", action="store_true", help="rows are time steps, and columns channels")
        add("--segment", type=int, metavar="ROWS", help="the series restarts every ROWS rows")
        add(
            "--shape", type=grid_sizes, metavar="24x32", help="each sample is a grid of these sizes"
        )
        add("--context", metavar="FILE", help="known parameters, a row for each sample")
        add("--device", type=usable_device, default="cpu", help="where to compute, such as cuda")
    return parser
