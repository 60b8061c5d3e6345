"""A chain that takes its samples in the shape of a domain, and not as flat vectors."""

from typing import Any

from torch import Tensor

from torch_mfn.checks import check_state
from torch_mfn.domain import Domain, Grid

from . import base
from .base import Layer
from .chain import Chain


class FieldChain(Chain):
    """What `fit` returns when it is given a domain. Its samples are `(..., *domain.shape)`.

    Its layers, and so any slice of it, take flat vectors. So does the Jacobian that it returns.

    Attributes:
        domain: The domain that it was trained on.
        uniform: Whether it takes any grid with as many axes.
    """

    def __init__(self, *layers: Layer, domain: Domain, uniform: bool = False) -> None:
        super().__init__(*layers)
        self.domain = domain
        self.uniform = uniform and isinstance(domain, Grid)

    def extra_repr(self) -> str:
        return f"domain={self.domain}, uniform={self.uniform}"

    def __getitem__(self, index: Any) -> Any:
        return Chain(*self._layers[index]) if isinstance(index, slice) else self._layers[index]

    def _for_samples(self, like: Tensor) -> tuple[Layer, tuple[int, ...]]:
        check_state("A sample", like)
        flat = Chain(*self._layers)
        domain = self.domain
        shape = tuple(like.shape[-len(domain.shape) :])
        if shape == domain.shape:
            flat.report = self.report
            return flat, shape
        remedy = "Reshape them."
        if isinstance(domain, Grid):
            axes = len(domain.sizes)
            has_axes = len(shape) == len(domain.shape) and shape[axes:] == domain.shape[axes:]
            if self.uniform and has_axes:
                return flat._resized(domain, self._domain_of(shape)), shape
            remedy = "Reshape them, or for a grid of another size fit with uniform=True."
        raise ValueError(
            f"The samples have shape {tuple(like.shape)}, but this model is for {domain}, and "
            f"needs (..., {', '.join(map(str, domain.shape))}). {remedy}"
        )

    def _domain_of(self, shape: tuple[int, ...]) -> Any:
        """Return the domain of samples of a shape that it takes."""
        domain = self.domain
        if not isinstance(domain, Grid):
            return domain
        return Grid(*shape[: len(domain.sizes)], channels=domain.channels, periodic=domain.periodic)

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        flat, shape = self._for_samples(x)
        return base.evaluate(flat, x.flatten(-len(shape)), context).unflatten(-1, shape)

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Any]:
        flat, shape = self._for_samples(x)
        y, jacobian = base.linearize(flat, x.flatten(-len(shape)), context)
        return y.unflatten(-1, shape), jacobian
