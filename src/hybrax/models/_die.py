"""A die that is thrown on to a table."""

import functools
import itertools
import operator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden
from ._rigid_body import LABELS, axes_of, lagrangian, rotation, velocities
from ._scenery import TO_VIEWER, seen

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PARAMS = {"edge": 0.1, "inertia": 1 / 6, "g": 9.81, "restitution": 0.4, "friction": 0.4}
CORNERS = np.array([*itertools.product((-0.5, 0.5), repeat=3)])
SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def _arms(q: Array, p: Params) -> Array:
    return p["edge"] * CORNERS.astype(q.dtype) @ rotation(q[3:]).T


def _heights(t: Array, q: Array, p: Params) -> Array:
    return q[2] + _arms(q, p)[:, 2]


def _slips(t: Array, q: Array, v: Array, p: Params) -> Array:
    return velocities(q, v, _arms(q, p))[:, :2]


SYSTEM = hx.MechanicalSystem(
    functools.partial(lagrangian, "edge"),
    [
        hx.Contact(
            _heights,
            slip=_slips,
            restitution=operator.itemgetter("restitution"),
            friction=operator.itemgetter("friction"),
            name="corner",
        )
    ],
    quaternions=[3],
)


def _pips(count: int) -> np.ndarray:
    """Their places on a face of unit edge."""
    pairs = np.array([[1, 1], [1, -1], [1, 0]])[: count // 2]
    return 0.27 * np.concatenate([pairs, -pairs, np.zeros((count % 2, 2))])


def _draw(p: Params, ax: "Axes", t: float, x: np.ndarray) -> None:
    axes = float(p["edge"]) * axes_of(x)
    angles = np.linspace(0, 2 * np.pi, 16)
    circle = 0.09 * np.c_[np.cos(angles), np.sin(angles)]
    for axis, side in itertools.product(range(3), (-1, 1)):
        middle, plane = x[:3] + side * axes[axis] / 2, np.delete(axes, axis, 0)
        face = middle + SQUARE @ plane
        ax.fill(*seen(face * [1, 1, 0]), color="#CCCCCC", linewidth=0, zorder=0)  # Its shadow.
        if side * axes[axis] @ TO_VIEWER > 0:
            ax.fill(*seen(face), facecolor="#FAF6EA", edgecolor="#333333")
            for pip in _pips(axis + 1 if side > 0 else 6 - axis):
                ax.fill(*seen(middle + (pip + circle) @ plane), color="#333333", linewidth=0)


def die(**params: ArrayLike) -> Example:
    """A die thrown on to a rough table.

    A cube of unit mass, with a friction cone at each corner. State: the place (x, y, z) and the
    quaternion, then the velocity and the angular velocity in the die's frame.

    Parameters: its `edge`, its moment of `inertia` over the square of that, gravity `g`, and the
    `restitution` and `friction` of its corners. It bounces, tumbles, spins and comes to rest.
    """
    p = overridden(PARAMS, params)
    return Example(
        SYSTEM,
        params=p,
        x0=[0.0, 0.0, 0.3, 0.8, 0.2, 0.4, 0.4, 1.5, 0.3, 0.0, 4.0, 6.0, -9.0],
        t1=1.5,
        h=0.002,
        labels=LABELS,
        draw=functools.partial(_draw, p),
    )
