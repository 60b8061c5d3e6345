import pickle

import pytest
import torch
from helpers import F64, LEARNED, every_kind, neighbour, randn, shaken
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_mfn as mfn
from benchmarks import reliability
from torch_mfn import Status


def pointwise(function, **options):
    return mfn.FunctionLayer(function, 0, 0, **options)


def column(*values):
    return torch.tensor(values, dtype=F64)[:, None]


def test_a_chain_of_every_kind_is_inverted(backend):
    model, x = every_kind(0.1), randn(2, 3, 12)
    with torch.no_grad():
        solution = mfn.invert(model, model(x))
        assert_close(solution.residual_norm, (model(solution.x) - model(x)).norm(dim=-1))
    assert solution.converged.shape == (2, 3)
    assert_close(solution.x, x, rtol=1e-8, atol=1e-8)


@given(
    st.lists(st.sampled_from(list(LEARNED)), min_size=1, max_size=4),
    st.sampled_from([0.3, 3]),
    st.sampled_from([1e-3, 1, 1e3]),
    st.integers(0, 1000),
)
def test_built_in_chains_are_inverted_for_any_weights_and_targets(names, size, distance, seed):
    torch.manual_seed(seed)
    model = shaken(mfn.Chain(*(LEARNED[name]() for name in names)), size)
    x = distance * randn(10, 12)
    with torch.inference_mode():
        solution = mfn.invert(model, model(x), check=False)
        resolved = torch.linalg.cond(model.linearize(x)[1].to_dense()) < 1e6 * min(distance, 1)
    assert solution.converged[resolved].all()
    assert ((solution.x - x).norm(dim=-1) <= 1e-5 * x.norm(dim=-1))[solution.converged].all()


def test_float32_converges_with_default_tolerances():
    model, x = mfn.Chain(*(make() for make in LEARNED.values())), torch.randn(50, 12)
    assert_close(mfn.invert(model, model(x)).x, x, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("function", "start", "y", "root"),
    [
        (torch.atan, 50.0, 0.0, 0.0),  # Plain Newton diverges.
        (torch.log, 100.0, 0.0, 1.0),  # It leaves the domain.
        (torch.sqrt, 4.0, 1.0, 1.0),  # It lands on the domain's edge.
        (torch.exp, -30.0, 1.0, 0.0),  # It overflows.
        (lambda x: x - 1 + 1e20 * (x - 5).relu(), 6.0, 0.0, 1.0),  # Old factors hide the error.
        (lambda x: x**3 - 1, 1e12, 0.0, 1.0),
    ],
)
def test_damping_reaches_roots_that_plain_newton_misses(function, start, y, root):
    solution = mfn.invert(pointwise(function), column(y), column(start))
    assert_close(solution.x, column(root), rtol=1e-9, atol=1e-12)


def parabola_or_constant(x, curvature):
    return curvature * x**2


def test_each_sample_has_its_own_true_status():
    y, start = column(4, -1, 4, torch.nan, 4), column(1, 0.7, 1, 1, 2)
    model = pointwise(parabola_or_constant, context=True)
    solution = mfn.invert(model, y, start, context=column(1, 1, 0, 1, 1), check=False)
    assert solution.status.tolist() == [
        Status.CONVERGED, Status.STALLED, Status.SINGULAR, Status.NON_FINITE, Status.CONVERGED
    ]  # fmt: skip
    assert solution.steps[4] == 0
    assert (solution.singular_layer.tolist(), solution.singular_row[2]) == ([-1, -1, 0, -1, -1], 0)
    limited = mfn.invert(pointwise(torch.square), column(4), column(100), max_steps=2, check=False)
    assert (limited.status, limited.steps) == (Status.STEP_LIMIT, 2)


def test_failure_raises_an_error_that_carries_the_solution():
    model = pointwise(parabola_or_constant, context=True)
    with pytest.raises(
        mfn.ConvergenceError, match=r"1 of 2 .*index 1.*singular at row 0"
    ) as caught:
        mfn.invert(model, column(4, 4), column(1, 1), context=column(1, 0))
    assert_close(pickle.loads(pickle.dumps(caught.value)).solution.x[0], column(2)[0])


