"""Keeping the runs of a long comparison, and writing its table into docs/results.md."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch_mfn.atomic import write_atomically

PAGE = Path(__file__).parent.parent / "docs" / "results.md"


def kept(path: Path, run: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return the result that the file holds, and make the run first if there is no such file."""
    if not path.exists():
        write_atomically(path, json.dumps(run()).encode())
        print(path.stem, "is done", flush=True)
    return json.loads(path.read_bytes())


def medians(runs: list[dict[str, Any]]) -> str:
    """Return the median of each run, and how many targets were solved if not all were."""
    if not runs:
        return ""
    each = ", ".join(f"{run['median']:g}" if run["median"] < math.inf else "-" for run in runs)
    solved, targets = (sum(run[key] for run in runs) for key in ("solved", "targets"))
    return each + f" ({solved} of {targets})" * (solved < targets)


def publish(name: str, rows: list[list[str]], complete: bool) -> None:
    """Print a table whose first row is its header. If complete, put it between its markers."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    print(table := "\n".join(f"| {' | '.join(line)} |" for line in lines))
    if complete:
        start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        before, rest = PAGE.read_text("utf-8").split(start)
        write_atomically(PAGE, f"{before}{start}\n{table}\n{end}{rest.split(end)[1]}".encode())
