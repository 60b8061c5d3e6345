"""Model files: safetensors, with the architecture as JSON in its metadata. See docs/files.md."""

import json
import os
from collections import OrderedDict
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torch_mfn.atomic import write_atomically
from torch_mfn.checks import REAL
from torch_mfn.layers import Chain, Layer
from torch_mfn.layers.base import check_layer_type
from torch_mfn.layers.learned import LAYERS
from torch_mfn.solvers import Inverse
from torch_mfn.surrogate import Report

from .limits import check_size

FORMAT, VERSION = "torch-mfn", 1
# Layers may be shared, so a small file could describe a chain too long to run.
MAX_LAYERS, MAX_DEPTH = 1_000_000, 64
_LEAVES = {kind.__name__: kind for kind in LAYERS}


def save(model: Layer, path: str | os.PathLike[str]) -> None:
    """Write a model, with its report, to one file that holds no code.

    Args:
        model: Any model made of learned layers, `Inverse` and `Chain`, such as `fit` returns.
        path: The file. It is replaced only once the new one is whole.

    Raises:
        TypeError: If a layer holds code of your own. Save its `state_dict()` instead.

    Example:
        >>> import tempfile
        >>> from torch_mfn import FluxLayer
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(FluxLayer(hidden=2), f"{folder}/model.safetensors")
        ...     load(f"{folder}/model.safetensors")
        FluxLayer(hidden=2, periodic=False, sites=None)
    """
    check_layer_type("model", model)
    nodes: list[dict[str, Any]] = []
    tensors: dict[str, Tensor] = {}
    places: dict[int, int] = {}

    def place(layer: Any) -> int:
        if id(layer) not in places:
            kind = type(layer)
            node: dict[str, Any] = {"type": kind.__name__}
            if kind in (Chain, Inverse):
                node["layers"] = {name: place(part) for name, part in layer._modules.items()}
                if isinstance(getattr(layer, "report", None), Report):
                    node["report"] = asdict(layer.report)
            elif kind in _LEAVES.values():
                node["arguments"] = layer._arguments
                if getattr(layer, "coupling", None) is not None:
                    node["context_units"] = layer._encoding.units
                for name, tensor in layer.state_dict().items():
                    tensors[f"{len(nodes)}.{name}"] = tensor.to("cpu", copy=True).contiguous()
            else:
                raise TypeError(
                    f"A {kind.__name__} cannot be saved: it holds code, and model files never do. "
                    "Save model.state_dict() instead, and build the model in code to load it."
                )
            places[id(layer)] = len(nodes)
            nodes.append(node)
        return places[id(layer)]

    place(model)
    if _first_non_finite(tensors):
        raise ValueError("The model has NaN or infinity among its weights, so it was not saved.")
    metadata = {"format": FORMAT, "format_version": str(VERSION), "architecture": json.dumps(nodes)}
    write_atomically(Path(path), safetensors.torch.save(tensors, metadata))


def load(path: str | os.PathLike[str]) -> Layer:
    """Read a model that `save` wrote, in this release or in any earlier one.

    Args:
        path: The file.

    Returns:
        The model, on the CPU and in the dtype that it was saved in.

    Raises:
        ValueError: If the file is damaged, foreign, or of a newer format.

    Example:
        >>> load("missing.safetensors")
        Traceback (most recent call last):
        FileNotFoundError: There is no model file missing.safetensors. Check the path.
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no model file {path}. Check the path.")
    check_size(path, Path(path).stat().st_size)
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise ValueError(
            f"{path} is not a model file, or is cut short ({error}). Copy or save it again."
        ) from None
    try:
        return _build(json.loads(metadata["architecture"]), tensors)
    except Exception as error:  # A forged description can make a constructor raise anything.
        reason = " ".join(str(error).split())[:300]
        raise ValueError(f"The model file {path} is damaged ({reason}). Save it again.") from None


def _check_format(path: object, metadata: dict[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise ValueError(f"{path} holds tensors, but no torch-mfn model. Write one with save().")
    if (version := metadata.get("format_version")) != str(VERSION):
        raise ValueError(
            f"{path} has format version {version}, but this torch-mfn reads up to {VERSION}. "
            "Upgrade to a newer torch-mfn."
        )


def _first_non_finite(tensors: dict[str, Tensor]) -> str | None:
    return next((name for name, tensor in tensors.items() if not tensor.isfinite().all()), None)


def _set_context_units(layer: Any, units: Any) -> None:
    table, encoding = torch.tensor(units, dtype=torch.float64), layer._encoding
    usable = table.isfinite().all() and table[:, 2].all()
    if table.shape != (encoding.fields + encoding.scalars, 3) or not usable:
        raise ValueError("the units of its context do not fit its layers")
    layer._encoding = encoding._replace(units=tuple(map(tuple, table.tolist())))


def _build(nodes: list[dict[str, Any]], tensors: dict[str, Tensor]) -> Layer:
    """Make the layers that the nodes describe, give them their tensors, and return the last."""
    if any(tensor.dtype not in (*REAL, torch.half, torch.bfloat16) for tensor in tensors.values()):
        raise ValueError("its weights are not floats")
    if name := _first_non_finite(tensors):
        raise ValueError(f"{name} holds NaN or infinity")
    layers: list[Layer] = []
    lengths: list[int] = []
    depths: list[int] = []
    for i, node in enumerate(nodes):
        layer: Layer
        parts = node.get("layers", {})
        if node["type"] == "Chain":
            layer = Chain(OrderedDict((k, layers[j]) for k, j in parts.items()))  # type: ignore[arg-type]
            if report := node.get("report"):
                layer.report = Report(**report | {"history": tuple(map(tuple, report["history"]))})
        elif node["type"] == "Inverse":
            layer = Inverse(layers[parts["layer"]])
        else:
            # On the meta device, a size that the file merely claims takes no memory.
            with torch.device("meta"):
                layer = _LEAVES[node["type"]](**node["arguments"])
            weights = {name: tensors.pop(f"{i}.{name}") for name in layer.state_dict()}
            layer.load_state_dict(weights, assign=True)
            if units := node.get("context_units"):
                _set_context_units(layer, units)
        layers.append(layer)
        lengths.append(1 + sum(lengths[j] for j in parts.values()))
        depths.append(1 + max((depths[j] for j in parts.values()), default=0))
        if lengths[-1] > MAX_LAYERS or depths[-1] > MAX_DEPTH:
            raise ValueError(
                f"it has more than {MAX_LAYERS} layers, or nests over {MAX_DEPTH} deep"
            )
    if tensors:
        raise ValueError(f"no layer owns the tensor {next(iter(tensors))}")
    return layers[-1]
