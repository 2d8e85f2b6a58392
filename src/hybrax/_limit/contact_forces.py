"""The forces and the impulses of a mechanism's contacts, for a given active set.

A closed contact is an ACTIVE gap, and one that sticks is an ACTIVE slip too. Any other slip is FREE
while it is negative, and ABOVE while it is positive. An open contact's slip is not watched.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.geometry import rate
from .._model.linalg import divide, matvec, vecmat
from .._model.mechanics import Kinematics, Mechanics, Pairs
from .._model.model import Time, Vector
from .._model.tolerances import loose, negligible, rounding
from .event_functions import EventFunctions
from .guard_jet import GuardJet
from .lemke import Basis, Contacts
from .multipliers import Constrained, eliminate
from .state import ABOVE, ACTIVE, FREE, ActiveSet

# A force must pass its bound by this many roundings, so that Lemke's method sees that it has.
MARGIN = 16


def basis_of(active_set: ActiveSet, k: int) -> Basis:
    """The basis that `active_set` holds, for `k` contacts. `impact` marks needed friction."""
    gaps, slips = active_set.status[:k], active_set.status[k : 2 * k]
    needed = active_set.impact[k : 2 * k]
    return Basis(gaps == ACTIVE, slips == ACTIVE, needed, slips == ABOVE, jnp.array(True))


def with_basis(active_set: ActiveSet, basis: Basis) -> ActiveSet:
    """The inverse of `basis_of`."""
    slips = jnp.where(basis.sticks, ACTIVE, jnp.where(basis.forwards, ABOVE, FREE))
    own = jnp.concatenate([jnp.where(basis.pushes, ACTIVE, FREE), slips]).astype(jnp.int32)
    needed = jnp.concatenate([basis.pushes, basis.needed, active_set.impact[len(own) :]])
    return active_set._replace(status=jnp.append(own, active_set.status[len(own) :]), impact=needed)


class Response(NamedTuple):
    """For each side b, the `forces` (N, T) under which the held speeds A (N, T) + b are zero.

    `left` is what is left of all the speeds. A speed that the held ones determine is `redundant`.
    Column i of `couplings` is for a unit normal force at contact i, if that does not push: minus
    the change of each held force, and the change of what is left of each other speed.
    """

    forces: list[Pairs]
    left: list[Pairs]
    redundant: Bool[Array, " 2*contacts"]
    couplings: Float[Array, "2*contacts contacts"]


def response(mechanics: Mechanics, A: Array, basis: Basis, sides: list[Pairs]) -> Response:
    """Solves for the forces of `basis`, where `A` is the Delassus matrix."""
    k, held = mechanics.count, jnp.append(basis.pushes, basis.sticks)
    drag = jnp.where(basis.forwards, -mechanics.friction, mechanics.friction)
    drag = jnp.where(basis.sticks, 0, drag)
    matrix = jnp.concatenate([A[:, :k] + A[:, k:] * drag[None], A[:, k:]], 1)
    senior = jnp.append(basis.pushes, basis.sticks & basis.needed)
    table, kept = eliminate(matrix, sides, held, senior, jnp.diagonal(A) / negligible(A) * loose(A))
    solutions = [jnp.where(kept, -table[:, 2 * k + i], 0) for i in range(len(sides))]
    return Response(
        forces=[own + jnp.append(jnp.zeros(k, A.dtype), drag * own[:k]) for own in solutions],
        left=[jnp.where(kept, 0, table[:, 2 * k + i]) for i in range(len(sides))],
        redundant=kept | (jnp.abs(jnp.diagonal(table)) <= loose(A) * jnp.diagonal(A)),
        couplings=table[:, :k],
    )


def could_push(own: Response, A: Array, basis: Basis, slipping: Contacts) -> Bool[Array, ""]:
    """Whether a `slipping` contact that lifts off could as well push, as Painlevé found.

    Its friction then turns the body so that pushing *closes* the gap. Some force therefore holds
    the gap closed, and counts if the contacts that push already still do.
    """
    k = len(slipping)
    response, opening = jnp.diagonal(own.couplings), own.left[0][:k]
    closes = response < -loose(A) * jnp.diagonal(A)[:k]
    others = own.forces[0][:k, None] + own.couplings[:k] * divide(opening, response)[None]
    hold = jnp.all((others >= 0) | ~basis.pushes[:, None], 0)
    return jnp.any(slipping & ~basis.pushes & closes & (opening > 0) & hold)


def accelerations(
    mechanics: Mechanics, here: Kinematics, t: Time, x: Vector, f: Vector
) -> tuple[Pairs, Pairs]:
    """The rates of the speeds under the free field `f`, and the magnitudes that meet in them."""
    free, pulled = rate(mechanics.speeds, t, x, f)[1], mechanics.velocity(f)
    size = matvec(jnp.abs(here.rows), jnp.abs(pulled)) + jnp.abs(free - matvec(here.rows, pulled))
    return free, size


def largest_force(A: Array, size: Pairs, closed: Contacts) -> Pairs:
    """For each contact, the force that matches the largest `size` of any that is `closed`."""
    roots = jnp.tile(jnp.sqrt(jnp.diagonal(A)[: len(closed)]), 2)
    return divide(jnp.max(jnp.where(jnp.tile(closed, 2), divide(size, roots), 0)), roots)


class ContactFunctions(EventFunctions):
    """The margins of a closed contact are N, and while it sticks μ N ± T."""

    def boundaries(self, t: Time, x: Vector, switches: bool = True) -> Array:
        values, k = super().boundaries(t, x, switches), self._mechanics.count
        unwatched = jnp.pad(self.active_set.status[:k] != ACTIVE, (k, len(values) - 2 * k))
        return jnp.where(unwatched, -1, values)

    def constrained(self, t: Time, x: Vector) -> tuple[Constrained, GuardJet]:
        mechanics, f = self._mechanics, self.free_field(t, x)
        k, here, basis = (
            mechanics.count,
            mechanics.at(t, x),
            basis_of(self.active_set, mechanics.count),
        )
        A, (free, size) = here.delassus, accelerations(mechanics, here, t, x, f)
        sides = [free, here.speeds, jnp.append(here.gaps, jnp.zeros(k, x.dtype))]
        own = response(mechanics, A, basis, sides)
        acceleration, dv, dq = (vecmat(forces, here.mobility) for forces in own.forces)

        # A held speed that the others determine has no force, and must keep still without one.
        forces = own.forces[0] - divide(own.left[0], jnp.diagonal(A))
        normal, tangential, cone = forces[:k], forces[k:], mechanics.friction * own.forces[0][:k]
        strayed = (
            jnp.abs(divide(own.left[0], jnp.diagonal(A)))[k:]
            > loose(x) * largest_force(A, size, basis.pushes)[k:]
        )
        cone = jnp.where(strayed, 0, cone)
        noise = (
            MARGIN * rounding(x) * (largest_force(A, size, basis.pushes) + jnp.abs(own.forces[0]))
        )

        def padded(*parts: Any, padding: float = 0) -> Array:
            values = jnp.concatenate(parts)
            extra = [(0, self.model.capabilities.slots - 2 * k)] + [(0, 0)] * (values.ndim - 1)
            return jnp.pad(values, extra, constant_values=padding)

        motion = Constrained(
            velocity=f + mechanics.lifted(x, dv=acceleration),
            multipliers=padded(own.forces[0]),
            near=padded(normal, cone + tangential),
            far=padded(jnp.full(k, jnp.inf, x.dtype), cone - tangential),
            noise=padded(noise),
            projected=x + mechanics.lifted(x, dq, dv),
        )
        # Only the magnitudes of the jet are read.
        rows, zeros = here.rows, jnp.zeros(self.model.capabilities.slots, x.dtype)
        blank, rest = jnp.zeros_like(rows[:k]), [(0, 0), (0, len(x) - 2 * mechanics.dof)]
        g_x = jnp.pad(padded(jnp.c_[rows[:k], blank], jnp.c_[blank, rows[k:]]), rest)
        rate_x = jnp.pad(padded(jnp.c_[blank, rows[:k]], jnp.c_[blank, blank]), rest)
        return motion, GuardJet(t, x, f, zeros, zeros, g_x, zeros, zeros, rate_x)

    @property
    def _mechanics(self) -> Mechanics:
        assert self.model.bound.mechanics is not None
        return self.model.bound.mechanics
