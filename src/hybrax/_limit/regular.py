"""The regular path of the limit execution: free flow, and crossings that are plainly transversal.

Each advance is one *probe*: a step of the integrator from the start of the present step, whose
guards are sampled. So the field is called from one place, there is no inner search, and the
members of a batch can advance together.

| The samples show                  | Then                                                |
|-----------------------------------|-----------------------------------------------------|
| A guard that fires where it began | A jump from there                                   |
| A rise through zero               | The next probe aims at it, or lands and jumps       |
| That one may hide                 | The next probe is half as long                      |
| Nothing                           | The step is taken, or its next part is probed       |

A switch in the field is a guard like any other, whose jump changes its side.

A run that meets anything else, such as a slow guard, two edges at once, a slide or a failure, ends
with MAX_ACTIVE. It is then run again on the constrained path.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.arrays import at, epsilon, first, only, select, tangent_only
from .._jax.tree import Tree
from .._model.execution import Entry, Execution, FastPath, Point
from .._model.linalg import divide
from .._model.model import Index, Mode, Model, Time, Vector, lookup
from .._model.outcomes import EventKind, Result
from .._model.switches.sites import TIE
from .._model.switches.table import table
from .._model.tolerances import GRAZING, least_speed, loose, rounding, shortest_flight
from .._solvers.integrator import Integrator, Step
from .._solvers.monitor import Monitor, StepError
from .._solvers.perturbation import Perturbation
from .._solvers.step_control import MOST_STIFF_STEPS, Controller, Tolerances, Trial, shortest_step
from . import audit
from .approach import suspects
from .event_functions import EventFunctions, Tried
from .event_sensitivity import tied_to_event
from .fast_path import FreeFlow
from .guard_model import Capabilities, GuardModel
from .guard_samples import End, GuardSamples, sample_guards
from .guard_status import onto_guard
from .memory import Memory
from .root_finding import Approach, grazes
from .state import ABOVE, FREE, ActiveSet, Doubts, Flags
from .step_size import perturbed, resolving_pulses, stats_of, with_noise
from .switches import MOST_CHATTER, SWITCHES_PER_STEP, in_free_flight
from .uniqueness import may_repel, repelled
from .working_set import magnitudes

MOST_PROBES = 2000  # In one step, or from one event to the next.
SPARE_JUMPS = 8  # At one instant, beyond one for each guard. A slide shows as more.
WILDEST_RATIO = 1e12  # A step with a larger error may have derivatives that overflow.
# This path allows a state none of the rounding that it inherits, which takes code to measure. Where
# that may be holding the steps down, it hands over once they have cost about a millisecond.
MOST_NOISY_STEPS = 4096


class RegularState(Tree):
    """The start of a step, and how far the probes from there have got."""

    t: Time
    x: Vector
    f: Vector  # The field here, on `piece` of the control, if that is not −1.
    piece: Index
    mode: Mode
    above: Flags  # The guards that have risen, and not fired or been armed again since.
    reset: Bool[Array, ""]  # The run has just begun, or has jumped.
    placed: Bool[Array, ""]  # The start or a reset put the state here, with no probe since.
    clear: End  # Nothing happens before it.
    tau: Float[Array, ""]  # The length of the next probe, or infinity for the whole step.
    room: Float[Array, ""]  # The length of the whole step, once it has had a probe.
    probes: Index
    jumps: Index  # At this instant.
    recent_jumps: Index  # In this step.
    chatter: Index  # Recent switches, as the constrained path counts them.
    size: Vector
    controller: Controller | None
    monitor: Monitor
    doubts: Doubts
    result: Index
    failed_edge: Index
    second_edge: Index


class _Decision(NamedTuple):
    """A probe `fires` the guard in `slot` at its start, or a `delay` after its end, or neither."""

    at_start: Bool[Array, ""]
    fires: Bool[Array, ""]
    slot: Index
    crossing: Bool[Array, ""]  # The guard is being crossed, so the time has a derivative.
    near: Array  # Its rounding error.
    delay: Array
    clears: Bool[Array, ""]
    tau: Array
    above: Flags
    irregular: Bool[Array, ""]
    doubts: dict[str, Array]


class _ProbeStep(NamedTuple):
    """A `step` of length `tau` that ends at `t`, out of the `room` that the whole step has."""

    tau: Array
    t: Time
    f: Vector
    step: Step
    f_end: Vector
    room: Array
    goal: Time
    whole: Bool[Array, ""]
    reaches: Bool[Array, ""]  # The whole step ends at the `goal`.
    early: Any


class _Progress(NamedTuple):
    """If the state `moves`, it goes a `delay` beyond the probe: a `shift` of t, a `change` of f."""

    moves: Bool[Array, ""]
    fires: Bool[Array, ""]
    arrived: Bool[Array, ""]
    irregular: Bool[Array, ""]
    delay: Array
    shift: Array
    change: Vector


def has_regular_path(model: Model, capabilities: Capabilities) -> bool:
    """Whether `Regular` is worth a try.

    Leaps need the event iteration, and so do switches at which a field may be singular. Friction
    would only end the try by sticking.
    """
    awkward = capabilities.steep or capabilities.friction or table(model, "singular").any()
    return not (capabilities.leaps or (model.switches and awkward))


class Regular(Execution):
    """With `tolerances` it chooses its steps."""

    model: GuardModel
    integrator: Integrator
    tolerances: Tolerances | None

    @property
    def codes(self) -> int:
        bound = self.model.bound
        return 1 + bound.signs + bound.switches + self.model.capabilities.slots

    @property
    def partial(self) -> bool:
        return True

    @property
    def in_lanes(self) -> bool:
        return True

    def start(self, t: Time, x: Vector, mode: Mode) -> RegularState:
        zero, none, zeros = jnp.int32(0), jnp.int32(-1), jnp.zeros_like(x)
        mode = self.model.bound.sided(mode, t, x)
        return RegularState(
            t=t,
            x=x,
            f=zeros,
            piece=none,
            mode=mode,
            above=self.model.entered(mode, t, x),
            reset=jnp.array(True),
            placed=jnp.array(True),
            clear=End(jnp.zeros_like(t), zeros, zeros),
            tau=jnp.full_like(t, jnp.inf),
            room=jnp.full_like(t, jnp.inf),
            probes=zero,
            jumps=zero,
            recent_jumps=zero,
            chatter=zero,
            size=jnp.abs(lax.stop_gradient(x)),
            controller=Controller.new(*lax.stop_gradient((x, self.model.h)))
            if self.tolerances
            else None,
            monitor=Monitor.new(x),
            doubts=Doubts.none(t),
            result=jnp.int32(Result.SUCCESS),
            failed_edge=none,
            second_edge=none,
        )

    def memory(self, state: RegularState) -> Memory:
        capabilities, unsettled = (
            self.model.capabilities,
            state.reset | (state.result != Result.SUCCESS),
        )
        status = jnp.where(state.above, jnp.int32(ABOVE), FREE)
        active_set = ActiveSet.free(state.mode, capabilities.slots)._replace(status=status)
        speeds = jnp.zeros(capabilities.guards, state.x.dtype)
        parts = active_set, speeds, state.size, state.controller, state.monitor
        return Memory.of(self.model.bound, *parts, state.chatter, unsettled)

    def resumed(
        self, fresh: RegularState, memory: Memory, moved: Array, new_run: bool
    ) -> RegularState:
        active_set = memory.active_set(ActiveSet.free(fresh.mode, self.model.capabilities.slots))
        reset, held = moved | memory.unsettled, jnp.any(active_set.active)
        return replace(
            fresh,
            mode=active_set.mode,
            above=(active_set.status == ABOVE) & (self.model.passes(fresh.mode) | ~reset),
            placed=reset,
            size=memory.size(fresh.size),
            controller=memory.controller(fresh.controller, self.tolerances),
            monitor=memory.monitor(fresh.monitor, new_run),
            result=jnp.where(held, jnp.int32(Result.MAX_ACTIVE), fresh.result),
        )

    def point(self, state: RegularState) -> Point:
        bound, signs = self.model.bound, state.mode.signs.astype(state.x.dtype)
        weights = jnp.append(jnp.zeros(bound.slots, signs.dtype), (1 + signs) / 2)
        slides = self.model.capabilities.edge_pairs or bound.signs
        others = signs if bound.signs else None, weights if slides else None
        return Point(state.t, state.x, state.mode.number, jnp.array(False), *others)

    def sample(self, state: RegularState, t: Time, piece: Index, order: int) -> Point:
        step = self.motion(state, piece).free_step(state.t, state.x, t - state.t, None, False)
        return self.point(replace(state, t=t, x=step.x))

    def stats(self, state: RegularState) -> dict[str, Any]:
        return stats_of(
            state.monitor, state.controller, self.model.moving(state.size), state.doubts._asdict()
        ) | dict.fromkeys(["_note", "_breach"], jnp.int32(-1))

    def jump(self, state: RegularState, guard: Index, tick: Index) -> tuple[RegularState, Entry]:
        return self._jumped(state, first(self.model.numbers(state.mode) == guard), tick)

    def advance(
        self, state: RegularState, target: Time, piece: Index, order: int, early: Any
    ) -> tuple[RegularState, Entry, Bool[Array, ""]]:
        if self.model.bound.switches:
            state = self._sided(state, piece)
        if state.controller is not None:
            own = resolving_pulses(self.motion(state, piece), state.t, state.x, state.controller)
            state = replace(state, controller=own)
        events, now, goal = self.motion(state, piece), *lax.stop_gradient((state, target))
        room = jnp.where(early, 0, jnp.maximum(goal - now.t, 0))
        reaches = jnp.array(True)
        if now.controller is not None:
            # A good first probe lengthens the next step. If it lengthened this one, a later probe
            # could fail and shorten it again, for ever.
            own = now.controller._replace(dt=jnp.minimum(now.controller.dt, now.room))
            reaches = own.reaches(room)
            room = jnp.where(reaches, room, own.dt)
        tau, whole = jnp.minimum(now.tau, room), now.tau >= room

        # The end keeps its time under a perturbation, unless it is the target.
        t = jnp.where(whole & reaches & ~early, goal, now.t + tau)
        t += tangent_only(jnp.where(whole & reaches, target, 0))
        step, f, f_end = self._probe(events, state, t, tau + tangent_only(t - state.t), piece)
        probe = _ProbeStep(tau, t, f, step, f_end, room, goal, whole, reaches, early)
        fixed, probe = lax.stop_gradient((events, probe))
        probed = None
        if order and self.tolerances and now.controller:
            old, rtol = now.controller.perturbation, lax.stop_gradient(self.tolerances.rtol)
            probed = perturbed(fixed, now.t, now.x, old, tau, rtol)
        path = replace(self, tolerances=with_noise(self.tolerances, fixed, now.t, now.x))
        after, decision, move = _judged(lax.stop_gradient(path), fixed, now, probe, probed)
        moved = t + move.shift, step.x + move.delay * f_end, f_end + move.change
        t, x, f = select(move.moves, moved, (state.t, state.x, f))
        after = replace(after, t=t, x=x, f=f)
        nothing = Entry.nothing(state.x, self.codes)
        if self.model.capabilities.guards:
            after, entry = lax.cond(
                move.fires,
                lambda: self._fire(events, after, decision, order),
                lambda: (after, nothing),
            )
        result = jnp.where(move.irregular, jnp.int32(Result.MAX_ACTIVE), after.result)
        entry = entry if self.model.capabilities.guards else nothing
        return replace(after, result=result), entry, move.arrived

    def _sided(self, state: RegularState, piece: Index) -> RegularState:
        """`state` with the sides of its switches, which a jump or a new `piece` may change."""
        model, now = lax.stop_gradient((self.motion(state, piece).model, state))
        t, x, old = now.t, now.x, now.mode.sides

        def read() -> Array:
            spread = magnitudes(model, functools.partial(model.guards, now.mode), t, x)
            reach = loose(x) * spread(jnp.abs(t) + model.h, now.size)
            return in_free_flight(model, now.mode, t, x, reach)

        sides = lax.cond(now.piece == piece, lambda: old, read)
        # A crossing that is undone in this way would have its saltation twice.
        undone = (now.jumps > 0) & ~now.reset & jnp.any((old != 0) & (sides != old))
        result = jnp.where(undone, jnp.int32(Result.MAX_ACTIVE), state.result)
        return replace(state, mode=state.mode._replace(sides=sides), result=result)

    def judge(
        self,
        events: EventFunctions,
        now: RegularState,
        probe: _ProbeStep,
        probed: tuple[Perturbation, Array] | None,
    ) -> tuple[RegularState, _Decision, _Progress]:
        """What follows from a probe and has no derivative. That leaves out the state's point."""
        tau, t, f, step, f_end, room, goal, whole, reaches, early = probe
        error = events.step_error((step, f_end), now.x, tau)
        a = select(now.clear.tau > 0, now.clear, End(0 * tau, now.x, f))
        b = End(tau, step.x, f_end)
        seen = sample_guards(events.model, now.mode, now.t, a, b, now.above, room, error.error)
        decision = self._decision(events.model, now, seen, room)
        controller, sound = self._adapted(events, now, seen, error, whole, probed)
        finite = jnp.all(jnp.isfinite(b.x + b.f)) & ~jnp.any(jnp.isnan(seen.b.values))
        unlawful = decision.clears & audit.passes_guard(seen, now.above)
        irregular = (sound & (decision.irregular | unlawful)) | ~finite | (now.probes > MOST_PROBES)

        at_start = decision.at_start & sound & ~early
        fires, clears = decision.fires & sound & ~early, (decision.clears & sound) | early
        moves = (fires & ~at_start) | (clears & whole)
        if controller is not None and now.controller is not None and self.tolerances is not None:
            irregular |= controller.dt <= shortest_step(now.t) + jnp.finfo(t.dtype).tiny ** 0.5
            irregular |= controller.runs_out(now.t, goal, MOST_STIFF_STEPS) | jnp.isinf(
                controller.ideal
            )
            kept = controller._replace(perturbation=now.controller.perturbation)
            change = events.ratio(self.tolerances, jnp.abs(b.x - now.x), now.x, b.x, now.size)
            taken = controller.limited(self.tolerances, jnp.maximum(now.monitor.longest, tau))
            controller = select(moves & (tau > 0), taken.after_step(tau, change), kept)
        # A crossing whose time differs from the target by rounding is at the target.
        delay = jnp.where(fires, decision.delay, 0)
        at_target = reaches & (tau + delay >= room - rounding(t) * jnp.abs(goal))
        move = _Progress(
            moves=moves,
            fires=fires,
            arrived=clears & whole & reaches,
            irregular=irregular & ~early,
            delay=delay,
            shift=jnp.where(fires & at_target, goal - t, delay),
            change=jnp.clip(divide(delay, b.tau - a.tau), -1, 1) * (b.f - a.f),
        )
        monitor = events.monitored(now.monitor, error, now.t, tau, now.size, controller is not None)
        restarts = moves | fires | ~sound
        allowance = jnp.where(moves, SWITCHES_PER_STEP * tau / events.model.h, 0)
        doubts = now.doubts.at(now.t + tau, **{k: v & sound for k, v in decision.doubts.items()})
        if may_repel(events.model, switches=False):
            leaves = now.placed & jnp.any((seen.a.values == 0) & (seen.a.slopes < 0))
            here = events.model, now.mode, now.t, now.x, now.size
            ambiguous = lax.cond(leaves, lambda: repelled(*here), lambda: leaves)
            doubts = doubts.at(now.t, ambiguous=ambiguous)
        after = replace(
            now,
            piece=events.model.piece,
            above=jnp.where(sound & ~early, decision.above, now.above),
            reset=now.reset & (~moves | early),
            placed=now.placed & early,
            clear=select(clears, b, now.clear)._replace(
                tau=jnp.where(restarts, 0, jnp.where(clears, tau, now.clear.tau))
            ),
            tau=jnp.where(restarts, jnp.inf, decision.tau),
            room=jnp.where(restarts, jnp.inf, room),
            probes=jnp.where(restarts, 0, now.probes + 1),
            jumps=jnp.where(moves & (tau > epsilon(t) ** 0.5 * events.model.h), 0, now.jumps),
            recent_jumps=jnp.where(clears & whole, 0, now.recent_jumps),
            chatter=jnp.maximum(now.chatter - allowance.astype(jnp.int32), 0),
            size=jnp.where(moves, jnp.maximum(now.size, jnp.abs(b.x)), now.size),
            controller=controller,
            doubts=doubts,
            monitor=select(moves & (tau > 0), monitor, now.monitor),
        )
        return after, decision, move

    def fast_paths(self, order: int) -> tuple[FastPath, ...]:
        worth_it = self.model.capabilities.is_small or self.model.bound.switches
        return (FreeFlow(self),) if worth_it and self.tolerances is None else ()

    def is_free(self, state: RegularState, piece: Index) -> Bool[Array, ""]:
        sided = (state.piece == piece) | (not self.model.bound.switches)
        return sided & ~state.reset & (state.probes == 0) & ~jnp.any(state.above)

    def flowed(self, state: RegularState, f: Vector, piece: Index) -> RegularState:
        return replace(state, f=f, piece=piece, jumps=jnp.int32(0))

    def motion(self, state: RegularState, piece: Index) -> EventFunctions:
        h = self.model.h if state.controller is None else lax.stop_gradient(state.controller.dt)
        model = replace(self.model, piece=piece, h=h)
        return EventFunctions(
            model, self.integrator, ActiveSet.free(state.mode, model.capabilities.slots)
        )

    def _probe(
        self, events: EventFunctions, state: RegularState, end: Time, dt: Array, piece: Index
    ) -> tuple[Step, Vector, Vector]:
        """A step, and the field at its start and its end."""
        t, x, known = state.t, state.x, state.piece == piece
        if self.model.capabilities.is_small:
            f = lax.cond(known, lambda: state.f, lambda: events.free_field(t, x))
            step = events.free_step(t, x, dt, f)
            return step, f, events.free_field(end, step.x)

        def evaluate(call: Index, s: Time, y: Vector, ends: Any) -> tuple[Vector, Any]:
            opens = call == self.integrator.first_call
            f = lax.cond(opens & known, lambda: state.f, lambda: events.free_field(s, y))
            return f, (jnp.where(opens, f, ends[0]), f)

        step, ends = self.integrator.step_then(evaluate, t, x, dt, None, (x, x), (-1, 1), True)
        return step, ends[0], ends[1]

    def _decision(
        self, model: GuardModel, now: RegularState, seen: GuardSamples, room: Array
    ) -> _Decision:
        a, b, h, mode = seen.a, seen.b, model.h, now.mode
        width, passes = b.tau - a.tau, model.passes(mode)
        rtol = self.tolerances.rtol if self.tolerances else None
        flight = shortest_flight(self.integrator.order, h, now.recent_jumps, rtol)
        # A guard is slow here at twice the flight, or the rounding, at which it is so on the
        # constrained path. So whatever that path might hold is handed to it.
        pressed = model.may_hold(mode, ~passes) & (b.slopes >= a.slopes)
        soon = jnp.maximum(GRAZING**2 * h, jnp.where(pressed, flight, 0))
        still = least_speed(2 * seen.near / h, seen.push, 2 * seen.near)
        slow = jnp.maximum(still, soon * seen.push)

        above = now.above & (a.values >= 0)
        touching, armed = a.values == 0, seen.enabled[0] & ~above
        due = armed & ((touching & (a.slopes > 0)) | ((a.values > 0) & now.reset)) & (a.tau == 0)
        at_start = jnp.any(due)
        irregular = jnp.any(touching & (jnp.abs(a.slopes) <= still)) | seen.outside
        # A condition that holds with equality fires, even if it is about to turn false.
        irregular |= now.reset & (a.tau == 0) & jnp.any(passes & armed & seen.positive & ~due)

        # What is left of the way is then so short that its square is rounding.
        delay = jnp.minimum(seen.aim, room) - b.tau
        blur = at(divide(seen.near, b.slopes), seen.slot) - rounding(h) * jnp.abs(now.t)
        close = jnp.abs(delay) <= 0.1 * epsilon(h) ** 0.5 * h + jnp.maximum(blur, 0)
        aims = seen.crossed | (seen.ending & ~seen.doubtful)
        lands = aims & ~seen.crossed & close
        values = b.values + jnp.where(lands, delay, 0) * b.slopes
        rising = (values >= -seen.near) & (values <= seen.reach) & (b.slopes > 0)
        arriving = lands & (rising & ~(above & touching) | only(seen.slot, len(values)))
        firing = jnp.where(at_start, due, arriving & seen.enabled[1])
        fires, slot = jnp.any(firing), first(firing)
        speeds = jnp.where(at_start, jnp.where(touching, a.slopes, jnp.inf), b.slopes)
        irregular |= fires & at(speeds <= slow, slot)
        switch, kink = model.is_switch, model.is_kink(mode)
        irregular |= jnp.sum(firing & jnp.isfinite(speeds) & (switch | ~model.is_surface(mode))) > 1
        if model.bound.switches:
            # The state is put on a jump, is past a switch unseen, or is sent straight back over it.
            awkward = (touching & ~kink & now.reset) | (a.values > 0)
            awkward |= due & (now.jumps > 0)
            irregular |= jnp.any(switch & awkward) | (now.chatter > MOST_CHATTER // 2)
            irregular |= jnp.any(
                lookup(table(model.bound, "sign"), mode.number) & (jnp.abs(mode.sides) == TIE)
            )
        if model.bound.triggers:
            end = select(at_start, a, b)
            delays = divide(seen.reach + jnp.abs(end.values), end.slopes)
            located = firing & passes & jnp.isfinite(speeds)
            true = model.true_soon(mode, now.t + end.tau, end.x, end.velocity, located, delays)
            irregular |= jnp.any(located & ~true)

        clears = ~fires & (lands | ~(aims | seen.doubtful))
        irregular |= ~at_start & ~aims & seen.doubtful & (width < GRAZING**2 * h)
        scale = model.time_scale(now.monitor.longest, b.tau)
        turning = (b.slopes < a.slopes) & (speeds <= GRAZING * scale * seen.push)
        grazing = fires & at(turning & ~kink, slot)
        grazing |= clears & jnp.any(
            grazes(a, b, scale, h) & (a.values < 0) & seen.enabled[1] & ~kink
        )
        steep = jnp.zeros_like(due)
        if self.tolerances is None:
            error = jnp.where(kink, 0, seen.error)
            approach = Approach((a.values, b.values), (a.slopes, b.slopes), seen.near, error, None)
            singular, steep = suspects(approach, width, self.integrator.order)
            irregular |= (clears | fires) & ~at_start & jnp.any(singular)
        onward = jnp.where(aims, jnp.minimum(seen.aim, room), a.tau + width / 2)
        risen = jnp.where(arriving, ~firing, values > 0)
        return _Decision(
            at_start=at_start,
            fires=fires,
            slot=slot,
            crossing=jnp.isfinite(at(speeds, slot)),
            near=at(seen.near, slot),
            delay=delay,
            clears=clears,
            tau=jnp.where(clears, jnp.where(lands, jnp.inf, b.tau + 2 * width), onward),
            above=jnp.where(~at_start & (clears | fires) & (width > 0), risen, above),
            irregular=irregular,
            doubts={"steep": fires & ~at_start & at(steep, slot), "grazing": grazing},
        )

    def _adapted(
        self,
        events: EventFunctions,
        now: RegularState,
        seen: GuardSamples,
        error: StepError,
        whole: Array,
        probed: tuple[Perturbation, Array] | None,
    ) -> tuple[Controller | None, Bool[Array, ""]]:
        """The controller after a probe, and whether it met the tolerances."""
        controller, tolerances, tau = now.controller, self.tolerances, seen.b.tau
        if controller is None or tolerances is None:
            return None, jnp.array(True)
        step = Tried(now.t, tau, now.x, seen.b.x, error.error)
        ratio, noisy = events.own_ratio(tolerances, step, now.size)
        gives_up = noisy & (controller.accepted > MOST_NOISY_STEPS)
        if probed is not None:
            controller = controller._replace(perturbation=probed[0])
            ratio = jnp.maximum(ratio, probed[1])
        judged = whole & (now.probes == 0)
        trial = Trial(tau, ratio, jnp.where(judged, seen.misfit, 0))
        adapted = controller.adapted(trial, self.integrator.error_order)
        dt = jnp.where((judged | trial.fails) & (tau > 0), adapted.dt, controller.dt)
        return controller._replace(
            dt=jnp.minimum(dt, tolerances.max_step),
            ideal=jnp.where(gives_up | (ratio > WILDEST_RATIO), jnp.inf, adapted.ideal),
            rejected=controller.rejected + trial.fails.astype(jnp.int32),
        ), ~trial.fails

    def _fire(
        self, events: EventFunctions, state: RegularState, decision: _Decision, order: int
    ) -> tuple[RegularState, Entry]:
        """Puts the state exactly on the guard, ties the time to it, and jumps."""
        model, t, x = events.model, state.t, state.x
        slot, crossing = decision.slot, decision.crossing

        def guard(t: Time, x: Vector, model: GuardModel = model) -> Array:
            return at(model.guards(state.mode, t, x), slot)

        fixed, *here = lax.stop_gradient((model, t, x))
        g, slopes = jax.value_and_grad(guard, (0, 1))(*here, fixed)
        size = fixed.flowing(state.mode, lax.stop_gradient(state.size))
        jet = (row[None] for row in (g, *slopes))
        snap = onto_guard(*jet, jnp.int32(0), size, jnp.abs(here[0]) + fixed.h)  # type: ignore[call-arg]
        snap = jnp.where(crossing & ~at(model.passes(state.mode), slot), snap, 0)
        x, irregular = x + snap, jnp.array(False)
        if self.tolerances:
            irregular = audit.is_far(*lax.stop_gradient((snap, t, state.size, state.f, fixed.h)))
        if order:
            velocity = lax.stop_gradient(state.f)
            speed = jnp.where(crossing, slopes[0] + jnp.sum(slopes[1] * velocity), jnp.inf)
            t, x = tied_to_event(
                guard, events.free_field, t, x, guard(t, x), velocity, speed, order
            )
        after, entry = self._jumped(replace(state, t=t, x=x), slot)
        # A condition that is noisier than its rounding may not be true yet, and would fire twice.
        irregular |= at(model.passes(state.mode), slot) & (g < -decision.near / 2)
        result = jnp.where(irregular, jnp.int32(Result.MAX_ACTIVE), after.result)
        return replace(after, result=result), entry

    def _jumped(
        self, state: RegularState, slot: Index, tick: Index | None = None
    ) -> tuple[RegularState, Entry]:
        model, slots = self.model, self.model.capabilities.slots
        mode, x, ends = model.jump(state.mode, slot, state.t, state.x, tick)
        number = at(model.numbers(state.mode), slot)
        # Only a `When` stays spent through a jump. To cross a switch is no reset.
        switch = lookup(model.is_switch, slot)
        above = jnp.where(
            switch, state.above, (state.above | only(slot, slots)) & model.passes(mode)
        )
        irregular = ~jnp.all(jnp.isfinite(x)) | (state.jumps > slots + SPARE_JUMPS)
        result = jnp.where(ends, jnp.int32(Result.TERMINATED), state.result)
        after = replace(
            state,
            x=x,
            piece=jnp.int32(-1),
            mode=mode,
            above=jnp.where(
                mode.number == state.mode.number, above, model.entered(mode, state.t, x)
            ),
            reset=state.reset | ~switch,
            chatter=state.chatter + switch.astype(jnp.int32),
            jumps=state.jumps + int(tick is None),
            recent_jumps=state.recent_jumps + 1,
            controller=state.controller
            and state.controller.reseeded(lax.stop_gradient(state.size)),
            monitor=state.monitor.interrupted(),
            placed=at(model.per_slot(state.mode, lambda e: e.reset is not None, False), slot),
            result=jnp.where(irregular, jnp.int32(Result.MAX_ACTIVE), result),
            failed_edge=jnp.where(ends, number, -1),
        )
        discrete = jnp.stack([ActiveSet.free(own, slots).packed() for own in (state.mode, mode)])
        return after, Entry(state.t, jnp.int32(EventKind.JUMP), number, state.x, x, discrete)


# Each derivative then skips it as one operation, where it would trace it again several times.
_judged = jax.jit(Regular.judge)
