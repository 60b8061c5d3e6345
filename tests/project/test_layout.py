"""The package is laid out as docs/architecture.md says."""

import ast
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
FILES = [path for path in ROOT.glob("torch_mfn/**/*.py") if path.parent != ROOT]


def part_of(path):
    return path.relative_to(ROOT / "torch_mfn").parts[0].removesuffix(".py")


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level and path.parent.name == "torch_mfn":
            yield from [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torch_mfn"):
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


def test_imports_run_down_the_table_of_the_architecture_page():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    order = re.findall(r"`(\w+)(?:/|\.py)`", "".join(re.findall(r"^\| (`.*?) \|", page, re.M)))
    files = [path for path in FILES if not part_of(path).startswith("__")]
    assert set(order) == set(map(part_of, files))
    for path in files:
        allowed = {*order[order.index(part_of(path)) :], "__version__"}
        assert set(imported_parts(path)) <= allowed, path


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in FILES if path.name != "__init__.py")
    assert max(names.values()) == 1, names.most_common(1)
