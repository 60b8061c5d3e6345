"""The loops of traced layers as the source of one Triton function.

The function is `run(workspace, table, layer, work, TILE)`. The threads of a block share the turns
of a loop, unless it carries variables. Only the names of operations and plain numbers are printed,
so no text of the user's is ever parsed.
"""

import hashlib
import linecache
import math
import os
from collections.abc import Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import triton
import triton.language as tl

from torch_mfn.kernels.loops import FUNCTIONS, LayerCode, Loop

# The lists of loops that a layer has, in the order that `work` counts them.
WORK = ("value", "linearize", "solve", "terms")
_EXPRESSIONS = {
    "add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}",
    "abs": "tl.abs({})", "sqrt": "tl.sqrt({})", "floor": "tl.floor({})",
    "less": "({} < {}).to(real)", "less_equal": "({} <= {}).to(real)",
    "equal": "({} == {}).to(real)", "select": "tl.where({} != 0, {}, {})",
    "single": "{}.to(tl.float32).to(real)",
}  # fmt: skip


class Printer:
    """Prints the loops of several layers.

    Attributes:
        table: The integers that the function reads. They start with a header for each loop: its
            turns, the place of the run of each turn, and the place of the runs. A run has, for each
            access, the address that it would reach in turn 0.
    """

    def __init__(self, codes: Sequence[LayerCode]) -> None:
        self.lines = [
            "def run(workspace, table, layer, work, TILE: tl.constexpr):",
            "    real = workspace.dtype.element_ty",
        ]
        self.headers: list[tuple[int, int, int]] = []
        self.arrays: list[np.ndarray] = []
        self.size = 3 * sum(len(getattr(code, name) or ()) for code in codes for name in WORK)
        for layer, code in enumerate(codes):
            for work, name in enumerate(WORK):
                if loops := getattr(code, name):
                    self.lines.append(f"    if (layer == {layer}) & (work == {work}):")
                    for loop in loops:
                        self._loop(loop)
        self.table = np.concatenate([np.ravel(self.headers), *self.arrays])

    def function(self) -> Any:
        """Return the function, which is made once for each source."""
        return _jitted("\n".join(self.lines) + "\n")

    def _keep(self, array: np.ndarray) -> int:
        self.arrays.append(array.ravel())
        self.size += array.size
        return self.size - array.size

    def _loop(self, loop: Loop) -> None:
        lengths, k = loop.runs[:, 0], len(self.headers)
        origins = loop.runs[:, 1:] - np.outer(lengths.cumsum() - lengths, loop.strides)
        runs = np.repeat(np.arange(len(lengths)) * len(loop.strides), lengths)
        self.headers.append((len(runs), self._keep(runs), self._keep(origins)))
        carried = sorted(
            {int(step.number) for step in loop.instructions if step.operation == "carry"}
        )
        # Triton wants a name to keep its type, so each loop has names of its own.
        head = [f"{name}{k} = tl.load(table + {3 * k + i})" for i, name in enumerate("nro")]
        head += [f"c{k}_{number} = tl.zeros((), real)" for number in carried]
        if carried:
            head += [f"for t{k} in range(n{k}):"]
            body, mask = [], ""
        else:
            head += [f"for s{k} in range(0, n{k}, TILE):"]
            body, mask = [f"t{k} = s{k} + tl.arange(0, TILE)"], f", t{k} < n{k}"
        body.append(f"a{k} = table + o{k} + tl.load(table + r{k} + t{k}{mask and mask + ', 0'})")
        for i, (operation, operands, number) in enumerate(loop.instructions):
            given, name = [f"v{k}_{j}" for j in operands], f"v{k}_{i}"
            if operation in ("load", "store"):
                stride = loop.strides[int(number)]
                cell = f"workspace + tl.load(a{k} + {int(number)}) + {int(stride)} * t{k}"
                stored = f"tl.store({cell}, {''.join(given)}{mask})"
                body.append(stored if given else f"{name} = tl.load({cell}{mask and mask + ', 1'})")
            elif operation == "carry":
                body.append(f"c{k}_{int(number)} = {given[0]}")
            else:
                body.append(f"{name} = {_expression(operation, given, number, k, bool(carried))}")
        self.lines += [8 * " " + line for line in head] + [12 * " " + line for line in body]
        self.lines.append(8 * " " + "tl.debug_barrier()")


def _expression(operation: str, given: list[str], number: float, k: int, scalar: bool) -> str:
    if operation == "recall":
        return f"c{k}_{int(number)}"
    if operation == "literal":
        value = repr(float(number)) if math.isfinite(number) else f'float("{float(number)}")'
        return f"tl.full({'()' if scalar else '(TILE,)'}, {value}, real)"
    if operation in FUNCTIONS:
        return f"library.{operation}({', '.join(given)})"
    return _EXPRESSIONS[operation].format(*given)


def _library() -> Any:
    """Return CUDA's mathematical functions, or NumPy's for the interpreter, which lacks those."""
    if os.environ.get("TRITON_INTERPRET") != "1":
        from triton.language.extra import libdevice

        return libdevice
    from scipy.special import erf

    def interpreted(function: Any) -> Any:
        def call(*operands: Any) -> Any:
            first = operands[0].handle
            values = function(*(one.handle.data for one in operands)).astype(first.data.dtype)
            return tl.tensor(type(first)(values, first.dtype), operands[0].type)

        return call

    others = {"erf": erf, "pow": np.power}
    names = {name: "arc" + name[1:] if name[0] == "a" else name for name in FUNCTIONS}
    return SimpleNamespace(
        **{name: interpreted(others.get(name) or getattr(np, own)) for name, own in names.items()}
    )


@lru_cache(maxsize=256)
def _jitted(source: str) -> Any:
    """Triton reads a function's source back, and keeps what it compiles on disk by that source."""
    name = f"<torch_mfn loops {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    scope = {"tl": tl, "library": _library(), "__name__": __name__}
    exec(compile(source, name, "exec"), scope)
    # Triton tells the functions that a kernel is given apart by their names.
    function: Any = scope["run"]
    function.__qualname__ = f"run_{name[-17:-1]}"
    return triton.jit(function)
