"""The code of the README and the manual runs, and their links lead somewhere.

`docs/code-map.md` lists the kinds of code block that a page may have.
"""

import ast
import os
import re
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np
import pytest
from support.pages import run_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SLOW = (
    "ensembles.md",
    "feedback.md",
    "jax.md",
    "optimisation.md",
    "orbits.md",
    "bifurcations.md",
    "space.md",
    "tutorial.md",
)
FENCE = re.compile(r"^ *(?:```|~~~)([^\n]*)\n(.*?)^ *(?:```|~~~)", re.DOTALL | re.MULTILINE)
INDENTED = re.compile(r"(?<=\n\n)(?: {4}.*\n)+")
LINK = re.compile(r"\]\((?!\w+:|#)([^)#\s]+)")
# Each of these needs a process of its own, and has a test below.
SCRIPTS = {"cached.py": "compile-time.md", "cluster.py": "ensembles.md"}
TARGETS = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(encoding="utf-8"), re.MULTILINE)


def blocks(page, kind="python"):
    """Each block of that kind, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    return [
        (str(page), "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2]))
        for block in FENCE.finditer(text)
        if block[1] == kind
    ]


def is_python(text):
    try:
        tree = ast.parse(textwrap.dedent(text))
    except SyntaxError:
        return False
    return any(isinstance(node, ast.Call | ast.Import | ast.ImportFrom) for node in ast.walk(tree))


def unchecked(page):
    """The first line of each block that holds code which no test would find fault with."""
    text = page.read_text(encoding="utf-8")
    scripts = [f'python title="{name}"' for name, home in SCRIPTS.items() if home == page.name]
    found = []
    indented = [("text", body) for body in INDENTED.findall(FENCE.sub("", text))]
    for kind, body in FENCE.findall(text) + indented:
        if kind in ("sh", "text", "bibtex"):
            targets = re.findall(r"^make ([\w-]+)", body, re.MULTILINE)
            fine = not is_python(body) and set(targets) <= set(TARGETS)
        else:
            fine = kind in ("python", *scripts)
        if not fine:
            found.append(body.strip().partition("\n")[0])
    return found


def written(script, directory):
    """The command that runs a script of the manual, once it is saved in `directory`."""
    [(_, source)] = blocks(ROOT / "docs" / SCRIPTS[script], f'python title="{script}"')
    (directory / script).write_text(source, encoding="utf-8")
    return [sys.executable, script]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=page.name,
            marks=[pytest.mark.slow] * (page.name in SLOW)
            + [pytest.mark.ci] * (page.name == "tutorial.md"),
        )
        for page in filter(blocks, PAGES)
    ],
)
def test_page_runs(page, tmp_path, monkeypatch):
    run_page(blocks(page), tmp_path, monkeypatch)


@pytest.mark.slow
def test_a_second_process_loads_the_run_and_its_gradient_from_the_cache(tmp_path):
    command = written("cached.py", tmp_path)
    # Store every program, so that the speed of the machine decides nothing.
    settings = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0", "JAX_LOG_COMPILES": "1"}
    options = {"cwd": tmp_path, "env": os.environ | settings, "capture_output": True, "text": True}
    first, second = (subprocess.run(command, check=True, timeout=600, **options) for _ in range(2))
    assert first.stdout == second.stdout
    *_, run, gradient = sorted(tmp_path.glob("jax_cache/*-cache"), key=os.path.getsize)
    hits = re.findall(r"cache hit for .* with key '(.*)'", second.stderr)
    assert {entry.name.removesuffix("-cache") for entry in (run, gradient)} <= set(hits)
    assert run.stat().st_size > 50_000  # JAX's small programs are cached too, but are far smaller.


@pytest.mark.slow
def test_the_script_for_a_cluster_runs_in_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [*written("cluster.py", tmp_path), address, "2"]
    processes = [subprocess.Popen([*command, rank], cwd=tmp_path) for rank in "01"]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    flight = 2 - 2**0.5
    exact = np.linspace(0.5, 0.9, 1000) * 2**0.5 * flight - flight**2 / 2
    assert np.load(tmp_path / "heights.npy") == pytest.approx(exact)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_code_escapes_the_tests(page):
    assert unchecked(page) == []


@pytest.mark.parametrize(
    "block",
    [
        "```py\nhx.run()\n```",
        "```\nhx.run()\n```",
        "~~~python3\nhx.run()\n~~~",
        "```text\nhx.run()\n```",
        '```python title="untested.py"\nhx.run()\n```',
        "    hx.run()",
        "```sh\nmake nothing\n```",
    ],
)
def test_code_that_would_escape_is_found(block, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```python\nx = 1\n```\n\n{block}\n\n```sh\nmake test\n```\n")
    assert len(unchecked(page)) == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    assert [link for link in LINK.findall(prose) if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", PAGES[0].read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(page.name for page in PAGES[1:])


def test_a_page_starts_from_the_defaults_and_leaves_no_setting_behind(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport jax\ndtype = jax.numpy.zeros(1).dtype\n```\n"
        "```text\nnot to be run\n```\n"
        "```python\njax.config.update('jax_debug_nans', True)\n```\n"
    )
    assert run_page(blocks(page), tmp_path, monkeypatch)["dtype"] == "float32"
    assert jax.config.jax_enable_x64 and not jax.config.jax_debug_nans
    assert jax.config.jax_numpy_dtype_promotion == "strict"
