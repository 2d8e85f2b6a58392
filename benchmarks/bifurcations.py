"""A branch of orbits and Lyapunov exponents, beside SciPy with the saltation written by hand.

The model is the impact oscillator x'' + 0.1 x' + x = A cos t, with a wall at x = 1.
"""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import hybrax as hx

from .measuring import Options, duration, in_fresh_process, largest_error, speed, table, timed

DAMPING, RESTITUTION, PERIOD = 0.1, 0.8, 2 * math.pi
GUESS, FIRST, LAST = [-0.6, -0.7], 0.2, 1.0
SETTLING, PERIODS = 20, 100

OSCILLATOR = hx.HybridSystem(
    {"free": lambda t, x, u, p: jnp.array([x[1], p["A"] * jnp.cos(t) - DAMPING * x[1] - x[0]])},
    [
        hx.Edge(
            "free",
            "free",
            lambda t, x, p: x[0] - 1,
            lambda t, x, p: jnp.array([x[0], -RESTITUTION * x[1]]),
        )
    ],
)


def _wall(t, y, amplitude):
    return y[0] - 1


_wall.terminal, _wall.direction = True, 1


def _variational(t, y, amplitude):
    """The state, and the two rows of its derivative."""
    x, v, a, b, c, d = y.tolist()
    return v, amplitude * math.cos(t) - DAMPING * v - x, c, d, -a - DAMPING * c, -b - DAMPING * d


def _one_period(x, frame, amplitude, rtol):
    """The state and the `frame` of disturbances a period later."""
    t, y = 0.0, np.append(x, frame)
    while True:
        options = {"events": _wall, "args": (amplitude,), "rtol": rtol, "atol": rtol / 100}
        run = solve_ivp(_variational, (t, PERIOD), y, "DOP853", **options)
        t, y = run.t[-1], run.y[:, -1]
        if run.status == 0:
            return y[:2], y[2:].reshape(2, 2)
        shear = (1 + RESTITUTION) * (amplitude * math.cos(t) - 1) / y[1]
        saltation = np.array([[-RESTITUTION, 0], [shear, -RESTITUTION]])
        y = np.r_[1 - 1e-15, -RESTITUTION * y[1], (saltation @ y[2:].reshape(2, 2)).ravel()]


def _scipy_branch(amplitudes, x):
    """Newton's method at each amplitude, from a secant. It gives the multipliers' largest size."""
    xs, radii = [], []
    for k, amplitude in enumerate(amplitudes):
        if k > 1:
            x = x + (x - xs[-2]) * (amplitude - amplitudes[k - 1]) / (
                amplitudes[k - 1] - amplitudes[k - 2]
            )
        while True:
            end, monodromy = _one_period(x, np.eye(2), amplitude, 1e-10)
            if abs(end - x).max() < 1e-9:
                break
            x = x - np.linalg.solve(monodromy - np.eye(2), end - x)
        xs.append(x)
        radii.append(abs(np.linalg.eigvals(monodromy)).max())
    return np.array(radii)


def _scipy_exponents(amplitude):
    x, frame, logs = np.zeros(2), np.eye(2), []
    for _ in range(SETTLING + PERIODS):
        x, frame = _one_period(x, frame, amplitude, 1e-8)
        frame, stretches = np.linalg.qr(frame)
        logs.append(np.log(abs(np.diag(stretches))))
    return np.mean(logs[SETTLING:], 0) / PERIOD


def _branch(count):
    jax.config.update("jax_enable_x64", True)
    run = {"params": {"A": FIRST}, "period": PERIOD, "forced": True, "parameter": "A", "to": LAST}
    start = hx.simulate(OSCILLATOR, GUESS, t1=SETTLING * PERIOD, params=run["params"]).xs[-1]

    def follow():
        branch = hx.continuation(OSCILLATOR, start, **run, max_step=(LAST - FIRST) / (count - 4))
        return branch.values, branch.x0s[0], abs(branch.multipliers).max(1)

    ours = timed(follow, seconds=5)
    amplitudes, x0, radii = ours.result
    theirs = timed(_scipy_branch, amplitudes, x0, seconds=5)
    name, gap = f"A branch of {len(radii)} orbits", largest_error(radii, theirs.result)
    return name, ours.first, ours.warm, theirs.warm, gap


def _exponents(count, sampled):
    jax.config.update("jax_enable_x64", True)
    run = {"t1": (SETTLING + PERIODS) * PERIOD, "transient": SETTLING * PERIOD}
    amplitudes = np.linspace(FIRST, LAST, count)
    each = jax.vmap(
        lambda A: hx.lyapunov(OSCILLATOR, jnp.zeros(2), params={"A": A}, **run).exponents
    )
    ours, start = timed(each, amplitudes), time.perf_counter()
    some = slice(None, None, count // sampled)
    theirs = [_scipy_exponents(amplitude) for amplitude in amplitudes[some]]
    seconds = (time.perf_counter() - start) * count / len(theirs)
    gap = largest_error(ours.result[some], theirs)
    return f"Exponents for {count} amplitudes", ours.first, ours.warm, seconds, gap


def beside_scipy(options: Options) -> str:
    """Each in a fresh process."""
    sizes = (10, (20, 2)) if options.quick else (100, (1000, 20))
    results = in_fresh_process(_branch, sizes[0]), in_fresh_process(_exponents, *sizes[1])
    rows = [
        [name, *map(duration, (first, warm, theirs)), speed(theirs, warm), f"{gap:.0e}"]
        for name, first, warm, theirs, gap in results
    ]
    return table(["Work", "First call", "Warm", "SciPy", "Speed of hybrax", "Difference"], rows)
