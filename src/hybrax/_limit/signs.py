"""A `SwitchedSystem` as the limit execution sees it: its mode is the vector of signs."""

import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Bool, Int

from .._model.execution import Point
from .._model.model import Index, SwitchedModel, Time, Vector
from .state import HELD, Contacts, Flags, Values
from .view import Local, Rows, Traits, View, only


class SignView(View):
    """Surface i gives the guard −σᵢ Sᵢ, whose edge flips σᵢ. Held, its sign is σᵢ (1 − 2λᵢ)."""

    model: SwitchedModel

    @staticmethod
    def of(model: SwitchedModel, h: Array) -> "SignView":
        """The view of `model`."""
        traits = Traits(
            slots=model.slots,
            edges=model.slots,
            faces=0,
            pairs=True,
            impacts=False,
            conditions=False,
            far_edges=False,
            seams=model.seams is not None,
            affine=_is_affine(model, h),
            light=model.light,
        )
        return SignView(h, traits, model)

    def first_mode(self, t: Time, x: Vector, mode: Array) -> Array:
        surfaces = self.model.surfaces(t, x)
        return jnp.where(surfaces == 0, mode < 0, surfaces < 0)

    def point(self, contacts: Contacts, t: Time, x: Vector) -> Point:
        held = contacts.status == HELD
        signs = jnp.where(held, 0, self._signs(contacts.mode))
        return Point(t, x, jnp.int32(0), jnp.any(held), signs)

    def field(self, mode: Array, t: Time, x: Vector, piece: Index) -> Vector:
        return self.model.field(t, x, piece, self._signs(mode))

    def guards(self, mode: Array, t: Time, x: Vector) -> Values:
        return -self._signs(mode) * self.model.surfaces(t, x)

    def seams(self, mode: Array, t: Time, x: Vector) -> Array:
        assert self.model.seams is not None
        return self.model.seams(t, x)

    def edges(self, mode: Array) -> Int[Array, " slots"]:
        return jnp.arange(self.traits.slots, dtype=jnp.int32)

    def jump(
        self, mode: Array, slot: Index, t: Time, x: Vector
    ) -> tuple[Array, Vector, Bool[Array, ""], Bool[Array, ""]]:
        return mode ^ only(slot, len(mode)), x, jnp.array(False), jnp.array(True)

    def may_hold(self, mode: Array, slow: Flags) -> Flags:
        return jnp.ones_like(slow)

    def partners(
        self, mode: Array, local: Local, wanted: Flags, slow: Flags, reach: Values, flight: Array
    ) -> tuple[Flags, Int[Array, " slots"], Flags]:
        return wanted, self.edges(mode), jnp.zeros_like(wanted)

    def directions(self, contacts: Contacts, local: Local) -> Rows:
        flipped = contacts.mode[None] ^ (
            jnp.eye(self.traits.slots, dtype=bool) & contacts.active[None]
        )
        far = jax.vmap(lambda mode: self.field(mode, local.t, local.x, local.piece))(flipped)
        return jnp.where(contacts.active[:, None], far - local.f[None], 0)

    def blend(self, mode: Array, local: Local, weights: Values) -> tuple[Vector, Rows]:
        def field(weights: Values) -> tuple[Vector, Vector]:
            signs = self._signs(mode) * (1 - 2 * weights)
            return (self.model.field(local.t, local.x, local.piece, signs),) * 2

        slopes, value = jax.jacfwd(field, has_aux=True)(weights)
        return value, slopes.T

    def _signs(self, mode: Array) -> Values:
        return jnp.where(mode, -1, 1).astype(self.h.dtype)


def _is_affine(model: SwitchedModel, t: Time) -> bool:
    """Whether the derivative of the field in the signs is computed without reading them."""

    def slope(signs: Array, change: Array, t: Time, x: Vector, piece: Index) -> Vector:
        return jax.jvp(lambda s: model.field(t, x, piece, s), (signs,), (change,))[1]

    signs, x = (jax.ShapeDtypeStruct((size,), t.dtype) for size in (model.slots, model.states))
    jaxpr = jax.make_jaxpr(slope)(signs, signs, t, x, jnp.int32(0)).jaxpr
    _, read = dce_jaxpr(jaxpr, [True])
    return not read[-5]
