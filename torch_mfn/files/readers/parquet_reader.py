"""Parquet files, by Apache Arrow. Only the columns that are picked are read."""

import json
import re
from typing import Any

import numpy as np

from torch_mfn.files.limits import Refusal, check_size, import_extra
from torch_mfn.files.selection import Selection

from .table import Table, index_doubts


def read_parquet(selection: Selection) -> Table:
    """Return the table without its index. A column of equally long lists counts as several."""
    path = selection.path
    arrow, parquet = (import_extra(m, "parquet", path) for m in ("pyarrow", "pyarrow.parquet"))
    if [int(part) for part in re.findall(r"\d+", arrow.__version__)[:3]] < [14, 0, 1]:
        raise Refusal("Before 14.0.1, a Parquet file can make pyarrow run code. Upgrade pyarrow.")
    with open(path, "rb") as source:
        file = parquet.ParquetFile(source)
        schema = file.schema_arrow
        index = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
        # An index that has a name can be asked for by it.
        names = [name for name in schema.names if name not in index or selection.variable]
        picked, rest = selection.columns(names, len(names))
        chosen = names if picked is None else [names[k] for k in picked]
        check_size(path, _declared_bytes(file.metadata, chosen))
        for name in chosen:
            if not _is_numeric(schema.field(name).type, arrow.types):
                raise Refusal(
                    f"The column {name!r} of {path} holds {schema.field(name).type}, not numbers. "
                    f"Pick the others, as in {path}:NAME,NAME."
                )
        table = file.read(list(dict.fromkeys(chosen)))
    values = np.column_stack([_numbers(table[name], name, path, arrow) for name in chosen])
    if picked is not None:
        is_one = len(picked) == 1 and values.shape[1] > 1
        return Table(values, rest._replace(steps=rest.steps.replace(",0]", ",:]", is_one)), chosen)
    doubts = index_doubts(values, names[0], path) + [
        f"The index {name!r} of {path} is left out. To read it, name it as in {path}:{name}."
        for name in schema.names
        if name in index and not name.startswith("__index_level_")
    ]
    return Table(values, rest, names, doubts)


def _declared_bytes(metadata: Any, chosen: list[str]) -> int:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    parts = (group.column(k) for group in groups for k in range(group.num_columns))
    wanted = {name.partition(".")[0] for name in chosen}
    return sum(
        max(8 * part.num_values, part.total_uncompressed_size)
        for part in parts
        if part.path_in_schema.partition(".")[0] in wanted
    )


def _is_list(kind: Any, types: Any) -> bool:
    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _is_numeric(kind: Any, types: Any) -> bool:
    kind = kind.value_type if _is_list(kind, types) else kind
    tests = types.is_floating, types.is_integer, types.is_boolean, types.is_decimal
    return any(test(kind) for test in tests)


def _numbers(column: Any, name: str, path: object, arrow: Any) -> np.ndarray:
    column, rows = column.combine_chunks(), len(column)
    if _is_list(column.type, arrow.types) and not column.null_count:
        if len(set(column.value_lengths().to_pylist())) > 1:
            raise Refusal(f"The lists in the column {name!r} of {path} are not equally long.")
        column = column.flatten()
    if column.null_count:
        row = column.is_null().to_numpy(zero_copy_only=False).argmax() * rows // len(column)
        raise Refusal(f"{path}, row {row + 1}: {name!r} is missing. Fill in or remove that row.")
    column = column.cast("float64") if arrow.types.is_decimal(column.type) else column
    return column.to_numpy(zero_copy_only=False).reshape(rows, len(column) // max(rows, 1))
