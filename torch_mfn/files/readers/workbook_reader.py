"""Excel's workbooks. A sheet is read as the text that it would be saved as, a line for each row."""

import csv
import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

from torch_mfn.files.limits import check_size, import_extra
from torch_mfn.files.selection import Selection, choose_variable

from .table import Table
from .text.text_reader import read_table


def read_workbook(selection: Selection) -> Table:
    """Return a sheet's table. The name is that of a sheet, of columns, or `SHEET/COLUMNS`.

    A formula gives the value that was saved with it, and no macro runs.
    """
    path = selection.path
    name = selection.variable
    openpyxl = import_extra("openpyxl", "xlsx", path)
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(info.file_size for info in archive.infolist()))
    with open(path, "rb") as file, warnings.catch_warnings():
        # These are about styles and features that hold no numbers.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            shapes = {s.title: (s.max_row, s.max_column) for s in book.worksheets if _is_used(s)}
            sheet, _, columns = (name or "").partition("/")
            if sheet not in shapes and len(shapes) == 1:
                sheet = ""
                columns = name or ""
            content = _as_text(book[choose_variable(path, shapes, sheet or None)], path)
    return read_table(io.BytesIO(content), selection._replace(variable=columns or None), ",")


def _is_used(sheet: Any) -> bool:
    size = sheet.max_row, sheet.max_column
    return size != (1, 1) or any(cell is not None for row in sheet.values for cell in row)


def _as_text(sheet: Any, path: object) -> bytes:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    rows = []
    cells = 0
    for row in sheet.values:
        cells = cells + 1 + len(row)
        check_size(path, 8 * cells)
        rows.append(["" if cell is None else " ".join(str(cell).split()) for cell in row])
    used = [k for row in rows for k, cell in enumerate(row) if cell] or [0]
    first = min(used)
    last = max(used)
    check_size(path, 8 * len(rows) * (last + 1 - first))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cut = (row + [""] * (last + 1 - len(row)))[first : last + 1]
        writer.writerow(cut if any(cut) or len(cut) > 1 else [])
    return text.getvalue().encode()
