"""The spring-mass runner, from Tedrake, "Underactuated Robotics", in absolute coordinates."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

PARAMS = {"g": 9.81, "stiffness": 10.7 * 9.81, "angle": math.pi / 6}


def _leg(x: Array) -> Array:
    return jnp.array([x[0] - x[4], x[1]])


def _fly(t: Array, x: Array, u: None, p: Params) -> Array:
    return jnp.array([x[2], x[3], 0, -p["g"], 0])


def _stand(t: Array, x: Array, u: None, p: Params) -> Array:
    push = p["stiffness"] * (1 / jnp.linalg.norm(_leg(x)) - 1) * _leg(x)
    return jnp.array([x[2], x[3], push[0], push[1] - p["g"], 0])


def _foot_depth(t: Array, x: Array, p: Params) -> Array:
    return jnp.cos(p["angle"]) - x[1]


def _falling(t: Array, x: Array, p: Params) -> Array:
    return x[3] < 0


def _plant(t: Array, x: Array, p: Params) -> Array:
    return x.at[4].set(x[0] + jnp.sin(p["angle"]))


def _stretch(t: Array, x: Array, p: Params) -> Array:
    return jnp.linalg.norm(_leg(x)) - 1


SYSTEM = hx.HybridSystem(
    {"flight": _fly, "stance": _stand},
    [
        hx.Edge("flight", "stance", _foot_depth, _plant, enabled=_falling, name="touchdown"),
        hx.Edge("stance", "flight", _stretch, name="lift-off"),
    ],
)


def runner(**params: ArrayLike) -> Example:
    """A runner on a springy leg, in absolute coordinates.

    A unit mass on a springy leg of unit length, which lands at `angle` from the vertical.

    The state is (x, z, x', z', foot), of which x and foot drift. The energy is conserved, so the
    gaits come in a family. Parameters: gravity `g`, the leg's `stiffness` and `angle`.
    """
    return Example(
        SYSTEM,
        params=overridden(PARAMS, params),
        x0=[0.0, 0.88, 3.78, 0.0, 0.0],
        t1=3.0,
        h=0.002,
        mode="flight",
        labels=("x", "z", "vx", "vz", "foot"),
        period=0.37,
    )
