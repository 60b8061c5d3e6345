"""From a function to the layers of its chain."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..sparsity.compression import Compression
from .execution import Program
from .layer import TracedLayer
from .planner import Planner
from .recording import record
from .tape import Tape


def assemble(
    function: Callable[..., Any], x: Tensor, context: Tensor | None, strategy: str
) -> tuple[list[TracedLayer], Tape]:
    """The turns of a loop that compute the same are one and the same layer."""
    tape, length = record(function, x, context), 0 if context is None else len(context)
    programs: dict[Any, Program] = {}
    compressions: dict[int, Compression] = {}
    known: dict[Any, TracedLayer] = {}
    layers = []
    for factor in Planner(tape.n).plan(tape, strategy):
        keys = tuple(part.identity() for part in factor.tapes)
        if keys not in known:
            for key, part in zip(keys, factor.tapes, strict=True):
                programs[key] = programs.get(key) or Program(part)
            if id(factor.structure) not in compressions:
                compressions[id(factor.structure)] = Compression(factor.structure)
            own = [programs[key] for key in keys]
            known[keys] = TracedLayer(own, compressions[id(factor.structure)], factor.note, length)
        layers.append(known[keys])
    return layers, tape
