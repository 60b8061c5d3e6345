"""Finding where a table's numbers start, what its columns are called, and what is in doubt.

The last lines of a file show what a row of data looks like. Whatever comes before the first such
row is a preamble, a header or a row of units, unless it looks like a row of data with a bad cell.
"""

import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from torch_mfn.files.limits import Refusal

from .cells import (
    COMMENT,
    as_number,
    is_blank,
    is_number,
    marks_no_value,
    split,
    starts_with_number,
    without_empty_end,
)

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[/°%^·²³µΩ].*|-|1|a\.u\.|[fpnumckMG]?(s|V|A|W|m|g|K|N|Pa|Hz|J|C|F|H|T|S|[lL])\d?"
    r"|(?i:sec(ond)?s?|min|h|volts?|amp(ere)?s?|watts?|ohms?|db\w*|deg\w*|rad|m?bar|psi|rpm|nm|mol)|"
)


class Row(NamedTuple):
    """A line's number, its cells, and those without any empty ones at the end."""

    line: int
    cells: list[str]
    filled: list[str]

    @staticmethod
    def of(line: int, text: str, delimiter: str) -> "Row":
        cells = split(text, delimiter)
        return Row(line, cells, without_empty_end(cells))


class Heading(NamedTuple):
    """What the start of a table shows.

    Attributes:
        first: The first row of data, and `text` its line as it stands in the file.
        width: The number of columns.
        names: Theirs, or none. That of an index is "".
        skipped: 1 if the first column is an index that is left out, and otherwise 0.
        size: A line of whole numbers before the data that may state its size.
        before: The row just before the data, if there is one.
    """

    first: Row
    text: str
    width: int
    names: list[str]
    skipped: int
    size: Row | None
    before: Row | None
    doubts: list[str]


class _Typical:
    """What the last rows have in common: their width, and which columns hold no numbers."""

    def __init__(self, last: Sequence[Row]) -> None:
        rows: list[Row] = []
        for row in reversed(last):
            if any(map(is_number, row.filled)):
                rows.append(row)
            elif rows and row.filled:
                break
        widths = Counter(len(row.filled) for row in rows)
        numbers = {len(row.filled): sum(map(is_number, row.filled)) for row in rows}
        self.width = max(widths, key=lambda width: (widths[width], numbers[width]), default=0)
        rows = [row for row in rows if len(row.filled) == self.width]
        columns = list(zip(*(row.filled for row in rows), strict=True))
        self.words = {
            k: all(cell[:1].isdigit() for cell in column)
            for k, column in enumerate(columns)
            if 2 * sum(map(is_number, column)) < len(column)
        }
        self.is_indented = bool(columns) and len(rows) > 1 and not any(columns[0])
        self.columns = [k for k in range(self.is_indented, self.width) if k not in self.words]

    def numeric(self, row: Row) -> list[str]:
        """Return a row's cells in the columns that should hold numbers."""
        return [row.cells[k] for k in self.columns if k < len(row.cells)]

    def fits(self, row: Row) -> bool:
        """Return whether this is a row of data, in which a date starts with a digit."""
        if len(row.filled) < self.width or not all(map(is_number, self.numeric(row))):
            return False
        if 0 in self.words and not (row.cells[0] or self.is_indented):
            return False
        return all(row.cells[k][:1].isdigit() for k, is_date in self.words.items() if is_date)


def find_heading(
    lines: Iterator[tuple[int, str]], last: Sequence[str], delimiter: str, path: object
) -> Heading:
    """Read lines up to the first row of data."""
    typical = _Typical([Row.of(0, line, delimiter) for line in last])
    earlier = deque[Row](maxlen=3)
    remark = ""
    empty = None
    # The lines that are skipped though they look like the rows of some other table.
    dropped: list[int] = []
    for number, text in lines if typical.width else ():
        if is_blank(text):
            remark = text if COMMENT.match(text) else remark
        elif not (row := Row.of(number, text, delimiter)).filled:
            empty = row
        elif typical.fits(row):
            break
        else:
            if earlier and _are_rows_of_numbers(earlier[-1], row):
                dropped += [earlier[-1].line, number]
            earlier.append(row)
            remark = ""
            empty = None
    else:
        raise Refusal(f"{path} holds no row of numbers. Is it delimited text?")

    first = row
    doubts = []
    rows = list(earlier)
    if dropped:
        doubts.append(
            f"{path}, lines {dropped[0]} to {dropped[-1]} look like another table, and are "
            "skipped. Only the last table is read. Save any other in a file of its own."
        )
    if empty and rows:
        doubts.append(empty_row_doubt(path, empty.line))
    size = rows.pop() if rows and _may_be_size(rows[-1], typical) else None
    if header := _header(rows, typical, path, doubts):
        names = header.filled
    else:
        names = without_empty_end(split(remark.lstrip("#%/ \t"), delimiter))
        names = names if len(names) == typical.width else []
    skipped = typical.width > 1 and (typical.is_indented or names[:1] == [""])
    has_row_names = 0 in typical.words or first.cells[0].isdecimal()
    if header and has_row_names and len(names) == typical.width - 1 > (delimiter != " "):
        # R and pandas write no heading at all over an index. One of numbers was always read.
        skipped = 0 in typical.words or _are_numbered(names)
        names = ["", *names]
    width = len(names) if typical.width < len(names) <= len(first.cells) else typical.width
    names = names[:width] if len(names) >= width else []
    before = earlier[-1] if earlier else None
    return Heading(first, text, width, names, int(skipped), size, before, doubts)


