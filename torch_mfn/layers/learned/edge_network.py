r"""The small network that gives the nonlinear law along an edge, with its derivatives.

With u and v at the two ends, :math:`a = (u + v) / 2` and :math:`d = v - u`, the law is

.. math:: h = d \, e^{\varphi} + \zeta, \qquad
    (\varphi, \zeta) = V \sigma(W (a, g_1 d, g_2 d) + U f).

The first term is a flux with a conductivity that is always positive, and the second is any other
function of the two ends. The gains g and the features f describe the edge. With V = 0, h is linear.
"""

from typing import Any

import torch
from torch import Tensor

from torch_mfn.kernels import backend_for
from torch_mfn.kernels.patterns import SATURATION
from torch_mfn.modes import is_plain

from .fused import differentiate_in_torch, kernels_suffice

# The conductivity changes by at most e to this power, however far u and v lie from the data.
_RANGE = 6.0


def initial_weights(hidden: int, features: int) -> Tensor:
    """Return `(3 + features + 2, hidden)` free weights for a linear law. `hidden` is made even."""
    half = -(-hidden // 2)
    inner = torch.randn(4, half) * torch.tensor([0.5, 0.3, 0.5, 1.0])[:, None]
    # Torch 2.6 cannot pad a tensor that is empty.
    return torch.block_diag(inner, torch.zeros(features + 1, half))


def _coefficients(weights: Tensor, asymmetry: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
    """Return W, U and V, for hidden units that come in pairs.

    The first half of the free weights makes each pair mirror images in d. That alone would give a
    conservative law, with the same flux both ways along an edge. The second half, and all of the
    second output, depart from that, and count only as much as `asymmetry`. In a stiff map a small
    departure is a large error, so this keeps the problem well conditioned for the optimiser.
    """
    even, odd = weights.chunk(2, 1)
    first = even + asymmetry * odd
    second = even - asymmetry * odd
    both = torch.cat([first, torch.cat([second[:1], -second[1:3], second[3:]])], 1)
    return both[:3], both[3:-2], torch.stack([both[-2], asymmetry * weights[-1]])


def edge_law(
    weights: Tensor,
    u: Tensor,
    v: Tensor,
    gains: Tensor,
    features: Tensor,
    asymmetry: Tensor | float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return h, and its derivatives by u and by v.

    Args:
        weights: As `initial_weights` lays them out.
        u: The values at the first end, `(samples, edges)`.
        v: Those at the second.
        gains: `(edges, 2)`.
        features: `(1 or samples, edges, features)`.
        asymmetry: How readily the law departs from a conservative one, from 0 to 1.
    """
    inner, static, outer = _coefficients(weights, asymmetry)
    first, second = gains.mT.contiguous()
    d = v - u
    x = torch.stack([(u + v) / 2, first * d, second * d])
    bias = static.mT @ features.mT
    columns = torch.cat([inner, outer, (outer[:, None] * inner).flatten(0, 1)]).mT
    compiled = is_plain(x, bias, columns) and x.numel() and backend_for(x).hidden_layer
    sums = (_Compiled.apply if compiled else _hidden_layer)(x, bias, columns)
    phi, zeta, phi_a, phi_1, phi_2, zeta_a, zeta_1, zeta_2 = sums.unbind()

    root = (1 + phi * phi / _RANGE**2).rsqrt()
    conductivity = (phi * root).exp()
    by_phi = d * conductivity * (root * root * root)
    # Dividing by the first gain makes the second term as small as the differences usually are.
    by_a = by_phi * phi_a + zeta_a / first
    phi_d = first * phi_1 + second * phi_2
    by_d = conductivity + by_phi * phi_d + zeta_1 + second / first * zeta_2
    return d * conductivity + zeta / first, by_a / 2 - by_d, by_a / 2 + by_d


def _hidden_layer(x: Tensor, bias: Tensor, weights: Tensor) -> Tensor:
    """Compute in plain torch what `kernels.interface.HiddenLayer` describes."""
    inner, outer, paths = weights.split([3, 2, 6], 1)
    z = (inner @ x.transpose(0, 1) + bias).clamp(-SATURATION, SATURATION)
    root = (1 + z * z).rsqrt()
    return torch.cat([outer.mT @ (z * root), paths.mT @ root**3], 1).transpose(0, 1)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, bias: Tensor, weights: Tensor) -> Tensor:
        make: Any = backend_for(x).hidden_layer
        ctx.save_for_backward(x, bias, weights)
        ctx.kernels = make(x, bias, weights.detach())
        return ctx.kernels.forward()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        if kernels_suffice(*grads):
            return ctx.kernels.pull_back(grads[0])
        inputs = ctx.saved_tensors
        found = differentiate_in_torch(lambda *given: [_hidden_layer(*given)], inputs, grads)
        return tuple(found)
