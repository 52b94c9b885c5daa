"""The README and the docs say only what runs."""

import inspect
import re
from pathlib import Path

import pytest

import jaxmpc as jm

ROOT = Path(__file__).parents[2]


def python_blocks(page):
    """Each is padded to its line in the page, so that a traceback points there."""
    text = page.read_text(encoding="utf-8")
    found = re.finditer(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if python_blocks(page)]
QUICK = ("README", "models", "from-matlab", "command-line")


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.stem, marks=() if p.stem in QUICK else pytest.mark.slow) for p in PAGES]
)
@pytest.mark.filterwarnings("error::jaxmpc.RunWarning")
def test_a_pages_blocks_run_one_after_another(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, page, "exec"), names)
    assert len(names) > 2


def test_no_block_escapes_by_its_fence():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        fences = re.findall(r"^\s*```(?:py|ipython)\w*", page.read_text(encoding="utf-8"), re.MULTILINE)
        assert len(fences) == len(python_blocks(page)), page


@pytest.mark.parametrize("name", jm.__all__)
def test_a_public_name_and_its_methods_have_docstrings(name):
    thing = getattr(jm, name)
    assert thing.__doc__ and not thing.__doc__.startswith(f"{name}(")  # which is what a dataclass makes up
    kinds = [kind for kind in getattr(thing, "__mro__", ()) if kind.__module__.startswith("jaxmpc")]
    methods = {m for kind in kinds for m, value in vars(kind).items() if m[0] != "_" and hasattr(value, "__get__")}
    for method in methods - set(getattr(thing, "__members__", ())):
        assert any(inspect.getdoc(vars(kind)[method]) for kind in kinds if method in vars(kind)), method
