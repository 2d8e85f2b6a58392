"""What the drawings of the models share."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Space is seen from the side of negative y, a little to the right of it, and from above.
AZIMUTH, ELEVATION = np.radians(20), np.radians(25)
_RIGHT = np.array([np.cos(AZIMUTH), np.sin(AZIMUTH), 0])
_AHEAD = np.array([-np.sin(AZIMUTH), np.cos(AZIMUTH), 0])
_UP = np.sin(ELEVATION) * _AHEAD + np.array([0, 0, np.cos(ELEVATION)])
TO_VIEWER = np.cross(_RIGHT, _UP)


def draw_floor(ax: "Axes") -> None:
    """The line z = 0."""
    ax.axhline(0, color="#777777", linewidth=2, zorder=0)


def seen(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where `points` in space, with a last axis (x, y, z), lie across and up the picture."""
    return points @ _RIGHT, points @ _UP
