"""One run, against time and in the plane of two states."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.outcomes import EventKind
from .._simulate.solution import Solution
from . import _style as style
from ._polyline import Polyline, polyline_of
from ._style import Axes, ColorType, plt

MOST_PANELS = 8
# Agg overflows on one long path that crosses the picture many times, so lines are cut up.
LONGEST_LINE = 20_000
MARKERS: dict[EventKind, dict[str, Any]] = {
    EventKind.JUMP: {"marker": "o", "markersize": 3, "markerfacecolor": style.INK},
    EventKind.SLIDE: {"marker": "D", "markersize": 5, "markerfacecolor": style.GUARD},
    EventKind.REST: {"marker": "s", "markersize": 5.5, "markerfacecolor": style.GUARD},
    EventKind.RELEASE: {"marker": "^", "markersize": 6.5, "markerfacecolor": "white"},
}
SHADE: dict[str, Any] = {"color": style.GUARD, "alpha": 0.22, "lw": 0, "label": "on a guard"}
HALO = {"color": style.GUARD, "alpha": 0.45, "lw": 5, "zorder": 1.5, "solid_capstyle": "butt"}
# With more events than this their markers shrink, or they would bury the line.
CROWD = 100


def time_series(
    solution: Solution,
    states: Sequence[int | str] | None = None,
    *,
    labels: Sequence[str] | None = None,
    axes: Axes | Sequence[Axes] | np.ndarray | None = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> list[Axes]:
    """Draws states against time, one a panel.

    The line has a colour for each mode, events are marked, and time on a guard is shaded. A new
    figure of a `SwitchedSystem` has one more panel, with the side of each surface.

    Args:
        solution: One run, with more than its final point saved. It may have failed.
        states: The states to draw, by number or label. By default, the first eight.
        labels: A name for every state of the system. Those of a tree are like "q[0]" by default.
        axes: One existing axes for each state drawn.
        color: One colour for all modes, to tell this run from others on the same axes.
        label: The run's name in the legend.

    Returns:
        The panels.

    Example:
        >>> height, speed = hx.plot.time_series(hx.models.bouncing_ball().simulate())
    """
    path = polyline_of(solution)
    names = style.state_labels(path.labels if labels is None else labels, path.xs.shape[1])
    wanted = range(min(len(names), MOST_PANELS)) if states is None else states
    wanted = [wanted] if isinstance(wanted, int | str) else wanted
    chosen = [style.state_index(state, names) for state in wanted]
    if not chosen:
        raise ValueError("states must name at least one state.")
    if axes is None:
        panels = _new_panels(len(chosen), path)
    else:
        panels = list(np.ravel(np.asarray(axes)))
        if len(panels) < len(chosen):
            raise ValueError(f"Got {len(panels)} axes for {len(chosen)} states.")

    spans = path.spans(path.on_guard)
    for ax, state in zip(panels, chosen, strict=False):
        _draw(style.tidy(ax), solution, path, path.ts, path.xs[:, state], color, label)
        if len(spans):
            # Matplotlib would otherwise take the shade's height for data.
            limits = ax.dataLim.frozen()
            ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **SHADE)
            ax.dataLim.set(limits)
        ax.set_ylabel(names[state])
        ax.margins(x=0.01)
    panels[-1].set_xlabel("t")
    style.legend_above(panels[0])
    _caption(panels[-1], solution)
    return panels


def phase_portrait(
    solution: Solution,
    states: Sequence[int | str] = (0, 1),
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Draws the second of `states` against the first.

    Flow is a solid line, with a colour for each mode and a halo while on a guard. Jumps are dotted.
    The other arguments are those of `time_series`.

    Returns:
        The axes.

    Example:
        >>> ax = hx.plot.phase_portrait(hx.models.bouncing_ball().simulate())
    """
    path = polyline_of(solution)
    names = style.state_labels(path.labels if labels is None else labels, path.xs.shape[1])
    if len(names) < 2 or np.isscalar(states) or len(states) != 2:
        raise ValueError(
            f"A phase portrait needs two states, but got states={states!r} of a solution with "
            f"{len(names)}. For a single state, use time_series."
        )
    across, up = (style.state_index(state, names) for state in states)
    ax = style.new_axes(ax)
    x, y = path.xs[:, across], path.xs[:, up]
    _draw(ax, solution, path, x, y, color, label)
    _lines(ax, path, path.flows & path.on_guard, x, y, label="on a guard", **HALO)
    ax.plot(x[0], y[0], "*", color=style.INK, markersize=8, label="start")
    ax.set(xlabel=names[across], ylabel=names[up])
    style.legend_above(ax)
    _caption(ax, solution)
    return ax


