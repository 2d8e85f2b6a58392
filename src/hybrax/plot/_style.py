"""What all figures share. The other modules get Matplotlib from here."""

from collections.abc import Sequence

import numpy as np

from .._jax.arrays import is_traced

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType
except ModuleNotFoundError as error:
    if (error.name or "").partition(".")[0] != "matplotlib":
        raise
    raise ModuleNotFoundError(
        "Plots need Matplotlib: install hybrax with its `plot` extra, or `pip install matplotlib`.",
        name="matplotlib",
    ) from None

__all__ = ["Axes", "ColorType", "plt"]

# From the palette of Okabe and Ito, which survives colour blindness.
COLORS = ("#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
GUARD = "#E69F00"
FAILURE = "#C00000"
INK = "#222222"
FAINT = "#888888"


def require_single(result: object, kind: type, source: str) -> None:
    """Refuses all but one finished `result` of this `kind`, which comes from `source`."""
    if not isinstance(result, kind):
        got = type(result).__name__
        raise TypeError(f"Expected the {kind.__name__} of {source}, but got a {got}.")
    if is_traced(result):
        raise TypeError("A result cannot be drawn under jit, vmap or grad. Return it first.")
    if shape := np.shape(getattr(result, "ok", True)):
        raise ValueError(
            f"This is a batch of shape {shape}. Draw one member at a time: "
            f"jax.tree.map(lambda leaf: leaf[i], {kind.__name__.lower()})."
        )


def color(index: int) -> ColorType:
    """The colour of the series or mode numbered `index`."""
    extra = index - len(COLORS)
    return COLORS[index] if extra < 0 else plt.get_cmap("tab20b")(7 * extra % 20)


def tidy(ax: Axes) -> Axes:
    """Gives `ax` the common look, without touching Matplotlib's global settings."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.5)
    ax.set_axisbelow(True)
    return ax


def new_axes(ax: Axes | None = None, size: tuple[float, float] = (5.5, 4.2)) -> Axes:
    """`ax`, or else the axes of a new figure."""
    return tidy(plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax)


def legend_above(ax: Axes) -> None:
    """A legend that hides no data, with each label once."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if entries:
        inches = ax.bbox.width / ax.figure.dpi
        columns = max(1, int(inches / (0.45 + 0.06 * sum(map(len, entries)) / len(entries))))
        ax.legend(
            entries.values(),
            entries.keys(),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            borderaxespad=0.2,
            columnspacing=1.0,
            handlelength=1.4,
            handletextpad=0.4,
            fontsize="small",
            frameon=False,
        )


def state_labels(labels: Sequence[str] | None, count: int) -> list[str]:
    """A name for each of `count` states."""
    if labels is None:
        return [f"x[{index}]" for index in range(count)]
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(f"labels must name each of the {count} states, but is {labels!r}.")
    return list(labels)


def state_index(state: int | str, labels: Sequence[str]) -> int:
    """The number of a state that is given by its number or its label."""
    if isinstance(state, str):
        if state not in labels:
            raise ValueError(f"Unknown state {state!r}. The labels are {', '.join(labels)}.")
        return labels.index(state)
    if not -len(labels) <= state < len(labels):
        raise ValueError(f"There is no state {state}: the solution has {len(labels)}.")
    return state % len(labels)
