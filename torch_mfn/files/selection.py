"""The text that picks data: `FILE:NAME[:, 1:].T`. It looks like NumPy, but is never evaluated."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_STEP = r"\[[^\[\]]*\]|\.T\b|\.transpose\([\d\s,-]*\)"
_SLICE = re.compile(r"(-?\d+)?:(-?\d+)?(?::(-?\d+)?)?")


class Selection(NamedTuple):
    path: Path
    variable: str | None = None
    steps: str = ""

    @staticmethod
    def parse(text: str, suffixes: tuple[str, ...]) -> "Selection":
        endings = "|".join(map(re.escape, suffixes))
        found = re.fullmatch(rf"(.+(?i:{endings}))(?::([^\[]*?))?((?:{_STEP})*)", text)
        if found is None or Path(text).exists():
            return Selection(Path(text))
        return Selection(Path(found[1]), found[2] or None, found[3])

    def apply(self, array: np.ndarray) -> np.ndarray:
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