def test_a_tolerance_beyond_the_dtype_is_reported_as_that():
    model = mfn.Chain(mfn.BandedLayer(), mfn.FluxLayer())
    solution = mfn.invert(model, torch.randn(20, 64), rtol=1e-12, check=False)
    assert (solution.status == Status.PRECISION_LIMIT).all()
    assert solution.residual_norm.max() < 1e-5


@pytest.mark.parametrize("x_unit", [1e-150, 1, 1e150])
@pytest.mark.parametrize("y_unit", [1e-150, 1e150])
def test_units_do_not_matter(x_unit, y_unit):
    layer, x = shaken(mfn.BandedLayer()), randn(4, 9)
    model = mfn.FunctionLayer(lambda u: y_unit * (layer(u / x_unit) - layer(x[0])), 1, 1)
    with torch.no_grad():
        assert_close(mfn.invert(model, 0 * x, x_unit * x).x / x_unit, x[0].expand(4, 9))


def test_finished_samples_cost_nothing_more_and_keep_their_context():
    seen = []

    def cubic(x, context):
        seen.extend(context[:, 1].long().tolist())
        return x + context[:, :1] * x**3

    context = torch.cat([column(0, 1, 1e6), column(0, 1, 2)], 1)
    with torch.no_grad():
        solution = mfn.invert(pointwise(cubic, context=True), column(3), context=context)
    counts = [seen.count(i) for i in range(3)]
    assert solution.evaluations.tolist() == counts
    assert counts[0] < counts[1] < counts[2]
    assert_close(solution.x + context[:, :1] * solution.x**3, column(3, 3, 3))


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_one_poisoned_sample_leaves_the_others_unchanged(poison):
    model, y = (
        shaken(mfn.Chain(mfn.BandedLayer(), mfn.FluxLayer(), mfn.BandedLayer(2))),
        randn(9, 30),
    )
    clean = mfn.invert(model, y)
    y[0, 5] = poison
    solution = mfn.invert(model, y, check=False)
    assert solution.status.tolist() == [Status.NON_FINITE] + [Status.CONVERGED] * 8
    assert_close(solution.x[1:], clean.x[1:], rtol=1e-14, atol=1e-14)
    assert torch.equal(solution.steps[1:], clean.steps[1:])


def test_an_inverse_layer_raises_alone_but_lets_a_solver_back_off():
    logarithm = mfn.Inverse(pointwise(torch.exp))
    with pytest.raises(mfn.ConvergenceError):
        logarithm(column(-1))
    assert_close(mfn.invert(logarithm, column(0), column(10)).x, column(1))


@pytest.mark.parametrize("reshaped", [False, True])
def test_an_inverse_layer_that_fails_deep_in_a_model_spoils_no_other_sample(reshaped):
    logarithm = mfn.Inverse(pointwise(torch.exp))
    layer = pointwise(lambda x: logarithm(x.mT).mT if reshaped else logarithm(x))
    with torch.no_grad():
        solution = mfn.invert(layer, column(0, 2, 3), column(10, 7, 20))
    assert_close(solution.x, column(0, 2, 3).exp())


def test_a_solution_that_y_blurs_needs_atol_except_inside_an_inverse_layer():
    layer, x = shaken(mfn.FluxLayer()), 1e-12 * randn(3, 9)
    blurred = mfn.invert(layer, layer(x), check=False)
    assert ((blurred.status == Status.PRECISION_LIMIT) | (blurred.residual_norm == 0)).all()
    assert_close(mfn.invert(layer, layer(x), atol=1e-14).x, x, rtol=0, atol=1e-14)
    assert_close(mfn.Inverse(layer)(layer(x)), x, rtol=0, atol=1e-14)


def test_inputs_are_left_unchanged_and_empty_batches_work():
    model, y, start = shaken(mfn.BandedLayer()), randn(5), randn(3, 5)
    before = y.clone(), start.clone()
    assert mfn.invert(model, y, start).x.shape == (3, 5)
    assert_close((y, start), before, rtol=0, atol=0)
    assert mfn.invert(model, randn(0, 5)).x.shape == (0, 5)


def broyden_tridiagonal(x):
    return (3 - 2 * x) * x - neighbour(x, -1) - 2 * neighbour(x, 1) + 1


def broyden_banded(x):
    return x * (2 + 5 * x**2) + 1 - sum(neighbour(x * (1 + x), k) for k in (-5, -4, -3, -2, -1, 1))


