"""The matrix that carries a perturbation across an event.

A perturbation δx at a fixed time becomes a *shift* (δt, δy) of the event's own time and state.
Each reset and projection of that instant maps the shift, and δx⁺ = δy − f⁺ δt.
"""

import dataclasses
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from .._model.outcomes import EventKind
from .._model.tolerances import least_speed, loose, rounding
from .._relaxed.relax import Relaxed, unwarned
from .._simulate.arguments import unrelaxed
from .._simulate.doubts import doubts_of, report_doubts
from .._simulate.interpolation import merged_log, on_host
from .._simulate.solution import Solution
from .contacts import contact_matrices
from .replay import Event, Linear, Run, replay
from .strips import on_its_guard

Matrix = Float[np.ndarray, "n n"]


def saltation(
    system: Any,
    solution: Solution,
    event: int | None = None,
    *,
    params: Any = None,
    control: Any = None,
    switches: bool = False,
) -> PyTree:
    """The saltation matrix Ξ of a logged event, so that δx⁺ = Ξ δx⁻.

        Ξ = DR + (f⁺ − DR f⁻ − ∂ₜR) ∇gᵀ / (∂ₜg + ∇g · f⁻)

    f⁻ and f⁺ are the sliding or resting fields where a guard is active, and f⁺ = 0 after a terminal
    edge. Events that follow one another at once are one transition: its first jump has the whole
    matrix, so the product over any instant is right. An event with no derivative is an error.

    For a clock Ξ = DR. If the state is a tree, Ξ is a tree of such trees, as from `jax.jacfwd`.
    For a relaxed run it is the matrix that the crossing of the whole strip tends to, to O(ε + h).
    It warns of the doubts that the run had by the time of the event.

    Args:
        system: The system of the run.
        solution: One run. It must not be traced.
        event: The event's number in the log. None gives all, in an array of shape (events, n, n).
        params: Those of the run.
        control: That of the run.
        switches: Whether `event` is an entry of `solution.switches`, and not of `solution.events`.

    Returns:
        The matrix of shape (n, n), or one for each logged event.
    """
    solution, base = on_host(solution, unrelaxed(system), "saltation")
    shaped = base._layout.jacobian if base._layout else lambda matrices: matrices
    if np.isfinite(solution.stats.resolving_h).any() and not isinstance(system, Relaxed):
        raise ValueError("This is a relaxed run, so pass the relaxed system that made it.")
    if solution.result.ndim > 0:
        raise ValueError(
            f"This is a batch of shape {solution.result.shape}. Pass one member at a time: "
            "jax.tree.map(lambda leaf: leaf[i], solution)."
        )
    if switches and isinstance(system, Relaxed):
        raise ValueError("Only a limit run determines the saltation matrices of its switches.")
    log: Any = solution.switches if switches else solution.events
    n, merged = solution.xs.shape[1], merged_log(solution)[0]
    count = int(log.count)
    if event is not None and not -count <= operator.index(event) < count:
        raise IndexError(f"There is no event {event}: the run has {count}.")
    wanted = range(count) if event is None else range(event % count, event % count + 1)
    if not wanted:
        return shaped(np.zeros((0, n, n), solution.xs.dtype))
    if count > len(log.ts) and (wanted[-1] >= len(log.ts) or log.ts[wanted[-1]] == log.ts[-1]):
        raise ValueError(
            f"The log has room for {len(log.ts)} of the run's {count} events, and is full by event "
            f"{wanted[-1]}. Run it with a larger max_events."
        )
    if not solution.ok and log.ts[wanted[-1]] == solution.stats.t:
        raise ValueError(f"The run failed at event {wanted[-1]}. {solution.message}")

    # A solution holds neither t0 nor h, but the saved rows tell enough of them.
    earliest = min(float(solution.ts.min()), float(merged.ts[0]))
    end, steps = float(solution.stats.t), max(int(solution.stats.steps), 1)
    h, longest = ((end - t0) / steps or 1.0 for t0 in (earliest, min(earliest, 0.0)))
    first_row = solution.xs[solution.ts.argmin()]
    near = np.abs(first_row - merged.before[0]).max() <= loose(first_row) * np.abs(first_row).max()
    start = earliest if near and solution.ts.min() == merged.ts[0] else None
    run = Run(base, params, control, np.asarray(h, solution.xs.dtype))
    matrices: dict[int, Matrix] = {}
    numbers = [-1 - i if switches else i for i in wanted]
    for t, events in itertools.groupby(replay(run, solution), lambda event: event.t):
        instant = [e for e in events if e.number >= 0 or not isinstance(system, Relaxed)]
        if any((e.number < 0) == switches for e in instant) and t >= log.ts[wanted[0]]:
            if isinstance(system, Relaxed):
                instant = on_its_guard(run, instant, float(system.eps), longest, t == start)
            has_contacts = instant[0].contacts.size > 0
            if has_contacts:
                matrices |= contact_matrices(run, instant, t == start)
            for transition in () if has_contacts else _transitions(run, instant):
                matrices |= _matrices(run, transition, t == start)
        if numbers[-1] in matrices:
            break
    stacked = np.stack([matrices[number] for number in numbers]).astype(solution.xs.dtype)
    # The matrices are formed from the logged states. So later doubts do not bear on them, and nor
    # do those about how a relaxed run carries its own derivative through a strip.
    stats = solution.stats
    until = log.ts[wanted[-1]] + rounding(log.ts) * abs(log.ts[wanted[-1]])
    earlier = {kind: t for kind, t in (stats.doubts or {}).items() if t <= until}
    doubts = doubts_of(dataclasses.replace(stats, doubts=earlier), unwarned(system))
    report_doubts(None, doubts, stats, is_derivative=True)
    return shaped(stacked if event is None else stacked[0])


