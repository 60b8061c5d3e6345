"""What a `Solver` keeps in its checkpoint, beside the evaluations.

A resumed run makes the same solves again, and takes each value of F from the record. Whether to
train is the one decision that depends on the clock, so the journal holds those, and each model.
"""

import json
import os
from pathlib import Path

from torch_mfn.atomic import write_atomically
from torch_mfn.files import load, save
from torch_mfn.layers import Layer

_FIRST_FORMAT = "torch-mfn solver 1"
_FORMAT = "torch-mfn solver 2"


class Journal:
    """The record of a run. With no folder, it keeps nothing.

    Attributes:
        run: Counts the times that the record was found not to apply, and was begun afresh.
        decisions: How often the solver has decided whether to train.
        rounds: For each of those decisions that it did, the seconds that training was given.
        seconds: The time that the residual has taken, and `training` the time that training has.
    """

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self.folder = None if folder is None else Path(folder)
        self.run = -1
        self.begin_afresh()
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
            path = self.folder / "solver.json"
            if path.exists():
                self._read(path)

    def begin_afresh(self) -> None:
        """Forget the record. Its files stay, but belong to an earlier run."""
        self.run += 1
        self.decisions = 0
        self.rounds: dict[int, float] = {}
        self.seconds = 0.0
        self.training = 0.0

    def _read(self, path: Path) -> None:
        try:
            found = json.loads(path.read_bytes())
            if found["format"] not in (_FIRST_FORMAT, _FORMAT):
                raise ValueError(f"its format is {found['format']!r}")
            self.run = int(found["run"])
            self.seconds = float(found["seconds"])
            self.training = float(found["training"])
            if found["format"] == _FORMAT:
                self.decisions = int(found["decisions"])
                self.rounds = {int(index): float(seconds) for index, seconds in found["rounds"]}
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is damaged, or from a newer torch-mfn ({error}). Give another checkpoint."
            ) from None

    def write(self) -> None:
        """Bring the file up to date."""
        if self.folder:
            counts = {
                name: vars(self)[name] for name in ("run", "decisions", "seconds", "training")
            }
            text = json.dumps({"format": _FORMAT, **counts, "rounds": list(self.rounds.items())})
            write_atomically(self.folder / "solver.json", text.encode())

    def _path(self, kind: str, index: int) -> Path | None:
        return self.folder and self.folder / f"{kind}-{self.run}-{index}.safetensors"

    def _load(self, kind: str, index: int) -> Layer | None:
        path = self._path(kind, index)
        return load(path) if path and path.exists() else None

    def law(self, decision: int) -> Layer | None:
        """Return the model of the round that this decision began, if that round ended."""
        return self._load("law", decision)

    def earlier_surrogate(self, solves: int) -> Layer | None:
        """Return any model that a run of the first format trained after so many solves."""
        return self._load("surrogate", solves)

    def keep(self, decision: int, model: Layer) -> None:
        """Keep the model of the round that this decision began."""
        if path := self._path("law", decision):
            save(model, path)
            self.write()
