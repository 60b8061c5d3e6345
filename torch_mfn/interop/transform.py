"""A model as a transform of `torch.distributions`."""

from torch import Tensor
from torch.distributions import Transform, constraints

from torch_mfn.layers import Layer, base
from torch_mfn.layers.field_chain import FieldChain
from torch_mfn.newton import Inverse
from torch_mfn.precision import full_precision


class _LayerTransform(Transform):
    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, model: Layer, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.model = model
        self.inverse = Inverse(model)
        if isinstance(model, FieldChain):
            fields = constraints.independent(constraints.real, len(model.domain.shape))
            self.domain = self.codomain = fields

    def with_cache(self, cache_size: int = 1) -> Transform:
        return _LayerTransform(self.model, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        with full_precision(x):
            return self.model(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return self.inverse(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        with full_precision(x):
            return base.linearize(self.model, x, None)[1].slogdet()[1]


def as_transform(model: Layer) -> Transform:
    """Return a bijective model as a `torch.distributions` transform, for a normalising flow.

    The log-determinant is exact, from the factors of each layer. The inverse is a Newton solve.

    Args:
        model: A layer or a chain that takes no context.

    Example:
        >>> from torch.distributions import Normal, TransformedDistribution
        >>> from torch_mfn import BandedLayer
        >>> flow = TransformedDistribution(Normal(torch.zeros(8), 1), as_transform(BandedLayer()))
        >>> flow.log_prob(flow.sample((5,))).shape
        torch.Size([5])
    """
    base.check_layer_type("model", model)
    return _LayerTransform(model)