def _are_rows_of_numbers(first: Row, second: Row) -> bool:
    """Return whether two rows are equally long, and mostly numbers or led by one."""
    rows = [[cell for cell in row.filled if cell] for row in (first, second)]
    return len(rows[0]) == len(rows[1]) and all(
        2 * sum(map(is_number, cells)) > len(cells) or starts_with_number(cells[0])
        for cells in rows
    )


def _are_numbered(names: list[str]) -> bool:
    return names == [str(k) for k in range(len(names))]


def _may_be_size(row: Row, typical: _Typical) -> bool:
    is_short = len(row.filled) < min(3, typical.width)
    return is_short and all(map(str.isdecimal, row.filled)) and not _are_numbered(row.filled)


def _header(rows: list[Row], typical: _Typical, path: object, doubts: list[str]) -> Row | None:
    """Return the row that names the columns, having made sure that the last row is not data."""
    if not rows:
        return None
    *others, row = rows
    width = typical.width
    above = others[-1] if others and others[-1].line == row.line - 1 else None
    above = above if above and len(above.filled) >= max(2, width) else None
    if above and all(map(_UNIT.fullmatch, row.filled)):
        return above
    cells = typical.numeric(row)
    is_full = len(row.filled) <= width <= len(row.cells)
    numbers = sum(map(is_number, cells))
    has_no_words = all(is_number(cell) or marks_no_value(cell) for cell in cells)
    is_under_header = bool(above and not any(map(is_number, typical.numeric(above))))
    positions = is_full and not is_under_header and _is_monotonic(row.cells[1:width])
    over_columns = row.filled if row.cells[0] else row.filled[1:]
    over_index = len(over_columns) == width - 1 and _are_numbered(over_columns)
    if over_index or (positions and not row.cells[0]) or (is_full and numbers == len(cells)):
        return row

    def doubted(what: str, header: Row | None) -> Row | None:
        shown = ", ".join(row.filled)[:40]
        doubts.append(
            f"{path}, line {row.line} ({shown}) is taken to be {what}. If it is data, repair it."
        )
        return header

    if has_no_words and is_full and not numbers:
        if not above:
            return doubted("a header", row)
        if not "".join(row.filled).strip("-"):
            return doubted("a rule", above)
    if has_no_words and (numbers or is_full):
        raise bad_row(path, row, width, typical.columns, None)
    if is_full and 2 * numbers >= len(cells):
        if positions:
            return doubted("a header", row)
        if above and not is_under_header and not is_number(row.cells[0]):
            return doubted("a setting", None)
        raise bad_row(path, row, width, typical.columns, None)
    has_decimals = any(re.match(r"[-+<>]?\d*\.\d", cell) for cell in cells)
    is_aligned = is_under_header and above is not None and len(above.filled) == width
    if (is_aligned and (is_full or numbers)) or (len(row.cells) >= width and has_decimals):
        return doubted("a header or a row of units", row)
    return row


def _is_monotonic(cells: list[str]) -> bool:
    values: list[Any] = [as_number(cell) for cell in cells]
    if len(values) < 2 or not all(isinstance(value, float) for value in values):
        return False
    return all(a < b for a, b in pairwise(values))


def empty_row_doubt(path: object, line: int) -> str:
    return f"{path}, line {line} has only empty cells, and is left out. Later rows move up by one."


def bad_row(
    path: object, row: Row, width: int, picked: Sequence[int], first: Row | None
) -> Refusal:
    """Return the error for a row that has too few cells or too many, or one that is no number."""
    if len(row.cells) < width or len(row.filled) > width:
        others = f"line {first.line} has" if first and first.line != row.line else "the others have"
        return Refusal(
            f"{path}, line {row.line}: {len(row.filled)} cells, but {others} {width}. Fill in or "
            "remove the row with missing cells."
        )
    k = next((k for k in picked if not is_number(row.cells[k])), picked[0])
    found = f"{row.cells[k][:30]!r} is not a number" if row.cells[k] else "it is missing"
    return Refusal(
        f"{path}, line {row.line}, cell {k + 1}: {found}. Repair that cell, or pick the other "
        f"columns, as in {path}[:,1:] or {path}:NAME,NAME."
    )
