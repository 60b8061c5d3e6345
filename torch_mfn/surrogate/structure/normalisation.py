"""Between a user's physical units and the numbers near 1 that the layers work on."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torch_mfn.domain import Domain
from torch_mfn.layers import Chain, Layer, Scaling
from torch_mfn.layers.learned.modulation import ContextEncoding, compress
from torch_mfn.newton import Inverse
from torch_mfn.precision import in_double
from torch_mfn.surrogate.dataset import Dataset, split_context

# Positive parameters that span this ratio are read on a logarithmic scale.
_DECADE = 8.0


def centre_and_scale(values: Tensor, domain: Domain, by_site: bool = True) -> tuple[Tensor, Tensor]:
    """Return the centre and the scale of `(samples, n)` values, each `(sites or 1, channels)`.

    They vary along the field only where the data clearly does, since any variation makes a map
    that is the same at every site look as if it were not.
    """
    field = domain._field(in_double(values))
    by_site = by_site and len(field) >= 8
    centre = field.mean((0, 1))[None]
    profile = field.mean(0)
    if by_site and ((profile - centre).square().mean(0) > field.var(0).mean(0)).any():
        centre = profile
    variances = (field - centre).square().mean(0)
    scale = variances.mean(0, keepdim=True).sqrt()
    low, high = variances.sqrt().quantile(variances.new_tensor([0.2, 0.8]), 0)
    if by_site and (high > 10 * low).any():
        scale = variances.sqrt().where(variances > 0, scale)
    scale = scale.where(scale > 0, centre.abs().amax(0)).nan_to_num(1)
    scale = scale.where(scale > 0, 1)
    # Layers see zero past the ends. A field that lies around zero probably does so too.
    centre = centre * (centre.abs() > scale).any(0)
    return centre.to(values), scale.to(values)


class Normalisation:
    """The scalings of x and y between which a chain near the identity is a first guess at the data.

    Args:
        data: The training samples.
        domain: Their domain.
        by_site: Whether the scalings, and the chain's weights, may vary from site to site.
        fit_inverse: Whether the chain is to stand for the inverse map. Then x here is the user's y.

    Attributes:
        stiffness: How much more the map amplifies rough changes than smooth ones.
        rotation: The orthogonal part of a site's mean response. It holds the signs and the swaps of
            channels, which no diagonally dominant layer can learn.
    """

    def __init__(
        self, data: Dataset, domain: Domain, by_site: bool, fit_inverse: bool = False
    ) -> None:
        self.domain = domain
        self.by_site = by_site
        self.fit_inverse = fit_inverse
        data = self.oriented(data)
        self.sample = data.take(slice(64))
        self.x_centre, self.x_scale = centre_and_scale(data.x, domain, by_site)
        self.y_centre, self.y_scale = centre_and_scale(data.y, domain, by_site)
        x = domain._field(data.x) / self.x_scale - self.x_centre / self.x_scale
        y = domain._field(data.y) / self.y_scale - self.y_centre / self.y_scale
        # Without probes, only the roughness of the values hints at stiffness.
        self.stiffness = domain._roughness(y) / domain._roughness(x)
        if data.probed:
            dx = domain._field(data.dx) / self.x_scale
            dy = domain._field(data.dy) / self.y_scale
            gains = dy.square().mean((0, 2, 3)) / dx.square().mean((0, 2, 3))
            self.stiffness = float(gains[0] / gains[-1]) ** 0.5
            x = dx[:, 0]
            y = dy[:, 0]
        left, _, right = torch.linalg.svd(y.flatten(0, 1).mT @ x.flatten(0, 1))
        self.rotation = left @ right

    def oriented(self, data: Dataset) -> Dataset:
        """Return the data as those of the map that the chain stands for."""
        return data.swapped() if self.fit_inverse else data

    def normalise_x(self, values: Tensor) -> Tensor:
        """Return changes of x in units of its spread."""
        return (self.domain._field(values) / self.x_scale).flatten(-2)

    def normalise_y(self, values: Tensor) -> Tensor:
        """Return changes of y in units of its spread."""
        return (self.domain._field(values) / self.y_scale).flatten(-2)

    def inside(self, data: Dataset) -> Dataset:
        """Return the data as the layers between the two scalings see it."""
        data = self.oriented(data)
        domain = self.domain

        def rotated(values: Tensor) -> Tensor:
            return (domain._field(values) / self.y_scale @ self.rotation).flatten(-2)

        x = self.normalise_x(data.x) - domain._spread(self.x_centre / self.x_scale)
        y = rotated(data.y - domain._spread(self.y_centre))
        return data._replace(x=x, y=y, dx=self.normalise_x(data.dx), dy=rotated(data.dy))

    def around(self, layers: Sequence[Layer]) -> Chain:
        """Return the chain of these layers between the two scalings, which also undo their gain."""
        first = Scaling.of((1 / self.x_scale).diag_embed(), -self.x_centre / self.x_scale)
        chain = Chain(first, *layers).to(self.sample.x)
        with torch.no_grad():
            values = chain(self.sample.x, self.sample.layer_context)
        gain = values.square().mean().sqrt().clamp(min=0.1)
        last = Scaling.of(self.y_scale[..., None] * self.rotation / gain, self.y_centre)
        return Chain(first, *layers, last)

    def forward_map(self, model: Chain) -> Chain:
        """Return the chain for the user's map, given one that `around` made."""
        if not self.fit_inverse:
            return model
        first, *inner, last = cast(list[Scaling], list(model))
        return Chain(last.inverted(), Inverse(Chain(*inner)), first.inverted())


def with_small_units(model: Chain, x: Tensor) -> Chain:
    """Return the same map, with a first scaling that shows any unknown of a far smaller unit.

    Solvers read the usual size of each unknown from that layer, and sites mostly share one. A site
    that is a thousand times smaller than an ordinary neighbour is no tail of the field, though. It
    is another quantity, whose error the shared size would hide.
    """
    first, *rest = cast(list[Layer], list(model))
    if not isinstance(first, Scaling):
        return model
    usual = first._typical_size(x).view(-1, first.channels)
    sizes = x.abs().amax(0).view_as(usual)
    pairs = torch.stack([(sizes / usual)[1:], (sizes / usual)[:-1]])
    smaller = pairs.amin(0)
    larger = pairs.amax(0)
    if not ((larger > 0.1) & (smaller > 0) & (smaller < 1e-3 * larger)).any():
        return model
    sizes = sizes.minimum(usual).where(sizes > 0, usual)
    matrix, offset = first._parts()
    by_size = Scaling.of(sizes.reciprocal().diag_embed(), torch.zeros_like(sizes))
    return Chain(by_size, Scaling.of(matrix * sizes[:, None], offset), *rest)


def read_context(context: Tensor, sites: int) -> ContextEncoding:
    """Return the encoding that brings each field and each scalar of a context to numbers near 1."""
    fields, scalars = split_context(context, sites)
    encoding = ContextEncoding(scalars.shape[1], fields.shape[1] // sites)
    units = []
    for part in encoding.split(in_double(context)):
        for values in part.unbind(-1):
            low = values.min()
            high = values.max()
            knee = low * ((low > 0) & (high > _DECADE * low))
            values = compress(values, knee)
            scale = float(values.std(correction=0)) if high > low else 1.0
            units.append((float(knee), float(values.mean()), scale))
    return encoding._replace(units=tuple(units))
