"""A file of a residual's values, to which each is added as it arrives."""

import hashlib
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from ..atomic import check_writable

Arguments = tuple[np.ndarray, ...]
# Marks an SQLite file as one of these: "mfn1".
_APPLICATION = 0x6D666E31
# How far, in its norm, a value may be from the one on record.
_AGREEMENT = {4: 1e-4, 8: 1e-6}


class Evaluations:
    """An SQLite table from the digest of a sample's arguments to the float64 bytes of its value.

    Each addition is a transaction, so a kill loses none that was made, and ranks can share a file.
    """

    def __init__(self, path: str | os.PathLike[str], verify: bool = True) -> None:
        self.path, self.unverified = Path(path), verify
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

    def add(self, samples: Sequence[Arguments], values: Sequence[np.ndarray]) -> None:
        rows = [(_key(s), v.astype("<f8").tobytes()) for s, v in zip(samples, values, strict=True)]
        with self._open() as file:
            file.executemany("INSERT OR REPLACE INTO evaluations VALUES (?, ?)", rows)

    def find(
        self, samples: Sequence[Arguments], again: Callable[[int], np.ndarray]
    ) -> dict[int, np.ndarray]:
        """The values on record, by index. The first one found is checked by `again(index)`."""
        with self._open() as file:
            query = "SELECT value FROM evaluations WHERE key = ?"
            rows = [file.execute(query, [_key(sample)]).fetchone() for sample in samples]
        found = {i: np.frombuffer(row[0], "<f8") for i, row in enumerate(rows) if row}
        finite = next((i for i, value in found.items() if np.isfinite(value).all()), None)
        if self.unverified and finite is not None:
            limit = _AGREEMENT[samples[finite][0].itemsize] * np.linalg.norm(found[finite])
            if not np.linalg.norm(again(finite) - found[finite]) <= limit:
                raise ValueError(
                    f"The function no longer gives a value that {self.path} holds for it. If it "
                    "has changed, give another path. If it is noisy, use Simulator(verify=False)."
                )
            self.unverified = False
        return found


def _key(sample: Arguments) -> bytes:
    parts = (f"{part.dtype.str}{part.shape}".encode() + part.tobytes() for part in sample)
    return hashlib.sha256(b"".join(parts)).digest()
