"""`python -m hybrax MODEL`: runs a model, prints its events, and writes a picture or a table."""

import argparse
import csv
import dataclasses
import inspect
import os
import re
import runpy
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, TypeVar, cast

import jax
import numpy as np

import hybrax as hx
from hybrax import models
from hybrax._model.layout import Layout
from hybrax._model.systems import described
from hybrax._relaxed.relax import Relaxed, relax
from hybrax._simulate.arguments import require_rows
from hybrax._simulate.doubts import doubts_of, report_doubts
from hybrax._simulate.solution import on_vectors
from hybrax._simulate.states import flattened
from hybrax.models._example import overridden

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

BUILT_IN = [name for name in models.__all__ if name != "Example"]
INTEGRATORS = {
    cls.__name__.lower(): cls
    for cls in (hx.Euler, hx.Heun, hx.RK4, hx.Tsit5, hx.Dopri8, hx.Kvaerno5)
}
_NEGATIVE = re.compile(r"-[\d.][\d.,eE+-]*")
BAD_INPUT = 2  # The exit code of argparse. A failed run exits with 1.


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"hybrax: error: {' '.join(message.split())}\n")


def _parser() -> _Parser:
    parser = _Parser(prog="python -m hybrax", description="Runs a hybrid system in float64.")
    add = parser.add_argument
    add("model", help=f"file.py:name, or one of {', '.join(BUILT_IN)}")
    add("--x0", type=numbers, nargs="+", metavar="X", help="the initial state")
    add("--t1", type=float, help="the final time")
    add(
        "--h", type=float, help="the fixed step; without one, or with a tolerance, steps are chosen"
    )
    add("--rtol", type=float, help="the relative tolerance")
    add("--atol", type=float, help="the absolute tolerance")
    add("--max-step", type=float, help="the longest chosen step")
    add("--mode", help="the first mode")
    add("-p", "--param", action="append", default=[], metavar="NAME=VALUE", help="repeatable")
    add("--eps", type=float, help="run the relaxation, with strips of this width")
    add("--integrator", type=str.lower, choices=INTEGRATORS)
    add("--rows", type=int, help="save this many evenly spaced times, not every step")
    add("--max-events", type=int, metavar="N", help="the size of the event log, and their budget")
    add("--progress", action="store_true", help="show a progress bar")
    add("--png", type=Path, metavar="FILE", help="write the time series as a picture")
    add("--csv", type=Path, metavar="FILE", help="write the saved rows as a table")
    return parser


def numbers(text: str) -> list[float]:
    """The numbers in a comma-separated list."""
    return [float(word) for word in text.replace(",", " ").split()]


def _assignments(pairs: Sequence[str]) -> dict[str, float]:
    params = {}
    for pair in pairs:
        name, _, value = pair.partition("=")
        try:
            params[name.strip()] = float(value)
        except ValueError:
            raise ValueError(f"--param takes NAME=NUMBER, but got {pair!r}.") from None
    return params


def _load(model: str) -> object:
    """What `model` names."""
    if model in BUILT_IN:
        return getattr(models, model)
    file, _, name = model.rpartition(":")  # The last colon, since a path may hold others.
    if not file or not name.isidentifier():
        raise ValueError(f"Unknown model {model!r}. Give file.py:name, or {', '.join(BUILT_IN)}.")
    path = Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no file {file!r}.")
    if b"\0" in path.read_bytes():
        raise ValueError(f"{file} is not Python source in UTF-8. If it is UTF-16, save it again.")
    sys.path.insert(0, str(path.resolve().parent))  # As for a script, so it finds its neighbours.
    namespace = _located(path, lambda: runpy.run_path(str(path), run_name="hybrax_model"))
    if name not in namespace:
        raise ValueError(f"{file} defines no {name!r}.")
    found = namespace[name]
    if callable(found) and list(inspect.signature(found).parameters) == ["t", "x", "u", "p"]:
        return described(found)
    return (lambda **params: _located(path, lambda: found(**params))) if callable(found) else found


def _located(path: Path, code: Callable[[], T]) -> T:
    """Runs `code` from the user's file, and gives the line at which it fails."""
    try:
        return code()
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise ValueError(f"{path}{line}: {type(error).__name__}: {error}") from error


def _example(args: argparse.Namespace) -> models.Example:
    found, params = _load(args.model), _assignments(args.param)
    if callable(found):  # It gets the parameters, since its first run may depend on them.
        found, params = found(**params), {}
    found = described(found)
    x0 = None if args.x0 is None else [number for part in args.x0 for number in part]
    run = {"x0": x0, "t1": args.t1, "h": args.h, "mode": args.mode}
    run = {name: value for name, value in run.items() if value is not None}
    if isinstance(found, hx.HybridSystem | hx.SwitchedSystem | Relaxed):
        if missing := [f"--{name}" for name in ("x0", "t1") if name not in run]:
            raise ValueError(f"A bare system needs {', '.join(missing)}.")
        return models.Example(found, params=_assignments(args.param) or None, **run)
    if not isinstance(found, models.Example):
        raise TypeError(f"Expected an Example or a system, but got a {type(found).__name__}.")
    if x0 is not None:
        _, own, layout = flattened(found.system, found.x0, found.params, found.control)
        if len(x0) != own.size:
            raise ValueError(f"--x0 has {len(x0)} numbers, but the model has {own.size} states.")
        run["x0"] = layout.tree(np.array(x0)) if layout else x0
    if params:
        if not isinstance(found.params, dict):
            raise TypeError("--param needs an Example whose params are a dict.")
        run["params"] = overridden(found.params, params)
    return dataclasses.replace(found, **run)


