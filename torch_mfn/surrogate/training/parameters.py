"""A model's trained weights as one vector, for the optimiser."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

# The modes in which weights vary along a long field.
_MODES = 64
# Those of weights that may vary only slowly.
_COARSE_MODES = 4


class ParameterVector:
    """Maps a vector to a model's weights. The vector holds their change from those at the start.

    Weights that vary along the field are expanded in a basis of cosines.

    Args:
        model: The model, whose parameters `assign` overwrites.
        coarse: Whether to keep so few of those cosines that dense BFGS can train them.
    """

    def __init__(self, model: nn.Module, coarse: bool = False) -> None:
        make = _coarse_basis if coarse else _smooth_basis
        named = [pair for pair in model.named_parameters() if pair[1].requires_grad]
        if not named:
            raise ValueError("The model has no parameters to train. Give it a learned layer.")
        self.parameters = [parameter for _, parameter in named]
        self.origins = [parameter.detach().clone() for parameter in self.parameters]
        self.bases = [make(p) if name.endswith(".variation") else None for name, p in named]
        self.sizes = [
            origin.numel() if basis is None else basis.shape[1] * origin.shape[1]
            for origin, basis in zip(self.origins, self.bases, strict=True)
        ]

    def zeros(self) -> Tensor:
        """Return the vector of the weights at the start."""
        return torch.zeros(sum(self.sizes), dtype=torch.float64, device="cpu")

    def gradient(self, gradients: Sequence[Tensor]) -> Tensor:
        """Return the gradient of the vector, from those of the parameters."""
        pairs = zip(gradients, self.bases, strict=True)
        parts = [(g if basis is None else basis.mT @ g).flatten() for g, basis in pairs]
        return torch.cat(parts)

    @torch.no_grad()
    def assign(self, point: Tensor) -> None:
        """Give the model the weights that this vector stands for."""
        parts = point.to(self.origins[0]).split(self.sizes)
        for i, (part, basis) in enumerate(zip(parts, self.bases, strict=True)):
            origin = self.origins[i]
            change = part if basis is None else basis @ part.view(basis.shape[1], -1)
            torch.add(origin, change.view_as(origin), out=self.parameters[i])


def _smooth_basis(variation: Tensor) -> Tensor:
    """Cosines that fade with their frequency, and a spike at each end for the boundary conditions.

    BFGS then finds smooth variation long before it can fit the noise of single sites.
    """
    sites = len(variation)
    return _basis(variation, range(sites if sites <= 4 * _MODES else _MODES), [0, sites - 1])


def _coarse_basis(variation: Tensor) -> Tensor:
    """Return the slowest cosines, and two spikes at each end, as a product of two bands needs."""
    sites = len(variation)
    return _basis(variation, range(1, 1 + _COARSE_MODES), [0, 1, sites - 2, sites - 1])


def _basis(variation: Tensor, frequencies: range, spikes: list[int]) -> Tensor:
    modes = variation.new_tensor(frequencies)
    sites = torch.arange(len(variation)).to(variation)
    cosines = (math.pi * modes * (sites[:, None] + 0.5) / len(sites)).cos()
    ends = sites[:, None] == variation.new_tensor(spikes)
    return torch.cat([cosines / (1 + modes / 2).clamp(max=8), 2 * ends], 1)
