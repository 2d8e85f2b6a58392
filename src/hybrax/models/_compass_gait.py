"""A passive walker on a slope, with the parameters of Drake's compass gait example."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

PARAMS = {"m": 5.0, "mh": 10.0, "a": 0.5, "b": 0.5, "g": 9.81, "gamma": 0.0525}


def _walk(t: Array, x: Array, u: None, p: Params) -> Array:
    stance, swing, stance_rate, swing_rate = x
    m, mh, a, b, g = (p[name] for name in ("m", "mh", "a", "b", "g"))
    leg = a + b
    m11 = mh * leg**2 + m * (leg**2 + a**2)
    m12 = -m * leg * b * jnp.cos(stance - swing)
    m22 = m * b**2
    coriolis = m * leg * b * jnp.sin(stance - swing)
    torque1 = coriolis * swing_rate**2 + (mh * leg + m * (a + leg)) * g * jnp.sin(stance)
    torque2 = -coriolis * stance_rate**2 - m * b * g * jnp.sin(swing)
    det = m11 * m22 - m12**2
    stance_acceleration = (m22 * torque1 - m12 * torque2) / det
    swing_acceleration = (m11 * torque2 - m12 * torque1) / det
    return jnp.array([stance_rate, swing_rate, stance_acceleration, swing_acceleration])


def _heel_strike(t: Array, x: Array, p: Params) -> Array:
    """Swaps the legs. The walker's angular momentum about the new foot is conserved, and so is
    that of the trailing leg about the hip."""
    stance, swing, stance_rate, swing_rate = x
    m, mh, a, b = (p[name] for name in ("m", "mh", "a", "b"))
    leg, cos = a + b, jnp.cos(stance - swing)
    about_hip = -m * a * b * stance_rate
    about_foot = about_hip - m * a * b * swing_rate
    about_foot += (mh * leg**2 + 2 * m * a * leg) * cos * stance_rate
    q11, q12 = m * b * (b - leg * cos), m * leg * (leg - b * cos) + m * a**2 + mh * leg**2
    q21, q22 = m * b**2, -m * b * leg * cos
    det = q11 * q22 - q12 * q21
    new_swing_rate = (q22 * about_foot - q12 * about_hip) / det
    new_stance_rate = (q11 * about_hip - q21 * about_foot) / det
    return jnp.array([swing, stance, new_stance_rate, new_swing_rate])


def _foot_below_slope(t: Array, x: Array, p: Params) -> Array:
    return x[0] + x[1] - 2 * p["gamma"]


def _foot_in_front(t: Array, x: Array, p: Params) -> Array:
    return x[0] > x[1]


SYSTEM = hx.HybridSystem(
    {"walk": _walk},
    [
        hx.Edge(
            "walk",
            "walk",
            guard=_foot_below_slope,
            reset=_heel_strike,
            enabled=_foot_in_front,
            name="heel strike",
        )
    ],
)


def compass_gait(**params: ArrayLike) -> Example:
    """A passive walker with two legs.

    State: the angles of the stance and swing legs from the vertical, then their rates.

    Parameters: the mass `m` of a leg, which lies `a` from the foot and `b` from the hip, the mass
    `mh` of the hip, gravity `g` and the slope `gamma`. The run starts just after a heel strike,
    near the stable gait, whose period doubles at a slope of 4.39°.
    """
    p = overridden(PARAMS, params)
    return Example(
        SYSTEM,
        params=p,
        x0=[p["gamma"] - 0.27, p["gamma"] + 0.27, 1.09, 0.38],
        t1=5.0,
        h=0.005,
        mode="walk",
        labels=("stance", "swing", "stance_rate", "swing_rate"),
        period=0.73,
    )
