"""Keeping a search on disk, so that one which is killed can go on.

A search is a sequence of stages of training, and all that it decides follows from the seed and
from how those stages ended. So only their ends are kept. A resumed search runs again from the
start, and takes each stage that is on record from there.
"""

import json
import time
from contextlib import closing
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from ..atomic import write_atomically
from ..ranks import Ranks
from .data import Data
from .trainee import Trainee

_FORMAT = "torch-mfn training 1"
# The wait between saves is this many seconds, or if longer this many times what a save takes.
_INTERVAL, _PATIENCE = 2.0, 20


class Journal:
    """With no `path` it keeps nothing. `subject` says what is trained, on what, and how long."""

    def __init__(self, path: Path | None, subject: str, ranks: Ranks) -> None:
        self.path, self.subject, self.ranks = path, subject, ranks
        found = ranks.gather(lambda: None if ranks.rank else _read(path, subject))[0]
        self.stages: list[dict[str, Any]] = found[0] if found else []
        self.tensors: dict[str, Tensor] = found[1] if found else {}
        # The optimiser's state is large, so it is kept only for a trainee's latest stage.
        self.latest: WeakValueDictionary[int, Trainee] = WeakValueDictionary()
        self.count, self.due = 0, time.perf_counter() + _INTERVAL

    def train(self, trainee: Trainee, data: Data, until: float, inverse: bool) -> None:
        """Run the next stage, or as much of it as is not on record."""
        if trainee.budget.used >= until:
            return
        index, first = self.count, len(trainee.history)
        self.count += 1
        for earlier in [i for i, other in self.latest.items() if other is trainee]:
            del self.latest[earlier]
        self.latest[index] = trainee
        if index < len(self.stages) and self._restore(index, trainee):
            return
        with closing(trainee.rounds(data, until, inverse, first)) as rounds:
            for over in rounds:
                self._record(index, trainee, first, over)
                if time.perf_counter() >= self.due:
                    self.save()

    def _record(self, index: int, trainee: Trainee, first: int, over: bool) -> None:
        stage = {"name": trainee.name, "score": trainee.score, "history": trainee.history[first:]}
        stage |= {"steps": trainee.budget.steps, "used": trainee.budget.used, "over": over}
        self.stages[index:] = [stage]
        self.tensors[f"{index}.best"] = trainee.best

    def _restore(self, index: int, trainee: Trainee) -> bool:
        stage, best = self.stages[index], self.tensors[f"{index}.best"]
        if stage["name"] != trainee.name or best.shape != trainee.best.shape:
            raise ValueError(_foreign(self.path))
        trainee.best, trainee.score = best, stage["score"]
        trainee.history += map(tuple, stage["history"])
        names = [name for name in self.tensors if name.startswith(f"{index}.state.")]
        trainee.state = {"point": best} | {n.split(".")[2]: self.tensors.pop(n) for n in names}
        trainee.weights.assign(best)
        trainee.budget.resume(stage["steps"], stage["used"])
        return stage["over"]

    def save(self) -> None:
        if self.path is None or self.ranks.rank:
            return
        start, tensors = time.perf_counter(), dict(self.tensors)
        for index, trainee in self.latest.items():
            tensors |= {f"{index}.state.{name}": value for name, value in trainee.state.items()}
        metadata = {"format": _FORMAT, "subject": self.subject, "stages": json.dumps(self.stages)}
        copies = {name: tensor.contiguous().clone() for name, tensor in tensors.items()}
        write_atomically(self.path, safetensors.torch.save(copies, metadata))
        end = time.perf_counter()
        self.due = end + max(_INTERVAL, _PATIENCE * (end - start))


def _read(path: Path | None, subject: str) -> tuple[Any, dict[str, Tensor]] | None:
    if path is None or not path.exists():
        return None
    try:
        with safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            if (metadata.get("format"), metadata.get("subject")) != (_FORMAT, subject):
                raise ValueError(_foreign(path))
            tensors = {name: file.get_tensor(name).clone() for name in names}
            return json.loads(metadata["stages"]), tensors
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged ({error}). Delete it to train afresh.") from None


def _foreign(path: Path | None) -> str:
    return (
        f"{path} is from a fit with other data, other options or another torch-mfn. Delete that "
        "file to train afresh, which keeps the evaluations, or give another checkpoint."
    )