class Shift(NamedTuple):
    """The derivatives of an event's time and state in the perturbation before it."""

    t: Float[np.ndarray, " n"]
    x: Matrix

    def onto(self, trigger: Linear, f: np.ndarray) -> "Shift":
        """Moved along `f` to where `trigger` keeps its value."""
        delay = -(trigger.in_t * self.t + trigger.in_x @ self.x) / trigger.rate(f)
        return Shift(self.t + delay, self.x + np.outer(f, delay))

    def through(self, function: Linear) -> "Shift":
        """Mapped by a reset or a projection."""
        return Shift(self.t, np.outer(function.in_t, self.t) + function.in_x @ self.x)


def _transitions(run: Run, instant: Sequence[Event]) -> Iterator[list[Event]]:
    """Splits an instant at each tick, and at each jump that crosses a guard of its own."""
    transition: list[Event] = []
    for event in instant:
        begun = any(earlier.kind != EventKind.RELEASE for earlier in transition)
        own = event.tick is not None or (
            event.kind == EventKind.JUMP and begun and _crossing(run, event, event)
        )
        if own and transition:
            yield transition
            transition = []
        transition.append(event)
    yield transition


def _matrices(run: Run, transition: Sequence[Event], at_start: bool) -> dict[int, Matrix]:
    """The matrix of each event of a transition."""
    first, last = transition[0], transition[-1]
    identity = np.eye(len(first.before))
    shift = Shift(np.zeros(len(identity)), identity)
    if cause := _cause(run, transition, at_start):
        shift = shift.onto(*cause)

    matrices = {event.number: identity for event in transition}
    for event in transition:
        if event.kind == EventKind.JUMP:
            shift = shift.through(_reset(run, event))
        elif event.kind != EventKind.RELEASE:
            projection = run.on_guards(event.new, event.t, event.before).projection
            if crossing := _crossing(run, event, event):
                shift = shift.onto(*crossing)
            if not crossing or event.kind == EventKind.REST:
                shift = shift.through(projection)
            if event is last:  # It repeats what the whole matrix does, which changes nothing.
                matrices[event.number] = projection.in_x

    f = 0 * last.after if last.ends else run.velocity(last.new, last.t, last.after)
    leader = min(
        transition,
        key=lambda e: (e.kind != EventKind.JUMP, e.kind == EventKind.RELEASE, e.number < 0),
    )
    matrices[leader.number] = shift.x - np.outer(f, shift.t)
    return matrices


