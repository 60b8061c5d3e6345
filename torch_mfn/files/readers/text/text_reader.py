"""Tables of numbers in text, as spreadsheets, instruments and old programs really write them.

The file is read a block at a time. NumPy parses each, and only one that it refuses is gone through
cell by cell, to read an unusual spelling or to name the line that is at fault.
"""

import codecs
import csv
import io
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from typing import IO, Any

import numpy as np

from torch_mfn.files.limits import Refusal, check_size
from torch_mfn.files.readers.table import Table, are_whole, counts_up, index_doubts
from torch_mfn.files.selection import Selection

from .cells import as_number, choose_delimiter, footer_length, is_blank, is_empty, simplified
from .heading import Heading, Row, bad_row, empty_row_doubt, find_heading

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# The characters that are parsed at a time, so that the whole text is never in memory.
_BLOCK = 2**20
# The bytes at the end of the file that are read first, to see what a row is like.
_END_BYTES = 2**16
# The lines of those that are looked at.
_END_LINES = 20
# A number with a comma, and the form that it has if the comma may separate thousands.
_WITH_COMMA = re.compile(r"\d*,\d+(?:[eEdD][-+]?\d+)?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


def read_text(selection: Selection) -> Table:
    """Return the `(rows, columns)` numbers that follow any preamble and header."""
    check_size(selection.path, selection.path.stat().st_size)
    with open(selection.path, "rb") as file:
        return read_table(file, selection)


def read_table(file: IO[bytes], selection: Selection, delimiter: str | None = None) -> Table:
    """Do that for an open file, whose delimiter may be known."""
    path = selection.path
    encoding, start = _encoding(file, path)
    last, footer = _last_lines(file, encoding, start)
    if not last:
        raise Refusal(f"{path} is empty.")
    file.seek(start)
    try:
        with io.TextIOWrapper(file, encoding, "replace") as text:
            delimiter = delimiter or choose_delimiter(last)
            heading = find_heading(enumerate(text, 1), last, delimiter, path)
            names = heading.names[heading.skipped :]
            width = heading.width - heading.skipped
            picked, rest = selection.columns(names, width)
            columns = [k + heading.skipped for k in (range(width) if picked is None else picked)]
            body = _Body(heading, delimiter, columns, path)
            for lines in _blocks(heading.text, text, footer) if columns else ():
                body.add(lines)
    except csv.Error as error:
        raise Refusal(f"{path} cannot be cut into cells ({error}). Is it delimited text?") from None
    if not columns:
        raise Refusal(f"{selection.steps} picks none of the {width} columns of {path}.")
    values = body.values()
    doubts = [*heading.doubts, *body.doubts]
    if body.thousands:
        doubts.append(
            f"{path} has commas that may separate thousands, as in {body.thousands}, but they are "
            "read as decimal marks. To be sure, save it with decimal points and no grouping."
        )
    if footer:
        doubts.append(f"{path} has a footer from line {body.line} on, which is skipped.")
    _check_count(heading, values, path)
    if not re.match(r"\[\s*[1-9]", selection.steps):
        doubts += _first_row_doubts(heading, values, path)
    if picked is None:
        doubts += _column_doubts(heading, values, delimiter, path)
    elif heading.skipped and not selection.variable:
        doubts.append(f"The index of {path} is left out already, so columns count from the next.")
    return Table(values, rest, [heading.names[k] for k in columns] if names else (), doubts)


def _encoding(file: IO[bytes], path: object) -> tuple[str, int]:
    """Return the file's encoding, and the length of its byte order mark."""
    head = file.read(_END_BYTES)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name, len(mark)
    if b"\0" in head[:2] and not re.search(b"\0\0\0", head):
        return "utf-16-be" if head[0] == 0 else "utf-16-le", 0
    if b"\0" in head.rstrip(b"\0"):
        raise Refusal(
            f"{path} is not text, and its suffix names no other format. Unpack it if need be, "
            "or save it as .csv, .npy, .npz, .pt, .mat, .h5, .nc, .parquet or .xlsx."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Only a name can hold a letter of some other code page.
        return "cp1252", 0
    return "utf-8", 0


def _last_lines(file: IO[bytes], encoding: str, start: int) -> tuple[list[str], int]:
    """Return the last lines of the table that are not empty, and the length of any footer."""
    size = file.seek(0, io.SEEK_END)
    length = _END_BYTES
    while True:
        at = file.seek(max(start, (size - length) // 4 * 4))
        text = io.StringIO(file.read().decode(encoding, "replace"), newline=None)
        lines = [line.rstrip("\n") for line in text][at > start :]
        footer = footer_length(lines)
        lines = [line for line in lines[: len(lines) - footer] if not is_empty(line)]
        if len(lines) > 2 or at == start:
            return lines[-_END_LINES:], footer
        length *= 2


def _blocks(first: str, text: IO[str], footer: int) -> Iterator[list[str]]:
    """Yield a first line and those that follow it, but not the last `footer` of them."""
    lines = [first]
    while more := text.readlines(_BLOCK):
        lines += more
        count = max(0, len(lines) - footer)
        yield lines[:count]
        del lines[:count]
    yield lines[: max(0, len(lines) - footer)]


class _Body:
    """Gathers the picked columns of the rows of data."""

    def __init__(self, heading: Heading, delimiter: str, picked: list[int], path: object) -> None:
        self.heading = heading
        self.delimiter = delimiter
        self.picked = picked
        self.path = path
        cells = heading.first.cells
        self.is_complex = any(isinstance(as_number(cells[k]), complex) for k in picked)
        self.numbers = array("d")
        self.line = heading.first.line
        self.doubts = list[str]()
        # The first line with each decimal mark, and one with empty cells that no data has followed.
        self.marks = dict[str, int]()
        self.empty = 0
        # A number whose comma may separate thousands, or None once some comma cannot.
        self.thousands: str | None = ""
        # NumPy is told of every cell, so that it counts them. It keeps a byte of one not wanted.
        wanted = set(picked)
        self.real = np.complex128 if self.is_complex else np.float64
        kinds = [
            "n" if k in wanted else "s" if k < heading.width else "e" for k in range(len(cells))
        ]
        runs = [(f"{kind}{i}", len([*run])) for i, (kind, run) in enumerate(groupby(kinds))]
        self.record = np.dtype(
            [(name, self.real if name[0] == "n" else "S1", (k,)) for name, k in runs]
        )
        self.order = None if picked == sorted(wanted) else np.searchsorted(sorted(wanted), picked)

    def add(self, lines: list[str]) -> None:
        if not lines:
            return
        values = self._by_numpy(lines)
        if values is None:
            values = self._by_cell(lines)
        elif self.empty:
            self._note_empty()
        check_size(self.path, 8 * len(self.numbers) + values.nbytes)
        self.numbers.frombytes(values.tobytes())
        self.line += len(lines)

    def values(self) -> np.ndarray:
        if len(self.marks) > 1:
            raise Refusal(
                f"{self.path} has a comma in a number on line {self.marks[',']} and a point on "
                f"line {self.marks['.']}, so one may separate thousands. Save it with one decimal "
                "mark and no grouping."
            )
        return np.frombuffer(self.numbers, self.real).reshape(-1, len(self.picked))

    def _by_numpy(self, lines: list[str]) -> np.ndarray | None:
        if not any(map(str.strip, lines)):
            return None
        values = self._parsed(lines)
        mark = "."
        if values is None:
            text = simplified("".join(lines), self.delimiter)
            if self.delimiter != "," and "." not in text:
                mark = ","
            plain = text.replace(mark, ".").replace("D", "e").replace("d", "e")
            values = self._parsed(plain.splitlines())
            if values is not None and mark == ",":
                self._note_commas(text)
        if values is not None and mark not in self.marks and not are_whole(values.real):
            first = next((i for i, line in enumerate(lines) if mark in line), 0)
            self.marks[mark] = self.line + first
        return values

    def _parsed(self, lines: list[str]) -> np.ndarray | None:
        delimiter = None if self.delimiter == " " else self.delimiter
        with suppress(ValueError):
            rows: Any = np.loadtxt(lines, self.record, None, delimiter, ndmin=1, quotechar='"')
            names = self.record.names or ()
            # A comment in a column that is not wanted, and a cell past the last, need a closer
            # look.
            if names[0][0] == "s" and np.isin(rows[names[0]][:, 0], [b"#", b"%", b"/"]).any():
                return None
            if names[-1][0] == "e" and np.char.strip(rows[names[-1]]).astype(bool).any():
                return None
            parts = [rows[name] for name in names if name[0] == "n"]
            values = parts[0] if len(parts) == 1 else np.hstack(parts)
            return values if self.order is None else values[:, self.order]
        return None

    def _by_cell(self, lines: list[str]) -> np.ndarray:
        table = list[list[Any]]()
        width = self.heading.width
        for number, text in enumerate(lines, self.line):
            if is_blank(text):
                continue
            row = Row.of(number, text, self.delimiter)
            if not row.filled:
                self.empty = self.empty or (number if len(row.cells) >= max(2, width) else 0)
                if '"' not in text:
                    continue
            fits = len(row.filled) <= width <= len(row.cells)
            found = [as_number(row.cells[k]) for k in self.picked] if fits else [None]
            if None in found or (not self.is_complex and complex in map(type, found)):
                raise bad_row(self.path, row, width, self.picked, self.heading.first)
            table.append(found)
            if self.empty:
                self._note_empty()
            numbers = " ".join(row.cells[k] for k in self.picked)
            for mark in {",", "."} & set(numbers):
                self.marks.setdefault(mark, number)
            self._note_commas(numbers)
        return np.array(table, self.real)

    def _note_commas(self, text: str) -> None:
        for found in _WITH_COMMA.finditer(text) if self.thousands is not None else ():
            if not _THOUSANDS.fullmatch(found[0]):
                self.thousands = None
                return
            self.thousands = self.thousands or found[0]

    def _note_empty(self) -> None:
        self.doubts = self.doubts or [empty_row_doubt(self.path, self.empty)]
        self.empty = 0


def _check_count(heading: Heading, values: np.ndarray, path: object) -> None:
    """A short line of whole numbers before the data is left out only if it states the size."""
    sizes = {len(values), heading.width, len(values) * heading.width}
    if heading.size and not set(map(int, heading.size.filled)) <= sizes:
        raise bad_row(
            path, heading.size._replace(cells=heading.size.filled), heading.width, [], None
        )


@np.errstate(all="ignore")
def _first_row_doubts(heading: Heading, values: np.ndarray, path: object) -> list[str]:
    """Return a warning if the first row that is read as data may be a count or a header."""
    first = heading.first
    numbers = np.array([v for v in map(as_number, first.filled) if isinstance(v, float)])
    is_whole = not any(mark in cell for cell in first.filled for mark in ".,")
    rows = len(values) - 1
    what = None
    if not (rows and len(numbers)):
        return []
    if is_whole and rows > 1 and numbers.tolist() in ([rows], [rows, 2]):
        what = "a count of the rows"
    elif heading.before is None or len(heading.before.filled) < heading.width:
        numbered = is_whole and counts_up(numbers) and (len(numbers) > 1 or not numbers[0])
        are_labels = numbered and not are_whole(values[1:3].real)
        if are_labels or (_are_positions(numbers) and not _are_positions(values[1].real)):
            what = "a header of numbers"
    if what is None:
        return []
    return [
        f"{path}, line {first.line} looks like {what}, but is read as data. To leave it out, read "
        f"{path}[1:]."
    ]


def _are_positions(numbers: np.ndarray) -> bool:
    """Return whether these rise evenly from zero."""
    steps = np.diff(numbers)
    return len(steps) > 1 and numbers[0] == 0 < steps[0] and np.allclose(steps, steps[0], 1e-3, 0)


def _column_doubts(heading: Heading, values: np.ndarray, delimiter: str, path: object) -> list[str]:
    first = heading.first
    before = heading.before
    if heading.skipped:
        label = first.cells[0]
        if isinstance(as_number(label), float) and not label.isdecimal():
            return [f"The first column of {path} has no name, so it is left out as an index."]
        return []
    one = re.fullmatch(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", heading.text)
    if one and delimiter == "," and heading.width == 2 and (values[:, 1].real >= 0).all():
        has_two_names = before is not None and len(before.filled) == 2
        if not has_two_names and (one[1] or are_whole(values.real)):
            return [
                f"{path} may be one column with decimal commas, but is read as two. If so, save it "
                f"with decimal points. If not, read {path}[:,:]."
            ]
    return index_doubts(values, heading.names[0] if heading.names else None, path)
