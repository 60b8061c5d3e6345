"""The transformations of section 3 of Naumann's paper, which make a DAG uniformly layered.

They work on any labels, and leave the Jacobian as it is. The tracer gives them booleans, to find
cuts that the order of the program's statements hides.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from torch_mfn.sparsity.matrices import identity, of_entries

from .dag import Dag


class LayeredDag(NamedTuple):
    """`factors[k]` has the edges from layer k to layer k + 1, so the Jacobian is their product.

    `vertices[k]` has, for each vertex of layer k, the vertex of the DAG whose value it holds.
    """

    factors: list[csr_array]
    vertices: list[np.ndarray]


def dummies_needed(dag: Dag) -> int:
    """Count the vertices that edge splitting would add."""
    return int((_last_layers(dag) - dag.levels).sum())


def _last_layers(dag: Dag) -> np.ndarray:
    """Return the last layer in which each vertex's value must still be held."""
    heads, tails = dag.edges.nonzero()
    last = dag.levels.copy()
    np.maximum.at(last, tails, dag.levels[heads] - 1)
    last[dag.outputs] = max(1, dag.levels.max())
    return last


def split_edges(dag: Dag) -> LayeredDag:
    """Edge splitting: an edge gets a dummy vertex in each layer that it would skip.

    The last of the new edges keeps the label, and the others have 1. So the edges that leave one
    vertex can share their dummies.
    """
    last = _last_layers(dag)
    count = len(dag.levels)
    factors = []
    vertices = [np.flatnonzero(dag.levels == 0)]
    for k in range(1, int(last.max()) + 1):
        layer = dag.outputs if k == last.max() else np.flatnonzero((dag.levels <= k) & (last >= k))
        new = dag.levels[layer] == k
        rows = np.arange(len(layer))
        computed, copied = (of_entries(rows[m], layer[m], (len(layer), count)) for m in (new, ~new))
        factors.append((computed @ dag.edges + copied)[:, vertices[-1]])
        vertices.append(layer)
    return LayeredDag(factors, vertices)


def reducible(edges: csr_array) -> np.ndarray:
    """Return the middle vertices of the pure tripartite sub-DAGs where they outnumber the outer.

    `edges` has a column for each middle vertex, and a row for each vertex of one outer layer. Each
    of its connected components, with its neighbours in the other outer layer, is such a sub-DAG.
    """
    graph = scipy.sparse.bmat([[None, edges != 0], [edges.T != 0, None]], "csr")
    count, labels = connected_components(graph, directed=False)
    outer, middle = np.split(labels, [edges.shape[0]])
    return (np.bincount(outer, minlength=count) < np.bincount(middle, minlength=count))[middle]


def preaccumulate(lower: csr_array, upper: csr_array, middle: np.ndarray) -> csr_array:
    """Preaccumulation: the bipartite DAG that replaces all paths through these middle vertices."""
    return upper[:, middle] @ lower[middle]


def split_bipartite(
    edges: csr_array, copy_sources: bool | None = None
) -> tuple[csr_array, csr_array, np.ndarray]:
    """Bipartite DAG splitting: A becomes A I, or I A if that needs fewer middle vertices.

    Returns the lower and the upper edges, and the sources, or past them the sinks, that the new
    vertices copy. Vertices that A does not touch get no copy.
    """
    sinks, sources = (np.unique(part) for part in edges.nonzero())
    if len(sources) <= len(sinks) if copy_sources is None else copy_sources:
        return identity(edges.shape[1])[sources], edges[:, sources], sources
    return edges[sinks], identity(edges.shape[0])[:, sinks], edges.shape[1] + sinks


def narrow(dag: LayeredDag, k: int) -> LayeredDag:
    """Preaccumulate and split again each pure sub-DAG around layer k where that saves vertices."""
    lower, upper = dag.factors[k - 1 : k + 1]
    middle = dag.vertices[k]
    outer = np.concatenate([dag.vertices[k - 1], dag.vertices[k + 1]])
    for from_below in (False, True):
        chosen = reducible(csr_array(lower.T) if from_below else upper)
        if len(middle) > lower.shape[1] and chosen.any():
            # A sink of a component below may have other edges, and then its copy would hold a
            # partial sum that the program never computes.
            local = preaccumulate(lower, upper, chosen)
            first, second, copied = split_bipartite(local, True if from_below else None)
            lower = csr_array(scipy.sparse.vstack([lower[~chosen], first], "csr"))
            upper = csr_array(scipy.sparse.hstack([upper[:, ~chosen], second], "csr"))
            middle = np.concatenate([middle[~chosen], outer[copied]])
    factors = [*dag.factors[: k - 1], lower, upper, *dag.factors[k + 1 :]]
    return LayeredDag(factors, [*dag.vertices[:k], middle, *dag.vertices[k + 1 :]])


def make_uniform(dag: LayeredDag) -> LayeredDag:
    """Narrow each layer to n vertices, or where that fails preaccumulate all of it.

    A layer that is left with fewer shows that the Jacobian is singular.
    """
    n = len(dag.vertices[-1])
    k = 1
    while k < len(dag.factors):
        dag = narrow(dag, k) if len(dag.vertices[k]) > n else dag
        layer = np.sort(dag.vertices[k])
        repeats = any(np.array_equal(layer, np.sort(dag.vertices[j])) for j in (k - 1, k + 1))
        if len(layer) <= n and not repeats:
            k += 1
            continue
        whole = preaccumulate(dag.factors[k - 1], dag.factors[k], np.arange(len(layer)))
        factors = [*dag.factors[: k - 1], whole, *dag.factors[k + 1 :]]
        dag = LayeredDag(factors, [*dag.vertices[:k], *dag.vertices[k + 1 :]])
    return dag
