"""Making the tensors of a `GraphLayer`: from a matrix, and from those for a smaller grid."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu
from torch import Tensor

from torch_mfn.checks import check_length, check_state
from torch_mfn.domain import Domain, Grid
from torch_mfn.layers.compression import ListedEntries
from torch_mfn.linalg.formats import choose_format
from torch_mfn.sparsity.matrices import as_csc, as_sparse, of_entries, stored_pattern
from torch_mfn.sparsity.ordering import check_not_singular
from torch_mfn.sparsity.symbolic import largest_matching

# If the spreads of the unknowns differ by this factor, they are not all one quantity.
_MIXED = 10


def describe(
    matrix: Any,
    point: Tensor | None,
    value: Tensor | None,
    inputs: Tensor | None,
    channels: int,
    couplings: csr_array | None = None,
) -> dict[str, Tensor]:
    """Return a layer's tensors, in float64. The edges weigh as in `couplings`, or `matrix`."""
    matrix = _laplacian(matrix) if isinstance(matrix, Domain) else as_sparse("matrix", matrix)
    n = matrix.shape[0]
    if n % channels or not np.isfinite(matrix.data).all() or matrix.dtype.kind == "c":
        raise ValueError(f"matrix must be real and finite, with a multiple of {channels} rows.")
    check_not_singular(stored_pattern(matrix))
    m, y = (_vectors(name, given, n)[0] for name, given in (("point", point), ("value", value)))
    x = m + np.array([[-1.0], [1.0]]) if inputs is None else _vectors("inputs", inputs, n)
    centre, unit, spread = _units(x, channels)

    rows, columns = _entries(csr_array(matrix * spread, dtype=np.float64), stored_pattern(matrix))
    pivots = columns[:n]
    slopes, weights = (
        np.asarray(part[rows, columns], np.float64).ravel()
        for part in (matrix, matrix if couplings is None else couplings)
    )
    sizes = abs(slopes * unit[columns])
    diagonal = np.zeros(n)
    np.maximum.at(diagonal, rows, sizes)
    usual = np.tile(np.median(diagonal.reshape(-1, channels), 0), n // channels) + 1e-300
    softness = _softness(matrix, diagonal, unit)
    # The first edge to the ground is what a row loses at a fixed boundary. The second is for a
    # reaction, and weighs as much as moves the smoothest mode by its own size.
    sums = np.bincount(
        rows, weights * unit[columns] * (columns % channels == pivots[rows] % channels), n
    )
    sinks = np.stack([sums, softness * np.minimum(usual, 10 * diagonal)], 1)

    edge = abs(weights * unit[columns]) / usual[rows]
    edge /= np.median(edge[n:][edge[n:] > 0]) if edge[n:].any() else 1
    u = (x[:64] - centre) / unit
    d = np.sqrt(np.mean(np.square(u[:, columns] - u[:, pivots[rows]]), 0))[n:]
    gains = np.ones((len(rows), 2))
    if inputs is not None and d.any():
        gains[n:, 0] = 1 / np.sqrt(np.mean(d**2))
        gains[n:, 1] = edge[n:] / (np.sqrt(np.mean((edge[n:] * d) ** 2)) + 1e-300)

    def logarithm(values: np.ndarray) -> np.ndarray:
        return np.log(np.clip(values, 1e-3, 1e3)) / 2

    kind = logarithm(unit / np.median(unit))
    # The size of its row would make an edge differ from its reverse.
    is_pivot = columns == pivots[rows]
    row_size = logarithm(diagonal / usual)[rows] * np.where(is_pivot, 1, softness**0.5)
    features = [np.ones(len(rows)), logarithm(edge), row_size]
    features += [np.sign(weights) * np.sign(slopes[rows]), kind[pivots[rows]], kind[columns]]
    features += [columns // channels == pivots[rows] // channels]
    features += [
        (end % channels == c) * (channels > 1) for end in (rows, columns) for c in range(channels)
    ]
    arrays = {
        "rows": rows,
        "columns": columns,
        "slopes": slopes,
        "couplings": weights,
        "gains": gains,
        "features": np.stack(features, 1),
        "value": y,
        "sinks": sinks,
        "point": m,
        "centre": centre,
        "unit": unit,
        "spread": spread,
        "limit": 1.5 * abs(x - m).max(0) / spread,
        "asymmetry": [softness**0.5],
    }
    return {name: torch.tensor(np.asarray(array), device="cpu") for name, array in arrays.items()}


def _laplacian(domain: Domain) -> csr_array:
    """Return the identity plus the Laplacian, with stored zeros between different channels."""
    adjacency = domain._adjacency().astype(np.float64)
    pattern = domain._within(1).tocoo()
    each = scipy.sparse.diags(1 + np.diff(adjacency.indptr).astype(np.float64)) - adjacency
    whole = csr_array(scipy.sparse.kron(each, scipy.sparse.identity(domain.channels)))
    values = np.asarray(whole[pattern.row, pattern.col]).ravel()
    return csr_array((values, (pattern.row, pattern.col)), pattern.shape)


def _vectors(name: str, given: Tensor | None, n: int) -> np.ndarray:
    if given is None:
        return np.zeros((1, n))
    check_state(name, given)
    check_length(name, given, "the matrix", n)
    return given.reshape(-1, n).cpu().double().numpy(force=True)


def _units(x: np.ndarray, channels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the networks' origin and unit for each unknown, and the spread of each."""
    sites = x.shape[1] // channels
    field = x.reshape(len(x), -1, channels)
    centre, unit = (np.tile(values, sites) for values in (field.mean((0, 1)), field.std((0, 1))))
    unit = np.where(unit > 0, unit, np.where(centre != 0, abs(centre), 1))
    spread = np.where(x.std(0) > 0, x.std(0), unit) if len(x) >= 8 else unit
    low, high = np.quantile(spread.reshape(sites, channels), [0.2, 0.8], 0)
    if (high > _MIXED * low).any():
        return x.mean(0), spread, spread
    # A field that lies around zero is probably zero on its boundary, which is the ground.
    return centre * (abs(centre) > unit), unit, spread


def _entries(matrix: csr_array, pattern: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of the pattern, with the pivot of each row first.

    That is the diagonal if it is strong. Otherwise the equations are not in the order of the
    unknowns, and a matching says which belongs to which.
    """
    n = matrix.shape[0]
    rows, columns = pattern.nonzero()
    pivots = np.arange(n)
    largest = abs(matrix).max(1).toarray().ravel()
    if not pattern.diagonal().all() or np.mean(abs(matrix.diagonal()) < 0.1 * largest) > 0.25:
        values = abs(np.asarray(matrix[rows, columns]).ravel()) + 1e-300
        pivots = largest_matching(csr_array((values, (rows, columns)), matrix.shape))
    rest = columns != pivots[rows]
    return np.concatenate([np.arange(n), rows[rest]]), np.concatenate([pivots, columns[rest]])


def _softness(matrix: csr_array, diagonal: np.ndarray, unit: np.ndarray) -> float:
    """Return how small a part of each row's largest term moves the unknowns by their own size."""
    try:
        moved = splu(as_csc(matrix)).solve(diagonal * np.where(matrix.diagonal() < 0, -1, 1)) / unit
    except RuntimeError:
        return 1.0
    return float(np.clip(1 / (np.sqrt(np.mean(moved**2)) + 1e-300), 1e-8, 1))


def assemble(layer: Any) -> ListedEntries:
    """Return what makes a layer's Jacobian from its entries."""
    structure = choose_format(checked_pattern(layer), len(layer.point))
    return ListedEntries(structure, layer.rows.numpy(force=True), layer.columns.numpy(force=True))


def checked_pattern(layer: Any) -> csr_array:
    """Return a layer's pattern. Its indices may come from a file, and kernels will trust them."""
    rows, columns, terms = (
        t.numpy(force=True) for t in (layer.rows, layer.columns, layer.monomials)
    )
    n = len(layer.point)
    count = len(rows)
    inside = all(((i >= 0) & (i < n)).all() for i in (rows, columns)) and count >= n > 0
    inside = inside and (terms >= 0).all() and (terms <= count).all() and (terms[0] < count).all()
    pattern = of_entries(rows, columns, (n, n)) if inside else None
    has_pivots = inside and (np.sort([rows[:n], columns[:n]]) == np.arange(n)).all()
    if pattern is None or pattern.nnz != count or not has_pivots:
        raise ValueError("the indices of a GraphLayer do not describe a square matrix")
    return pattern


def tiled(layer: Any, old: Grid, new: Grid) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Lay a stencil out on a grid of another size.

    A site near a boundary copies the one that is as near it on the old grid, and any other site
    copies the middle one.

    Returns:
        The old unknown and the old entry that each new one copies, and the tensors that are new.
    """
    rows = layer.rows.cpu().numpy()
    columns = layer.columns.cpu().numpy()
    channels = old.channels
    sizes = np.array(old.sizes)[:, None]
    wraps = np.array(old.periodic)[:, None]
    starts, ends = (np.array(np.unravel_index(i // channels, old.sizes)) for i in (rows, columns))
    offsets = np.where(wraps, (ends - starts + sizes // 2) % sizes - sizes // 2, ends - starts)
    if (np.minimum(old.sizes, new.sizes) <= 2 * abs(offsets).max(1)).any():
        raise ValueError(
            f"This model's stencil reaches {abs(offsets).max()} sites, so it cannot be carried "
            f"from {old} to {new}. Both grids need over twice that many along each axis."
        )
    places = np.array(np.unravel_index(np.arange(new.sites), new.sizes))
    lengths = np.array(new.sizes)[:, None]
    from_end = lengths - 1 - places
    copied = np.where(
        places <= from_end,
        np.minimum(places, sizes // 2),
        np.maximum(sizes - 1 - from_end, sizes // 2),
    )
    sites = np.ravel_multi_index(tuple(np.where(wraps, sizes // 2, copied)), old.sizes)
    unknowns = (sites[:, None] * channels + np.arange(channels)).ravel()

    count = len(rows)
    by_row = of_entries(rows[old.n :], np.arange(old.n, count), (old.n, count))[unknowns].tocoo()
    new_rows = np.concatenate([np.arange(new.n), by_row.row])
    entries = np.concatenate([unknowns, by_row.col])
    targets = (places[:, new_rows // channels] + offsets[:, entries]) % lengths
    target_sites = np.ravel_multi_index(tuple(targets), new.sizes)
    new_columns = target_sites * channels + columns[entries] % channels

    def index(values: np.ndarray) -> Tensor:
        return torch.as_tensor(values.astype(np.int64), device=layer.rows.device)

    tensors = {"rows": index(new_rows), "columns": index(new_columns)}
    tensors["context_point"] = layer.context_point[index(sites)]
    return index(unknowns), index(entries), tensors
