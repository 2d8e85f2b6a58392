"""Work against precision, and the one rule that picks every solver's setting."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from .measuring import ROOT, Options, largest_error, timed

SECONDS_PER_SETTING = 0.1


class Point(NamedTuple):
    """One setting of one solver, with its largest error and its warm time."""

    setting: Any
    error: float
    seconds: float


def climb(
    run: Callable[[Any], Any], settings: Iterable[Any], exact: Any, target: float, beyond: float
) -> list[Point]:
    """Runs ever finer `settings`, until two in a row have errors within `beyond` times `target`."""
    points: list[Point] = []
    for setting in settings:
        timing = timed(run, setting, seconds=SECONDS_PER_SETTING)
        points.append(Point(setting, largest_error(timing.result, exact), timing.warm))
        if len(points) > 1 and max(point.error for point in points[-2:]) <= beyond * target:
            break
    return points


def cheapest(ladders: Iterable[list[Point]], target: float) -> Point:
    """The fastest setting that meets `target`. The next finer one must too, or it was luck."""
    good = [
        point
        for ladder in ladders
        for point, finer in itertools.pairwise(ladder)
        if max(point.error, finer.error) <= target
    ]
    if not good:
        raise RuntimeError(f"No setting has an error within {target:g}.")
    return min(good, key=lambda point: point.seconds)


def step_counts(first: int, last: int) -> list[int]:
    """Counts about a fifth apart."""
    return sorted({n for k in range(80) if first <= (n := round(2 ** (k / 4))) <= last})


def tolerances(first: int, last: int) -> list[float]:
    """From 10^−first to 10^−last, about as far apart in work as `step_counts`."""
    return [m * 10.0**-k for k in range(first, last + 1) for m in (1, 0.3)][:-1]


def plot(
    name: str, title: str, ladders: dict[str, list[Point]], target: float, options: Options
) -> None:
    """Draws the ladders into the manual's images, or else into build/."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.6, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, ladder in ladders.items():
        shown = [point for point in ladder if point.error < 1e-2]
        style = "o-" if label.startswith("hybrax") else "s--"
        errors, times = [max(p.error, 1e-16) for p in shown], [1e3 * p.seconds for p in shown]
        axes.loglog(errors, times, style, label=label, markersize=3.5, linewidth=1)
    axes.axvline(target, color="0.5", linestyle=":", label="required accuracy")
    axes.set(title=title, xlabel="largest error in the final state", ylabel="warm time (ms)")
    axes.invert_xaxis()
    axes.grid(alpha=0.3)
    figure.legend(fontsize=8, loc="outside lower center", ncols=3, frameon=False)
    directory = ROOT / "docs" / "images" if options.write else ROOT / "build"
    directory.mkdir(exist_ok=True)
    figure.savefig(directory / f"work_precision_{name}.png", dpi=110)
