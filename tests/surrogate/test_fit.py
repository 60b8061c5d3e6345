import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import neighbour, randn, shaken, smooth
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.domain import Line
from torch_mfn.surrogate import parts, payback
from torch_mfn.surrogate.dataset import Dataset
from torch_mfn.surrogate.structure.analysis import analyse
from torch_mfn.surrogate.structure.linear_model import FilterShape, fit_filter
from torch_mfn.surrogate.structure.normalisation import Normalisation
from torch_mfn.surrogate.training import bfgs, growth, loss
from torch_mfn.surrogate.training.parameters import ParameterVector
from training import amplifier, protocol, sweeps
from training.problems import PROBLEMS


def fit(*arguments, steps=300, **options):
    return mfn.fit(*arguments, steps=steps, progress=False, **options)


def relative(got, expected):
    return ((got - expected).norm() / (expected - expected.mean(0)).norm()).item()


@pytest.mark.parametrize("name", ["burgers", "radiation"])
def test_reference_residuals_are_solved_in_a_handful_of_evaluations(name):
    problem = PROBLEMS[name]
    surrogate = fit(problem.inputs(32, 0), problem.residual, uniform=True)
    outcome, longer = (
        protocol.solve_with_surrogate(problem, surrogate, protocol.targets(problem, count, 0, n))
        for count, n in ((16, 64), (2, 1024))
    )
    assert (outcome.solved, longer.solved) == (16, 2)
    assert outcome.median <= 12
    assert longer.median <= 20
    assert abs(surrogate.report.expected_evaluations - outcome.median) < 4


@pytest.mark.parametrize("name", ["radiation", "wall"])
def test_the_break_even_is_reckoned_against_what_a_frozen_jacobian_really_costs(name):
    sweep = sweeps.Sweep(problem := sweeps.load(name), 0, 16)
    x = problem.draw(64, np.random.default_rng(0))
    report = (surrogate := mfn.fit(x, problem.residual, steps=500, progress=False)).report
    rival = min(np.mean(sweep.by_rival(kind)["costs"][1:]) for kind in ("frozen", "coloured"))
    ours = mfn.root(problem.residual, sweep.y, surrogate).evaluations.mean()
    measured = (report.evaluations - report.structure_evaluations) / (rival - ours)
    assert 0.6 < report.frozen_evaluations / rival < 1.4
    assert 0.5 < report.break_even / measured < 2
    assert report.time_break_even > report.break_even


def test_by_default_training_takes_no_longer_than_it_could_repay():
    x = torch.randn(32, 16, dtype=torch.float64)
    assert mfn.fit(x, lambda x: 3 * x + x.roll(1, 1), progress=False).report.steps == 0
    cheap, dear = (payback.seconds_repaid(-1.0, call, x.dtype) for call in (1e-6, 1.0))
    assert cheap == 10
    assert dear > 60


@pytest.mark.parametrize(
    ("name", "structure", "channels"),
    [
        ("wall", "banded", 1),
        ("ring", "periodic", 1),
        ("creep", "causal", 1),
        ("reactor", "banded", 2),
    ],
)
def test_each_kind_of_residual_is_recognised_and_beats_the_same_data(name, structure, channels):
    problem, goal = PROBLEMS[name], protocol.targets(PROBLEMS[name], 5, 0)
    surrogate = fit(problem.inputs(64, 0), problem.residual, steps=200)
    assert surrogate.report.architecture.startswith(structure)
    assert surrogate.report.channels == channels
    ours = protocol.solve_with_surrogate(problem, surrogate, goal)
    theirs = protocol.solve_with_same_data(problem, goal, protocol.training_data(problem, 0, 64))
    assert ours.solved == 5
    assert ours.median < theirs.median


def test_a_map_that_is_the_solution_of_a_local_equation_is_learned_through_its_inverse():
    def lag(x):
        states = [0 * x[:, 0]]
        for push in x.unbind(1):
            states.append(states[-1] + 0.15 * (push - 0.2 * states[-1] - 0.5 * states[-1] ** 3))
        return torch.stack(states[1:], 1)

    x, fresh = (0.3 * randn(2, 64, 24).cumsum(-1) + 0.1 * randn(2, 64, 24)).tanh()
    model = fit(x, lag)
    assert model.report.architecture.startswith("causal implicit")
    assert relative(model(fresh), lag(fresh)) < 0.1
    assert mfn.root(lag, lag(fresh), model).evaluations.median() <= 8


def test_a_shift_by_many_sites_is_found_by_the_linear_model():
    model = fit(randn(64, 32), lambda x: (x + 0.2 * x.tanh()).roll(7, -1), steps=60)
    assert model.report.reach == 8
    assert model.report.contraction < 0.1


