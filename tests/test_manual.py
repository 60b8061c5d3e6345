import re
import runpy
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
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(block, names)
    assert names["mfn"] is mfn


def test_the_reference_is_up_to_date_and_has_every_public_name():
    assert PAGES["reference"] == runpy.run_path(str(ROOT / "docs" / "reference.py"))["page"]()
    assert set(mfn.__all__) <= set(re.findall(r"^#+ `(\w+)`", PAGES["reference"], re.MULTILINE))


@pytest.mark.parametrize("page", sorted(PAGES))
def test_every_link_leads_somewhere(page):
    folder = ROOT if page == "README" else ROOT / "docs"
    for path, anchor in re.findall(r"]\((?!http)([\w./-]*)#?([\w-]*)\)", PAGES[page]):
        assert (folder / path).exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", PAGES[Path(path).stem or page], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
