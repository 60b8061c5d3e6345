import copy
import pickle
import re
import tracemalloc

import pytest
import scipy.io
import torch
from helpers import randn
from hypothesis import given
from hypothesis import strategies as st
from programs import (
    PROGRAMS,
    assert_right_steps,
    in_place,
    laplacian,
    network,
    paper,
    random_program,
    stepper,
    structures,
    verlet,
)
from torch.testing import assert_close

import torch_mfn as mfn
from torch_mfn.tracing.graph import dag as graph


@pytest.mark.parametrize("strategy", ["auto", "factorise", "accumulate"])
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_traced_program_gives_the_step_of_dense_autograd_away_from_its_example(name, strategy):
    model = mfn.trace(PROGRAMS[name], torch.zeros(12).double(), strategy=strategy)
    assert_right_steps(model, PROGRAMS[name], randn(3, 12))
    if strategy == "auto":
        mfn.testing.check_layer(model, randn(2, 1, 12))


@given(st.integers(0, 10**6), st.integers(2, 9), st.sampled_from(["auto", "factorise"]))
def test_random_programs_give_right_steps(seed, n, strategy):
    program = random_program(seed, n)
    assert_right_steps(mfn.trace(program, randn(n), strategy=strategy), program, 0.5 * randn(2, n))


def test_the_papers_program_gives_two_triangles_and_6_multiply_adds_against_12():
    model, (a, b) = mfn.trace(paper, randn(2)), (x := randn(2))
    first, second = (factor.to_dense() for factor in model.linearize(x)[1].factors)
    assert_close(first, x.new_tensor([[b, a], [0, b.cos()]]))
    assert_close(second, x.new_tensor([[(a * b).cos(), 0], [b.sin(), a * b]]))
    assert structures(model) == ["upper triangular 0/1", "lower triangular 1/0"]
    assert re.search("takes 6 multiply-adds.*first takes 12.*\n.* 0 dummy", model.explain())


def test_its_variant_needs_one_dummy_vertex():
    model = mfn.trace(lambda x: paper(x, variant=True), randn(2))
    assert "with 1 dummy vertex" in model.explain()
    assert [model.to_dot(stage).count("dashed") for stage in ("recorded", "layered")] == [0, 1]
    assert model.to_dot().count("->") == 5


def test_a_loop_is_analysed_once_even_if_its_constants_change(monkeypatch):
    def forced(u):
        for step in range(30):
            u = u + 0.1 * laplacian(u) * u.cos() + 0.01 * step
        return u

    calls, pattern_of = [], graph.pattern_of
    monkeypatch.setattr(graph, "pattern_of", lambda tape: calls.append(0) or pattern_of(tape))
    model = mfn.trace(forced, randn(500), strategy="factorise")
    assert structures(model) == ["banded 1/1", "diagonal"] * 30
    assert len(calls) <= 3
    model = mfn.trace(lambda u: stepper(u, 30), randn(500))
    assert (len(model), len(set(model))) == (30, 1)
    assert re.search(r"0-29 +banded 1/1 +3 ", model.explain())


@pytest.mark.parametrize(
    ("program", "most"), [(in_place, 3), (verlet, 10), (PROGRAMS["ghost_cells"], 3)]
)
def test_cuts_are_found_across_updates_in_place_and_values_carried_over(program, most):
    model = mfn.trace(program, randn(400))
    assert len(model) >= 4
    assert max(layer._compression.count for layer in model) <= most


def test_an_update_in_place_needs_no_reordering():
    model = mfn.trace(in_place, randn(400))
    assert (structures(model), len(set(model))) == (["banded 1/1"] * 4, 1)


def test_the_papers_transformations_find_a_cut_that_the_order_of_statements_hides():
    def interleaved(x):
        a, b = x.chunk(2)
        for _ in range(6):
            a = stepper(a, 1)
        # Until this line the first half of x must be kept, though only to be copied.
        return torch.cat([a, b + 0.1 * x[:100].sin()])

    model = mfn.trace(interleaved, randn(200))
    assert len(model) > 3
    assert_right_steps(model, interleaved, 0.3 * randn(1, 200))


def test_a_diagonal_chain_is_accumulated_and_dense_layers_are_merged():
    model = mfn.trace(lambda x: (2 * x.sinh() + 1).asinh().exp(), randn(300))
    assert structures(model) == ["diagonal"]
    assert "5 factors merged: a diagonal" in model.explain()
    matrix = randn(40, 40) / 6
    assert structures(mfn.trace(lambda x: matrix @ (matrix @ x).tanh(), randn(40))) == ["dense"]


def test_shuffled_unknowns_get_their_band_back():
    order = torch.randperm(300)

    def shuffled(x):
        for _ in range(4):
            x = x + 0.1 * laplacian(x[order].sin())[order.argsort()]
        return x

    model = mfn.trace(shuffled, randn(300))
    assert structures(model) == ["banded 1/1 after reordering"] * 4
    assert_right_steps(model, shuffled, randn(2, 300))


@pytest.mark.parametrize("name", ["bfwa62", "west0067"])
def test_chains_on_published_matrices_give_right_steps(name, public_data):
    matrix = torch.tensor(scipy.io.mmread(public_data / "matrices" / f"{name}.mtx").toarray())

    def program(x):
        for _ in range(2):
            x = matrix @ (x + 0.2 * x.sin())
        return x

    for strategy in ("auto", "factorise"):
        model = mfn.trace(program, randn(len(matrix)), strategy=strategy)
        assert_right_steps(model, program, randn(2, len(matrix)))


