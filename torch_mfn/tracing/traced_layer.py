"""A part of a traced program as a layer, and runs of such layers."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from torch_mfn.checks import check_alike, check_length, check_state
from torch_mfn.layers import Layer
from torch_mfn.layers.base import Footprint, FusedLayers
from torch_mfn.layers.compression import Compression
from torch_mfn.linalg import Jacobian, Product

from .execution import Program

# Turns of a loop are differentiated together, up to this many numbers of state.
_TOGETHER = 2**16


class TracedLayer(Layer):
    """Pieces of a traced program that run one after another, and whose Jacobian is one factor.

    Args:
        programs: The pieces.
        compression: How the entries of that Jacobian are found and stored.
        note: Why the planner merged the pieces, if there are several.
        parameters: The length of the context.
    """

    def __init__(
        self, programs: Sequence[Program], compression: Compression, note: str, parameters: int
    ) -> None:
        super().__init__()
        self.programs, self._compression, self.note = nn.ModuleList(programs), compression, note
        self._takes_context = any(program.takes_context for program in programs)
        self._parameters_each = parameters

    def fusion(self) -> Callable[[list[Any]], FusedLayers]:
        return FusedSteps

    def _footprint(self, like: Tensor) -> Footprint:
        programs: Any = self.programs
        values = sum(node.size for program in programs for node in program.tape.nodes)
        # Autograd holds the programs' values and their gradients while the entries are found.
        return Footprint(temporaries=2 * values // like.shape[-1] + 3 * self._compression.count)

    def __repr__(self) -> str:
        return f"TracedLayer({self._compression.structure}, colours={self._compression.count})"

    def _rows(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor | None]:
        check_state("x", x)
        check_length("x", x, "the traced program", self._compression.structure.n)
        rows, length = x.reshape(-1, x.shape[-1]), self._parameters_each
        if not self._takes_context:
            return rows, None
        if not isinstance(context, Tensor) or context.shape[-1:] != (length,):
            raise TypeError(
                f"This program was traced with a context, so pass one: (..., {length})."
            )
        if context.is_floating_point():
            check_alike("context", context, "x", x)
        return rows, context.expand(*x.shape[:-1], length).reshape(len(rows), length)

    def _run(self, x: Tensor, context: Tensor | None) -> Tensor:
        for program in self.programs if len(x) else ():
            x = program.forward(x, context).to(x.dtype)
        return x

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return self._run(*self._rows(x, context)).reshape(x.shape)

    def _entries(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor]:
        y, stored, _ = self._compression.entries(self._run, *self._rows(x, context))
        return y.reshape(x.shape), stored.view(*x.shape[:-1], stored.shape[1])

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        y, stored = self._entries(x, context)
        return y, self._compression.jacobian(stored)


class FusedSteps(FusedLayers):
    """Consecutive traced layers, which differentiate the turns of a loop as one batch."""

    def __init__(self, layers: list[TracedLayer]) -> None:
        self.layers = layers

    def __call__(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        for layer in self.layers:
            x = layer.forward(x, context)
        return x

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        check_state("x", x)
        most, turns = _TOGETHER // max(1, x.numel()), Counter(self.layers)
        waiting: dict[TracedLayer, list[tuple[int, Tensor]]] = {}
        # For each position: its Jacobian, or the stored numbers of its batch and its row there.
        found: dict[int, Any] = {}
        for position, layer in enumerate(self.layers):
            turns[layer] -= 1
            if most < 4 or not (turns[layer] or layer in waiting):
                x, found[position] = layer.linearize(x, context)
                continue
            waiting.setdefault(layer, []).append((position, x))
            x = layer.forward(x, context)
            if len(waiting[layer]) == most or not turns[layer]:
                positions, states = zip(*waiting.pop(layer), strict=True)
                stored = layer._entries(torch.stack(states), context)[1]
                found |= {place: (stored, row) for row, place in enumerate(positions)}
        return x, Product(self._factors(found))

    def _factors(self, found: dict[int, Any]) -> list[Jacobian]:
        """Consecutive rows of one batch become one stacked product."""
        factors, each = [], [(layer, found[i]) for i, layer in enumerate(self.layers)]
        for _, group in groupby(each, lambda p: id(p[1][0] if type(p[1]) is tuple else p[1])):
            (layer, first), *rest = group
            if type(first) is tuple:
                first = layer._compression.product(first[0][first[1] :][: 1 + len(rest)])
            factors.append(first)
        return factors
