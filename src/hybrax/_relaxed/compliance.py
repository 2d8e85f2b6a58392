"""The relaxation of a mechanism: each contact is a spring and a damper, with the time scale ε.

For a depth d = −gap > 0, and the masses mₙ and mₜ that each contact meets alone,

    N = mₙ clip(a d + b ε ḋ, 0, 4 d) / ε²        T = −clip(mₜ slip / ε, −μ N, μ N)

N is continuous, and never pulls. With a = 1 − s and b = 2 s, the restitution does not depend on the
speed, and falls from 1 to 0 as s rises from 0 to 1. On a cone, T is clipped in length. A constraint
is a spring that may pull too, with critical damping.
"""

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.tree import Tree, static
from .._model.execution import Point
from .._model.linalg import divide
from .._model.mechanics import Jacobian, Kinematics, Mechanics, PerRow
from .._model.model import Model, Time, Vector
from .._model.traced import Traced
from .depth import Scalar
from .fast_path import QuickScheme
from .state import HybridState

STIFFEST = 4  # The stiffness at which N rises from zero.


@functools.cache
def _calibration() -> tuple[np.ndarray, np.ndarray]:
    """Restitutions in increasing order, and the s that gives each."""
    s = np.linspace(1, 0, 1001)[1:-1]
    a, b, omega = 1 - s, 2 * s, STIFFEST**0.5
    # From a unit speed, the stiffest spring acts until the damper's line is the lower.
    phase = np.arctan(b * omega / (STIFFEST - a))
    d, speed = np.sin(phase) / omega, np.cos(phase)
    root = np.sqrt(b**2 - 4 * a + 1e-12j)
    slow, fast = (root - b) / 2, (-root - b) / 2
    first, second = (speed - fast * d) / root, (slow * d - speed) / root
    # The body leaves when the force is zero.
    leaves = np.log(-(second * fast**2) / (first * slow**2))
    time = (leaves.real + 1j * np.where(root.real > root.imag, 0, leaves.imag % (2 * np.pi))) / root
    e = -(first * slow * np.exp(slow * time) + second * fast * np.exp(fast * time)).real
    return np.r_[0, e, 1], np.r_[1, s, 0]


class Compliant(Tree):
    """The `free` field with the forces of the contacts. `softness` is s."""

    free: Traced
    mechanics: Mechanics
    softness: Float[Array, " blocks"]
    eps: Scalar
    size: int = static()

    def forces(self, here: Kinematics, mobility: Jacobian) -> PerRow:
        """N and T."""
        eps, s, rising = self.eps, self.softness, here.speeds[:, 0]
        inverse_masses, depth = jnp.sum(here.jacobian * mobility, 2), jnp.maximum(-here.gaps, 0)
        # Even a plastic contact needs some spring, to bear a weight.
        line = jnp.maximum(1 - s, jnp.minimum(eps, 1)) * depth - 2 * s * eps * rising
        pressed = jnp.clip(line, 0, STIFFEST * depth)
        pressed = jnp.where(self.mechanics.bilateral, -here.gaps - 2 * eps * rising, pressed)
        normal = divide(pressed, inverse_masses[:, 0]) / eps**2
        cone = jnp.where(self.mechanics.rough, self.mechanics.friction * normal, 0)[:, None]
        # Both tangents get one mass, so that friction opposes the slip.
        creep = divide(here.speeds[:, 1:], jnp.max(inverse_masses[:, 1:], 1, keepdims=True)) / eps
        squares = jnp.sum(creep**2, 1, keepdims=True)
        slides = squares > cone**2
        friction = jnp.where(slides, cone * lax.rsqrt(jnp.where(slides, squares, 1)), 1) * creep
        return jnp.concatenate([normal[:, None], -jnp.where(cone > 0, friction, 0)], 1)

    def __call__(self, t: Time, x: Vector, *rest: Any) -> Vector:
        here = self.mechanics.at(t, x)
        mobility = here.mobility()
        pushed = jnp.sum(self.forces(here, mobility)[:, :, None] * mobility, (0, 1))
        return self.free(t, x, *rest) + self.mechanics.coordinates.in_state(x, dv=pushed)


def compliant(model: Model, eps: Scalar) -> Model:
    """`model` with its contacts in its field, and only the user's edges left to watch."""
    mechanics, (free,) = model.mechanics, model.fields
    assert mechanics is not None
    softness = jnp.interp(
        mechanics.restitution, *(np.asarray(c, eps.dtype) for c in _calibration())
    )
    parts = (*mechanics.gaps, *mechanics.slips)
    size = free.size + 3 * (sum(part.guards.size for part in parts) + mechanics.constraints.size)
    field: Any = Compliant(free, mechanics, softness, eps, size)
    return replace(model, fields=(field,), edges=model.edges[: len(model.edges) - len(parts)])


class CompliantScheme(QuickScheme):
    """The scheme of a `compliant` model."""

    def point(self, state: HybridState) -> Point:
        return self._with_forces(super().point(state))

    def read(self, state: HybridState, t: Time, y: Array) -> Point:
        return self._with_forces(super().read(state, t, y))

    def stats(self, state: HybridState) -> dict[str, Any]:
        return super().stats(replace(state, demand=self.steps_per_crossing / self.eps))

    def _with_forces(self, point: Point) -> Point:
        field: Any = self.model.fields[0]
        here = field.mechanics.at(point.t, point.x)
        forces = field.mechanics.reported(field.forces(here, here.mobility()))
        closed = jnp.any(here.gaps[: field.mechanics.contacts] < 0)
        return replace(point, on_guard=closed | point.on_guard, forces=forces)
