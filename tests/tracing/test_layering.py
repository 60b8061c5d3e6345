"""The paper's transformations."""

from functools import reduce

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from programs import random_program
from scipy.sparse import csr_array

from torch_mfn.tracing.graph import dag as graph
from torch_mfn.tracing.graph import layering
from torch_mfn.tracing.recording import recorder


def jacobian(layered):
    return reduce(lambda product, factor: factor @ product, layered.factors).toarray()


def test_the_preaccumulation_figure_goes_from_4_middle_vertices_to_3():
    lower = csr_array(np.array([[2.0, 0, 0], [0, 3, 0], [5, 0, 0], [0, 7, 11]]))
    upper = csr_array(np.array([[13.0, 17, 0, 0], [0, 0, 19, 23], [0, 0, 0, 29]]))
    figure = layering.LayeredDag(
        [lower, upper], [np.arange(-2, 1), np.arange(1, 5), np.arange(5, 8)]
    )
    assert layering.reducible(upper).tolist() == [True, True, False, False]
    result = layering.make_uniform(figure)
    assert result.vertices[1].tolist() == [3, 4, 5]
    assert result.factors[0].toarray()[2].tolist() == [13 * 2, 17 * 3, 0]
    assert result.factors[1].toarray()[0].tolist() == [0, 0, 1]
    assert np.array_equal(jacobian(result), jacobian(figure))


@given(st.integers(0, 10**6), st.integers(2, 7))
def test_every_transformation_leaves_the_jacobian_unchanged(seed, n):
    program, x = random_program(seed, n), torch.randn(n).double()
    tape = recorder.record(program, x, None)[0]
    dag = graph.dag_of(tape)
    dag = dag._replace(edges=dag.edges.astype(float))
    dag.edges.data[:] = np.random.default_rng(seed).uniform(0.5, 1.5, dag.edges.nnz)
    # The sum over all paths.
    expected = np.linalg.inv(np.eye(len(dag.levels)) - dag.edges.toarray())[dag.outputs, :n]
    true = torch.autograd.functional.jacobian(lambda x: program(x.clone()), x).numpy()
    assert np.array_equal(graph.pattern_of(tape).toarray(), abs(expected) > 1e-12)
    assert np.array_equal(true != 0, abs(expected) > 1e-12)

    layered = layering.split_edges(dag)
    assert sum(map(len, layered.vertices)) == len(dag.levels) + layering.dummies_needed(dag)
    uniform = layering.make_uniform(layered)
    assert {factor.shape for factor in uniform.factors} == {(n, n)}
    narrowed = [layering.narrow(layered, k) for k in range(1, len(layered.factors))]
    for result in (layered, uniform, *narrowed):
        assert np.allclose(jacobian(result), expected)
    for factor in layered.factors:
        first, second, copied = layering.split_bipartite(factor)
        assert np.allclose((second @ first).toarray(), factor.toarray())
        assert len(copied) <= min(factor.shape)
