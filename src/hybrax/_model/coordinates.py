"""Where a mechanism's positions q and speeds v lie in its state, and how v moves q.

For most coordinates q̇ = v. A unit quaternion r, with w first, has four entries in q and three in v.
Those are the angular velocity ω in the body's frame, and ṙ = r ⊗ (0, ω) / 2.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Vector = Float[Array, " n"]
Positions = Float[Array, " positions"]
Speeds = Float[Array, " dof"]

# The tables of the cross product, of the product of quaternions, and of r ⊗ (0, ω) / 2.
CROSS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(2, 0, 1)
HAMILTON = np.zeros((4, 4, 4))
HAMILTON[0] = np.diag([1, -1, -1, -1])
HAMILTON[1:, 0, 1:] = HAMILTON[1:, 1:, 0] = np.eye(3)
HAMILTON[1:, 1:, 1:] = CROSS
TURNING = HAMILTON[:, :, 1:] / 2


class Coordinates(NamedTuple):
    """q begins at entry `q_start` of the state, and v, which has `dof` entries, at `v_start`.

    `quaternions` are the indices in q at which one starts, in increasing order.
    """

    q_start: int
    v_start: int
    dof: int
    quaternions: tuple[int, ...] = ()

    @property
    def q_size(self) -> int:
        """The number of entries of q."""
        return self.dof + len(self.quaternions)

    def q(self, x: Vector) -> Positions:
        """The part of a state that is q."""
        return x[self.q_start : self.q_start + self.q_size]

    def v(self, x: Vector) -> Speeds:
        """The part of a state that is v, or of a field that is the acceleration."""
        return x[self.v_start : self.v_start + self.dof]

    def in_state(self, x: Vector, dq: Positions | None = None, dv: Speeds | None = None) -> Vector:
        """Changes of q and of v, as one of the state `x`."""
        parts = ((dq, self.q_start), (dv, self.v_start))
        padded = [jnp.pad(d, (at, len(x) - at - len(d))) for d, at in parts if d is not None]
        return sum(padded[1:], padded[0])

    def rates(self, q: Positions, v: Speeds) -> Positions:
        """q̇ at the speeds `v`."""
        parts, done = [], 0
        for number, start in enumerate(self.quaternions):
            omega = v[start - number : start - number + 3]
            parts += [v[done : start - number], bilinear(TURNING, q[start : start + 4], omega)]
            done = start - number + 3
        return jnp.concatenate([*parts, v[done:]])

    def per_speed(self, sizes: Positions) -> Speeds:
        """The `sizes` of the positions, for each entry of v. A rotation has that of a radian."""
        parts, done = [], 0
        for start in self.quaternions:
            parts += [sizes[done:start], jnp.ones(3, sizes.dtype)]
            done = start + 4
        return jnp.concatenate([*parts, sizes[done:]])

    def gyroscopic(self, v: Speeds, momentum: Speeds) -> Speeds:
        """The rate ω × ∂L/∂ω at which a body's turning frame changes its `momentum`."""
        total = jnp.zeros_like(v)
        for number, start in enumerate(self.quaternions):
            own = slice(start - number, start - number + 3)
            total += jnp.pad(bilinear(CROSS, v[own], momentum[own]), (own.start, len(v) - own.stop))
        return total

    def lengths(self, x: Vector) -> Float[Array, " quaternions"]:
        """The length of each quaternion of a state."""
        q = self.q(x)
        return jnp.array([jnp.linalg.norm(q[i : i + 4]) for i in self.quaternions], x.dtype)

    def normalised(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """States whose quaternions have unit length. One that is zero stays so."""
        parts, done = [], 0
        for start in (self.q_start + index for index in self.quaternions):
            own = x[..., start : start + 4]
            square = jnp.sum(own * own, -1, keepdims=True)
            parts += [x[..., done:start], own * lax.rsqrt(jnp.where(square == 0, 1, square))]
            done = start + 4
        return jnp.concatenate([*parts, x[..., done:]], -1) if parts else x


def bilinear(table: np.ndarray, a: Float[Array, " j"], b: Float[Array, " k"]) -> Array:
    """Σ table[..., j, k] aⱼ bₖ.

    A contact takes three nested derivatives of these. Written entry by entry, they would be most of
    what is compiled.
    """
    products = (a[:, None] * b[None]).ravel()
    return table.reshape(*table.shape[:-2], -1).astype(a.dtype) @ products
