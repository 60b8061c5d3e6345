"""The fixed change of units at each end of a fitted chain."""

import torch
from torch import Tensor

from torch_mfn.checks import as_count, optional_count
from torch_mfn.kernels import NetworkShape

from ..constant_weights import remembered
from .network import NetworkLayer


class Scaling(NetworkLayer):
    """The map `matrix @ x + offset` at each site. Both are buffers, so no optimiser moves them."""

    def __init__(self, *, channels: int = 1, sites: int | None = None) -> None:
        channels = as_count("channels", channels, 1)
        sites = optional_count("sites", sites)
        shape = NetworkShape(0, 0, channels, 0, sites or 1, periodic=False, dominant=False)
        super().__init__(shape, channels=channels, sites=sites)
        identity = torch.cat([torch.eye(channels).flatten(), torch.zeros(channels)])
        self.register_buffer("weight", identity.repeat(sites or 1, 1))
        self.variation = self.coupling = None

    @staticmethod
    def of(matrix: Tensor, offset: Tensor) -> "Scaling":
        """Make one from `(sites, c, c)` matrices and `(sites, c)` offsets. Sites may be 1."""
        sites = max(len(matrix), len(offset))
        layer = Scaling(channels=offset.shape[1], sites=sites if sites > 1 else None)
        layer.weight = torch.cat([matrix.flatten(1).expand(sites, -1), offset.expand(sites, -1)], 1)
        return layer

    def _parts(self) -> tuple[Tensor, Tensor]:
        matrix, offset = self.weight.split(self.channels**2, 1)
        return matrix.unflatten(1, (self.channels, self.channels)), offset

    def inverted(self) -> "Scaling":
        """Return the scaling that undoes this one."""
        matrix, offset = self._parts()
        inverse = torch.linalg.inv_ex(matrix).inverse
        return Scaling.of(inverse, -(inverse @ offset[..., None])[..., 0])

    def exact_inverse(self, y: Tensor, context: Tensor | None) -> Tensor:
        self._check_input(y)
        return remembered((Scaling.inverted, self), self.inverted)(y)

    def _typical_size(self, like: Tensor) -> Tensor:
        """Return the size of the inputs that this maps to numbers near 1."""
        self._check_input(like)
        sizes = torch.linalg.inv_ex(self._parts()[0]).inverse.abs().sum(-1)
        return sizes.expand(like.shape[-1] // self.channels, -1).flatten()
