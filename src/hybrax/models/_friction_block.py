"""A block pushed along a rough floor."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

PARAMS = {"friction": 1.0}


def _slip(sign: float, t: Array, x: Array, u: Array, p: Params) -> Array:
    return jnp.array([x[1], u[0] - p["friction"] * sign])


def _backward(t: Array, x: Array, p: Params) -> Array:
    return -x[1]


def _forward(t: Array, x: Array, p: Params) -> Array:
    return x[1]


SYSTEM = hx.HybridSystem(
    {"forward": partial(_slip, 1.0), "backward": partial(_slip, -1.0)},
    [
        hx.Edge("forward", "backward", _backward, name="turn back"),
        hx.Edge("backward", "forward", _forward, name="turn forward"),
    ],
)


def friction_block(**params: ArrayLike) -> Example:
    """A controlled block with dry friction.

    x'' = u − `friction` sign x'. The block sticks while |u| is less than `friction`.

    The control, of shape (1,), is the one that takes the default block from rest at 0 to rest at 1
    in time 2 with the least ∫u².
    """
    return Example(
        SYSTEM,
        params=overridden(PARAMS, params),
        x0=[0.0, 0.0],
        t1=2.0,
        h=0.01,
        mode="forward",
        control=hx.PiecewiseLinear([0.0, 2.0], [[2.5], [-0.5]]),
        labels=("x", "v"),
    )
