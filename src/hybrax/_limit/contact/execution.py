"""The limit execution of a mechanism. It flows as any model does, and has its own moves.

At an instant the contacts come first, since the user's edges and the switches are judged under the
forces that they give. Only an edge or a switch that has stopped the flow goes before them.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._jax.arrays import select
from ..._model.execution import Entry, FastPath, Point
from ..._model.geometry import linearise
from ..._model.mechanics import Mechanics
from ..._model.model import BoundEdge, Index, Mode, Model, Scalar, Time, Vector
from ..._model.outcomes import Result
from ..._solvers.integrator import Integrator
from ..._solvers.step_control import Controller, Tolerances
from .. import audit, event_iteration, switches
from ..event_functions import EventFunctions
from ..event_iteration import DONE, Move
from ..execution import Advance, Limit, limit_execution
from ..guard_model import GuardModel
from ..memory import Memory
from ..root_finding import Stop
from ..state import LET_GO, NOTHING, ActiveSet, LimitState, Values
from . import instant
from .flow import ContactFunctions, contacts_of
from .impacts import Impact, impact, lists_gap_twice
from .slipping import TimeScales, for_next_step
from .state import SOLVED, STRAINED, UNSOLVED, ContactSet, Loads

# Chosen steps are at their longest on a parabola, so bounces are cut this much later.
PATIENCE = 16
# An event that follows the last at once widens the tolerances of the guards and margins that are at
# zero by this factor, so that no tie can hold a run up. A short flow narrows them by as much, and a
# long one restores them.
WIDENING = 4


def contact_execution(
    model: Model, integrator: Integrator, time_scale: Array, tolerances: Tolerances | None
) -> "Contacts":
    """That of `model`. The arguments are those of `limit_execution`."""
    return Contacts(**vars(limit_execution(model, integrator, time_scale, tolerances, None)))


class _Others(GuardModel):
    """The user's edges and the switches of a mechanism whose v has the rate in `velocity`."""

    velocity: Vector | None = None

    def field(self, mode: Mode, t: Time, x: Vector) -> Vector:
        assert self.bound.mechanics is not None and self.velocity is not None
        own = self.bound.mechanics.coordinates
        rates = own.rates(own.q(x), own.v(x))
        return self.velocity + own.in_state(x, dq=rates - own.q(self.velocity))

    def guards(self, mode: Mode, t: Time, x: Vector, switches: bool = True) -> Values:
        assert self.bound.mechanics is not None
        return super().guards(mode, t, x, switches).at[self.bound.mechanics.slot_range].set(-1)


def _others(model: GuardModel, state: LimitState) -> _Others:
    capabilities = model.capabilities._replace(contacts=False)
    return _Others(**vars(replace(model, capabilities=capabilities)), velocity=state.slope)


def _with_contacts(state: LimitState, contacts: ContactSet) -> LimitState:
    return replace(state, active_set=state.active_set._replace(contacts=contacts))


