"""Decides the next move at an instant: a jump, a change of the held guards, or none.

Which guards hold is a complementarity problem: 0 ≤ λᵢ (≤ 1 for a pair), and a guard that is not
held must not be rising. The moves are its principal pivots, least index first (Murty, 1974).
A rising guard with a partner goes on trial, and stays if its multiplier is in range. The rules are
in `firing_rules.py`. Nothing here is differentiated.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._jax.arrays import at, first, select
from .._model.geometry import linearise
from .._model.linalg import matvec
from .._model.model import Index, Vector
from .._model.outcomes import Result
from .._model.tolerances import negligible, rounding
from . import switches
from .firing_rules import Feasibility, FiringRules
from .guard_jet import GuardJet
from .guard_model import GuardModel
from .guard_status import GuardStatus, guard_status, onto_guard
from .multipliers import Constrained, constrained
from .partners import directions, find_partners, round_trip
from .singular import active_jet, is_root, stalls
from .state import (
    CROSSED,
    FREE,
    MUST_JUMP,
    NOTHING,
    PLUNGED,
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
    doubts: dict[str, Array] | None = None  # Any others that deciding it has raised.
    balanced: Bool[Array, ""] | None = None  # Whether it found a mechanism's forces.


def decide(model: GuardModel, state: LimitState, flight: Array) -> Move:
    """The next move, among all the slots of `model`."""
    rules = _examined(model, state, flight)
    state, jet, now, feasible = rules.state, rules.jet, rules.now, rules.feasibility
    iteration, this, firing = state.iteration, rules.chosen, rules.firing

    active_set, tried = state.active_set, jnp.zeros_like(this)
    active_set = active_set._replace(
        tangent=feasible.tangent | (active_set.tangent & rules.has(TRIAL) & ~this)
    )
    if model.capabilities.holds:
        active_set, tried = _begin_trials(model, state, active_set, jet, now, firing, flight)
    status, done = rules.next_status(tried), ~jnp.any(this)
    jumps = jnp.any((firing & ~tried) | rules.passed_on | (this & rules.caused(MUST_JUMP)))
    action = jnp.where(jumps, JUMP, jnp.where(jnp.any(rules.released), RELEASE, PIVOT))

    # The state is put exactly on a guard that fires, and at the end on one that it has overshot.
    overshot = (status == FREE) & now.touching & (jet.g > now.near)
    on_guard = jnp.where(done, overshot, firing & now.touching) & ~_fires_past_zero(model, state)
    slot = first(jnp.where(done, overshot, this))
    size = model.flowing(active_set.mode, jnp.abs(jet.x) + model.h * jnp.abs(jet.f))
    snap = onto_guard(jet.g, jet.g_t, jet.g_x, slot, size, jnp.abs(state.t) + model.h)

    speed, cause = at(now.speed, slot), jnp.where(jnp.any(rules.pushed), MUST_JUMP, NOTHING)
    move = Move(
        action=jnp.where(done, DONE, action),
        slot=slot,
        active_set=active_set._replace(status=status),
        iteration=iteration._replace(
            cause=jnp.where(jnp.any(this & feasible.stalls), STALLED, cause).astype(jnp.int32),
            slot=slot,
            spent=iteration.spent | rules.spent,
            moves=iteration.moves + 1,
            speed=jnp.where(jnp.any(firing), speed, iteration.speed),
            slow=jnp.where(jnp.any(firing), at(now.slow_speed, slot), iteration.slow),
            entering=jnp.where(jnp.any(rules.accepted), slot, -1),
        ),
        x=jet.x + jnp.where(jnp.any(on_guard), snap, 0),
        velocity=feasible.velocity,
        speed=speed,
        crossing=jnp.any(rules.crossing),
        grazing=jnp.any(rules.grazing),
        result=jnp.where(jnp.any(rules.beyond_regular_path), jnp.int32(Result.MAX_ACTIVE), 0),
    )
    return _with_sides(move, rules) if model.bound.switches else move


def _fires_past_zero(model: GuardModel, state: LimitState) -> Flags:
    """The guards that the state is not put on, so that the code as written agrees with them."""
    return model.is_guarded(state.active_set.mode) | model.passes(state.active_set.mode)


def _examined(model: GuardModel, state: LimitState, flight: Array) -> FiringRules:
    """Reads the guards, their rates and the multipliers at this instant."""
    active_set, iteration, t = state.active_set, state.iteration, state.t
    # A located guard is examined at exactly zero, because a field may be singular next to it.
    # One that is plunged into is not, because the field may be infinite on it.
    guards = linearise(lambda t, x: model.guards(active_set.mode, t, x), t, state.x)
    size = model.flowing(active_set.mode, state.size)
    landing = onto_guard(*guards, iteration.slot, size, jnp.abs(t) + model.h)
    lands = iteration.located & (iteration.cause != PLUNGED)
    lands &= ~at(_fires_past_zero(model, state), iteration.slot)
    if model.bound.switches:
        state = replace(state, active_set=switches.refreshed(model, state, *guards[1:]))
    jet = active_jet(model, state.active_set, t, state.x + jnp.where(lands, landing, 0), True)

    none = jnp.zeros(model.capabilities.slots, bool)
    feasible = free = Feasibility(jet.f, active_set.tangent, none, none, none)
    if model.capabilities.holds:
        feasible = lax.cond(
            jnp.any(active_set.active),
            lambda: _feasibility(model, state, jet, flight),
            lambda: free,
        )
    now = guard_status(model, state, jet, feasible.velocity, flight)
    return FiringRules(model, state, jet, feasible, now)


def _with_sides(move: Move, rules: FiringRules) -> Move:
    """`move` in a model with switches, whose sides are settled once nothing else is left to do."""
    model, state, sides = rules.model, rules.state, move.active_set.mode.sides
    settled = switches.settled(model, move.active_set, rules.jet, rules.now)
    settled = jnp.where(move.action == DONE, settled, sides)
    move = move._replace(active_set=switches.with_sides(move.active_set, settled))
    # A tie is as written, so no other move can be judged until it is broken.
    untied = switches.untied(model, state.active_set, rules.now, rules.caused(CROSSED))
    pivot = move._replace(
        action=jnp.full_like(move.action, PIVOT),
        active_set=switches.with_sides(state.active_set, untied),
        iteration=state.iteration._replace(moves=state.iteration.moves + 1),
        x=state.x,
        crossing=jnp.array(False),
        grazing=jnp.array(False),
        result=jnp.int32(Result.SUCCESS),
    )
    return select(jnp.any(untied != sides), pivot, move)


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


def _feasibility(model: GuardModel, state: LimitState, jet: GuardJet, flight: Array) -> Feasibility:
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
    return Feasibility(motion.velocity, active_set.tangent, near_fails, far_fails, stalled)


def _still_changing(
    model: GuardModel, state: LimitState, jet: GuardJet, motion: Constrained, slot: Index
) -> Array:
    """Whether the resets would go on changing a state at rest, so that it is no Zeno point."""
    x = motion.projected
    size = model.continuous(state.size) + model.h * jnp.abs(jet.f)
    allowed = negligible(x) * size + rounding(x) * jnp.max(size) + jnp.abs(x - jet.x)
    change = model.continuous(round_trip(model, state.active_set, slot, jet.t, x) - x)
    return jnp.any(jnp.abs(change) > allowed)
