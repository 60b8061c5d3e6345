"""The loops of traced layers as the source of one Triton function.

The function is `run(workspace, table, layer, ENTRIES, TILE)`. The threads of a block share the
turns of each loop. Only the names of operations and plain numbers are printed, so no text of the
user's is ever parsed.
"""

import hashlib
import linecache
import math
import os
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import triton
import triton.language as tl

from torch_mfn.kernels.loops import FUNCTIONS, LayerCode, Loop

_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "divide({}, {})",
    "neg": "-{}",
    "abs": "tl.abs({})",
    "sqrt": "root({})",
    "floor": "tl.floor({})",
    "less": "({} < {}).to(real)",
    "less_equal": "({} <= {}).to(real)",
    "equal": "({} == {}).to(real)",
    "select": "tl.where({} != 0, {}, {})",
    "single": "{}.to(tl.float32).to(real)",
}


@triton.jit
def _divide(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """In float32, Triton's plain division and root are only approximate."""
    return tl.div_rn(a, b) if a.dtype == tl.float32 else a / b


@triton.jit
def _root(a: tl.tensor) -> tl.tensor:
    return tl.sqrt_rn(a) if a.dtype == tl.float32 else tl.sqrt(a)


class Printer:
    """Prints the loops of several layers.

    Attributes:
        table: The integers that the function reads. They start with a header for each loop: its
            turns, the place of the run of each turn, and the place of the runs. A run has, for each
            access, the address that it would reach in turn 0.
    """

    def __init__(self, codes: Sequence[LayerCode]) -> None:
        self.lines = [
            "def run(workspace, table, layer, ENTRIES: tl.constexpr, TILE: tl.constexpr):",
            "    real = workspace.dtype.element_ty",
        ]
        self.headers: list[tuple[int, int, int]] = []
        self.arrays: list[np.ndarray] = []
        self.size = 3 * sum(len(code.value + code.linearize) for code in codes)
        for head, name in (("if ENTRIES:", "linearize"), ("else:", "value")):
            self.lines.append(f"    {head}")
            for layer, code in enumerate(codes):
                self.lines.append(f"        if layer == {layer}:")
                for loop in getattr(code, name):
                    self._loop(loop)
        self.table = np.concatenate([np.ravel(self.headers), *self.arrays])

    def _keep(self, array: np.ndarray) -> int:
        self.arrays.append(array.ravel())
        self.size += array.size
        return self.size - array.size

    def _loop(self, loop: Loop) -> None:
        # Triton wants a name to keep its type, so each loop has names of its own.
        k = len(self.headers)
        lengths = loop.runs[:, 0]
        origins = loop.runs[:, 1:] - np.outer(lengths.cumsum() - lengths, loop.strides)
        runs = np.repeat(np.arange(len(lengths)) * len(loop.strides), lengths)
        self.headers.append((len(runs), self._keep(runs), self._keep(origins)))
        head = [f"{name}{k} = tl.load(table + {3 * k + i})" for i, name in enumerate("nro")]
        head.append(f"for s{k} in range(0, n{k}, TILE):")
        live = f"t{k} < n{k}"
        body = [
            f"t{k} = s{k} + tl.arange(0, TILE)",
            f"a{k} = table + o{k} + tl.load(table + r{k} + t{k}, {live}, 0)",
        ]
        for i, (operation, operands, number) in enumerate(loop.instructions):
            given = [f"v{k}_{j}" for j in operands]
            if operation not in ("load", "store"):
                body.append(f"v{k}_{i} = {_expression(operation, given, number)}")
                continue
            stride = loop.strides[int(number)]
            cell = f"workspace + tl.load(a{k} + {int(number)}) + {int(stride)} * t{k}"
            if operation == "load":
                body.append(f"v{k}_{i} = tl.load({cell}, {live}, 1)")
            else:
                body.append(f"tl.store({cell}, {given[0]}, {live})")
        self.lines += [12 * " " + line for line in head] + [16 * " " + line for line in body]
        self.lines.append(12 * " " + "tl.debug_barrier()")


def _expression(operation: str, given: list[str], number: float) -> str:
    if operation == "literal":
        value = repr(float(number)) if math.isfinite(number) else f'float("{float(number)}")'
        return f"tl.full((TILE,), {value}, real)"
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


def compiled(source: str) -> Any:
    """Return the function of a printer's lines. Triton reads its source back from the cache."""
    source += "\n"
    name = f"<torch_mfn loops {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    scope = {
        "tl": tl,
        "library": _library(),
        "divide": _divide,
        "root": _root,
        "__name__": __name__,
    }
    exec(compile(source, name, "exec"), scope)
    return triton.jit(scope["run"])