class Contacts(Limit):
    """A state's `slope` is the field with which the last flow ended, and its `multipliers` are the
    `Loads` there.
    """

    @property
    def mechanics(self) -> Mechanics:
        """Those of the model."""
        assert self.model.bound.mechanics is not None
        return self.model.bound.mechanics

    @property
    def codes(self) -> int:
        return super().codes + 2 * self.mechanics.blocks

    def start(self, t: Time, x: Vector, mode: Mode) -> LimitState:
        state, mechanics = super().start(t, x, mode), self.mechanics
        contacts = ContactSet.open(lax.stop_gradient(mechanics))
        # A gap that closes is logged as REST, and a slip that sticks as SLIDE.
        rests = np.isin(np.arange(self.model.capabilities.slots), mechanics.slots[:, 0])
        active_set = state.active_set._replace(tangent=jnp.asarray(rests), contacts=contacts)
        doubts = state.doubts
        if np.sum(mechanics.rough & ~mechanics.cones) > 1:
            doubts = doubts.at(t, pyramid=lists_gap_twice(*lax.stop_gradient((mechanics, t, x))))
        loads, slope = Loads.none(contacts.basis), jnp.zeros_like(x)
        return replace(state, active_set=active_set, multipliers=loads, slope=slope, doubts=doubts)

    def resumed(self, fresh: LimitState, memory: Memory, moved: Array, new_run: bool) -> LimitState:
        # The memory has no forces, so it is only the guess from which they are found again.
        state = super().resumed(fresh, memory, moved | new_run, new_run)
        active_set = state.active_set._replace(tangent=fresh.active_set.tangent)
        # Only a state that is placed anew must keep the constraints as a start does.
        iteration = state.iteration._replace(resumed=~memory.unsettled)
        return replace(state, active_set=active_set, iteration=iteration, iterating=fresh.iterating)

    def settled(self, state: LimitState) -> Array:
        return ~state.iterating  # The first row waits for its forces.

    def point(self, state: LimitState) -> Point:
        assert isinstance(state.multipliers, Loads)
        closed = contacts_of(state).basis.pushes & ~self.mechanics.bilateral
        forces = self.mechanics.reported(jnp.where(closed[:, None], state.multipliers.forces, 0))
        return Point(state.t, state.x, jnp.int32(0), jnp.any(closed), forces=forces)

    def advance(
        self, state: LimitState, target: Time, piece: Index, order: int, early: Array
    ) -> tuple[LimitState, Entry, Bool[Array, ""]]:
        return super().advance(self._for_next_step(state), target, piece, order, early)

    def sample(self, state: LimitState, t: Time, piece: Index, order: int) -> Point:
        return super().sample(self._for_next_step(state), t, piece, order)

    def fast_paths(self, order: int) -> tuple[FastPath, ...]:
        return ()

    def events(
        self, active_set: ActiveSet, piece: Index, controller: Controller | None = None
    ) -> ContactFunctions:
        return ContactFunctions(**vars(super().events(active_set, piece, controller)))

    @property
    def _reads_control(self) -> bool:
        """The regime of a cone depends on the forces."""
        return super()._reads_control or bool(self.mechanics.cones.any())

    def _users_edges(self, mode: int) -> Sequence[BoundEdge]:
        """Each `Contact` has added one for its gaps, and one for its slips."""
        edges = super()._users_edges(mode)
        return edges[: len(edges) - 2 * len(self.mechanics.sizes)]

    @property
    def _users_slots(self) -> int:
        return self.mechanics.first_slot

    def _time_scales(self, state: LimitState) -> TimeScales:
        """Those of a flow, which has the pace that the last instant found."""
        t, pace = lax.stop_gradient((state.t, contacts_of(state).pace))
        return self._scales_of_steps(state).within(t, pace)

    def _scales_of_steps(self, state: LimitState) -> TimeScales:
        t, step, longest = lax.stop_gradient((state.t, self.model.h, state.monitor.longest))
        if self.tolerances is None:
            return TimeScales.of(t, step, None)
        rtol = lax.stop_gradient(self.tolerances.rtol)
        # Until a step has been as long as the first to be tried, that says as much as any.
        return TimeScales.of(t, jnp.maximum(longest, step), rtol)

    def _for_next_step(self, state: LimitState) -> LimitState:
        """`state`, with what the last flow found of the forces and the slips."""
        old, loads = contacts_of(state), state.multipliers
        assert isinstance(loads, Loads)
        fixed = lax.stop_gradient((self.mechanics, old, loads))
        new = for_next_step(*fixed, self._time_scales(state), state.iteration.moves > 0)
        new = new._replace(lasted=new.basis.headings)
        # The instant that ends a flow is judged by the guards that it had.
        ended = old._replace(basis=old.basis._replace(forces=new.basis.forces))
        return _with_contacts(
            state, select(state.iterating, select(state.iteration.moves == 0, ended, old), new)
        )

    def _is_suspect(self, events: EventFunctions, state: LimitState, stop: Stop) -> Array:
        """Steps vanish on the way to a jam, or to a singular pose."""
        if state.controller is None:
            return jnp.array(False)
        return events.is_constrained & (state.controller.dt < self._time_scales(state).stop)

    def _flow(
        self, events: EventFunctions, state: LimitState, target: Time, order: int, early: Array
    ) -> Advance:
        after, entry = super()._flow(events, state, target, order, early)
        flowed = ~state.iterating & ~early
        stopped = after.iteration.cause != NOTHING
        length, scales = lax.stop_gradient(after.t - state.t), self._time_scales(state)
        slack = jnp.where(stopped & (length < scales.stop / instant.FAST), WIDENING, 1 / WIDENING)
        slack *= jnp.where(length > audit.gross(length) * scales.motion, 0, state.slack)
        stage = jnp.where(after.iterating & ~stopped, jnp.int32(STRAINED), UNSOLVED)
        contacts = contacts_of(after)
        contacts = contacts._replace(stage=jnp.where(flowed, stage, contacts.stage))
        # Friction turns abruptly near a stop, which is no jump that the search has missed.
        abrupt = contacts_of(state).slipping.longest < after.monitor.longest
        after = replace(
            after,
            slack=jnp.where(flowed, jnp.maximum(slack, 1), state.slack),
            monitor=select(abrupt, after.monitor.interrupted(), after.monitor),
        )
        if self.tolerances:
            breach = audit.of_projection(*lax.stop_gradient((state, after.x)))
            after = audit.recorded(events.model, after, breach)
        return _with_contacts(after, contacts), entry

    def _crossed(self, state: LimitState, move: Move) -> Index:
        own, iteration = self.mechanics.slot_range, state.iteration
        # A contact's move has the slot that it logs, which need not have stopped the flow.
        ours = (move.slot >= own.start) & (move.slot < own.stop)
        ours |= (move.action == event_iteration.PIVOT) & iteration.located
        return jnp.where(ours, iteration.slot, move.slot)

    def _decide(self, model: GuardModel, state: LimitState) -> Move:
        # Several contacts clatter many times before any one of them has bounced often.
        bounces = state.recent_jumps // max(self.mechanics.contacts, 1)
        flight = self._shortest_flight(model, state, bounces) / (PATIENCE if self.tolerances else 1)
        events = ContactFunctions(model, self.integrator, state.active_set)
        return _decide(events, state, flight, self._scales_of_steps(state))

    def _doubts(self, model: GuardModel, state: LimitState, move: Move) -> dict[str, Array]:
        return super()._doubts(_others(model, state), state, move)

    def _jump(
        self, state: LimitState, slot: Index, number: Index, tick: Index | None = None
    ) -> LimitState:
        mechanics, contacts, own = self.mechanics, contacts_of(state), self.mechanics.slot_range
        after = super()._jump(state, slot, number, tick)
        on_contact = (slot >= own.start) & (slot < own.stop) & (tick is None)
        unsolved = _with_contacts(after, contacts._replace(stage=jnp.int32(UNSOLVED)))
        if tick is not None or not mechanics.contacts:
            return unsolved
        no, sides = jnp.array(False), state.active_set.mode.sides
        x, gains, exact = lax.cond(
            on_contact & (slot < own.start + mechanics.contacts),
            lambda: impact(mechanics, contacts, state.t, state.x, sides),
            lambda: Impact(after.x, no, ~no),
        )
        finite = jnp.all(jnp.isfinite(x))
        struck = replace(
            after,
            x=jnp.where(finite, x, state.x),
            iteration=after.iteration._replace(reset=state.iteration.reset),
            doubts=after.doubts.at(state.t, energy=gains),
            result=jnp.where(finite, after.result, jnp.int32(Result.NONFINITE)),
        )
        struck = audit.recorded(self.model, struck, audit.of_forces(exact))
        return select(on_contact, struck, unsolved)


