"""Leaky integrate-and-fire neurons, joined by synapses whose currents decay."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

State = dict[str, Array]

PARAMS = {
    "membrane": 10.0,
    "synapse": 5.0,
    "drive": np.array([2.0, 0.8, 0.7]),
    "weights": np.array([[0.0, 1.5, 0.0], [0.0, 0.0, 2.0], [-0.5, 0.0, 0.0]]),
}


def _leak(t: Array, x: State, u: None, p: Params) -> State:
    v, current = x["v"], x["current"]
    charging = jnp.asarray(p["drive"], v.dtype) + current - v
    return {"v": charging / p["membrane"], "current": -current / p["synapse"]}


def _excited(t: Array, x: State, p: Params) -> Array:
    return x["v"] > 1


def _spike(t: Array, x: State, p: Params, i: Array) -> State:
    weights = jnp.asarray(p["weights"], x["v"].dtype)
    return {"v": x["v"].at[i].set(0), "current": x["current"] + weights[i]}


SYSTEM = hx.HybridSystem(
    {"leak": _leak}, [hx.Edge("leak", "leak", hx.When(_excited), _spike, name="spike")]
)


def spiking_network(**params: ArrayLike | Sequence[float] | Sequence[Sequence[float]]) -> Example:
    """Leaky integrate-and-fire neurons.

    `membrane` v' = `drive` + I − v and `synapse` I' = −I, for as many neurons as have a drive.

    When vᵢ passes 1 it is reset to 0, and row i of `weights` is added to the currents I. The
    spikes are `events.ts`, and their neurons `events.index`.
    """
    p = overridden(PARAMS, params)
    x0 = {name: np.zeros(len(p["drive"])) for name in ("v", "current")}
    return Example(SYSTEM, params=p, x0=x0, t1=40.0, h=0.1, mode="leak")
