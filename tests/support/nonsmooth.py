"""Oscillators whose orbits change their sequence of events, and what is known of them."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import hybrax as hx


def _swing(t, x, u, p):
    return jnp.array([x[1], p["A"] * jnp.cos(p["w"] * t) - p["d"] * x[1] - x[0]])


def _wall(t, x, p):
    return x[0] - 1


def _rebound(t, x, p):
    return jnp.array([x[0], -p["e"] * x[1]])


IMPACTOR = hx.HybridSystem(
    {"free": _swing}, [hx.Edge("free", "free", _wall, _rebound, name="wall")]
)
IMPACTOR_PARAMS = {"A": 0.05, "w": 1.0, "d": 0.1, "e": 0.8}


def period_of(w):
    return 2 * np.pi / w


def free_response(p):
    """The complex amplitude of the orbit without an impact."""
    return p["A"] / (1 - p["w"] ** 2 + 1j * p["d"] * p["w"])


def free_start(p):
    return [free_response(p).real, -p["w"] * free_response(p).imag]


def grazing_amplitude(p):
    return np.hypot(1 - p["w"] ** 2, p["d"] * p["w"])


def den_hartog(t, x, u, p):
    return jnp.array([x[1], jnp.cos(p["w"] * t) - x[0] - p["S"] * jnp.sign(x[1])])


def start_of_sticking(w):
    return abs(1 / (1 - w**2)) / np.hypot(np.tan(np.pi / (2 * w)) / w, w**-2)


def belt(t, x, u, p):
    slip = x[1] - p["b"]
    return jnp.array([x[1], -x[0] - p["c"] * x[1] - jnp.sign(slip) / (1 + 3 * jnp.abs(slip))])


def one_impact(p, speed):
    """The amplitude of the forcing whose orbit strikes the wall once a period, at this `speed`.

    Between impacts the motion is the free response plus a decaying swing. That gives the response
    at the impact, and so its amplitude.
    """
    decay = expm(np.array([[0, 1], [-1, -p["d"]]]) * period_of(p["w"]))
    before, after = np.array([1, speed]), np.array([1, -p["e"] * speed])
    x, v = np.linalg.solve(np.eye(2) - decay, before - decay @ after)
    return np.hypot(x, v / p["w"]) * grazing_amplitude(p)


# A mass on a spring and a damper, under gravity and a force, above a table at A sin t.
IMPACTS = hx.HybridSystem(
    {
        "air": lambda t, x, u, p: jnp.array(
            [x[1], p["F"] * jnp.cos(t) - p["g"] - p["k"] * x[0] - p["d"] * x[1]]
        )
    },
    [
        hx.Edge(
            "air",
            "air",
            lambda t, x, p: p["A"] * jnp.sin(t) - x[0],
            lambda t, x, p: x.at[1].set((1 + p["c"]) * p["A"] * jnp.cos(t) - p["c"] * x[1]),
            name="table",
        )
    ],
)
BALL = {"A": 1.2, "c": 0.5, "g": 1.0, "k": 0.0, "d": 0.0, "F": 0.0}


def on_the_table(p, side=1):
    """The ball that bounces once a period: its state at t = 0, and its multipliers."""
    c = p["c"]
    phase = side * np.arccos(np.pi * (1 - c) / (1 + c) / p["A"])
    flight = -phase % (2 * np.pi)
    x0 = [p["A"] * np.sin(phase) + np.pi * flight - flight**2 / 2, np.pi - flight]
    trace = 1 + c**2 - (1 + c) ** 2 * p["A"] * np.sin(phase)
    return np.array(x0), np.roots([1, -trace, c**2])
