"""Torch's elementwise operations in scalar code, with the derivatives that torch gives at kinks."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from torch_mfn.kernels.loops import FUNCTIONS

from .expressions import Scalar

# Exponents that become products and roots, and so are part of the code.
SIMPLE_POWERS = (*range(-8, 9), 0.5, -0.5, 1.5)


def _power(x: Scalar, exponent: Scalar) -> Scalar:
    power = exponent.literal
    if power is None:
        return x.apply("pow", exponent)
    if power < 0:
        return 1 / _power(x, x.body.scalar(-power))
    if power == 1.5:
        # The product rule would divide by the root, which may be zero.
        return x.equals(0).select(0, x * x.apply("sqrt"))
    if power == 0.5:
        return x.apply("sqrt")
    return math.prod([x] * int(power), start=x.body.scalar(1))


def maximum(a: Scalar, b: Scalar) -> Scalar:
    """Return the larger. A NaN wins, and a tie shares the derivative."""
    return (a > b).select(a, (a < b).select(b, 0.5 * a + 0.5 * b))


def _clamp(x: Scalar, low: Scalar | None = None, high: Scalar | None = None) -> Scalar:
    x = x if low is None else (x >= low).select(x, x.equals(x).select(low, x))
    return x if high is None else (x <= high).select(x, x.equals(x).select(high, x))


def _truncated(x: Scalar) -> Scalar:
    return (x < 0).select(-(-x).apply("floor"), x.apply("floor"))


def _divided(a: Scalar, b: Scalar, rounding: str | None = None) -> Scalar | None:
    return a / b if rounding is None else None


def _sigmoid(x: Scalar) -> Scalar:
    """No exponential overflows, so that the derivative is finite too."""
    small = (x < 0).select(x, -x).apply("exp")
    return (x < 0).select(small, 1) / (1 + small)


def _softplus(x: Scalar, beta: Any = 1, threshold: Any = 20) -> Scalar:
    return (x * beta > threshold).select(x, (x * beta).apply("exp").apply("log1p") / beta)


def _elu(x: Scalar, alpha: Scalar, scale: Scalar, input_scale: Scalar) -> Scalar:
    return scale * (x > 0).select(x, alpha * (x * input_scale).apply("expm1"))


def _gelu(x: Scalar, approximate: str) -> Scalar:
    if approximate == "tanh":
        inner = math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)
        return 0.5 * x * (1 + inner.apply("tanh"))
    return 0.5 * x * (1 + (math.sqrt(0.5) * x).apply("erf"))


def _applied(operation: str, x: Scalar, *others: Scalar) -> Scalar:
    return x.apply(operation, *others)


# Each takes the operation's arguments in the order of its schema. One that returns None has no rule
# for them.
RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_applied, name) for name in (*FUNCTIONS, "abs", "floor", "neg", "sqrt")},
    **{name: getattr(operator, name) for name in ("mul", "lt", "le", "gt", "ge")},
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0) - (x < 0)),
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    "add": lambda a, b, alpha: a + alpha * b,
    "sub": lambda a, b, alpha: a - alpha * b,
    "rsub": lambda a, b, alpha: b - alpha * a,
    "div": _divided,
    "pow": _power,
    "addcmul": lambda x, a, b, value: x + value * a * b,
    "addcdiv": lambda x, a, b, value: x + value * a / b,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "exp2": lambda x: x.body.scalar(2).apply("pow", x),
    "log2": lambda x: x.apply("log") / math.log(2),
    "log10": lambda x: x.apply("log") / math.log(10),
    "ceil": lambda x: -(-x).apply("floor"),
    "trunc": _truncated,
    "maximum": maximum,
    "minimum": lambda a, b: -maximum(-a, -b),
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "eq": Scalar.equals,
    "ne": lambda a, b: 1 - a.equals(b),
    "isnan": lambda x: 1 - x.equals(x),
    "where": Scalar.select,
    "masked_fill": lambda x, mask, value: mask.select(value, x),
    "logical_not": lambda x: x.equals(0),
    "logical_and": lambda a, b: a.select(b.select(1, 0), 0),
    "logical_or": lambda a, b: a.select(1, b.select(1, 0)),
    "relu": lambda x: (x <= 0).select(0, x),
    "leaky_relu": lambda x, slope: (x > 0).select(x, slope * x),
    "threshold": lambda x, level, value: (x <= level).select(value, x),
    "hardtanh": lambda x, low, high: (x <= low).select(low, (x >= high).select(high, x)),
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
    "mish": lambda x: x * _softplus(x, 1, 40).apply("tanh"),
    "elu": _elu,
    "gelu": _gelu,
    # What autograd runs inside a program that takes a force from an energy.
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "sigmoid_backward": lambda grad, y: grad * y * (1 - y),
    "threshold_backward": lambda grad, x, level: (x <= level).select(0, grad),
}
# On truth values, these have other meanings.
LOGICAL = {
    **dict.fromkeys(("bitwise_and", "mul"), "logical_and"),
    "bitwise_or": "logical_or",
    "bitwise_xor": "ne",
    "bitwise_not": "logical_not",
}
