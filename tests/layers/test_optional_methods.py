"""What a user's own layer may offer the solvers, beside its value and its Jacobian."""

import pytest
import torch
from helpers import randn
from torch.testing import assert_close

import torch_mfn as mfn


class Shifted(mfn.Layer):
    """log(x - 100), which is NaN at the default start."""

    def forward(self, x):
        return (x - 100).log()

    def linearize(self, x):
        return self(x), mfn.Band(1 / (x - 100).unsqueeze(-2), 0, 0)


class Invertible(Shifted):
    def exact_inverse(self, y, context):
        return y.exp() + 100


class Guessing(Shifted):
    def initial_guess(self, y, context):
        return torch.full_like(y, 101)


class Steps(mfn.Layer):
    """A slope and a staircase of steep steps, each of which damping must creep up to."""

    def __init__(self, sharpness=1e6, offers=True):
        super().__init__()
        self.sharpness, self.offers = sharpness, offers

    def forward(self, x):
        mixed = x + 0.4 * x.roll(1, -1)
        return x / 1000 + (self.sharpness * (mixed[..., None] - torch.arange(-4, 5))).tanh().sum(-1)

    def linearize(self, x):
        return mfn.FunctionLayer(self.forward, 1, 0, periodic=True).linearize(x)

    def homotopy(self, t):
        return Steps(t * self.sharpness) if self.offers else None


class Times(mfn.Layer):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, x):
        return self.factor * x

    def linearize(self, x):
        return self(x), mfn.Band(torch.full_like(x, self.factor).unsqueeze(-2), 0, 0)

    def fusion(self):
        return product_of


def product_of(layers):
    return Times(torch.tensor([layer.factor for layer in layers]).prod().item())


def test_an_exact_inverse_is_the_start_of_invert_and_the_value_of_inverse():
    y = randn(3, 5).requires_grad_()
    assert not mfn.invert(Shifted(), y, check=False).converged.any()
    assert mfn.invert(Invertible(), y).steps.max() == 0
    x = mfn.Inverse(Invertible())(y)
    assert torch.equal(x, y.exp() + 100)
    assert_close(torch.autograd.grad(x.sum(), y)[0], y.exp())


def test_an_initial_guess_is_used_in_a_chain_too():
    y = randn(3, 5)
    assert_close(mfn.invert(mfn.Chain(Guessing(), Times(2.0)), y).x, (y / 2).exp() + 100)


def test_a_homotopy_rescues_what_newton_alone_cannot_solve():
    y = 3 * randn(2, 12)
    alone, helped = (mfn.invert(Steps(offers=offers), y, check=False) for offers in (False, True))
    assert not alone.converged.any()
    assert helped.converged.all()


def test_a_chain_fuses_the_runs_that_have_no_hook():
    model, x = mfn.Chain(Times(2.0), Times(3.0), Times(5.0), Times(0.5)), randn(4)
    assert len(model.linearize(x)[1].factors) == 1
    model[2].register_forward_hook(lambda *_: None)
    y, jacobian = model.linearize(x)
    assert [float(factor.data[0, 0]) for factor in jacobian.factors] == [6, 5, 0.5]
    assert_close(y, 15 * x)


@pytest.mark.parametrize(
    ("method", "wrong"),
    [
        ("exact_inverse", lambda y, context: y),
        ("homotopy", lambda t: Times(t)),
        ("fusion", lambda: lambda layers: Times(1.0)),
    ],
)
def test_check_layer_catches_an_offer_that_is_wrong(method, wrong):
    mfn.testing.check_layer(layer := Times(2.0), randn(2, 4))
    setattr(layer, method, wrong)
    with pytest.raises(AssertionError, match=f"its {method}"):
        mfn.testing.check_layer(layer, randn(2, 4))