@jax.jit  # So that each derivative skips it as one operation, and all share its trace.
def _decide(
    events: ContactFunctions, state: LimitState, flight: Scalar, scales: TimeScales
) -> Move:
    """The next move of the contacts, or else of the edges and the switches."""
    model, iteration, own = events.model, state.iteration, events.mechanics.slot_range
    if model.bound.switches:
        slopes = linearise(events.guards, state.t, state.x)[1:]
        state = replace(state, active_set=switches.refreshed(model, state, *slopes))
        events = replace(events, active_set=state.active_set)

    def of_contacts() -> Move:
        return instant.decide(events, state, flight, scales)

    no, zero = jnp.array(False), jnp.int32(0)
    unsolved = events.contacts._replace(stage=jnp.int32(UNSOLVED))

    def of_others() -> Move:
        move = Move(
            zero + DONE,
            zero,
            state.active_set,
            iteration,
            state.x,
            0 * state.x,
            0 * flight,
            no,
            no,
            zero,
        )
        if own.start or model.bound.switches:
            move = event_iteration.decide(_others(model, state), state, flight)
        return move._replace(
            action=move.action.astype(jnp.int32),
            active_set=move.active_set._replace(contacts=unsolved),
            doubts=dict.fromkeys(instant.DOUBTS, no),
            balanced=~no,
        )

    by_other = (iteration.slot < own.start) | (iteration.slot >= model.edge_slots)
    by_other &= (iteration.cause != NOTHING) & (iteration.cause != LET_GO)
    return lax.cond(by_other | (events.contacts.stage == SOLVED), of_others, of_contacts)
