"""The errors of a sweep: as curves with their slopes, and as a map."""

from typing import Literal

import numpy as np

from .._convergence.result import Sweep, curves, fits, series
from . import _style as style
from ._style import Axes, ColorType, plt

SYMBOLS = {"eps": "ε", "h": "h"}
# With more cells than this along a side, their numbers would overlap.
MOST_NUMBERED = 8


def convergence(
    sweep: Sweep,
    along: Literal["eps", "h"] = "h",
    *,
    derivative: bool = False,
    ax: Axes | None = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Draws the error against `along` on logarithmic axes.

    A grid gives a curve for each value of the other variable. The legend has the fitted slopes,
    which are drawn dotted. Under-resolved runs are hollow, and failed ones are crosses at the top.

    Args:
        sweep: The result of `sweep`.
        along: "h" or "eps".
        derivative: Whether to draw the error of the derivative.
        ax: Existing axes.
        color: One colour for all curves. By default each takes the next one on these axes.
        label: The sweep's name in the legend.

    Returns:
        The axes.

    Example:
        >>> ax = hx.plot.convergence(grid, "eps")
    """
    style.require_single(sweep, Sweep, "sweep")
    values, errors = series(sweep, along, derivative)
    hollow, failed = (curves(flags, along) for flags in (sweep.under_resolved, sweep.failed))
    other = "h" if along == "eps" else "eps"
    ax, rising = style.new_axes(ax), np.argsort(values)
    ax.set(xscale="log", yscale="log", xlabel=SYMBOLS[along], ylabel=_quantity(derivative))
    drawn = sum(line.get_gid() == "errors" for line in ax.lines)

    for index, (rate, fitted, _) in enumerate(fits(sweep, along, derivative)):
        names = [] if label is None else [label]
        if sweep.errors.ndim == 2:
            names.append(f"{SYMBOLS[other]} = {getattr(sweep, other)[index]:.3g}")
        names.append("no slope" if np.isnan(rate) else f"slope {rate:.2f}")
        own = style.color(drawn + index) if color is None else color
        row = np.where(np.isfinite(errors[index]) & (errors[index] > 0), errors[index], np.nan)
        ax.plot(
            values[rising], row[rising], "o-", ms=5, label=", ".join(names), gid="errors", color=own
        )
        ax.plot(values[hollow[index]], row[hollow[index]], "o", ms=5, mfc="white", color=own)
        if not np.isnan(rate):
            x, y = values[fitted], row[fitted]
            ax.plot(x, np.exp(np.mean(np.log(y / x**rate))) * x**rate, ":", lw=1, color=own)

    # The key follows the curves in the legend, also those of earlier calls.
    keys = [line for line in ax.lines if line.get_label() == "under-resolved"]
    for key in keys:
        key.remove()
    if keys or hollow.any():
        ax.plot([], [], "o", ms=5, mfc="white", color=style.FAINT, label="under-resolved")
    if failed.any():
        x = values[failed.any(0)]
        top = ax.get_xaxis_transform()
        ax.plot(x, np.full(len(x), 0.97), "X", color=style.FAILURE, transform=top, label="failed")
    style.legend_above(ax)
    return ax


def error_map(sweep: Sweep, *, derivative: bool = False, ax: Axes | None = None) -> Axes:
    """Draws the errors of an ε × h grid as coloured cells.

    Under-resolved runs are hatched, and failed ones crossed out. The arguments are those of
    `convergence`.

    Returns:
        The axes.

    Example:
        >>> ax = hx.plot.error_map(grid)
    """
    style.require_single(sweep, Sweep, "sweep")
    if sweep.eps is None or sweep.errors.ndim != 2:
        raise ValueError("An error map needs a grid of eps and h. Draw this with convergence.")
    cells = np.ix_(np.argsort(sweep.eps), np.argsort(sweep.h))
    errors = series(sweep, "h", derivative)[1][cells]
    shown = np.ma.masked_where(~(np.isfinite(errors) & (errors > 0)), errors)
    low, high = (shown.min(), shown.max()) if shown.count() else (1.0, 1.0)
    low, high = (low, high) if high > low else (low / 2, high * 2)

    ax = style.new_axes(ax)
    ax.grid(False)
    image = ax.imshow(
        shown, cmap="viridis_r", norm="log", vmin=low, vmax=high, origin="lower", aspect="auto"
    )
    ax.figure.colorbar(image, ax=ax, label=_quantity(derivative))
    for axis, values in ((ax.yaxis, sweep.eps), (ax.xaxis, sweep.h)):
        ticks = np.arange(0, len(values), 1 + (len(values) - 1) // MOST_NUMBERED)
        axis.set_ticks(ticks, [f"{value:.2g}" for value in np.sort(values)[ticks]])
    ax.set(xlabel="h", ylabel="ε")

    for i, j in np.argwhere(sweep.under_resolved[cells]):
        cell = plt.Rectangle((j - 0.5, i - 0.5), 1, 1, fill=False, hatch="//", lw=0, ec=style.FAINT)
        ax.add_patch(cell).set_label("under-resolved")
    if sweep.failed.any():
        i, j = np.nonzero(sweep.failed[cells])
        ax.plot(j, i, "X", color=style.FAILURE, markersize=9, label="failed")
    if max(errors.shape) <= MOST_NUMBERED:
        plate = {"boxstyle": "round,pad=0.15", "fc": "white", "lw": 0, "alpha": 0.85}
        for i, j in np.argwhere(~sweep.failed[cells]):
            ax.text(j, i, f"{errors[i, j]:.0e}", ha="center", va="center", size="small", bbox=plate)
    style.legend_above(ax)
    return ax


def _quantity(derivative: bool) -> str:
    return "error of the derivative" if derivative else "error"
