"""What the built-in layers share: each is a stencil network, and consecutive ones run as one."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import as_count, check_alike, check_state
from ..kernels import Run, Stencil, fused_run, is_plain, stencil
from ..linalg import Band, Jacobian, Product
from ..settings import full_precision
from . import fused, step_operator
from .base import Layer
from .context import Encoding, drives


class NetworkLayer(Layer):
    """A layer whose free weights map to the coefficients of a `Stencil`.

    `weight` is one flat vector. With `sites=`, row i of `variation` is added to it at site i. With
    a context, `coupling` maps that to the stencil's drive.
    """

    weight: Tensor
    variation: Tensor | None
    coupling: Tensor | None

    def __init__(
        self, shape: Stencil, context: int = 0, context_fields: int = 0, **arguments: Any
    ) -> None:
        """`arguments` are the subclass's own, which a model file records."""
        super().__init__()
        scalars, fields = as_count("context", context), as_count("context_fields", context_fields)
        self._encoding, self._takes_context = Encoding(scalars, fields), bool(scalars or fields)
        if self._takes_context:
            shape = shape._replace(driven=True, local=bool(fields))
            arguments |= {"context": scalars, "context_fields": fields}
        self._stencil, self._arguments = shape, arguments
        self.channels, self.sites = shape.channels, arguments["sites"]

    def _learn(self, weight: Tensor, units: int) -> None:
        """`units` counts a site's own hidden units."""
        self.weight = nn.Parameter(weight)
        variation = self.sites and nn.Parameter(weight.new_zeros(self.sites, len(weight)))
        self.register_parameter("variation", variation)
        coupling = weight.new_zeros(self._encoding.features, units + 3 * self.channels)
        self.register_parameter("coupling", nn.Parameter(coupling) if self._takes_context else None)

    @staticmethod
    def _coefficients(shape: Stencil, weights: Tensor) -> Tensor:
        """Map `(layers, variants, free)` weights to `(layers, variants, size)` coefficients."""
        return weights

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return Networks([self]).evaluate(x, context)

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        y, product = Networks([self]).linearize(x, context)
        return y, product.factors[0]

    def _softened(self, x: Tensor, sharpness: float) -> "NetworkLayer":
        """A copy whose units have their inputs scaled by at most 1, which keeps it a bijection."""
        shape = self._stencil
        parts = Networks([self])._weights(x).view(shape.variants, -1).split(shape.sections, 1)
        soft = NetworkLayer(shape, sites=self.sites)
        soft.weight = torch.cat(
            [*parts[:2], sharpness * parts[2], sharpness * parts[3], parts[4]], 1
        )
        soft.variation, soft._encoding = None, self._encoding
        if self.coupling is not None:
            soft._takes_context, soft.coupling = True, self.coupling.detach().clone()
            soft.coupling[:, : -3 * self.channels] *= sharpness
        return soft

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments.items())

    def _check_input(self, x: Tensor) -> None:
        check_alike("x", x, f"the {type(self).__name__}", self.weight)
        check_sites(type(self).__name__, x, self.channels, self.sites)


def check_sites(name: str, x: Tensor, channels: int, sites: int | None) -> None:
    if x.shape[-1] % channels or (sites and x.shape[-1] != sites * channels):
        needed = sites * channels if sites else f"a multiple of {channels}"
        raise ValueError(
            f"x has shape {tuple(x.shape)}, but a {name} with channels={channels} and "
            f"sites={sites} needs n to be {needed}. Channels are interleaved, as by "
            "(..., sites, channels).flatten(-2)."
        )


def optional_count(name: str, value: int | None) -> int | None:
    return None if value is None else as_count(name, value, 1)


def can_fuse(layer: nn.Module) -> bool:
    """Whether skipping the layer's own methods would skip nothing that a user put there."""
    kind = type(layer)
    return (
        kind.forward is NetworkLayer.forward
        and getattr(kind, "linearize", None) is NetworkLayer.linearize
        and not has_hooks(layer)
    )


def has_hooks(layer: nn.Module) -> bool:
    forward = layer._forward_hooks or layer._forward_pre_hooks
    return bool(forward or layer._backward_hooks or layer._backward_pre_hooks)


