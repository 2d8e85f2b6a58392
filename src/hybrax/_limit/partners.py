"""What the far side of a guard does: whether it sends the state back, and along which direction."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._jax.arrays import at, epsilon, first, only, where_flagged
from .._model.geometry import depth_and_normal, linearise, rate
from .._model.linalg import divide, matvec, pseudo_inverse, unit
from .._model.model import END, Index, Mode, Time, Vector
from .._model.tolerances import loose, negligible, rounding
from .guard_jet import GuardJet
from .guard_model import GuardModel, Rows
from .singular import far_point
from .state import ActiveSet, Flags, Values

# A guard of the far mode must exceed its rounding this many times to end a slide, so that the
# near mode's copy of the same guard fires first.
FAR_EDGE_MARGIN = 64


def find_partners(
    model: GuardModel,
    mode: Mode,
    jet: GuardJet,
    wanted: Flags,
    slow: Flags,
    reach: Values,
    flight: Array,
) -> tuple[Flags, Int[Array, " slots"], Flags]:
    """For the `wanted` guards: whether the far side sends the state back, by which slot, and
    whether as an impact. Guards within `reach` are zero, and `flight` is a negligible time.

    A surface is its own partner.
    """
    surface, itself = model.is_surface(mode), jnp.arange(len(wanted), dtype=jnp.int32)
    if not model.capabilities.edges_hold:
        return wanted & surface, itself, jnp.zeros_like(wanted)

    def partner(slot: Index) -> tuple[Array, Array, Array]:
        return _partner(model, mode, slot, jet, at(slow, slot), at(reach, slot), flight)

    nothing = (jnp.array(False), jnp.int32(0), jnp.array(False))
    found, slots, impact = _for_slots(wanted & ~surface, partner, nothing)
    return found | (wanted & surface), jnp.where(surface, itself, slots), impact


def directions(model: GuardModel, active_set: ActiveSet, jet: GuardJet) -> Rows:
    """dᵢ for the active guards, and zero for the rest."""
    mode, capabilities = active_set.mode, model.capabilities

    def chord(slot: Index) -> Vector:
        return (
            model.field(model.far_mode(mode, slot), jet.t, far_point(active_set, jet, slot)) - jet.f
        )

    def direction(slot: Index) -> Vector:
        impact = at(active_set.impact, slot)
        resets = at(model.per_slot(mode, lambda edge: edge.reset is not None, False), slot)
        paired = [e.reset is not None for e in model.bound.edges if model.bound.returns(e)]
        kinds = [
            (capabilities.impacts, impact, lambda: _impulse(model, active_set, slot, jet)),
            (any(paired), resets, lambda: _field_difference(model, active_set, slot, jet)),
            (model.bound.signs or capabilities.found or not all(paired), True, lambda: chord(slot)),
        ]
        *others, (_, result) = [kind[1:] for kind in kinds if kind[0]]
        for applies, branch in reversed(others):
            result = functools.partial(lax.cond, applies, branch, result)
        return result()

    return _for_slots(active_set.active, direction, jnp.zeros_like(jet.x))


def round_trip(model: GuardModel, active_set: ActiveSet, slot: Index, t: Time, x: Vector) -> Vector:
    """The state after the jumps from `slot` to its partner and back."""
    mode, partner = active_set.mode, at(active_set.partner, slot)
    far, y = model.far_mode(mode, slot), model.reset(mode, slot, t, x)
    if not model.capabilities.edge_pairs:
        return y
    itself = (far.number == mode.number) & (partner == slot)
    return jnp.where(itself, y, model.reset(far, partner, t, y))


def far_margins(model: GuardModel, active_set: ActiveSet, jet: GuardJet) -> tuple[Values, Values]:
    """For each active guard, a value that turns positive when the far mode stops sending the state
    back, and its rounding error.
    """
    t, h, mode = jet.t, model.h, active_set.mode

    def margin(slot: Index) -> tuple[Array, Array]:
        far, y = model.far_mode(mode, slot), model.reset(mode, slot, t, jet.x)
        g, g_t, g_x = linearise(lambda t, y: model.guards(far, t, y), t, y)
        size = matvec(jnp.abs(g_x), jnp.abs(y) + h * jnp.abs(jet.f))
        noise = rounding(y) * (size + jnp.abs(g_t) * (jnp.abs(t) + h))
        enabled = model.enabled(far, t, y)
        others = jnp.where(
            (enabled > 0) & ~model.is_surface(far) & ~model.passes(far),
            g - FAR_EDGE_MARGIN * noise,
            -jnp.inf,
        )
        back = jnp.where(at(active_set.tangent, slot), -jnp.inf, -enabled)
        values = jnp.where(only(at(active_set.partner, slot), len(g)), back, others)
        worst = first(values == jnp.max(values))
        return jnp.where(jnp.isinf(at(values, worst)), -1, at(values, worst)), at(noise, worst)

    wanted = active_set.active & ~active_set.impact & ~model.is_surface(mode)
    return _for_slots(wanted, margin, (-jnp.ones_like(t), jnp.zeros_like(t)))


def _partner(
    model: GuardModel,
    mode: Mode,
    slot: Index,
    jet: GuardJet,
    slow: Array,
    reach: Array,
    flight: Array,
) -> tuple[Array, Array, Array]:
    """Which edge sends the state straight back after the jump from `slot`."""
    t, capabilities, normal = jet.t, model.capabilities, at(jet.g_x, slot)
    far = model.far_mode(mode, slot)
    y, pull_back = jax.vjp(lambda x: model.reset(mode, slot, t, x), jet.x)
    g, g_t, g_x = linearise(lambda t, y: model.guards(far, t, y), t, y)
    g_x = model.moving(g_x)
    steepness = jnp.max(jnp.abs(g_x), 1)
    reach = reach * divide(steepness, jnp.max(jnp.abs(normal)))
    reach += loose(y) * (matvec(jnp.abs(g_x), jnp.abs(y)) + jnp.abs(g_t * t))
    touched = (jnp.abs(g) <= reach) & (steepness > 0)
    same = only(slot, capabilities.slots) & (far.number == mode.number)
    itself = jnp.any(touched & same)
    if not capabilities.edge_pairs:
        return itself & slow, slot, jnp.array(True)

    f = model.field(far, t, y)
    targets = model.per_slot(far, lambda edge: edge.target, END)
    returns, latches = (targets == mode.number) & ~same & ~model.passes(far), jnp.array(False)
    if capabilities.conditions:
        # After a short flight the state comes back at the opposite speed.
        enabled = model.enabled(far, t, y + jnp.where(slow, 2 * flight, 0) * f) > 0
        returns, latches = returns & enabled, jnp.any(same & ~enabled)

    # The resets must carry the two guards onto each other, and not just meet at a corner.
    resets = at(model.per_slot(mode, lambda edge: edge.reset is not None, False), slot)
    facing = (resets & ~itself) | (matvec(g_x, normal) < 0)
    pulled = model.moving(jax.vmap(pull_back)(g_x)[0])
    pair = returns & touched & facing & _carries(pulled, g_x, normal)
    if capabilities.impacts:
        (pushed,) = jax.vjp(lambda y: model.reset(far, first(pair), t, y), y)[1](normal)
        pair &= _carries(model.moving(pushed[None]), normal[None], at(g_x, first(pair)))

    # Or the far mode lasts only for the upward half of a short flight.
    speed = g_t + matvec(g_x, f)
    brief = returns & (speed > 0) & (g + 2 * flight * speed >= -reach) & capabilities.impacts
    # An edge that disables itself, and enables the opposite guard, is half of a pair.
    is_pair = jnp.any(pair) & (~itself | latches)
    partner = jnp.where(itself & ~is_pair, slot, first(jnp.where(is_pair, pair, brief)))
    return is_pair | (slow & (itself | jnp.any(brief))), partner, ~is_pair


def _impulse(model: GuardModel, active_set: ActiveSet, slot: Index, jet: GuardJet) -> Vector:
    """(DQ − I) u, less its normal part, where Q is the round trip and u raises ġ by one.

    For an impact law this is the direction of the contact force. It needs no inverse, so it holds
    for a plastic impact too.
    """
    u, normal = at(jet.speed_directions(), slot), unit(at(jet.g_x, slot))
    incoming = at(jet.incoming(model.h), slot)
    if any(edge.lifted and edge.lifted_reset for edge in model.bound.edges):
        size = jnp.abs(jet.x) + model.h * jnp.abs(jet.f)
        incoming += model.back_from_kinks(active_set.mode, jet.g, jet.g_x, size)
    _, image = jax.jvp(lambda x: round_trip(model, active_set, slot, jet.t, x), (incoming,), (u,))
    change = model.continuous(image - u)
    return change - normal * jnp.sum(normal * change)


def _field_difference(
    model: GuardModel, active_set: ActiveSet, slot: Index, jet: GuardJet
) -> Vector:
    """f_e − f, where f_e = Ā⁻¹ (f′(R̄ x) − ∂ₜR̄) is the far field, pulled back through a reset."""
    t, x, far = jet.t, jet.x, model.far_mode(active_set.mode, slot)

    def far_guard(t: Time, y: Vector) -> Array:
        return at(model.guards(far, t, y), at(active_set.partner, slot))

    def far_rate(t: Time, y: Vector) -> Array:
        return rate(far_guard, t, y, model.field(far, t, y))[1]

    # On the guard, Ā = DR (I − ĝ ĝᵀ) − ĥ ĝᵀ, and a moving guard adds to ∂ₜR̄ likewise.
    y, y_t, DR = linearise(lambda t, x: model.reset(active_set.mode, slot, t, x), t, x)
    arrival = unit(model.moving(depth_and_normal(far_guard, t, y)[1]))
    gradient = at(jet.g_x, slot)
    normal = unit(gradient)
    across = matvec(DR, normal) + arrival
    A = DR - across[:, None] * normal[None]
    y_t -= across * divide(at(jet.g_t, slot), jnp.sum(gradient * normal))
    f, inverse = model.field(far, t, y), pseudo_inverse(A, negligible(x))

    def plastic() -> Vector:
        # The reset removes the speed, so Ā has no inverse. The direction it removes holds the
        # state, scaled so that λ reaches one when the far side stops pushing back.
        near_push = at(jet.rate_t, slot) + jnp.sum(w * jet.f)
        return -lost * (rate(far_rate, t, y, f)[1] + near_push) / jnp.sum(w * lost)

    def regular() -> Vector:
        return matvec(inverse, f - y_t) - jet.f

    if not all(field.allows(jax.jacfwd) for field in model.bound.fields):
        return regular()
    w, u = at(jet.rate_x, slot), at(jet.speed_directions(), slot)
    lost = u - matvec(inverse, matvec(A, u))
    return lax.cond(at(active_set.tangent, slot) & (jnp.sum(w * lost) > 1 / 2), plastic, regular)


def _carries(pulled: Rows, gradients: Rows, normal: Vector) -> Flags:
    """Whether `gradients`, which a reset has `pulled` back, lie along `normal`."""
    along = matvec(pulled, unit(normal))
    askew = jnp.max(jnp.abs(pulled - along[:, None] * unit(normal)[None]), 1)
    noise = rounding(normal) * jnp.max(jnp.abs(gradients), 1)
    return askew <= epsilon(normal) ** 0.4 * jnp.abs(along) + noise


def _for_slots(wanted: Flags, compute: Callable[[Index], Any], otherwise: Any) -> Any:
    """`compute(slot)` for the wanted slots, of which there is at least one, stacked."""
    if len(wanted) == 1:
        return jax.tree.map(lambda leaf: leaf[None], compute(jnp.int32(0)))
    return where_flagged(wanted, compute, otherwise)
