"""An inverted pendulum under a digital controller whose torque saturates."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

State = dict[str, Array]

PARAMS = {"period": 0.1, "kp": 4.0, "kd": 2.0, "limit": 0.8}


def _topple(t: Array, x: State, u: None, p: Params) -> dict[str, Array | None]:
    return {"angle": x["rate"], "rate": jnp.sin(x["angle"]) + x["torque"], "torque": None}


def _period(p: Params) -> Array:
    return p["period"]


def _sample(t: Array, x: State, p: Params, i: Array) -> State:
    wanted = -p["kp"] * x["angle"] - p["kd"] * x["rate"]
    return x | {"torque": jnp.clip(wanted, -p["limit"], p["limit"])}


SYSTEM = hx.HybridSystem(
    {"hold": _topple}, [hx.Edge("hold", "hold", hx.Every(_period), _sample, name="sample")]
)


def sampled_control(**params: ArrayLike) -> Example:
    """An inverted pendulum under a digital controller that saturates.

    θ'' = sin θ + τ. Once each `period`, τ is set to −kp θ − kd θ', within ± `limit`.
    """
    x0 = {"angle": 0.6, "rate": 0.0, "torque": 0.0}
    return Example(SYSTEM, params=overridden(PARAMS, params), x0=x0, t1=8.0, h=0.02, mode="hold")
