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

_FORMAT = "torch-mfn solver 1"


class Journal:
    """The record of a run. With no folder, it keeps nothing.

    Attributes:
        run: Counts the times that the record was found not to apply, and was begun afresh.
        solves: The targets that were finished.
        seconds: The time that the residual has taken, and `training` the time that training has.
        rounds: For each count of solves at which training began, the seconds that it was given.
    """

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self.folder, self.run = None if folder is None else Path(folder), -1
        self.begin_afresh()
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
            if (path := self.folder / "solver.json").exists():
                self._read(path)

    def begin_afresh(self) -> None:
        """Forget the record. Its files stay, but belong to an earlier run."""
        self.run, self.solves, self.seconds, self.training = self.run + 1, 0, 0.0, 0.0
        self.rounds: dict[int, float] = {}

    def _read(self, path: Path) -> None:
        try:
            found = json.loads(path.read_bytes())
            if found["format"] != _FORMAT:
                raise ValueError(f"its format is {found['format']!r}")
            self.run, self.solves = int(found["run"]), int(found["solves"])
            self.seconds, self.training = float(found["seconds"]), float(found["training"])
            self.rounds = {int(solves): float(seconds) for solves, seconds in found["rounds"]}
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is damaged, or from a newer torch-mfn ({error}). Give another checkpoint."
            ) from None

    def write(self) -> None:
        """Bring the file up to date."""
        if self.folder:
            counts = {name: vars(self)[name] for name in ("run", "solves", "seconds", "training")}
            text = json.dumps({"format": _FORMAT, **counts, "rounds": list(self.rounds.items())})
            write_atomically(self.folder / "solver.json", text.encode())

    def _path(self, solves: int) -> Path | None:
        return self.folder and self.folder / f"surrogate-{self.run}-{solves}.safetensors"

    def model(self, solves: int) -> Layer | None:
        """Return the model that was trained after so many solves, if that training ended."""
        return load(path) if (path := self._path(solves)) and path.exists() else None

    def keep(self, solves: int, model: Layer) -> None:
        """Keep the model that was trained after so many solves."""
        if path := self._path(solves):
            save(model, path)
