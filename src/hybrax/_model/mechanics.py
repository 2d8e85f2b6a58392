"""The contacts and constraints of a mechanism, with its parameters bound in.

Each is a *block* of rows: a normal one, whose value is a gap, and one for each tangent, whose value
is a slip. The contacts come first. A constraint is a block whose gap must stay zero, and which may
pull as well as push. A block has zeros for any tangent that it lacks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.tree import Tree, static
from .coordinates import Coordinates
from .linalg import definite_inverse, matmul, matvec
from .outcomes import Result
from .switches.lifted import Lifted, Sides
from .traced import Traced

Time = Float[Array, ""]
Vector = Float[Array, " n"]
PerBlock = Float[Array, " blocks"]
PerRow = Float[Array, "blocks rows"]  # The normal entry of each block, and then the tangential.
Jacobian = Float[Array, "blocks rows dof"]

# A run that fails is blamed on a mass that has fallen this far.
VANISHING = 1e-3
# A quaternion may start this far from unit length, as one does that is typed with two decimals.
LENGTH_TOLERANCE = 0.02


class Kinematics(NamedTuple):
    """The blocks at one point. Their `speeds` u are the rates of the gaps, and the slips.

    `jacobian` is ∂u/∂v, and `mass` the mass matrix.
    """

    gaps: PerBlock
    speeds: PerRow
    jacobian: Jacobian
    mass: Float[Array, "dof dof"]

    def mobility(self) -> Jacobian:
        """The change of v that a unit impulse on each row gives."""
        rows = self.jacobian.reshape(-1, len(self.mass))
        return matmul(rows, definite_inverse(self.mass)).reshape(self.jacobian.shape)


class ContactPart(NamedTuple):
    """The guards of one edge of a `Contact`, as written and with their switches."""

    guards: Traced
    lifted: Lifted | None


class Mechanics(Tree):
    """`gaps` has minus the gaps of each `Contact`, and `slips` its slips, tangent by tangent.

    A gap that is the smallest of several is so many blocks. So each `Contact` has `sizes` gaps,
    each in `pieces`. `tangents` says how many each block has. In the model, the slots of the gaps
    begin at `first_slot`, and those of the slips follow them. A coefficient that is one number for
    a `Contact` stays so, since a derivative costs a pass for each number.
    """

    gaps: tuple[ContactPart, ...]
    slips: tuple[ContactPart, ...]
    constraints: Traced
    mass: Traced
    restitutions: tuple[Array, ...]
    frictions: tuple[Array, ...]
    coordinates: Coordinates = static()
    sizes: tuple[int, ...] = static()
    pieces: tuple[int, ...] = static()
    tangents: tuple[int, ...] = static()
    first_slot: int = static()

    @property
    def blocks(self) -> int:
        """The number of contacts and constraints."""
        return len(self.tangents)

    @property
    def contacts(self) -> int:
        """The number of blocks that are contacts."""
        return self.blocks - self.constraints.result.size

    @property
    def rows(self) -> int:
        """The number of rows in a block: three if any contact has a cone, and else two."""
        return 1 + max((1, *self.tangents))

    @property
    def bilateral(self) -> Bool[np.ndarray, " blocks"]:
        """The blocks that are constraints."""
        return np.arange(self.blocks) >= self.contacts

    @property
    def rough(self) -> Bool[np.ndarray, " blocks"]:
        """Those that have a slip."""
        return np.array(self.tangents) > 0

    @property
    def cones(self) -> Bool[np.ndarray, " blocks"]:
        """Those that have two."""
        return np.array(self.tangents) > 1

    @property
    def restitution(self) -> PerBlock:
        """That of each block."""
        return self._for_each_block(self.restitutions)

    @property
    def friction(self) -> PerBlock:
        """That of each block."""
        return self._for_each_block(self.frictions)

    def valid(self) -> Bool[Array, ""]:
        """Whether its coefficients make sense."""
        own = jnp.append(self.restitution, self.friction)
        return jnp.all((own >= 0) & jnp.isfinite(own)) & jnp.all(self.restitution <= 1)

    def has_unit_quaternions(self, x: Vector) -> Bool[Array, ""]:
        """Whether those of `x` are near enough to be taken for such."""
        return jnp.all(jnp.abs(self.coordinates.lengths(x) - 1) <= LENGTH_TOLERANCE)

    def values(self, t: Time, x: Vector, sides: Sides | None = None) -> PerRow:
        """The gaps and the slips, as written or on given `sides` of their switches."""
        return _side_by_side(self._gaps(t, x, sides), self._slips(t, x, sides))

    def from_guards(self, guards: Float[Array, " guards"]) -> Float[Array, "contacts rows"]:
        """The gaps and the slips of the contacts, from the guards of their edges."""
        return _side_by_side(-guards[: self.contacts], self._by_contact(guards[self.contacts :]))

    def in_slots(self, gaps: Array, slips: Array, others: Array) -> Array:
        """`others`, which is for all slots, with the entries of each contact in its two.

        The slot of a second tangent is not used, and keeps what it has.
        """
        start = self.first_slot
        parts, done = [others[:start], gaps[: self.contacts]], start + self.contacts
        for own in self._owned():
            size = own.stop - own.start
            parts += [slips[own], others[done + size : done + size * (self.rows - 1)]]
            done += size * (self.rows - 1)
        return jnp.concatenate([*parts, others[done:]])

    @property
    def slots(self) -> np.ndarray:
        """For each block, the slot of its gap and that of its slip. A constraint has −1."""
        k, spare = self.contacts, self.rows - 2
        slips = [k + spare * own.start + i for own in self._owned() for i in range(k)[own]]
        own = self.first_slot + np.c_[np.arange(k), slips].astype(np.int32)
        return np.pad(own, ((0, self.blocks - k), (0, 0)), constant_values=-1)

    @property
    def slot_range(self) -> slice:
        """All the slots of the contacts."""
        return slice(self.first_slot, self.first_slot + self.contacts * self.rows)

    def reported(self, forces: PerRow) -> Float[Array, "gaps rows"]:
        """The `forces` for each gap that the user wrote."""
        own = zip(self._owned(), self.sizes, strict=True)
        parts = [forces[place].reshape(-1, size, self.rows).sum(0) for place, size in own]
        return jnp.concatenate([forces[:0], *parts])

    def speeds(self, t: Time, x: Vector, sides: Sides | None = None) -> PerRow:
        """The rates of the gaps, and the slips."""
        own = self.coordinates
        along = jnp.ones_like(t), own.in_state(x, dq=own.rates(own.q(x), own.v(x)))
        rates = jax.jvp(lambda t, x: self._gaps(t, x, sides), (t, x), along)[1]
        return _side_by_side(rates, self._slips(t, x, sides))

    def at(self, t: Time, x: Vector, sides: Sides | None = None) -> Kinematics:
        """The kinematics at a point.

        Each function is differentiated only once, since these are a third of what is compiled.
        """
        own, zeros = self.coordinates, jnp.zeros(1 + self.coordinates.dof, x.dtype)

        def moved(move: Array) -> tuple[PerBlock, PerBlock]:
            dx = own.in_state(x, dq=own.rates(own.q(x), move[1:]))
            return (self._gaps(t + move[0], x + dx, sides),) * 2

        def sped(dv: Array) -> tuple[Array, Array]:
            return (self._slips(t, x + own.in_state(x, dv=dv), sides),) * 2

        slopes, gaps = jax.jacfwd(moved, has_aux=True)(zeros)
        tangents, slips = jax.jacfwd(sped, has_aux=True)(zeros[1:])
        speeds = _side_by_side(slopes[:, 0] + matvec(slopes[:, 1:], own.v(x)), slips)
        return Kinematics(gaps, speeds, _side_by_side(slopes[:, 1:], tangents), self.mass(x))

    def diagnosed(self, result: Array, x: Vector, x0: Vector) -> Array:
        """`result`, with a name for a failure at a singular mass."""
        mass = self.mass(x)
        diagonal, inverse = jnp.diagonal(mass), jnp.diagonal(definite_inverse(mass))
        massive = (inverse * diagonal < 1 / VANISHING) & (inverse > 0)
        massive &= diagonal > VANISHING**2 * jnp.diagonal(self.mass(x0))
        singular = ~jnp.all(massive) & jnp.all(jnp.isfinite(mass))
        broke = (result == Result.NONFINITE) | (result == Result.STEP_UNDERFLOW)
        return jnp.where(broke & singular, jnp.int32(Result.SINGULAR_MASS), result)

    def violations(self, t: Time, x: Vector) -> Float[Array, " 3"]:
        """The deepest overlap, the largest value of a constraint, and the largest rate of one."""
        gaps, rates, k = self.values(t, x)[:, 0], self.speeds(t, x)[:, 0], self.contacts
        parts = -gaps[:k], jnp.abs(gaps[k:]), jnp.abs(rates[k:])
        return jnp.stack([jnp.max(part, initial=0) for part in parts])

    def _gaps(self, t: Time, x: Vector, sides: Sides | None) -> PerBlock:
        return jnp.concatenate([-_guards(self.gaps, t, x, sides), self.constraints(t, x)])

    def _slips(self, t: Time, x: Vector, sides: Sides | None) -> Float[Array, "blocks tangents"]:
        start = sum(part.lifted.count for part in self.gaps if part.lifted is not None)
        guards = _guards(self.slips, t, x, None if sides is None else sides[start:])
        return jnp.pad(self._by_contact(guards), ((0, self.blocks - self.contacts), (0, 0)))

    def _by_contact(self, slips: Float[Array, " guards"]) -> Float[Array, "contacts tangents"]:
        """The guards of the `slips`, with a row for each contact."""
        tangents = self.rows - 1
        parts = [
            slips[tangents * own.start : tangents * own.stop].reshape(tangents, -1)
            for own in self._owned()
        ]
        return jnp.concatenate([slips[:0].reshape(tangents, 0), *parts], 1).T

    def _for_each_block(self, coefficients: Sequence[Array]) -> PerBlock:
        shapes = zip(coefficients, self.pieces, self.sizes, strict=True)
        parts = [jnp.broadcast_to(own, shape).ravel() for own, *shape in shapes]
        joints = self.constraints.result
        return jnp.concatenate([*parts, jnp.zeros(joints.size, joints.dtype)])

    def _owned(self) -> Sequence[slice]:
        """The blocks of each `Contact`."""
        ends = np.cumsum([0, *np.multiply(self.sizes, self.pieces)]).astype(int).tolist()
        return [*map(slice, ends, ends[1:])]


def _guards(
    parts: Sequence[ContactPart], t: Time, x: Vector, sides: Sides | None
) -> Float[Array, " guards"]:
    """Those of all the `parts`, as written or on the first of the `sides`."""
    guards, start = [x[:0]], 0
    for part in parts:
        if sides is None or part.lifted is None:
            guards.append(part.guards(t, x).ravel())
        else:
            guards.append(part.lifted(sides[start : start + part.lifted.count], t, x).ravel())
            start += part.lifted.count
    return jnp.concatenate(guards)


def _side_by_side(normal: Array, tangential: Array) -> Array:
    return jnp.concatenate([normal[:, None], tangential], 1)
