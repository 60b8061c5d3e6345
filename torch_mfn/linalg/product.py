"""A product of Jacobians, which is solved factor by factor and never multiplied out."""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_mfn.checks import check_alike, common_batch
from torch_mfn.kernels import BandPattern, Factors, backend_for
from torch_mfn.linalg.bands import determinant
from torch_mfn.linalg.bands.band import Band
from torch_mfn.linalg.bands.band_solver import solve_untracked
from torch_mfn.modes import is_plain, is_tracked

from .jacobian import Jacobian
from .linear_solver import as_systems


class Product(Jacobian):
    r"""The matrix :math:`J_q \cdots J_1`, from `[J_1, ..., J_q]`: the first factor acts first.

    A solve is one solve with each factor, from the last to the first.

    Args:
        factors: Bands, their factors or other products, all of one size.

    Example:
        >>> double = Band(torch.full((1, 3), 2.0), 0, 0)
        >>> Product([double, double]).solve(torch.ones(3))
        tensor([0.2500, 0.2500, 0.2500])
    """

    def __init__(self, factors: Iterable[Jacobian]) -> None:
        self._parts = parts = tuple(factors)
        if not parts:
            raise ValueError("A Product needs at least one factor.")
        for i, part in enumerate(parts):
            if not isinstance(part, Jacobian):
                raise TypeError(
                    f"Factor {i} is a {type(part).__name__}, but must be a Band, its factors or a "
                    "Product. Band.from_dense converts a matrix."
                )
            check_alike(f"Factor {i}", part._like, "factor 0", parts[0]._like)
            if part.n != parts[0].n:
                raise ValueError(
                    f"Factor {i} has n = {part.n}, but factor 0 has n = {parts[0].n}. "
                    "All must be of one size."
                )
        self.n = parts[0].n
        self._like = parts[0]._like
        self.batch_shape = common_batch(
            *[(f"factor {i}", part.batch_shape) for i, part in enumerate(parts)]
        )
        self._checked = any(part._checked for part in parts)

    @staticmethod
    def stacked(band: Band) -> "Product":
        """Return the product of the bands along the first axis, which one kernel solves.

        Args:
            band: Its data is `(layers, ..., width, n)`, and its first layer acts first.

        Example:
            >>> Product.stacked(Band(torch.full((3, 1, 2), 2.0), 0, 0)).solve(torch.ones(2))
            tensor([0.1250, 0.1250])
        """
        if not isinstance(band, Band) or not band.batch_shape or not band.batch_shape[0]:
            raise ValueError(
                f"Product.stacked got {band!r}, but needs a Band whose data is "
                "(layers, ..., width, n) with at least one layer."
            )
        return _Stacked(band)

    @property
    def factors(self) -> tuple[Jacobian, ...]:
        """The factors, in the order that they act."""
        return tuple(
            factor
            for part in self._pieces()
            for factor in (part.factors if isinstance(part, Product) else [part])
        )

    def _pieces(self) -> tuple[Jacobian, ...]:
        return self._parts

    def _multiply(self, v: Tensor, transposed: bool) -> Tensor:
        for part in self._pieces()[:: -1 if transposed else 1]:
            v = part._multiply(v, transposed)
        return v

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        for part in self._pieces()[:: 1 if transposed else -1]:
            b, finite = part._solve(b, transposed)
        return b, finite

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        pairs = [part._slogdet() for part in self._pieces()]
        sign, logarithm = pairs[0]
        for other_sign, other_logarithm in pairs[1:]:
            sign = sign * other_sign
            logarithm = logarithm + other_logarithm
        return sign, logarithm

    def _factored(self) -> Jacobian:
        return Product([part._factored() for part in self._pieces()])

    def _zero_pivots(self) -> Tensor:
        layers_last = [part._zero_pivots().movedim(0, -1) for part in self._pieces()]
        return torch.cat([i.expand(*self.batch_shape, -1) for i in layers_last], -1).movedim(-1, 0)

    def _bands(self) -> list[BandPattern]:
        return [band for factor in self.factors for band in factor._bands()]


class Packed(Product):
    """A product whose bands lie in one tensor, `_like`, so that one kernel can take them all.

    Whatever autograd must follow goes band by band, as in any other product.
    """

    _factors: Factors | None = None

    def _factorise(self) -> Factors:
        raise NotImplementedError

    def _by_band(self, *others: Tensor) -> bool:
        return is_tracked(self._like, *others) or not self._like.numel()

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        if self._by_band(b) or not b.numel():
            return super()._solve(b, transposed)
        sides, restore = as_systems(self.batch_shape, b)
        return restore((self._factors or self._factorise()).solve(sides, transposed)), False

    def _slogdet(self) -> tuple[Tensor, Tensor]:
        if self._by_band() or self._like.is_complex():
            return super()._slogdet()
        sign, logarithm = determinant.from_factors(self._factors or self._factorise())
        return sign.view(self.batch_shape), logarithm.view(self.batch_shape)

    def _zero_pivots(self) -> Tensor:
        if not (self._like.numel() and is_plain(self._like)):
            return super()._zero_pivots()
        return (self._factors or self._factorise()).info.view(-1, *self.batch_shape)


class _Stacked(Packed):
    def __init__(self, band: Band) -> None:
        self._like = band.data
        self._pattern = band._pattern
        self.n = band.n
        self.batch_shape = band.batch_shape[1:]

    def _pieces(self) -> tuple[Jacobian, ...]:
        return tuple(Band._of(data, self._pattern) for data in self._like.unbind())

    def _layers(self) -> Tensor:
        return self._like.detach().reshape(len(self._like), -1, *self._like.shape[-2:])

    def _factorise(self) -> Factors:
        return backend_for(self._like).factor(self._layers(), self._pattern)

    def _solve(self, b: Tensor, transposed: bool) -> tuple[Tensor, bool]:
        if self._factors or self._by_band(b):
            return super()._solve(b, transposed)
        sides, restore = as_systems(self.batch_shape, b)
        x, finite = solve_untracked(self._layers(), self._pattern, sides, transposed, None)
        return restore(x), finite

    def _factored(self) -> Jacobian:
        if self._by_band():
            return super()._factored()
        factored = copy.copy(self)
        factored._like = self._like.clone()
        factored._factors = self._factors or self._factorise()
        return factored
