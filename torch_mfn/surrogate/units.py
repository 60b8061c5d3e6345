"""Between a user's physical units and the numbers near 1 that the layers work on."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from ..layers import Chain, Layer, Scaling
from ..newton import Inverse
from .data import Data


def spread(values: Tensor, channels: int, by_site: bool = True) -> tuple[Tensor, Tensor]:
    """The centre and the scale of `(samples, n)` values, each `(sites or 1, channels)`.

    They vary along the field only where the data clearly does, since any variation makes a map
    that is the same at every site look as if it were not.
    """
    field = values.double().unflatten(1, (-1, channels))
    by_site = by_site and len(field) >= 8
    centre, profile = field.mean((0, 1))[None], field.mean(0)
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


class Units:
    """The scalings that make a chain near the identity a first guess at the data.

    With `mirrored` that chain stands for the inverse map, and x here is the user's y.
    """

    def __init__(self, data: Data, channels: int, by_site: bool, mirrored: bool = False) -> None:
        self.mirrored, self.by_site = mirrored, by_site
        data = self.oriented(data)
        self.channels, self.sample = channels, data.take(slice(64))
        self.x_centre, self.x_scale = spread(data.x, channels, by_site)
        self.y_centre, self.y_scale = spread(data.y, channels, by_site)
        x, y = self._field(data.x, self.x_scale), self._field(data.y, self.y_scale)
        x, y = x - self.x_centre / self.x_scale, y - self.y_centre / self.y_scale
        self.stiffness = _roughness(y) / _roughness(x)
        if data.probed:
            dx, dy = self._field(data.dx, self.x_scale), self._field(data.dy, self.y_scale)
            gains = dy.square().mean((0, 2, 3)) / dx.square().mean((0, 2, 3))
            self.stiffness, x, y = float(gains[0] / gains[-1]) ** 0.5, dx[:, 0], dy[:, 0]
        # The orthogonal part of a site's mean response holds its signs, swaps and rotations,
        # which no diagonally dominant layer can learn.
        left, _, right = torch.linalg.svd(y.flatten(0, 1).mT @ x.flatten(0, 1))
        self.rotation = left @ right

    def oriented(self, data: Data) -> Data:
        return data.mirrored() if self.mirrored else data

    def _field(self, values: Tensor, scale: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, self.channels)) / scale

    def normalise_x(self, values: Tensor) -> Tensor:
        return self._field(values, self.x_scale).flatten(-2)

    def normalise_y(self, values: Tensor) -> Tensor:
        return self._field(values, self.y_scale).flatten(-2)

    def inside(self, data: Data) -> Data:
        """The data as the layers between the two scalings see it."""
        data = self.oriented(data)

        def turned(values: Tensor) -> Tensor:
            return (self._field(values, self.y_scale) @ self.rotation).flatten(-2)

        x, dx = self.normalise_x(data.x), self.normalise_x(data.dx)
        x = x - (self.x_centre / self.x_scale).expand(x.shape[1] // self.channels, -1).flatten()
        y = (data.y.unflatten(1, (-1, self.channels)) - self.y_centre).flatten(1)
        return data._replace(x=x, y=turned(y), dx=dx, dy=turned(data.dy))

    def around(self, layers: Sequence[Layer]) -> Chain:
        first = Scaling.of((1 / self.x_scale).diag_embed(), -self.x_centre / self.x_scale)
        chain = Chain(first, *layers).to(self.sample.x)
        with torch.no_grad():
            gain = chain(self.sample.x, self.sample.known).square().mean().sqrt().clamp(min=0.1)
        return Chain(
            first,
            *layers,
            Scaling.of(self.y_scale[..., None] * self.rotation / gain, self.y_centre),
        )


def unmirrored(model: Chain) -> Chain:
    """From a chain between two scalings, one for its inverse."""
    first, *inner, last = cast(list[Scaling], list(model))
    return Chain(last.inverted(), Inverse(Chain(*inner)), first.inverted())


def with_small_units(model: Chain, x: Tensor) -> Chain:
    """The same map, with a first scaling that shows any unknown whose unit is far below the rest.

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
    smaller, larger = pairs.amin(0), pairs.amax(0)
    if not ((larger > 0.1) & (smaller > 0) & (smaller < 1e-3 * larger)).any():
        return model
    sizes = sizes.minimum(usual).where(sizes > 0, usual)
    matrix, offset = first._parts()
    own = Scaling.of(sizes.reciprocal().diag_embed(), torch.zeros_like(sizes))
    return Chain(own, Scaling.of(matrix * sizes[:, None], offset), *rest)


def _roughness(field: Tensor) -> float:
    """How large second differences are. Without probes, it is all that hints at stiffness."""
    if field.shape[1] < 3:
        return 1.0
    return float(field.diff(2, 1).square().mean().sqrt()) + 1e-9
