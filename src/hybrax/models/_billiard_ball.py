"""A ball that slides, rolls and rebounds on a billiard table."""

import functools
import operator
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden
from ._rigid_body import LABELS, axes_of, lagrangian, velocities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PARAMS = {
    "radius": 0.03,
    "inertia": 0.4,
    "length": 1.6,
    "width": 0.8,
    "g": 9.81,
    "friction": 0.2,
    "cushion_friction": 0.15,
    "restitution": 0.8,
}
# A cushion's nose is this far above the ball's centre, as a sine, so that it drives the ball down.
NOSE = 0.27
INWARD = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
NORMALS = np.c_[np.sqrt(1 - NOSE**2) * INWARD, np.full(4, -NOSE)]
ALONG = np.cross([0, 0, 1], np.c_[INWARD, np.zeros(4)])
TANGENTS = np.stack([ALONG, np.cross(NORMALS, ALONG)], 1)


def _height(t: Array, q: Array, p: Params) -> Array:
    return q[2] - p["radius"]


def _slip_on_cloth(t: Array, q: Array, v: Array, p: Params) -> Array:
    return velocities(q, v, p["radius"] * jnp.array([[0, 0, -1]], q.dtype))[0, :2]


def _clearances(t: Array, q: Array, p: Params) -> Array:
    """The middle of the table is the origin."""
    reach = jnp.repeat(jnp.array([p["length"], p["width"]], q.dtype) / 2 - p["radius"], 2)
    normals = NORMALS.astype(q.dtype)
    return (1 - NOSE**2) ** 0.5 * reach + normals[:, :2] @ q[:2] - NOSE * _height(t, q, p)


def _slips_on_cushions(t: Array, q: Array, v: Array, p: Params) -> Array:
    speeds = velocities(q, v, -p["radius"] * NORMALS.astype(q.dtype))
    return jnp.sum(TANGENTS.astype(q.dtype) * speeds[:, None], 2)


SYSTEM = hx.MechanicalSystem(
    functools.partial(lagrangian, "radius"),
    [
        hx.Contact(
            _height, slip=_slip_on_cloth, friction=operator.itemgetter("friction"), name="cloth"
        ),
        hx.Contact(
            _clearances,
            slip=_slips_on_cushions,
            restitution=operator.itemgetter("restitution"),
            friction=operator.itemgetter("cushion_friction"),
            name="cushion",
        ),
    ],
    quaternions=[3],
)


def _draw(p: Params, ax: "Axes", t: float, x: np.ndarray) -> None:
    radius, angles = float(p["radius"]), np.linspace(0, 2 * np.pi, 32)
    across, up = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) * [[p["length"]], [p["width"]]] / 2
    ax.fill(across, up, facecolor="#3C8D5A", edgecolor="#6B4423", linewidth=2, zorder=0)
    ax.fill(x[0] + radius * np.cos(angles), x[1] + radius * np.sin(angles), color="white", lw=0)
    # Six dots show how it turns.
    dots = np.r_[axes_of(x), -axes_of(x)]
    for dot in x[:2] + 0.8 * radius * dots[dots[:, 2] > 0, :2]:
        ax.fill(
            *(dot + radius / 5 * np.c_[np.cos(angles), np.sin(angles)]).T, color="#C0392B", lw=0
        )


def billiard_ball(**params: ArrayLike) -> Example:
    """A billiard ball that is struck with spin, seen from above.

    A ball of unit mass, with friction cones on the cloth and on four cushions. State: the place
    (x, y, z) and the quaternion, then the velocity and the angular velocity in the ball's frame.

    Parameters: its `radius`, its moment of `inertia` over the square of that, the table's `length`
    and `width`, gravity `g`, the cloth's `friction`, and the `cushion_friction` and `restitution`
    of the cushions. It slides along a parabola until it rolls, and again after each rebound.
    """
    p = overridden(PARAMS, params)
    return Example(
        SYSTEM,
        params=p,
        x0=[-0.6, 0.2, p["radius"], 1.0, 0.0, 0.0, 0.0, 2.0, 0.0, 0.0, 50.0, -20.0, 30.0],
        t1=3.0,
        h=0.002,
        labels=LABELS,
        draw=functools.partial(_draw, p),
    )
