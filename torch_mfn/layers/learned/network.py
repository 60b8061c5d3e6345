"""The base classes of learned layers, and the fusion that runs consecutive ones as one."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_mfn.checks import as_count, check_alike, check_state
from torch_mfn.kernels import NetworkKernels, NetworkShape, NewtonLoop, backend_for, kernels_for
from torch_mfn.kernels.reference_network import dominant_coefficients, evaluate_run
from torch_mfn.layers import base
from torch_mfn.layers.base import Footprint, FusedLayers, Layer
from torch_mfn.layers.constant_weights import remembered
from torch_mfn.linalg import Band, Jacobian, Product
from torch_mfn.modes import is_plain, is_tracked
from torch_mfn.precision import full_precision

from . import fused, step_operator
from .modulation import ContextEncoding, modulations


class LearnedLayer(Layer):
    """A layer that a model file can hold, since its arguments and its tensors describe it whole.

    Attributes:
        channels: The numbers at each site.
        sites: The number of sites, if the weights vary among them, and otherwise None.
    """

    weight: Tensor
    channels: int
    sites: int | None
    # The arguments of the constructor, which a model file records.
    _arguments: dict[str, Any]

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._arguments.items())

    @classmethod
    def _blank(cls, **arguments: Any) -> "LearnedLayer":
        """Return a layer with these `_arguments`, whose tensors are still to be loaded."""
        return cls(**arguments)

    def _check_loaded(self) -> None:
        """Raise `ValueError` if the tensors that a file gave do not make a layer."""

    def _check_input(self, x: Tensor) -> None:
        name = type(self).__name__
        channels = self.channels
        sites = self.sites
        check_alike("x", x, f"the {name}", self.weight)
        if x.shape[-1] % channels or (sites and x.shape[-1] != sites * channels):
            needed = sites * channels if sites else f"a multiple of {channels}"
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but a {name} with channels={channels} and "
                f"sites={sites} needs n to be {needed}. Channels are interleaved, as by "
                "(..., sites, channels).flatten(-2)."
            )


class NetworkLayer(LearnedLayer):
    """A layer whose free weights map to the coefficients of the network in `NetworkShape`.

    A subclass passes that shape to the constructor, calls `_register_weights`, and writes
    `_coefficients`, which is where it makes sure that it is a bijection. All else is inherited.

    Attributes:
        weight: The free weights that all sites share, as one flat vector.
        variation: With `sites=`, row i is added to `weight` at site i.
        coupling: With a context, the matrix that maps its features to the modulation.
    """

    variation: Tensor | None
    coupling: Tensor | None

    def __init__(
        self, shape: NetworkShape, context: int = 0, context_fields: int = 0, **arguments: Any
    ) -> None:
        """`arguments` are the subclass's own, which a model file records."""
        super().__init__()
        scalars = as_count("context", context)
        fields = as_count("context_fields", context_fields)
        self._encoding = ContextEncoding(scalars, fields)
        self._takes_context = bool(scalars or fields)
        if self._takes_context:
            shape = shape._replace(modulated=True, modulated_by_site=bool(fields))
            arguments |= {"context": scalars, "context_fields": fields}
        self._shape = shape
        self._arguments = arguments
        self.channels = shape.channels
        self.sites = arguments["sites"]

    def _register_weights(self, weight: Tensor, units: int) -> None:
        """Register the parameters, for a site that has this many hidden units of its own."""
        self.weight = nn.Parameter(weight)
        variation = weight.new_zeros(self.sites or 0, len(weight))
        self.register_parameter("variation", nn.Parameter(variation) if self.sites else None)
        coupling = weight.new_zeros(self._encoding.features, units + 3 * self.channels)
        self.register_parameter("coupling", nn.Parameter(coupling) if self._takes_context else None)

    @staticmethod
    def _coefficients(shape: NetworkShape, weights: Tensor) -> Tensor:
        """Map `(layers, weight_sets, free)` weights to coefficients, along the last axis."""
        return weights

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return FusedNetworks([self])(x, context)

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Jacobian]:
        y, product = FusedNetworks([self]).linearize(x, context)
        return y, product.factors[0]

    def fusion(self) -> Callable[[list[Any]], FusedLayers] | None:
        return None if base.overrides(self, NetworkLayer) else FusedNetworks

    def homotopy(self, t: float) -> Layer | None:
        """Scale the input of each hidden unit by `t`, which leaves the layer a bijection."""
        if not self._has_exact_jacobian:
            return None
        if t == 1:
            return self
        shape = self._shape
        soft = NetworkLayer(self._shape, sites=self.sites)
        coefficients = FusedNetworks([self]).coefficients().view(shape.weight_sets, -1)
        linear, offset, inner, bias, outer = coefficients.split(shape.sections, 1)
        soft.weight = torch.cat([linear, offset, t * inner, t * bias, outer], 1)
        soft.variation = None
        soft._encoding = self._encoding
        if self.coupling is not None:
            soft._takes_context = True
            soft.coupling = self.coupling.detach().clone()
            soft.coupling[:, : -3 * self.channels] *= t
        return soft

    @property
    def _has_exact_jacobian(self) -> bool:
        return not (base.overrides(self, NetworkLayer) or base.has_hooks(self))

    @property
    def _is_affine(self) -> bool:
        return not self._shape.hidden and self._has_exact_jacobian

    def _footprint(self, like: Tensor) -> Footprint:
        shape = self._shape
        compiled = backend_for(like).network_kernels is not None
        temporaries = 0 if compiled else 6 * (shape.hidden + shape.taps * shape.channels)
        kept = 6 * shape.modulation_size(like.shape[-1])
        return Footprint([shape.pattern], temporaries, 0, kept, 8 * shape.size)

    def _newton(self, x: Tensor, y: Tensor, context: Tensor | None, loop: NewtonLoop | None) -> Any:
        if not self._has_exact_jacobian:
            return None
        return FusedNetworks([self])._newton(x, y, context, loop)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from the first release has another name for the shape.
        super().__setstate__({"_shape" if k == "_stencil" else k: v for k, v in state.items()})


