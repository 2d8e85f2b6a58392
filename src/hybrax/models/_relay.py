"""The third-order relay feedback system of di Bernardo, Johansson and Vasca."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

PARAMS = {"a1": 3.0, "a2": 3.0, "a3": 1.0, "b1": 1.0, "b2": -2.0, "b3": 1.0}


def _plant(sign: float, t: Array, x: Array, u: None, p: Params) -> Array:
    return jnp.array(
        [
            -p["a1"] * x[0] + x[1] - p["b1"] * sign,
            -p["a2"] * x[0] + x[2] - p["b2"] * sign,
            -p["a3"] * x[0] - p["b3"] * sign,
        ]
    )


def _below(t: Array, x: Array, p: Params) -> Array:
    return -x[0]


def _above(t: Array, x: Array, p: Params) -> Array:
    return x[0]


SYSTEM = hx.HybridSystem(
    {"positive": partial(_plant, 1.0), "negative": partial(_plant, -1.0)},
    [
        hx.Edge("positive", "negative", _below, name="down"),
        hx.Edge("negative", "positive", _above, name="up"),
    ],
)


def relay(**params: ArrayLike) -> Example:
    """A third-order plant under relay feedback.

    The plant (b1 s² + b2 s + b3)/(s³ + a1 s² + a2 s + a3), with the input −sign x₁.

    The state is in observer form, so x₁ is the output. The stable orbit slides twice a period.
    """
    return Example(
        SYSTEM,
        params=overridden(PARAMS, params),
        x0=[0.1, 2.0, 3.0],
        t1=20.0,
        h=0.01,
        mode="positive",
        labels=("x1", "x2", "x3"),
        period=8.9,
    )
