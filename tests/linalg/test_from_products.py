"""Patterns, entries and inverses that are recovered from products, against the matrix itself."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from torch_mfn.linalg.secants import Secants
from torch_mfn.sparsity.substitution import Substitution


@given(st.integers(1, 80), st.floats(0, 0.3), st.sampled_from([1, 1e3]), st.integers(0, 999))
def test_substitution_gives_every_entry_from_no_more_products_than_colours(
    n, density, condition, seed
):
    random = np.random.default_rng(seed)
    dense = np.eye(n) + random.normal(size=(n, n)) * (random.random((n, n)) < density)
    substitution = Substitution(scipy.sparse.csr_array(dense != 0))
    mixes = substitution.mixes(condition)
    found = substitution.matrix(mixes, mixes[:, substitution.colours] @ dense.T).toarray()
    exact = ~substitution.is_long
    assert found[exact] == pytest.approx(dense[exact], abs=1e-6)
    assert len(mixes) <= substitution.colours.max() + 1


@given(st.integers(1, 12), st.integers(0, 999))
def test_n_short_secants_of_a_linear_map_give_newtons_step(n, seed):
    random = np.random.default_rng(seed)
    matrix = np.eye(n) + random.uniform(-0.5, 0.5, (n, n)) / n
    secants, x, error = Secants(random.uniform(0.5, 2, n)), np.ones(n), random.normal(size=n)
    for step in 1e-6 * np.linalg.qr(random.normal(size=(n, n)))[0]:
        secants.add(x, step, matrix @ step)
    assert secants.step(x, error)[0] == pytest.approx(-np.linalg.solve(matrix, error), abs=1e-6)
