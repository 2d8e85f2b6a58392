"""An inverted pendulum under a digital controller whose torque saturates."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import hybrax as hx

from ._example import Example, overridden

PARAMS = {"period": 0.1, "kp": 4.0, "kd": 2.0, "limit": 0.8}


def _topple(t: Array, x: Any, u: None, p: Any) -> Any:
    return {"angle": x["rate"], "rate": jnp.sin(x["angle"]) + x["torque"], "torque": None}


def _period(p: Any) -> Array:
    return p["period"]


def _sample(t: Array, x: Any, p: Any, i: Array) -> Any:
    wanted = -p["kp"] * x["angle"] - p["kd"] * x["rate"]
    return x | {"torque": jnp.clip(wanted, -p["limit"], p["limit"])}


SYSTEM = hx.HybridSystem(
    {"hold": _topple}, [hx.Edge("hold", "hold", hx.Every(_period), _sample, name="sample")]
)


def sampled_control(**params: Any) -> Example:
    """An inverted pendulum under a digital controller that saturates.

    θ'' = sin θ + τ. Once each `period`, τ is set to −kp θ − kd θ', within ± `limit`.
    """
    x0 = {"angle": 0.6, "rate": 0.0, "torque": 0.0}
    return Example(SYSTEM, params=overridden(PARAMS, params), x0=x0, t1=8.0, h=0.02, mode="hold")
