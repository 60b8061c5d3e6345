import numpy as np
import pytest
import torch
from helpers import randn, smooth

import torch_mfn as mfn


def curves(figure):
    return [line.get_ydata() for line in figure.axes[0].lines]


def test_the_pictures_show_the_numbers_of_the_fit_and_of_the_solve():
    x = randn(32, 8)
    model, y = mfn.fit(x, smooth, steps=40, progress=False), smooth(x)
    assert np.array_equal(curves(mfn.plot.training(model)), np.array(model.report.history).T[1:])
    assert np.allclose(curves(mfn.plot.fields(model, x, y)), torch.cat([y[:3], model(x[:3])]).data)

    y[1] = torch.nan
    solution = mfn.root(smooth, y.view(4, 8, 8), model, check=False)
    figure = mfn.plot.convergence({"root": solution})
    assert sorted(map(len, curves(figure))) == sorted(solution.evaluations.flatten().tolist())
    assert figure.axes[0].get_xlabel() == "evaluations of F"
    assert figure.axes[0].get_legend().get_texts()[0].get_text() == "root: 31 of 32 converged"


@pytest.mark.parametrize(
    "domain", [mfn.Grid(3, 4), mfn.Grid(3, 2, 2), mfn.Graph(np.ones((6, 6)), 2)]
)
def test_fields_on_grids_and_meshes_are_drawn_beside_their_difference(domain):
    model, x, y = mfn.FunctionLayer(torch.sinh, 0, 0), randn(2, 12), randn(2, 12)
    panels = mfn.plot.fields(model, x, y, domain=domain).axes[0].child_axes
    assert len(panels) == 3 * domain.channels
    for panel, values in zip(panels, (y[0], x[0].sinh(), x[0].sinh() - y[0]), strict=False):
        shown = (panel.images or panel.collections)[0].get_array()
        values = values[:: domain.channels]
        assert np.allclose(shown.ravel(), values[4:8] if len(domain.shape) == 3 else values)


def test_a_model_that_was_not_fitted_has_no_training_curve():
    with pytest.raises(ValueError, match="no record of training"):
        mfn.plot.training(mfn.Chain(mfn.BandedLayer()))


def test_the_cost_curves_add_up_the_evaluations():
    solver = mfn.Solver(smooth, progress=False, seconds=0)
    costs = [int(solver.solve(y, y).evaluations) for y in randn(3, 8)]
    ours, listed = curves(mfn.plot.cost({"ours": solver, "listed": [5, 7]}))
    assert list(ours[-3:]) == list(np.cumsum(costs))
    assert list(listed[-2:]) == [5, 12]
