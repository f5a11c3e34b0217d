"""Every Python block of a page runs, in order, and every link leads somewhere."""

import inspect
import json
import re
import subprocess
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import statespace as ss
from docs import generate, reference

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
        assert (page.parent / link).exists() or link.removeprefix("docs/") in reference.pages(), link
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


@pytest.mark.slow
def test_the_grid_is_up_to_date():
    assert (ROOT / "docs" / "grid.md").read_text(encoding="utf-8") == generate.grid(), "run make docs"


def test_the_reference_has_each_name_of_the_top_level_once():
    listed = [name for _, names in reference.BY_TASK.values() for name in names.split()]
    assert sorted(listed) == sorted(name for name in ss.__all__ if not inspect.ismodule(getattr(ss, name)))


def test_the_site_builds_strictly_and_can_be_searched(tmp_path):
    built = subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "-d", tmp_path], cwd=ROOT, capture_output=True, text=True
    )
    assert built.returncode == 0, built.stderr
    entries = json.loads((tmp_path / "search" / "search_index.json").read_text(encoding="utf-8"))["docs"]
    assert "rolling-origin" in next(x["text"] for x in entries if x["location"].endswith("#statespace.backtest"))
