"""What the commands write: results, pictures, messages and exit codes."""

import argparse
import io
import os
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mfn import plot
from torch_mfn.atomic import check_writable, write_atomically
from torch_mfn.checks import name_samples
from torch_mfn.files import data_file
from torch_mfn.files.selection import Selection
from torch_mfn.newton import Solution

FAILED_SAMPLES = 1
BAD_INPUT = 2
INTERRUPTED = 130


class Layout(NamedTuple):
    """The shape of a data file, which a result gets too, and the channels that it implies."""

    shape: tuple[int, ...]
    is_complex: bool
    channels: int


def tell(message: str) -> None:
    """Print a line on the standard output, from one rank only."""
    if is_first_rank():
        print(message, flush=True)


def say(message: str) -> None:
    """Print a message on the standard error stream."""
    print(f"torch-mfn: {message}", file=sys.stderr)


def is_distributed() -> bool:
    """Return whether torchrun started this process, so that the ranks divide the work."""
    return "TORCHELASTIC_RUN_ID" in os.environ


def is_first_rank() -> bool:
    """Return whether this is the process that writes the results."""
    return not is_distributed() or os.environ["RANK"] == "0"


def check_outputs(options: argparse.Namespace, inputs: Iterable[str | None]) -> None:
    """Raise now if an output is an input or cannot be written, as a late error would lose work."""
    sources = [Selection.parse(name).path for name in (*inputs, options.context) if name]
    for path in filter(None, (options.output, vars(options).get("plot"))):
        check_writable(path)
        same = (
            path.resolve() == other.resolve() or _is_same_file(path, other) for other in sources
        )
        if any(same):
            raise ValueError(f"Writing {path} would destroy a file that is in use. Name another.")
        try:
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
        except OSError as error:
            raise OSError(
                f"Cannot write {path}: {error.strerror}. Choose another folder."
            ) from None
        sources.append(path)
    if vars(options).get("plot"):
        suffixes = plot._axes(None).figure.canvas.get_supported_filetypes()
        if options.plot.suffix[1:].lower() not in suffixes:
            raise ValueError(f"{options.plot} has no picture's suffix. Use .png, .pdf or .svg.")


def _is_same_file(path: Path, other: Path) -> bool:
    return path.exists() and other.exists() and path.samefile(other)


def draw(figure: Callable[[], Any], options: argparse.Namespace) -> None:
    """Write the picture that `figure()` makes, if one was asked for."""
    if options.plot:
        content = io.BytesIO()
        figure().savefig(content, format=options.plot.suffix[1:].lower(), dpi=110)
        write_atomically(options.plot, content.getvalue())


def write_result(
    values: Tensor,
    good: Tensor,
    explain: Callable[[Any], str],
    layout: Layout,
    variable: str,
    options: argparse.Namespace,
) -> int:
    """Write the values, and return the exit code.

    A sample that is not `good` is written as NaN, so that nobody takes it for an answer.
    """
    result = values.flatten(1).where(good[:, None], torch.nan).cpu()
    result = torch.view_as_complex(result.reshape(-1, 2)) if layout.is_complex else result
    data_file.write_array(options.output, result.reshape(layout.shape).numpy(), variable)
    if good.all():
        return 0
    samples, first = name_samples(~good)
    say(f"{samples} failed, and were written as NaN. The first: {explain(first)}")
    return FAILED_SAMPLES


def write_solution(solution: Solution, layout: Layout, options: argparse.Namespace) -> int:
    """Say how the solves went, write their answers and any picture, and return the exit code."""
    if not is_first_rank():
        return 0
    tell(
        f"{int(solution.converged.sum())} of {solution.converged.numel()} converged, with a median "
        f"of {int(solution.evaluations.median())} evaluations"
    )
    code = write_result(solution.x, solution.converged, solution.explain, layout, "x", options)
    draw(lambda: plot.convergence(solution), options)
    return code
