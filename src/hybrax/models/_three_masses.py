"""Stewart's chain of three masses with dry friction."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

PARAMS = {"stiffness": 1.0, "damping": 1.0, "friction": 0.3, "force": 10.0, "omega": math.pi}


def _chain(t: Array, x: Array, u: None, p: Params, s: Array) -> Array:
    (q1, q2, q3), v = x[:3], x[3:]
    springs = p["stiffness"] * jnp.array([q2 - 2 * q1, q1 - 2 * q2 + q3, q2 - q3])
    drive = jnp.array([0.0, 0.0, p["force"] * jnp.cos(p["omega"] * t)])
    return jnp.concatenate([v, springs + drive - p["damping"] * v - p["friction"] * s])


def _velocities(t: Array, x: Array, p: Params) -> Array:
    return x[3:]


SYSTEM = hx.SwitchedSystem(_chain, surfaces=_velocities)


def three_masses(**params: ArrayLike) -> Example:
    """Three masses in a chain, each with dry friction.

    Unit masses joined by springs, the first also to a wall. Each sticks and slips by itself.

    Parameters: `stiffness`, viscous `damping`, dry `friction`, and the drive `force` cos(`omega` t)
    on the last mass.
    """
    return Example(
        SYSTEM,
        params=overridden(PARAMS, params),
        x0=[-1.0, 1.0, -1.0, -1.0, 1.0, 1.0],
        t1=10.0,
        h=0.005,
        labels=("q1", "q2", "q3", "v1", "v2", "v3"),
    )
