"""Parts of a traced program whose Jacobian is full, and is solved with but never formed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_mfn.layers import Chain, base
from torch_mfn.layers.base import FusedLayers
from torch_mfn.layers.compression import Assembly, Compression
from torch_mfn.linalg import Jacobian, Product
from torch_mfn.linalg.formats import choose_format
from torch_mfn.linalg.jacobian import View
from torch_mfn.linalg.krylov import Bypassed
from torch_mfn.linalg.schur import SchurComplement
from torch_mfn.linalg.sparse import take

from .codegen.lowering import Generated, generate_inverse
from .execution import Program
from .fused_steps import FusedSteps
from .graph.dag import pattern_of
from .graph.extension import inverted_in
from .graph.planner import MOST_DENSE
from .program_layer import ProgramLayer
from .recording.solves import SparseSolve
from .traced_layer import TracedLayer

# GMRES takes a step for each colour of the matrix, but at least so many.
_LEAST_STEPS = 40
# And at most so many, each of which keeps a vector.
_MOST_STEPS = 200


def _with_batch(jacobian_of: Any, stored: Tensor, x: Tensor) -> Jacobian:
    return jacobian_of(stored.view(*x.shape[:-1], stored.shape[1]))


class InverseLayer(ProgramLayer):
    """Solves with a matrix or a model that does not depend on x, so its step is a product."""

    def __init__(self, program: Program, parameters: int) -> None:
        super().__init__([program], parameters)
        node: Any = inverted_in(program.tape)
        self._functions = [node.step.function]
        is_linear = isinstance(node.step.function, SparseSolve)
        # The entries of the matrix, or the context of the model.
        earlier = program.tape.returning(node.operands[0 if is_linear else -1])
        earlier.nodes = [other for other in earlier.nodes if other is not node]
        self.known = Program(earlier)
        self._code = None
        if is_linear and not earlier.output.sources:
            solve = self._functions[0]
            entries = np.append(earlier.output.values(0), 0)
            self._code = generate_inverse(solve.assembly, entries[solve.places.numpy()])

    def fusion(self) -> Callable[[list[Any]], FusedLayers] | None:
        return None if self._code is None else FusedSteps

    def _generate(self, dtype: torch.dtype) -> Generated:
        assert self._code is not None
        return self._code

    def _entries(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor]:
        return self.forward(x, context), x[..., :0]

    def _product(self, stored: Tensor) -> Jacobian:
        matrix = self._functions[0].matrix(self.known(stored, None)[0])
        return Product([View(matrix, inverted=True)] * len(stored))

    def extra_repr(self) -> str:
        function = self._functions[0]
        is_linear = isinstance(function, SparseSolve)
        return f"inverse of {function.assembly.structure if is_linear else 'a model'}"

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        rows, contexts = self._rows(x, context)
        function = self._functions[0]
        given = self.known(rows, contexts)
        if isinstance(function, SparseSolve):
            matrix = function.matrix(given[0] if len(given) == 1 else given.view(*x.shape[:-1], -1))
            return matrix._solve(x, False)[0], View(matrix, inverted=True)
        y = self._value(x, context)
        shape, _, context_shape = function.shapes
        model, sample = function.model._for_samples(y.new_empty(shape))
        if np.prod(sample) < self._n:
            return y, _formed(self, Compression(choose_format(None, self._n)), x, context)
        given = context_shape and given.expand(len(rows), -1).reshape(*x.shape[:-1], -1)
        return y, View(base.linearize(model, y, given)[1], inverted=True)

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        is_linear = isinstance(self._functions[0], SparseSolve)
        return self.linearize(x, context)[0] if is_linear else self._value(x, context)


def _formed(layer: ProgramLayer, compression: Compression, x: Tensor, context: Any) -> Jacobian:
    stored = compression.entries(layer._run, *layer._rows(x, context))[1]
    return _with_batch(compression.jacobian, stored, x)


class _Block:
    """A square block of a larger matrix, which is taken from its stored numbers."""

    def __init__(self, whole: Assembly, row: int, column: int, size: int) -> None:
        pattern: Any = whole.structure.pattern
        pattern = csr_array(pattern[row : row + size, column : column + size])
        self.assembly = Assembly(choose_format(pattern, size))
        rows, columns = pattern.nonzero()
        sources = whole.places_of(rows + row, columns + column)
        self.places = self.assembly.arrange(rows, columns, sources, whole.structure.stored)

    def __call__(self, stored: Tensor) -> Jacobian:
        padded = torch.nn.functional.pad(stored, (0, 1))
        return self.assembly.jacobian(take(padded, self.places.to(stored.device)))


class ExtendedLayer(ProgramLayer):
    """A piece whose Jacobian comes from the extended system of `graph/extension.py`.

    If the piece ends in a solve with A, that is the inverse of A times a sparse matrix.
    """

    def __init__(
        self, program: Program, values: Program, equations: TracedLayer, is_solve: bool
    ) -> None:
        super().__init__([program], equations._parameters_each)
        self.values = values
        self.equations = equations
        n = self._n
        self._corner = _Block(equations._compression, n, n, equations._n - n)
        self._side = _Block(equations._compression, n, 0, n) if is_solve else None

    def extra_repr(self) -> str:
        if side := self._side:
            return f"inverse of {self._corner.assembly.structure}, times {side.assembly.structure}"
        return f"{self.equations._compression.structure}, extended to {self.equations._n:,}"

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        rows, contexts = self._rows(x, context)
        found = self.values(rows, contexts) if len(rows) else rows.new_empty(0, self.equations._n)
        y, unknowns = found.tensor_split([self._n], 1)
        stored = FusedSteps([self.equations]).stored(torch.cat([rows, unknowns], 1), contexts)[1]
        corner = _with_batch(self._corner, stored, x)
        if self._side:
            factors = [_with_batch(self._side, -stored, x), View(corner, inverted=True)]
            return y.reshape(x.shape), Product(factors)
        whole = _with_batch(self.equations._compression.jacobian, stored, x)
        return y.reshape(x.shape), SchurComplement(whole, corner)


class BypassLayer(ProgramLayer):
    """A piece g(x, Φ(x)), whose Jacobian is solved with by GMRES on the factors of Φ."""

    def __init__(self, program: Program, inner: Chain, ends: TracedLayer, colours: int) -> None:
        super().__init__([program], ends._parameters_each)
        self.inner = inner
        self.ends = ends
        self._steps = min(self._n, max(_LEAST_STEPS, min(colours, _MOST_STEPS)))

    def extra_repr(self) -> str:
        return f"GMRES through {len(self.inner)} factors"

    @cached_property
    def _compression(self) -> Compression | None:
        program: Any = self.programs[0]
        pattern = pattern_of(program.tape)
        if pattern is None and self._n > MOST_DENSE:
            return None
        return Compression(choose_format(pattern, self._n))

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        both = torch.cat([x, self.inner(x, context)], -1)
        return self.ends(both, context)[..., : self._n].contiguous()

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        u, inner = self.inner.linearize(x, context)
        y, ends = self.ends.linearize(torch.cat([x, u], -1), context)
        point = x.clone()
        is_tracked = torch.is_grad_enabled()

        def formed() -> Jacobian | None:
            with torch.set_grad_enabled(is_tracked):
                compression = self._compression
                return None if compression is None else _formed(self, compression, point, context)

        return y[..., : self._n].contiguous(), Bypassed(ends, inner, formed, self._steps)
