import re
import weakref
from functools import cache
from itertools import accumulate

import pytest
import torch
from helpers import Wavy, randn, shaken, smooth
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.newton.checkpointing.schedule import mean_runs, reversed_states


@cache
def fewest_runs(stages, checkpoints):
    """By trying every place for the next checkpoint."""
    if stages == 1 or checkpoints == 1:
        return stages * (stages - 1) // 2
    return min(
        k + fewest_runs(stages - k, checkpoints - 1) + fewest_runs(k, checkpoints)
        for k in range(1, stages)
    )


@given(st.integers(1, 60), st.integers(1, 8))
def test_reversal_is_optimal_and_keeps_no_more_than_it_may(stages, checkpoints):
    alive, peaks = weakref.WeakSet(), [0]

    class State:
        def __init__(self, index):
            self.index = index
            alive.add(self)
            peaks.append(len(alive))

    states = reversed_states(lambda i, state: State(state.index + 1), State(0), stages, checkpoints)
    assert list(map(lambda state: state.index, states)) == list(range(stages))[::-1]  # noqa: C417
    assert len(peaks) - 2 == fewest_runs(stages, checkpoints)
    assert stages * mean_runs(stages, checkpoints) == pytest.approx(len(peaks) - 2)
    # A stage's input and its output come on top.
    assert max(peaks) <= checkpoints + 2


def long_chain():
    steered = mfn.FunctionLayer(lambda x, p: smooth(x) / 2 + p, 1, 2, context=True)
    layers = [mfn.BandedLayer(hidden=2) for _ in range(12)]
    smoother = mfn.Inverse(mfn.FluxLayer(hidden=0))
    return shaken(mfn.Chain(*layers[:6], Wavy(), mfn.Chain(steered, smoother), *layers[6:]), 0.05)


def least_limit(solver, *arguments, **options):
    with pytest.raises(ValueError, match="memory_limit is 100 bytes") as caught:
        solver(*arguments, **options, memory_limit=100)
    return int(re.search(r"at least (\d+)", str(caught.value))[1])


@pytest.mark.parametrize("times", [1, 1.5, 4, 12, 100])
def test_a_step_is_the_same_under_any_limit_from_the_least_that_is_named(times):
    model, x, context = long_chain(), randn(11, 50), randn(11, 1)
    least = least_limit(mfn.newton_step, model, x, context=context)
    step = mfn.newton_step(model, x, context=context, memory_limit=int(times * least))
    assert_close(step, mfn.newton_step(model, x, context=context), rtol=1e-12, atol=1e-12)
    with pytest.raises(ValueError, match="at least"):
        mfn.newton_step(model, x, context=context, memory_limit=least - 1)


@pytest.mark.parametrize("times", [1.2, 10, 100])
def test_a_solution_and_its_gradients_are_the_same_under_a_limit(times):
    model, y, context = long_chain(), randn(3, 20).requires_grad_(), randn(3, 1).requires_grad_()
    limit = int(times * least_limit(mfn.invert, model, y, context=context))

    def results(limit):
        x = mfn.invert(model, y, context=context, memory_limit=limit).x
        return x, torch.autograd.grad(x.square().sum(), [y, context, *model.parameters()])

    assert_close(results(limit), results(None))


def peak_bytes(function):
    """The most that torch's allocator held during a call, beside what it held before."""
    with torch.profiler.profile(profile_memory=True) as profile:
        function()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return max(accumulate(event.nbytes() for event in sorted(events, key=lambda e: e.start_ns())))


@pytest.mark.filterwarnings("ignore:.*Profiler clears events")
@pytest.mark.parametrize("solver", [mfn.newton_step, mfn.invert])
@pytest.mark.parametrize("batch", [1, 24])
def test_a_solver_allocates_no_more_than_the_limit(solver, batch):
    layers = [mfn.BandedLayer(2, hidden=2) for _ in range(40)]
    model, x = shaken(mfn.Chain(*layers[:20], Wavy(), *layers[20:]), 0.01), randn(batch, 2000)
    limit = 2 * least_limit(solver, model, x) * (1 if batch == 1 else 8)
    with torch.no_grad():
        assert peak_bytes(lambda: solver(model, x)) > 1.5 * limit
        assert peak_bytes(lambda: solver(model, x, memory_limit=limit)) <= limit + x.nbytes


def test_a_singular_layer_is_still_named_under_a_limit():
    model = mfn.Chain(*(mfn.FunctionLayer(f, 0, 0) for f in [torch.neg] * 9 + [torch.square]))
    x = torch.tensor([[1.0, 1.0], [1.0, 0.0]])
    with pytest.raises(mfn.SingularError, match="layer 9 is singular at row 1"):
        mfn.newton_step(model, x, memory_limit=least_limit(mfn.newton_step, model, x))


@pytest.mark.filterwarnings("ignore:.*Profiler clears events")
@pytest.mark.parametrize("size", [0, 0.05])
def test_the_least_limit_of_the_first_release_is_accepted_and_kept(size):
    model = shaken(mfn.Chain(*(mfn.BandedLayer() for _ in range(20))), size).requires_grad_(False)
    y, limit = torch.linspace(-1, 1, 10_000, dtype=torch.float64), 3_282_816
    assert peak_bytes(lambda: mfn.invert(model, y, memory_limit=limit)) <= limit + y.nbytes
