import re
from pathlib import Path

import pytest

import torch_mfn as mfn

ROOT = Path(__file__).parent.parent
PAGES = {
    path.stem: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


@pytest.mark.filterwarnings("ignore:This surrogate will be of little help")
@pytest.mark.parametrize(
    "page", sorted(name for name, text in PAGES.items() if "```python" in text)
)
def test_the_manuals_code_runs(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(block, names)
    assert names["mfn"] is mfn


def test_every_public_name_has_a_docstring():
    assert [name for name in mfn.__all__ if not getattr(mfn, name).__doc__] == []
