"""`torch-mfn predict`: from a model file and inputs to outputs."""

import argparse
from collections.abc import Callable
from typing import Any

import torch

from torch_mfn.files import data_file
from torch_mfn.layers import base

from .inputs import read_known, read_model_and_data
from .outputs import check_outputs, is_first_rank, write_result


def add_arguments(add: Callable[..., Any]) -> None:
    """Declare the arguments that are this command's own."""
    add("model", help="a file from fit")
    add("x", help="inputs")


def run(options: argparse.Namespace) -> int:
    """Apply a model to inputs."""
    data_file.check_destination(options.output)
    check_outputs(options, [options.model, options.x])
    model, (x, layout) = read_model_and_data(options.x, options)
    with torch.no_grad():
        y = base.evaluate(model, x, read_known(x, options))
    if not is_first_rank():
        return 0
    finite = y.isfinite().flatten(1).all(1)
    return write_result(y, finite, lambda _: "It is not finite.", layout, "y", options)
