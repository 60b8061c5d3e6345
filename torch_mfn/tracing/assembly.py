"""From the tape of a program to the layers of its chain."""

import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mfn.layers import Chain
from torch_mfn.layers.compression import Compression

from .errors import unsupported
from .execution import Program
from .graph.planner import PlannedFactor, Planner, reach_of
from .program_layer import ProgramLayer
from .recording.operations import label
from .tape import Tape
from .traced_layer import TracedLayer
from .unformed_layers import BypassLayer, ExtendedLayer, InverseLayer


def assemble(tape: Tape, x: Tensor, context: Tensor | None, strategy: str) -> list[ProgramLayer]:
    """Return the layers. Turns of a loop that compute the same share one."""
    return [*map(_Assembler(x, context).layer, Planner(tape.n, strategy).plan(tape))]


def run_tapes(layers: Sequence[ProgramLayer], x: Tensor, context: Tensor | None) -> Tensor:
    """Return the value of the layers by torch's own operations, as the program computes it."""
    for layer in layers:
        x = layer._value(x, context)
    return x


class _Assembler:
    def __init__(self, x: Tensor, context: Tensor | None) -> None:
        self.x = x
        self.context = context
        self.length = 0 if context is None else len(context)
        self.programs = dict[Any, Program]()
        self.layers = dict[Any, ProgramLayer]()
        self.compressions = dict[int, Compression]()
        self.tried = set[Any]()

    def _program(self, tape: Tape) -> Program:
        if tape not in self.programs:
            key = tape.identity()
            if key not in self.programs:
                self.programs[key] = Program(tape)
                if tape.n == len(self.x):
                    _try_derivatives(self.programs[key], self.x, self.context, self.tried)
            self.programs[tape] = self.programs[key]
        return self.programs[tape]

    def layer(self, factor: PlannedFactor) -> ProgramLayer:
        programs = tuple(map(self._program, factor.tapes))
        if programs not in self.layers:
            self.layers[programs] = self._made(factor, programs)
        return self.layers[programs]

    def _made(self, factor: PlannedFactor, programs: Sequence[Program]) -> ProgramLayer:
        if factor.is_inverse:
            return InverseLayer(programs[0], self.length)
        if extension := factor.extension:
            equations = self._with_entries(factor, [Program(extension.equations)])
            return ExtendedLayer(
                programs[0], Program(extension.values), equations, extension.is_solve
            )
        if factor.inner:
            inner = Chain(*map(self.layer, factor.inner))
            ends = self._with_entries(factor, programs[1:])
            return BypassLayer(programs[0], inner, ends, reach_of(factor.inner, len(self.x)))
        return self._with_entries(factor, programs)

    def _with_entries(self, factor: PlannedFactor, programs: Sequence[Program]) -> TracedLayer:
        if id(factor.structure) not in self.compressions:
            self.compressions[id(factor.structure)] = Compression(factor.structure)
        return TracedLayer(
            programs, self.compressions[id(factor.structure)], factor.note, self.length
        )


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
                torch.autograd.grad(value, point, torch.ones_like(value), allow_unused=True)
    except RuntimeError as error:
        for function, node in nodes.items():
            name = label(function).removeprefix("special_")
            if re.search(rf"\b{name}\b.* not implemented", str(error)):
                raise unsupported(node.line, f"{function}, which has no derivative,") from None
        raise
