"""Cutting a line of text into cells, and telling what a cell holds."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress

# Fortran writes 1.0D+03, and drops the letter when the exponent has three digits.
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dD](?=[-+]?\d)|(?=[-+]\d{3}$))")
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad cell and no comment.
_HASH = r"#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t])"
COMMENT = re.compile(rf"\s*(?:{_HASH}|%|//)")
# After a number, a lone % is more likely its unit.
_REMARK = re.compile(rf"(?:(?<=[\d)\]])(?!!)|(?<=[\d.,;)\]])[ \t]+)(?:{_HASH}|//|!|% ?[^\W\d]).*")
# A single number in round brackets is negative to an accountant, so that is no vector.
_VECTOR = re.compile(
    r"""(?i)("?)(?:[\[{]+|[(\[{]+(?=\s*[^\s,;()]+[\s,;]+[^\s)]))([-+.\deinfa\s,;]*)[)\]}]+\1"""
)
_COMPLEX = re.compile(r"\(?[-+\d.eE ]*[\d.][ij]\)?")
_GROUPED = re.compile(r"[-+]?\d{1,3}( \d{3})+([.,]\d*)?")
_STARTS_WITH_NUMBER = re.compile(r"""(?i)[\s,;"(\[{]*[-+]?([.,]?\d|(nan|inf|infinity)\b)""")
# A line such as "STEP=, 600", "Operator: lab" or "End of data".
_SETTING = re.compile(r'\s*"?[^\W\d][\w .()\[\]/-]*[=:].*|\s*[^\W\d]+( [^\W\d]+)+\W*')
# What programs and instruments write in the place of a number.
_NO_VALUE = re.compile(
    r"(?i)|[-*?#.]+|#.+|<?n[/.]?a\.?>?|nat|null|nil|none|missing|bad|invalid|undef(ined)?|err(or)?"
    r"|[-+]?(ovld|o\.?l|ovf|over(load|flow|range)?|under(flow|range))|[-+]?1\.#.*|[-+]?nan\(\w*\)"
)


def as_number(cell: str) -> float | complex | None:
    """Return the number that a cell holds, in any usual spelling, or None."""
    with suppress(ValueError):
        return float(cell)
    with suppress(ValueError):
        if _COMPLEX.fullmatch(cell):
            return complex(cell.replace(" ", "").replace("i", "j").replace("+-", "-"))
        return float(_FORTRAN.sub("e", cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")))
    return None


def is_number(cell: str) -> bool:
    return as_number(cell) is not None


def marks_no_value(cell: str) -> bool:
    """Return whether a cell is empty, or holds a word such as NA or OVLD."""
    return bool(_NO_VALUE.fullmatch(cell))


def is_blank(line: str) -> bool:
    """Return whether a line is a comment, or has nothing but space and brackets."""
    is_empty = not line.strip(" \n\x1a()[]{}") or line.strip() in (");", "];")
    return is_empty or bool(COMMENT.match(line))


def starts_with_number(line: str) -> bool:
    return bool(_STARTS_WITH_NUMBER.match(line))


def footer_length(lines: Sequence[str]) -> int:
    """Return how many of a file's last lines are settings or words that follow its numbers."""
    filled = [i for i, line in enumerate(lines) if not is_empty(line)]
    footer = []
    while filled and _SETTING.fullmatch(lines[filled[-1]]):
        footer.append(filled.pop())
    if not footer or len(filled) < 2 or not all(starts_with_number(lines[i]) for i in filled[-2:]):
        return 0

    def numbers_in(i: int) -> int:
        return sum(map(is_number, re.split(r'[\s,;|"]+', lines[i])))

    is_narrower = max(map(numbers_in, footer)) < numbers_in(filled[-1])
    return len(lines) - footer[-1] if is_narrower else 0


def is_empty(line: str) -> bool:
    """Return whether a line is blank, or has only delimiters."""
    return is_blank(line) or not line.strip(" \t,;")


def simplified(text: str, delimiter: str) -> str:
    """Return lines without the comments at their ends, and with each vector's numbers as cells."""
    if any(mark in text for mark in "#%!/"):
        text = _REMARK.sub("", text)
    if any(bracket in text for bracket in "([{"):
        inner = r"[\s,;]+" if delimiter in ", " else r"[\s;]+|,\s+"
        text = _VECTOR.sub(lambda found: re.sub(inner, delimiter, found[2].strip()), text)
    return text


def split(line: str, delimiter: str) -> list[str]:
    """Return a line's cells. A delimiter of " " stands for any white space."""
    line = simplified(line.rstrip("\n\x1a"), delimiter)
    if delimiter == " ":
        line = " ".join(line.split()).rstrip("; ")
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    return [c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def without_empty_end(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def choose_delimiter(last: Sequence[str]) -> str:
    """Judge by the last lines, which are no title. Beside another delimiter, a comma is decimal."""
    lines = [line for line in last if _STARTS_WITH_NUMBER.match(line)] or last
    bare = [
        re.sub(r'"[^"]*"', "0", _VECTOR.sub("0", _REMARK.sub("", line))).strip() for line in lines
    ]
    bare = [line if len(line) < 4000 else line[:4000].rstrip("-+eEdD") for line in bare]

    def are_numbers(text: str) -> bool:
        words = text.split()
        return len(words) > 1 and all(map(is_number, words))

    def numbers_by(delimiter: str) -> int:
        return sum(is_number(cell.strip()) for line in bare for cell in line.split(delimiter))

    # Any of these may also stand in a label, so the one that parts the most numbers wins.
    present = [mark for mark in ";\t|" if any(mark in line for line in bare)]
    delimiter = max([*present, ","], key=numbers_by)
    if delimiter != "," and (numbers_by(delimiter) or all(delimiter in line for line in bare)):
        cells = [cell.strip() for cell in bare[-1].split(delimiter)]
        mixed = any(are_numbers(cell) and not _GROUPED.fullmatch(cell) for cell in cells)
        mixed |= delimiter not in bare[-1] and are_numbers(bare[-1])
        return " " if mixed and delimiter != "|" else delimiter
    spaced = [bool(re.search(r"[^,\s]\s+[^,\s]", line)) for line in bare]
    if "," in bare[-1]:
        return " " if spaced[-1] and are_numbers(bare[-1]) else ","
    return " " if any(spaced) else ","