@pytest.mark.parametrize("length", [1, 16])
def test_known_parameters_in_raw_units_are_learned_as_scalars_or_as_a_field(length):
    def residual(x, pressure):
        return smooth(x) * (pressure / 1e5).sqrt()

    (x, fresh), (known, new) = randn(2, 128, 16), 1e4 * 100 ** torch.rand(2, 128, length).double()
    model = fit(x, residual, context=known, steps=150)
    assert relative(mfn.invert(model, residual(fresh, new), context=new).x, fresh) < 0.1
    assert mfn.root(residual, residual(fresh, new), model, context=new).evaluations.median() <= 10


def test_the_linear_model_is_that_of_least_squares():
    x, matrix = randn(40, 12), randn(12, 12).tril(3).triu(-3)
    mask = (torch.arange(12)[:, None] // 2 - torch.arange(12) // 2).abs() <= 1
    data = Dataset.of_pairs(x, x @ (matrix * mask).T + 5, x[:, :0])
    layer = fit_filter(data, FilterShape(1, True, False, 1e-14), Line(6, 2))
    value, jacobian = layer.linearize(torch.zeros(12).double())
    assert_close((value, jacobian.to_dense()), (torch.full_like(value, 5), matrix * mask))


@pytest.mark.parametrize("grow", [growth.varying, growth.deeper])
def test_a_chain_that_has_grown_is_the_same_map(grow):
    x = randn(32, 8)
    data = Dataset.of_pairs(x, smooth(x), x[:, :0])
    units = Normalisation(data, Line(8), True)
    (known,) = analyse(data, data, units, "banded", False)
    model = shaken(units.around(parts.stack(known, 2) * 2), 0.2)
    larger = grow(model, known)
    before, after = (sum(map(torch.numel, chain.parameters())) for chain in (model, larger))
    assert after > 2 * before
    assert_close(larger(x), model(x))


def test_the_measured_amplifier_is_fitted_far_better_than_by_a_linear_filter(public_data):
    x, y = amplifier.read(public_data / "amplifier", "train")
    model = fit(x[:5], y[:5], structure="causal", channels=2, steps=150)
    x, y = amplifier.read(public_data / "amplifier", "val")
    with torch.no_grad():
        assert amplifier.nmse(model(x), y) < -30
        assert amplifier.nmse(mfn.invert(model, y).x, x) < -29


@pytest.mark.parametrize("pairs", [False, True])
def test_raw_units_signs_and_channels_are_handled_and_the_report_is_true(pairs):
    scale, centre = torch.tensor([1e-6, 50.0]).repeat(8), torch.tensor([0.0, 3000.0]).repeat(8)

    def residual(x):
        a, b = ((x - centre) / scale).unflatten(-1, (-1, 2)).unbind(-1)
        outputs = -1e5 * (b + 0.3 * neighbour(a, 1).tanh()), 7 + 1e-3 * a
        return torch.stack(outputs, -1).flatten(-2)

    x, fresh = centre + scale * randn(2, 200, 16)
    model = fit(x, residual(x) if pairs else residual, channels=2)
    error = relative(mfn.invert(model, residual(fresh)).x / scale, fresh / scale)
    assert error < 0.03
    assert 0.5 < model.report.inverse_error / error < 2
    assert model.report.evaluations == (0 if pairs else 800) + model.report.structure_evaluations


@pytest.mark.parametrize(
    ("structure", "residual"),
    [
        ("causal", lambda x: x + 0.4 * neighbour(x, -1).tanh()),
        ("periodic", lambda x: x + 0.4 * x.roll(1, -1).tanh()),
        ("banded", smooth),
    ],
)
def test_probes_find_the_structure_and_a_uniform_model_takes_any_length(structure, residual):
    model = fit(randn(64, 16), residual, uniform=True)
    assert model.report.architecture.startswith(structure)
    assert mfn.root(residual, randn(5, 100), model).evaluations.max() <= 12


def test_the_loss_sees_a_chain_that_counts_on_the_length_of_the_field():
    smoother, x = (
        mfn.Inverse(mfn.FluxLayer(hidden=0)._with_stiffness(1e3)).double(),
        1 + randn(8, 16),
    )
    with torch.no_grad():
        data = Dataset.of_pairs(x, smoother(x), x[:, :0])
        free, tied = (
            loss.measure(mfn.Chain(smoother), data, Normalisation(data, Line(16), by_site))[1]
            for by_site in (False, True)
        )
    assert tied < 1e-12 < 1e-3 < free


def test_weights_vary_along_the_field_when_the_map_does():
    gain = 1 + 0.8 * torch.linspace(0, 6, 16).sin()
    model = fit(randn(128, 16), lambda x: gain * smooth(x), steps=200)
    assert any(getattr(layer, "sites", None) for layer in model[1:-1].modules())
    assert model.report.contraction < 0.1


def test_the_insulated_ends_of_a_stiff_map_are_learned():
    def insulated(u):
        flux = 20 * torch.nn.functional.pad((u + u.tanh()).diff(), (1, 1))
        return u + 0.2 * u**3 - flux.diff()

    x = randn(64, 24).cumsum(1) / 5
    assert fit(x, insulated, steps=400).report.contraction < 0.1


@pytest.mark.parametrize("coarse", [False, True])
def test_gradients_in_a_basis_along_the_field_match_finite_differences(coarse):
    layer, x = shaken(mfn.Chain(mfn.BandedLayer(1, 2, sites=12)).double()), randn(3, 12)
    weights = ParameterVector(layer, coarse)

    def value(point):
        weights.assign(point)
        return layer(x).square().sum()

    direction = 1e-6 * randn(len(weights.zeros()))
    gradient = weights.gradient(torch.autograd.grad(value(0 * direction), weights.parameters))
    assert_close(
        gradient @ direction, (value(direction) - value(-direction)) / 2, rtol=1e-6, atol=0
    )


def test_a_given_model_is_trained_in_place():
    model, x = mfn.Chain(mfn.BandedLayer(1, 2), mfn.BandedLayer(1, 2)), torch.randn(64, 16)
    trained = fit(x.numpy(), smooth(x).numpy(), model)
    assert trained[1] is model[0]
    assert relative(trained(x), smooth(x)) < 0.05


def test_a_seed_and_a_step_limit_repeat_the_result_and_leave_the_global_seed_alone():
    x = randn(32, 8)
    state = torch.get_rng_state()
    with torch.inference_mode():
        first, second = fit(x, smooth, steps=40), fit(x, smooth, steps=40)
    assert torch.equal(state, torch.get_rng_state())
    assert first.report.steps == 40
    assert_close(first(x), second(x), rtol=0, atol=0)


def test_inputs_where_the_residual_fails_are_left_out_and_counted():
    x = randn(64, 8)
    x[:3] += 100
    with pytest.warns(UserWarning, match="3 of 64"):
        model = fit(x, lambda x: smooth(x).where(x < 50, torch.nan), steps=40)
    assert model.report.failed_samples == 3


def test_a_map_that_cannot_be_inverted_draws_a_warning():
    with pytest.warns(UserWarning, match="little help"):
        fit(randn(64, 8), torch.square, steps=40)
    with pytest.warns(
        UserWarning, match="never move in 1 of their 8 directions|little help"
    ) as seen:
        fit(randn(64, 8), lambda x: x - x.mean(1, keepdim=True), steps=10)
    assert "cannot be inverted" in str(seen[0].message)


@pytest.mark.parametrize("dense_limit", [0, 100])
def test_both_quasi_newton_forms_minimise_rosenbrock(dense_limit, monkeypatch):
    monkeypatch.setattr(bfgs, "_DENSE_LIMIT", dense_limit)
    descent = bfgs.BFGS(
        lambda x: (
            scipy.optimize.rosen(x.numpy()),
            torch.tensor(scipy.optimize.rosen_der(x.numpy())),
        ),
        {"point": torch.zeros(30, dtype=torch.float64)},
    )
    for _ in range(400):
        descent.step()
    assert np.allclose(descent.point.numpy(), 1)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"y": randn(9, 4)}, ValueError, r"\(8, 4\).*\(9, 4\)"),
        ({"y": torch.ones(8, 4)}, TypeError, "float32"),
        ({"x": torch.ones(8, 4).long()}, TypeError, "int64"),
        ({"x": randn(8, 4).index_fill(0, torch.tensor(5), torch.nan)}, ValueError, "NaN.*index 5"),
        ({"y": lambda x: x / 0}, ValueError, "every input"),
        ({"channels": 3}, ValueError, "multiple of channels=3"),
        ({"context": randn(8)}, ValueError, r"context\[:, None\]"),
        ({"context": randn(7, 2)}, ValueError, "do not broadcast"),
        ({"structure": "dense"}, ValueError, "causal"),
        ({"seconds": 0}, ValueError, "seconds"),
        ({"model": mfn.FunctionLayer(torch.sinh, 0, 0)}, ValueError, "no parameters"),
    ],
)
def test_bad_input_names_its_cause(options, error, words):
    arguments = {"x": randn(8, 4), "y": randn(8, 4)} | options
    with pytest.raises(error, match=words):
        mfn.fit(**arguments, progress=False)
