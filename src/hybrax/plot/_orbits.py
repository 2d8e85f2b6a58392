"""A periodic orbit, its multipliers, and a branch of orbits."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._orbits.branch import Branch
from .._orbits.result import Orbit
from .._simulate.solution import Solution, on_vectors
from . import _style as style
from ._style import Axes, ColorType
from ._trajectories import phase_portrait, time_series

# A multiplier beyond this modulus is drawn at it, or the unit circle would shrink to a dot.
FARTHEST = 3.0
MARKERS = {"period doubling": "D", "fold": "o", "Neimark-Sacker": "s", "branch point": "^"}
MARKERS |= {
    "grazing": "*",
    "grazing-sliding": "v",
    "crossing-sliding": "<",
    "border collision": "P",
}
MARKERS |= {"switching-sliding": ">", "adding-sliding": "p"}


def orbit(
    orbit: Orbit,
    states: Sequence[int | str] = (0, 1),
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Draws one period as `phase_portrait` does, with `x0` starred.

    A system of one state is drawn against time.

    Returns:
        The axes.

    Example:
        >>> ax = hx.plot.orbit(gait, (0, 2))
    """
    _require_found(orbit)
    if len(orbit._vector) == 1:
        ax = style.new_axes(ax)
        return time_series(orbit.solution, axes=ax, labels=labels, color=color, label=label)[0]
    return phase_portrait(orbit.solution, states, ax=ax, labels=labels, color=color, label=label)


