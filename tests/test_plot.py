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


def test_a_model_that_was_not_fitted_has_no_training_curve():
    with pytest.raises(ValueError, match="no record of training"):
        mfn.plot.training(mfn.Chain(mfn.BandedLayer()))
