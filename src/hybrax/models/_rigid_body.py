"""What the models of a free body in space share.

Its q is the place of its centre and then its quaternion. Its v is the velocity of the centre, and
then the angular velocity in the body's frame.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._example import Params

Values = TypeVar("Values", Array, np.ndarray)

LABELS = (
    *("x", "y", "z", "turn_w", "turn_x", "turn_y", "turn_z"),
    *("x_rate", "y_rate", "z_rate", "spin_1", "spin_2", "spin_3"),
)


def rotation(quaternion: Values, xp: ModuleType = jnp) -> Values:
    """The matrix that takes a vector in the body's frame to the world's."""
    w, x, y, z = quaternion
    rows = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
        [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
        [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
    ]
    return xp.array(rows)


def velocities(q: Array, v: Array, arms: Array) -> Array:
    """Those of the body's points that lie at `arms` from its centre, along the world's axes."""
    return v[None, :3] + jnp.cross((rotation(q[3:]) @ v[3:])[None], arms)


def lagrangian(size: str) -> Callable[[Array, Array, Params], Array]:
    """That of a unit mass, with a moment of p["inertia"] times p[`size`]² about every axis."""

    def function(q: Array, v: Array, p: Params) -> Array:
        return (v[:3] @ v[:3] + p["inertia"] * p[size] ** 2 * v[3:] @ v[3:]) / 2 - p["g"] * q[2]

    return function
