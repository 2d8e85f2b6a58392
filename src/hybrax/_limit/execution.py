"""The limit execution: what the relaxation tends to as ε → 0, computed directly."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._model.execution import Entry, Execution, Gear, Point
from .._model.model import HybridModel, Index, Model, Time, Vector
from .._model.outcomes import EventKind, Result
from .._model.tolerances import shortest_flight
from .._solvers.runge_kutta import Integrator
from .derivatives import with_derivatives
from .edges import EdgeView
from .gliding import Clear
from .locate import locate
from .retime import ghost, retime
from .settle import DONE, JUMP, RELEASE, Move, decide
from .signs import SignView
from .state import BROKE, CROSSED, FREE, HELD, LEAPT, NOTHING, OUTSIDE, Contacts, Instant, State
from .view import View, at, first, only
from .watch import Watch

# The moves at one instant that make a chain endless. An inelastic collapse takes hundreds.
LONGEST_CHAIN = 2000
CHAIN_PER_SLOT = 200
# A crossing that was only integration error widens that guard's tolerance by this factor.
SLACK_GROWTH = 16

Advance = tuple[State, Entry, Bool[Array, ""]]


def limit_execution(model: Model, integrator: Integrator, h: Array) -> "Limit":
    """The limit execution of `model` on a grid of step `h`."""
    h = lax.stop_gradient(jnp.where(h > 0, h, 1))
    view = EdgeView.of(model, h) if isinstance(model, HybridModel) else SignView.of(model, h)
    return Limit(view, integrator)


class Limit(Execution):
    """Each advance is a flow to the target or the next event, or one move at an instant."""

    view: View
    integrator: Integrator

    def start(self, t: Time, x: Vector, mode: Array) -> State:
        traits, none = self.view.traits, jnp.int32(-1)
        zeros = jnp.zeros(traits.slots, jnp.int32)
        instant = Instant.new(traits.slots, x.dtype, jnp.int32(NOTHING), jnp.int32(0))
        return State(
            t=t,
            x=x,
            contacts=Contacts(self.view.first_mode(t, x, mode), zeros, zeros, zeros > 0, zeros > 0),
            instant=instant._replace(reset=jnp.array(True)),
            settling=jnp.array(traits.edges > 0),
            arrived=jnp.array(False),
            size=jnp.abs(lax.stop_gradient(x)),
            speeds=jnp.zeros(traits.edges, x.dtype),
            recent_jumps=jnp.int32(0),
            slack=jnp.ones_like(t),
            result=jnp.int32(Result.SUCCESS),
            culprit=none,
            accomplice=none,
        )

    def point(self, state: State) -> Point:
        return self.view.point(state.contacts, state.t, state.x)

    def advance(self, state: State, target: Time, piece: Index, order: int) -> Advance:
        traits = self.view.traits
        if traits.edges == 0:
            after = (self._flow if traits.faces else self._smooth)(state, target, piece, order)
        else:
            after = lax.cond(
                state.settling & (state.instant.entering < 0),
                lambda: self._settle(state, piece, order),
                lambda: self._flow(state, target, piece, order),
            )
        state, entry = after
        arrived = state.arrived & ~state.settling
        state = dataclasses.replace(
            state,
            recent_jumps=jnp.where(arrived, 0, state.recent_jumps),
            slack=jnp.where(arrived, 1, state.slack),
        )
        return state, entry, arrived

    def sample(self, state: State, t: Time, piece: Index, order: int) -> Point:
        watch = Watch(self.view, self.integrator, state.contacts, piece)
        x, _ = watch.step(state.t, state.x, t - state.t)
        return self.view.point(state.contacts, t, x)

    def gears(self, order: int) -> tuple[Gear, ...]:
        # A heavier model gains too little for the time that a second loop takes to compile.
        worth_it = self.view.traits.light and self.view.traits.edges > 0
        return (Clear(self.view, self.integrator),) if worth_it else ()

    def _smooth(self, state: State, target: Time, piece: Index, order: int) -> tuple[State, Entry]:
        """The step of a model in which nothing can happen."""
        x = self.sample(state, target, piece, order).x
        finite = jnp.all(jnp.isfinite(x))
        return dataclasses.replace(
            state,
            t=jnp.where(finite, target, state.t),
            x=jnp.where(finite, x, state.x),
            arrived=finite,
            result=jnp.where(finite, state.result, jnp.int32(Result.NONFINITE)),
        ), Entry.nothing(x)

    def _flow(self, state: State, target: Time, piece: Index, order: int) -> tuple[State, Entry]:
        """Flows until something happens. A flow of no length puts the state on a new guard."""
        view, slots = self.view, self.view.traits.slots
        entering = (state.instant.entering >= 0) & view.traits.holds
        target = jnp.where(entering, state.t, target)
        watch = Watch(view, self.integrator, state.contacts, piece)
        fixed = lax.stop_gradient((watch, state.t, state.x, target, state.slack))
        stop = locate(*fixed, entering)
        t, x = with_derivatives(watch, state, target, stop, order) if order else (stop.t, stop.x)

        instant = Instant.new(slots, x.dtype, stop.cause, stop.slot)
        carried = state.instant._replace(entering=jnp.int32(-1))
        result = jnp.where(stop.cause == OUTSIDE, jnp.int32(Result.LEFT_DOMAIN), state.result)
        slot = jnp.maximum(state.instant.entering, 0)
        kind = jnp.where(
            at(state.contacts.tangent, slot), int(EventKind.REST), int(EventKind.SLIDE)
        )
        edge = at(view.edges(state.contacts.mode), slot)
        return dataclasses.replace(
            state,
            t=t,
            x=x,
            instant=Instant(
                *(jnp.where(entering, *pair) for pair in zip(carried, instant, strict=True))
            ),
            settling=entering | (stop.cause != NOTHING) | (state.slack > 1),
            arrived=stop.arrived & ~entering,
            size=jnp.maximum(state.size, jnp.abs(stop.x)),
            result=jnp.where(stop.cause == BROKE, jnp.int32(Result.NONFINITE), result),
        ), _entry(entering, t, kind, edge, state.x, x)

    def _settle(self, state: State, piece: Index, order: int) -> tuple[State, Entry]:
        """Makes one move at the present instant."""
        view, contacts = self.view, state.contacts
        flight = shortest_flight(self.integrator.order, view.h, state.recent_jumps)
        move: Move = decide(*lax.stop_gradient((view, state)), piece, flight)
        t, x = state.t, move.x
        if order:
            x += ghost(state.x)
            watch = Watch(view, self.integrator, contacts, piece)

            def guard(t: Time, x: Vector) -> Array:
                return at(view.guards(contacts.mode, t, x), move.slot)

            t, x = lax.cond(
                move.crossing,
                lambda: retime(
                    guard, watch.field, t, x, guard(t, x), move.velocity, move.speed, order
                ),
                lambda: (t, x),
            )

        done, edges = move.action == DONE, view.edges(contacts.mode)
        edge = at(edges, move.slot)
        # A crossing after which there is nothing to do was integration error.
        in_vain = done & ((state.instant.cause == CROSSED) | (state.instant.cause == LEAPT))
        in_vain &= jnp.all(move.contacts.status == contacts.status)
        endless = move.instant.moves > LONGEST_CHAIN + CHAIN_PER_SLOT * view.traits.slots
        after = dataclasses.replace(
            state,
            t=t,
            x=x,
            contacts=move.contacts,
            instant=move.instant,
            settling=~done,
            arrived=state.arrived & done,
            slack=jnp.where(in_vain, SLACK_GROWTH, 1) * state.slack,
        )
        after = lax.cond(move.action == JUMP, lambda: self._jump(after, move, edge), lambda: after)

        # Blame falls on the last two edges to move, or else on one that is held.
        held = move.contacts.status == HELD
        other = jnp.where(jnp.any(held), at(edges, first(held)), state.accomplice)
        other = jnp.where((state.culprit >= 0) & (state.culprit != edge), state.culprit, other)
        failed = endless & (after.result == Result.SUCCESS)
        after = dataclasses.replace(
            after,
            result=jnp.where(failed, jnp.int32(Result.ENDLESS_JUMPS), after.result),
            culprit=jnp.where(done, -1, edge),
            accomplice=jnp.where(done | (after.result != Result.SUCCESS), -1, other),
        )
        kind = jnp.where(move.action == JUMP, int(EventKind.JUMP), int(EventKind.RELEASE))
        logged = (move.action == JUMP) | (move.action == RELEASE)
        return after, _entry(logged, t, kind, edge, x, after.x)

    def _jump(self, state: State, move: Move, edge: Index) -> State:
        contacts = state.contacts
        mode, x, ends, same_slots = self.view.jump(contacts.mode, move.slot, state.t, state.x)
        finite = jnp.all(jnp.isfinite(x))
        result = jnp.where(ends, jnp.int32(Result.TERMINATED), state.result)
        instant = state.instant
        return dataclasses.replace(
            state,
            x=jnp.where(finite, x, state.x),
            contacts=contacts._replace(
                mode=jnp.where(finite, mode, contacts.mode),
                status=jnp.where(same_slots | ends, contacts.status, FREE),
            ),
            instant=instant._replace(
                reset=jnp.array(True), spent=jnp.zeros_like(instant.spent), jumps=instant.jumps + 1
            ),
            speeds=jnp.where(only(edge, len(state.speeds)), instant.speed, state.speeds),
            recent_jumps=state.recent_jumps + 1,
            result=jnp.where(finite, result, jnp.int32(Result.NONFINITE)),
        )


def _entry(
    happened: Array, t: Time, kind: Array, edge: Index, before: Vector, after: Vector
) -> Entry:
    kind = jnp.where(happened, kind, -1).astype(jnp.int32)
    return Entry(t, kind, jnp.where(happened, edge, -1), before, after)
