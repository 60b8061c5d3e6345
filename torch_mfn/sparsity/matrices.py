"""Patterns as SciPy's boolean sparse matrices, made from what users and the tracer have."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csr_array
from torch import Tensor

Shape = tuple[int, ...]


def of_entries(rows: np.ndarray, columns: np.ndarray, shape: Shape) -> csr_array:
    """Return the boolean matrix that has these entries."""
    places = rows.astype(np.int32), columns.astype(np.int32)
    return csr_array((np.ones(len(rows), bool), places), shape)


def identity(n: int) -> csr_array:
    """Return the pattern of the identity."""
    return of_entries(np.arange(n), np.arange(n), (n, n))


def as_sparse(name: str, matrix: Any) -> csr_array:
    """Return a square tensor, array or SciPy matrix as a sparse one, keeping any stored zeros."""
    if isinstance(matrix, Tensor) and matrix.layout == torch.strided:
        matrix = matrix.detach().to("cpu", torch.promote_types(matrix.dtype, torch.float32)).numpy()
    shape = tuple(np.shape(matrix))
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"{name} has shape {shape}, but must be a square matrix: (n, n).")
    if isinstance(matrix, Tensor):
        entries = matrix.detach().to_sparse_coo().coalesce().cpu()
        matrix = entries.values().numpy(), tuple(entries.indices().numpy())
    elif not scipy.sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    return csr_array(scipy.sparse.coo_array(matrix, shape))


def stored_pattern(matrix: csr_array) -> csr_array:
    """Return the pattern of the stored entries, whatever their values."""
    entries = matrix.tocoo()
    return of_entries(entries.row, entries.col, matrix.shape)


def with_narrow_indices(matrix: Any) -> Any:
    """Give a compressed matrix the 32-bit indices that SciPy's compiled routines may insist on."""
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def as_csc(matrix: Any) -> Any:
    """Return a sparse or dense matrix as SuperLU takes it."""
    return with_narrow_indices(scipy.sparse.csc_matrix(matrix, dtype=np.float64))


def symmetrised(pattern: csr_array) -> csr_array:
    """Complete a pattern that is nearly symmetric.

    An entry can be zero at one point only, as on the downwind side of an upwind scheme.
    """
    both = csr_array(pattern + pattern.T)
    return both if pattern.diagonal().all() and both.nnz <= 1.7 * pattern.nnz else pattern
