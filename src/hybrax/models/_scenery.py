"""What the drawings of the models share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_floor(ax: "Axes") -> None:
    """The line z = 0."""
    ax.axhline(0, color="#777777", linewidth=2, zorder=0)
