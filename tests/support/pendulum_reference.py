"""The double pendulum with unit parameters, by DOP853 and a hand-coded locked mode."""

import numpy as np
from scipy.integrate import solve_ivp

K = 5 / 16


def _free(t, x):
    a, da, b, db = x
    mass = [[5 / 3 + np.cos(b), 1 / 3 + np.cos(b) / 2], [1 / 3 + np.cos(b) / 2, 1 / 3]]
    lower = np.sin(a + b) / 2
    torque = [
        np.sin(b) * (da + db / 2) * db - 1.5 * np.sin(a) - lower,
        -np.sin(b) * da**2 / 2 - lower,
    ]
    dda, ddb = np.linalg.solve(mass, torque)
    return [da, dda, db, ddb]


def _locked(t, x):
    return [x[1], -0.75 * np.sin(x[0]), 0, 0]


def _until(function, direction):
    function.terminal, function.direction = True, direction
    return function


def pendulum(x0, t1, c):
    t, x, locked = 0.0, np.array(x0, float), False
    while t < t1:
        start, speed = t, x[3]
        if locked:
            event = _until(lambda t, x: _free(t, x)[3], 1)
        else:
            # Dividing by the time of flight removes the root at take-off.
            def height(t, x, start=start, speed=speed):
                return x[2] / (t - start) if t > start else abs(speed) + x[2] + 1e-30

            event = _until(height, -1)
        field = _locked if locked else _free
        arc = solve_ivp(field, (t, t1), x, "DOP853", events=event, rtol=1e-13, atol=1e-15)
        t, x = arc.t[-1], arc.y[:, -1]
        if arc.status == 1 and locked:
            # Past the release, where θ₂ grows as a cube, by less than the tolerance.
            t, x, locked = t + 1e-7, x + 1e-7 * np.array(_locked(t, x)), False
        elif arc.status == 1:
            rebound = c if abs(x[3]) > 1e-6 else 0
            x = np.array([x[0], x[1] + K * (1 + rebound) * x[3], 0, -rebound * x[3]])
            locked = rebound == 0 and _free(t, x)[3] < 0
    return x
