"""Correcting a `GraphLayer` by least squares, with a polynomial of its own for each row.

Shared networks cannot learn what is peculiar to one equation, such as the law of one kind of bus in
a power network. But a row has few unknowns, and each sample and each probe is one equation for its
coefficients. So these are small ridge regressions, and need no training.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mfn.layers import GraphLayer
from torch_mfn.linalg.sparse import add_at, take
from torch_mfn.precision import in_double
from torch_mfn.surrogate.dataset import Dataset

# The ridges that are tried for each row.
_RIDGES = (1e-9, 1e-5, 1e-2)
# The limit on a row's terms.
_MOST_TERMS = 400
# The limit on the numbers in a block of rows.
_BLOCK = 2**22
# The limit on those in all of them.
_MOST_NUMBERS = 2**28
# The numbers of x that are fitted to, at most.
_SAMPLE_NUMBERS = 2**16

# The factors of a term, as places in a row of k entries. The pivot is at 0, and k stands for 1.
Terms = Callable[[int], set[tuple[int, int, int]]]


def linear(k: int) -> set[tuple[int, int, int]]:
    """Return the constant and the linear terms."""
    return {(j, k, k) for j in range(k + 1)}


def quadratic_pairs(k: int) -> set[tuple[int, int, int]]:
    """Return the terms of degree 2 in the row's own unknown and one other."""
    return {(i, j, k) for j in range(k) for i in (0, j)}


def cubic_pairs(k: int) -> set[tuple[int, int, int]]:
    """Return those of degree 2 and 3."""
    return quadratic_pairs(k) | {(h, i, j) for j in range(k) for h, i in ((0, 0), (0, j), (j, j))}


def quadratic(k: int) -> set[tuple[int, int, int]]:
    """Return all terms of degree 2 and the cube of the row's own unknown, unless too many."""
    if k * (k + 1) / 2 > _MOST_TERMS:
        return quadratic_pairs(k)
    return {(i, j, k) for j in range(k) for i in range(j + 1)} | {(0, 0, 0)}


@torch.no_grad()
def corrections(layer: GraphLayer, data: Dataset, terms: Terms) -> Iterator[GraphLayer]:
    """Yield the layer with these terms fitted to what it misses, for each of a few ridges."""
    data = data.take(slice(max(32, _SAMPLE_NUMBERS // data.x.shape[1])))
    length = torch.finfo(data.x.dtype).eps ** (1 / 3)
    own_rows, own_columns = (
        part.to(in_double(layer.point).device) for part in (layer.rows, layer.columns)
    )
    count = len(own_rows)
    lengths = torch.bincount(own_rows)
    sizes = {k: len(terms(k)) for k in lengths.unique().tolist()}
    equations = data.samples * (1 + data.dx.shape[1])
    numbers = equations * sum(sizes[k] for k in lengths.tolist())
    if max(sizes.values()) > 2 * _MOST_TERMS or numbers > _MOST_NUMBERS:
        return
    points = torch.cat([data.x[None], data.x + length * data.dx.transpose(0, 1)])

    def as_equations(values: Tensor) -> Tensor:
        """Return the values at the samples, and then their differences along the probes."""
        return torch.cat([values[:1], (values[1:] - values[:1]) / length]).flatten(0, 1)

    observed = in_double(torch.cat([data.y[None], data.dy.transpose(0, 1)]).flatten(0, 1))
    predicted = in_double(torch.stack([layer(x, data.layer_context) for x in points]))
    missed = observed - as_equations(predicted)
    t = in_double((points - layer.point) / layer.spread)
    by_row = own_rows.argsort(stable=True)
    starts = lengths.cumsum(0) - lengths
    monomials = []
    coefficients = []
    for k, size in sizes.items():
        local = own_rows.new_tensor(sorted(terms(k))).mT
        for rows in (lengths == k).nonzero()[:, 0].split(1 + _BLOCK // (equations * size)):
            entries = by_row[starts[rows, None] + torch.arange(k, device=rows.device)]
            factors = pad(t[..., own_columns[entries]], (0, 1), value=1)
            design = as_equations(
                take(factors, local[0]) * take(factors, local[1]) * take(factors, local[2])
            )
            coefficients.append(_ridge(design.transpose(0, 1), missed[:, rows].mT).flatten(1))
            places = pad(entries, (0, 1), value=count)[:, local].transpose(0, 1)
            row_of_term = rows[None, :, None].expand(1, -1, size)
            monomials.append(torch.cat([places, row_of_term]).flatten(1))
    *unknowns, rows = torch.cat(monomials, 1).to(data.x.device)
    for found in torch.cat(coefficients, 1).to(data.x):
        if terms is not linear:
            yield layer._with(monomials=torch.stack(unknowns), coefficients=found)
            continue
        slopes = add_at(found, unknowns[0], count + 1)[:-1] / layer.spread[layer.columns]
        value = add_at(found * (unknowns[0] == count), rows, len(lengths))
        yield layer._with(slopes=layer.slopes + slopes, value=layer.value + value)


def _ridge(design: Tensor, targets: Tensor) -> Tensor:
    """Return `(ridges, rows, terms)` coefficients, from `(rows, equations, terms)` matrices."""
    gram = design.mT @ design
    right = (targets[:, None] @ design)[:, 0]
    scale = gram.diagonal(0, 1, 2).clamp(min=1e-300).rsqrt()
    identity = torch.eye(gram.shape[1]).to(gram)
    gram = gram * scale[:, None] * scale[..., None]
    each = [
        torch.linalg.solve_ex(gram + ridge * identity, scale * right).result for ridge in _RIDGES
    ]
    return scale * torch.stack(each)
