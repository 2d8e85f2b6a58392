"""Traces and checks the contacts and constraints of a mechanism."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._jax.internals import reads
from .layout import Layout, real_result
from .mechanical import COEFFICIENTS, Motion
from .mechanics import ContactPart, Mechanics
from .model import BoundEdge, Time, Vector
from .traced import Traced, call_user

Type = jax.ShapeDtypeStruct


class ContactBinder:
    """For `motion`, on vectors like `x` that hold trees of this `layout`."""

    def __init__(self, motion: Motion, layout: Layout, x: Type, params: PyTree) -> None:
        self.motion, self.layout, self.params = motion, layout, params
        self.t, self.x = Type((), x.dtype), x
        found = []

        def shapes(t: Time, x: Vector) -> list[Array]:
            state = layout.tree(x)
            found.append(motion.coordinates(state))
            return [motion.slip(i, t, state, params) for i in range(len(motion.system.contacts))]

        slips = jax.eval_shape(shapes, self.t, x)
        (self.coordinates,) = found
        self.tangents, self.sizes = (tuple(own.shape[axis] for own in slips) for axis in (0, 1))
        if 0 in self.sizes:
            raise ValueError(f"The gap of {motion.label(self.sizes.index(0))!r} has no entries.")
        self._require_affine_slips()

    def slips(self, index: int, pieces: int) -> Traced:
        """The guards for the slips of one `Contact`, each of whose gaps is in so many `pieces`."""
        lacking = max(1, *self.tangents) - self.tangents[index]

        def guards(t: Time, x: Vector) -> Array:
            own = self.motion.slip(index, t, self.layout.tree(x), self.params)
            return jnp.tile(jnp.pad(own, ((0, lacking), (0, 0))), (1, pieces)).ravel()

        what = f"The slip of {self.motion.label(index)!r}"
        return Traced(guards, self.t, self.x).differentiable(what)

    def mechanics(self, edges: Sequence[BoundEdge]) -> Mechanics:
        """That of the model with these `edges`."""
        motion, tree, count = self.motion, self.layout.tree, len(self.sizes)
        users = len(edges) - 2 * count
        parts = tuple(ContactPart(edge.guards, edge.lifted) for edge in edges[users:])
        pieces = tuple(edge.pieces for edge in edges[users : users + count])
        constraints = Traced(
            lambda t, x: motion.constraints(t, tree(x), self.params), self.t, self.x
        )
        joints = constraints.result.size
        tangents = np.repeat(self.tangents, np.multiply(self.sizes, pieces).astype(int))
        restitutions, frictions = map(self._coefficients, COEFFICIENTS)
        return Mechanics(
            gaps=parts[:count],
            slips=parts[count:],
            constraints=constraints.differentiable("constraints", "to keep them"),
            mass=Traced(lambda x: motion.mass(tree(x), self.params), self.x),
            restitutions=restitutions,
            frictions=frictions,
            coordinates=self.coordinates,
            sizes=self.sizes,
            pieces=pieces,
            tangents=(*tangents.tolist(), *[0] * joints),
            first_slot=sum(edge.width for edge in edges[:users]),
        )

    def _coefficients(self, role: str) -> tuple[Array, ...]:
        """The restitution or the friction of each `Contact`."""
        parts = []
        for index, size in enumerate(self.sizes):
            what = f"The {role} of {self.motion.label(index)!r}"
            given = getattr(self.motion.system.contacts[index], role)
            value = call_user(what, given, p=self.params) if callable(given) else given
            value = real_result(what, value, self.x.dtype)
            if value.size not in (1, size):
                raise ValueError(f"{what} has {value.size} entries, but its gap has {size}.")
            parts.append(value.ravel() if value.ndim > 1 else value)
        return tuple(parts)

    def _require_affine_slips(self) -> None:
        users = [contact.slip for contact in self.motion.system.contacts if contact.slip]

        def slopes(t: Time, q: Array, v: Array) -> list[Array]:
            def slips(v: Array) -> list[Array]:
                return [jnp.asarray(slip(t, q, v, self.params), v.dtype) for slip in users]

            return jax.jvp(slips, (v,), (jnp.ones_like(v),))[1]

        own = self.coordinates
        if reads(slopes, self.t, *(self.x.update(shape=(n,)) for n in (own.q_size, own.dof)))[2]:
            raise ValueError(
                "The slip of a contact must be affine in v: a signed speed, not its size."
            )
