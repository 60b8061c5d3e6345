"""Torch's operations, sorted by what they do to the DAG."""

from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

aten = torch.ops.aten


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These give the right ids when they are applied to ids, in the arguments that are listed.
MOVES = _names(
    "_unsafe_index _unsafe_view cat clone constant_pad_nd copy diag_embed diagonal_scatter "
    "embedding fill flip gather index index_copy index_fill index_put index_select masked_fill "
    "masked_scatter masked_select reflection_pad1d reflection_pad2d reflection_pad3d repeat "
    "replication_pad1d replication_pad2d replication_pad3d roll scatter select_scatter "
    "slice_scatter stack take tril triu where zero _to_copy"
)
MOVED_ARGUMENTS = _names("self tensors src source values value other weight")
# These look only at the shape of their argument.
CREATIONS = _names(
    "empty_like full_like new_empty new_empty_strided new_full new_ones new_zeros ones_like "
    "zeros_like is_same_size sym_size sym_numel sym_stride _linalg_check_errors"
)
# Elementwise, though some release of torch does not say so.
ELEMENTWISE = _names(
    "celu elu gelu hardshrink hardsigmoid hardswish hardtanh leaky_relu masked_fill "
    "mish rsub silu softplus softshrink threshold where"
)
ALONG_AXES = (
    dict.fromkeys(_names("all amax amin any argmax argmin linalg_vector_norm"), "reduce")
    | dict.fromkeys(_names("logsumexp max mean min prod std sum var"), "reduce")
    | dict.fromkeys(_names("cumprod cumsum logcumsumexp"), "scan")
    | dict.fromkeys(_names("_log_softmax _softmax"), "mix")
)
# These hand values to Python, or give a result whose shape depends on them.
ESCAPES = _names(
    "_local_scalar_dense allclose equal is_nonzero nonzero _unique2 unique_consecutive"
)


class OnBatches:
    """A node's function that takes `(samples or 1, size)` operands, and returns the same."""

    def __call__(self, *operands: Any) -> Tensor:
        raise NotImplementedError


class Picked(NamedTuple):
    """One result of an operator of torch that has several. It is known by its name, for pickles."""

    operator: str
    position: int

    def __call__(self, *arguments: Any, **keywords: Any) -> Tensor:
        return attrgetter(self.operator)(torch.ops)(*arguments, **keywords)[self.position]


def tensors_in(*values: Any) -> list[Tensor]:
    """Return the tensors among these values, and in any lists of them."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(*value)
    return found


@cache
def name_of(operation: Any) -> str:
    """Without the underscore of a variant that works in place."""
    name: str = operation.overloadpacket.__name__
    return name[:-1] if name.endswith("_") and not name.endswith("__") else name


def label(function: Any) -> str:
    """Return the name of a node's function, without that of its overload."""
    return getattr(function, "__name__", type(function).__name__).split(".")[0].strip("_")


def axes_of(operation: Any, arguments: Any, keywords: dict[str, Any], ndim: int) -> tuple[int, ...]:
    """Return the axes along which a reduction or a scan acts."""
    axes = named(operation, arguments, keywords).get("dim")
    axes = [axes] if isinstance(axes, int) else axes or range(ndim)
    return tuple(axis % max(ndim, 1) for axis in axes)


@cache
def out_of_place(operation: Any) -> Any:
    packet = getattr(aten, name_of(operation), None)
    signature = [(a.name, str(a.type)) for a in operation._schema.arguments if not a.is_out]
    for overload in (getattr(packet, name) for name in (packet.overloads() if packet else ())):
        if [(a.name, str(a.type)) for a in overload._schema.arguments] == signature:
            return overload
    return operation


def named(operation: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    """Return every argument by its name, with the defaults."""
    names, defaults = _schema(operation)
    return defaults | dict(zip(names, arguments, strict=False)) | keywords


@cache
def _schema(operation: Any) -> tuple[list[str], dict[str, Any]]:
    schema = operation._schema.arguments
    defaults = {a.name: a.default_value for a in schema if a.has_default_value()}
    return [a.name for a in schema], defaults


def sum_into(terms: Tensor, rows: Tensor, size: int) -> Tensor:
    """Add `(..., k)` terms into their rows. Scatters and sparse products come down to this."""
    return terms.new_zeros(*terms.shape[:-1], size).index_add(-1, rows, terms)


def matrix_product(a: Tensor, b: Tensor) -> Tensor:
    """Unlike `vmap`, this makes no copy for each sample of a matrix that they all share."""
    return torch.einsum("...bij,...bjk->...bik", a, b)


def cast(values: Tensor, dtype: torch.dtype) -> Tensor:
    return values.to(dtype)
