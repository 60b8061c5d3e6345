"""Keeping the state of training on disk, so that a run that is killed can go on.

Model selection is a sequence of stages of training, and all that it decides follows from the seed
and from how those stages ended. So only their ends are kept. A resumed run starts again from the
beginning, and takes each stage that is on record from there.

The weights on record mean something only for the same chains, so the file holds their recipes too.
Formats 1 and 2 did not. Theirs are in `released_recipes.json`, which must never change.
"""

import json
import time
from contextlib import closing
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torch_mfn.atomic import write_atomically
from torch_mfn.distributed import ProcessGroup
from torch_mfn.layers import Layer
from torch_mfn.surrogate.dataset import Dataset
from torch_mfn.surrogate.parts import PARTS
from torch_mfn.surrogate.recipes import RECIPES, Recipe
from torch_mfn.surrogate.structure.analysis import Analysis

from .candidate import Candidate

_VERSION = 3
_FORMATS = {f"torch-mfn training {version}": version for version in range(1, _VERSION + 1)}
# The seconds between two saves.
_INTERVAL = 2.0
# The wait is at least this many times what a save takes.
_PATIENCE = 20


class _Contents(NamedTuple):
    version: int
    subject: str
    recipes: list[Recipe]
    stages: list[Any]
    tensors: dict[str, Tensor]


class Checkpoint:
    """Runs stages of training, and keeps how each ended.

    Args:
        path: The file, or None to keep nothing.
        group: The ranks, of which the first reads and writes.
    """

    def __init__(self, path: Path | None, group: ProcessGroup) -> None:
        self.path = path
        self.group = group
        found = group.all_gather(lambda: None if group.rank else _read(path))[0]
        contents = found or _Contents(_VERSION, "", list(RECIPES), [], {})
        self.version, self.subject, self.recipes, self.stages, self.tensors = contents
        # The optimiser's state is large, so it is kept only for a candidate's latest stage.
        self.latest: WeakValueDictionary[int, Candidate] = WeakValueDictionary()
        self.count = 0
        self.due = time.perf_counter() + _INTERVAL

    def require(self, subject: str) -> None:
        """Say what is trained, on what, and for how long. A file of another subject is refused."""
        if self.subject not in ("", subject):
            raise ValueError(_foreign(self.path))
        self.subject = subject

    def chains(self, analysis: Analysis) -> list[tuple[Recipe, list[Layer]]]:
        """Return each of its recipes that suits the map, with fresh layers."""
        built = [
            (recipe, recipe.build(analysis)) for recipe in self.recipes if recipe.suits(analysis)
        ]
        if self.version > 1 or not analysis.normalisation.fit_inverse:
            return built
        # The first release built every chain for an inverse map too, and kept two of them.
        kept = [pair for pair in built if pair[0].name in ("stiff", "linear start")]
        return [(Recipe(f"implicit {recipe.name}", "", []), layers) for recipe, layers in kept]

    def train(self, candidate: Candidate, data: Dataset, until: float, inverse: bool) -> None:
        """Run the next stage, or as much of it as is not on record."""
        if candidate.budget.used >= until:
            return
        index = self.count
        first = len(candidate.history)
        self.count += 1
        for earlier in [i for i, other in self.latest.items() if other is candidate]:
            del self.latest[earlier]
        self.latest[index] = candidate
        if index < len(self.stages) and self._restore(index, candidate):
            return
        with closing(candidate.train(data, until, inverse, first)) as validations:
            for over in validations:
                self._record(index, candidate, first, over)
                if time.perf_counter() >= self.due:
                    self.save()

    def next_stage(self, candidate: Candidate) -> int:
        """Return how many stages on record are still to come before this candidate's next one."""
        names = [stage["name"] for stage in self.stages[self.count :]]
        return [*names, candidate.name].index(candidate.name)

    def _record(self, index: int, candidate: Candidate, first: int, over: bool) -> None:
        stage = {
            "name": candidate.name,
            "score": candidate.score,
            "history": candidate.history[first:],
            "steps": candidate.budget.steps,
            "used": candidate.budget.used,
            "over": over,
        }
        self.stages[index:] = [stage]
        self.tensors[f"{index}.best"] = candidate.best

    def _restore(self, index: int, candidate: Candidate) -> bool:
        stage = self.stages[index]
        best = self.tensors[f"{index}.best"]
        if stage["name"] != candidate.name or best.shape != candidate.best.shape:
            raise ValueError(_foreign(self.path))
        candidate.best = best
        candidate.score = stage["score"]
        candidate.history += map(tuple, stage["history"])
        names = [name for name in self.tensors if name.startswith(f"{index}.state.")]
        candidate.state = {"point": best} | {n.split(".")[2]: self.tensors.pop(n) for n in names}
        candidate.vector.assign(best)
        candidate.budget.resume(stage["steps"], stage["used"])
        return stage["over"]

    def save(self) -> None:
        """Write the file, and set when it is next due."""
        if self.path is None or self.group.rank:
            return
        start = time.perf_counter()
        tensors = dict(self.tensors)
        for index, candidate in self.latest.items():
            tensors |= {f"{index}.state.{name}": value for name, value in candidate.state.items()}
        metadata = {
            "format": f"torch-mfn training {self.version}",
            "subject": self.subject,
            "recipes": json.dumps(self.recipes),
            "stages": json.dumps(self.stages),
        }
        copies = {name: tensor.contiguous().clone() for name, tensor in tensors.items()}
        write_atomically(self.path, safetensors.torch.save(copies, metadata))
        end = time.perf_counter()
        self.due = end + max(_INTERVAL, _PATIENCE * (end - start))


def _read(path: Path | None) -> _Contents | None:
    if path is None or not path.exists():
        return None
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
        version = _FORMATS.get(metadata.get("format", ""))
        if version is None or not metadata.get("subject"):
            raise ValueError(_foreign(path))
        # Format 1 had another word for weights that vary smoothly.
        stages = json.loads(metadata["stages"].replace(", graded", ", smooth weights"))
        recipes = _recipes(version, metadata)
    except (SafetensorError, json.JSONDecodeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error}). Delete it to train afresh.") from None
    if any(part[0] not in PARTS for recipe in recipes for part in recipe.parts):
        raise ValueError(_foreign(path))
    return _Contents(version, metadata["subject"], recipes, stages, tensors)


def _recipes(version: int, metadata: dict[str, str]) -> list[Recipe]:
    released = json.loads(files(__package__).joinpath("released_recipes.json").read_bytes())
    rows = released.get(str(version)) or json.loads(metadata["recipes"])
    return [Recipe(*row) for row in rows]


def _foreign(path: Path | None) -> str:
    return (
        f"{path} is from a fit with other data, other options or another torch-mfn. Delete that "
        "file to train afresh, which keeps the evaluations, or give another checkpoint."
    )
