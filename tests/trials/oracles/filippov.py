"""Filippov's motion for a field that jumps across one surface."""

import numpy as np

from ..references import Answer
from .flows import Motion


def solve(field, surface, normal, x0, t1) -> Answer:
    """The state at `t1` of x' = field(t, x, side), where side is the sign of surface(x).

    `normal(x)` is the surface's gradient. All three must take states in columns too. The side 0 is
    a slide, under the mixture of the two fields that keeps the state on the surface. It lasts while
    both push towards the surface.
    """

    def approach(t, x, side):
        return -side * np.sum(normal(x) * field(t, x, side), axis=0)

    def sliding(t, x):
        above, below, n = field(t, x, 1), field(t, x, -1), normal(x)
        return above + (below - above) * (n @ above) / (n @ (above - below))

    def side_taken(t, x):
        return next((side for side in (1, -1) if approach(t, x, side) < 0), 0)

    motion = Motion(x0, t1)
    side = int(np.sign(surface(motion.x))) or side_taken(0.0, motion.x)
    while motion.t < t1:
        if side == 0:
            margins = (lambda t, x: approach(t, x, 1), lambda t, x: approach(t, x, -1))
            side = 1 if motion.flow(0, sliding, *margins) == 0 else -1
        else:
            motion.flow(
                side, lambda t, x, s=side: field(t, x, s), lambda t, x, s=side: s * surface(x)
            )
            side = 0 if approach(motion.t, motion.x, -side) > 0 else -side
    return Answer(motion.x, motion.sizes, tuple(motion.modes))


def block(p) -> Answer:
    """x'' = −stiffness x − damping x' + force sin(frequency t) − friction sign x'."""

    def field(t, x, side):
        push = p["force"] * np.sin(p["frequency"] * t) - p["friction"] * side
        return np.array([x[1], push - p["stiffness"] * x[0] - p["damping"] * x[1]])

    def normal(x):
        return np.array([0 * x[0], 1 + 0 * x[0]])

    return solve(field, lambda x: x[1], normal, p["x0"], p["t1"])


def random_system(p) -> Answer:
    """x' = (A + s B) x + s jump + drive sin(frequency t), s = sign(normal · x + bend |x|² / 2)."""

    def field(t, x, side):
        drive = np.multiply.outer(np.sin(p["frequency"] * t), p["drive"])
        return (p["A"] + side * p["B"]) @ x + (side * p["jump"] + drive).T

    def surface(x):
        return p["normal"] @ x + p["bend"] * np.sum(x * x, axis=0) / 2

    return solve(field, surface, lambda x: (p["normal"] + p["bend"] * x.T).T, p["x0"], p["t1"])
