"""Parsing the command line, running a command, and turning what it raises into an exit code."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_mfn import __version__

from . import fit_command, invert_command, predict_command
from .inputs import grid_sizes
from .outputs import BAD_INPUT, INTERRUPTED, say

_COMMANDS: dict[str, Any] = {
    "fit": fit_command,
    "predict": predict_command,
    "invert": invert_command,
}
_FILES = (
    "Data files are .npy, .npz, .pt, .mat or delimited text. FILE:NAME picks a variable, and "
    "indices and .T may follow, as in 'run.mat:u[:,:-1].T'."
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
        say(f"error: {error}")
        return BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-mfn", description="Fit a banded surrogate to a map, and invert it."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    for name, command in _COMMANDS.items():
        summary = command.run.__doc__
        arguments = commands.add_parser(name, help=summary, description=summary, epilog=_FILES)
        arguments.set_defaults(run=command.run)
        command.add_arguments(add := arguments.add_argument)
        add("-o", "--output", type=Path, required=True, help="the file to write")
        add("--series", action="store_true", help="rows are time steps, and columns channels")
        add("--segment", type=int, metavar="ROWS", help="the series restarts every ROWS rows")
        add(
            "--shape", type=grid_sizes, metavar="24x32", help="each sample is a grid of these sizes"
        )
        add("--context", metavar="FILE", help="known parameters, a row for each sample")
    return parser
