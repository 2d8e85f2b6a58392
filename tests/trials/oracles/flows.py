"""SciPy's DOP853 up to the first event, from which oracles with hand-written modes are made."""

import numpy as np
from scipy.integrate import DOP853
from scipy.optimize import brentq

TOLERANCE = 1e-12
# `solve_ivp` reads an event function only at the ends of a step, and so misses a short excursion.
SAMPLES = np.linspace(0, 1, 33)
# A mode often starts on the surface that ends it, where the function is zero up to this noise.
NOISE = 10 * TOLERANCE
MOST_EVENTS = 1000


class Motion:
    """The time, the state, the largest magnitude of each entry so far, and the modes passed."""

    def __init__(self, x0, t1):
        self.t, self.t1, self.x = 0.0, t1, np.array(x0, float)
        self.sizes = np.abs(self.x)
        self.modes = []

    def flow(self, mode, field, *margins) -> int | None:
        """Follows `field(t, x)` while every `margin(t, x)` is positive.

        The margins must take arrays of times, with the states in columns. Returns the index of the
        one that ended the mode, or None at `t1`.
        """
        self.modes.append(mode)
        if len(self.modes) > MOST_EVENTS:
            raise RuntimeError("The oracle switches without end.")
        solver = DOP853(field, self.t, self.x, self.t1, rtol=TOLERANCE, atol=TOLERANCE / 100)
        while solver.status == "running":
            solver.step()
            path = solver.dense_output()
            ts = solver.t_old + SAMPLES * (solver.t - solver.t_old)
            xs = path(ts)
            roots = [(_first_root(g, path, ts, xs), i) for i, g in enumerate(margins)]
            t, which = min(roots, default=(np.inf, None))
            self.sizes = np.maximum(self.sizes, np.abs(xs[:, ts <= t]).max(axis=1))
            if np.isfinite(t):
                self.t, self.x = t, path(t)
                return which
        if solver.status == "failed":
            raise RuntimeError("The oracle's integrator failed.")
        self.t, self.x = self.t1, solver.y
        return None


def _first_root(margin, path, ts, xs) -> float:
    values = margin(ts, xs)
    negative = np.flatnonzero(values[1:] < -NOISE)
    if not negative.size:
        return np.inf
    end = ts[1 + negative[0]]
    inside = ts[(values > NOISE) & (ts < end)]
    if not inside.size:  # The mode may be shorter than one sample.
        closer = ts[0] + (end - ts[0]) * 0.5 ** np.arange(30, 0, -1)
        inside = closer[margin(closer, path(closer)) > NOISE]
    if not inside.size:
        return ts[0]
    return brentq(lambda t: margin(t, path(t)), inside[-1], end, xtol=1e-15)
