"""Two uniform rods, with a stop at the joint between them.

The example of Westenbroek, Sastry and Gonzalez, "On the Relaxation of Hybrid Dynamical Systems".
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

PARAMS = {"m1": 1.0, "m2": 1.0, "L1": 1.0, "L2": 1.0, "g": 1.0, "c": 0.5}


def _mass_matrix(cos_theta2: ArrayLike, p: Params) -> tuple[Array, Array, Array]:
    """M11, M12 and M22."""
    coupling = p["m2"] * p["L1"] * p["L2"] * cos_theta2
    m22 = p["m2"] * p["L2"] ** 2 / 3
    return (p["m1"] / 3 + p["m2"]) * p["L1"] ** 2 + m22 + coupling, m22 + coupling / 2, m22


def _swing(t: Array, x: Array, u: None, p: Params) -> Array:
    theta1, omega1, theta2, omega2 = x
    m11, m12, m22 = _mass_matrix(jnp.cos(theta2), p)
    coriolis = p["m2"] * p["L1"] * p["L2"] / 2 * jnp.sin(theta2)
    upper_weight = p["g"] / 2 * (p["m1"] + 2 * p["m2"]) * p["L1"] * jnp.sin(theta1)
    lower_weight = p["g"] / 2 * p["m2"] * p["L2"] * jnp.sin(theta1 + theta2)
    torque1 = coriolis * (2 * omega1 + omega2) * omega2 - upper_weight - lower_weight
    torque2 = -coriolis * omega1**2 - lower_weight
    det = m11 * m22 - m12**2
    alpha1 = (m22 * torque1 - m12 * torque2) / det
    alpha2 = (m11 * torque2 - m12 * torque1) / det
    return jnp.array([omega1, alpha1, omega2, alpha2])


def _past_stop(t: Array, x: Array, p: Params) -> Array:
    return -x[2]


def _impact(t: Array, x: Array, p: Params) -> Array:
    """Reverses θ₂', and conserves the angular momentum about the pivot."""
    theta1, omega1, theta2, omega2 = x
    m11, m12, _ = _mass_matrix(1.0, p)
    return jnp.array([theta1, omega1 + m12 / m11 * (1 + p["c"]) * omega2, theta2, -p["c"] * omega2])


SYSTEM = hx.HybridSystem(
    {"swing": _swing}, [hx.Edge("swing", "swing", _past_stop, _impact, name="stop")]
)


def double_pendulum(**params: ArrayLike) -> Example:
    """A double pendulum with a stop at its second joint.

    State (θ₁, θ₁', θ₂, θ₂'), with θ₁ from straight down and θ₂ ≥ 0 relative to it.

    Parameters: masses `m1` and `m2`, lengths `L1` and `L2`, gravity `g` and restitution `c`.
    From rest at (25°, 35°) it chatters on the stop, locks at t = 4.10 and releases at t = 5.61.
    """
    return Example(
        SYSTEM,
        params=overridden(PARAMS, params),
        x0=[math.radians(25), 0.0, math.radians(35), 0.0],
        t1=10.0,
        h=0.01,
        mode="swing",
        labels=("theta1", "omega1", "theta2", "omega2"),
    )
