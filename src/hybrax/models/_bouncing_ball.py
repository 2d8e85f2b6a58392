"""A ball that bounces infinitely often in finite time."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

PARAMS = {"g": 1.0, "c": 0.5}


def _fall(t: Array, x: Array, u: None, p: Params) -> Array:
    return jnp.array([x[1], -p["g"]])


def _depth(t: Array, x: Array, p: Params) -> Array:
    return -x[0]


def _bounce(t: Array, x: Array, p: Params) -> Array:
    return jnp.array([x[0], -p["c"] * x[1]])


SYSTEM = hx.HybridSystem({"air": _fall}, [hx.Edge("air", "air", _depth, _bounce, name="bounce")])


def bouncing_ball(**params: ArrayLike) -> Example:
    """A ball on a floor.

    x'' = −g, and v → −c v at x = 0. Parameters: gravity `g` and restitution `c`.

    Dropped from x = 1, it comes to rest at the Zeno time √(2/g) (1 + c)/(1 − c).
    """
    p = overridden(PARAMS, params)
    return Example(SYSTEM, params=p, x0=[1.0, 0.0], t1=6.0, h=0.01, mode="air", labels=("x", "v"))
