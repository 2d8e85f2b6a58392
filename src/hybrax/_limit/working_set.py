"""Many guards, of which few matter at once.

All are evaluated as one vector, and the magnitudes of their gradients are only estimated. Gradients
and multipliers are formed for a *working set*: the active guards, and those that are near zero.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax.arrays import first, only
from .._model.geometry import estimated_magnitudes, linearise, rate
from .._model.linalg import matvec
from .._model.model import END, Index, Mode, Time, Vector
from .._model.outcomes import Result
from .._model.tolerances import loose, or_zero, rounding
from . import event_iteration
from .event_iteration import DONE, PIVOT, Move
from .guard_model import SPARE, GuardModel
from .state import ABOVE, FREE, NOTHING, ActiveSet, Flags, LimitState

PER_SLOT = ("status", "partner", "tangent", "impact", "singular")


def magnitudes(
    model: GuardModel, function: Callable[[Time, Vector], Array], t: Time, x: Vector
) -> Callable[[Any, Vector], Array]:
    """The map from the sizes of changes in t and x to |∂ₜg| δt + |∇g| · δx, for each guard g."""
    if not model.capabilities.working:
        in_t, in_x = (jnp.abs(or_zero(d)) for d in linearise(function, t, x)[1:])
        return lambda dt, dx: matvec(in_x, dx) + in_t * dt
    return estimated_magnitudes(function, t, x)


class WorkingSet(NamedTuple):
    """A `model` of some of the slots of `mode`, and the slots that are its `members`."""

    model: GuardModel
    mode: Mode
    members: Flags

    @staticmethod
    def of(model: GuardModel, mode: Mode, needed: Flags, wanted: Flags) -> "WorkingSet":
        """The edges' slots that are `needed`, and the first of those `wanted` that fit."""
        size, count = model.capabilities.working, model.edge_slots
        needed, wanted = needed[:count], wanted[:count] & ~needed[:count]
        members = needed | (wanted & (_ranks(wanted) + jnp.sum(needed, dtype=jnp.int32) < size))
        places = jnp.full(size, -1, jnp.int32).at[jnp.where(members, _ranks(members), size)]
        capabilities = model.capabilities._replace(
            slots=model.capabilities.slots - count + size, working=0
        )
        slots = places.set(jnp.arange(count, dtype=jnp.int32), mode="drop")
        own = WorkingSet(
            replace(model, capabilities=capabilities, working_set=slots), mode, members
        )
        everything = jnp.zeros(model.capabilities.slots, bool)
        return own._replace(members=own.widened(jnp.ones(capabilities.slots, bool), everything))

    @staticmethod
    def holding(model: GuardModel, active_set: ActiveSet) -> "WorkingSet":
        """That of a flow."""
        assert active_set.near is not None
        return WorkingSet.of(model, active_set.mode, _holding(model, active_set), active_set.near)

    def narrowed(self, active_set: ActiveSet) -> ActiveSet:
        """`active_set` in its slots."""
        own: Any = {
            name: self.model.narrowed(self.mode, rows, rows.dtype.type(0))
            for name in PER_SLOT
            if (rows := getattr(active_set, name)) is not None
        }
        inside = jax.vmap(self.slot)(own["partner"])
        own["partner"] = jnp.where(_at_home(self.model, self.mode), inside, own["partner"])
        return active_set._replace(near=None, **own)

    def restored(self, own: ActiveSet, active_set: ActiveSet) -> ActiveSet:
        """`active_set`, with what `own` says of its slots."""
        outside = jnp.take(self.model.places(self.mode), own.partner, mode="clip")
        own = own._replace(partner=jnp.where(_at_home(self.model, self.mode), outside, own.partner))
        every: Any = {
            name: self.widened(rows, getattr(active_set, name))
            for name in PER_SLOT
            if (rows := getattr(own, name)) is not None
        }
        return own._replace(near=active_set.near, **every)

    def widened(self, values: Array, others: Array) -> Array:
        """`others`, which are for all slots, with `values` in its own."""
        places = self.model.places(self.mode)
        # Each empty slot has a place of its own beyond the end.
        beyond = len(others) + jnp.arange(len(places), dtype=jnp.int32)
        places = jnp.where(places < 0, beyond, places)
        return others.at[places].set(values, mode="drop", unique_indices=True)

    def slot(self, place: Index) -> Index:
        """Its slot for one of all the slots."""
        return first(self.model.places(self.mode) == place)


