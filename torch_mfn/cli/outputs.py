"""What the commands write: results, pictures, messages and exit codes."""

import argparse
import io
import os
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_mfn import plot
from torch_mfn.atomic import check_writable, write_atomically
from torch_mfn.checks import name_samples
from torch_mfn.files import data_file

FAILED_SAMPLES, BAD_INPUT, INTERRUPTED = 1, 2, 130


def say(message: str) -> None:
    """Print a message on the standard error stream."""
    print(f"torch-mfn: {message}", file=sys.stderr)


def is_distributed() -> bool:
    """Return whether torchrun started this process, so that the ranks divide the work."""
    return "TORCHELASTIC_RUN_ID" in os.environ


def is_first_rank() -> bool:
    """Return whether this is the process that writes the results."""
    return not is_distributed() or os.environ["RANK"] == "0"


def check_plot(options: argparse.Namespace) -> None:
    """Raise now if the picture could not be written, since a late error would lose the work."""
    if options.plot:
        check_writable(options.plot)
        suffixes = plot._axes(None).figure.canvas.get_supported_filetypes()
        if options.plot.suffix[1:].lower() not in suffixes:
            raise ValueError(f"{options.plot} has no picture's suffix. Use .png, .pdf or .svg.")


def draw(figure: Callable[[], Any], options: argparse.Namespace) -> None:
    """Write the picture that `figure()` makes, if one was asked for."""
    if options.plot:
        figure().savefig(content := io.BytesIO(), format=options.plot.suffix[1:].lower(), dpi=110)
        write_atomically(options.plot, content.getvalue())


def write_result(
    values: Tensor, good: Tensor, explain: Callable[[Any], str], shape: tuple[int, ...],
    variable: str, options: argparse.Namespace,
) -> int:  # fmt: skip
    """Write the values, and return the exit code.

    A sample that is not `good` is written as NaN, so that nobody takes it for an answer.
    """
    result = values.flatten(1).where(good[:, None], torch.nan).reshape(shape)
    data_file.write_array(options.output, result.numpy(), variable)
    if good.all():
        return 0
    samples, first = name_samples(~good)
    say(f"{samples} failed, and were written as NaN. The first: {explain(first)}")
    return FAILED_SAMPLES
