"""A `HybridSystem` as the limit execution sees it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._model.execution import Point
from .._model.geometry import depth_and_normal, linearise, rate
from .._model.linalg import divide, matvec, pseudo_inverse, unit
from .._model.model import END, HybridModel, Index, Time, Vector, lookup
from .._model.tolerances import epsilon, loose, negligible, rounding
from .state import HELD, Contacts, Flags, Values
from .view import Local, Rows, Traits, View, at, first, only

# A guard of the far mode must exceed its rounding this many times to end a slide, so that the
# near mode's copy of the same guard fires first.
FAR_EDGE_MARGIN = 64


class EdgeView(View):
    """The slots of a mode hold the edges that leave it."""

    model: HybridModel

    @staticmethod
    def of(model: HybridModel, h: Array) -> "EdgeView":
        """The view of `model`."""
        edges = range(len(model.guards))
        traits = Traits(
            slots=model.slots,
            edges=len(edges),
            faces=model.faces,
            pairs=any(_returns(model, e) for e in edges),
            impacts=any(_may_impact(model, e) for e in edges),
            conditions=any(condition is not None for condition in model.enabled),
            far_edges=any(
                len(model.leaving(model.targets[e])) > 1 or model.enabled[back] is not None
                for e in edges
                for back in _returns(model, e)
            ),
            seams=any(seams is not None for seams in model.seams),
            affine=True,
            light=model.light,
        )
        return EdgeView(h, traits, model)

    def first_mode(self, t: Time, x: Vector, mode: Array) -> Array:
        return mode

    def point(self, contacts: Contacts, t: Time, x: Vector) -> Point:
        return Point(t, x, contacts.mode, jnp.any(contacts.status == HELD))

    def field(self, mode: Array, t: Time, x: Vector, piece: Index) -> Vector:
        return self.model.field(mode, t, x, piece)

    def guards(self, mode: Array, t: Time, x: Vector) -> Values:
        return self.model.guard_values(mode, t, x)

    def seams(self, mode: Array, t: Time, x: Vector) -> Array:
        return self.model.seam_values(mode, t, x)

    def edges(self, mode: Array) -> Int[Array, " slots"]:
        return self.model.edges_of(mode)

    def enabled(self, mode: Array, t: Time, xs: Rows) -> Values:
        return self.model.enabled_margins(mode, t, xs)

    def outside(self, mode: Array, x: Vector) -> Float[Array, " faces"]:
        return self.model.outside(mode, x)

    def jump(
        self, mode: Array, slot: Index, t: Time, x: Vector
    ) -> tuple[Array, Vector, Bool[Array, ""], Bool[Array, ""]]:
        target = at(self._targets(mode), slot)
        ends = target == END
        return jnp.where(ends, mode, target), self._reset(mode, slot, t, x), ends, target == mode

    def may_hold(self, mode: Array, slow: Flags) -> Flags:
        paired = self._flags(mode, lambda e: bool(_returns(self.model, e)))
        return paired | (slow & self._flags(mode, lambda e: _may_impact(self.model, e)))

    def partners(
        self, mode: Array, local: Local, wanted: Flags, slow: Flags, reach: Values, flight: Array
    ) -> tuple[Flags, Int[Array, " slots"], Flags]:
        def partner(slot: Index) -> tuple[Array, Array, Array]:
            return self._partner(mode, slot, local, at(slow, slot), at(reach, slot), flight)

        return _for_slots(wanted, partner, (jnp.array(False), jnp.int32(0), jnp.array(False)))

    def directions(self, contacts: Contacts, local: Local) -> Rows:
        def impulse(slot: Index) -> Vector:
            return self._impulse(contacts, slot, local)

        def difference(slot: Index) -> Vector:
            return self._field_difference(contacts, slot, local)

        def direction(slot: Index) -> Vector:
            if self.traits.pairs and self.traits.impacts:
                return lax.cond(at(contacts.impact, slot), impulse, difference, slot)
            return impulse(slot) if self.traits.impacts else difference(slot)

        return _for_slots(contacts.active, direction, jnp.zeros_like(local.x))

    def round_trip(self, contacts: Contacts, slot: Index, t: Time, x: Vector) -> Vector:
        mode, partner = contacts.mode, at(contacts.partner, slot)
        if not self.traits.pairs:
            return self._reset(mode, slot, t, x)
        far, y = at(self._targets(mode), slot), self._reset(mode, slot, t, x)
        itself = (far == mode) & (partner == slot)
        return jnp.where(itself, y, self._reset(far, partner, t, y))

    def far_margins(self, contacts: Contacts, local: Local) -> tuple[Values, Values]:
        t, slots = local.t, self.traits.slots

        def margin(slot: Index) -> tuple[Array, Array]:
            far = at(self._targets(contacts.mode), slot)
            y = self._reset(contacts.mode, slot, t, local.x)
            g, g_t, g_x = linearise(lambda t, y: self.guards(far, t, y), t, y)
            size = matvec(jnp.abs(g_x), jnp.abs(y) + self.h * jnp.abs(local.f))
            noise = rounding(y) * (size + jnp.abs(g_t) * (jnp.abs(t) + self.h))
            enabled = self.enabled(far, t, jnp.broadcast_to(y, (slots, len(y))))
            others = jnp.where(enabled > 0, g - FAR_EDGE_MARGIN * noise, -jnp.inf)
            back = jnp.where(at(contacts.tangent, slot), -jnp.inf, -enabled)
            values = jnp.where(only(at(contacts.partner, slot), slots), back, others)
            worst = first(values == jnp.max(values))
            return jnp.where(jnp.isinf(at(values, worst)), -1, at(values, worst)), at(noise, worst)

        nothing = (-jnp.ones_like(t), jnp.zeros_like(t))
        return _for_slots(contacts.active & ~contacts.impact, margin, nothing)

    def _targets(self, mode: Array) -> Int[Array, " slots"]:
        return lookup(self.model.slot_table(self.model.targets, END), mode)

    def _flags(self, mode: Array, test: Callable[[int], bool]) -> Flags:
        flags = [test(edge) for edge in range(self.traits.edges)]
        return lookup(self.model.slot_table(flags, False), mode)

    def _reset(self, mode: Array, slot: Index, t: Time, x: Vector) -> Vector:
        return self.model.reset(at(self.edges(mode), slot), t, x)

    def _partner(
        self, mode: Array, slot: Index, local: Local, slow: Array, reach: Array, flight: Array
    ) -> tuple[Array, Array, Array]:
        """Which edge sends the state straight back after the jump from `slot`."""
        t, slots, normal = local.t, self.traits.slots, at(local.g_x, slot)
        far = at(self._targets(mode), slot)
        y, pull_back = jax.vjp(lambda x: self._reset(mode, slot, t, x), local.x)
        g, g_t, g_x = linearise(lambda t, y: self.guards(far, t, y), t, y)
        steepness = jnp.max(jnp.abs(g_x), 1)
        reach = reach * divide(steepness, jnp.max(jnp.abs(normal)))
        reach += loose(y) * (matvec(jnp.abs(g_x), jnp.abs(y)) + jnp.abs(g_t * t))
        touched = (jnp.abs(g) <= reach) & (steepness > 0)
        same = only(slot, slots) & (far == mode)
        itself = jnp.any(touched & same)
        if not self.traits.pairs:
            return itself & slow, slot, jnp.array(True)

        f = self.field(far, t, y, local.piece)
        returns = (self._targets(far) == mode) & ~same
        if self.traits.conditions:
            # After a short flight the state comes back at the opposite speed.
            ahead = y + jnp.where(slow, 2 * flight, 0) * f
            returns &= self.enabled(far, t, jnp.broadcast_to(ahead, g_x.shape)) > 0

        # The resets must carry the two guards onto each other, and not just meet at a corner.
        resets = at(self._flags(mode, lambda e: self.model.resets[e] is not None), slot)
        facing = resets | (matvec(g_x, normal) < 0)
        pair = returns & touched & facing & _carries(jax.vmap(pull_back)(g_x)[0], g_x, normal)
        if self.traits.impacts:
            (pushed,) = jax.vjp(lambda y: self._reset(far, first(pair), t, y), y)[1](normal)
            pair &= _carries(pushed[None], normal[None], at(g_x, first(pair)))

        # Or the far mode lasts only for the upward half of a short flight.
        speed = g_t + matvec(g_x, f)
        brief = returns & (speed > 0) & (g + 2 * flight * speed >= -reach) & self.traits.impacts
        is_pair = jnp.any(pair) & ~itself
        partner = jnp.where(itself, slot, first(jnp.where(is_pair, pair, brief)))
        return is_pair | (slow & (itself | jnp.any(brief))), partner, ~is_pair

    def _impulse(self, contacts: Contacts, slot: Index, local: Local) -> Vector:
        """(DQ − I) u, less its normal part, where Q is the round trip and u raises ġ by one.

        For an impact law this is the direction of the contact force. It needs no inverse, so it
        holds for a plastic impact too.
        """
        u, normal = at(local.speed_directions(), slot), unit(at(local.g_x, slot))
        _, image = jax.jvp(
            lambda x: self.round_trip(contacts, slot, local.t, x),
            (at(local.incoming(self.h), slot),),
            (u,),
        )
        return image - u - normal * jnp.sum(normal * (image - u))

    def _field_difference(self, contacts: Contacts, slot: Index, local: Local) -> Vector:
        """f_e − f, where f_e = Ā⁻¹ (f′(R̄ x) − ∂ₜR̄) is the far field, pulled back."""
        mode, t, x, piece = contacts.mode, local.t, local.x, local.piece
        far = at(self._targets(mode), slot)

        def far_guard(t: Time, y: Vector) -> Array:
            return at(self.guards(far, t, y), at(contacts.partner, slot))

        def far_field(t: Time, y: Vector) -> Vector:
            return self.field(far, t, y, piece)

        def reset(t: Time, x: Vector) -> Vector:
            return self._reset(mode, slot, t, x)

        def through_reset() -> Vector:
            # On the guard, Ā = DR (I − ĝ ĝᵀ) − ĥ ĝᵀ, and a moving guard adds to ∂ₜR̄ likewise.
            y, y_t, DR = linearise(reset, t, x)
            _, arrival = depth_and_normal(far_guard, t, y)
            gradient = at(local.g_x, slot)
            normal = unit(gradient)
            across = matvec(DR, normal) + arrival
            A = DR - across[:, None] * normal[None]
            y_t -= across * divide(at(local.g_t, slot), jnp.sum(gradient * normal))
            f, inverse = far_field(t, y), pseudo_inverse(A, negligible(x))

            def plastic() -> Vector:
                # The reset removes the speed, so Ā has no inverse. The direction it removes holds
                # the state, scaled so that λ reaches one when the far side stops pushing back.
                push = rate(lambda t, y: rate(far_guard, t, y, far_field(t, y))[1], t, y, f)[1]
                near_push = at(local.rate_t, slot) + jnp.sum(w * local.f)
                return -lost * (push + near_push) / jnp.sum(w * lost)

            w, u = at(local.rate_x, slot), at(local.speed_directions(), slot)
            lost = u - matvec(inverse, matvec(A, u))
            is_plastic = at(contacts.tangent, slot) & (jnp.sum(w * lost) > 1 / 2)
            return lax.cond(is_plastic, plastic, lambda: matvec(inverse, f - y_t) - local.f)

        def has_reset(edge: int) -> bool:
            return self.model.resets[edge] is not None and bool(_returns(self.model, edge))

        paired = [has_reset(e) for e in range(self.traits.edges) if _returns(self.model, e)]
        if all(paired):
            return through_reset()
        if not any(paired):
            return far_field(t, x) - local.f
        resets = at(self._flags(mode, has_reset), slot)
        return lax.cond(resets, through_reset, lambda: far_field(t, x) - local.f)


def _carries(pulled: Rows, gradients: Rows, normal: Vector) -> Flags:
    """Whether `gradients`, which a reset has `pulled` back, lie along `normal`."""
    along = matvec(pulled, unit(normal))
    askew = jnp.max(jnp.abs(pulled - along[:, None] * unit(normal)[None]), 1)
    noise = rounding(normal) * jnp.max(jnp.abs(gradients), 1)
    return askew <= epsilon(normal) ** 0.4 * jnp.abs(along) + noise


def _returns(model: HybridModel, edge: int) -> list[int]:
    """The other edges that lead from the target of `edge` back to its source."""
    back = model.leaving(model.targets[edge])
    return [
        other for other in back if other != edge and model.targets[other] == model.sources[edge]
    ]


def _may_impact(model: HybridModel, edge: int) -> bool:
    loop = _returns(model, edge)
    closes = bool(loop) or model.sources[edge] == model.targets[edge]
    return closes and any(model.resets[e] is not None for e in (edge, *loop))


def _for_slots(wanted: Flags, compute: Callable[[Index], Any], otherwise: Any) -> Any:
    """`compute(slot)` for the wanted slots, of which there is at least one, stacked."""
    if len(wanted) == 1:
        return jax.tree.map(lambda leaf: leaf[None], compute(jnp.int32(0)))
    return lax.map(
        lambda pair: lax.cond(pair[1], compute, lambda _: otherwise, pair[0]),
        (jnp.arange(len(wanted), dtype=jnp.int32), wanted),
    )