def test_zeros_of_the_example_and_of_weights_are_no_structure():
    module = torch.nn.Linear(6, 6).double()
    torch.nn.init.eye_(module.weight)
    model = mfn.trace(lambda x: module(x + x * x.roll(1).relu()), torch.zeros(6).double())
    torch.nn.init.normal_(module.weight)
    assert_right_steps(model, lambda x: module(x + x * x.roll(1).relu()), randn(2, 6))


@pytest.mark.parametrize("limit", [None, 10**5])
def test_inversion_has_the_gradients_of_the_program_and_its_weights(limit):
    module, x = network(), randn(3, 12)
    model = mfn.trace(module, randn(12))
    assert set(model.parameters()) == set(module.parameters())
    y = model(x).detach().requires_grad_()
    found = mfn.invert(model, y, memory_limit=limit).x
    assert_close(found, x)
    # The inverse of the program's own result is x, whatever the weights.
    grads = torch.autograd.grad(found.square().sum(), [y, *module.parameters()])
    values = torch.stack([module(row) for row in x])
    assert_close(grads[1:], torch.autograd.grad(values, [*module.parameters()], -grads[0]))
    assert_close((grads[0][:, None] @ mfn.testing.dense_jacobian(module, x))[:, 0], 2 * x)


def test_a_context_a_copy_another_dtype_and_a_bad_sample_all_work():
    def program(u, rate):
        return stepper(u * rate[0].exp(), 40) + rate[1]

    model, x, rates = (
        mfn.trace(program, randn(64), context=randn(2)),
        randn(5, 64) / 9,
        randn(5, 2) / 9,
    )
    y = torch.stack([*map(program, x, rates)])
    assert_close(copy.deepcopy(model)(x.float(), rates.float()), y.float())
    assert_close(pickle.loads(pickle.dumps(model))(x, rates), y)
    assert model.linearize(x[:0], rates[:0])[1].batch_shape == (0,)
    y += 0.1
    y[1, 0] = torch.nan
    with torch.inference_mode():
        step = mfn.newton_step(model, x, y, context=rates.clone())
        limited = mfn.newton_step(model, x, y, context=rates, memory_limit=10**5)
    assert_close(limited, step, equal_nan=True, atol=1e-7, rtol=0)
    assert step[[0, 2, 3, 4]].abs().amax(1).min() > 0.01
    assert step.isfinite().all(1).tolist() == [True, False, True, True, True]
    with pytest.raises(TypeError, match="traced with a context"):
        model(x)


@pytest.mark.parametrize(
    ("program", "words"),
    [
        (lambda x: x if x.sum() > 0 else -x, "depends on the values"),
        (lambda x: x * float(x[0]), "depends on the values"),
        (lambda x: x[x.argsort()], "sort.* is not supported"),
        (lambda x: x + x[x > -9], "depends on the values of x, through the indices"),
        (lambda x: x + x[x > 9].sum(), "depends on the values of x, through the indices"),
        (lambda x: x.index_put((x > 0,), x[x > 0].flip(0)), "assigned under the same mask"),
        (lambda x: x.index_put((x > 0,), x[x < 0]), "assigned under the same mask"),
        (lambda x: x.index_put((x > 0,), x[x > 0].cumsum(0)), "assigned under the same mask"),
        (lambda x: torch.fft.fft(x).log().real, "log.* is not supported"),
        (lambda x: x + 1e-9 * torch.randn(4, dtype=x.dtype), "gives two values"),
        (lambda x: x + 1e-9 * float(repr(x[0]).split(",")[0][7:]), "its trace disagree"),
        (lambda x: x + ("-" in str(x - x.new_tensor(-9.0))), "its trace disagree"),
        (lambda x: x + pickle.loads(pickle.dumps(x)), "its trace disagree"),
        (lambda x: x + torch.special.zeta(x.exp() + 2, 1), "zeta.* no derivative"),
        (lambda x: x + torch.from_numpy(x.numpy()), "out of torch"),
        (lambda x: x + torch.tensor([x[1], x[0], x[2], x[3]]), "out of torch"),
        (lambda x: x + torch.rand(4), "random numbers"),
        (lambda x: x[1:], r"not square.*\(4,\) to \(3,\)"),
        (lambda x: x.float(), "keep the dtype"),
        (lambda x: x[[0, 0, 1, 2]], "singular: its 4 outputs are only 3"),
        (lambda x: x.sum() * torch.arange(1, 5), "singular: only 1 values"),
        (lambda x: torch.stack([x[0].sin(), x[0].cos(), x[1] * x[2], x[2] * x[3]]), "singular"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_cause_and_line(program, words):
    with pytest.raises(mfn.TraceError) as caught:
        mfn.trace(program, randn(4))
    # Only the first line counts, as the rest quotes the source, which holds these very words.
    assert re.search(words, str(caught.value).splitlines()[0])
    assert f'test_trace.py", line {program.__code__.co_firstlineno}\n' in str(caught.value)


@pytest.mark.parametrize("mix", [torch.softmax, torch.cumsum])
def test_a_large_dense_program_is_refused_before_its_pattern_is_formed(mix):
    x = torch.linspace(-1, 1, 30_000, dtype=torch.float64)
    tracemalloc.start()
    try:
        with pytest.raises(mfn.TraceError, match="dense"):
            mfn.trace(lambda u: u + mix(u, 0), x)
        assert tracemalloc.get_traced_memory()[1] < 2**28
    finally:
        tracemalloc.stop()


def test_a_complex_context_is_refused():
    with pytest.raises(TypeError, match="real and imaginary parts"):
        mfn.trace(lambda x, p: p.abs() * x, torch.ones(4), context=torch.tensor([3 + 4j]))
