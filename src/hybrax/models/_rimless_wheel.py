"""The rimless wheel, from Tedrake, "Underactuated Robotics"."""

import math
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

PARAMS = {"g": 9.81, "l": 1.0, "alpha": math.pi / 8, "gamma": 0.08}


def _pivot(t: Array, x: Array, u: None, p: Params) -> Array:
    return jnp.array([x[1], p["g"] / p["l"] * jnp.sin(x[0])])


def _past_spoke(direction: float, t: Array, x: Array, p: Params) -> Array:
    return direction * (x[0] - (p["gamma"] + direction * p["alpha"]))


def _strike(direction: float, t: Array, x: Array, p: Params) -> Array:
    return jnp.array([p["gamma"] - direction * p["alpha"], jnp.cos(2 * p["alpha"]) * x[1]])


def _next_spoke(direction: float, name: str) -> hx.Edge:
    """The strike of the spoke downhill (`direction` +1) or uphill (−1)."""
    guard, reset = partial(_past_spoke, direction), partial(_strike, direction)
    return hx.Edge("stance", "stance", guard, reset, name=name)


SYSTEM = hx.HybridSystem(
    {"stance": _pivot}, [_next_spoke(1.0, "forward step"), _next_spoke(-1.0, "backward step")]
)


def rimless_wheel(**params: ArrayLike) -> Example:
    """A wheel of spokes on a slope.

    θ'' = (g/l) sin θ on [γ − α, γ + α]. At either end θ jumps to the other, and θ' *= cos 2α.

    Parameters: gravity `g`, spoke length `l`, half the angle between spokes `alpha` and the slope
    `gamma`. From θ' = 1.12 it settles into rolling, and from θ' = 0.5 it rocks to rest.
    """
    p = overridden(PARAMS, params)
    return Example(
        SYSTEM,
        params=p,
        x0=[p["gamma"] - p["alpha"], 1.12],
        t1=5.0,
        h=0.005,
        mode="stance",
        labels=("theta", "omega"),
        period=1.0,
    )
