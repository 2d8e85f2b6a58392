"""The limit execution: what the relaxation tends to as ε → 0, computed directly."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._jax.arrays import at, first, only, select, tangent_only
from .._model.execution import Entry, Execution, FastPath, Point
from .._model.model import BoundEdge, Index, Mode, Model, Time, Vector, lookup
from .._model.outcomes import CHATTERS, MOST_ACTIVE, EventKind, Result
from .._model.switches.table import lines
from .._model.tolerances import loose, rounding, shortest_flight
from .._solvers.integrator import Integrator
from .._solvers.monitor import Monitor
from .._solvers.step_control import Controller, Tolerances, shortest_step
from . import audit
from .approach import doubted
from .event_functions import EventFunctions
from .event_iteration import DONE, JUMP, RELEASE, Move
from .event_sensitivity import step_or_skip, tied_to_event, with_derivatives
from .fast_path import FreeFlow
from .guard_model import MANY, Capabilities, GuardModel
from .memory import Memory
from .regular import Regular, has_regular_path
from .root_finding import Stop, locate, whole_step
from .singular import passes_root
from .state import (
    ABOVE,
    ACTIVE,
    BROKE,
    CROSSED,
    FREE,
    LEAPT,
    NOTHING,
    OUTSIDE,
    PUSHED,
    UNWATCHED,
    ActiveSet,
    Doubts,
    Iteration,
    LimitState,
)
from .step_size import judged_flow, resolving_pulses, stats_of, with_noise
from .switches import MOST_CHATTER, SWITCHES_PER_STEP, fact, note, unwatched
from .uniqueness import may_multiply, may_repel, order_matters, repelled, slides_on_product
from .working_set import decide

# The moves at one instant that make a chain endless. An inelastic collapse takes hundreds.
LONGEST_CHAIN = 2000
CHAIN_PER_SLOT = 200
# A crossing that was only integration error widens that guard's tolerance by this factor.
SLACK_GROWTH = 16

Advance = tuple[LimitState, Entry]


def limit_execution(
    model: Model,
    integrator: Integrator,
    time_scale: Array,
    tolerances: Tolerances | None = None,
    active: int | None = MOST_ACTIVE,
) -> Any:
    """The limit execution of `model`. Its noise levels and its Zeno cut follow `time_scale`.

    With `tolerances` it chooses its steps. `time_scale` is then the first, and follows them.

    A large model gets only the code for so many `active` guards, and ends with MAX_ACTIVE short of
    more. With none it keeps to the regular path. None gives the jet of every guard.
    """
    h = lax.stop_gradient(jnp.where(time_scale > 0, time_scale, 1))
    capabilities = Capabilities.of(model)
    if active == 0 and capabilities.guards and has_regular_path(model, capabilities):
        return Regular(
            GuardModel(model, h, jnp.int32(0), capabilities.allowing(model, 0)),
            integrator,
            tolerances,
        )
    if active is not None:
        capabilities = capabilities.allowing(
            model, active or int(_is_worth_compiling_whole(model, capabilities))
        )
    return Limit(GuardModel(model, h, jnp.int32(0), capabilities), integrator, tolerances)


def _is_worth_compiling_whole(model: Model, capabilities: Capabilities) -> bool:
    """Whether a model is small and apt to slide, as friction is, so that a first try without the
    code for sliding would only add to the wait.
    """
    apt = capabilities.edges_hold or model.signs > 0 or capabilities.friction
    return apt and not model.is_large and capabilities.slots <= MANY


class Limit(Execution):
    """Each advance is a flow to the target or the next event, or one move at an instant."""

    model: GuardModel
    integrator: Integrator
    tolerances: Tolerances | None

    @property
    def codes(self) -> int:
        return (
            1 + self.model.bound.signs + self.model.bound.switches + self.model.capabilities.slots
        )

    @property
    def partial(self) -> bool:
        return self.model.capabilities.partial

    def start(self, t: Time, x: Vector, mode: Mode) -> LimitState:
        capabilities, none = self.model.capabilities, jnp.int32(-1)
        iteration = Iteration.new(capabilities.slots, x.dtype, jnp.int32(NOTHING), jnp.int32(0))
        size, flags = jnp.abs(lax.stop_gradient(x)), jnp.zeros(capabilities.slots, bool)
        active_set = ActiveSet.free(self.model.bound.sided(mode, t, x), capabilities.slots)
        spent = self.model.entered(active_set.mode, t, x)
        active_set = active_set._replace(status=jnp.where(spent, ABOVE, active_set.status))
        if capabilities.slides and (capabilities.roots or capabilities.kinks):
            active_set = active_set._replace(singular=flags, size=size)
        if capabilities.working:
            active_set = active_set._replace(near=flags)
        return LimitState(
            t=t,
            x=x,
            active_set=active_set,
            iteration=iteration._replace(reset=jnp.array(True)),
            iterating=jnp.array(capabilities.has_events),
            arrived=jnp.array(False),
            size=size,
            speeds=jnp.zeros(capabilities.guards, x.dtype),
            multipliers=jnp.zeros(capabilities.slots, x.dtype) if capabilities.slides else None,
            recent_jumps=jnp.int32(0),
            slack=jnp.ones_like(t),
            controller=Controller.new(*lax.stop_gradient((x, self.model.h)))
            if self.tolerances
            else None,
            monitor=Monitor.new(x),
            doubts=Doubts.none(t),
            note=none,
            breach=none,
            chatter=jnp.int32(0),
            piece=none,
            slope=jnp.zeros_like(x) if self._is_smooth else None,
            result=jnp.int32(Result.SUCCESS),
            failed_edge=none,
            second_edge=none,
        )

    def memory(self, state: LimitState) -> Memory:
        unsettled = state.iterating | state.iteration.reset | (state.result != Result.SUCCESS)
        parts = state.active_set, state.speeds, state.size, state.controller, state.monitor
        return Memory.of(self.model.bound, *parts, state.chatter, unsettled)

    def resumed(self, fresh: LimitState, memory: Memory, moved: Array, new_run: bool) -> LimitState:
        # Other parameters may have moved the guards, and a working set is chosen at an instant.
        reset, examined = moved | memory.unsettled, new_run or self.model.capabilities.working > 0
        anew, active_set = jnp.array(new_run), memory.active_set(fresh.active_set)
        outgrown = jnp.any(active_set.active) & self.model.capabilities.regular
        return replace(
            fresh,
            active_set=active_set,
            iteration=fresh.iteration._replace(reset=reset, switched=anew, resumed=anew),
            iterating=fresh.iterating & (reset | examined),
            size=memory.size(fresh.size),
            speeds=memory.speeds,
            controller=memory.controller(fresh.controller, self.tolerances),
            monitor=memory.monitor(fresh.monitor, new_run),
            chatter=fresh.chatter if new_run else memory.chatter,
            result=jnp.where(outgrown, jnp.int32(Result.MAX_ACTIVE), fresh.result),
        )

    def settled(self, state: LimitState) -> Array:
        """The first row of a run that resumes a slide waits for its weights."""
        waits = state.iteration.resumed & (state.iterating | (state.iteration.entering >= 0))
        return ~(waits & jnp.any(state.active_set.active))

    def jump(self, state: LimitState, guard: Index, tick: Index) -> tuple[LimitState, Entry]:
        slot = first(self.model.numbers(state.active_set.mode) == guard)
        fresh = Iteration.new(
            self.model.capabilities.slots, state.x.dtype, jnp.int32(NOTHING), slot
        )
        after = replace(state, iteration=fresh, iterating=jnp.array(True), arrived=jnp.array(False))
        after = self._jump(after, slot, guard, tick)
        after = replace(after, failed_edge=jnp.where(after.result == Result.SUCCESS, -1, guard))
        return after, self._entry(jnp.array(True), jnp.int32(EventKind.JUMP), slot, state, after)

    def point(self, state: LimitState) -> Point:
        capabilities, bound, active_set = (
            self.model.capabilities,
            self.model.bound,
            state.active_set,
        )
        active, (number, signs, _) = active_set.status == ACTIVE, active_set.mode
        point = Point(state.t, state.x, number, jnp.any(active))
        declared = bound.slots + bound.signs
        if capabilities.edge_pairs or bound.signs:
            multipliers = state.multipliers if isinstance(state.multipliers, Array) else 0
            weights = jnp.where(active & ~active_set.impact, multipliers, 0).astype(state.x.dtype)
            flipped, weights = (
                jnp.append(jnp.zeros(bound.slots, bool), signs > 0),
                weights[:declared],
            )
            point = replace(point, weights=jnp.where(flipped, 1 - weights, weights))
        if bound.signs:
            sliding = active[bound.slots : declared]
            point = replace(point, signs=jnp.where(sliding, 0, signs).astype(state.x.dtype))
        return point

    def advance(
        self, state: LimitState, target: Time, piece: Index, order: int, early: Array
    ) -> tuple[LimitState, Entry, Bool[Array, ""]]:
        capabilities, events, start = self.model.capabilities, self.motion(state, piece), state.t
        if self._reads_control:
            changed = piece != state.piece
            fresh = Iteration.new(
                capabilities.slots, state.x.dtype, jnp.int32(NOTHING), jnp.int32(0)
            )
            iteration = select(changed & ~state.iterating, fresh, state.iteration)
            iteration = iteration._replace(switched=iteration.switched | changed)
            state = replace(
                state,
                iteration=iteration,
                iterating=state.iterating | changed,
                arrived=state.arrived & ~changed,
            )
        if self._is_smooth:
            state, entry = self._smooth(events, state, target)
        elif not capabilities.has_events:
            state, entry = self._flow(events, state, target, order, early)
        else:
            state, entry = lax.cond(
                state.iterating & (state.iteration.entering < 0) & ~early,
                lambda: self._iterate(events, state, order),
                lambda: self._flow(events, state, target, order, early),
            )
        arrived = state.arrived & ~state.iterating
        # Events may cut every chosen step short, and the parts then add up to steps.
        share = lax.stop_gradient((state.t - start) / events.model.h) if self.tolerances else 0.0
        allowance = (SWITCHES_PER_STEP * jnp.where(arrived, 1.0, share)).astype(jnp.int32)
        state = replace(
            state,
            recent_jumps=jnp.where(arrived, 0, state.recent_jumps),
            slack=jnp.where(arrived, 1, state.slack),
            chatter=state.chatter - jnp.clip(state.chatter, 0, allowance),
            piece=piece,
        )
        return state, entry, (arrived & (state.t >= target)) | early

    def sample(self, state: LimitState, t: Time, piece: Index, order: int) -> Point:
        events, dt, skipped = self.motion(state, piece), t - state.t, None
        if order == 1 and self.model.capabilities.steep:  # A row may lie on a root.
            skipped = jnp.abs(dt) <= shortest_step(t)
        here = step_or_skip(events, state.t, state.x, dt, skipped)
        multipliers = None if state.multipliers is None else here.multipliers
        return self.point(replace(state, t=t, x=here.x, multipliers=multipliers))

    def fast_paths(self, order: int) -> tuple[FastPath, ...]:
        # A larger model gains too little for the time that a second loop takes to compile.
        capabilities, switches = self.model.capabilities, self.model.bound.switches
        worth_it = (
            (capabilities.is_small or switches)
            and capabilities.guards > 0
            and self.tolerances is None
        )
        return (FreeFlow(self),) if worth_it else ()

    def motion(self, state: LimitState, piece: Index) -> EventFunctions:
        return self.events(state.active_set, piece, state.controller)

    def is_free(self, state: LimitState, piece: Index) -> Bool[Array, ""]:
        free = ~state.iterating & ~jnp.any(state.active_set.active) & (state.slack == 1)
        return free & ((state.piece == piece) | (not self.model.bound.switches))

    def flowed(self, state: LimitState, f: Vector, piece: Index) -> LimitState:
        return state

    def stats(self, state: LimitState) -> dict[str, Any]:
        size, doubts = self.model.moving(state.size), state.doubts._asdict()
        return stats_of(state.monitor, state.controller, size, doubts) | {
            "_note": state.note,
            "_breach": state.breach,
        }

    def events(
        self, active_set: ActiveSet, piece: Index, controller: Controller | None = None
    ) -> EventFunctions:
        """The motion on one piece of the control, while `active_set` lasts."""
        model = replace(self.model, piece=piece)
        if controller is not None:
            h, unhurried = lax.stop_gradient((controller.dt, controller.unhurried))
            model = replace(model, h=h, unhurried=unhurried)
        return EventFunctions(model, self.integrator, active_set)

    @property
    def _reads_control(self) -> bool:
        """Whether each piece of the control begins with an instant. A switch may read it."""
        return self.model.bound.switches > 0

    def _users_edges(self, mode: int) -> Sequence[BoundEdge]:
        """The edges out of `mode` that the user has written as such."""
        return self.model.bound.leaving(mode)

    @property
    def _users_slots(self) -> int:
        """The number of slots that hold those."""
        return self.model.edge_slots

    @property
    def _is_uneventful(self) -> bool:
        return not self.model.capabilities.has_events and not self.model.capabilities.faces

    @property
    def _is_smooth(self) -> bool:
        return self._is_uneventful and self.tolerances is None

    def _smooth(self, events: EventFunctions, state: LimitState, target: Time) -> Advance:
        """A fixed step of a model in which nothing can happen."""
        assert state.slope is not None
        slope, piece, t, x, dt = state.slope, state.piece, state.t, state.x, target - state.t
        slope = lax.cond(
            piece == events.model.piece, lambda: slope, lambda: events.free_field(t, x)
        )
        if self.model.capabilities.is_small:
            step = events.free_step(t, x, dt, slope)
            slope = events.free_field(target, step.x)
        else:
            step, slope = self.integrator.step_then(
                lambda _, t, y, __: (events.free_field(t, y),) * 2,
                t,
                x,
                dt,
                slope,
                slope,
                (-1, 1),
                True,
            )
        error = events.step_error((step, slope), x, dt)
        failed = replace(state, arrived=jnp.array(False), result=jnp.int32(Result.NONFINITE))
        after = replace(
            state,
            t=target,
            x=step.x,
            arrived=jnp.array(True),
            size=jnp.maximum(state.size, jnp.abs(lax.stop_gradient(step.x))),
            monitor=events.monitored(state.monitor, error, t, dt, state.size, False),
            slope=slope,
        )
        return select(jnp.all(jnp.isfinite(step.x)), after, failed), Entry.nothing(x, self.codes)

    def _search(
        self,
        events: EventFunctions,
        state: LimitState,
        end: Time,
        target: Time,
        blind: Array,
        order: int,
    ) -> tuple[Stop, LimitState]:
        """Where the step to `end` stops on its way to `target`, and `state` with what it showed."""
        events, now, end, target = lax.stop_gradient((events, state, end, target))
        tolerances, capabilities = (
            with_noise(self.tolerances, events, now.t, now.x),
            self.model.capabilities,
        )
        if tolerances is not None and self._is_uneventful:
            stop = whole_step(events, now.t, now.x, end, tolerances, now.size)
        else:
            so_far = now.size, now.monitor.longest
            stop = locate(events, now.t, now.x, end, now.slack, blind, tolerances, *so_far)
        if tolerances is not None:
            stop, after, result = judged_flow(events, now, end, target, stop, tolerances, order)
            state = replace(state, controller=after, result=result)
        error = stop.error
        if capabilities.holds:
            # At rest, the stages differ by the rounding of the forces that cancel.
            plain = jnp.max(error.error) > rounding(now.t) * jnp.max(self.model.moving(now.size))
            error = error._replace(
                stiffness=jnp.where(plain | ~events.is_constrained, error.stiffness, 0)
            )
        monitor = events.monitored(now.monitor, error, now.t, stop.tau, now.size, bool(tolerances))
        stop, raised = doubted(stop, self.integrator.order, tolerances is None)
        if capabilities.guards and not capabilities.leaps:
            # A guard that leaps then has a jump that was not found.
            mode = now.active_set.mode
            declared = (stop.slot < events.model.edge_slots + self.model.bound.signs) & ~at(
                events.model.passes(mode), stop.slot
            )
            raised["jump"] = (stop.cause == LEAPT) & (stop.tau > 0) & declared
        if stop.breach is not None and capabilities.guards:
            taken = stop.breach._replace(happened=stop.breach.happened & (stop.tau > 0))
            state = audit.recorded(events.model, state, taken)
        doubts = state.doubts.at(stop.t, **raised)
        return stop, replace(
            state, monitor=select(stop.tau > 0, monitor, now.monitor), doubts=doubts
        )

    def _flow(
        self, events: EventFunctions, state: LimitState, target: Time, order: int, early: Array
    ) -> Advance:
        """Flows until something happens. A flow of no length puts the state on a new guard."""
        capabilities, active_set = self.model.capabilities, state.active_set
        entering = (state.iteration.entering >= 0) & capabilities.holds
        target = jnp.where(early, lax.stop_gradient(state.t) + tangent_only(target), target)
        target, blind = jnp.where(entering, state.t, target), entering | early
        end = target
        if state.controller is not None:
            controller = resolving_pulses(events, state.t, state.x, state.controller)
            state = replace(state, controller=controller)
            events = self.motion(state, events.model.piece)
            t, controller = lax.stop_gradient((state.t, controller))
            end = jnp.where(controller.reaches(target - t), target, t + controller.dt)
        if (longest := events.longest_step()) is not None:
            bound = lax.stop_gradient(state.t + longest)
            end = jnp.where(bound < end, bound, end)
        stop, state = self._search(events, state, end, target, blind, order)
        stop = with_derivatives(events, state, end, stop, order) if order else stop

        iteration = Iteration.new(capabilities.slots, state.x.dtype, stop.cause, stop.slot)
        carried = state.iteration._replace(entering=jnp.int32(-1))
        result = jnp.where(stop.cause == OUTSIDE, jnp.int32(Result.LEFT_DOMAIN), state.result)
        examined = (stop.cause != NOTHING) | self._is_suspect(events, state, stop)
        after = replace(
            state,
            t=stop.t,
            x=stop.x,
            iteration=select(blind, carried, iteration),
            iterating=jnp.where(blind, state.iterating, examined),
            arrived=stop.arrived & ~blind,
            size=jnp.maximum(state.size, jnp.abs(lax.stop_gradient(stop.x))),
            multipliers=stop.multipliers,
            slope=None if state.slope is None else stop.velocity,
            result=jnp.where(stop.cause == BROKE, jnp.int32(Result.NONFINITE), result),
        )
        if not capabilities.holds:
            return after, Entry.nothing(state.x, self.codes)
        after = _noted(
            after,
            unwatched(*lax.stop_gradient((events.model, state, stop.t, stop.x, stop.velocity))),
        )
        if capabilities.found and may_multiply(events.model):
            fixed = lax.stop_gradient((events.model, active_set, stop.t, stop.x))
            ambiguous = slides_on_product(*fixed) & (stop.tau > 0)
            after = replace(after, doubts=after.doubts.at(state.t, ambiguous=ambiguous))
        slot = jnp.maximum(state.iteration.entering, 0)
        kind = jnp.where(at(active_set.tangent, slot), int(EventKind.REST), int(EventKind.SLIDE))
        free = active_set._replace(
            status=jnp.where(only(slot, capabilities.slots), FREE, active_set.status)
        )
        logged = entering & (slot < capabilities.slots)  # Beyond them it was only a projection.
        if not capabilities.contacts:
            # Removing the speed moves the state off a guard that reads it, by the square of that
            # speed. The next step would take that for its own error, so it is projected again.
            again = jnp.where(logged & (kind == int(EventKind.REST)), capabilities.slots, -1)
            after = replace(after, iteration=after.iteration._replace(entering=jnp.int32(again)))
        return after, self._entry(logged, kind, slot, replace(state, active_set=free), after)

    def _is_suspect(self, events: EventFunctions, state: LimitState, stop: Stop) -> Array:
        """Whether the flow from `state` should end in an instant, though it met no event."""
        suspect = state.slack > 1
        if self.model.capabilities.kinks and state.controller is not None:
            # A slide whose steps vanish may have stalled.
            vanish = state.controller.dt < loose(stop.t) * jnp.abs(stop.t)
            suspect |= events.is_constrained & vanish
        return suspect

    def _crossed(self, state: LimitState, move: Move) -> Index:
        """The slot to whose guard the time of `move` is tied."""
        return move.slot

    def _shortest_flight(self, model: GuardModel, state: LimitState, jumps: Index) -> Array:
        """That of a bounce that is followed, after so many `jumps` in this step."""
        if self.tolerances is None:
            return shortest_flight(self.integrator.order, model.h, jumps, None)
        # Where bounces end every step, the next to be tried says more of the horizon than of the
        # motion. Twice the longest so far is a flight from the floor, after a first fall.
        h, rtol = model.time_scale(2 * state.monitor.longest), self.tolerances.rtol
        return shortest_flight(self.integrator.order, h, jumps, lax.stop_gradient(rtol))

    def _decide(self, model: GuardModel, state: LimitState) -> Move:
        return decide(model, state, self._shortest_flight(model, state, state.recent_jumps))

    def _doubts(self, model: GuardModel, state: LimitState, move: Move) -> dict[str, Array]:
        """Those that `move` raises."""
        doubts = {"grazing": move.grazing} | (move.doubts or {})
        no, iteration = jnp.array(False), state.iteration
        here = state.t, move.x, state.size
        if may_repel(model):
            doubts["ambiguous"] = lax.cond(
                (move.action == DONE) & iteration.reset,
                lambda: repelled(model, move.active_set.mode, *here),
                lambda: no,
            )
        leaving = map(self._users_edges, range(len(model.bound.fields)))
        if any(sum(edge.width for edge in edges if edge.clock is None) > 1 for edges in leaving):
            opens = (move.action == JUMP) & (iteration.jumps == 0) & (move.slot < self._users_slots)
            matters = lax.cond(
                opens, lambda: order_matters(model, state.active_set, *here), lambda: no
            )
            doubts["order"] = doubts.get("order", no) | matters
        if model.capabilities.steep and model.bound.switches and self.tolerances is None:
            doubts["root"] = lax.cond(
                (move.action == JUMP) & (move.slot >= model.edge_slots),
                lambda: passes_root(model, move.active_set.mode, move.slot, state.t, move.x),
                lambda: no,
            )
        return doubts

    def _iterate(self, events: EventFunctions, state: LimitState, order: int) -> Advance:
        """Makes one move at the present instant."""
        model = events.model
        move = self._decide(*lax.stop_gradient((model, state)))
        # The move was made on sides that may have been read again.
        active_set = state.active_set._replace(mode=move.active_set.mode)
        state, events = (
            replace(state, active_set=active_set),
            replace(events, active_set=active_set),
        )
        if self.tolerances:
            fixed = lax.stop_gradient((state, move.x, move.velocity, model.h))
            state = audit.recorded(model, state, audit.of_move(*fixed))
        if move.balanced is not None:
            state = audit.recorded(model, state, audit.of_forces(move.balanced))
        t, x = state.t, move.x
        if order:
            x += tangent_only(state.x)

            def guard(t: Time, x: Vector) -> Array:
                return at(events.guards(t, x), self._crossed(state, move))

            t, x = lax.cond(
                # A kink has no saltation, and its time matters only to higher derivatives.
                move.crossing & ~(at(model.is_kink(active_set.mode), move.slot) & (order == 1)),
                lambda: tied_to_event(
                    guard, events.field, t, x, guard(t, x), move.velocity, move.speed, order
                ),
                lambda: (t, x),
            )

        done, numbers = move.action == DONE, model.numbers(active_set.mode)
        number = at(numbers, move.slot)
        # A crossing after which there is nothing to do was integration error.
        spurious = done & (state.iteration.cause >= CROSSED) & (state.iteration.cause <= PUSHED)
        spurious &= jnp.all(move.active_set.status == active_set.status)
        endless = move.iteration.moves > LONGEST_CHAIN + CHAIN_PER_SLOT * model.capabilities.slots
        before, iteration = replace(state, t=t, x=x), move.iteration
        if model.capabilities.slides:
            # A run that resumes a slide needs a flow of no length for its weights.
            projects = done & iteration.resumed & jnp.any(move.active_set.active)
            entering = jnp.where(projects, model.capabilities.slots, iteration.entering)
            iteration = iteration._replace(entering=entering)
        after = replace(
            before,
            active_set=move.active_set,
            iteration=iteration,
            iterating=~done,
            arrived=state.arrived & done,
            slack=jnp.where(spurious, SLACK_GROWTH, 1) * state.slack,
            monitor=state.monitor.interrupted(),
            doubts=state.doubts.at(t, **self._doubts(*lax.stop_gradient((model, state, move)))),
        )
        after = lax.cond(
            move.action == JUMP, lambda: self._jump(after, move.slot, number), lambda: after
        )

        if model.bound.switches:
            switch = move.slot - model.bound.slots - model.bound.signs
            crossed = (switch >= 0) & (move.action == JUMP) & (after.chatter != UNWATCHED)
            timed = fact(model, active_set, "jump") & ~fact(model, active_set, "holds")
            timed &= ~fact(model, active_set, "guarded")
            change = jnp.where(at(timed, jnp.maximum(switch, 0)), -SWITCHES_PER_STEP, 1)
            chatter = jnp.where(crossed, jnp.maximum(after.chatter + change, 0), after.chatter)
            gives_up = (switch >= 0) & (endless | (chatter > MOST_CHATTER)) & ~done
            line = lookup(lines(model.bound), active_set.mode.number, jnp.maximum(switch, 0))
            iteration = after.iteration._replace(
                moves=jnp.where(gives_up, 0, after.iteration.moves)
            )
            after = replace(
                after, chatter=jnp.where(gives_up, UNWATCHED, chatter), iteration=iteration
            )
            after, endless = (
                _noted(after, jnp.where(gives_up, note(model, CHATTERS, line), -1)),
                endless & ~gives_up,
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
            result=jnp.where(move.result > 0, move.result, result),
            failed_edge=jnp.where(done & (move.result == 0), -1, number),
            second_edge=jnp.where(done | (after.result != Result.SUCCESS), -1, other),
        )
        kind = jnp.where(move.action == JUMP, int(EventKind.JUMP), int(EventKind.RELEASE))
        logged = (move.action == JUMP) | (move.action == RELEASE)
        return after, self._entry(logged, kind, move.slot, before, after)

    def _jump(
        self, state: LimitState, slot: Index, number: Index, tick: Index | None = None
    ) -> LimitState:
        active_set, iteration = state.active_set, state.iteration
        mode, x, ends = self.model.jump(active_set.mode, slot, state.t, state.x, tick)
        switch = lookup(self.model.is_switch, slot)
        kink = at(self.model.is_kink(active_set.mode), slot)  # It must not move a Zeno cut.
        finite = jnp.all(jnp.isfinite(x))
        result = jnp.where(ends, jnp.int32(Result.TERMINATED), state.result)
        on_entry = jnp.where(self.model.entered(mode, state.t, x), jnp.int32(ABOVE), FREE)
        return replace(
            state,
            x=jnp.where(finite, x, state.x),
            active_set=active_set._replace(
                mode=select(finite, mode, active_set.mode),
                status=jnp.where(
                    mode.number == active_set.mode.number, active_set.status, on_entry
                ),
            ),
            iteration=iteration._replace(
                reset=iteration.reset | ~switch,
                switched=iteration.switched | switch,
                spent=jnp.zeros_like(iteration.spent),
                jumps=iteration.jumps + 1,
            ),
            speeds=jnp.where(only(number, len(state.speeds)), iteration.speed, state.speeds),
            recent_jumps=state.recent_jumps + (~kink).astype(jnp.int32),
            controller=state.controller
            and state.controller.reseeded(lax.stop_gradient(state.size)),
            result=jnp.where(finite, result, jnp.int32(Result.NONFINITE)),
        )

    def _entry(
        self, happened: Array, kind: Array, slot: Index, before: LimitState, after: LimitState
    ) -> Entry:
        number = at(self.model.numbers(before.active_set.mode), slot)
        discrete = jnp.stack([before.active_set.packed(), after.active_set.packed()])
        kind, number = (jnp.where(happened, code, -1).astype(jnp.int32) for code in (kind, number))
        return Entry(after.t, kind, number, before.x, after.x, discrete)


def _noted(state: LimitState, note: Array) -> LimitState:
    """`state` with a doubt about a switch, unless `note` is negative or it has one already."""
    doubts = state.doubts.at(state.t, switch=note >= 0)
    return replace(state, doubts=doubts, note=jnp.where(state.note < 0, note, state.note))
