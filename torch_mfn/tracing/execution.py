"""Running a tape on a batch. Every value is `(samples, size)`, or `(1, size)` if all share it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_mfn.checks import check_alike
from torch_mfn.linalg.sparse import take
from torch_mfn.modes import is_plain
from torch_mfn.tracing.recording.operations import OnBatches, matrix_product, sum_into
from torch_mfn.tracing.recording.outside_calls import CustomFunction

from .tape import CONTEXT, INPUT_DTYPE, Node, Operand, Slot, Tape

Instruction = tuple[Callable[..., Tensor], list[int]]


class Program(nn.Module):
    """A tape as a module, which maps `(samples, n)` points and their context to its values.

    It owns the tape's weights. Its constants follow the dtype and the device of each call.
    """

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        leaves = [node.step for node in tape.nodes[1:] if not node.operands]
        self.tape = tape
        self.takes_context = any(leaf is CONTEXT for leaf in leaves)
        self.weights = nn.ParameterList(leaf for leaf in leaves if isinstance(leaf, nn.Parameter))
        self._code: dict[Any, _Code] = {}
        functions = dict.fromkeys(node.step.function for node in tape.nodes if node.operands)
        if modules := [function for function in functions if isinstance(function, nn.Module)]:
            self.inverted = nn.ModuleList(modules)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_code": {}}

    @cached_property
    def _leaves(self) -> list[Tensor]:
        return [node.step for node in self.tape.nodes if isinstance(node.step, Tensor)]

    def leaves(self, x: Tensor | None) -> list[Tensor]:
        """Return the tensors that are read afresh in every run, and check that they suit `x`."""
        parameters = iter(self.weights) if self._leaves else iter(())
        weights = [next(parameters) if isinstance(w, nn.Parameter) else w for w in self._leaves]
        for weight in weights:
            if x is not None and weight.is_floating_point():
                check_alike("x", x, "a weight of the traced program", weight)
        return weights

    def forward(self, x: Tensor, context: Tensor | None) -> Tensor:
        code = self._code.get((x.dtype, x.device))
        if code is None:
            with torch.inference_mode(False):
                code = _Code(self.tape, x)
            if is_plain(x):
                self._code[x.dtype, x.device] = code
        return code.run([x, context, *(weight.reshape(1, -1) for weight in self.leaves(x))])


class _Code:
    """A tape as a list of torch calls, for one dtype and one device.

    Values are numbered: x, the context, the weights, and then the result of each instruction.
    """

    def __init__(self, tape: Tape, like: Tensor) -> None:
        self.dtype = like.dtype
        self.device = like.device
        leaves = [k for k, node in enumerate(tape.nodes) if isinstance(node.step, Tensor)]
        self.weights = [tape.nodes[k].step for k in leaves]
        self.places = {0: 0} | {k: 2 + i for i, k in enumerate(leaves)}
        self.places |= {k: 1 for k, node in enumerate(tape.nodes) if node.step is CONTEXT}
        self.instructions: list[Instruction] = []
        self.known: dict[Any, int] = {}
        for k, node in enumerate(tape.nodes):
            if node.operands:
                flat = node.patterns is None
                given = [self._operand(operand, flat) for operand in node.operands]
                self.places[k] = self._emit(self._function(node), given)
        self.result = self._operand(tape.output, False)
        last = {place: i for i, (_, given) in enumerate(self.instructions) for place in given}
        self.spent = [
            [place for place in given if last[place] == i and place != self.result]
            for i, (_, given) in enumerate(self.instructions)
        ]

    def run(self, values: list[Any]) -> Tensor:
        for (function, given), spent in zip(self.instructions, self.spent, strict=True):
            values.append(function(*[values[place] for place in given]))
            for place in spent:
                values[place] = None
        return values[self.result]

    def _emit(self, function: Callable[..., Tensor], given: list[int], key: Any = None) -> int:
        """Return where the result will be. One with a `key` is made only once."""
        key = object() if key is None else key
        if key not in self.known:
            self.known[key] = 2 + len(self.weights) + len(self.instructions)
            self.instructions.append((function, given))
        return self.known[key]

    def _constant(self, array: np.ndarray) -> int:
        tensor = torch.from_numpy(array)[None]
        tensor = tensor.to(self.device, self.dtype if tensor.is_floating_point() else None)
        return self._emit(lambda: tensor, [], id(array))

    def _operand(self, operand: Operand, broadcasts: bool) -> int:
        given = [self.places[node] for node in operand.sources]
        if operand.is_whole:
            return given[0]
        if operand.constants is not None:
            given.append(self._constant(operand.constants))
            if broadcasts and not operand.sources and len(operand.constants) == 1:
                return given[0]
        index = torch.from_numpy(operand.index).to(self.device)
        key = *given, id(operand.index)
        return self._emit(lambda *parts: take(_join(*parts), index), given, key)

    def _function(self, node: Node) -> Callable[..., Tensor]:
        function, arguments, keywords = node.step
        arguments = [self.dtype if value is INPUT_DTYPE else value for value in arguments]
        slots = [value for value in (*arguments, *dict(keywords).values()) if type(value) is Slot]

        def call(*given: Tensor) -> Tensor:
            return function(
                *[given[value.operand] if type(value) is Slot else value for value in arguments],
                **{
                    k: given[value.operand] if type(value) is Slot else value
                    for k, value in keywords
                },
            )

        if function is sum_into:
            return lambda terms, rows: call(terms, rows[0])
        if node.patterns is None:
            return lambda *given: _widened(call(*given), node.size)
        if isinstance(function, OnBatches):
            return call
        shapes: list[Any] = [slot.shape for slot in slots]
        if function is matrix_product:
            left, right = shapes
            return lambda a, b: call(a.unflatten(1, left), b.unflatten(1, right)).flatten(1)
        if isinstance(function, CustomFunction):
            return lambda *given: _looped(call, given, shapes)
        return lambda *given: _mapped(call, given, shapes)


def _widened(value: Tensor, size: int) -> Tensor:
    return value if value.shape[1] == size else value.expand(-1, size)


def _mapped(call: Callable[..., Tensor], given: Sequence[Tensor], shapes: Sequence[Any]) -> Tensor:
    """Apply an operation that was written for one sample to all of them."""
    axes = tuple(None if len(value) == 1 else 0 for value in given)
    shaped = [
        value.reshape(shape if axis is None else (len(value), *shape))
        for value, axis, shape in zip(given, axes, shapes, strict=True)
    ]
    result = torch.func.vmap(call, axes)(*shaped) if 0 in axes else call(*shaped)[None]
    return result.reshape(len(result), -1)


def _looped(call: Callable[..., Tensor], given: Sequence[Tensor], shapes: Sequence[Any]) -> Tensor:
    """Do the same for an operation that `vmap` cannot follow."""
    count = max(map(len, given))
    pairs = zip(given, shapes, strict=True)
    rows = [value.expand(count, -1).reshape(count, *shape).unbind() for value, shape in pairs]
    return torch.stack([call(*own).reshape(-1) for own in zip(*rows, strict=True)])


def _join(*parts: Tensor) -> Tensor:
    samples = max(len(part) for part in parts)
    wide = [part if len(part) == samples else part.expand(samples, -1) for part in parts]
    return torch.cat(wide, 1) if len(parts) > 1 else parts[0]
