"""From a function to the layers of its chain: recording it, planning, and making the modules."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_mfn.layers.compression import Compression
from torch_mfn.tracing.graph.planner import Planner
from torch_mfn.tracing.recording.recorder import record

from .errors import unsupported
from .execution import Program
from .tape import Tape
from .traced_layer import TracedLayer


def assemble(
    function: Callable[..., Any], x: Tensor, context: Tensor | None, strategy: str
) -> tuple[list[TracedLayer], Tape]:
    """Return the layers and the tape. Turns of a loop that compute the same share a layer."""
    tape, length = record(function, x, context), 0 if context is None else len(context)
    programs: dict[Any, Program] = {}
    compressions: dict[int, Compression] = {}
    known: dict[Any, TracedLayer] = {}
    tried: set[Any] = set()
    layers = []
    for factor in Planner(tape.n).plan(tape, strategy):
        keys = tuple(part.identity() for part in factor.tapes)
        if keys not in known:
            for key, part in zip(keys, factor.tapes, strict=True):
                if key not in programs:
                    programs[key] = Program(part)
                    _try_derivatives(programs[key], x, context, tried)
            if id(factor.structure) not in compressions:
                compressions[id(factor.structure)] = Compression(factor.structure)
            parts = [programs[key] for key in keys]
            known[keys] = TracedLayer(
                parts, compressions[id(factor.structure)], factor.note, length
            )
        layers.append(known[keys])
    return layers, tape


def _try_derivatives(program: Program, x: Tensor, context: Tensor | None, tried: set[Any]) -> None:
    """Torch lacks a few derivatives, which should show now and not in the first solve."""
    nodes = {node.step.function: node for node in program.tape.nodes if node.operands}
    if nodes.keys() <= tried:
        return
    tried.update(nodes)
    try:
        with torch.enable_grad():
            point = x.detach()[None].clone().requires_grad_()
            value = program(point, None if context is None else context[None].clone())
            if value.requires_grad:
                torch.autograd.grad(value.sum(), point, allow_unused=True)
    except RuntimeError as error:
        for function, node in nodes.items():
            name = function.__name__.split(".")[0].removeprefix("special_")
            if re.search(rf"\b{name}\b.* not implemented", str(error)):
                raise unsupported(node.line, f"{function}, which has no derivative,") from None
        raise
