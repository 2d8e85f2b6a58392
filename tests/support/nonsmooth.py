"""Oscillators whose orbits change their sequence of events, and what is known of them."""

import jax.numpy as jnp
import numpy as np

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
