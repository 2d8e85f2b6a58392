"""`python -m hybrax`."""

import csv
import io
import math
import os
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hybrax.__main__ import main

matplotlib.use("agg")
SOURCE = """\
# Température, in °C.
import hybrax as hx
from support.smooth import BREAKS, DECAY

bare = DECAY
ready = hx.models.Example(DECAY, x0=[1], t1=1, h=0.01, params={"k": 1.0}, labels=("θ",))
failing = hx.models.Example(BREAKS, x0=[1], t1=1, h=0.25, params=0.6, mode="rising")
walled = hx.HybridSystem(
    {"m": lambda t, x, u, p: 1.0}, [hx.Edge("m", "m", hx.Plane([1], 1), hx.Affine([[1]], [-1]))]
)
number = 3

def made(k=1.0):
    return hx.models.Example(DECAY, x0=[k], t1=1, h=0.01, params={"k": k})

def faulty():
    return 1 / 0
"""


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(SOURCE, encoding="utf-8")
    (tmp_path / "broken.py").write_text("x = (\n")
    (tmp_path / "wide.py").write_text(SOURCE, encoding="utf-16")
    yield
    plt.close("all")


def table(path="out.csv"):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_built_in_model_with_a_picture_and_a_table(capsys):
    assert main("bouncing_ball -p g=2 --x0 4,0 --t1 7 --png out.png --csv out.csv".split()) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "Solution: Reached t = 7."
    assert lines[4].split() == ["0", "2", "jump", "bounce"]
    header, *rows = table()
    assert header == ["t", "x", "v", "mode", "on_guard"] and len(rows) == 701
    assert_allclose(np.array(rows[100][:3], float), [1, 3, -2], rtol=1e-13)
    assert (rows[100][3:], rows[-1][3:]) == (["air", "0"], ["air", "1"])
    assert plt.imread("out.png").std() > 0


@pytest.mark.parametrize(
    ("words", "end"),
    [
        ("model.py:ready", math.exp(-1)),
        ("model.py:ready -p k=0.5 --x0 -2e-1", -0.2 * math.exp(-0.5)),
        ("model.py:made --param k=0.5", 0.5 * math.exp(-0.5)),
        ("model.py:bare --x0 -3 --t1 2 --h 0.02 -p k=0.5", -3 * math.exp(-1)),
        ("model.py:ready --integrator Euler --h 0.001 --rows 3", 0.999**1000),
    ],
)
def test_models_from_a_file(words, end):
    assert main([*words.split(), "--csv", "out.csv"]) == 0
    assert float(table()[-1][1]) == pytest.approx(end, rel=1e-9)


def test_text_in_the_table_starts_no_formula_and_repeats_no_name(tmp_path):
    (tmp_path / "named.py").write_text(
        "import hybrax as hx\n"
        "system = hx.HybridSystem({'=2+2': lambda t, x, u, p: -1 + 0 * x})\n"
        "labels = ('t', '=1+1', ' @a', '-b', '+c', 'mode', 'v', 'v')\n"
        "it = hx.models.Example(system, x0=[0] * 8, t1=1, h=1, labels=labels)\n"
    )
    assert main("named.py:it --integrator euler --csv out.csv".split()) == 0
    header, _, last = table()
    states = ["t (x[0])", "'=1+1", "' @a", "'-b", "'+c", "mode (x[5])", "v", "v (x[7])"]
    assert header == ["t", *states, "mode", "on_guard"]
    assert last == ["1.0", *["-1.0"] * 8, "'=2+2", "0"]


