"""Arguments and values are read for the numbers that they mean, and no part of one is dropped."""

import numpy as np
import pytest

import torch_mfn as mfn

# Outside their domains, NumPy's masked functions leave their argument under the mask.
FORMS = {
    "array": lambda f: f,
    "rows": lambda f: lambda x: [f(row) for row in x],
    "simulator": mfn.Simulator,
    "numbers": lambda f: mfn.Simulator(lambda x: [f(number) for number in x]),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_number_under_a_mask_is_no_value_of_the_residual(form):
    y = np.array([-8.0, 1.0])
    assert mfn.root(form(np.ma.log), y, x0=np.ones(2)).x == pytest.approx(np.exp(y), rel=1e-5)
    with pytest.raises(mfn.ConvergenceError):
        mfn.root(form(np.ma.sqrt), y, x0=np.ones(2))


def test_a_told_value_may_be_masked():
    run = mfn.Solver(None).begin([-8.0], x0=[1.0])
    while not run.done:
        run.tell(np.ma.log(*run.ask()))
    assert run.solution.x == pytest.approx(np.exp(-8), rel=1e-5)


@pytest.mark.parametrize("name", ["y", "x0", "context"])
def test_a_masked_argument_fails_its_own_sample(name):
    arguments = dict.fromkeys(["y", "x0", "context"], np.ones((2, 1)))
    arguments[name] = np.ma.masked_equal([[1.0], [-999.0]], -999)
    solution = mfn.root(lambda x, p: 2 * x + 3 * p, **arguments, check=False)
    assert solution.converged.tolist() == [True, False]
    assert solution.x[0] == pytest.approx(-1)


def test_masked_tolerances_bounds_and_training_data_are_refused():
    gap = np.ma.masked_equal([0.0, 1e20], 1e20)
    with pytest.raises(ValueError, match="atol holds nan"):
        mfn.root(np.sinh, np.ones(2), atol=gap)
    with pytest.raises(ValueError, match="low=nan"):
        mfn.root(np.sinh, np.ones(2), bounds=(gap, None))
    with pytest.raises(ValueError, match="y holds NaN"):
        mfn.fit(np.eye(2), np.ma.stack([gap, gap]))


def test_values_may_have_the_other_byte_order():
    swapped = np.dtype(np.float64).newbyteorder()
    solution = mfn.root(lambda x: np.sinh(x).astype(swapped), np.array([1.0, 2.0]))
    assert solution.x == pytest.approx(np.arcsinh([1, 2]), rel=1e-5)


@pytest.mark.parametrize("context", [3 + 4j, [3 + 4j], np.array([3 + 4j])])
def test_a_context_keeps_its_imaginary_part(context):
    y = np.array([1 + 1j, 2])
    assert mfn.root(lambda x, p: p * x, y, context=context).x == pytest.approx(y / (3 + 4j))
    solution = mfn.root(lambda x, p: abs(p) * x, y.real, context=context)
    assert solution.x == pytest.approx(y.real / 5)


def test_a_complex_target_is_not_made_real_to_suit_its_start():
    with pytest.raises(TypeError, match="complex128"):
        mfn.root(lambda x: 2 * x, 1 + 1j, x0=np.ones(2))
