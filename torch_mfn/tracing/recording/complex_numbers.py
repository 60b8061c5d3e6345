"""Operations on complex values inside a real program, said again on their two parts."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import operations
from .recording import Recording

Parts = tuple[Any, Any]
_TRANSFORMS = ("_fft_r2c", "_fft_c2r", "_fft_c2c")


class Fourier(NamedTuple):
    """A Fourier transform of torch, with the parts of any complex number along a last axis."""

    operator: str

    def __call__(self, x: Tensor, *options: Any) -> Tensor:
        x = x if "r2c" in self.operator else torch.complex(x[..., 0], x[..., 1])
        y = attrgetter(self.operator)(torch.ops)(x, *options)
        return torch.stack([y.real, y.imag], -1) if y.is_complex() else y


def _parts(z: Any) -> Parts:
    """Return the real and the imaginary part, which for a real value is the number 0."""
    if not isinstance(z, Tensor):
        return z.real, z.imag
    if not z.is_complex():
        return z, 0
    real, imaginary = torch.view_as_real(z.conj() if z.is_conj() else z).unbind(-1)
    return real, -imaginary if z.is_conj() else imaginary


def _joined(real: Any, imaginary: Any) -> Tensor:
    imaginary = imaginary if isinstance(imaginary, Tensor) else torch.full_like(real, imaginary)
    return torch.view_as_complex(torch.stack(torch.broadcast_tensors(real, imaginary), -1))


def _times(a: Parts, b: Parts) -> Parts:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _reciprocal(a: Parts) -> Parts:
    square = a[0] * a[0] + a[1] * a[1]
    return a[0] / square, -a[1] / square


def _plus(a: Parts, b: Parts, alpha: Any = 1) -> Parts:
    b = b if alpha == 1 else _times(b, _parts(alpha))
    return a[0] + b[0], a[1] + b[1]


def _power(a: Parts, exponent: Parts) -> Parts:
    if isinstance(exponent[0], Tensor) or exponent[1] or exponent[0] not in range(1, 9):
        raise NotImplementedError
    return a if exponent[0] == 1 else _times(a, _power(a, (exponent[0] - 1, 0)))


def _polar(size: Tensor, angle: Tensor) -> Parts:
    return size * angle.cos(), size * angle.sin()


# Each maps the parts of the arguments to those of the result, or to a real result.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": _plus,
    "sub": lambda a, b, alpha=1: _plus(a, b, -alpha),
    "rsub": lambda a, b, alpha=1: _plus(b, a, -alpha),
    "mul": _times,
    "div": lambda a, b: _times(a, _reciprocal(b)),
    "reciprocal": _reciprocal,
    "pow": _power,
    "neg": lambda a: (-a[0], -a[1]),
    "_conj_physical": lambda a: (a[0], -a[1]),
    "exp": lambda a: _polar(a[0].exp(), a[1]),
    "abs": lambda a: torch.linalg.vector_norm(torch.stack(a), dim=0),
    "angle": lambda a: torch.atan2(a[1], a[0]),
    "complex": lambda a, b: (a[0], b[0]),
    "polar": lambda a, b: _polar(a[0], b[0]),
}


def rewritten(recording: Recording, func: Any, *args: Any, **kwargs: Any) -> Any:
    """Record an operation that takes or gives complex values, and return its result."""
    name = operations.name_of(func)
    named = operations.named(func, args, kwargs)
    with recording.paused():
        dtype = func(*args, **kwargs).dtype
    if name in _TRANSFORMS:
        x = torch.stack(_parts(args[0]), -1) if args[0].is_complex() else args[0]
        result = recording.opaque(Fourier(str(func)), x, *args[1:])
        return torch.view_as_complex(result) if dtype.is_complex else result
    if name in _ARITHMETIC:
        parts = _ARITHMETIC[name](*map(_parts, args[:2]), *args[2:], **kwargs)
    elif name == "_to_copy":
        parts = _parts(args[0]) if dtype.is_complex else _parts(args[0])[0].clone()
    elif name in ("mm", "mv", "bmm"):
        (a, b), (c, d) = map(_parts, args)
        parts = a @ c - b @ d, a @ d + b @ c
    elif name in operations.MOVES or name in ("sum", "mean", "cumsum"):
        parts = tuple(func(**_each_part(named, dtype.to_real(), k)) for k in range(2))
    else:
        raise NotImplementedError
    if not dtype.is_complex:
        return parts.to(dtype)
    return _joined(*(p.to(dtype.to_real()) if isinstance(p, Tensor) else p for p in parts))


def _each_part(named: dict[str, Any], dtype: torch.dtype, k: int) -> dict[str, Any]:
    """Return the arguments, with one part of each that is moved or summed."""

    def part(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [*map(part, value)]
        found = _parts(value)[k]
        if not isinstance(value, Tensor):
            return found
        return found.to(dtype) if torch.is_tensor(found) else torch.zeros_like(value, dtype=dtype)

    return {n: part(v) if n in operations.MOVED_ARGUMENTS else v for n, v in named.items()}