def _cause(run: Run, transition: Sequence[Event], at_start: bool) -> Any:
    """The function whose zero times the transition, and the field that approaches it.

    None means that the time is the same for every nearby run.
    """
    first = transition[0]
    if first.tick is not None:
        return None
    t, x = first.t, first.before
    moment = loose(x) * (abs(t) + run.h)
    f = run.velocity(first.old, t, x)
    arrival = next((event for event in transition if event.kind != EventKind.RELEASE), None)

    def triggers(t: Any) -> Linear:
        if first is arrival:
            return run.free(first.old, t, x).guards.take(first.slot)
        return run.on_guards(first.old, t, x).margins.take(np.s_[:, first.slot])

    if first is not arrival:
        # A margin holds second derivatives of the guard, so it keeps about half the digits.
        margins = triggers(t)
        zero = np.abs(margins.value) < margins.rate(f) * rounding(x) ** 0.5 * (abs(t) + run.h)
        if zero.any():
            return margins.take(zero.argmax()), f
    if arrival is not None and (first is arrival or arrival.slot != first.slot):
        if crossing := _crossing(run, first, arrival):
            return crossing
    discontinuities = run.free(first.old, t, x).discontinuities
    if (zero := np.abs(discontinuities.value) < np.abs(discontinuities.rate(f)) * moment).any():
        return discontinuities.take(zero.argmax()), f  # A guard leaps over zero here.
    if first is arrival and first.kind != EventKind.JUMP:
        return None  # It settles on the guard at no speed, so the field is continuous.

    if first.passes and at_start:
        return None
    if first is arrival and _reading(run, first, first)[0]:
        raise ValueError(
            f"Event {first.number} at t = {t:.10g} grazes its guard, so it has no saltation matrix."
        )
    earlier, later = (triggers(t + sign * moment).value for sign in (-1, 1))
    if np.any((later > 0) & ((earlier <= 0) | at_start)):
        return None  # The run began beyond the guard, or a function leaps at a given time.
    raise ValueError(
        f"No guard passes through zero at event {first.number}, t = {t:.10g}. Pass the params and "
        "control of the run, and if it began beyond a guard, save its start."
    )


def _reading(run: Run, where: Event, event: Event) -> tuple[bool, bool, Linear, np.ndarray]:
    """Just before `where`: whether the guard of `event` is zero and rising, it, and the field."""
    t, x, h = where.t, where.before, run.h
    f = run.velocity(where.old, t, x)
    free = run.free(where.old, t, x)
    g, push = free.guards.take(event.slot), abs(free.pushes[event.slot])
    size = np.abs(g.in_x) @ (np.abs(x) + h * np.abs(f)) + abs(g.in_t) * (abs(t) + h) + h * h * push
    noise = rounding(x) * (np.abs(g.in_x) @ np.abs(f) + abs(g.in_t))
    still = least_speed(noise, push, rounding(x) * size)
    return abs(g.value) <= loose(x) * size, g.rate(f) > still, g, f


def _crossing(run: Run, where: Event, event: Event) -> tuple[Linear, np.ndarray] | None:
    touching, rising, guard, f = _reading(run, where, event)
    return (guard, f) if touching and rising else None


def _reset(run: Run, event: Event) -> Linear:
    reset = run.free(event.old, event.t, event.before, event.slot, event.tick).reset
    size = np.abs(reset.in_x) @ np.abs(event.before) + np.abs(event.after)
    if np.any(np.abs(reset.value - event.after) > loose(event.after) * size.max()):
        raise ValueError(
            f"The reset at event {event.number} gives {reset.value}, but the run jumped to "
            f"{event.after}. Pass the params of the run."
        )
    return reset
