"""The loss and its gradient, on one process or with the samples shared among several."""

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..layers import Chain
from ..ranks import Ranks
from .data import Data
from .loss import loss_of, measure
from .units import Units
from .weights import Weights


class _Squares(nn.Module):
    def __init__(self, model: Chain, data: Data, units: Units, inverse: bool) -> None:
        super().__init__()
        self.model, self.data, self.units, self.inverse = model, data, units, inverse

    def forward(self, share: Tensor) -> Tensor:
        return share * measure(self.model, self.data, self.units, inverse=self.inverse)


class Objective:
    """The loss is a logarithm of means, so the ranks add their means before it is taken."""

    def __init__(
        self, model: Chain, weights: Weights, data: Data, units: Units, inverse: bool, ranks: Ranks
    ) -> None:
        self.weights, self.ranks = weights, ranks
        rows = ranks.share(data.samples)
        self.share = data.counted[rows].sum() / data.counted.sum()
        # A rank without a sample must still take part, so it repeats one that counts for nothing.
        own = data.take(rows if rows.stop > rows.start else slice(1))
        self.squares: nn.Module = _Squares(model, own, units, inverse)
        if ranks.size > 1:
            self.squares = DistributedDataParallel(self.squares)

    def __call__(self, point: Tensor) -> tuple[float, Tensor]:
        self.weights.assign(self.ranks.agree(point))
        parameters, own = self.weights.parameters, self.squares(self.share)
        # DistributedDataParallel averages gradients, where these are to be added.
        loss = loss_of(self.ranks.total(own) + self.ranks.size * (own - own.detach()))
        before = [parameter.grad for parameter in parameters]
        try:
            for parameter in parameters:
                parameter.grad = None
            loss.backward(inputs=parameters)
            found = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        finally:
            for parameter, grad in zip(parameters, before, strict=True):
                parameter.grad = grad
        return loss.item(), self.weights.gradient(found)
