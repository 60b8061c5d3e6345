"""The text that picks data: `FILE:NAME[:, 1:].T`. It looks like NumPy, but is never evaluated."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .limits import Refusal

_STEP = r"\[[^\[\]]*\]|\.T\b|\.transpose\([\d\s,-]*\)"
_SLICE = re.compile(r"(-?\d+)?:(-?\d+)?(?::(-?\d+)?)?")


class Selection(NamedTuple):
    """A file, a variable in it, and the steps of indexing and transposing to apply to that."""

    path: Path
    variable: str | None = None
    steps: str = ""

    @staticmethod
    def parse(text: str, suffixes: tuple[str, ...]) -> "Selection":
        """Split a user's text. If a file of that very name exists, it is the file."""
        endings = "|".join(map(re.escape, suffixes))
        found = re.fullmatch(rf"(.+(?i:{endings}))(?::([^\[]*?))?((?:{_STEP})*)", text)
        if found is None or Path(text).exists():
            return Selection(Path(text))
        return Selection(Path(found[1]), found[2] or None, found[3])

    def apply(self, array: np.ndarray) -> np.ndarray:
        """Return the array after the steps."""
        for step in re.findall(_STEP, self.steps):
            try:
                if step.startswith("["):
                    array = np.asarray(array[tuple(map(_index, step[1:-1].split(",")))])
                else:
                    array = array.transpose(*map(int, re.findall(r"-?\d+", step)))
            except (IndexError, ValueError) as error:
                raise ValueError(
                    f"Cannot take {step} of an array of shape {array.shape} in {self.path} "
                    f"({error}). Use integers, slices, None and ... as in NumPy."
                ) from None
        return array


def _index(text: str) -> Any:
    text = "".join(text.split())
    if bounds := _SLICE.fullmatch(text):
        return slice(*(bound and int(bound) for bound in bounds.groups()))
    words = {"...": ..., "None": None}
    return words[text] if text in words else int(text)


def choose_variable(path: Path, shapes: dict[str, Any], variable: str | None) -> str:
    """Return the name of the array to read, or refuse with a list of those that the file holds."""
    if variable is None and len(shapes) == 1:
        return next(iter(shapes))
    if variable in shapes:
        return variable
    if not shapes:
        raise Refusal(f"{path} holds no plain array of numbers. Save one in it.")
    listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in list(shapes.items())[:20])
    missing = f"has no variable {variable!r}. It " * (variable is not None)
    raise Refusal(f"{path} {missing}holds {listed}. Choose one, as {path}:NAME.")
