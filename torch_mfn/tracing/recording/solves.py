"""Linear solves inside a program, which keep the sparsity of their matrix."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torch_mfn.kernels import BandPattern
from torch_mfn.layers.compression import Assembly
from torch_mfn.linalg import Jacobian
from torch_mfn.linalg.formats import choose_format
from torch_mfn.linalg.sparse import take
from torch_mfn.modes import is_tracked
from torch_mfn.sparsity.matrices import of_entries
from torch_mfn.sparsity.ordering import unmatched_row
from torch_mfn.tracing.errors import current_line, trace_error

from .operations import OnBatches
from .recording import Recording

# Matrices up to this size are eliminated step by step.
_ELIMINATED = 8
# One that does not depend on x is inverted if its blocks are within this size.
_INVERTED = 32
# So it is if it has this fraction of all entries.
_DENSE_FRACTION = 0.25


class SparseSolve(OnBatches):
    """Maps the entries of a matrix, in the order of `rows` and `columns`, and b to the solution."""

    __name__ = "solve"
    _last: tuple[Tensor, Jacobian] | None = None

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        pattern = of_entries(rows, columns, (size, size))
        if unmatched_row(pattern) is not None:
            raise trace_error(current_line(), "This matrix is singular whatever its values.")
        self.rows = rows
        self.columns = columns
        self.assembly = Assembly(choose_format(pattern, size))
        self.places = self.assembly.arrange(rows, columns, np.arange(len(rows)), len(rows))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def matrix(self, entries: Tensor) -> Jacobian:
        """Return the matrices. One that all samples share is factorised only if it has changed."""
        if not is_tracked(entries) and (last := self._last) and _same(last[0], entries):
            return last[1]
        padded = torch.nn.functional.pad(entries, (0, 1))
        matrix = self.assembly.jacobian(take(padded, self.places.to(entries.device)))
        is_shared = entries.numel() == len(self.rows) and not torch.is_inference_mode_enabled()
        if is_shared and not is_tracked(entries):
            matrix = matrix._factored()
            self._last = entries.clone(), matrix
        return matrix

    def __call__(self, *operands: Tensor) -> Tensor:
        entries, b = operands
        return self.matrix(entries[0] if len(entries) == 1 else entries)._solve(b, False)[0]


class Solves:
    """The rules for torch's solves and for our own, each under the name of its operation."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.builder = recording.builder
        self.known = dict[Any, Any]()
        self.rules: dict[str, Any] = {
            "_linalg_solve_ex": self._general,
            "linalg_solve_triangular": self._triangular,
            "triangular_solve": self._older_triangular,
            "linalg_lu_solve": self._with_lu,
            "cholesky_solve": self._with_cholesky,
            "band_solve": self._band,
        }

    def _general(self, a: Tensor, b: Tensor, left: bool = True, **_: Any) -> tuple[Tensor, ...]:
        is_vector = b.ndim == 1 or b.shape == a.shape[:-1]
        x = self._solve(a, b[..., None], left)[..., 0] if is_vector else self._solve(a, b, left)
        info = torch.zeros(a.shape[:-2], dtype=torch.int32, device=a.device)
        return x, a.detach(), info[..., None].expand(a.shape[:-1]), info

    def _triangular(
        self, a: Tensor, b: Tensor, upper: bool, left: bool = True, unitriangular: bool = False
    ) -> Tensor:
        a = a.triu(int(unitriangular)) if upper else a.tril(-int(unitriangular))
        return self._solve(a + torch.eye(a.shape[-1]).to(a) if unitriangular else a, b, left)

    def _older_triangular(
        self, b: Tensor, a: Tensor, upper: bool = True, flip: bool = False, unit: bool = False
    ) -> tuple[Tensor, Tensor]:
        return self._triangular(a.mT if flip else a, b, upper != flip, True, unit), a.clone()

    def _with_lu(
        self, lu: Tensor, pivots: Tensor, b: Tensor, left: bool = True, adjoint: bool = False
    ) -> Tensor:
        swaps, lower, upper = torch.lu_unpack(lu, pivots)
        b = b if left else b.mT
        if adjoint == left:
            x = swaps @ self._solve(lower.mT, self._solve(upper.mT, b))
        else:
            x = self._solve(upper, self._solve(lower, swaps.mT @ b))
        return x if left else x.mT

    def _with_cholesky(self, b: Tensor, half: Tensor, upper: bool = False) -> Tensor:
        lower = (half.mT if upper else half).tril()
        return self._solve(lower.mT, self._solve(lower, b))

    def _solve(self, a: Tensor, b: Tensor, left: bool = True) -> Tensor:
        """Solve with `(..., m, m)` matrices for `(..., m, k)` sides."""
        if not left:
            return self._solve(a.mT, b.mT).mT
        batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        m = a.shape[-1]
        with self.recording.paused():
            mask = self.builder.mask(a)
            is_active = self.builder.is_active(a)
        self.builder.allow_for_solves()
        if not is_active and (mask.mean() > _DENSE_FRACTION or _largest_block(mask) <= _INVERTED):
            return torch.linalg.inv_ex(a).inverse @ b
        a = a.expand(*batch, m, m)
        b = b.expand(*batch, *b.shape[-2:])
        if m <= _ELIMINATED:
            return _eliminated(a, b)
        systems, rows, columns = np.broadcast_to(mask, a.shape).reshape(-1, m, m).nonzero()
        entries = a.reshape(-1, m, m)[tuple(map(torch.from_numpy, (systems, rows, columns)))]
        x = self._sparse(entries, systems, rows, columns, b.mT.reshape(-1, b.shape[-1], m))
        return x.view(b.mT.shape).mT

    def _band(self, data: Tensor, b: Tensor, *options: Any) -> Tensor:
        band = BandPattern(*options[:4])
        n = b.shape[-1]
        with self.recording.paused():
            places = band.columns(n, torch.device("cpu")).numpy()
            mask = self.builder.mask(data)
        if band.periodic and band.width > n:
            raise NotImplementedError
        systems, diagonals, rows = (mask & (band.periodic | (places >= 0) & (places < n))).nonzero()
        entries = data[tuple(map(torch.from_numpy, (systems, diagonals, rows)))]
        ends = (rows, places[diagonals, rows] % n)[:: -1 if options[4] else 1]
        self.builder.allow_for_solves()
        return self._sparse(entries, systems, ends[0], ends[1], b)

    def _sparse(
        self, entries: Tensor, systems: np.ndarray, rows: np.ndarray, columns: np.ndarray, b: Tensor
    ) -> Tensor:
        """Solve for `(systems, sides, m)` sides, as one system with a block for each."""
        sides, m = b.shape[1:]
        blocks = (systems * sides + np.arange(sides)[:, None]) * m
        places = [self.builder.tape.pool.intern((blocks + k).reshape(-1)) for k in (rows, columns)]
        entries = entries.repeat(sides)
        key = tuple(map(id, places))
        with self.recording.paused():
            if key not in self.known:
                self.known[key] = SparseSolve(places[0], places[1], b.numel())
        return self.recording.on_batches(self.known[key], entries, b).view(b.shape)


def _same(a: Tensor, b: Tensor) -> bool:
    return (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b)


def _largest_block(mask: np.ndarray) -> int:
    pattern = csr_array(mask.reshape(-1, *mask.shape[-2:]).any(0))
    return int(np.bincount(connected_components(pattern, directed=False)[1]).max())


def _eliminated(a: Tensor, b: Tensor) -> Tensor:
    """Solve by Gaussian elimination with partial pivoting, in elementwise operations."""
    rows = list(torch.cat([a, b], -1).unbind(-2))
    done = []
    while rows:
        for i in range(1, len(rows)):
            swap = rows[i][..., :1].abs() > rows[0][..., :1].abs()
            rows[0], rows[i] = rows[i].where(swap, rows[0]), rows[0].where(swap, rows[i])
        pivot_row = rows[0][..., 1:] / rows[0][..., :1]
        done.append(pivot_row)
        rows = [row[..., 1:] - row[..., :1] * pivot_row for row in rows[1:]]
    solution: list[Tensor] = []
    for row in reversed(done):
        known = (row[..., j, None] * x for j, x in enumerate(solution))
        solution.insert(0, row[..., len(solution) :] - sum(known))
    return torch.stack(solution, -2)
