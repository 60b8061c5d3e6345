"""Scalar code that is written with Python's operators, and its derivatives in forward mode."""

import math
from collections.abc import Callable
from typing import Any

from torch_mfn.kernels.loops import Instruction


class NotGenerated(Exception):
    """A layer must run on its tape. The message says why, and completes the word "since"."""


class Body:
    """The instructions of one loop, in which nothing is computed twice.

    Attributes:
        uniform: The instructions whose result is the same in every turn.
    """

    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.known: dict[Instruction, Scalar] = {}
        self.uniform: set[int] = set()
        # The products with a reciprocal that stand for quotients, with the operands of those.
        self.quotients: dict[int, tuple[int, int]] = {}

    def emit(self, operation: str, *operands: Any, number: float = 0) -> "Scalar":
        """Return the result of an instruction. A Python number as an operand is a literal."""
        given = tuple(self.scalar(operand).index for operand in operands)
        instruction = Instruction(operation, given, number)
        if instruction not in self.known:
            if operation == "literal" or (given and self.uniform.issuperset(given)):
                self.uniform.add(len(self.instructions))
            self.known[instruction] = Scalar(self, len(self.instructions))
            self.instructions.append(instruction)
        return self.known[instruction]

    def scalar(self, value: Any) -> "Scalar":
        return value if isinstance(value, Scalar) else self.emit("literal", number=float(value))

    def exactly(self, result: "Scalar") -> "Scalar":
        """Return the same with every quotient rounded as torch rounds it, as a floor needs."""
        needed = {result.index}
        for i in reversed(range(result.index + 1)):
            if i in needed:
                needed.update(self.quotients.get(i) or self.instructions[i].operands)
        found: dict[int, Scalar] = {}
        for i in sorted(needed):
            operation, operands, number = self.instructions[i]
            if i in self.quotients:
                operation = "div"
                operands = self.quotients[i]
            found[i] = self.emit(operation, *(found[k] for k in operands), number=number)
        return found[result.index]

    def partials(self, result: "Scalar", inputs: set[int]) -> "dict[int, Scalar]":
        """Return the derivatives of a result by those of these instructions that it depends on.

        In forward mode the branch that `select` leaves out cannot spoil the other with a NaN.
        """
        found: list[dict[int, Scalar]] = []
        for i, (operation, operands, _) in enumerate(self.instructions[: result.index + 1]):
            given = [Scalar(self, k) for k in operands]
            own = dict[int, Scalar]()
            if i in inputs:
                own[i] = self.scalar(1)
            elif operation == "select":
                first = found[operands[1]]
                second = found[operands[2]]
                own = {
                    k: given[0].select(first.get(k, 0), second.get(k, 0)) for k in first | second
                }
            elif any(found[k] for k in operands) and operation in _SLOPES:
                slopes = _SLOPES[operation](Scalar(self, i), *given)
                for operand, slope in zip(operands, slopes, strict=True):
                    for k, inner in found[operand].items():
                        own[k] = own[k] + inner * slope if k in own else inner * slope
            found.append(own)
        return found[-1]

    def pruned(self) -> list[Instruction]:
        """Return the instructions that some store needs."""
        needed = [step.operation in ("store", "carry") for step in self.instructions]
        for i in reversed(range(len(needed))):
            for k in self.instructions[i].operands if needed[i] else ():
                needed[k] = True
        places = {old: new for new, old in enumerate(i for i, n in enumerate(needed) if n)}
        kept = (self.instructions[i] for i in places)
        return [step._replace(operands=tuple(places[k] for k in step.operands)) for step in kept]


