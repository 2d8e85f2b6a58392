"""Batches that rest and stick, beside Numba code in which each mode is written out by hand.

The peer is DOP853 with its dense output, on which it finds each event by the Illinois method.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import DOP853

import hybrax as hx

from . import pendulum, precision
from .measuring import Options, duration, speed, table, timed

TARGET, DRIVE, BLOCK_TIME = 1e-7, 0.5, 30.0
A = np.r_[np.pad(DOP853.A, ((0, 0), (0, 4))), np.pad(DOP853.B, (0, 4))[None], DOP853.A_EXTRA]
C, E3, E5, D = np.r_[DOP853.C, 1, DOP853.C_EXTRA], DOP853.E3, DOP853.E5, DOP853.D
FREE, HELD = 1.0, 0.0  # A mode. That of a block which slips is the sign of its speed.
SAMPLES = 4  # The places in a step at which the event function is read.


def _solver(n: int, field: Any, event: Any, jump: Any) -> Callable[..., np.ndarray]:
    """For `field(t, x, mode, p, out)`, the `event(t, x, mode, p)` that rises through zero, and the
    `jump(t, x, mode, p)`, which changes x and gives the next mode.
    """

    @numba.njit(inline="always")
    def stages(first, last, t, x, h, mode, p, k, y):
        for s in range(first, last):
            for i in range(n):
                total = 0.0
                for j in range(s):
                    total += A[s, j] * k[j, i]
                y[i] = x[i] + h * total
            field(t + C[s] * h, y, mode, p, k[s])

    @numba.njit
    def dense(s, x, terms, y):
        for i in range(n):
            total = 0.0
            for j in range(6, -1, -1):
                total = (total + terms[j, i]) * (s if j % 2 == 0 else 1 - s)
            y[i] = x[i] + total

    @numba.njit
    def located(t, x, h, mode, p, terms, y):
        """The share of the step at which the event is, or 2."""
        low, below = 0.0, min(event(t, x, mode, p), -1e-300)
        for part in range(1, SAMPLES + 1):
            high = part / SAMPLES
            dense(high, x, terms, y)
            above = event(t + high * h, y, mode, p)
            if above > 0:
                break
            low, below = high, above
        if above <= 0:
            return 2.0
        side = 0
        while high - low > 1e-12 * high and high > 1e-13:
            s = (
                (low + high) / 2
                if below > -1e-14 * above
                else (low * above - high * below) / (above - below)
            )
            s = min(max(s, low + 4e-13 * high), high - 4e-13 * high)
            dense(s, x, terms, y)
            value = event(t + s * h, y, mode, p)
            if value > 0:
                high, above, below, side = s, value, below / 2 if side > 0 else below, 1
            else:
                low, below, above, side = s, value, above / 2 if side < 0 else above, -1
        dense(high, x, terms, y)
        return high

    @numba.njit(error_model="numpy")
    def run(x, mode, p, t1, tolerance):
        k, terms, y, end = np.empty((16, n)), np.empty((7, n)), np.empty(n), np.empty(n)
        t, h = 0.0, 0.1
        field(t, x, mode, p, k[0])
        while t < t1:
            h = min(h, t1 - t, t1 / 20)
            stages(1, 13, t, x, h, mode, p, k, end)
            fine = coarse = 0.0
            for i in range(n):
                scale, a, b = tolerance * (1 + max(abs(x[i]), abs(end[i]))), 0.0, 0.0
                for j in range(13):
                    a, b = a + E5[j] * k[j, i], b + E3[j] * k[j, i]
                fine, coarse = fine + (a / scale) ** 2, coarse + (b / scale) ** 2
            error = h * fine / math.sqrt(n * (fine + 0.01 * coarse) + 1e-300)
            factor = min(10.0, max(0.2, 0.9 * (error + 1e-300) ** -0.125))
            if error <= 1:
                stages(13, 16, t, x, h, mode, p, k, y)
                for i in range(n):
                    terms[0, i] = change = end[i] - x[i]
                    terms[1, i] = h * k[0, i] - change
                    terms[2, i] = 2 * change - h * (k[0, i] + k[12, i])
                    for row in range(4):
                        terms[3 + row, i] = 0.0
                        for j in range(16):
                            terms[3 + row, i] += h * D[row, j] * k[j, i]
                share = located(t, x, h, mode, p, terms, y)
                if share <= 1:
                    t, x[:], factor = t + share * h, y, min(factor, max(2 * share, 1e-3))
                    mode = jump(t, x, mode, p)
                    field(t, x, mode, p, k[0])
                else:
                    t, x[:], k[0] = t + h, end, k[12]
            h *= factor

    @numba.njit
    def batch(starts, mode, ps, t1, tolerance):
        ends = starts.copy()
        for i in range(len(ends)):
            run(ends[i], mode, ps[i], t1, tolerance)
        return ends

    return batch


@numba.njit(inline="always")
def _accelerations(x):
    a, da, b, db = x[0], x[1], x[2], x[3]
    cos, sin, lower = math.cos(b), math.sin(b), math.sin(a + b) / 2
    m11, m12, m22 = 5 / 3 + cos, 1 / 3 + cos / 2, 1 / 3
    first, second = sin * (da + db / 2) * db - 1.5 * math.sin(a) - lower, -sin * da**2 / 2 - lower
    det = m11 * m22 - m12**2
    return (m22 * first - m12 * second) / det, (m11 * second - m12 * first) / det


@numba.njit
def _swing(t, x, mode, slowest, out):
    out[0], out[2] = x[1], x[3]
    out[1], out[3] = (-0.75 * math.sin(x[0]), 0.0) if mode == HELD else _accelerations(x)


@numba.njit
def _on_stop(t, x, mode, slowest):
    return _accelerations(x)[1] if mode == HELD else -x[2]


@numba.njit
def _struck(t, x, mode, slowest):
    if mode == HELD:
        return FREE
    c = pendulum.RESTITUTION if abs(x[3]) > slowest else 0.0
    x[1], x[2], x[3] = x[1] + pendulum.COUPLING * (1 + c) * x[3], 0.0, -c * x[3]
    return HELD if c == 0 and _accelerations(x)[1] < 0 else FREE


@numba.njit
def _slip(t, x, mode, friction, out):
    out[0], out[1] = x[1], abs(mode) * (math.cos(DRIVE * t) - x[0]) - mode * friction


@numba.njit
def _turns(t, x, mode, friction):
    return abs(math.cos(DRIVE * t) - x[0]) - friction if mode == HELD else -mode * x[1]


@numba.njit
def _turned(t, x, mode, friction):
    force, x[1] = math.cos(DRIVE * t) - x[0], 0.0
    return math.copysign(1.0, force) if abs(force) > friction else HELD


def _rubbed(t: Any, x: Any, u: Any, p: Any) -> Any:
    return jnp.array([x[1], jnp.cos(DRIVE * t) - x[0] - p * jnp.sign(x[1])])


def _row(name: str, end: Any, members: np.ndarray, peers: list[Any], exact: Any) -> list[str]:
    """`end(member, rtol)` is ours, and each of the `peers` takes a tolerance."""
    ours = functools.partial(jax.jit(jax.vmap(end, (0, None))), members)
    best = []
    for side in ([ours], peers):
        ladders = [
            precision.climb(run, precision.tolerances(5, 13), exact, TARGET, 1) for run in side
        ]
        point = precision.cheapest(ladders, TARGET)
        run = next(run for run, ladder in zip(side, ladders, strict=True) if point in ladder)
        best.append(point._replace(seconds=timed(run, point.setting).warm))
    cells = [f"{duration(p.seconds)}, error {p.error:.0e}" for p in best]
    return [name, *cells, speed(best[1].seconds, best[0].seconds)]


def batches(options: Options) -> str:
    """Each side has its loosest tolerance that meets the target. The peer is also the reference."""
    count, example = (
        16 if options.quick else 1024,
        hx.models.double_pendulum(c=pendulum.RESTITUTION),
    )
    starts, solver = (
        np.outer(np.linspace(0.99, 1.01, count), example.x0),
        _solver(4, _swing, _on_stop, _struck),
    )

    def swung(slowest: float) -> Callable[[float], np.ndarray]:
        return functools.partial(solver, starts, FREE, np.full(count, slowest), pendulum.T1)

    def swing(x0: Any, rtol: Any) -> Any:
        run = {"t1": pendulum.T1, "params": example.params, "save": "final"}
        return hx.simulate(example.system, x0, rtol=rtol, **run).xs[-1]

    frictions = np.linspace(0.3, 0.7, count)
    slid = functools.partial(
        _solver(2, _slip, _turns, _turned), np.zeros((count, 2)), FREE, frictions, BLOCK_TIME
    )

    def slide(friction: Any, rtol: Any) -> Any:
        run = {"t1": BLOCK_TIME, "params": friction, "save": "final"}
        return hx.simulate(_rubbed, [0.0, 0.0], rtol=rtol, **run).xs[-1]

    peers = [swung(slowest) for slowest in (1e-2, 1e-3, 1e-4)]
    rows = [
        _row(f"{count} pendulums through Zeno", swing, starts, peers, swung(1e-6)(1e-14)),
        _row(f"{count} blocks that stick and slip", slide, frictions, [slid], slid(1e-14)),
    ]
    return table(["", "hybrax", "Numba", "Speed of hybrax"], rows)
