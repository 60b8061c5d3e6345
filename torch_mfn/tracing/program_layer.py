"""The base of the layers of a traced program, with the code that is generated for them."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torch_mfn.checks import check_alike, check_length, check_state
from torch_mfn.layers import Layer
from torch_mfn.linalg import Jacobian

from .codegen.expressions import NotGenerated
from .codegen.lowering import Generated
from .execution import Program

# The code of each layer for each dtype. It is kept apart, so that no copy or pickle holds it.
_GENERATED: "WeakKeyDictionary[Layer, dict[torch.dtype, Generated | str]]" = WeakKeyDictionary()


class ProgramLayer(Layer):
    """Pieces of a traced program that run one after another. A subclass gives their Jacobian.

    Args:
        programs: The pieces.
        parameters: The length of the context.
    """

    def __init__(self, programs: Sequence[Program], parameters: int) -> None:
        super().__init__()
        self.programs = nn.ModuleList(programs)
        self._parameters_each = parameters
        self._takes_context = any(program.takes_context for program in programs)

    @property
    def _n(self) -> int:
        first: Any = self.programs[0]
        return first.tape.n

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def _rows(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor | None]:
        check_state("x", x)
        check_length("x", x, "the traced program", self._n)
        rows = x.reshape(-1, x.shape[-1])
        length = self._parameters_each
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

    def _value(self, x: Tensor, context: Tensor | None) -> Tensor:
        return self._run(*self._rows(x, context)).reshape(x.shape)

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return self._value(x, context)

    def _weights(self, like: Tensor | None = None) -> list[Tensor]:
        programs: Any = self.programs
        return [weight for program in programs for weight in program.leaves(like)]

    # A layer that joins `FusedSteps` writes the next three.

    def _entries(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the value and the stored numbers of the Jacobian, from the tapes."""
        raise NotImplementedError

    def _product(self, stored: Tensor) -> Jacobian:
        """Return the product of the Jacobians whose stored numbers lie along the first axis."""
        raise NotImplementedError

    def _generate(self, dtype: torch.dtype) -> Generated:
        raise NotImplementedError

    def _generated(self, dtype: torch.dtype) -> Generated | str:
        """Return the layer's code, or else the reason that it has none."""
        codes = _GENERATED.setdefault(self, {})
        if dtype not in codes:
            try:
                codes[dtype] = self._generate(dtype)
            except NotGenerated as reason:
                codes[dtype] = str(reason)
        return codes[dtype]
