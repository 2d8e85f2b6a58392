"""A box that is thrown on to a floor."""

import functools
import operator
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden
from ._scenery import draw_floor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Values = TypeVar("Values", Array, np.ndarray)

PARAMS = {"width": 0.6, "height": 0.4, "g": 9.81, "restitution": 0.3, "friction": 0.5}
CORNERS = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) / 2


def _arms(angle: Values, p: Params, xp: ModuleType = jnp) -> tuple[Values, Values]:
    """The places of the corners, across and up from the centre."""
    along, out = (
        side.astype(angle.dtype) * p[name]
        for side, name in zip(CORNERS, ("width", "height"), strict=True)
    )
    cos, sin = xp.cos(angle), xp.sin(angle)
    return cos * along - sin * out, sin * along + cos * out


def _lagrangian(q: Array, v: Array, p: Params) -> Array:
    inertia = (p["width"] ** 2 + p["height"] ** 2) / 12
    return (v[0] ** 2 + v[1] ** 2 + inertia * v[2] ** 2) / 2 - p["g"] * q[1]


def _heights(t: Array, q: Array, p: Params) -> Array:
    return q[1] + _arms(q[2], p)[1]


def _slips(t: Array, q: Array, v: Array, p: Params) -> Array:
    return v[0] - v[2] * _arms(q[2], p)[1]


SYSTEM = hx.MechanicalSystem(
    _lagrangian,
    [
        hx.Contact(
            _heights,
            slip=_slips,
            restitution=operator.itemgetter("restitution"),
            friction=operator.itemgetter("friction"),
            name="corner",
        )
    ],
)


def _draw(p: Params, ax: "Axes", t: float, x: np.ndarray) -> None:
    across, up = _arms(x[2], p, np)
    draw_floor(ax)
    ax.fill(x[0] + across, x[1] + up, facecolor="#E8C48A", edgecolor="#333333")
    ax.plot(
        x[0] + across[0] * np.array([0, 0.8]), x[1] + up[0] * np.array([0, 0.8]), color="#333333"
    )


def tumbling_box(**params: ArrayLike) -> Example:
    """A box thrown on to a rough floor.

    A uniform box of unit mass. State: the place (x, z) and the angle, then their rates.

    Parameters: its `width` and `height`, gravity `g`, and the `restitution` and `friction` of its
    four corners. It bounces, tumbles, slides and comes to rest.
    """
    p = overridden(PARAMS, params)
    return Example(
        SYSTEM,
        params=p,
        x0=[0.0, 1.0, 0.3, 3.0, 0.0, -3.0],
        t1=2.5,
        h=0.005,
        labels=("x", "z", "angle", "x_rate", "z_rate", "angle_rate"),
        draw=functools.partial(_draw, p),
    )
