"""A part of a traced program as a layer."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mfn.layers.base import Footprint, FusedLayers
from torch_mfn.layers.compression import Compression
from torch_mfn.linalg import Jacobian

from .codegen.lowering import Generated, generate
from .execution import Program
from .fused_steps import FusedSteps
from .program_layer import ProgramLayer


class TracedLayer(ProgramLayer):
    """Pieces of a traced program whose Jacobian is one factor, with entries of its own.

    Args:
        compression: How those entries are found and stored.
        note: Why the planner merged the pieces, if there are several.
    """

    def __init__(
        self, programs: Sequence[Program], compression: Compression, note: str, parameters: int
    ) -> None:
        super().__init__(programs, parameters)
        self._compression = compression
        self.note = note

    def fusion(self) -> Callable[[list[Any]], FusedLayers]:
        return FusedSteps

    def _footprint(self, like: Tensor) -> Footprint:
        programs: Any = self.programs
        values = sum(node.size for program in programs for node in program.tape.nodes)
        # Autograd holds the programs' values and their gradients while the entries are found.
        return Footprint(temporaries=2 * values // like.shape[-1] + 3 * self._compression.count)

    def extra_repr(self) -> str:
        return f"{self._compression.structure}, colours={self._compression.count}"

    def _entries(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor]:
        y, stored, _ = self._compression.entries(self._run, *self._rows(x, context))
        return y.reshape(x.shape), stored.view(*x.shape[:-1], stored.shape[1])

    def _product(self, stored: Tensor) -> Jacobian:
        return self._compression.product(stored)

    def _generate(self, dtype: torch.dtype) -> Generated:
        tapes = [program.tape for program in list[Any](self.programs)]
        return generate(
            tapes, self._compression, self._parameters_each * self._takes_context, dtype
        )

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return FusedSteps([self])(x, context)

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        y, product = FusedSteps([self]).linearize(x, context)
        return y, product.factors[0]
