"""A batch of band matrices, and its LU factors."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mfn.checks import REAL_OR_COMPLEX, as_count, check_state
from torch_mfn.kernels import BandPattern, Factors, backend_for
from torch_mfn.linalg.jacobian import Jacobian, View
from torch_mfn.linalg.linear_solver import as_systems
from torch_mfn.modes import is_plain, is_tracked, on_values

from . import determinant, storage
from .band_solver import BandSolver, solve_untracked


class Band(Jacobian):
    """Band matrices, stored as `data[..., k, i] = A[i, i + k - lower]`.

    Column i of `data` holds row i of A, as a stencil produces it::

        d0 u0 .  .          *  l1 l2 l3
        l1 d1 u1 .    <->   d0 d1 d2 d3
        .  l2 d2 u2         u0 u1 u2 *
        .  .  l3 d3

    An entry `*` is ignored, even if it is NaN. With `periodic=True` it wraps around instead.

    Args:
        data: The diagonals, `(..., lower + upper + 1, n)`. Leading axes are a batch.
        lower: The number of diagonals below the main one.
        upper: The number above it.
        periodic: Whether the diagonals wrap around the corners.

    Example:
        >>> second_difference = Band(torch.tensor([[-1.0], [2.0], [-1.0]]).expand(3, 4), 1, 1)
        >>> second_difference.solve(torch.full((4,), 0.1))
        tensor([0.2000, 0.3000, 0.3000, 0.2000])
    """

    _factors: Factors | None = None

    def __init__(self, data: Tensor, lower: int, upper: int, *, periodic: bool = False) -> None:
        # A small solve is all overhead, so the usual arguments skip the checks that name a fault.
        is_tensor = isinstance(data, Tensor) and data.dtype in REAL_OR_COMPLEX
        shape: Any = data.shape if is_tensor else ()
        is_usual = type(lower) is type(upper) is int and lower >= 0 <= upper and len(shape) > 1
        if not (is_usual and shape[-1] and shape[-2] == lower + upper + 1):
            check_state("data", data, REAL_OR_COMPLEX)
            lower = as_count("lower", lower)
            upper = as_count("upper", upper)
            if data.ndim < 2 or data.shape[-2] != lower + upper + 1:
                raise ValueError(
                    f"data has shape {tuple(data.shape)}, but lower={lower} and upper={upper} need "
                    f"(..., {lower + upper + 1}, n): one row for each diagonal."
                )
        self.data = self._like = data
        self.lower = lower
        self.upper = upper
        self.periodic = bool(periodic)
        self.n = shape[-1]
        self.batch_shape = shape[:-2]
        # Substitution alone solves a triangle, and is stable.
        pivot = self.periodic or (lower > 0 and upper > 0)
        self._pattern = BandPattern(lower, upper, self.periodic, pivot)

    @staticmethod
    def _of(data: Tensor, pattern: BandPattern) -> "Band":
        """Return a band whose maker answers for its shape, and for whether it needs pivoting."""
        band = Band(data, pattern.lower, pattern.upper, periodic=pattern.periodic)
        band._pattern = pattern
        return band

    @staticmethod
    def from_dense(
        A: Tensor, lower: int | None = None, upper: int | None = None, *, periodic: bool = False
    ) -> "Band":
        """Return the band of `(..., n, n)` matrices. A width left out is the least that holds them.

        An entry that is zero now may still have a derivative. So if A is being differentiated, a
        width left out is the full one. Give both widths to keep the band narrow.

        Args:
            A: The matrices. An entry outside the band is an error.
            lower: The number of diagonals below the main one.
            upper: The number above it.
            periodic: Whether the diagonals wrap around the corners.

        Example:
            >>> Band.from_dense(torch.ones(3, 3).triu())
            Band(shape=(3, 3), lower=0, upper=2, periodic=False, dtype=torch.float32)
        """
        check_state("A", A, REAL_OR_COMPLEX)
        n = A.shape[-1]
        if A.ndim < 2 or A.shape[-2] != n:
            raise ValueError(f"A has shape {tuple(A.shape)}, but must be square: (..., n, n).")
        rows, columns = (A != 0).reshape(-1, n, n).any(0).nonzero().unbind(1)
        offsets = torch.cat([columns - rows, rows.new_zeros(1)])
        if periodic:
            reach = lower if lower is not None else (n - 1) // 2 if upper is None else n - 1 - upper
            reach = min(max(reach, 0), n - 1)
            offsets = (offsets + reach) % n - reach
        below = -int(offsets.min())
        above = int(offsets.max())
        if is_tracked(A) and periodic:
            default = reach, n - 1 - reach
        else:
            default = (n - 1, n - 1) if is_tracked(A) else (below, above)
        lower = default[0] if lower is None else as_count("lower", lower)
        upper = default[1] if upper is None else as_count("upper", upper)
        if lower < below or upper < above:
            raise ValueError(
                f"A has entries outside the band lower={lower}, upper={upper}. "
                f"It needs lower={max(lower, below)}, upper={max(upper, above)}."
            )
        pattern = BandPattern(lower, upper, periodic)
        index = (pattern.columns(n, A.device) % n).expand(*A.shape[:-2], -1, -1)
        data = storage.without_repeats(pattern.cleared(A.mT.gather(-2, index)), pattern)
        return Band(data, lower, upper, periodic=periodic)

    @staticmethod
    def from_scipy(l_and_u: tuple[int, int], ab: Any) -> "Band":
        """Return the band that `scipy.linalg.solve_banded` reads from these arguments.

        Args:
            l_and_u: The numbers of diagonals below and above the main one.
            ab: A tensor or an array with `ab[..., u + i - j, j] = A[i, j]`.

        Example:
            >>> Band.from_scipy((0, 1), torch.tensor([[0.0, 1.0], [2.0, 3.0]])).to_dense()
            tensor([[2., 1.],
                    [0., 3.]])
        """
        lower, upper = l_and_u
        return Band(torch.as_tensor(ab), upper, lower).mT

    def to_scipy(self) -> tuple[tuple[int, int], np.ndarray]:
        """Return the first two arguments of `scipy.linalg.solve_banded`."""
        if self.periodic:
            raise ValueError("SciPy's band layout cannot hold a periodic band. Use to_dense().")
        return (self.lower, self.upper), self.mT.data.numpy(force=True)

    def to_dense(self) -> Tensor:
        return storage.to_dense(self.data, self._pattern)

    @property
    def mT(self) -> "Band":
        """The transpose, as a band of its own."""
        return Band._of(storage.transpose(self.data, self._pattern), self._pattern.transposed())

    def __repr__(self) -> str:
        return (
            f"Band(shape={tuple(self.shape)}, lower={self.lower}, upper={self.upper}, "
            f"periodic={self.periodic}, dtype={self.dtype})"
        )

    def _systems(self) -> Tensor:
        return self.data.reshape(-1, self._pattern.width, self.n)

    def _factorise(self) -> Factors | None:
        """Return the factors, or None if there is nothing that a kernel can read."""
        if self._factors or not is_plain(self.data) or not self.data.numel():
            return self._factors
        return backend_for(self.data).factor(self._systems().detach()[None], self._pattern)

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        return storage.multiply(self.data, self._pattern, v, transposed)

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        tracked = is_tracked(self.data, b)
        if not (tracked or self._factors) and b.shape == (*self.batch_shape, self.n) and b.numel():
            return backend_for(b).solve(self.data, self._pattern, b, transposed)
        data = self._systems()
        sides, restore = as_systems(self.batch_shape, b)
        if tracked:
            x = BandSolver(self._pattern, self._factorise()).solve(data, sides, transposed)
            return restore(x), False
        x, finite = solve_untracked(data[None], self._pattern, sides, transposed, self._factors)
        return restore(x), finite

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        sign, logarithm = determinant.slogdet(self._systems(), self._pattern, self._factors)
        return sign.view(self.batch_shape), logarithm.view(self.batch_shape)

    def _factored(self) -> Jacobian:
        return LU(self)

    def _zero_pivots(self) -> Tensor:
        if not self.data.numel():
            return super()._zero_pivots()
        backend = backend_for(self.data)
        return on_values(
            lambda data: (self._factors or backend.factor(data[None], self._pattern)).info,
            self._systems(),
        ).view(1, *self.batch_shape)

    def _norm(self) -> Tensor:
        return storage.transpose(self.data, self._pattern).abs().sum(-2).amax(-1)

    def _bands(self) -> list[BandPattern]:
        return [self._pattern]


class LU(View):
    """The LU factors of a band, which `Band.lu` makes. They offer all that a `Jacobian` does.

    Example:
        >>> band = Band(torch.tensor([[[1.0, 2.0]], [[1.0, 0.0]]]), 0, 0)
        >>> band.lu(check=False).info
        tensor([0, 2])
    """

    def __init__(self, band: Band) -> None:
        # The copy keeps products and gradients true to the factors if the band is later changed.
        kept = Band._of(band.data.clone(), band._pattern)
        kept._factors = band._factorise()
        super().__init__(kept)

    def _factored(self) -> Jacobian:
        return copy.copy(self)

    def _norm(self) -> Tensor:
        return self._base._norm()