def test_eps_runs_the_relaxation(capsys):
    # At unit speed, the strip delays the reset by its width.
    assert main("model.py:walled --eps 0.25 --x0 0 --t1 2 --h 0.001 --progress".split()) == 0
    out, err = capsys.readouterr()
    assert float(out.split("x = [")[1].split("]")[0]) == pytest.approx(0.75, abs=2e-3)
    assert "100%" in err


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("bom.py", SOURCE.encode("utf-8-sig")),
        ("crlf.py", SOURCE.replace("\n", "\r\n").encode()),
        ("latin.py", ("# coding: latin-1\n" + SOURCE.replace("θ", "T")).encode("latin-1")),
        ("my models/run 12:30 é.py", SOURCE.encode()),
        ("no_suffix", SOURCE.encode()),
    ],
    ids=["bom", "crlf", "declared encoding", "spaces and colon", "no suffix"],
)
def test_files_as_people_save_them(name, data, tmp_path):
    (tmp_path / "my models").mkdir()
    (tmp_path / name).write_bytes(data)
    assert main([f"{name}:ready", "--csv", "out.csv"]) == 0
    assert float(table()[-1][1]) == pytest.approx(math.exp(-1), rel=1e-9)


def test_a_failed_run_writes_what_it_has(capsys):
    assert main("model.py:failing --csv out.csv --png out.png".split()) == 1
    assert "non-finite after t = 0.5 in mode 'rising'" in capsys.readouterr().err
    assert [row[0] for row in table()] == ["t", "0.0", "0.25", "0.5"]
    assert plt.imread("out.png").std() > 0


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("", "required: model"),
        ("ball", "Unknown model 'ball'"),
        ("model.py", "Give file.py:name"),
        ("absent.py:ready", "no file 'absent.py'"),
        ("model.py:absent", "defines no 'absent'"),
        ("model.py:number", "Expected an Example or a system"),
        ("model.py:faulty", "model.py, line 17: ZeroDivisionError"),
        ("broken.py:x", "SyntaxError"),
        ("wide.py:ready", "UTF-16"),
        ("model.py:bare --t1 1", "needs --x0"),
        ("model.py:bare --x0 1 --t1 1 --h 0.1", "no params were given"),
        ("model.py:ready -p q=1", "Unknown parameter 'q'"),
        ("bouncing_ball -p e=1", "The parameters are g, c."),
        ("bouncing_ball -p c", "NAME=NUMBER"),
        ("bouncing_ball -p c=0,5", "NAME=NUMBER"),
        ("bouncing_ball --x0 1", "has 2 states"),
        ("bouncing_ball --x0 1 nan", "x0 must be finite"),
        ("bouncing_ball --x0 1 one", "--x0"),
        ("bouncing_ball --h 0", "h must be positive"),
        ("bouncing_ball --h 1e-12 --csv new.csv", "Pass --rows"),
        ("bouncing_ball --t1 -1", "t1 must not be before t0"),
        ("bouncing_ball --eps -1e-3", "eps must be positive"),
        ("bouncing_ball --mode ground", "Unknown mode 'ground'"),
        ("bouncing_ball --integrator rk45", "invalid choice"),
        ("bouncing_ball --rows 1", "at least 2"),
        ("bouncing_ball --png absent/out.png", "Cannot write"),
        ("bouncing_ball --csv .", "Cannot write"),
        ("bouncing_ball --csv same --png ./same", "the same file"),
        ("model.py:ready --csv model.py", "the same file"),
    ],
)
def test_bad_input_is_one_line_and_touches_nothing(words, text, capsys):
    before = sorted(os.listdir())
    with pytest.raises(SystemExit) as caught:
        main(words.split())
    out, err = capsys.readouterr()
    assert caught.value.code == 2 and out == ""
    assert err.count("\n") == 1 and text in err
    assert sorted(os.listdir()) == before


def test_as_a_program_it_runs_in_float64_and_imports_the_files_neighbours(tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study/fields.py").write_text("def drift(t, x, u, p): return 1e-9\n")
    (tmp_path / "study/model.py").write_text(
        "import hybrax, fields\nsystem = hybrax.HybridSystem({'drift': fields.drift})\n"
    )
    command = "-m hybrax study/model.py:system --x0 1 --t1 1 --h 0.5".split()
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "x = [1.000000001]" in done.stdout


def test_the_files_are_written_though_the_reader_of_the_summary_has_gone(monkeypatch):
    class ClosedPipe(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stdout", ClosedPipe())
    with pytest.raises(SystemExit):
        main("model.py:ready --png out.png --csv out.csv".split())
    assert_allclose(float(table()[-1][1]), math.exp(-1), rtol=1e-9)
    assert plt.imread("out.png").std() > 0
