"""A buck converter under voltage-mode control, in SI units and so badly scaled."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

PARAMS = {
    "Vin": 24.0,
    "L": 20e-3,
    "C": 47e-6,
    "R": 22.0,
    "T": 400e-6,
    "gain": 8.4,
    "Vref": 11.3,
    "ramp_low": 3.8,
    "ramp_rise": 4.4,
}


def _circuit(switch: float, t: Array, x: Array, u: None, p: Params) -> Array:
    v, i = x
    return jnp.array([(i - v / p["R"]) / p["C"], (switch * p["Vin"] - v) / p["L"]])


def _ramp_above_error(t: Array, x: Array, p: Params) -> Array:
    ramp = p["ramp_low"] + p["ramp_rise"] * jnp.mod(t / p["T"], 1)
    return ramp - p["gain"] * (x[0] - p["Vref"])


def _error_above_ramp(t: Array, x: Array, p: Params) -> Array:
    return -_ramp_above_error(t, x, p)


SYSTEM = hx.HybridSystem(
    {"off": partial(_circuit, 0.0), "on": partial(_circuit, 1.0)},
    [
        hx.Edge("off", "on", _ramp_above_error, name="switch on"),
        hx.Edge("on", "off", _error_above_ramp, name="switch off"),
    ],
)


def buck_converter(**params: ArrayLike) -> Example:
    """A DC–DC converter that switches on a ramp.

    C v' = i − v/R and L i' = −v, plus `Vin` while the switch is on.

    It is on while `gain` (v − `Vref`) is below a sawtooth of period `T`, which starts at `ramp_low`
    and rises by `ramp_rise`. The forced orbit doubles its period at `Vin` = 24.52.
    """
    p = overridden(PARAMS, params)
    return Example(
        SYSTEM,
        params=p,
        x0=[12.0, 0.6],
        t1=20 * p["T"],
        h=p["T"] / 50,
        mode="off",
        labels=("v", "i"),
        period=p["T"],
    )
