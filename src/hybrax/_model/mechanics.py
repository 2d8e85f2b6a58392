"""The contacts of a mechanism, with its parameters bound in."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.internals import reads
from .._jax.tree import Tree, static
from .layout import Layout, real_result
from .linalg import definite_inverse, matmul
from .mechanical import COEFFICIENTS, Motion
from .outcomes import Result
from .switches.graph import STATE, TIME
from .switches.search import Note, search
from .traced import Traced, call_user

Time = Float[Array, ""]
Vector = Float[Array, " n"]
Pairs = Float[Array, " 2*contacts"]  # A normal entry for each contact, and then a tangential one.

# A run that fails is blamed on a mass, or on the mobility of a contact, that has fallen this far.
VANISHING = 1e-3


class Kinematics(NamedTuple):
    """The contacts at one point. Their `speeds` u are the rates of the gaps, and then the slips.

    `rows` is ∂u/∂v, and `mobility` is rows M⁻¹: the change of v that each unit impulse gives.
    """

    gaps: Float[Array, " contacts"]
    speeds: Pairs
    rows: Float[Array, "2*contacts dof"]
    mobility: Float[Array, "2*contacts dof"]

    @property
    def delassus(self) -> Float[Array, "2*contacts 2*contacts"]:
        """The change of each speed that each unit impulse gives."""
        return matmul(self.rows, self.mobility.T)


class Mechanics(Tree):
    """`contacts` gives the gaps and then the slips. Those that are `rough` have a slip."""

    contacts: Traced
    mass: Traced
    restitution: Float[Array, " contacts"]
    friction: Float[Array, " contacts"]
    rough: tuple[bool, ...] = static()
    dof: int = static()

    @property
    def count(self) -> int:
        """The number of contacts."""
        return len(self.rough)

    def valid(self) -> Bool[Array, ""]:
        """Whether its coefficients make sense."""
        own = jnp.append(self.restitution, self.friction)
        return jnp.all((own >= 0) & jnp.isfinite(own)) & jnp.all(self.restitution <= 1)

    def lifted(self, x: Vector, dq: Any = 0, dv: Any = 0) -> Vector:
        """Changes of q and v, as one of the state `x`."""
        parts = (jnp.broadcast_to(jnp.asarray(part, x.dtype), (self.dof,)) for part in (dq, dv))
        return jnp.concatenate([*parts, jnp.zeros(len(x) - 2 * self.dof, x.dtype)])

    def velocity(self, x: Vector) -> Float[Array, " dof"]:
        """The part of a state that is v, or of a field that is the acceleration."""
        return x[self.dof : 2 * self.dof]

    def speeds(self, t: Time, x: Vector) -> Pairs:
        """The rates of the gaps, and then the slips."""
        along = jnp.ones_like(t), self.lifted(x, dq=self.velocity(x))
        values, rates = jax.jvp(self.contacts.__call__, (t, x), along)
        return jnp.concatenate([rates[: self.count], values[self.count :]])

    def at(self, t: Time, x: Vector) -> Kinematics:
        """The kinematics at a point."""

        def speeds(dv: Array) -> tuple[Pairs, Pairs]:
            return (self.speeds(t, x + self.lifted(x, dv=dv)),) * 2

        rows, own = jax.jacfwd(speeds, has_aux=True)(jnp.zeros(self.dof, x.dtype))
        mobility = matmul(rows, definite_inverse(self.mass(x)))
        return Kinematics(self.contacts(t, x)[: self.count], own, rows, mobility)

    def diagnosed(self, result: Array, t: Time, x: Vector, x0: Vector, forces: Array) -> Array:
        """`result`, with a name for a failure at a singular mass, or where friction jams."""
        mass, here, k = self.mass(x), self.at(t, x), self.count
        diagonal, inverse = jnp.diagonal(mass), jnp.diagonal(definite_inverse(mass))
        massive = (inverse * diagonal < 1 / VANISHING) & (inverse > 0)
        massive &= diagonal > VANISHING**2 * jnp.diagonal(self.mass(x0))
        own, drag = (jnp.sum(here.rows[:k] * rows, 1) for rows in jnp.split(here.mobility, 2))
        jams = own - self.friction * jnp.sign(here.speeds[k:]) * drag < VANISHING**0.5 * own
        named = jnp.where(jnp.any(jams & (forces[:, 0] != 0)), jnp.int32(Result.PAINLEVE), result)
        singular = ~jnp.all(massive) & jnp.all(jnp.isfinite(mass))
        named = jnp.where(singular, jnp.int32(Result.SINGULAR_MASS), named)
        broke = (result == Result.NONFINITE) | (result == Result.STEP_UNDERFLOW)
        return jnp.where(broke, named, result)


def bind_mechanics(
    motion: Motion, layout: Layout, t: Any, x: Any, params: Any
) -> tuple[Mechanics, list[Note]]:
    """The mechanics of `motion` for `t` and `x` of these types, and its contacts' switches."""
    users = motion.system.contacts

    def contacts(t: Time, x: Vector) -> Pairs:
        kinds, state = (motion.gap, motion.slip), layout.tree(x)
        return jnp.concatenate(
            [x[:0], *(f(i, t, state, params) for f in kinds for i in range(len(users)))]
        )

    def coefficients(role: str) -> Array:
        parts = [jnp.zeros(0, x.dtype)]
        for index, size in enumerate(sizes):
            what, given = f"The {role} of {motion.label(index)!r}", getattr(users[index], role)
            value = real_result(
                what, call_user(what, given, p=params) if callable(given) else given, x.dtype
            )
            if value.size not in (1, size):
                raise ValueError(f"{what} has {value.size} entries, but its gap has {size}.")
            parts.append(jnp.broadcast_to(value.ravel(), size))
        return jnp.concatenate(parts)

    sizes = [
        jax.eval_shape(lambda t, x, i=i: motion.gap(i, t, layout.tree(x), params), t, x).size
        for i in range(len(users))
    ]
    if 0 in sizes:
        raise ValueError(f"The gap of {motion.label(sizes.index(0))!r} has no entries.")
    rough = tuple(
        np.repeat([contact.slip is not None for contact in users], sizes).astype(bool).tolist()
    )
    traced, mass = Traced(contacts, t, x), Traced(lambda x: motion.mass(layout.tree(x), params), x)
    restitution, friction = map(coefficients, COEFFICIENTS)
    mechanics = Mechanics(traced, mass, restitution, friction, rough, len(mass.result))

    def slopes(t: Time, q: Array, v: Array) -> Array:
        def slips(v: Array) -> list[Array]:
            return [jnp.asarray(own.slip(t, q, v, params), v.dtype) for own in users if own.slip]

        return jax.jvp(slips, (v,), (jnp.ones_like(v),))[1]

    if reads(slopes, t, *[x.update(shape=(mechanics.dof,))] * 2)[2]:
        raise ValueError("The slip of a contact must be affine in v: a signed speed, not its size.")
    notes: list[Note] = []
    if traced.switches:
        sites, notes, kinks = search(traced.graph((TIME, STATE)))
        # A gap that is an angle is far from zero at its cut, or else the run fails there.
        lines = [site.node.line for site in sites if not site.node.origin.angle] + kinks
        what = "a switch in a contact; give each smooth part a gap of its own"
        notes += [Note(line, what) for line in lines]
    return mechanics, notes
