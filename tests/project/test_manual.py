import inspect
import re
from pathlib import Path

import pytest

import torch_mfn as mfn

ROOT = Path(__file__).parents[2]
PAGES = {
    path.stem: path.read_text("utf-8") for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
}


@pytest.mark.filterwarnings("ignore:This surrogate will be of little help")
@pytest.mark.parametrize(
    "page", sorted(name for name, text in PAGES.items() if "```python" in text)
)
def test_the_manuals_code_runs_and_shows_what_it_claims(page, tmp_path, monkeypatch):
    """A page states its claims as assertions in its code, so every page must have some."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL))
    assert re.search(r"^assert ", code, re.MULTILINE)
    exec(code, {})


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: torch_mfn\.(\w+)$", PAGES["reference"], re.MULTILINE)
    assert sorted(listed) == sorted(mfn.__all__)


def test_every_public_callable_documents_its_arguments_and_has_an_example():
    modules = [(mfn, name) for name in mfn.__all__]
    modules += [(module, name) for module in (mfn.plot, mfn.testing) for name in module.__all__]
    for thing in (getattr(*pair) for pair in modules):
        is_layer = inspect.isclass(thing) and issubclass(thing, mfn.Layer)
        if inspect.isfunction(thing) or (is_layer and thing not in (mfn.Layer, mfn.TracedChain)):
            text = inspect.getdoc(thing)
            assert ">>> " in text, thing
            for name in inspect.signature(thing).parameters:
                assert re.search(rf"^    \*?{name}: ", text, re.MULTILINE), (thing, name)


@pytest.mark.parametrize("page", sorted(PAGES))
def test_every_link_leads_somewhere(page):
    folder = ROOT if page.isupper() else ROOT / "docs"
    for path, anchor in re.findall(r"]\((?!http)([\w./-]*)#?([\w-]*)\)", PAGES[page]):
        assert (folder / path).exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", PAGES[Path(path).stem or page], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
