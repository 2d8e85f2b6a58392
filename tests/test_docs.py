"""Every `python` block of the README and the manual runs, and their links lead somewhere."""

import re
import textwrap
from pathlib import Path

import jax
import pytest
from support.pages import run_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
LINK = re.compile(r"\]\((?!\w+:|#)([^)#\s]+)")


def python_blocks(page):
    """Each block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    return [
        (str(page), "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2]))
        for block in FENCE.finditer(text)
        if block[1] == "python"
    ]


@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    run_page(python_blocks(page), tmp_path, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    assert [link for link in LINK.findall(prose) if not (page.parent / link).exists()] == []


def test_a_page_starts_from_the_defaults_and_leaves_no_setting_behind(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport jax\ndtype = jax.numpy.zeros(1).dtype\n```\n"
        "```py\nnot to be run\n```\n"
        "```python\njax.config.update('jax_debug_nans', True)\n```\n"
    )
    assert run_page(python_blocks(page), tmp_path, monkeypatch)["dtype"] == "float32"
    assert jax.config.jax_enable_x64 and not jax.config.jax_debug_nans
    assert jax.config.jax_numpy_dtype_promotion == "strict"
