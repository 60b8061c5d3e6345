"""Tables of numbers in delimited text, as spreadsheets and old programs really write them."""

import codecs
import csv
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Fortran writes 1.0D+03, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dD](?=[-+]?\d)|(?=[-+]\d{3}$))")
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad cell and no comment.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])")
_STARTS_WITH_NUMBER = re.compile(r"""[\s,;"]*[-+]?([.,]?\d|(nan|inf|infinity)\b)""", re.IGNORECASE)


def read_table(path: Path) -> np.ndarray:
    """Return the `(rows, columns)` numbers that follow any title and header."""
    numbered = enumerate(re.split(r"\r\n|\r|\n", _decode(path.read_bytes())), 1)
    lines = [
        (i, line) for i, line in numbered if line.strip(" \t,;\x1a") and not _COMMENT.match(line)
    ]
    if not lines:
        raise ValueError(f"{path} is empty.")
    delimiter = _delimiter([line for _, line in lines[-20:]])
    rows = [(i, _cells(path, i, line, delimiter)) for i, line in lines]
    start = next(
        (k for k, (_, cells) in enumerate(rows) if _is_data(cells, len(rows[-1][1]))), None
    )
    if start is None:
        raise ValueError(f"{path} holds no row of numbers. Is it delimited text?")
    if start and rows[start - 1][1][0] == "":
        raise ValueError(
            f"{path}, line {rows[start - 1][0]}: the first column has no name, so it may be an "
            "index. Save the table without its index, or name the column."
        )
    (first, head), table = rows[start], []
    if (
        start
        and len(names := rows[start - 1][1]) > len(head)
        and lines[start][1].rstrip(" ")[-1] == delimiter
    ):
        raise ValueError(
            f"{path}, line {first}, cell {len(head) + 1}: it is missing, under the heading "
            f"{names[len(head)][:30]!r}. Fill in or remove that column."
        )
    for i, cells in rows[start:]:
        if len(cells) != len(head):
            raise ValueError(
                f"{path}, line {i}: {len(cells)} cells, but line {first} has {len(head)}. "
                "Fill in or remove the row with missing cells."
            )
        table.append([_number(cell) for cell in cells])
        if None in table[-1]:
            column = table[-1].index(None)
            found = f"{cells[column][:30]!r} is not a number" if cells[column] else "it is missing"
            raise ValueError(f"{path}, line {i}, cell {column + 1}: {found}. Repair that cell.")
    _check_marks(path, rows[start:])
    return np.array(table, np.float64)


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Only a header can hold letters of some other code page, and it is skipped.
    return raw.decode(encoding, "replace")


def _delimiter(last: list[str]) -> str:
    """Judge by the last lines, which are no title. Beside another delimiter, a comma is decimal."""
    lines = [line.strip() for line in last if _STARTS_WITH_NUMBER.match(line)] or last
    bare = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    for delimiter in ";\t|":
        if any(delimiter in line for line in bare):
            return delimiter
    spaced = any(re.search(r"[^,\s]\s+[^,\s]", line) for line in bare)
    return " " if spaced else ","


def _cells(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    try:
        text = line.strip() if delimiter == " " else line
        cells = [
            c.strip() for c in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise ValueError(f"{path}, line {number}: {error}. Is it delimited text?") from None
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], width: int) -> bool:
    """A full row that is mostly numbers is data, so a bad cell in it is an error and no header."""
    numbers = sum(_number(cell) is not None for cell in cells)
    return numbers == len(cells) or (len(cells) == width and 2 * numbers >= len(cells))


def _number(cell: str) -> float | None:
    with suppress(ValueError):
        return float(cell)
    with suppress(ValueError):
        return float(_FORTRAN.sub("e", cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")))
    return None


def _check_marks(path: Path, rows: list[tuple[int, list[str]]]) -> None:
    comma, point = (
        next((i for i, cells in rows if any(mark in cell for cell in cells)), 0) for mark in ",."
    )
    if comma and point:
        raise ValueError(
            f"{path} has a comma in a number on line {comma} and a point on line {point}, so one "
            "may separate thousands. Save it with one decimal mark and no grouping."
        )