def _require_writable(path: Path) -> None:
    existed = os.path.lexists(path)
    try:
        path.open("ab").close()
    except OSError as error:
        raise ValueError(f"Cannot write {str(path)!r}: {error.strerror}.") from None
    if not existed:
        path.unlink()


def _as_text(cell: str) -> str:
    """`cell` behind an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{cell}" if re.match(r"\s*[=+\-@＝＋－＠]|[\t\r\n]", cell) else cell


def _header(labels: Sequence[str], signs: int) -> list[str]:
    """The names of the columns. A label that is taken gets the index of its state."""
    names = ["t", "mode", "on_guard", *(f"s[{i}]" for i in range(signs))]
    for index, name in enumerate(map(_as_text, map(str, labels))):
        while name in names:
            name += f" (x[{index}])"
        names.insert(1 + index, name)
    return names


def _write_csv(path: Path, solution: hx.Solution, labels: Sequence[str] | None) -> None:
    solution, layout = on_vectors(solution)
    # The rows after an early end repeat the last point.
    rows = np.unique(np.asarray(solution.ts), return_index=True)[1]
    ts, xs, modes, on_guard = (
        np.asarray(column)[rows]
        for column in (solution.ts, solution.xs, solution.modes, solution.on_guard)
    )
    signs = np.zeros((len(rows), 0)) if solution.signs is None else np.asarray(solution.signs)[rows]
    states = labels or (layout or Layout.of(xs[0])).labels
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(_header(states, signs.shape[1]))
        names = [_as_text(str(name)) for name in solution.mode_names]
        for t, x, mode, active, s in zip(ts, xs, modes, on_guard, signs, strict=True):
            table.writerow([float(t), *x.tolist(), names[mode], int(active), *s.tolist()])


def _run(args: argparse.Namespace) -> hx.Solution:
    outputs = [path for path in (args.csv, args.png) if path is not None]
    for path in outputs:
        _require_writable(path)
    files = [path.resolve() for path in (*outputs, Path(args.model.rpartition(":")[0]))]
    if len(set(files)) < len(files):
        raise ValueError("Two of the model, --png and --csv are the same file.")
    if args.rows is not None and args.rows < 2:
        raise ValueError(f"--rows must be at least 2, but is {args.rows}.")
    if args.png is not None:
        from hybrax import plot
    example = _example(args)

    require_rows(args.rows or 0, np.float64)
    save = "steps" if args.rows is None else np.linspace(0, example.t1, args.rows)
    solution = example.simulate(
        system=example.system if args.eps is None else relax(described(example.system), args.eps),
        integrator=args.integrator and INTEGRATORS[args.integrator](),
        rtol=args.rtol,
        atol=args.atol,
        max_step=args.max_step,
        save=save if outputs else "final",
        max_events=args.max_events,
        progress=args.progress,
        throw=False,
    )
    jax.block_until_ready(solution)  # Raises if memory ran out, where NumPy would wait.
    # The files come first: printing fails if a reader such as `head` has closed the pipe.
    try:
        if args.csv is not None:
            _write_csv(args.csv, solution, example.labels)
        if args.png is not None:
            figure = cast("Figure", plot.time_series(solution, labels=example.labels)[0].figure)
            figure.savefig(args.png, format="png", dpi=120)
    finally:
        print(solution)
    for path in outputs:
        print(f"Wrote {path}")
    return solution


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command line, and returns its exit code."""
    parser = _parser()
    # argparse takes -1e-3 and -1,2 for options, but no word that holds a space.
    words = sys.argv[1:] if argv is None else argv
    args = parser.parse_args([f"{w} " if _NEGATIVE.fullmatch(w) else w for w in words])
    jax.config.update("jax_enable_x64", True)
    try:
        solution = _run(args)
    except (ValueError, TypeError, OSError, ModuleNotFoundError) as error:
        parser.error(str(error).replace('save="final", or save= an array of times', "--rows"))
    if not solution.ok:
        print(f"hybrax: the run failed. {solution.message}", file=sys.stderr)
    else:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            report_doubts(None, doubts_of(solution.stats), solution.stats)
        for line in "\n".join(str(doubt.message) for doubt in doubts).splitlines():
            print(f"hybrax: warning: {line}", file=sys.stderr)
    return 0 if solution.ok else 1


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "agg")
    # Python would wait for the compiled run to end.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(main())
