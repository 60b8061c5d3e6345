"""Finding a domain and a Jacobian from probes, against the matrix that the map was made from."""

import pytest
import scipy.sparse.csgraph
import torch
from helpers import randn
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.surrogate.structure import discovery
from torch_mfn.surrogate.structure.differences import Differences
from training import fields


def on_pattern(pattern):
    """A dominant matrix of this pattern, with random entries."""
    matrix = torch.tensor(pattern.toarray()) * (0.5 + torch.rand(pattern.shape).double())
    return matrix + 2 * matrix.sum(1).diag()


def found_for(matrix, domain=None, channels=1, units=1.0):
    """Return the findings, the evaluations, and the true Jacobian at their first point."""
    calls, n = [], len(matrix)

    def residual(x, _):
        calls.append(len(x))
        return (x / units + (x / units) ** 3 / 9) @ matrix.mT

    x, guess = randn(16, n) * units, domain or mfn.Grid(n // channels, channels=channels)
    found = discovery.discover(residual, x, x[:, :0], guess, bool(domain), 0)
    return found, sum(calls), matrix * (1 + (x.mean(0) / units) ** 2 / 3) / units


def dense(found):
    return torch.tensor(found.linear_models[0].matrix.toarray())


@pytest.mark.parametrize(
    "grid",
    [
        mfn.Grid(100), mfn.Grid(100, periodic=True), mfn.Grid(12, 20),
        mfn.Grid(16, 16, periodic=(False, True)), mfn.Grid(6, 7, 8), mfn.Grid(10, 12, channels=2),
    ],
    ids=repr,
)  # fmt: skip
def test_a_flattened_grid_is_recognised_from_a_few_evaluations(grid):
    found, calls, jacobian = found_for(on_pattern(grid._within(1)), channels=grid.channels)
    assert found.domain == grid
    assert calls < 50
    assert_close(dense(found), jacobian, rtol=1e-4, atol=0)


def test_fields_that_lie_end_to_end_become_channels():
    grid = mfn.Grid(10, 12, channels=2)
    order = torch.arange(240).view(120, 2).mT.flatten()
    found, _, jacobian = found_for(on_pattern(grid._within(1))[order][:, order])
    assert (found.domain, found.stacked) == (grid, 2)
    assert_close(dense(found)[order][:, order], jacobian, rtol=1e-4, atol=0)


@pytest.mark.parametrize("equations_too", [False, True])
def test_a_mesh_in_any_order_and_any_units_takes_far_fewer_than_n_evaluations(equations_too):
    matrix = on_pattern(fields.membrane(700).domain._within(1)) * 10 ** (3 * randn(700, 1))
    matrix = matrix[torch.randperm(700)] if equations_too else matrix
    found, calls, jacobian = found_for(matrix, units=10 ** (3 * randn(700)))
    assert isinstance(found.domain, mfn.Graph)
    assert calls < 300
    assert_close(dense(found), jacobian, rtol=1e-3, atol=0)


def test_a_dense_map_takes_about_n_evaluations():
    found, calls, jacobian = found_for(torch.eye(40) + 0.1 + torch.rand(40, 40).double())
    assert 40 < calls < 55
    assert_close(dense(found), jacobian, rtol=1e-4, atol=0)


def test_with_a_domain_the_cost_does_not_grow_with_n():
    grids = mfn.Grid(10, 10), mfn.Grid(40, 40)
    small, large = (found_for(on_pattern(grid._within(1)), grid)[1] for grid in grids)
    assert large <= small + 2 < 32


def test_a_jacobian_that_only_decays_is_cut_off_at_its_near_neighbours():
    grid = mfn.Grid(20, 20)
    generator = torch.tensor(scipy.sparse.csgraph.laplacian(grid._adjacency() * 1.0).toarray())
    found, calls, jacobian = found_for(torch.matrix_exp(-0.2 * generator))
    assert found.domain == grid
    assert calls < 128
    assert (dense(found) - jacobian).norm() < 0.003 * jacobian.norm()


def test_a_noisy_residual_gets_longer_steps():
    matrix, x = on_pattern(mfn.Grid(100)._within(1)), randn(16, 100)
    noisy = lambda x, _: x @ matrix.mT + 3e-6 * torch.randn_like(x)  # noqa: E731
    found = discovery.discover(noisy, x, x[:, :0], mfn.Grid(100), False, 0)
    assert (dense(found) - matrix).norm() < 0.01 * matrix.norm()


@pytest.mark.parametrize(
    ("true", "given"),
    [(mfn.Grid(24, 24, periodic=True), mfn.Grid(24, 24)), (mfn.Grid(30, 20), mfn.Grid(20, 30))],
)
def test_a_domain_that_the_residual_contradicts_is_refused(true, given):
    with pytest.raises(ValueError, match=r"does not fit Grid.*periodic"):
        found_for(on_pattern(true._within(1)), given)


def test_an_unknown_that_is_never_used_is_refused():
    with pytest.raises(ValueError, match="structurally singular"):
        found_for(on_pattern(mfn.Grid(30)._within(1)) * (torch.arange(30) != 7))


def test_a_dense_jacobian_that_would_not_fit_is_refused_at_once():
    calls, x = [], randn(2, 20_000)
    scattered = torch.randint(20_000, (900,))

    def residual(x, _):
        calls.append(len(x))
        return sum(x.roll(int(shift), 1) for shift in scattered)

    with pytest.raises(ValueError, match=r"3\.2 GB.*domain="):
        discovery.discover(residual, x, x[:, :0], mfn.Grid(20_000), False, 0)
    assert sum(calls) < 20


def test_a_probe_whose_terms_cancel_by_chance_costs_only_its_row(monkeypatch):
    matrix, respond = on_pattern(fields.membrane(700).domain._within(1)), Differences.__call__

    def cancelling(probe, directions):
        responses = respond(probe, directions)
        if directions.shape[0] == 24 and not scipy.sparse.issparse(directions):
            responses[abs(responses[:, 5]).argmax(), 5] = 0
            monkeypatch.undo()
        return responses

    monkeypatch.setattr(Differences, "__call__", cancelling)
    found, calls, jacobian = found_for(matrix)
    assert Differences.__call__ is respond
    assert calls < 400
    assert_close(dense(found), jacobian, rtol=1e-3, atol=0)