def _arrange(
    kinds: tuple[tuple[Any, Stencil, Any, Encoding], ...],
) -> tuple[list[list[int]], tuple[int, ...]]:
    """Group like layers, and place their coefficients one group after another."""
    groups: dict[Any, list[int]] = {}
    for i, kind in enumerate(kinds):
        groups.setdefault(kind, []).append(i)
    offsets, end = [0] * len(kinds), 0
    for members in groups.values():
        for i in members:
            offsets[i], end = end, end + kinds[i][1].size
    return list(groups.values()), tuple(offsets)


_arrange_cached = lru_cache(maxsize=64)(_arrange)


class Networks:
    """Consecutive built-in layers, with their weights as they are now."""

    def __init__(self, layers: Sequence[NetworkLayer]) -> None:
        self.layers, self.stencils = layers, tuple(layer._stencil for layer in layers)
        arrange = _arrange if torch.compiler.is_compiling() else _arrange_cached
        self.groups, self.offsets = arrange(
            tuple((type(layer), layer._stencil, layer.sites, layer._encoding) for layer in layers)
        )

    def _weights(self, x: Tensor) -> Tensor:
        """Every layer's coefficients. Like layers share the few operations that this takes."""
        check_state("x", x)
        parts = []
        for members in self.groups:
            group: list[Any] = [self.layers[i] for i in members]
            own = [layer.weight for layer in group]
            # Stacking would quietly promote a layer of another dtype.
            odd = [i for i, weight in enumerate(own) if weight.dtype != x.dtype]
            group[odd[0] if odd else 0]._check_input(x)
            weights = torch.stack(own).view(len(group), -1, own[0].shape[-1])
            if group[0].variation is not None:
                weights = weights + torch.stack([layer.variation for layer in group])
            parts.append(group[0]._coefficients(group[0]._stencil, weights).flatten())
        return torch.cat(parts)

    def _drive(self, x: Tensor, context: Tensor | None) -> Tensor | None:
        """Every driven layer's drive, in their order."""
        parts: dict[int, Tensor] = {}
        for members in self.groups:
            group: list[Any] = [self.layers[i] for i in members]
            shape, encoding = group[0]._stencil, group[0]._encoding
            if shape.driven:
                sites, name = x.shape[-1] // shape.channels, type(group[0]).__name__
                features = encoding.encode(
                    encoding.checked(context, x, sites, name), shape.periodic
                )
                found = drives(shape, torch.stack([layer.coupling for layer in group]), features)
                parts.update(zip(members, found.unbind(-2), strict=True))
        return torch.cat([parts[i] for i in sorted(parts)], -1) if parts else None

    def _compiled(
        self, x: Tensor, context: Tensor | None
    ) -> tuple[Run | None, Tensor, Tensor | None]:
        """The kernels that can take `x`, if any, the coefficients and the drive."""
        check_state("x", x)
        with full_precision(x):
            weights, drive = self._weights(x), self._drive(x, context)
        if not is_plain(x, weights, x if drive is None else drive):
            return None, weights, drive
        return fused_run(self.stencils, self.offsets, x.reshape(-1, x.shape[-1])), weights, drive

    def _plain(
        self, weights: Tensor, x: Tensor, drive: Tensor | None, jacobian: bool
    ) -> tuple[Tensor, list[Tensor]]:
        with full_precision(x):
            return stencil.evaluate_run(self.stencils, self.offsets, weights, x, drive, jacobian)

    def newton_step(self, x: Tensor, y: Tensor) -> tuple[Tensor, bool]:
        """For layers that take no context."""
        return step_operator.newton_step(self.stencils, self.offsets, self._weights(x), x, y)

    def evaluate(self, x: Tensor, context: Tensor | None) -> Tensor:
        run, weights, drive = self._compiled(x, context)
        if run is None:
            return self._plain(weights, x, drive, False)[0]
        return fused.sweep(run, self._plain, weights, x, drive, False)[0]

    def linearize(self, x: Tensor, context: Tensor | None) -> tuple[Tensor, Product]:
        run, weights, drive = self._compiled(x, context)
        patterns = [shape.pattern for shape in self.stencils]
        if run is None:
            y, bands = self._plain(weights, x, drive, True)
            return y, Product([Band._of(bands[i], pattern) for i, pattern in enumerate(patterns)])
        y, packed = fused.sweep(run, self._plain, weights, x, drive, True)
        return y, fused.FusedProduct(run, packed, patterns, x.shape)