class Scalar:
    """The result of an instruction. A comparison gives 1 or 0."""

    def __init__(self, body: Body, index: int) -> None:
        self.body = body
        self.index = index

    @property
    def literal(self) -> float | None:
        """Its value, if that is part of the code."""
        operation, _, number = self.body.instructions[self.index]
        return number if operation == "literal" else None

    def apply(self, operation: str, *others: Any) -> "Scalar":
        first = self.body.exactly(self) if operation == "floor" else self
        return self.body.emit(operation, first, *others)

    def select(self, chosen: Any, other: Any) -> "Scalar":
        return self.apply("select", chosen, other)

    def equals(self, other: Any) -> "Scalar":
        return self.apply("equal", other)

    def __add__(self, other: Any) -> "Scalar":
        other = self.body.scalar(other)
        return other if self.literal == 0 else self.apply("add", other)

    def __sub__(self, other: Any) -> "Scalar":
        return self.apply("sub", other)

    def __mul__(self, other: Any) -> "Scalar":
        other = self.body.scalar(other)
        if self.literal is not None and other.literal is not None:
            return self.body.scalar(self.literal * other.literal)
        for factor, rest in ((self, other), (other, self)):
            if factor.literal in (1, -1):
                return rest if factor.literal == 1 else -rest
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> "Scalar":
        """A divisor that is the same in every turn is inverted once."""
        other = self.body.scalar(other)
        if other.index in self.body.uniform and self.index not in self.body.uniform:
            product = self.apply("mul", 1 / other)
            self.body.quotients[product.index] = self.index, other.index
            return product
        return self.apply("div", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Any) -> "Scalar":
        return self.body.emit("sub", other, self)

    def __rtruediv__(self, other: Any) -> "Scalar":
        return self.body.emit("div", other, self)

    def __neg__(self) -> "Scalar":
        return self.apply("neg")

    def __abs__(self) -> "Scalar":
        return self.apply("abs")

    def __lt__(self, other: Any) -> "Scalar":
        return self.apply("less", other)

    def __le__(self, other: Any) -> "Scalar":
        return self.apply("less_equal", other)

    def __gt__(self, other: Any) -> "Scalar":
        return self.body.emit("less", other, self)

    def __ge__(self, other: Any) -> "Scalar":
        return self.body.emit("less_equal", other, self)


def _power_slopes(y: Scalar, x: Scalar, power: Scalar) -> list[Scalar]:
    by_base = power.equals(0).select(0, power * x.apply("pow", power - 1))
    return [by_base, (x.equals(0) * (power >= 0)).select(0, y * x.apply("log"))]


# From the result and the operands, the derivative by each operand. Any other operation has none.
_SLOPES: dict[str, Callable[..., list[Any]]] = {
    "add": lambda y, a, b: [1, 1],
    "sub": lambda y, a, b: [1, -1],
    "mul": lambda y, a, b: [b, a],
    "div": lambda y, a, b: [1 / b, -y * (1 / b)],
    "neg": lambda y, x: [-1],
    "single": lambda y, x: [1],
    "abs": lambda y, x: [(x > 0) - (x < 0)],
    "sqrt": lambda y, x: [0.5 / y],
    "exp": lambda y, x: [y],
    "expm1": lambda y, x: [y + 1],
    "log": lambda y, x: [1 / x],
    "log1p": lambda y, x: [1 / (1 + x)],
    "pow": _power_slopes,
    "sin": lambda y, x: [x.apply("cos")],
    "cos": lambda y, x: [-x.apply("sin")],
    "tan": lambda y, x: [1 + y * y],
    "asin": lambda y, x: [1 / (1 - x * x).apply("sqrt")],
    "acos": lambda y, x: [-1 / (1 - x * x).apply("sqrt")],
    "atan": lambda y, x: [1 / (1 + x * x)],
    "atan2": lambda y, a, b: [b / (a * a + b * b), -a / (a * a + b * b)],
    "sinh": lambda y, x: [x.apply("cosh")],
    "cosh": lambda y, x: [x.apply("sinh")],
    "tanh": lambda y, x: [1 - y * y],
    "asinh": lambda y, x: [1 / (x * x + 1).apply("sqrt")],
    "acosh": lambda y, x: [1 / (x * x - 1).apply("sqrt")],
    "atanh": lambda y, x: [1 / (1 - x * x)],
    "erf": lambda y, x: [2 / math.sqrt(math.pi) * (-x * x).apply("exp")],
}
