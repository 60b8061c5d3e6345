"""What a user stored with a release opens in every later one. Never regenerate these files."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torch_mfn as mfn
from training import steppers

FOLDER = Path(__file__).parent


def test_a_file_of_format_1_still_gives_the_same_values():
    x, y = torch.from_numpy(np.load(FOLDER / "1.npy"))
    assert_close(mfn.load(FOLDER / "1.safetensors")(x), y, rtol=1e-10, atol=1e-10)


def test_a_file_of_format_1_with_a_context_and_filters_still_gives_the_same_values():
    x, y, context = torch.from_numpy(np.load(FOLDER / "1-context.npy")).tensor_split([12, 24], 1)
    model = mfn.load(FOLDER / "1-context.safetensors")
    assert_close(model(x, context), y, rtol=1e-10, atol=1e-10)
    assert model.report.evaluations == 128


def test_a_pickle_and_a_state_dict_of_the_first_release_still_give_the_same_values():
    x, y = torch.from_numpy(np.load(FOLDER / "1-layers.npy"))
    learned = (
        mfn.BandedLayer(hidden=2),
        mfn.TriangularLayer(2, hidden=2),
        mfn.PointwiseLayer(hidden=2),
    )
    rebuilt = mfn.Chain(*learned, mfn.Inverse(mfn.FluxLayer(hidden=2))).double()
    rebuilt.load_state_dict(safetensors.torch.load_file(FOLDER / "1-layers-state.safetensors"))
    for model in (rebuilt, torch.load(FOLDER / "1-layers.pickle", weights_only=False)):
        assert_close(model(x), y, rtol=1e-10, atol=1e-10)


def test_a_cache_of_the_first_release_still_gives_its_values(tmp_path):
    path = shutil.copy(FOLDER / "1-cache.sqlite", tmp_path)
    x = (torch.arange(96) * 37 % 64 - 32).double().view(12, 8) / 32
    assert_close(mfn.Simulator(lambda u: 1 / 0, cache=path, verify=False)(x), x + x**3 / 4)


def test_a_pickle_of_fitted_traced_and_sparse_layers_loads_before_the_package_is_imported():
    path = FOLDER / "1-mixed.pickle"
    load = "import sys, torch; torch.load(sys.argv[1], weights_only=False)"
    subprocess.run([sys.executable, "-c", load, path], check=True)
    x, context, y, solved = torch.tensor(np.load(FOLDER / "1-mixed.npy")).split([8, 1, 8, 8], 1)
    model = torch.load(path, weights_only=False)
    value, jacobian = model.linearize(x, context)
    assert_close((value, jacobian.solve(x)), (y, solved))
    assert model[0].report.evaluations == 48


@pytest.mark.parametrize("name", ["1-checkpoint", "2-checkpoint", "3-checkpoint"])
def test_a_checkpoint_of_fit_keeps_its_evaluations_and_its_best_weights(
    tmp_path, monkeypatch, name
):
    def residual(u):
        calls.append(len(u))
        return u + u**3 / 4 - 16 * pad(u, (1, 1)).diff(2)

    folder, calls = shutil.copytree(FOLDER / name, tmp_path / "checkpoint"), []
    x, y = torch.from_numpy(np.load(FOLDER / f"{name}.npy"))
    # It needs none of today's recipes.
    monkeypatch.setattr("torch_mfn.surrogate.training.checkpoint.RECIPES", ())
    model = mfn.fit(x, residual, steps=40, seed=11, uniform=True, progress=False, checkpoint=folder)
    assert calls == [1]
    assert_close(model(x), y)


@pytest.mark.parametrize("name", ["2-grid", "2-graph", "3-flow", "3-law"])
def test_a_file_of_format_2_or_3_still_gives_the_same_values(name):
    stored = safetensors.torch.load_file(FOLDER / f"{name}-values.safetensors")
    model = mfn.load(FOLDER / f"{name}.safetensors")
    assert_close(model(stored["x"], stored["context"]), stored["y"], rtol=1e-10, atol=1e-10)


def test_a_solvers_checkpoint_keeps_its_evaluations(tmp_path):
    def residual(u):
        calls.append(len(u))
        return u + u**3 / 4

    folder, calls = shutil.copytree(FOLDER / "2-solver", tmp_path / "checkpoint"), []
    solver, y = mfn.Solver(residual, checkpoint=folder, progress=False), np.array([1.25, 4.0])
    assert solver.solve(y, np.ones(2)).x == pytest.approx([1, 2])
    assert sum(calls) < solver.evaluations


def test_a_solvers_checkpoint_of_the_second_format_keeps_its_evaluations_and_its_law(tmp_path):
    problem = steppers.front(8)
    folder, told = shutil.copytree(FOLDER / "3-solver", tmp_path / "checkpoint"), []
    truth, y = np.load(FOLDER / "3-solver.npy")
    solver = mfn.Solver(None, domain=problem.domain, steps=40, checkpoint=folder)
    run = solver.begin(y, y)
    while not run.done:
        told.extend(run.ask()[0])
        run.tell(problem.residual(*run.ask()))
    assert run.solution.x == pytest.approx(truth, abs=1e-6)
    assert len(told) < solver.evaluations
    law = mfn.load(next(folder.glob("law-*")))
    assert law(torch.tensor(truth).flatten()).tolist() == pytest.approx(y.ravel(), abs=0.05)
