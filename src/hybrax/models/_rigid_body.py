"""What the models of a free body in space share.

Its q is the place of its centre and then its quaternion. Its v is the velocity of the centre, and
then the angular velocity in the body's frame.
"""

import numpy as np
from jaxtyping import Array

from hybrax._model.coordinates import CROSS, HAMILTON, bilinear

from ._example import Params

# The table of r ⊗ (0, x) ⊗ r*, for each entry of the result and of x.
ROTATION = np.einsum("iak,ajx,k->ixjk", HAMILTON[1:], HAMILTON[:, :, 1:], [1, -1, -1, -1])
LABELS = (
    *("x", "y", "z", "turn_w", "turn_x", "turn_y", "turn_z"),
    *("x_rate", "y_rate", "z_rate", "spin_1", "spin_2", "spin_3"),
)


def rotation(quaternion: Array) -> Array:
    """The matrix that takes a vector in the body's frame to the world's."""
    return bilinear(ROTATION, quaternion, quaternion)


def velocities(q: Array, v: Array, arms: Array) -> Array:
    """Those of the body's points that lie at `arms` from its centre, along the world's axes."""
    return v[None, :3] + arms @ (CROSS.astype(v.dtype) @ (rotation(q[3:]) @ v[3:]))


def axes_of(x: np.ndarray) -> np.ndarray:
    """The body's three axes in the state `x`, as rows."""
    return (ROTATION @ x[3:7] @ x[3:7]).T


def lagrangian(size: str, q: Array, v: Array, p: Params) -> Array:
    """That of a unit mass, with a moment of p["inertia"] times p[`size`]² about every axis."""
    return (v[:3] @ v[:3] + p["inertia"] * p[size] ** 2 * v[3:] @ v[3:]) / 2 - p["g"] * q[2]
