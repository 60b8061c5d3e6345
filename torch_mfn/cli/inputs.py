"""What the commands read: data files, models, and residuals named as `module:function`."""

import argparse
import importlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_mfn.checks import as_count
from torch_mfn.domain import Domain, Grid
from torch_mfn.files import data_file, load, read_data
from torch_mfn.files.selection import Selection
from torch_mfn.layers import Layer
from torch_mfn.layers.field_chain import FieldChain
from torch_mfn.simulator import Simulator


def grid_sizes(text: str) -> tuple[int, ...]:
    """Return the sizes in an argument such as "24x32" or "24,32"."""
    if not re.fullmatch(r"[1-9]\d*([x,] ?[1-9]\d*){0,2}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not one to three sizes, such as 24x32")
    return tuple(map(int, re.split("[x,]", text)))


def is_series(options: argparse.Namespace) -> bool:
    """Return whether the rows of the data files are time steps, and not samples."""
    return options.series or options.segment is not None


def read_samples(
    name: str, options: argparse.Namespace, domain: Domain | None = None
) -> tuple[Tensor, tuple[int, ...]]:
    """Return a file's samples along a first axis, and the shape that they have in the file.

    With a domain, the file may hold each sample in the shape of that, or as one flat row.
    """
    values = read_data(name)
    if domain is not None:
        if is_series(options):
            raise ValueError("A series lies on no grid, so leave out --series and --segment.")
        if values.shape[-len(domain.shape) :] != domain.shape and values.shape[-1] != domain.n:
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, but a sample of {domain} has shape "
                f"{domain.shape}, or is a row of {domain.n} numbers. Check --shape and --channels."
            )
        return values.reshape(-1, *domain.shape), values.shape
    if not is_series(options):
        return values.reshape(-1, values.shape[-1]), values.shape
    table = values[:, None] if values.ndim == 1 else values
    rows, channels = table.shape[-2:]
    length = rows if options.segment is None else as_count("--segment", options.segment, 1)
    if rows % length:
        raise ValueError(f"{name} has {rows} rows, which is no multiple of --segment {length}.")
    return table.reshape(-1, length * channels), values.shape


def read_known(samples: Tensor, options: argparse.Namespace) -> Tensor | None:
    """Return the context, with a row for each of the samples, if one was given."""
    if options.context is None:
        return None
    values = read_data(options.context).to(samples.dtype)
    column = values.ndim == 1 and len(values) == len(samples)
    return values[:, None] if column else values.reshape(-1, values.shape[-1])


def read_model_and_data(
    name: str, options: argparse.Namespace
) -> tuple[Layer, Tensor, tuple[int, ...]]:
    """Return the model and what `read_samples` gives, having checked that the two agree."""
    data_file.check_destination(options.output)
    model = load(options.model)
    if isinstance(model, FieldChain):
        domain = (
            Grid(*options.shape, channels=model.domain.channels) if options.shape else model.domain
        )
        values, shape = read_samples(name, options, domain)
        return model.to(values.dtype), values, shape
    if options.shape:
        raise ValueError(f"{options.model} was fitted without --shape, so leave it out here too.")
    values, shape = read_samples(name, options)
    channels = max(getattr(layer, "channels", 1) for layer in model.modules())
    columns = shape[-1] if len(shape) > 1 else 1
    if is_series(options) and channels % columns:
        raise ValueError(f"{name} has {columns} columns, but the model has {channels} channels.")
    sized = any(getattr(layer, "sites", None) for layer in model.modules())
    if not is_series(options) and not sized and columns == channels and len(values) > 1:
        raise ValueError(f"Each row of {name} is a single site. For a time series, pass --series.")
    return model.to(values.dtype), values, shape


def names_a_function(name: str) -> bool:
    """Return whether an argument is `module:function`, and not a data file."""
    is_data = Selection.parse(name, data_file.SUFFIXES).path != Path(name) or Path(name).exists()
    return not is_data and bool(re.fullmatch(r".+:[^\W\d]\w*", name))


def import_residual(name: str, options: argparse.Namespace) -> Callable[..., Any]:
    """Import `module:function` from the working directory or a package, or `file.py:function`."""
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
