"""Fusing the nodes of a layer's tapes into loops, for its value and for its Jacobian's entries.

A node that only one loop reads, each turn its own element, is computed in that loop. Any other gets
a loop of its own, and cells for its values and for the rows of its Jacobian. A loop differentiates
its result by what it has loaded, and multiplies by those rows. So the code grows with the program,
and not with n or with the number of rows near a boundary.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mfn.kernels.loops import LayerCode, Loop
from torch_mfn.layers.compression import Assembly
from torch_mfn.tracing.tape import CONTEXT, Operand, Tape

from . import band_loops
from . import workspace as regions
from .chain_rule import ChainRule
from .expressions import NotGenerated, Scalar
from .node_rules import Vector, scalar_of
from .workspace import DISCARDED, TEMPORARY, LoopBody, Workspace


class Generated(NamedTuple):
    """The code of a layer, and the first of the numbers that it takes. Its weights follow them."""

    code: LayerCode
    constants: np.ndarray


def generate(
    tapes: Sequence[Tape], assembly: Assembly, context: int, dtype: torch.dtype
) -> Generated:
    """Return the code of these tapes in turn, whose Jacobian is stored as `assembly` says.

    Raises:
        NotGenerated: If some operation has no rule, or the code would be too long.
    """
    lowering = _Lowering(assembly, context, dtype)
    x = lowering.x
    for i, tape in enumerate(tapes, 1):
        x = lowering.add(tape, x, i == len(tapes))
    return lowering.finish()


def generate_inverse(assembly: Assembly, stored: np.ndarray) -> Generated | None:
    """Return the code of a solve with a constant matrix, if that is a narrow, dominant band."""
    workspace = Workspace()
    n = assembly.structure.n
    x, value, side = (workspace.allocate(region, n) for region in range(3))
    cells = workspace.constant(stored)
    band = band_loops.diagonals_of(assembly, cells)
    if not band:
        return None
    sizes = np.where(band.cells < 0, 0, abs(stored)[(band.cells - cells[0]).clip(0)])
    if not (2 * sizes[band.lower] >= sizes.sum(0) * (1 - 1e-12)).all():
        return None
    solve = band_loops.solve_loops(workspace, band, x, value)
    image = workspace.allocate(TEMPORARY, n)
    back = LoopBody(workspace, n)
    back.store(side, back.load(image))
    terms = LoopBody(workspace, n)
    terms.store(value, 0)
    product = [band_loops.product_loop(workspace, band, side, image, False), back.finish()]
    lists = map(workspace.located, (solve, solve, product, [terms.finish()]))
    return Generated(
        LayerCode(n, 0, 0, sum(workspace.sizes), *lists), np.concatenate(workspace.constants)
    )


def _fused_nodes(tape: Tape) -> dict[int, list[int]]:
    """Return the nodes of each loop, under its last one, in the order of the tape."""
    readers: dict[int, set[int]] = {k: {-1} for k in tape.output.sources}
    loops: dict[int, list[int]] = {}
    for k in reversed(range(len(tape.nodes))):
        node = tape.nodes[k]
        if node.operands and k in readers:
            last = min(readers[k]) if len(readers[k]) == 1 and -1 not in readers[k] else k
            loops.setdefault(last, []).insert(0, k)
            for operand in node.operands:
                reader = last if node.patterns is None and operand.is_whole else -1
                for source in operand.sources:
                    readers.setdefault(source, set()).add(reader)
    return dict(reversed(loops.items()))


class _Lowering:
    def __init__(self, assembly: Assembly, context: int, dtype: torch.dtype) -> None:
        self.assembly = assembly
        self.dtype = dtype
        self.workspace = Workspace()
        n = assembly.structure.n
        allocate = self.workspace.allocate
        self.x, self.value, self.side = (allocate(region, n) for region in range(3))
        self.stored = allocate(regions.STORED, assembly.structure.stored)
        self.context = allocate(regions.CONTEXT, context)
        self.chain_rule = ChainRule(self.x)
        self.value_loops = list[Loop]()
        self.jacobian_loops = list[Loop]()
        self.constants: dict[int, np.ndarray] = {}

    def add(self, tape: Tape, x: np.ndarray, is_last: bool) -> np.ndarray:
        """Add the loops of a tape whose input lies at `x`, and return where its output lies."""
        # The addresses of each node that has any, and the dtype of every node.
        self.dtypes = [self.dtype] * len(tape.nodes)
        self.cells = {0: x}
        for k, node in enumerate(tape.nodes):
            if node.step is CONTEXT:
                self.cells[k] = self.context
            elif isinstance(node.step, Tensor):
                if not node.step.is_floating_point():
                    raise NotGenerated("one of its weights holds no real numbers")
                self.cells[k] = self.workspace.allocate(regions.WEIGHTS, node.size)
        for last, members in _fused_nodes(tape).items():
            body = LoopBody(self.workspace, tape.nodes[last].size)
            inside = dict[int, Scalar]()
            for k in members:
                operands = [self._vector(operand, inside) for operand in tape.nodes[k].operands]
                inside[k], self.dtypes[k] = scalar_of(tape.nodes[k], body, operands, self.dtype)
            if is_last and tape.output.sources == (last,) and tape.output.is_whole:
                return self._output(body, inside[last])
            self.cells[last] = self._temporary(body, inside[last])
        cells = self._vector(tape.output, {}).cells
        if not is_last:
            return cells
        body = LoopBody(self.workspace, len(cells))
        return self._output(body, body.load(cells))

    def _vector(self, operand: Operand, inside: dict[int, Scalar]) -> Vector:
        dtypes = [self.dtypes[k] for k in operand.sources]
        constants = operand.constants
        if operand.sources and operand.sources[0] in inside:
            return Vector(operand.index, dtypes[0], inside[operand.sources[0]])
        parts = [self.cells[k] for k in operand.sources]
        if constants is not None:
            if id(constants) not in self.constants:
                self.constants[id(constants)] = self.workspace.constant(constants)
            parts.append(self.constants[id(constants)])
            dtype = torch.from_numpy(constants).dtype
            dtypes.append(self.dtype if dtype.is_floating_point else dtype)
        return Vector(np.concatenate(parts)[operand.index], reduce(torch.promote_types, dtypes))

    def _temporary(self, body: LoopBody, result: Scalar) -> np.ndarray:
        cells = self.workspace.allocate(TEMPORARY, body.turns)
        body.store(cells, result)
        self.value_loops.append(body.finish())
        self.chain_rule.keep(body, result, cells)
        self.jacobian_loops.append(body.finish())
        return cells

    def _output(self, body: LoopBody, result: Scalar) -> np.ndarray:
        body.store(self.value, result)
        self.value_loops.append(body.finish())
        targets = []
        writes = np.zeros(len(self.stored), np.int64)
        for columns, scalar in self.chain_rule.entries(body, result):
            rows = np.flatnonzero(columns >= 0)
            cells = np.full(body.turns, DISCARDED)
            places = self.assembly.places_of(rows, columns[rows])
            cells[rows] = self.stored[places]
            earlier = np.zeros(body.turns, bool)
            earlier[rows] = writes[places] > 0
            writes[places] += 1
            targets.append((cells, earlier, scalar))
        for cells, earlier, scalar in targets:
            # On an irregular pattern, two paths may lead to the same column in only some rows.
            if earlier.any():
                scalar += body.load(np.where(earlier, cells, regions.ZERO), afresh=True)
            body.store(cells, scalar)
        self.jacobian_loops.append(body.finish())
        holes = self.stored[writes == 0]
        if len(holes):
            clear = LoopBody(self.workspace, len(holes))
            clear.store(holes, 0)
            self.jacobian_loops.append(clear.finish())
        return self.value

    def finish(self) -> Generated:
        workspace = self.workspace
        solve = None
        terms = []
        if band := band_loops.diagonals_of(self.assembly, self.stored):
            solve = band_loops.solve_loops(workspace, band, self.side, self.side)
            terms = [band_loops.product_loop(workspace, band, self.x, self.value, True)]
        code = LayerCode(
            n=len(self.x),
            stored=len(self.stored),
            context=len(self.context),
            size=sum(workspace.sizes),
            value=workspace.located(self.value_loops),
            linearize=workspace.located(self.jacobian_loops),
            solve=None if solve is None else workspace.located(solve),
            terms=workspace.located(terms),
        )
        return Generated(code, np.concatenate([np.zeros(0), *workspace.constants]))
