"""Keeps the sides of the switches in a model's code up to date, and notes those in doubt."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax.arrays import at, first, only
from .._model.geometry import linearise
from .._model.linalg import matvec
from .._model.model import BoundEdge, Mode, Time, Vector, lookup
from .._model.outcomes import IN_FAR_MODE, IN_RESET, SWITCH_DOUBTS
from .._model.switches.lifted import Lifted, Sides
from .._model.switches.sites import HELD, TIE
from .._model.switches.table import gathered, sources, table
from .._model.tolerances import loose, or_zero, rounding
from .guard_jet import GuardJet
from .guard_model import GuardModel
from .guard_status import GuardStatus
from .state import ACTIVE, FREE, UNWATCHED, ActiveSet, Flags, LimitState, Values

# Switches are no longer watched once they exceed so many a step by so many in all. A jump in time
# alone cannot chatter, and so counts as a step.
SWITCHES_PER_STEP, MOST_CHATTER = 100, 5000


def fact(model: GuardModel, active_set: ActiveSet, name: str) -> Flags:
    """A fact of each switch of the present mode."""
    return lookup(table(model.bound, name), active_set.mode.number)


def _is_active(model: GuardModel, active_set: ActiveSet, owner: Any) -> Array:
    """Whether an edge, or else any declared surface, holds the state."""
    bound, mode = model.bound, active_set.mode
    nothing = np.zeros((len(bound.fields), bound.switches), bool)
    own = model.per_slot(mode, lambda edge: edge is owner, owner is bound.surfaces, nothing)
    active = active_set.active
    if active_set.contacts is not None and bound.mechanics is not None:
        pushes = active_set.contacts.basis.pushes
        active = bound.mechanics.in_slots(pushes, pushes, active)
    return jnp.any(own & active)


def _needed(model: GuardModel, active_set: ActiveSet, t: Time, x: Vector) -> Flags:
    """The switches of the field, and those of guards that hold the state."""

    def needed(part: Lifted, _: Any, owner: Any, *args: Any) -> Flags:
        return jnp.full(part.count, True if owner is None else _is_active(model, active_set, owner))

    return gathered(model.bound, active_set.mode, t, x, model.piece, needed, jnp.array(False))


def _read(model: GuardModel, mode: Mode, t: Time, x: Vector, reach: Values) -> Sides:
    """The sides, read again where they are unknown or their guards are beyond `reach`."""

    def read(part: Lifted, own: Any, _: Any, *args: Any) -> Sides:
        return part.refreshed(own(mode.sides), own(reach[-model.bound.switches :]), *args)

    return gathered(model.bound, mode, t, x, model.piece, read, jnp.int32(0))


def in_free_flight(model: GuardModel, mode: Mode, t: Time, x: Vector, reach: Values) -> Sides:
    """Those of the field, where no guard holds the state. The others are left as written."""
    sides = _read(model, mode, t, x, reach)
    return jnp.where(lookup(table(model.bound, "guarded"), mode.number), 0, sides)


def refreshed(model: GuardModel, state: LimitState, g_t: Array, g_x: Array) -> ActiveSet:
    """The active set, with sides read again where the state is clearly past them."""
    active_set, iteration, count = state.active_set, state.iteration, model.bound.switches
    mode, t, x = active_set.mode, state.t, state.x
    reach = matvec(jnp.abs(or_zero(g_x)), state.size) + jnp.abs(or_zero(g_t)) * (
        jnp.abs(t) + model.h
    )
    kept = active_set.active | (only(iteration.slot, len(reach)) & iteration.located)
    sides = _read(model, mode, t, x, jnp.where(kept, jnp.inf, loose(x) * reach))
    sides = jnp.where((mode.sides != 0) | _needed(model, active_set, t, x), sides, 0)
    size = jnp.where(active_set.active[-count:], HELD, jnp.where(jnp.abs(sides) == TIE, TIE, 1))
    sides = jnp.where(fact(model, active_set, "sign"), jnp.sign(sides) * size, sides)
    return with_sides(active_set, jnp.where(state.chatter == UNWATCHED, 0, sides))


def with_sides(active_set: ActiveSet, sides: Sides) -> ActiveSet:
    """`active_set` with other sides."""
    return active_set._replace(mode=active_set.mode._replace(sides=sides.astype(jnp.int32)))


def untied(model: GuardModel, active_set: ActiveSet, now: GuardStatus, located: Flags) -> Sides:
    """The sides, less the ties that the state is leaving.

    It takes the side that it heads for. A switch of time alone takes the other, and is then
    crossed, which gives its time a derivative.
    """
    sides = active_set.mode.sides
    idle, rising, located = (flags[-len(sides) :] for flags in (now.idle, now.rising, located))
    leaves = fact(model, active_set, "sign") & (jnp.abs(sides) == TIE) & (located | ~idle)
    turns = (
        ~located
        & (rising == fact(model, active_set, "holds"))
        & ~fact(model, active_set, "guarded")
    )
    return jnp.where(leaves, jnp.where(turns, -1, 1) * jnp.sign(sides), sides)


def settled(model: GuardModel, active_set: ActiveSet, jet: GuardJet, now: GuardStatus) -> Sides:
    """The sides for the flow that follows. A jump that the state stays exactly on is a tie."""
    sides = active_set.mode.sides
    stays = ((jet.g == 0) & now.idle & (active_set.status == FREE))[-len(sides) :]
    stays &= fact(model, active_set, "sign") & fact(model, active_set, "jump")
    sides = jnp.where(stays, TIE * jnp.sign(sides), sides)
    return jnp.where(_needed(model, active_set, jet.t, jet.x), sides, 0)


def note(model: GuardModel, kind: int, line: Any) -> Any:
    """The code of a doubt about the switch on `line`, which is a text or its number."""
    number = sources(model.bound).index(line) if isinstance(line, str) else line
    return kind + len(SWITCH_DOUBTS) * number


def unwatched(model: GuardModel, before: LimitState, t: Time, x: Vector, velocity: Vector) -> Array:
    """The note for a switch that matters to a flow on guards and is not watched, or −1."""
    active_set, bound, found = before.active_set, model.bound, jnp.int32(-1)
    holding = active_set.status == ACTIVE

    def in_reset(edge: BoundEdge, reset: Lifted, flags: Flags) -> Array:
        starts = np.cumsum([0, *(e.width for e in bound.leaving(edge.source))])
        i = first(flags) - int(starts[[e is edge for e in bound.leaving(edge.source)].index(True)])
        zeros = jnp.zeros(reset.count, x.dtype)
        sides = reset.refreshed(zeros.astype(jnp.int32), zeros, before.t, before.x, i)
        # Stages on both sides of a switch can hold the ends of the steps short of it.
        ahead = x + (t - before.t) * velocity if edge.pieces == 1 else x
        if edge.lifted is not None:
            g, _, g_x = linearise(lambda t, x: model.guards(active_set.mode, t, x), t, ahead)
            ahead += model.back_from_kinks(active_set.mode, g, model.moving(g_x), before.size)
        crossed = reset.guards(sides, t, ahead, i) > 64 * rounding(x) * jnp.max(before.size)
        notes = [note(model, IN_RESET, line) for line in reset.switching.facts["line"]]
        return jnp.where(jnp.any(crossed), at(jnp.array(notes, jnp.int32), first(crossed)), -1)

    for edge in bound.edges:
        far = (
            None
            if edge.target == edge.source or not bound.returns(edge)
            else bound.lifted[edge.target]
        )
        if edge.lifted_reset is None and far is None:
            continue
        flags = holding & model.per_slot(active_set.mode, lambda e, edge=edge: e is edge, False)  # type: ignore[misc]
        if edge.lifted_reset is not None:
            own = lax.cond(
                jnp.any(flags),
                functools.partial(in_reset, edge, edge.lifted_reset),
                lambda _: jnp.int32(-1),
                flags,
            )
            found = jnp.maximum(found, own)
        if far is not None and (jumps := far.switching.facts["jump"]).any():
            code = note(model, IN_FAR_MODE, far.switching.facts["line"][jumps][0])
            found = jnp.where(jnp.any(flags & ~active_set.impact), code, found)
    return found
