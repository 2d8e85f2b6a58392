"""Decides the next move at an instant: a jump, a change of the held guards, or none.

Which guards hold is a complementarity problem: 0 ≤ λᵢ (≤ 1 for a pair), and a guard that is not
held must not be rising. The moves are its principal pivots, least index first (Murty, 1974).
A rising guard with a partner goes on trial, and stays if its multiplier is in range. Nothing here
is differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._model.geometry import linearise
from .._model.linalg import matvec
from .._model.model import Index, Vector
from .._model.tolerances import negligible, rounding
from .holding import Hold, hold
from .standing import Standing, onto_guard, standing
from .state import (
    ABOVE,
    CROSSED,
    FREE,
    HELD,
    LET_GO,
    MUST_JUMP,
    NOTHING,
    PUSHED,
    TRIAL,
    Contacts,
    Flags,
    Instant,
    State,
)
from .view import Local, View, at, first, only

DONE, PIVOT, RELEASE, JUMP = range(4)


class Move(NamedTuple):
    """What to do about the guard in `slot`, and the discrete state that results short of a jump."""

    action: Index
    slot: Index
    contacts: Contacts
    instant: Instant
    x: Vector  # The state, put exactly on the guard.
    velocity: Vector
    speed: Array  # ġ
    crossing: Bool[Array, ""]  # The guard is being crossed, so the time has a derivative.


class _Verdict(NamedTuple):
    """What the multipliers say of the active guards."""

    velocity: Vector
    tangent: Flags
    near_fails: Flags
    far_fails: Flags


@jax.jit  # So that each derivative skips it as one operation, and all share its trace.
def decide(view: View, state: State, piece: Index, flight: Array) -> Move:
    """The next move."""
    contacts, instant, slots = state.contacts, state.instant, view.traits.slots
    t, duration = state.t, jnp.abs(state.t) + view.h
    # A located guard is examined at exactly zero, because a field may be singular next to it.
    guards = linearise(lambda t, x: view.guards(contacts.mode, t, x), t, state.x)
    landing = onto_guard(*guards, instant.slot, state.size, duration)
    landing = jnp.where(instant.cause == CROSSED, landing, 0)
    local = view.local(contacts.mode, t, state.x + landing, piece, True)

    none = jnp.zeros(slots, bool)
    verdict = _Verdict(local.f, contacts.tangent, none, none)
    if view.traits.holds:
        verdict = lax.cond(
            jnp.any(contacts.active), lambda: _judge(view, state, local, flight), lambda: verdict
        )
    now = standing(view, state, local, verdict.velocity, flight)
    held, trial, free = (contacts.status == status for status in (HELD, TRIAL, FREE))

    def forced(cause: int) -> Flags:
        return only(instant.slot, slots) & (instant.cause == cause)

    knocked_off = (jnp.abs(local.g) > now.reach) | (
        contacts.tangent & (jnp.abs(local.rate) > now.still)
    )
    unseated = held & ((instant.reset & knocked_off) | ~now.enabled | forced(LET_GO))
    armed = free | (instant.reset & (contacts.status == ABOVE))
    fires = armed & now.enabled & (now.beyond | (now.touching & now.rising & ~instant.spent))
    fails = verdict.near_fails | verdict.far_fails

    # The first of these that has any guard names the move.
    urgent = forced(MUST_JUMP) | forced(PUSHED) | forced(LET_GO)
    chosen = fires
    for group in (trial, held & fails, trial & fails, unseated, urgent):
        chosen = jnp.where(jnp.any(group), group, chosen)
    this = chosen & only(first(chosen), slots)

    pushed = this & held & ~unseated & (forced(PUSHED) | verdict.far_fails)
    released = this & held
    accepted = this & trial & ~fails
    rejected = this & trial & fails
    firing = this & ~contacts.active & ~forced(MUST_JUMP)
    contacts = contacts._replace(tangent=verdict.tangent | (contacts.tangent & trial & ~this))
    tried = none
    if view.traits.holds:
        contacts, tried = _begin_trials(view, state, contacts, local, now, firing, flight)
    thrown_on = rejected & (verdict.far_fails | verdict.tangent)
    jumps = jnp.any((firing & ~tried) | thrown_on | (this & forced(MUST_JUMP)))

    done = ~jnp.any(this)
    above = now.beyond | (now.touching & now.rising & ~(now.enabled & armed))
    status = jnp.where(done & ~held, jnp.where(above, ABOVE, FREE), contacts.status)
    status = jnp.where(released | rejected, FREE, jnp.where(accepted, HELD, status))
    status = jnp.where(tried, TRIAL, status)

    sunk = (status == FREE) & now.touching & (local.g > now.near)
    on_guard = jnp.where(done, sunk, firing & now.touching)
    slot = first(jnp.where(done, sunk, this))
    speed = at(now.speed, slot)
    size = jnp.abs(local.x) + view.h * jnp.abs(local.f)
    snap = onto_guard(local.g, local.g_t, local.g_x, slot, size, duration)
    return Move(
        action=jnp.where(
            done, DONE, jnp.where(jumps, JUMP, jnp.where(jnp.any(released), RELEASE, PIVOT))
        ),
        slot=slot,
        contacts=contacts._replace(status=status),
        instant=instant._replace(
            cause=jnp.where(jnp.any(pushed), MUST_JUMP, NOTHING).astype(jnp.int32),
            slot=slot,
            spent=instant.spent | (this & forced(LET_GO)) | (rejected & ~thrown_on),
            moves=instant.moves + 1,
            speed=jnp.where(jnp.any(firing), speed, instant.speed),
            slow=jnp.where(jnp.any(firing), at(now.slow_speed, slot), instant.slow),
            entering=jnp.where(jnp.any(accepted), slot, -1),
        ),
        x=local.x + jnp.where(jnp.any(on_guard), snap, 0),
        velocity=verdict.velocity,
        speed=speed,
        crossing=jnp.any(firing & now.touching & (now.speed > now.still)),
    )


def _begin_trials(
    view: View,
    state: State,
    contacts: Contacts,
    local: Local,
    now: Standing,
    firing: Flags,
    flight: Array,
) -> tuple[Contacts, Flags]:
    """Puts the firing guard on trial if it has a partner."""
    instant, slow = state.instant, now.slow & firing
    # Round a corner that the motion spirals into, no guard holds alone. Once single pivots have
    # gone round, every other stretch of moves tries all the touching guards together.
    together = (instant.jumps >= 3) & (instant.moves // 8 % 2 == 1) & jnp.any(firing & now.touching)
    wanted = firing | (together & (contacts.status == FREE) & now.enabled)
    wanted &= now.touching & view.may_hold(contacts.mode, slow)
    found, partner, impact = lax.cond(
        jnp.any(wanted),
        lambda: view.partners(contacts.mode, local, wanted, slow, now.reach, flight),
        lambda: (wanted, contacts.partner, contacts.impact),
    )
    found &= wanted & jnp.any(found & firing)
    new = contacts._replace(partner=partner, tangent=slow, impact=impact)
    merged = jax.tree.map(lambda a, b: jnp.where(found, a, b), new[2:], contacts[2:])
    return Contacts(contacts.mode, contacts.status, *merged), found


def _judge(view: View, state: State, local: Local, flight: Array) -> _Verdict:
    contacts, instant = state.contacts, state.instant
    trial = contacts.status == TRIAL
    directions = view.directions(contacts, local)

    # A slow guard is held by g̈ = 0 if the far field is tangent too, and else by ġ = 0.
    far_speed = instant.speed + jnp.sum(local.g_x * directions, 1)
    noise = rounding(local.x) * matvec(jnp.abs(local.g_x), jnp.abs(local.f))
    opposed = (instant.speed > noise) & (far_speed < -noise)
    both_slow = (jnp.abs(far_speed) <= 4 * instant.slow + noise) & ~opposed
    contacts = contacts._replace(tangent=contacts.tangent & (~trial | contacts.impact | both_slow))

    motion = hold(view, contacts, local, directions)
    far_fails = contacts.active & ~(motion.far > jnp.where(trial, 1, -8) * motion.noise)
    near_fails = contacts.active & (motion.near < jnp.where(trial, -1, -8) * motion.noise)
    resting = trial & contacts.tangent
    # The flight on the far side must be short too.
    long_flight = instant.speed > jnp.maximum(flight * motion.far, 0)
    far_fails |= resting & long_flight & (instant.slow <= flight * motion.near)
    if view.traits.impacts:
        far_fails |= resting & lax.cond(
            jnp.any(resting),
            lambda: _still_changing(view, state, local, motion, first(resting)),
            lambda: jnp.array(False),
        )
    return _Verdict(motion.velocity, contacts.tangent, near_fails, far_fails)


def _still_changing(view: View, state: State, local: Local, motion: Hold, slot: Index) -> Array:
    """Whether the resets would go on changing a state at rest, so that it is no Zeno point."""
    x = motion.projected
    size = state.size + view.h * jnp.abs(local.f)
    allowed = negligible(x) * size + rounding(x) * jnp.max(size) + jnp.abs(x - local.x)
    return jnp.any(jnp.abs(view.round_trip(state.contacts, slot, local.t, x) - x) > allowed)
