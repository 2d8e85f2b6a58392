"""A planar robot with one springy leg, after Raibert's."""

import operator
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden
from ._scenery import draw_floor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Vector = TypeVar("Vector", Array, np.ndarray)

PARAMS = {
    "body_inertia": 0.3,
    "foot_mass": 0.1,
    "leg_inertia": 0.02,
    "stiffness": 100.0,
    "damping": 1.5,
    "g": 9.81,
    "friction": 1.0,
}


def _foot(q: Vector, xp: ModuleType = jnp) -> Vector:
    return xp.array([q[0] + q[4] * xp.sin(q[3]), q[1] - q[4] * xp.cos(q[3])])


def _foot_velocity(q: Array, v: Array) -> Array:
    return jax.jvp(_foot, (q,), (v,))[1]


def _lagrangian(q: Array, v: Array, p: Params) -> Array:
    kinetic = v[0] ** 2 + v[1] ** 2 + p["body_inertia"] * v[2] ** 2 + p["leg_inertia"] * v[3] ** 2
    kinetic += p["foot_mass"] * jnp.sum(_foot_velocity(q, v) ** 2)
    weight = p["g"] * (q[1] + p["foot_mass"] * _foot(q)[1])
    return kinetic / 2 - weight - p["stiffness"] * (q[4] - 1) ** 2 / 2


def _motors(t: Array, q: Array, v: Array, u: Array | None, p: Params) -> Array:
    torque, thrust = (0, 0) if u is None else u
    return jnp.array([0, 0, -torque, torque, thrust - p["damping"] * v[4]], q.dtype)


def _height(t: Array, q: Array, p: Params) -> Array:
    return _foot(q)[1]


def _slip(t: Array, q: Array, v: Array, p: Params) -> Array:
    return _foot_velocity(q, v)[0]


SYSTEM = hx.MechanicalSystem(
    _lagrangian,
    [hx.Contact(_height, slip=_slip, friction=operator.itemgetter("friction"), name="foot")],
    force=_motors,
)


def _raibert(t: Array, x: Array) -> Array:
    """In flight it places the foot for a speed of 1. In stance it levels the body, and pushes."""
    pitch, leg, length, speed, pitch_rate, leg_rate, length_rate = x[
        np.array([2, 3, 4, 5, 7, 8, 9])
    ]
    stance = jnp.exp(-((_foot(x)[1] / 0.01) ** 2))
    placing = 40 * (0.18 * speed + 0.06 * (speed - 1) - leg) - 4 * leg_rate
    levelling = 20 * pitch + 4 * pitch_rate
    thrust = 30 * (1 - length) * (1 + jnp.tanh(length_rate))
    return jnp.array([placing + stance * (levelling - placing), stance * thrust])


def _draw(ax: "Axes", t: float, x: np.ndarray) -> None:
    foot, body = _foot(x, np), 0.35 * np.array([np.cos(x[2]), np.sin(x[2])])
    draw_floor(ax)
    ax.plot(*np.c_[x[:2], foot], "-o", color="#333333", linewidth=2.5, markersize=6)
    ax.plot(
        *np.c_[x[:2] - body, x[:2] + body], color="#2A6FB0", linewidth=12, solid_capstyle="round"
    )


def hopper(**params: ArrayLike) -> Example:
    """A robot with one springy leg.

    A body of unit mass on a leg of unit length, whose foot lands without a bounce.

    State: the hip (x, z), the pitch, the leg's angle from the vertical and its length, then their
    rates. The controls are the torque at the hip and the thrust along the leg. The first run is
    under Raibert's rules, which take it forwards.

    Parameters: `body_inertia`, `foot_mass`, `leg_inertia`, the leg's `stiffness` and `damping`,
    gravity `g` and the foot's `friction`.
    """
    names = ("x", "z", "pitch", "leg", "length")
    return Example(
        SYSTEM,
        params=overridden(PARAMS, params),
        x0=[0.0, 1.3, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        t1=6.0,
        h=0.002,
        control=_raibert,
        labels=(*names, *(f"{name}_rate" for name in names)),
        draw=_draw,
    )
