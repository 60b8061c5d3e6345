"""A model as a list of JSON nodes and a set of named tensors, and back. See docs/files.md."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_mfn.checks import REAL
from torch_mfn.domain import Graph, Grid
from torch_mfn.layers import AxisLayer, Chain, Layer
from torch_mfn.layers.axis_layer import Transpose
from torch_mfn.layers.field_chain import FieldChain
from torch_mfn.layers.flow import Flow
from torch_mfn.layers.learned import LAYERS
from torch_mfn.newton import Inverse
from torch_mfn.surrogate import Report

from .limits import check_size

# Layers may be shared, so a small file could describe a chain too long to run.
MAX_LAYERS = 1_000_000
# A deeper nest could exhaust Python's stack.
MAX_DEPTH = 64
_LEAVES = {kind.__name__: kind for kind in LAYERS}
_CONTAINERS = (AxisLayer, Chain, FieldChain, Flow, Inverse)

Node = dict[str, Any]


def describe_model(model: Layer) -> tuple[list[Node], dict[str, Tensor]]:
    """Return the nodes, of which the last is the model, and their tensors."""
    nodes: list[Node] = []
    tensors: dict[str, Tensor] = {}
    places: dict[int, int] = {}

    def place(layer: Any) -> int:
        if id(layer) not in places:
            node: Node = {"type": type(layer).__name__}
            if type(layer) in _CONTAINERS:
                node["layers"] = {name: place(part) for name, part in layer._modules.items()}
            for name, tensor in _describe(layer, node).items():
                tensors[f"{len(nodes)}.{name}"] = tensor.to("cpu", copy=True).contiguous()
            places[id(layer)] = len(nodes)
            nodes.append(node)
        return places[id(layer)]

    place(model)
    return nodes, tensors


def _describe(layer: Any, node: Node) -> dict[str, Tensor]:
    """Write what is the layer's own into its node, and return its own tensors."""
    kind = type(layer)
    if kind in _LEAVES.values():
        node["arguments"] = layer._arguments
        if layer._takes_context:
            node["context_units"] = layer._encoding.units
        return dict(layer.state_dict())
    if kind is Transpose:
        node["arguments"] = {"rows": layer.rows}
    elif kind is Flow:
        node["arguments"] = {"steps": layer.steps}
    elif kind is AxisLayer:
        node["grid"] = _describe_grid(layer.grid)
        node["arguments"] = {"axis": layer.axis, "context_fields": layer.context_fields}
    elif kind not in _CONTAINERS:
        raise TypeError(
            f"A {kind.__name__} cannot be saved: it holds code, and model files never do. "
            "Save model.state_dict() instead, and build the model in code to load it."
        )
    if isinstance(getattr(layer, "report", None), Report):
        node["report"] = asdict(layer.report)
    if kind is FieldChain and isinstance(layer.domain, Grid):
        node |= {"grid": _describe_grid(layer.domain), "uniform": layer.uniform}
    elif kind is FieldChain:
        node["graph"] = {"nodes": layer.domain.sites, "channels": layer.domain.channels}
        # The loop at node 0 keeps the tensor from being empty, and is no edge.
        return {
            "edges": torch.tensor(np.vstack([[0, 0], np.transpose(layer.domain._edges.nonzero())]))
        }
    return {}


def _describe_grid(grid: Grid) -> Node:
    return {"sizes": grid.sizes, "channels": grid.channels, "periodic": grid.periodic}


def build_model(nodes: list[Node], tensors: dict[str, Tensor]) -> Layer:
    """Make the layers that the nodes describe, give them their tensors, and return the last."""
    if name := first_non_finite(tensors):
        raise ValueError(f"{name} holds NaN or infinity")
    layers: list[Layer] = []
    lengths: list[int] = []
    depths: list[int] = []
    for i, node in enumerate(nodes):
        parts = node.get("layers", {})
        take = partial(lambda i, name: tensors.pop(f"{i}.{name}"), i)
        layers.append(_build(node, {name: layers[j] for name, j in parts.items()}, take))
        repeats = layers[-1].steps if isinstance(layers[-1], Flow) else 1
        lengths.append(1 + repeats * sum(lengths[j] for j in parts.values()))
        depths.append(1 + max((depths[j] for j in parts.values()), default=0))
        if lengths[-1] > MAX_LAYERS or depths[-1] > MAX_DEPTH:
            raise ValueError(
                f"it has more than {MAX_LAYERS} layers, or nests over {MAX_DEPTH} deep"
            )
    if tensors:
        raise ValueError(f"no layer owns the tensor {next(iter(tensors))}")
    return layers[-1]


def _build(node: Node, parts: dict[str, Layer], take: Callable[[str], Tensor]) -> Layer:
    """Make one node's layer, from those inside it and the tensors that `take` gives by name."""
    kind = node["type"]
    arguments = node.get("arguments", {})
    domain = _build_domain(node, take)
    if kind in ("Chain", "FieldChain"):
        named: Any = OrderedDict(parts)
        is_uniform = bool(node.get("uniform"))
        chain = FieldChain(named, domain=domain, uniform=is_uniform) if domain else Chain(named)
        if report := node.get("report"):
            chain.report = Report(**report | {"history": tuple(map(tuple, report["history"]))})
        return chain
    if kind == "Inverse":
        return Inverse(parts["layer"])
    if kind == "AxisLayer":
        return AxisLayer(parts["layer"], cast(Grid, domain), **arguments)
    if kind == "Flow":
        return Flow(cast(Any, parts["layer"]), **arguments)
    if kind == "Transpose":
        return Transpose(**arguments)
    # On the meta device, a size that the file merely claims takes no memory.
    with torch.device("meta"):
        layer = _LEAVES[kind]._blank(**arguments)
    weights = {name: take(name) for name in layer.state_dict()}
    for name, blank in layer.state_dict().items():
        floats = (*REAL, torch.half, torch.bfloat16)
        allowed = floats if blank.is_floating_point() else [blank.dtype]
        if weights[name].dtype not in allowed:
            raise ValueError(f"its tensor {name} has the dtype {weights[name].dtype}")
    layer.load_state_dict(weights, assign=True)
    layer._check_loaded()
    if units := node.get("context_units"):
        _set_context_units(layer, units)
    return layer


def _build_domain(node: Node, take: Callable[[str], Tensor]) -> Grid | Graph | None:
    if grid := node.get("grid"):
        return Grid(*grid["sizes"], channels=grid["channels"], periodic=grid["periodic"])
    if graph := node.get("graph"):
        check_size("its graph", 8 * graph["nodes"])
        return Graph.from_edges(take("edges"), **graph)
    return None


def first_non_finite(tensors: dict[str, Tensor]) -> str | None:
    """Return the name of a tensor that holds NaN or infinity, if any does."""
    return next((name for name, tensor in tensors.items() if not tensor.isfinite().all()), None)


def _set_context_units(layer: Any, units: Any) -> None:
    table = torch.tensor(units, dtype=torch.float64)
    encoding = layer._encoding
    usable = table.isfinite().all() and table[:, 2].all()
    if table.shape != (encoding.fields + encoding.scalars, 3) or not usable:
        raise ValueError("the units of its context do not fit its layers")
    layer._encoding = encoding._replace(units=tuple(map(tuple, table.tolist())))