def rosenbrock(x):
    a, b = x.unflatten(-1, (-1, 2)).unbind(-1)
    return torch.stack([10 * (b - a**2), 1 - a], -1).flatten(-2)


def powell(x):
    a, b, c, d = x.unflatten(-1, (-1, 4)).unbind(-1)
    rows = a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2
    return torch.stack(rows, -1).flatten(-2)


# From MINPACK's stored runs of the problems of Moré, Garbow and Hillstrom (1981).
TRIDIAGONAL_ROOT = [
    -0.5706545, -0.6816283, -0.7017325, -0.7042129, -0.7013690, -0.6918656, -0.6657920, -0.5960342,
    -0.4164121,
]  # fmt: skip
BANDED_ROOT = [
    -0.4283029, -0.4765964, -0.5196525, -0.5580993, -0.5925062, -0.6245037, -0.6232395, -0.6213938,
    -0.6204536, -0.5864693,
]  # fmt: skip


@pytest.mark.parametrize(
    ("function", "widths", "start", "root"),
    [
        (broyden_tridiagonal, (1, 1), [-1], TRIDIAGONAL_ROOT),
        (broyden_banded, (5, 1), [-1], BANDED_ROOT),
        (rosenbrock, (1, 1), [-1.2, 1], [1, 1]),
        (powell, (3, 2), [3, -1, 0, 1], [0, 0, 0, 0]),
    ],
)
def test_minpack_problems_converge_from_all_three_starts(function, widths, start, root):
    model = mfn.FunctionLayer(function, *widths)
    for n in (1000, len(root)):
        x0 = column(1, 10, 100) * torch.tensor(start * (n // len(start)), dtype=F64)
        x = mfn.invert(model, 0 * x0, x0).x
        assert function(x).abs().max() < 1e-9
    assert_close(x, torch.tensor(root, dtype=F64).expand_as(x), rtol=0, atol=1e-6)


def test_bratu_meets_its_closed_form_and_fails_only_past_the_fold():
    def bratu(u, heat):
        return neighbour(u, -1) - 2 * u + neighbour(u, 1) + 1e-8 * heat * u.exp()

    model, zero = mfn.FunctionLayer(bratu, 1, 1, context=True), torch.zeros(9999, dtype=F64)
    solution = mfn.invert(model, zero, context=column(1, 3.5, 4), check=False)
    assert solution.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.STALLED]
    assert_close(solution.x[:2, 4999, None], column(0.1405392144, 1.0851589478), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"y": torch.arange(4)}, TypeError, "int64"),
        ({"y": torch.ones(4)}, TypeError, "float32"),
        ({"x0": randn(5)}, ValueError, "n = 4"),
        ({"x0": randn(3, 4)}, ValueError, "do not broadcast"),
        ({"context": randn(3, 1)}, ValueError, "context"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"model": torch.sin}, TypeError, "FunctionLayer"),
    ],
)
def test_bad_input_names_its_cause(options, error, words):
    with pytest.raises(error, match=words):
        mfn.invert(**{"model": mfn.BandedLayer().double(), "y": randn(2, 4)} | options)


def test_the_condition_estimate_is_near_the_true_one_and_blames_the_stiff_layer():
    stiff = mfn.FunctionLayer(lambda x: 2.001 * x - neighbour(x, 1) - neighbour(x, -1), 1, 1)
    model, x = shaken(mfn.Chain(mfn.BandedLayer(), stiff, mfn.FluxLayer()), 0.1), randn(4, 40)
    found = mfn.condition(model, x)
    ratio = found.estimate / torch.linalg.cond(mfn.testing.dense_jacobian(model, x), 1)
    assert 0.2 < ratio.min() <= ratio.max() < 1.001
    assert found.worst_layer.tolist() == [1] * 4


def test_large_weights_and_far_targets_give_no_miss_and_no_wrong_answer():
    counts = reliability.tally(range(6))
    assert counts["resolvable"] > 250
    assert counts["resolvable, not converged"] == counts["converged, but wrong"] == 0


def test_a_bounded_nonlinearity_is_not_taken_for_rounding():
    y = torch.linspace(-90, 90, 50, dtype=F64)[:, None]
    solution = mfn.invert(pointwise(lambda x: x + 100 * x.tanh()), y, column(1e12))
    assert solution.residual_norm.max() < 1e-8
