"""Every notebook runs at its reduced size, and is committed with its figures."""

import json
import re
from pathlib import Path

import pytest
from support.pages import run_page

FOLDER = Path(__file__).parents[1] / "notebooks"
each_notebook = pytest.mark.parametrize(
    "notebook", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)
SLOW = ("hopper", "impact_oscillator", "optimisation", "paper", "tosses")
DISPLAY_MAGIC = re.compile(r"^%(matplotlib|config) .*", re.MULTILINE)


def code_cells(notebook):
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize(
    "notebook",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW))
        for path in sorted(FOLDER.glob("*.ipynb"))
    ],
)
def test_runs(notebook, tmp_path, monkeypatch):
    # In this process and not in a kernel, so that the notebooks share compilations.
    monkeypatch.setenv("HYBRAX_QUICK", "1")
    monkeypatch.syspath_prepend(FOLDER)
    blocks = [
        (f"<{notebook.name}, code cell {number}>", DISPLAY_MAGIC.sub("", "".join(cell["source"])))
        for number, cell in enumerate(code_cells(notebook), 1)
    ]
    run_page(blocks, tmp_path, monkeypatch, display=print)


@each_notebook
def test_opens_with_its_figures_and_no_error(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output["output_type"] == "error" for output in outputs)
