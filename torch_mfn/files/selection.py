"""The text that picks data: `FILE:NAME[:, 1:].T`. It looks like NumPy, but is never evaluated."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .limits import Refusal

_QUOTED = "'[^']*'|\"[^\"]*\""
_LIST = rf"\[(?:{_QUOTED}|[^\[\]'\"])*\]"
_TURN = r"\.T\b|\.transpose\([\d\s,-]*\)"
_STEP = rf"\[(?:{_QUOTED}|{_LIST}|[^\[\]'\"])*\]|{_TURN}"
# After a name, brackets that hold other words are a part of it, as in `U [V]`.
_PLAIN_STEP = rf"\[(?:{_QUOTED}|{_LIST}|None|[-\d\s,:.])*\]|{_TURN}"
_ITEM = re.compile(rf"\s*({_QUOTED}|{_LIST}|[^,]*)\s*(?:,|$)")
_SLICE = re.compile(r"(-?\d+)?:(-?\d+)?(?::(-?\d+)?)?")


class Selection(NamedTuple):
    """A file, a variable in it, and the steps of indexing and transposing to apply to that."""

    path: Path
    variable: str | None = None
    steps: str = ""

    @staticmethod
    def parse(text: str) -> "Selection":
        """Split a user's text. Its longest start that names a file is the file."""
        ends = [found.start() for found in re.finditer(r":|\[|\.T\b|\.transpose\(|$", text)]
        for end in reversed(ends):
            if os.path.isfile(text[:end]):
                rest = text[end:]
                if re.fullmatch(rf"(?:{_STEP})*", rest):
                    return Selection(Path(text[:end]), None, rest)
                if found := re.fullmatch(rf":(.*?)((?:{_PLAIN_STEP})*)", rest):
                    return Selection(Path(text[:end]), found[1] or None, found[2])
        return Selection(Path(text))

    def apply(self, array: np.ndarray) -> np.ndarray:
        """Return the array after the steps."""
        for step in re.findall(_STEP, self.steps):
            try:
                if step.startswith("["):
                    array = np.asarray(array[tuple(map(_index, _items(step)))])
                else:
                    array = array.transpose(*map(int, re.findall(r"-?\d+", step)))
            except (IndexError, ValueError) as error:
                raise ValueError(
                    f"Cannot take {step} of an array of shape {array.shape} in {self.path} "
                    f"({error}). Use integers, slices, lists, None and ... as in NumPy."
                ) from None
        return array

    def columns(self, names: Sequence[str], width: int) -> "tuple[list[int] | None, Selection]":
        """For a table, return the columns that are picked, if any, and what is then left to do."""
        first = re.match(_STEP, self.steps)
        items = _items(first[0]) if first and first[0].startswith("[") else []
        if self.variable is not None:
            asked = self.variable
            chosen: Any = asked if asked in names or "," not in asked else asked.split(",")
            rows = ":"
            rest = self.steps
        elif first and len(items) == 2 and "None" not in items and items[1] != "...":
            chosen = items[1]
            rows = items[0]
            rest = self.steps[first.end() :]
        else:
            return None, self
        try:
            chosen = chosen if self.variable else _index(chosen)
            each: Any = range(width)[chosen] if isinstance(chosen, slice) else chosen
            is_one = not isinstance(each, list | range)
            found = [self._column(one, names, width) for one in ([each] if is_one else each)]
        except Refusal:
            raise
        except (IndexError, ValueError):
            raise Refusal(
                f"Cannot take {self.steps} of {self.path}, whose shape is (rows, {width}). Use "
                "integers, slices, lists and quoted names."
            ) from None
        return found, Selection(self.path, None, f"[{rows},{0 if is_one else ':'}]{rest}")

    def _column(self, one: int | str, names: Sequence[str], width: int) -> int:
        if isinstance(one, int):
            return range(width)[one]
        one = one.strip()
        count = names.count(one)
        if count == 1:
            return names.index(one)
        listed = ", ".join([*names[:20], "..."] if len(names) > 20 else names)
        held = f"Its columns are {listed}" if names else "It has no names for its columns"
        raise Refusal(
            f"{self.path} has {count or 'no'} columns named {one!r}. {held}. Pick them by name, or "
            f"as in {self.path}[:,1:3]."
        )


def _items(brackets: str) -> list[str]:
    """Return what lies between the commas of `[...]`."""
    *items, last = [item.strip() for item in _ITEM.findall(brackets[1:-1])]
    return [*items, last] if last or not items else items


def _index(text: str) -> Any:
    if re.fullmatch(_QUOTED, text):
        return text[1:-1]
    if text.startswith("["):
        return [_index(item) for item in _items(text)]
    text = "".join(text.split())
    if bounds := _SLICE.fullmatch(text):
        return slice(*(bound and int(bound) for bound in bounds.groups()))
    words = {"...": ..., "None": None}
    return words[text] if text in words else int(text)


class ChoiceNeeded(Refusal):
    """The file holds several arrays, whose shapes are `shapes`, and none of them was named."""

    shapes: dict[str, Any]


def choose_variable(path: Path, shapes: dict[str, Any], variable: str | None) -> str:
    """Return the name of the array to read, or refuse with a list of those that the file holds.

    The parts of a nested name may be joined by a point or by a slash.
    """
    if variable is None and len(shapes) == 1:
        return next(iter(shapes))
    if variable in shapes:
        return variable
    alike = [name for name in shapes if variable and _parts(name) == _parts(variable)]
    if len(alike) == 1:
        return alike[0]
    if not shapes:
        raise Refusal(f"{path} holds no plain array of numbers. Save one in it.")
    listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in list(shapes.items())[:20])
    missing = "" if variable is None else f"has no variable {variable!r}. It "
    kind = ChoiceNeeded if variable is None else Refusal
    error = kind(f"{path} {missing}holds {listed}. Choose one, as {path}:NAME.")
    vars(error)["shapes"] = shapes
    raise error


def _parts(name: str) -> list[str]:
    return re.split(r"[./]", name.strip("/"))