def _arrange(
    kinds: tuple[tuple[Any, NetworkShape, Any, ContextEncoding], ...],
) -> tuple[list[list[int]], tuple[int, ...]]:
    """Return the groups of layers that are alike, and where each one's coefficients go."""
    groups: dict[Any, list[int]] = {}
    for i, kind in enumerate(kinds):
        groups.setdefault(kind, []).append(i)
    offsets = [0] * len(kinds)
    end = 0
    for members in groups.values():
        for i in members:
            offsets[i] = end
            end += kinds[i][1].size
    return list(groups.values()), tuple(offsets)


_arrange_cached = lru_cache(maxsize=64)(_arrange)
_MAPPED_BY_KERNELS = (NetworkLayer._coefficients, dominant_coefficients)


class FusedNetworks(FusedLayers):
    """Consecutive learned layers, which one kernel runs where the back end has one."""

    _product = fused.FusedProduct

    def __init__(self, layers: Sequence[NetworkLayer]) -> None:
        self.layers = layers
        self.shapes = tuple(layer._shape for layer in layers)
        arrange = _arrange if torch.compiler.is_compiling() else _arrange_cached
        self.groups, self.offsets = arrange(
            tuple((type(layer), layer._shape, layer.sites, layer._encoding) for layer in layers)
        )

    @property
    def _is_affine(self) -> bool:
        return not any(shape.hidden for shape in self.shapes)

    def coefficients(self, x: Tensor | None = None, free: bool = False) -> Tensor:
        """Return the coefficients of all layers, having checked that they suit `x`.

        Layers that are alike are stacked, so they share the few operations that this takes. With
        `free`, the weights of residual layers are left for the kernel to map.
        """
        parts = []
        for members in self.groups:
            group: list[Any] = [self.layers[i] for i in members]
            first = group[0]
            own = [layer.weight for layer in group]
            if x is not None:
                # Stacking would quietly promote a layer of another dtype.
                odd = [i for i, weight in enumerate(own) if weight.dtype != x.dtype]
                group[odd[0] if odd else 0]._check_input(x)
            as_they_are = free and first._coefficients in _MAPPED_BY_KERNELS
            if as_they_are and first.variation is None:
                parts += [weight.flatten() for weight in own]
                continue
            weights = torch.stack(own).view(len(group), -1, own[0].shape[-1])
            if first.variation is not None:
                weights = weights + torch.stack([layer.variation for layer in group])
            weights = weights if as_they_are else first._coefficients(first._shape, weights)
            parts.append(weights.flatten())
        return torch.cat(parts)

    def _weights(self, x: Tensor, *others: Tensor) -> tuple[tuple[NetworkShape, ...], Tensor]:
        """Return the shapes and the coefficients for a kernel that works on these tensors."""

        def compute() -> tuple[tuple[NetworkShape, ...], Tensor]:
            free = is_plain(x) and backend_for(x, "networks").takes_free_weights and x.numel() > 0
            if free:
                every = [one for layer in self.layers for one in (layer.weight, layer.variation)]
                free = not is_tracked(x, *others, *(one for one in every if one is not None))
            shapes = self.shapes
            if free:
                mapped = [layer._coefficients is dominant_coefficients for layer in self.layers]
                shapes = tuple(s._replace(free=m) for s, m in zip(shapes, mapped, strict=True))
            return shapes, self.coefficients(x, free)

        if not is_plain(x, *others) or not x.numel():
            return compute()
        return remembered((type(self), x.dtype, x.device, x.shape[-1], *self.layers), compute)

    def _modulation(self, x: Tensor, context: Tensor | None) -> Tensor | None:
        """Return the modulations of the layers that take a context, in their order."""
        parts: dict[int, Tensor] = {}
        for members in self.groups:
            group: list[Any] = [self.layers[i] for i in members]
            shape = group[0]._shape
            encoding = group[0]._encoding
            if shape.modulated:
                sites = x.shape[-1] // shape.channels
                name = type(group[0]).__name__
                features = encoding.encode(
                    encoding.checked(context, x, sites, name), shape.periodic
                )
                couplings = torch.stack([layer.coupling for layer in group])
                found = modulations(shape, couplings, features)
                parts.update(zip(members, found.unbind(-2), strict=True))
        return torch.cat([parts[i] for i in sorted(parts)], -1) if parts else None

    def _kernels(self, shapes: tuple[NetworkShape, ...], x: Tensor) -> NetworkKernels | None:
        return kernels_for(shapes, self.offsets, x)

    def _matrices(self) -> list[Callable[[Tensor], Jacobian]]:
        """Return for each layer the function that makes its Jacobian from its band storage."""
        return [partial(Band._of, pattern=shape.pattern) for shape in self.shapes]

    def _in_torch(
        self, weights: Tensor, x: Tensor, modulation: Tensor | None, jacobian: bool
    ) -> tuple[Tensor, list[Tensor]]:
        with full_precision(x):
            return evaluate_run(self.shapes, self.offsets, weights, x, modulation, jacobian)

    def _run(self, x: Tensor, context: Tensor | None, jacobian: bool) -> tuple[Tensor, Any]:
        """Return the value, and if asked the Jacobian."""
        check_state("x", x)
        with full_precision(x):
            modulation = self._modulation(x, context)
            shapes, weights = self._weights(x, x if modulation is None else modulation)
        matrices = self._matrices() if jacobian else []
        kernels = None
        if is_plain(x, weights, x if modulation is None else modulation):
            kernels = self._kernels(shapes, x.reshape(-1, x.shape[-1]))
        if kernels is None:
            y, bands = self._in_torch(weights, x, modulation, jacobian)
            factors = [make(bands[i]) for i, make in enumerate(matrices)]
            return y, Product(factors) if jacobian else None
        y, packed = fused.sweep(kernels, self._in_torch, weights, x, modulation, jacobian)
        return y, self._product(kernels, packed, matrices, x.shape) if jacobian else None

    def __call__(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        return self._run(x, context, False)[0]

    def linearize(self, x: Tensor, context: Tensor | None = None) -> tuple[Tensor, Product]:
        return self._run(x, context, True)

    def _newton(self, x: Tensor, y: Tensor, context: Tensor | None, loop: NewtonLoop | None) -> Any:
        if loop is None and not any(shape.modulated for shape in self.shapes):
            return self._step(*self._weights(x, y), x, y)
        if not is_plain(x, y) or not x.numel() or x.is_complex():
            return None
        modulation = self._modulation(x, context)
        shapes, weights = self._weights(x, y)
        is_readable = is_plain(weights, x if modulation is None else modulation)
        kernels = self._kernels(shapes, x) if is_readable else None
        return kernels and kernels.newton(weights, modulation, x, y, loop)

    def _step(self, shapes: Any, weights: Tensor, x: Tensor, y: Tensor) -> Any:
        return step_operator.fused_step(shapes, self.offsets, weights, x, y)
