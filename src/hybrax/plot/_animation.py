"""A run as a moving picture."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from matplotlib.animation import AbstractMovieWriter, FuncAnimation
from matplotlib.artist import Artist
from matplotlib.transforms import Bbox

from .._simulate.solution import Solution, on_vectors
from ._polyline import polyline_of
from ._style import Axes, plt

MOST_FRAMES = 300
WIDTH = 6.4  # Inches.


class Animation(FuncAnimation):
    """Plays in a notebook, and needs no other program to `save` a GIF."""

    def _repr_html_(self) -> str:
        return self.to_jshtml()

    def save(
        self,
        filename: str | Path,
        writer: AbstractMovieWriter | str | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        gif = writer is None and str(filename).lower().endswith(".gif")
        super().save(filename, "pillow" if gif else writer, *args, **kwargs)


def animate(
    solution: Solution,
    draw: Callable[[Axes, float, PyTree], object],
    *,
    fps: float = 25,
    duration: float | None = None,
) -> FuncAnimation:
    """Animates a run, with equal scales and a view that holds all of it.

    Args:
        solution: One run. Frames between its rows and events are interpolated along straight lines.
        draw: A function `(ax, t, x)` that draws one state on empty axes. It may set their limits.
        fps: The frames in a second.
        duration: The seconds that it plays for. By default the run's own time, from 2 to 12.

    Returns:
        A Matplotlib animation, which plays in a notebook and has `save("run.gif")`.

    Example:
        >>> box = hx.models.tumbling_box()
        >>> film = hx.plot.animate(box.simulate(), box.draw)
    """
    if not callable(draw):
        raise TypeError(f"draw must be a function (ax, t, x), but is {draw!r}.")
    path, layout = polyline_of(solution), on_vectors(solution)[1]
    if duration is None:
        duration = float(np.clip(path.ts[-1] - path.ts[0], 2, MOST_FRAMES / 25))
    if not (0 < fps < np.inf and 0 < duration < np.inf):
        raise ValueError(f"fps and duration must be positive, but are {fps} and {duration}.")
    ts = np.linspace(path.ts[0], path.ts[-1], max(round(fps * duration), 2))
    xs = np.stack([np.interp(ts, path.ts, column) for column in path.xs.T], 1)
    figure, ax = plt.subplots(layout="constrained")
    plt.close(figure)  # Or a notebook would show a still beside the animation.

    def drawn(frame: int) -> Bbox:
        ax.clear()
        draw(
            ax,
            float(ts[frame]),
            jax.tree.map(np.asarray, layout.tree(xs[frame])) if layout else xs[frame],
        )
        return ax.dataLim.frozen()

    view = Bbox.union([drawn(frame) for frame in np.linspace(0, len(ts) - 1, 30).astype(int)])
    if not np.all(np.isfinite(view.extents)):
        view = Bbox.unit()
    view = view.padded(0.06 * max(*view.size) or 1)
    own = ax.viewLim
    width, height = (
        view if auto else own for auto in (ax.get_autoscalex_on(), ax.get_autoscaley_on())
    )
    figure.set_size_inches(WIDTH, 0.7 + WIDTH * np.clip(abs(height.height / width.width), 0.2, 0.8))

    def show(frame: int) -> list[Artist]:
        drawn(frame)
        if ax.get_autoscalex_on():
            ax.set_xlim(*view.intervalx)
        if ax.get_autoscaley_on():
            ax.set_ylim(*view.intervaly)
        ax.set_aspect("equal")
        ax.set_title(f"t = {ts[frame]:.{max(0, 2 - int(np.log10(np.ptp(ts) or 1)))}f}", loc="left")
        return []

    show(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # So that the axes do not move from frame to frame.
    return Animation(figure, show, len(ts), interval=1000 / fps)
