import numpy as np
import pytest
import scipy.sparse
import torch

import torch_mfn as mfn


@pytest.mark.parametrize("periodic", [False, True, (True, False, True)])
def test_a_grids_neighbours_are_one_step_away_along_one_axis(periodic):
    grid = mfn.Grid(3, 4, 5, channels=2, periodic=periodic)
    places = np.array(list(np.ndindex(3, 4, 5)))
    steps = abs(places[:, None] - places)
    steps = np.where(periodic, np.minimum(steps, grid.sizes - steps), steps).sum(-1)
    assert (grid.shape, grid.n) == ((3, 4, 5, 2), 120)
    assert np.array_equal(grid._within(2).toarray(), np.kron(steps <= 2, np.ones((2, 2))))


def test_a_graph_is_the_same_from_any_description():
    edges = np.array([[0, 1], [1, 2], [2, 0], [2, 3]])
    dense = np.zeros((4, 4))
    dense[tuple(edges.T)] = -2
    matrices = (
        dense,
        torch.tensor(dense),
        torch.tensor(dense).to_sparse(),
        scipy.sparse.csc_matrix(dense),
    )
    graphs = [mfn.Graph(matrix) for matrix in (*matrices, dense + np.eye(4))]
    graphs += [
        mfn.Graph.from_edges(torch.tensor(edges)),
        mfn.Graph.from_cells([[0, 1, 2], [2, 3, -1]]),
    ]
    for graph in graphs:
        assert graph.shape == (4,)
        assert np.array_equal(graph._adjacency().toarray(), dense + dense.T != 0)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (mfn.Grid, "one to three axes"),
        (lambda: mfn.Grid(4, 0), "at least 1"),
        (lambda: mfn.Grid(4, 4, periodic=[True]), "one for each axis"),
        (lambda: mfn.Graph(np.ones((2, 3))), "square"),
        (lambda: mfn.Graph.from_edges(np.ones((2, 5), int)), "Transpose"),
        (lambda: mfn.Graph.from_edges([[0, 4]], nodes=4), "Count from 0"),
        (lambda: mfn.Graph.from_cells([[0.5, 1, 2]]), "integer"),
    ],
)
def test_a_bad_domain_names_its_cause(make, words):
    with pytest.raises(ValueError, match=words):
        make()
