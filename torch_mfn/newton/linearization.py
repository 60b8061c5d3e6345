"""The factorised Jacobians of a batch, for the samples that still need them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mfn.linalg import Jacobian
from torch_mfn.linalg.estimates import absolute_product


class Linearization(NamedTuple):
    """The matrix J of some samples of a batch. Its vectors are `(..., samples, n)`.

    Factors lie in a back end's own layout and cannot be indexed, so vectors are spread over the
    whole batch instead.

    Attributes:
        size: How many samples `factors` has.
        places: Which of those are meant, in ascending order.
        is_limited: Whether a memory limit holds.
    """

    factors: Jacobian
    size: int
    places: Tensor
    is_limited: bool = False

    @staticmethod
    def of(jacobian: Jacobian, x: Tensor, is_limited: bool = False) -> "Linearization":
        """Factorise the Jacobian of the `(samples, n)` points `x`."""
        places = torch.arange(len(x), device=x.device)
        return Linearization(jacobian._factored(), len(x), places, is_limited=is_limited)

    def take(self, rows: Tensor) -> "Linearization":
        return self._replace(places=self.places[rows])

    def _apply(self, function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        v = v.to(self.factors.dtype)
        if len(self.places) == self.size:
            return function(v)
        spread = v.new_zeros(*v.shape[:-2], self.size, v.shape[-1]).index_copy_(-2, self.places, v)
        return function(spread).index_select(-2, self.places)

    def multiply(self, v: Tensor) -> Tensor:
        return self._apply(lambda whole: self.factors._multiply(whole, False), v)

    def solve(self, b: Tensor) -> Tensor:
        return self._apply(lambda whole: self.factors._solve(whole, False)[0], b)

    def terms(self, x: Tensor) -> Tensor:
        """Estimate |J| |x|, the size of the terms of each equation."""
        return absolute_product(self.multiply, x, self.is_limited)

    def inverse_terms(self, r: Tensor) -> Tensor:
        """Estimate |J^-1| |r|, how far changes of size r in the equations can move each unknown."""
        return absolute_product(self.solve, r, self.is_limited)

    def first_zero_pivot(self) -> tuple[Tensor, Tensor]:
        """Return each sample's first singular layer and LAPACK's info, which is 0 if none is."""
        layer, info = self.factors._first_zero_pivot()
        return layer.expand(self.size)[self.places], info.expand(self.size)[self.places]
