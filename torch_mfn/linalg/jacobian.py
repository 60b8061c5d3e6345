"""The interface of every Jacobian, and the view that transposes or inverts one."""

import copy
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_mfn.checks import (
    REAL_OR_COMPLEX,
    check_alike,
    check_length,
    check_state,
    common_batch,
    name_samples,
    sums_to_finite,
)
from torch_mfn.kernels import BandPattern
from torch_mfn.modes import is_plain

from .estimates import estimate_norm


class SingularError(torch.linalg.LinAlgError):
    """Elimination met a pivot of zero, or pivots so small that the solution overflows."""


class Jacobian(ABC):
    """A batch of square matrices that can multiply and solve without being formed.

    Vectors have shape `(..., n)`, and their leading axes broadcast against `batch_shape`.

    A subclass gives the methods that start with an underscore. They check nothing, and a singular
    sample comes out of them as NaN or infinity.
    """

    n: int
    batch_shape: tuple[int, ...]
    # A tensor with the dtype and the device of the entries.
    _like: Tensor
    # Factors made with `check=False` never raise for a singular sample.
    _checked = True

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        raise NotImplementedError

    @abstractmethod
    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        """Return the solution, and True if it is already known to be finite."""

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _factored(self) -> "Jacobian":
        """Return a new object for the same matrices, which keeps their factors if they have any."""
        return copy.copy(self)

    def _zero_pivots(self) -> Tensor:
        """Return LAPACK's info for each band in the order they act, `(layers, *batch_shape)`."""
        return torch.zeros((1, *self.batch_shape), dtype=torch.int64, device=self.device)

    def _bands(self) -> list[BandPattern]:
        """Return bands that take about as much memory as one sample's matrix and its factors."""
        return [BandPattern(1, 1)]

    @property
    def shape(self) -> torch.Size:
        """The shape that the dense matrices would have, `(..., n, n)`."""
        return torch.Size((*self.batch_shape, self.n, self.n))

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the entries."""
        return self._like.dtype

    @property
    def device(self) -> torch.device:
        """The device on which the entries lie."""
        return self._like.device

    @property
    def mT(self) -> "Jacobian":
        """The transpose. It shares any factors."""
        return View(self, transposed=True)

    @property
    def info(self) -> Tensor:
        """For each sample 0, or as in LAPACK the row, counted from 1, of the first zero pivot."""
        return self._first_zero_pivot()[1]

    def __matmul__(self, v: Tensor) -> Tensor:
        self._check_vector("v", v)
        return self._multiply(v, False)

    def solve(self, b: Tensor) -> Tensor:
        """Return x with `self @ x == b`. NaN in a sample's input spoils that sample alone.

        Args:
            b: The right-hand sides, `(..., n)`.

        Raises:
            SingularError: If a sample is singular. `lu(check=False).solve(b)` solves the rest.
        """
        self._check_vector("b", b)
        x, finite = self._solve(b, False)
        if self._checked and not finite and is_plain(x) and not sums_to_finite(x):
            self._explain(b, x)
        return x

    def lu(self, check: bool = True) -> "Jacobian":
        """Return the same matrices with their factors kept, for many solves.

        Args:
            check: Whether a singular sample raises `SingularError`. If not, `.info` marks it, and
                its solutions are NaN or infinite.
        """
        factored = self._factored()
        factored._checked = check
        if check and is_plain(self._like):
            factored._raise_if_singular()
        return factored

    def slogdet(self) -> tuple[Tensor, Tensor]:
        """Return the sign and the logarithm of the magnitude of each determinant, as torch does."""
        return torch.return_types.linalg_slogdet(self._slogdet())  # type: ignore[attr-defined]

    @torch.no_grad()
    def rcond(self) -> Tensor:
        """Estimate the reciprocal of the condition number in the 1-norm, as LAPACK does.

        It is 0 for a singular sample. Fewer than `log10(rcond / eps)` digits of a solve are sure.
        """
        factored = self._factored()
        norm = self._norm()
        inverse = estimate_norm(lambda v, flip: factored._solve(v, flip)[0], self._zeros())
        return (1 / (norm * inverse)).where(inverse.isfinite() | ~norm.isfinite(), 0)

    def _norm(self) -> Tensor:
        return estimate_norm(self._multiply, self._zeros())

    def _zeros(self) -> Tensor:
        return self._like.new_zeros((*self.batch_shape, self.n))

    def to_dense(self) -> Tensor:
        """Return the `(..., n, n)` matrices, for tests and small problems."""
        identity = torch.eye(self.n, dtype=self.dtype, device=self.device)
        columns = identity.view(self.n, *[1] * len(self.batch_shape), self.n)
        return self._multiply(columns, False).movedim(0, -1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={tuple(self.shape)}, dtype={self.dtype})"

    def _check_vector(self, name: str, v: Tensor) -> None:
        like = self._like
        is_alike = isinstance(v, Tensor) and v.dtype == like.dtype and v.is_cpu and like.is_cpu
        if is_alike and v.shape == (*self.batch_shape, self.n):
            return
        check_state(name, v, REAL_OR_COMPLEX)
        check_alike(name, v, "the matrix", self._like)
        check_length(name, v, "the matrix", self.n)
        common_batch(("the matrix", self.batch_shape), (name, v.shape[:-1]))

    def _first_zero_pivot(self) -> tuple[Tensor, Tensor]:
        """Return the first singular band of each sample, and its info."""
        info = self._zero_pivots()
        layer = (info != 0).int().argmax(0)
        return layer, info.gather(0, layer[None])[0]

    def _explain(self, b: Tensor, x: Tensor) -> None:
        """Raise unless each sample of `x` that is not finite has an input that is not either."""
        self._raise_if_singular()
        given = b + self._multiply(b.new_zeros(self.n), False)
        overflowed = given.isfinite().all(-1) & ~x.isfinite().all(-1)
        if overflowed.any():
            raise SingularError(
                f"The solution overflows {self.dtype} for {name_samples(overflowed)[0]}, as the "
                "matrix is nearly singular or badly scaled. Use .lu(check=False) to solve the rest."
            )

    def _raise_if_singular(self) -> None:
        layer, info = self._first_zero_pivot()
        if info.any():
            samples, first = name_samples(info != 0)
            where = f" of factor {int(layer[first])}" if len(self._zero_pivots()) > 1 else ""
            raise SingularError(
                f"The matrix is singular for {samples}. The first has a zero pivot in row "
                f"{int(info[first]) - 1}{where}, counting from 0. Use .lu(check=False) to solve "
                "the other samples, and its .info to find these."
            )


class View(Jacobian):
    """A Jacobian that stands for another, or for its transpose, its inverse or both."""

    def __init__(self, base: Jacobian, *, transposed: bool = False, inverted: bool = False) -> None:
        self._base = base
        self._transposed = transposed
        self._inverted = inverted
        self.n = base.n
        self.batch_shape = base.batch_shape
        self._like = base._like
        self._checked = base._checked

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        if self._inverted:
            return self._base._solve(v, transposed != self._transposed)[0]
        return self._base._multiply(v, transposed != self._transposed)

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        if self._inverted:
            return self._base._multiply(b, transposed != self._transposed), False
        return self._base._solve(b, transposed != self._transposed)

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        sign, logarithm = self._base._slogdet()
        return sign, -logarithm if self._inverted else logarithm

    def _factored(self) -> Jacobian:
        base = self._base if self._inverted else self._base._factored()
        return View(base, transposed=self._transposed, inverted=self._inverted)

    def _zero_pivots(self) -> Tensor:
        return super()._zero_pivots() if self._inverted else self._base._zero_pivots()

    def _bands(self) -> list[BandPattern]:
        return self._base._bands()
