"""Every Python block of a page runs, in order, and every link leads somewhere."""

import json
import re
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from docs import generate

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)

    def run(blocks, source):
        for block in blocks:
            exec(compile(block, str(source), "exec"), vars(module))

    yield run
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, run):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"`[^`\n]*`", "", text)):
        assert (page.parent / link).exists(), link
    run(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE), page)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```py\n" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_long_examples(page, run):
    """A block is fenced as py, not python, if it takes long to run."""
    run(re.findall(r"^```py(?:thon)?\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE), page)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebook(notebook, run):
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    run(["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"], notebook)


@pytest.mark.parametrize("page", ["api.md", pytest.param("grid.md", marks=pytest.mark.slow)])
def test_generated_pages_are_up_to_date(page):
    assert (ROOT / "docs" / page).read_text(encoding="utf-8") == generate.PAGES[page](), "run make docs"
