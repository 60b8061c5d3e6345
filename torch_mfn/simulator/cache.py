"""The cache of a residual's values, which `Simulator` and the checkpoints of `fit` share."""

import hashlib
import math
import os
import sqlite3
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_mfn.atomic import check_writable

# The point of one sample, and its context if there is one.
Arguments = tuple[np.ndarray, ...]
# Given all samples and the indices of some, it yields the values of those by index, as they arrive.
Compute = Callable[[Sequence[Arguments], list[int]], Generator[dict[int, np.ndarray], None, None]]
# Marks an SQLite file as one of these: "mfn1".
_APPLICATION = 0x6D666E31
# How far, in its norm, a value may be from the one on record.
_AGREEMENT = {4: 1e-4, 8: 1e-6}


class EvaluationCache:
    """An SQLite table from the digest of a sample's arguments to the float64 bytes of its value.

    Each addition is a transaction, so a kill loses none that was made, and ranks can share a file.
    """

    def __init__(self, path: str | os.PathLike[str], verify: bool = True) -> None:
        self.path = Path(path)
        self.unverified = verify
        check_writable(self.path)
        with self._open() as file:
            file.execute("BEGIN IMMEDIATE")
            if not file.execute("SELECT 1 FROM sqlite_master").fetchone():
                file.execute(f"PRAGMA application_id = {_APPLICATION}")
                file.execute("CREATE TABLE evaluations (key BLOB PRIMARY KEY, value BLOB NOT NULL)")
            if file.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise sqlite3.DatabaseError("it is some other program's database")

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=600)) as file, file:
                file.execute("PRAGMA trusted_schema = OFF")
                yield file
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot use {self.path}: {error}. Check the disk.") from None
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"{self.path} is damaged, or holds no evaluations ({error}). Give another path."
            ) from None

    def add(self, samples: Sequence[Arguments], values: dict[int, np.ndarray]) -> None:
        """Record the values of the samples with these indices."""
        rows = [(_key(samples[i]), value.astype("<f8").tobytes()) for i, value in values.items()]
        with self._open() as file:
            file.executemany("INSERT OR REPLACE INTO evaluations VALUES (?, ?)", rows)

    def find(
        self, samples: Sequence[Arguments], compute: Compute | None = None
    ) -> dict[int, np.ndarray]:
        """Return the values on record, by index. The first that is ever found is computed again."""
        with self._open() as file:
            query = "SELECT value FROM evaluations WHERE key = ?"
            rows = [file.execute(query, [_key(sample)]).fetchone() for sample in samples]
        found = {i: np.frombuffer(row[0], "<f8") for i, row in enumerate(rows) if row}
        i = next((i for i, value in found.items() if np.isfinite(value).all()), None)
        if self.unverified and compute and i is not None:
            again = [values[i] for values in compute(samples, [i])] or [np.array(np.nan)]
            if not agree(again[0], found[i], samples[i][0].itemsize):
                raise self.outdated()
            self.unverified = False
        return found

    def outdated(self) -> ValueError:
        """Return the error for a value on record that the function has contradicted."""
        return ValueError(
            f"The function no longer gives a value that {self.path} holds for it. If it has "
            "changed, give another path. If it is noisy, use Simulator(verify=False)."
        )


def agree(value: np.ndarray, kept: np.ndarray, itemsize: int) -> bool:
    """Return whether a value is the one on record, but for rounding in numbers of this size."""
    return bool(np.linalg.norm(value - kept) <= _AGREEMENT[itemsize] * np.linalg.norm(kept))


def evaluate_cached(
    compute: Compute,
    x: Tensor,
    context: Tensor | None,
    cache: EvaluationCache | None,
    arrived: Callable[[dict[int, np.ndarray]], None] | None = None,
) -> Tensor:
    """Return a function's values at a batch of points, computing only those not in the cache.

    Each is added to the cache as it arrives. A sample that `compute` skips comes out as NaN.
    """
    arrays = [tensor.numpy(force=True) for tensor in (x, context) if tensor is not None]
    samples = list(zip(*arrays, strict=True))
    values = np.full((len(x), math.prod(x.shape[1:])), np.nan)
    found = cache.find(samples, compute) if cache else {}
    with closing(compute(samples, [i for i in range(len(x)) if i not in found])) as batches:
        for batch in batches:
            found |= batch
            if cache:
                cache.add(samples, batch)
            if arrived:
                arrived(batch)
    for i, value in found.items():
        values[i] = value
    return torch.from_numpy(values).to(x).view(x.shape)


def _key(sample: Arguments) -> bytes:
    parts = (f"{part.dtype.str}{part.shape}".encode() + part.tobytes() for part in sample)
    return hashlib.sha256(b"".join(parts)).digest()
