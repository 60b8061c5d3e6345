"""The intermediate form of generated kernels, which the tracer makes and a back end compiles.

Each sample has one array of numbers, its workspace, and a loop reads and writes nothing else. The
code of a loop holds no size, no index and no number of the user's. Those are data, so one compiled
loop serves every size and every value of the coefficients.
"""

from typing import NamedTuple

import numpy as np

# The operations that are functions of the C library, by their names there.
FUNCTIONS = (
    "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cos", "cosh", "erf", "exp",
    "expm1", "log", "log1p", "pow", "sin", "sinh", "tan", "tanh",
)  # fmt: skip


class Instruction(NamedTuple):
    """One operation on scalars, whose operands are the results of earlier instructions.

    | operation | meaning |
    |---|---|
    | literal | the `number` |
    | load, store | read or write the workspace, through the access with this `number` |
    | recall, carry | read or write a variable that lasts from turn to turn, and starts at zero |
    | add, sub, mul, div, neg, abs, sqrt, floor | arithmetic |
    | less, less_equal, equal | 1 where that holds, and otherwise 0 |
    | select | the second operand where the first is not 0, and otherwise the third |
    | single | the nearest number in single precision |
    | one of `FUNCTIONS` | that function |
    """

    operation: str
    operands: tuple[int, ...] = ()
    number: float = 0


class Loop(NamedTuple):
    """Instructions that are repeated. Turns are independent unless they carry variables.

    Attributes:
        strides: For each access, how far it moves from one turn to the next within a run.
        runs: A row for each run of turns, with its length and then where each access starts.
    """

    instructions: tuple[Instruction, ...]
    strides: tuple[int, ...]
    runs: np.ndarray


class LayerCode(NamedTuple):
    """The loops of one layer. Its workspace starts with x, F(x) and a right-hand side b.

    After those come the stored numbers of the Jacobian, the context, and `numbers`, which are the
    layer's constants and then its weights. The caller fills x, b, the context and the numbers.

    Attributes:
        stored: The count of the Jacobian's stored numbers, which is 0 if it is constant.
        context: That of the context.
        size: That of the whole workspace.
        value: Computes F(x).
        linearize: Computes F(x) and the stored numbers.
        solve: After that, overwrites b with the solution, or with NaN if that takes pivoting. It
            is None unless the Jacobian is a narrow band.
        terms: After that, overwrites F(x) with |J| |x|, or with a lower bound on that.
    """

    n: int
    stored: int
    context: int
    size: int
    value: tuple[Loop, ...]
    linearize: tuple[Loop, ...]
    solve: tuple[Loop, ...] | None
    terms: tuple[Loop, ...]

    @property
    def carries(self) -> bool:
        """Whether the turns of a loop for F(x) must be taken in order, as those of a solve are."""
        return any(step.operation == "carry" for loop in self.value for step in loop.instructions)
