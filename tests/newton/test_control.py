"""The loop's decisions, against a model that plays a script."""

import math

import pytest
import torch

import torch_mfn as mfn
from torch_mfn import Status


class Scripted(mfn.Layer):
    """Each call gives the next residual, whatever x is, and the Jacobian is always 1."""

    def __init__(self, *residuals):
        super().__init__()
        self.residuals, self.calls = list(residuals), []

    def forward(self, x, kind="trial"):
        self.calls.append((kind, x.item()))
        return torch.full_like(
            x, self.residuals.pop(0) if len(self.residuals) > 1 else self.residuals[0]
        )

    def linearize(self, x):
        return self.forward(x, "factor"), mfn.Band(torch.ones_like(x)[..., None], 0, 0)

    def solve(self, **options):
        start = torch.tensor([10.0], dtype=torch.float64)
        with torch.no_grad():
            return mfn.invert(self, 0 * start, start, check=False, **options)


def test_factors_are_reused_while_the_contraction_is_good():
    model = Scripted(1, 1e-3, 1e-6, 0)
    solution = model.solve()
    assert [kind for kind, _ in model.calls] == ["factor", "trial", "trial", "trial"]
    assert solution.history.tolist() == [1, 1e-3, 1e-6, 0]
    assert (solution.status, solution.steps, solution.evaluations) == (Status.CONVERGED, 3, 4)


def test_old_factors_are_refreshed_before_any_damping():
    model = Scripted(1, 1e-3, 5, 1e-3, 0)
    assert model.solve().converged
    assert model.calls[2:] == [("trial", 8.999), ("factor", 9), ("trial", 8.999)]


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_trial_that_is_not_finite_shortens_the_step(bad):
    model = Scripted(1, bad, bad, 0)
    assert model.solve().step_length == 1 / 16
    assert [x for _, x in model.calls] == [10, 9, 9.75, 9.9375]


def test_a_sample_that_never_improves_stalls_where_it_began():
    solution = Scripted(1, 2).solve()
    assert (solution.status, solution.x, solution.residual_norm) == (Status.STALLED, 10, 1)


def test_a_small_residual_alone_is_not_convergence():
    flat = mfn.FunctionLayer(lambda x: 1 + 1e-11 * x, 0, 0)
    solution = mfn.invert(
        flat, torch.ones(1).double(), torch.ones(1).double(), max_steps=0, check=False
    )
    assert solution.residual_norm < 1e-10
    assert solution.status == Status.STEP_LIMIT


def test_layer_by_layer_rescues_a_sample_that_defeats_the_whole_chain():
    # At the start the inner layer's value lies outside the outer layer's domain.
    model = mfn.Chain(mfn.FunctionLayer(lambda x: x - 5, 0, 0), mfn.FunctionLayer(torch.log, 0, 0))
    y = torch.tensor([[1.0], [6.0]], dtype=torch.float64)
    solution = mfn.invert(model, y)
    torch.testing.assert_close(solution.x, y.exp() + 5)
    last = solution.history.gather(1, solution.steps[:, None])[:, 0]
    assert torch.equal(last, solution.residual_norm)