def multipliers(
    orbit: Orbit | Branch,
    *,
    ax: Axes | None = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Draws the multipliers with the unit circle.

    A trivial one is hollow. Those of a branch are coloured by the parameter.

    Returns:
        The axes.

    Example:
        >>> ax = hx.plot.multipliers(gait)
    """
    orbits = orbit.orbits if isinstance(orbit, Branch) else (orbit,)
    _require_found(orbit)
    values = np.array([member.multipliers for member in orbits])
    trivial = np.array([member.trivial for member in orbits])
    far = abs(values) > FARTHEST
    shown = values * FARTHEST / np.maximum(abs(values), FARTHEST)

    ax = style.new_axes(ax, (4.8, 4.4))
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    ax.plot(circle.real, circle.imag, color=style.FAINT, linewidth=1)
    points = shown[~trivial]
    if isinstance(orbit, Branch):
        shades = np.broadcast_to(orbit.values[:, None], values.shape)[~trivial]
        dots = ax.scatter(points.real, points.imag, 12, shades, zorder=3, label=label)
        ax.figure.colorbar(dots, ax=ax, label=orbit.parameter, shrink=0.8)
    else:
        color = style.color(0) if color is None else color
        ax.plot(points.real, points.imag, "o", color=color, label=label)
        for value, place in zip(values[far], shown[far], strict=True):
            text, where = f"|μ| = {abs(value):.3g}", (place.real, place.imag)
            ax.annotate(text, where, (0, 7), textcoords="offset points", ha="center")
    if trivial.any():
        one = shown[trivial][0]
        ax.plot(one.real, one.imag, "o", mfc="white", mec=style.INK, label="trivial")
    ax.set(xlabel="Re μ", ylabel="Im μ", aspect="equal")
    ax.margins(0.15 if far.any() else 0.06)
    style.legend_above(ax)
    return ax


def bifurcation(
    branch: Branch,
    quantity: int | str | Callable[[Orbit], ArrayLike | Sequence[float]] = "period",
    *,
    attractor: tuple[ArrayLike, Solution | ArrayLike] | None = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Draws `quantity` against the parameter.

    Stable orbits are joined by a solid line and the others by a dashed one. Bifurcations are
    marked, and so is an end that is not `ok`. The `branches` that were switched to are drawn too.
    A curve of bifurcations is one line, in the plane of its two parameters.

    Args:
        branch: The result of `continuation` or of `bifurcation_curve`.
        quantity: "period", a state of `x0` by number or label, or a function of an `Orbit`. That
            may return several values, such as one for each step of a gait. A curve has its
            `critical` values in place of "period".
        attractor: What simulation finds, to draw as dots under the branch: some values of the
            parameter, and a row of samples of `quantity` for each. If that is a state, the second
            may be the batch of runs, whose saved rows are the samples.
        labels: A name for every state of the system.
        ax: Existing axes, which may hold other branches.
        color: The colour of the line.
        label: The branch's name in the legend.

    Returns:
        The axes.

    Example:
        >>> ax = hx.plot.bifurcation(branch, lambda orbit: orbit.spectral_radius)
    """
    style.require_single(branch, Branch, "a continuation")
    _require_found(branch)
    family = [(b, *_heights(b, quantity, labels)) for b in (branch, *branch.branches)]
    dots = attractor and _dots(branch, *attractor, quantity, labels)
    ax = style.new_axes(ax, (6.4, 4.2))
    if dots:
        ax.plot(*dots, ".", color=style.INK, ms=1, alpha=0.4, rasterized=True, label="attractor")
    # Curves of several kinds often share their axes, and so each kind has a colour of its own.
    usual = style.color([*MARKERS].index(branch._curve[0]) if branch._curve else 0)
    for member, _, heights in family:
        _draw_branch(ax, member, heights, usual if color is None else color, label)
    ax.set(xlabel=branch.parameter, ylabel=family[0][1])
    style.legend_above(ax)
    return ax


def _draw_branch(
    ax: Axes, branch: Branch, heights: np.ndarray, color: ColorType, label: str | None
) -> None:
    # A bifurcation is neither stable nor unstable, so a line takes after its other end.
    stable = branch.stable[:-1] | branch.stable[1:]
    if branch._curve is not None:
        name = label or branch._curve[0]
        ax.plot(branch.values, heights, color=color, lw=1.5, label=name)
    for run in np.split(np.arange(len(stable)), np.flatnonzero(np.diff(stable)) + 1):
        if len(run) and branch._curve is None:
            rows, solid = slice(run[0], run[-1] + 2), stable[run[0]]
            word = "stable" if solid else "not stable"
            line, word = "-" if solid else "--", f"{label}: {word}" if label else word
            ax.plot(branch.values[rows], heights[rows], line, color=color, lw=1.5, label=word)

    def mark(row: int, marker: str, **pen: Any) -> None:
        ax.plot(np.full(heights.shape[1], branch.values[row]), heights[row], marker, **pen)

    for kind, _, member in branch.bifurcations:
        row = next(i for i, other in enumerate(branch.orbits) if other is member)
        pen = {
            "mfc": style.GUARD,
            "mec": style.INK,
            "mew": 0.6,
            "ms": 10 if kind == "grazing" else 6,
        }
        mark(row, MARKERS[kind], **pen, zorder=3, label=kind)
    if not branch.ok:
        end = "end of a curve" if branch._curve else branch.reason.replace("_", " ")
        mark(-1, "X", color=style.FAILURE, markersize=8, label=end)


def _dots(
    branch: Branch,
    values: ArrayLike,
    samples: Solution | ArrayLike,
    quantity: object,
    labels: Sequence[str] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The place of each sample of an attractor."""
    if isinstance(samples, Solution):
        if not isinstance(quantity, int | str) or quantity == "period":
            raise TypeError("The attractor can be a batch of runs only if quantity is a state.")
        samples = on_vectors(samples)[0].xs[..., _state(branch, quantity, labels)[1]]
    values, samples = np.asarray(values), np.asarray(samples)
    if values.ndim != 1 or samples.shape[:1] != values.shape:
        raise ValueError(
            "attractor must be a vector of values and a row of samples for each, but they have the "
            f"shapes {values.shape} and {samples.shape}."
        )
    return np.repeat(values, samples.size // len(values)), samples.ravel()


def _state(branch: Branch, state: int | str, labels: Sequence[str] | None) -> tuple[str, int]:
    """The name and the number of a state."""
    own = branch.orbits[0]._labels
    names = style.state_labels(own if labels is None else labels, len(own))
    number = style.state_index(state, names)
    return names[number], number


def _heights(
    branch: Branch,
    quantity: int | str | Callable[[Orbit], object],
    labels: Sequence[str] | None,
) -> tuple[str, np.ndarray]:
    """The name of `quantity`, and a row of its values for each orbit."""
    if callable(quantity):
        rows = [np.ravel(np.asarray(quantity(member), float)) for member in branch.orbits]
        heights = np.full((len(rows), max(map(len, rows))), np.nan)
        for height, row in zip(heights, rows, strict=True):
            height[: len(row)] = row
        name = getattr(quantity, "__name__", "")
        return name.replace("_", " ") if name.isidentifier() else "", heights
    if quantity == "period" and branch._curve and branch.critical is not None:
        return branch._curve[1], branch.critical[:, None]
    if quantity == "period":
        return "period", branch.periods[:, None]
    name, state = _state(branch, quantity, labels)
    return name, np.array([[member._vector[state]] for member in branch.orbits])


def _require_found(result: Orbit | Branch) -> None:
    if isinstance(result, Branch):
        if not result.orbits:
            raise ValueError(f"The branch is empty. {result.message}")
        return
    style.require_single(result, Orbit, "periodic_orbit")
    if not result.ok:
        raise ValueError(f"There is no orbit to draw. {result.message} Its .solution can be drawn.")
