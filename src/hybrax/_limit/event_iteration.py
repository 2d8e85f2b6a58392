"""Decides the next move at an instant: a jump, a change of the held guards, or none.

Which guards hold is a complementarity problem: 0 ≤ λᵢ (≤ 1 for a pair), and a guard that is not
held must not be rising. The moves are its principal pivots, least index first (Murty, 1974).
A rising guard with a partner goes on trial, and stays if its multiplier is in range. Nothing here
is differentiated.

| From   | When                                                 | To     | Logged        |
|--------|------------------------------------------------------|--------|---------------|
| FREE   | it rises, enabled, and nothing sends the state back  | FREE   | JUMP          |
| FREE   | it rises, enabled, and has a partner                 | TRIAL  |               |
| FREE   | it rises while disabled                              | ABOVE  |               |
| ABOVE  | it falls below zero                                  | FREE   |               |
| ABOVE  | a jump leaves it enabled and positive                | FREE   | JUMP          |
| FREE   | it is a `When`, and its condition is true            | ABOVE  | JUMP          |
| TRIAL  | its multiplier is in range                           | ACTIVE | SLIDE or REST |
| TRIAL  | the far side does not push back                      | FREE   | JUMP          |
| TRIAL  | the near side does not push                          | FREE   |               |
| ACTIVE | λ < 0, it is disabled, or a jump takes the state off | FREE   | RELEASE       |
| ACTIVE | λ > 1, or an edge of the far mode fires              | FREE   | RELEASE, JUMP |

The regular path has no trials. It jumps, and hands over if a guard is slow or sends it back.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._jax.arrays import at, first, only, select
from .._model.geometry import linearise
from .._model.linalg import divide, matvec
from .._model.model import Index, Vector
from .._model.outcomes import Result
from .._model.tolerances import negligible, rounding
from . import switches
from .guard_jet import GuardJet
from .guard_model import GuardModel
from .guard_status import GuardStatus, guard_status, onto_guard
from .multipliers import Constrained, constrained
from .partners import directions, find_partners, round_trip
from .singular import active_jet, is_root, stalls
from .state import (
    ABOVE,
    ACTIVE,
    CROSSED,
    FREE,
    LET_GO,
    MUST_JUMP,
    NOTHING,
    PLUNGED,
    PUSHED,
    REACHED,
    STALLED,
    TRIAL,
    ActiveSet,
    Flags,
    Iteration,
    LimitState,
)

DONE, PIVOT, RELEASE, JUMP = range(4)
# Single pivots round a corner of two guards repeat after this many moves: a trial and a jump at
# each of its four half-lines.
ROUND = 8


class Move(NamedTuple):
    """What to do about the guard in `slot`, and the discrete state that results short of a jump."""

    action: Index
    slot: Index
    active_set: ActiveSet
    iteration: Iteration
    x: Vector  # The state, put exactly on the guard.
    velocity: Vector
    speed: Array  # ġ
    crossing: Bool[Array, ""]  # The guard is being crossed, so the time has a derivative.
    grazing: Bool[Array, ""]
    result: Index  # A failure, or SUCCESS.
    ambiguous: Bool[Array, ""] | None = None  # Other contact forces would do as well.


class _Feasibility(NamedTuple):
    """What the multipliers say of the active guards."""

    velocity: Vector
    tangent: Flags
    near_fails: Flags
    far_fails: Flags
    stalls: Flags


def decide(model: GuardModel, state: LimitState, flight: Array) -> Move:
    """The next move, among all the slots of `model`."""
    active_set, iteration, slots = state.active_set, state.iteration, model.capabilities.slots
    passes = model.passes(active_set.mode)
    guarded = model.is_guarded(active_set.mode) | passes  # The state is not put on these.
    t, duration = state.t, jnp.abs(state.t) + model.h
    # A located guard is examined at exactly zero, because a field may be singular next to it.
    # One that is plunged into is not, because the field may be infinite on it.
    guards = linearise(lambda t, x: model.guards(active_set.mode, t, x), t, state.x)
    landing = onto_guard(
        *guards, iteration.slot, model.flowing(active_set.mode, state.size), duration
    )
    lands = iteration.located & (iteration.cause != PLUNGED) & ~at(guarded, iteration.slot)
    landing = jnp.where(lands, landing, 0)
    if model.bound.switches:
        active_set = switches.refreshed(model, state, *guards[1:])
        state = replace(state, active_set=active_set)
    jet = active_jet(model, active_set, t, state.x + landing, True)

    none = jnp.zeros(slots, bool)
    feasible = _Feasibility(jet.f, active_set.tangent, none, none, none)
    if model.capabilities.holds:
        feasible = lax.cond(
            jnp.any(active_set.active),
            lambda: _feasibility(model, state, jet, flight),
            lambda: feasible,
        )
    now = guard_status(model, state, jet, feasible.velocity, flight)
    held, trial, free = (active_set.status == status for status in (ACTIVE, TRIAL, FREE))

    def forced(cause: int) -> Flags:
        return only(iteration.slot, slots) & (iteration.cause == cause)

    knocked_off = (jnp.abs(jet.g) > now.reach) | (
        active_set.tangent & (jnp.abs(jet.rate) > now.still)
    )
    detached = held & (
        ((iteration.reset | iteration.switched) & knocked_off)
        | ~now.enabled
        | forced(LET_GO)
        | feasible.stalls
    )
    armed = free | (iteration.reset & (active_set.status == ABOVE))
    fires = armed & now.enabled & (now.beyond | (now.touching & now.rising & ~iteration.spent))
    if model.bound.triggers:
        rises = passes & now.touching & (now.speed > now.still)
        delays = divide(now.near + jnp.abs(jet.g), now.speed)
        soon = model.true_soon(active_set.mode, t, jet.x, feasible.velocity, rises, delays)
        true = (jet.g > 0) | soon
        fires = jnp.where(passes, free & now.enabled & true, fires)
    fails = feasible.near_fails | feasible.far_fails

    # The first of these that has any guard names the move.
    urgent = forced(MUST_JUMP) | forced(PUSHED) | forced(LET_GO) | forced(STALLED)
    chosen = fires
    for group in (trial, held & fails, trial & fails, detached, urgent):
        chosen = jnp.where(jnp.any(group), group, chosen)
    this = chosen & only(first(chosen), slots)

    pushed = this & held & ~detached & (forced(PUSHED) | feasible.far_fails)
    released = this & held
    accepted = this & trial & ~fails
    rejected = this & trial & fails
    firing = this & ~active_set.active & ~forced(MUST_JUMP)
    active_set = active_set._replace(
        tangent=feasible.tangent | (active_set.tangent & trial & ~this)
    )
    tried = none
    if model.capabilities.holds:
        active_set, tried = _begin_trials(model, state, active_set, jet, now, firing, flight)
    passes_on = rejected & (feasible.far_fails | feasible.tangent)
    jumps = jnp.any((firing & ~tried) | passes_on | (this & forced(MUST_JUMP)))

    done = ~jnp.any(this)
    above = now.beyond | (now.touching & now.rising & ~(now.enabled & armed))
    status = jnp.where(done & ~held, jnp.where(above, ABOVE, FREE), active_set.status)
    status = jnp.where(released | rejected, FREE, jnp.where(accepted, ACTIVE, status))
    status = jnp.where(tried, TRIAL, status)
    if model.bound.triggers:  # A reset may arm one again within the instant.
        spent = true & (~free | this | ~now.enabled & done)
        status = jnp.where(passes, jnp.where(spent, ABOVE, FREE), status)

    overshot = (status == FREE) & now.touching & (jet.g > now.near)
    on_guard = jnp.where(done, overshot, firing & now.touching) & ~guarded
    slot = first(jnp.where(done, overshot, this))
    speed = at(now.speed, slot)
    size = model.flowing(active_set.mode, jnp.abs(jet.x) + model.h * jnp.abs(jet.f))
    snap = onto_guard(jet.g, jet.g_t, jet.g_x, slot, size, duration)
    action = jnp.where(jumps, JUMP, jnp.where(jnp.any(released), RELEASE, PIVOT))
    doubtful = none
    if model.capabilities.regular:
        doubtful = (
            firing
            & now.touching
            & (now.slow | (iteration.jumps > 0) | forced(REACHED) | forced(PLUNGED))
        )
        doubtful &= model.may_hold(active_set.mode, now.slow)
    cause = jnp.where(jnp.any(pushed), MUST_JUMP, NOTHING)
    move = Move(
        action=jnp.where(done, DONE, action),
        slot=slot,
        active_set=active_set._replace(status=status),
        iteration=iteration._replace(
            cause=jnp.where(jnp.any(this & feasible.stalls), STALLED, cause).astype(jnp.int32),
            slot=slot,
            spent=iteration.spent
            | (this & forced(LET_GO) & ~feasible.stalls)
            | (rejected & ~passes_on),
            moves=iteration.moves + 1,
            speed=jnp.where(jnp.any(firing), speed, iteration.speed),
            slow=jnp.where(jnp.any(firing), at(now.slow_speed, slot), iteration.slow),
            entering=jnp.where(jnp.any(accepted), slot, -1),
        ),
        x=jet.x + jnp.where(jnp.any(on_guard), snap, 0),
        velocity=feasible.velocity,
        speed=speed,
        crossing=jnp.any(
            firing & now.touching & (now.speed > now.still) & (iteration.cause < REACHED)
        ),
        grazing=jnp.any(
            forced(CROSSED) & armed & now.enabled & now.grazing & ~model.is_kink(active_set.mode)
        ),
        result=jnp.where(jnp.any(doubtful), jnp.int32(Result.MAX_ACTIVE), 0),
    )
    if not model.bound.switches:
        return move
    sides = jnp.where(
        done, switches.settled(model, move.active_set, jet, now), active_set.mode.sides
    )
    move = move._replace(active_set=switches.with_sides(move.active_set, sides))
    # A tie is as written, so no other move can be judged until it is broken.
    sides = switches.untied(model, state.active_set, now, forced(CROSSED))
    pivot = move._replace(
        action=jnp.full_like(move.action, PIVOT),
        active_set=switches.with_sides(state.active_set, sides),
        iteration=iteration._replace(moves=iteration.moves + 1),
        x=state.x,
        crossing=jnp.array(False),
        grazing=jnp.array(False),
        result=jnp.int32(Result.SUCCESS),
    )
    return select(jnp.any(sides != active_set.mode.sides), pivot, move)


def _begin_trials(
    model: GuardModel,
    state: LimitState,
    active_set: ActiveSet,
    jet: GuardJet,
    now: GuardStatus,
    firing: Flags,
    flight: Array,
) -> tuple[ActiveSet, Flags]:
    """Puts the firing guard on trial if it has a partner."""
    iteration, slow = state.iteration, now.slow & firing
    # Round a corner that the motion spirals into, no guard holds alone. Once single pivots have
    # gone round, every other stretch of moves tries all the touching guards together.
    together = (
        (iteration.jumps >= 3)
        & (iteration.moves // ROUND % 2 == 1)
        & jnp.any(firing & now.touching)
    )
    wanted = firing | (together & (active_set.status == FREE) & now.enabled)
    wanted &= now.touching & model.may_hold(active_set.mode, slow)
    found, partner, impact = lax.cond(
        jnp.any(wanted),
        lambda: find_partners(model, active_set.mode, jet, wanted, slow, now.reach, flight),
        lambda: (wanted, active_set.partner, active_set.impact),
    )
    found &= wanted & jnp.any(found & firing)
    new = active_set._replace(partner=partner, tangent=slow, impact=impact)
    if active_set.singular is not None:
        root = jnp.zeros_like(found)
        if model.capabilities.roots:
            root |= (
                firing
                & ~impact
                & lax.cond(
                    jnp.any(found & firing),
                    lambda: is_root(model, active_set, jet, first(firing), state.size),
                    lambda: jnp.array(False),
                )
            )
            # A transversal crossing would leave again at once.
            root &= slow | (iteration.cause == REACHED)
        new = new._replace(
            singular=root | (firing & (iteration.cause == STALLED)),
            tangent=slow & ~root,
            size=state.size,
        )
    names = ["partner", "tangent", "impact"] + ["singular"] * (new.singular is not None)
    merged: Any = {k: jnp.where(found, getattr(new, k), getattr(active_set, k)) for k in names}
    return new._replace(**merged), found


def _feasibility(
    model: GuardModel, state: LimitState, jet: GuardJet, flight: Array
) -> _Feasibility:
    active_set, iteration = state.active_set, state.iteration
    trial = active_set.status == TRIAL
    rows = directions(model, active_set, jet)

    # A slow guard is held by g̈ = 0 if the far field is tangent too, and else by ġ = 0.
    far_speed = iteration.speed + jnp.sum(jet.g_x * rows, 1)
    noise = rounding(jet.x) * matvec(jnp.abs(jet.g_x), jnp.abs(jet.f))
    opposed = (iteration.speed > noise) & (far_speed < -noise)
    both_slow = (jnp.abs(far_speed) <= 4 * iteration.slow + noise) & ~opposed
    stalled = jnp.zeros_like(trial)
    if model.capabilities.kinks:
        both_slow |= jnp.isinf(iteration.slow)
        stalled = stalls(active_set, jet, rows, state.size)
    active_set = active_set._replace(
        tangent=active_set.tangent & (~trial | active_set.impact | both_slow)
    )

    motion = constrained(model, active_set, jet, rows)
    far_fails = active_set.active & ~(motion.far > jnp.where(trial, 1, -8) * motion.noise)
    near_fails = active_set.active & (motion.near < jnp.where(trial, -1, -8) * motion.noise)
    resting = trial & active_set.tangent
    # The flight on the far side must be short too.
    long_flight = iteration.speed > jnp.maximum(flight * motion.far, 0)
    far_fails |= resting & long_flight & (iteration.slow <= flight * motion.near)
    if model.capabilities.impacts:
        far_fails |= resting & lax.cond(
            jnp.any(resting),
            lambda: _still_changing(model, state, jet, motion, first(resting)),
            lambda: jnp.array(False),
        )
    return _Feasibility(motion.velocity, active_set.tangent, near_fails, far_fails, stalled)


def _still_changing(
    model: GuardModel, state: LimitState, jet: GuardJet, motion: Constrained, slot: Index
) -> Array:
    """Whether the resets would go on changing a state at rest, so that it is no Zeno point."""
    x = motion.projected
    size = model.continuous(state.size) + model.h * jnp.abs(jet.f)
    allowed = negligible(x) * size + rounding(x) * jnp.max(size) + jnp.abs(x - jet.x)
    change = model.continuous(round_trip(model, state.active_set, slot, jet.t, x) - x)
    return jnp.any(jnp.abs(change) > allowed)
