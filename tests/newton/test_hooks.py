"""An answer holds for the model as the user calls it, with whatever is hooked to it."""

import pytest
import torch
from helpers import randn, shaken
from torch.nn.utils import prune
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.layers.field_chain import FieldChain

LIMITS = pytest.mark.parametrize("memory_limit", [None, 10**6])


def chain():
    return shaken(mfn.Chain(mfn.BandedLayer(), mfn.BandedLayer()))


def after(module):
    module.register_forward_hook(lambda _, inputs, y: 1.1 * y)


def before(module):
    module.register_forward_pre_hook(lambda _, inputs: (1.1 * inputs[0],))


def instead(module):
    forward = module.forward
    module.forward = lambda x, context=None: 1.1 * forward(x, context)


CHANGES = pytest.mark.parametrize("change", [after, before, instead])


@LIMITS
@CHANGES
@pytest.mark.parametrize("part", [chain, lambda: chain()[0]], ids=["chain", "layer"])
def test_a_hook_inside_a_chain_is_a_part_of_the_equation(part, change, memory_limit):
    inner, y = part(), randn(2, 8)
    model = mfn.Chain(inner)
    mfn.invert(model, y)
    change(inner)
    x = mfn.invert(model, y.requires_grad_(), memory_limit=memory_limit).x
    assert_close(inner(x), y)
    with pytest.raises(ValueError, match="Jacobian differs"):
        x.sum().backward()


@LIMITS
@CHANGES
@pytest.mark.parametrize("is_field", [False, True])
def test_the_outermost_chain_may_be_watched_but_not_changed(is_field, change, memory_limit):
    model = FieldChain(*chain(), domain=mfn.Grid(2, 4)) if is_field else chain()
    y = randn(3, 2, 4)
    y[0] = torch.nan
    model.register_forward_hook(lambda *_: None)
    x = mfn.invert(model, y, memory_limit=memory_limit, check=False).x
    assert_close(model(x[1:]), y[1:])
    change(model)
    with pytest.raises(ValueError, match="A hook on the chain"):
        mfn.invert(model, y, memory_limit=memory_limit, check=False)


def test_a_pruned_layer_is_solved_with_the_weights_of_the_last_optimiser_step():
    model, y = chain(), randn(2, 8)
    prune.l1_unstructured(model[0], "weight", 0.5)
    for solve in (mfn.newton_step, lambda *arguments: mfn.invert(*arguments).x):
        with torch.no_grad():
            model[0].weight_orig *= 1.5
        found = solve(model, y)
        model(y)
        assert_close(found, solve(model, y))
    assert_close(model(found), y)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (mfn.Chain, chain),
        (mfn.AxisLayer, lambda: (chain(), mfn.Grid(2, 4), 0)),
        (mfn.Inverse, lambda: [shaken(mfn.BandedLayer(hidden=0))]),
    ],
)
def test_a_subclass_that_overrides_forward_alone_is_solved_as_it_is_called(kind, arguments):
    class Shifted(kind):
        def forward(self, x, context=None):
            return super().forward(x, context) + 0.01

    parts, x = list(arguments()), randn(8)
    model, y = Shifted(*parts), kind(*parts)(x).detach()
    assert_close(model(mfn.invert(model, y, x).x), y)


def test_a_weight_that_is_a_plain_tensor_may_change_between_solves():
    model, y = chain(), randn(8)
    weight = model[0].weight.detach()
    del model[0].weight
    for factor in (1, 2):
        model[0].weight = factor * weight
        assert_close(model(mfn.invert(model, y).x), y)


def test_the_inverse_of_a_changed_chain_has_the_right_value_and_no_wrong_gradient():
    model, y = chain(), randn(8).requires_grad_()
    after(model)
    x = mfn.Inverse(model)(y)
    assert_close(model(x), y)
    with pytest.raises(ValueError, match="Jacobian differs"):
        x.sum().backward()


def test_what_a_module_has_kept_from_an_earlier_call_is_not_read():
    class Cubic(torch.nn.Module):
        def forward(self, x):
            self.latest = x
            return x + x**3

    module, x = Cubic(), randn(2, 4)
    y = torch.func.vmap(module)(x)
    assert_close(mfn.invert(mfn.FunctionLayer(module, 0, 0), y).x, x)
