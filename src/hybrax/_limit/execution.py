"""The limit execution: what the relaxation tends to as ε → 0, computed directly."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._jax.arrays import at, first, only, select, tangent_only
from .._model.execution import Entry, Execution, FastPath, Point
from .._model.model import Index, Mode, Model, Time, Vector
from .._model.outcomes import NEEDS_CONSTRAINTS, EventKind, Result
from .._model.tolerances import shortest_flight
from .._solvers.integrator import Integrator
from .event_functions import EventFunctions
from .event_iteration import DONE, HAND_OVER, JUMP, RELEASE, Move, decide
from .event_sensitivity import retime, with_derivatives
from .fast_path import FreeFlow
from .guard_model import Capabilities, GuardModel
from .root_finding import locate
from .state import (
    ACTIVE,
    BROKE,
    CROSSED,
    FREE,
    LEAPT,
    NOTHING,
    OUTSIDE,
    ActiveSet,
    Iteration,
    LimitState,
)

# The moves at one instant that make a chain endless. An inelastic collapse takes hundreds.
LONGEST_CHAIN = 2000
CHAIN_PER_SLOT = 200
# A crossing that was only integration error widens that guard's tolerance by this factor.
SLACK_GROWTH = 16

Advance = tuple[LimitState, Entry]


def limit_execution(
    model: Model, integrator: Integrator, time_scale: Array, regular: bool = False
) -> "Limit":
    """The limit execution of `model`. Its tolerances and its Zeno cut follow `time_scale`.

    A `regular` one has no code for sliding and rest, and ends with NEEDS_CONSTRAINTS short of them.
    """
    h = lax.stop_gradient(jnp.where(time_scale > 0, time_scale, 1))
    can = Capabilities.of(model)._replace(regular=regular)
    return Limit(GuardModel(model, h, jnp.int32(0), can), integrator)


class Limit(Execution):
    """Each advance is a flow to the target or the next event, or one move at an instant."""

    model: GuardModel
    integrator: Integrator

    @property
    def codes(self) -> int:
        return 1 + self.model.bound.signs + self.model.can.slots

    def start(self, t: Time, x: Vector, mode: Mode) -> LimitState:
        can, none = self.model.can, jnp.int32(-1)
        zeros = jnp.zeros(can.slots, jnp.int32)
        iteration = Iteration.new(can.slots, x.dtype, jnp.int32(NOTHING), jnp.int32(0))
        return LimitState(
            t=t,
            x=x,
            active_set=ActiveSet(
                self.model.bound.sided(mode, t, x), zeros, zeros, zeros > 0, zeros > 0
            ),
            iteration=iteration._replace(reset=jnp.array(True)),
            iterating=jnp.array(can.guards > 0),
            arrived=jnp.array(False),
            size=jnp.abs(lax.stop_gradient(x)),
            speeds=jnp.zeros(can.guards, x.dtype),
            multipliers=jnp.zeros(can.slots, x.dtype) if can.slides else None,
            recent_jumps=jnp.int32(0),
            slack=jnp.ones_like(t),
            result=jnp.int32(Result.SUCCESS),
            failed_edge=none,
            second_edge=none,
        )

    def moved(self, state: LimitState, x: Vector) -> LimitState:
        fresh = self.start(state.t, x, state.active_set.mode)
        size = jnp.maximum(state.size, fresh.size)
        return replace(
            state,
            x=x,
            size=size,
            iteration=fresh.iteration,
            iterating=fresh.iterating,
            arrived=fresh.arrived,
        )

    def point(self, state: LimitState) -> Point:
        can, bound, active_set = self.model.can, self.model.bound, state.active_set
        active, (number, signs) = active_set.status == ACTIVE, active_set.mode
        point = Point(state.t, state.x, number, jnp.any(active))
        if can.pairs:
            multipliers = 0 if state.multipliers is None else state.multipliers
            weights = jnp.where(active & ~active_set.impact, multipliers, 0).astype(state.x.dtype)
            flipped = jnp.append(jnp.zeros(bound.slots, bool), signs > 0)
            point = replace(point, weights=jnp.where(flipped, 1 - weights, weights))
        if bound.signs:
            point = replace(
                point, signs=jnp.where(active[bound.slots :], 0, signs).astype(state.x.dtype)
            )
        return point

    def advance(
        self, state: LimitState, target: Time, piece: Index, order: int, early: Array
    ) -> tuple[LimitState, Entry, Bool[Array, ""]]:
        can, events = self.model.can, self.events(state.active_set, piece)
        if can.guards == can.faces == 0:
            state, entry = self._smooth(events, state, target)
        elif can.guards == 0:
            state, entry = self._flow(events, state, target, order, early)
        else:
            state, entry = lax.cond(
                state.iterating & (state.iteration.entering < 0) & ~early,
                lambda: self._iterate(events, state, order),
                lambda: self._flow(events, state, target, order, early),
            )
        arrived = state.arrived & ~state.iterating
        state = replace(
            state,
            recent_jumps=jnp.where(arrived, 0, state.recent_jumps),
            slack=jnp.where(arrived, 1, state.slack),
        )
        return state, entry, arrived | early

    def sample(self, state: LimitState, t: Time, piece: Index, order: int) -> Point:
        here = self.events(state.active_set, piece).step(state.t, state.x, t - state.t)
        multipliers = None if state.multipliers is None else here.multipliers
        return self.point(replace(state, t=t, x=here.x, multipliers=multipliers))

    def fast_paths(self, order: int) -> tuple[FastPath, ...]:
        # A heavier model gains too little for the time that a second loop takes to compile.
        worth_it = self.model.can.light and self.model.can.guards > 0
        return (FreeFlow(self.model, self.integrator),) if worth_it else ()

    def events(self, active_set: ActiveSet, piece: Index) -> EventFunctions:
        """The motion on one piece of the control, while `active_set` lasts."""
        return EventFunctions(replace(self.model, piece=piece), self.integrator, active_set)

    def _smooth(self, events: EventFunctions, state: LimitState, target: Time) -> Advance:
        """The step of a model in which nothing can happen."""
        x = events.free_step(state.t, state.x, target - state.t)
        failed = replace(state, arrived=jnp.array(False), result=jnp.int32(Result.NONFINITE))
        after = replace(state, t=target, x=x, arrived=jnp.array(True))
        return select(jnp.all(jnp.isfinite(x)), after, failed), Entry.nothing(x, self.codes)

    def _flow(
        self, events: EventFunctions, state: LimitState, target: Time, order: int, early: Array
    ) -> Advance:
        """Flows until something happens. A flow of no length puts the state on a new guard."""
        can, active_set = self.model.can, state.active_set
        entering = (state.iteration.entering >= 0) & can.holds
        target = jnp.where(early, lax.stop_gradient(state.t) + tangent_only(target), target)
        target, blind = jnp.where(entering, state.t, target), entering | early
        stop = locate(*lax.stop_gradient((events, state.t, state.x, target, state.slack)), blind)
        stop = with_derivatives(events, state, target, stop, order) if order else stop

        iteration = Iteration.new(can.slots, state.x.dtype, stop.cause, stop.slot)
        carried = state.iteration._replace(entering=jnp.int32(-1))
        result = jnp.where(stop.cause == OUTSIDE, jnp.int32(Result.LEFT_DOMAIN), state.result)
        after = replace(
            state,
            t=stop.t,
            x=stop.x,
            iteration=select(blind, carried, iteration),
            iterating=jnp.where(
                blind, state.iterating, (stop.cause != NOTHING) | (state.slack > 1)
            ),
            arrived=stop.arrived & ~blind,
            size=jnp.maximum(state.size, jnp.abs(lax.stop_gradient(stop.x))),
            multipliers=stop.multipliers,
            result=jnp.where(stop.cause == BROKE, jnp.int32(Result.NONFINITE), result),
        )
        if not can.holds:
            return after, Entry.nothing(state.x, self.codes)
        slot = jnp.maximum(state.iteration.entering, 0)
        kind = jnp.where(at(active_set.tangent, slot), int(EventKind.REST), int(EventKind.SLIDE))
        free = active_set._replace(status=jnp.where(only(slot, can.slots), FREE, active_set.status))
        return after, self._entry(entering, kind, slot, replace(state, active_set=free), after)

    def _iterate(self, events: EventFunctions, state: LimitState, order: int) -> Advance:
        """Makes one move at the present instant."""
        model, active_set = events.model, state.active_set
        flight = shortest_flight(self.integrator.order, model.h, state.recent_jumps)
        move: Move = decide(*lax.stop_gradient((model, state)), flight)
        t, x = state.t, move.x
        if order:
            x += tangent_only(state.x)

            def guard(t: Time, x: Vector) -> Array:
                return at(model.guards(active_set.mode, t, x), move.slot)

            t, x = lax.cond(
                move.crossing,
                lambda: retime(
                    guard, events.field, t, x, guard(t, x), move.velocity, move.speed, order
                ),
                lambda: (t, x),
            )

        done, numbers = move.action == DONE, model.numbers(active_set.mode)
        number = at(numbers, move.slot)
        # A crossing after which there is nothing to do was integration error.
        in_vain = done & ((state.iteration.cause == CROSSED) | (state.iteration.cause == LEAPT))
        in_vain &= jnp.all(move.active_set.status == active_set.status)
        endless = move.iteration.moves > LONGEST_CHAIN + CHAIN_PER_SLOT * model.can.slots
        before = replace(state, t=t, x=x)
        after = replace(
            before,
            active_set=move.active_set,
            iteration=move.iteration,
            iterating=~done,
            arrived=state.arrived & done,
            slack=jnp.where(in_vain, SLACK_GROWTH, 1) * state.slack,
        )
        after = lax.cond(
            move.action == JUMP, lambda: self._jump(after, move, number), lambda: after
        )

        # Blame falls on the last two edges to move, or else on one that is active.
        active = move.active_set.status == ACTIVE
        other = jnp.where(jnp.any(active), at(numbers, first(active)), state.second_edge)
        other = jnp.where(
            (state.failed_edge >= 0) & (state.failed_edge != number), state.failed_edge, other
        )
        failed = endless & (after.result == Result.SUCCESS)
        result = jnp.where(failed, jnp.int32(Result.ENDLESS_JUMPS), after.result)
        after = replace(
            after,
            result=jnp.where(move.action == HAND_OVER, NEEDS_CONSTRAINTS, result),
            failed_edge=jnp.where(done, -1, number),
            second_edge=jnp.where(done | (after.result != Result.SUCCESS), -1, other),
        )
        kind = jnp.where(move.action == JUMP, int(EventKind.JUMP), int(EventKind.RELEASE))
        logged = (move.action == JUMP) | (move.action == RELEASE)
        return after, self._entry(logged, kind, move.slot, before, after)

    def _jump(self, state: LimitState, move: Move, number: Index) -> LimitState:
        active_set, iteration = state.active_set, state.iteration
        mode, x, ends = self.model.jump(active_set.mode, move.slot, state.t, state.x)
        finite = jnp.all(jnp.isfinite(x))
        result = jnp.where(ends, jnp.int32(Result.TERMINATED), state.result)
        return replace(
            state,
            x=jnp.where(finite, x, state.x),
            active_set=active_set._replace(
                mode=select(finite, mode, active_set.mode),
                status=jnp.where(mode.number == active_set.mode.number, active_set.status, FREE),
            ),
            iteration=iteration._replace(
                reset=jnp.array(True),
                spent=jnp.zeros_like(iteration.spent),
                jumps=iteration.jumps + 1,
            ),
            speeds=jnp.where(only(number, len(state.speeds)), iteration.speed, state.speeds),
            recent_jumps=state.recent_jumps + 1,
            result=jnp.where(finite, result, jnp.int32(Result.NONFINITE)),
        )

    def _entry(
        self, happened: Array, kind: Array, slot: Index, before: LimitState, after: LimitState
    ) -> Entry:
        number = at(self.model.numbers(before.active_set.mode), slot)
        discrete = jnp.stack([before.active_set.packed(), after.active_set.packed()])
        kind, number = (jnp.where(happened, code, -1).astype(jnp.int32) for code in (kind, number))
        return Entry(after.t, kind, number, before.x, after.x, discrete)
