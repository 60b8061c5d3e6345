"""What the commands read: data files and models. Each says what it read, and how it takes that."""

import argparse
import math
import re
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mfn.checks import as_count
from torch_mfn.distributed import take_own_gpu
from torch_mfn.domain import Domain, Grid
from torch_mfn.files import load, read_data
from torch_mfn.layers import Layer
from torch_mfn.layers.field_chain import FieldChain

from .outputs import Layout, tell


class Samples(NamedTuple):
    """A file's real samples along a first axis, and how they lay in the file."""

    values: Tensor
    layout: Layout


def grid_sizes(text: str) -> tuple[int, ...]:
    """Return the sizes in an argument such as "24x32" or "24,32"."""
    if not re.fullmatch(r"[1-9]\d*([x,] ?[1-9]\d*){0,2}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not one to three sizes, such as 24x32")
    return tuple(map(int, re.split("[x,]", text)))


def usable_device(text: str) -> torch.device:
    """Return the device of this name, if torch can make a tensor there."""
    try:
        take_own_gpu()
        return torch.zeros(1, device=text).device
    except (AssertionError, ImportError, RuntimeError) as error:
        reason = str(error).strip().partition("\n")[0][:120]
        raise argparse.ArgumentTypeError(f"torch cannot use {text!r} here ({reason})") from None


def is_series(options: argparse.Namespace) -> bool:
    """Return whether the rows of the data files are time steps, and not samples."""
    return options.series or options.segment is not None


def _on_device(values: Tensor, name: str, options: argparse.Namespace) -> Tensor:
    if options.device.type == "mps" and values.dtype == torch.float64:
        warnings.warn(f"MPS has no float64, so {name} is rounded to float32.", stacklevel=1)
        values = values.float()
    return values.to(options.device)


def read_samples(name: str, options: argparse.Namespace, domain: Domain | None = None) -> Samples:
    """Read a file. With a domain, it may hold each sample in the shape of that, or as a flat row.

    A complex number becomes two channels.
    """
    stored = read_data(name)
    values = stored
    series = is_series(options)
    values = values[:, None] if series and values.ndim == 1 else values
    if stored.is_complex():
        values = torch.view_as_real(values)
        has_the_shape = domain and values.shape[-len(domain.shape) :] == domain.shape
        values = values if has_the_shape else values.flatten(-2)
    layout = Layout(
        tuple(stored.shape),
        stored.is_complex(),
        values.shape[-1] if series else 1 + stored.is_complex(),
    )
    if domain is not None:
        if series:
            raise ValueError("A series lies on no grid, so leave out --series and --segment.")
        if values.shape[-len(domain.shape) :] != domain.shape and values.shape[-1] != domain.n:
            raise ValueError(
                f"{name} has shape {layout.shape}, but a sample of {domain} has shape "
                f"{domain.shape}, or is a row of {domain.n} numbers. Check --shape and --channels."
            )
        values = values.reshape(-1, *domain.shape)
        taken = f"{_counted(len(values), 'sample')} on {domain}"
    elif series:
        rows, channels = values.shape[-2:]
        length = rows if options.segment is None else as_count("--segment", options.segment, 1)
        if rows % length:
            raise ValueError(f"{name} has {rows} rows, which is no multiple of --segment {length}.")
        values = values.reshape(-1, length * channels)
        taken = f"{len(values):,} series of {length:,} steps and {_counted(channels, 'channel')}"
    else:
        values = values.reshape(-1, values.shape[-1])
        taken = f"{_counted(len(values), 'sample')} of {_counted(values.shape[1], 'number')}"
        if stored.ndim > 2:
            warnings.warn(
                f"{name} has {stored.ndim} axes, and all but the last count as samples. If each "
                f"is a field, pass --shape {'x'.join(map(str, stored.shape[1:]))}.",
                stacklevel=1,
            )
    tell(f"{name}: shape {layout.shape}, taken as {taken}.")
    return Samples(_on_device(values, name, options), layout)


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def refuse_transposed(name: str, samples: Samples, n: int, source: str) -> None:
    """Raise if a table's columns, and not its rows, have the length that `source` calls for."""
    shape = samples.layout.shape
    if len(shape) == 2 and math.prod(samples.values.shape[1:]) != n and shape[0] == n:
        raise ValueError(
            f"{name} has shape {shape}, but {source} has samples of {n} numbers, and a sample is a "
            f"row. If they are the columns here, read {name}.T."
        )


def read_known(samples: Tensor, options: argparse.Namespace) -> Tensor | None:
    """Return the context, with a row for each of the samples, if one was given."""
    if options.context is None:
        return None
    stored = read_data(options.context)
    if stored.is_complex():
        raise TypeError(f"{options.context} is complex. Save its two parts as columns.")
    column = stored.ndim == 1 and len(stored) == len(samples)
    values = stored[:, None] if column else stored.reshape(-1, stored.shape[-1])
    if len(values) not in (1, len(samples)):
        is_transposed = values.shape[1] == len(samples)
        remedy = f"Read {options.context}.T." if is_transposed else "Give one each."
        raise ValueError(
            f"{options.context} has {len(values)} rows of parameters, but there are {len(samples)} "
            f"samples. {remedy}"
        )
    whom = "each sample" if len(values) == len(samples) else "all samples"
    parameters = _counted(values.shape[1], "parameter")
    tell(f"{options.context}: shape {tuple(stored.shape)}, taken as {parameters} for {whom}.")
    return values.to(samples)


def read_model_and_data(name: str, options: argparse.Namespace) -> tuple[Layer, Samples]:
    """Return the model and the samples, having checked that the two agree."""
    model = load(options.model)
    if isinstance(model, FieldChain):
        channels = model.domain.channels
        domain = Grid(*options.shape, channels=channels) if options.shape else model.domain
        samples = read_samples(name, options, domain)
        return model.to(samples.values), samples
    if options.shape:
        raise ValueError(f"{options.model} was fitted without --shape, so leave it out here too.")
    samples = read_samples(name, options)
    series = is_series(options)
    channels = max(getattr(layer, "channels", 1) for layer in model.modules())
    if series and channels % samples.layout.channels:
        raise ValueError(
            f"{name} has {samples.layout.channels} columns, but the model has {channels} channels."
        )
    sizes = [one.sites * one.channels for one in model.modules() if getattr(one, "sites", None)]  # type: ignore[operator]
    if sizes and not series:
        refuse_transposed(name, samples, max(sizes), str(options.model))  # type: ignore[arg-type]
    if not (series or sizes) and samples.values.shape[1] == channels and len(samples.values) > 1:
        raise ValueError(f"Each row of {name} is a single site. For a time series, pass --series.")
    return model.to(samples.values), samples
