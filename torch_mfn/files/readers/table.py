"""What a reader of tables returns, and the signs that a column only numbers the rows."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_mfn.files.selection import Selection

_INDEX_NAME = re.compile(r"(?i)index|idx|id|row|no\.?|nr\.?|#|sample|unnamed: ?0|level_0")


class Table(NamedTuple):
    """The numbers that a reader found.

    Attributes:
        rest: The part of the selection that is still to be applied to them.
        names: Those of the columns, if they have any.
        doubts: What the user must be warned of.
    """

    values: np.ndarray
    rest: Selection
    names: Sequence[str] = ()
    doubts: Sequence[str] = ()


def are_whole(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def counts_up(values: np.ndarray) -> bool:
    """Return whether these are 0, 1, 2 and so on, or 1, 2, 3."""
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def index_doubts(values: np.ndarray, name: str | None, path: object) -> list[str]:
    """Return a warning if the first of several columns looks like an index.

    `name` is its heading, which is "" if only the other columns have one.
    """
    first = values[:, 0].real
    is_named_so = name is not None and (not name or bool(_INDEX_NAME.fullmatch(name)))
    is_distinct = is_named_so and are_whole(first) and len(np.unique(first)) == len(first)
    is_index = is_distinct or name == "" or (len(first) > 2 and counts_up(first))
    if values.shape[1] < 2 or not is_index:
        return []
    return [
        f"The first column of {path} looks like an index, but is read as data. To leave it out, "
        f"read {path}[:,1:]. To keep it with no warning, read {path}[:,:]."
    ]