def _ranks(flags: Flags) -> Array:
    return jnp.cumsum(flags, dtype=jnp.int32) - 1


def _at_home(model: GuardModel, mode: Mode) -> Flags:
    """The slots whose partners are slots of the same mode."""
    targets = model.per_slot(mode, lambda edge: edge.target, END)
    return (targets == mode.number) | model.is_surface(mode)


def _holding(model: GuardModel, active_set: ActiveSet) -> Flags:
    """The active guards, and their partners."""
    active, count = active_set.active, model.capabilities.slots
    if not model.capabilities.edge_pairs or not model.capabilities.holds:
        return active
    partners = jnp.where(active & _at_home(model, active_set.mode), active_set.partner, count)
    return active.at[partners].set(True, mode="drop")


@jax.jit  # So that each derivative skips it as one operation, and all share its trace.
def decide(model: GuardModel, state: LimitState, flight: Array) -> Move:
    """The next move. Guards that are near zero are examined in order, a working set at a time."""
    if not model.capabilities.working:
        return event_iteration.decide(model, state, flight)
    active_set, iteration, t, x = state.active_set, state.iteration, state.t, state.x
    mode, slots = active_set.mode, jnp.arange(model.capabilities.slots, dtype=jnp.int32)

    def guards(t: Time, x: Vector) -> Array:
        return model.guards(mode, t, x)

    f = model.field(mode, t, x)
    g, speed = rate(guards, t, x, f)
    size = magnitudes(model, guards, t, x)(jnp.abs(t) + model.h, state.size + model.h * jnp.abs(f))
    reach = 8 * jnp.maximum(loose(x), 4 * state.slack * rounding(x)) * size
    above, near = active_set.status == ABOVE, jnp.abs(g) <= reach
    rearmed = iteration.reset & (model.enabled(mode, t, x) > 0) & ~model.passes(mode)
    leaving = (g <= rounding(x) * size) & (model.h * speed < -reach) & ~jnp.any(active_set.active)
    wanted = (near & (above | ~leaving)) | ((g > reach) & (~above | rearmed))
    wanted &= slots >= iteration.cursor
    needed = _holding(model, active_set) | (
        (slots == iteration.slot) & (iteration.cause != NOTHING)
    )
    crowded = jnp.sum(needed[: model.edge_slots]) > model.capabilities.working - SPARE
    if (
        model.capabilities.edge_pairs and model.capabilities.holds
    ):  # A partner may lie where the reset lands.
        slot = jnp.where(iteration.located, iteration.slot, first(wanted))
        landed = jnp.abs(guards(t, model.reset(mode, slot, t, x))) <= reach
        needed |= only(first(landed & ~near), len(slots)) & landed & jnp.any(wanted)

    own = WorkingSet.of(model, mode, needed, wanted)
    narrow = iteration._replace(
        slot=own.slot(iteration.slot), spent=own.model.narrowed(mode, iteration.spent, False)
    )
    move = event_iteration.decide(
        own.model, replace(state, active_set=own.narrowed(active_set), iteration=narrow), flight
    )

    status = jnp.where(above & (g < -reach), FREE, active_set.status)
    slot, waiting = own.model.places(mode)[move.slot], wanted & ~own.members
    turns_page = (move.action == DONE) & jnp.any(waiting)
    return move._replace(
        action=jnp.where(turns_page, PIVOT, move.action),
        result=jnp.where(crowded, jnp.int32(Result.MAX_ACTIVE), move.result),
        slot=jnp.maximum(slot, 0),
        active_set=own.restored(move.active_set, active_set._replace(status=status, near=near)),
        iteration=move.iteration._replace(
            slot=slot,
            spent=own.widened(move.iteration.spent, iteration.spent),
            entering=jnp.where(move.iteration.entering < 0, -1, slot),
            cursor=jnp.where(turns_page, first(waiting), 0),
        ),
    )
