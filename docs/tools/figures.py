"""Draws the pictures of the manual. `make figures` runs it, and ARGS names some of them."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image, ImageSequence

import hybrax as hx

IMAGES = Path(__file__).parents[1] / "images"
BLUE, AMBER, GREY = "#0072b2", "#e69f00", "#666666"


def save_gif(film, name):
    """Saves with one short palette, so that the file holds only what changes between frames."""
    film.save(IMAGES / name, dpi=100)
    with Image.open(IMAGES / name) as gif:
        duration = gif.info["duration"]
        frames = [frame.convert("RGB") for frame in ImageSequence.Iterator(gif)]
    palette = frames[-1].quantize(32, Image.Quantize.MAXCOVERAGE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(IMAGES / name, save_all=True, append_images=rest, duration=duration, loop=0)


def ball():
    """The ball of the README, drawn with time to the right."""
    sol = hx.models.bouncing_ball().simulate()
    ts, heights, resting = np.asarray(sol.ts), np.asarray(sol.xs[:, 0]), np.asarray(sol.on_guard)

    def draw(ax, t, x):
        ax.axhline(0, color=GREY, linewidth=1)
        ax.plot(ts[ts <= t], heights[ts <= t], color=BLUE)
        ax.plot(ts[resting & (ts <= t)], heights[resting & (ts <= t)], color=AMBER, linewidth=4)
        ax.plot(t, x[0], "o", color=BLUE, markersize=10)
        ax.annotate("Zeno time", (3 * 2**0.5, 0.05), (3 * 2**0.5, 0.55), **_pointer())
        ax.set(xlim=(-0.15, 6.15), ylim=(-0.15, 1.15), ylabel="height", yticks=[0, 1])
        ax.spines[["top", "right"]].set_visible(False)

    save_gif(hx.plot.animate(sol, draw, fps=20, duration=5), "ball.gif")


def box():
    example = hx.models.tumbling_box()
    save_gif(hx.plot.animate(example.simulate(), example.draw), "box.gif")


def die():
    example = hx.models.die()
    save_gif(hx.plot.animate(example.simulate(t1=1.2), example.draw), "die.gif")


def pendulum():
    example = hx.models.double_pendulum()
    panels = hx.plot.time_series(example.simulate(), ["theta2", "omega2"], labels=example.labels)
    panels[0].figure.savefig(IMAGES / "pendulum.png")


def _pointer():
    return {"ha": "center", "arrowprops": {"arrowstyle": "->", "color": GREY}}


def glossary():
    """Three runs of two modes, whose guard is the line x[1] = 0."""
    system = hx.HybridSystem(
        {
            "below": lambda t, x, u, p: jnp.array([1.0, 1.4 - 0.5 * x[0]]),
            "above": lambda t, x, u, p: jnp.array([1.0, -0.7]),
        },
        [
            hx.Edge("below", "above", lambda t, x, p: x[1]),
            hx.Edge("above", "below", lambda t, x, p: -x[1]),
        ],
    )
    drop = hx.Edge("below", "below", lambda t, x, p: x[1], lambda t, x, p: x.at[1].add(-1.0))
    jumping = hx.HybridSystem({"below": system.modes["below"]}, [drop])
    eps, run = 0.4, {"x0": [0.0, -1.1], "t1": 4.2, "h": 0.01}
    panels = {
        "A guard and its reset": hx.simulate(jumping, **run),
        "A slide": hx.simulate(system, **run),
        "A strip": hx.simulate(hx.relax(system, eps), **run),
    }
    figure, axes = plt.subplots(1, 3, figsize=(9.6, 2.9), layout="constrained")
    for ax, (title, sol) in zip(axes, panels.items(), strict=True):
        xs = np.array(sol.xs)
        xs[np.flatnonzero(np.abs(np.diff(xs[:, 1])) > 0.5)] = np.nan
        ax.axhline(0, color="black", linewidth=1)
        ax.plot(*xs.T, color=BLUE, linewidth=2.2, zorder=3)
        ax.set(title=title, xlim=(-0.1, 4.3), ylim=(-1.5, 1.1), xticks=[], yticks=[])
        ax.text(0, -0.06, "guard", va="top")

    jump, slide, strip = axes
    log = panels["A guard and its reset"].events
    jump.plot(*np.stack([log.before[0], log.after[0]]).T, ":", color=BLUE)
    jump.plot(*log.after[0], "o", color=BLUE)
    jump.annotate("the edge fires", log.before[0], (1.6, 0.6), **_pointer())
    jump.text(log.after[0, 0] + 0.1, -0.4, "reset")
    jump.text(4.2, 0.1, "g > 0", ha="right", color=GREY)
    jump.text(4.2, -0.25, "g < 0", ha="right", color=GREY)

    sol = panels["A slide"]
    held = np.asarray(sol.xs)[np.asarray(sol.on_guard)]
    slide.plot(*held.T, color=AMBER, linewidth=8, alpha=0.6)
    for x in (1.3, 1.8, 2.3):
        for field in system.modes.values():
            head = np.array([x + 0.15, 0.0])
            velocity = np.asarray(field(0.0, head, None, None))
            head[1] = -0.12 * np.sign(velocity[1])
            slide.annotate("", head, head - 0.45 * velocity, **_pointer())
    slide.text(1.6, 0.6, "both fields push in", ha="center")
    slide.annotate("release", held[-1], (3.1, -0.95), **_pointer())

    strip.axhspan(0, eps, color=AMBER, alpha=0.3, linewidth=0)
    strip.annotate("", (4, 0), (4, eps), arrowprops={"arrowstyle": "<->", "shrinkA": 0})
    strip.text(3.9, eps / 2, "ε", ha="right", va="center")
    strip.text(2.1, 0.6, "the fields blend inside it", ha="center")
    figure.savefig(IMAGES / "glossary.png", dpi=130)


FIGURES = {draw.__name__: draw for draw in (ball, box, die, pendulum, glossary)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("agg")
    for name in sys.argv[1:] or FIGURES:
        FIGURES[name]()
