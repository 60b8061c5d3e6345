"""All that users do works on a device that has no float64, whether or not it is the default."""

import pytest
import torch
from helpers import neighbour, smooth
from simulated_device import DEVICE, SimulatedDevice

import torch_mfn as mfn

pytestmark = pytest.mark.filterwarnings("ignore:This surrogate will be of little help")


@pytest.fixture(params=[False, True], ids=["named", "default"])
def draw(request):
    """A function that gives random samples on the device."""
    with torch.device(DEVICE if request.param else "cpu"), SimulatedDevice():
        yield lambda *shape: torch.randn(shape, device=DEVICE) / 2


def check(function, solution, y):
    assert solution.x.device == solution.status.device == DEVICE
    assert (function(solution.x) - y).abs().max() < 1e-4


def on_a_grid(u):
    return 3 * u + u**3 / 4 - (neighbour(u, 1) + neighbour(u.mT, -1).mT) / 2


def on_a_ring(u):
    return 3 * u + u**3 / 4 - (u.roll(1, -1) + u.roll(-1, -1)) / 2


@pytest.mark.parametrize(
    ("draw", "kind"), [(True, "line"), (False, "grid"), (True, "graph")], indirect=["draw"]
)
def test_fit_trains_where_the_data_is(draw, kind, tmp_path):
    ring = mfn.Graph.from_edges([(i, (i + 1) % 6) for i in range(6)]) if kind == "graph" else None
    domain = mfn.Grid(3, 3) if kind == "grid" else ring
    function = {"grid": on_a_grid, "graph": on_a_ring}.get(kind, smooth)
    x = draw(8, *(domain.shape if domain else [4]))
    model = mfn.fit(
        x, function, domain=domain, steps=4, progress=False, checkpoint=tmp_path,
    )  # fmt: skip
    assert {tensor.device for tensor in model.state_dict().values()} == {DEVICE}
    for y in (function(x[:3]), function(x[3])):
        check(function, mfn.root(function, y, model), y)
    mfn.save(model, tmp_path / "model.mfn")
    assert torch.equal(mfn.load(tmp_path / "model.mfn").to(DEVICE)(x), model(x))


def test_a_solver_keeps_to_the_device(draw):
    solver = mfn.Solver(smooth, steps=4, progress=False)
    for y in (draw(6), draw(3, 6)):
        check(smooth, solver.solve(y, y), y)


def test_inversions_determinants_and_traces_need_no_float64(draw):
    y, pattern = draw(3, 6), torch.eye(6) + torch.eye(6).roll(2, 0)
    layers = mfn.BandedLayer(), mfn.FunctionLayer(smooth, 1, 2), mfn.trace(smooth, y[0])
    for layer in (*layers, mfn.SparseLayer(lambda x: 2 * x + x.roll(2, -1).sin(), pattern)):
        check(layer.to(DEVICE), mfn.invert(layer, y, bounds=(-9, 9)), y)
    band = mfn.Band((draw(2, 3, 6) + 2).requires_grad_(), 1, 1)
    assert (band.slogdet()[1] - band.to_dense().slogdet()[1]).abs().max() < 1e-3