def _new_panels(count: int, path: Polyline) -> list[Axes]:
    heights = [max(1.3, 3.0 / count)] * count
    if path.signs is not None:
        heights.append(min(0.3 + 0.22 * path.signs.shape[1], 3.0))
    figure = plt.figure(figsize=(8, sum(heights) + 0.8), layout="constrained")
    panels = list(
        figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    )
    figure.align_ylabels()
    if path.signs is not None:
        _surfaces(panels[-1], path, path.signs)
    return panels


def _surfaces(ax: Axes, path: Polyline, signs: np.ndarray) -> None:
    """A lane for each surface, coloured by the side that the state is on."""
    for lane, s in enumerate(signs.T):
        for name, chosen, color in (
            ("positive", s >= 1, style.FAINT),
            ("negative", s <= -1, "#DDDDDD"),
            ("on the surface", abs(s) < 1, style.GUARD),
        ):
            ax.broken_barh(path.spans(chosen), (lane - 0.4, 0.8), color=color, lw=0, label=name)
    count = signs.shape[1]
    ax.set(ylabel="surface", ylim=(count - 0.5, -0.5), yticks=range(0, count, 1 + count // 12))
    ax.spines[["top", "right"]].set_visible(False)
    style.legend_above(ax)


def _draw(
    ax: Axes,
    solution: Solution,
    path: Polyline,
    x: np.ndarray,
    y: np.ndarray,
    color: ColorType | None,
    label: str | None,
) -> None:
    """Flow, jumps, events and a failure, in the coordinates `x` and `y` of the path's points."""
    by_mode = color is None and len(solution.mode_names) > 1
    for mode in np.unique(path.modes):
        name = str(solution.mode_names[mode])
        pen: dict[str, Any] = {
            "color": style.color(mode) if color is None else color,
            "label": (name if label is None else f"{label}: {name}") if by_mode else label,
        }
        _lines(ax, path, path.flows & (path.modes == mode), x, y, linewidth=1.3, **pen)
        unsure = np.flatnonzero(~path.logged & (path.modes == mode)) + 1
        if len(unsure):
            ax.plot(x[unsure], y[unsure], ".", markersize=1.5, **pen)

    events = path.kinds >= 0
    moved = events & ((np.diff(x) != 0) | (np.diff(y) != 0))
    _lines(ax, path, moved, x, y, color=style.FAINT, linestyle=":", linewidth=1, zorder=1.8)
    for kind, marker in MARKERS.items():
        landings = np.flatnonzero(path.kinds == kind) + 1
        if len(landings):
            scale = 1 if len(landings) <= CROWD else 0.5
            pen = marker | {"markersize": scale * marker["markersize"], "markeredgewidth": 0.6}
            ax.plot(x[landings], y[landings], ls="", mec=style.INK, label=kind.name.lower(), **pen)
    if not solution.ok:
        ax.plot(x[-1], y[-1], "X", color=style.FAILURE, markersize=8, label="failure")


def _lines(
    ax: Axes, path: Polyline, chosen: np.ndarray, x: np.ndarray, y: np.ndarray, **pen: Any
) -> None:
    x, y = path.line(chosen, x), path.line(chosen, y)
    for start in range(0, len(x) - 1, LONGEST_LINE):
        part = slice(start, start + LONGEST_LINE + 1)
        ax.plot(x[part], y[part], **pen)


def _caption(ax: Axes, solution: Solution) -> None:
    """Says under the axes what the picture cannot show."""
    notes = [] if solution.ok else [solution.message]
    if (missing := int(solution.events.count) - len(solution.events.ts)) > 0:
        notes.append(
            f"{missing} events did not fit the log, so later rows are drawn as dots. Raise "
            "max_events to join them."
        )
    if notes:
        text = textwrap.fill(" ".join(notes), int(14 * ax.bbox.width / ax.figure.dpi))
        note = ax.annotate(text, (0.5, 0), xycoords=ax.xaxis.label, ha="center", va="top")
        note.set(color=style.FAILURE, fontsize="small", parse_math=False)
