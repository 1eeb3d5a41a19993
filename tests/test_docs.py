"""The manual's examples run as written."""

import re
import runpy
import sys
import textwrap
from pathlib import Path
from types import ModuleType

import pytest

from tests.versions import fake
from tests.warned import BIAS, NO_DECAY, RANGE, ROUTING, UNPUBLISHED, tolerates

ROOT = Path(__file__).parents[1]
PYTHON_BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
OUTLINE = ["When to use it", "Example", "Options", "How it works", "Limits"]


def python_blocks(text):
    """Each block, pushed down to its line in the page so that tracebacks point there."""
    return [
        "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        for block in PYTHON_BLOCK.finditer(text)
    ]


def name(path):
    return path.relative_to(ROOT).as_posix()


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def test_blocks_are_found_with_their_line_numbers():
    text = "Title\n```python\na = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  b = 2\n  ```\n"
    assert python_blocks(text) == ["\n\na = 1\n", "\n" * 9 + "b = 2\n"]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if python_blocks(p.read_text("utf-8"))], ids=name
)
@tolerates(BIAS, NO_DECAY, RANGE, ROUTING, UNPUBLISHED)
def test_page_runs(page, monkeypatch):
    if "FakeBoston" in page.read_text("utf-8"):
        fake("FakeBoston")
    module = ModuleType("manual_page")  # dataclasses look their module up by name
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in python_blocks(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), vars(module))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "method", ["zne", "learned", "rescale", "vns", "guess", "ff", "clp", "balanced"]
)
def test_methods_share_an_outline(method):
    text = (ROOT / "docs" / f"{method}.md").read_text("utf-8")
    assert re.findall(r"^## (.*)", text, re.MULTILINE) == OUTLINE


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=name)
def test_example_runs(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or any(Path().iterdir()), "it printed and saved nothing"
