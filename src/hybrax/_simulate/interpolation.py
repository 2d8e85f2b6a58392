"""A solution as a function of time: smooth arcs through its saved rows, from event to event."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._jax.arrays import is_traced
from .._model.outcomes import EventKind, Result
from .._model.systems import HybridSystem, SwitchedSystem, laid_out
from .solution import Events, Solution, on_vectors

# Interpolation is of degree five, so that it hides no error of a method of order four or five.
STENCIL = 6
# A row this much nearer an event than the next row is would make the polynomial ill-conditioned.
CROWDED = 1e-3


class Points(NamedTuple):
    """States of a run. `passed` counts the instants with events that come before each."""

    ts: Float[np.ndarray, " points"]
    xs: Float[np.ndarray, "points n"]
    modes: Int[np.ndarray, " points"]
    on_guard: Bool[np.ndarray, " points"]
    passed: Int[np.ndarray, " points"]

    def take(self, which: Any) -> "Points":
        """Some of the points."""
        return Points(*(column[which] for column in self))

    def join(self, *others: "Points") -> "Points":
        """These points, then the others."""
        return Points(*map(np.concatenate, zip(self, *others, strict=True)))


class Trajectory(NamedTuple):
    """The saved `rows` in order of time, and the states `before` and `after` each instant.

    An instant is all the events of one time, and `jumped` marks the edges that fire in it.
    From `complete_until` on, the log is full and a jump may hide between two rows. A run that a
    terminal edge `ended` stays at its last point. `saved` has the place of each row in the run.
    """

    rows: Points
    before: Points
    after: Points
    jumped: Bool[np.ndarray, "instants edges"]
    complete_until: float
    ended: bool
    saved: Int[np.ndarray, " rows"]

    def spacing(self, ts: np.ndarray) -> np.ndarray:
        """The gap between the rows around each of `ts`."""
        gaps = np.diff(self.rows.ts, prepend=-np.inf, append=np.inf)
        gaps[-1] = 0 if self.ended else np.inf
        return gaps[np.searchsorted(self.rows.ts, ts, "right")]

    def at(self, ts: np.ndarray) -> tuple[Points, np.ndarray]:
        """The run at `ts`, and an estimate of the error, which is infinite where it is unknown."""
        rows = self.rows
        ts = np.minimum(ts, rows.ts[-1]) if self.ended else ts
        row = np.minimum(np.searchsorted(rows.ts, ts), len(rows.ts) - 1)
        points, saved = rows.take(row), rows.ts[row] == ts
        error = np.where(saved, 0, np.inf)
        between = ~saved & (ts > rows.ts[0]) & (ts < min(rows.ts[-1], self.complete_until))
        if between.any():
            inside, error[between] = self._interpolate(ts[between])
            for column, values in zip(points, inside, strict=True):
                column[between] = values
        return points, error

    def _interpolate(self, ts: np.ndarray) -> tuple[Points, np.ndarray]:
        """Newton's polynomial through the nearest nodes of the arc. The error is its tail."""
        nodes = self._nodes()
        left = np.searchsorted(nodes.ts, ts, "right") - 1
        arc = nodes.passed[left]
        begin, end = (np.searchsorted(nodes.passed, arc, side) for side in ("left", "right"))
        count = np.minimum(end - begin, STENCIL)
        first = np.clip(left + 1 - STENCIL // 2, begin, end - count)

        degrees = np.arange(STENCIL)[:, None]
        stencil = first + np.minimum(degrees, count - 1)
        nearness = np.where(degrees < count, np.abs(nodes.ts[stencil] - ts), np.inf)
        stencil = np.take_along_axis(stencil, np.argsort(nearness, 0), 0)
        times, table = nodes.ts[stencil], nodes.xs[stencil]
        xs, product, error = table[0], np.ones_like(ts), np.zeros_like(ts)
        for degree in range(1, STENCIL):
            width = times[degree:] - times[:-degree]
            table = np.diff(table, axis=0) / np.where(width == 0, 1, width)[..., None]
            product = np.where(degree < count, product * (ts - times[degree - 1]), 0)
            term = product[:, None] * table[0]
            xs = xs + term
            # One term alone can vanish by symmetry.
            error += np.where(degree >= count - 2, np.linalg.norm(term, axis=1), 0)
        around = nodes.on_guard[left] | nodes.on_guard[left + 1]
        return Points(ts, xs, nodes.modes[left], around, arc), error

    def _nodes(self) -> Points:
        """The points of all arcs, in order, with distinct times along each arc."""
        rows = self.rows
        events = np.concatenate([[-np.inf], self.before.ts, [np.inf]])
        arc = rows.passed
        clearance = np.minimum(rows.ts - events[arc], events[arc + 1] - rows.ts)
        gaps = np.diff(rows.ts, prepend=-np.inf, append=np.inf)
        clear = clearance > CROWDED * np.minimum(gaps[:-1], gaps[1:])
        clear[[0, -1]] = clearance[[0, -1]] > 0
        nodes = self.after.join(rows.take(clear & (rows.ts < self.complete_until)), self.before)
        return nodes.take(np.lexsort((nodes.ts, nodes.passed)))


def map_rows(function: Callable[[Any], Any], solution: Solution) -> Solution:
    """`solution`, with `function` applied to every array that has a row for each saved time."""
    others = {"result", "stats", "state", "_dense", *logs_of(solution)}
    names = [f.name for f in dataclasses.fields(solution) if not f.metadata.get("static")]
    rows = {name: getattr(solution, name) for name in names if name not in others}
    return dataclasses.replace(solution, **jax.tree.map(function, rows))


def logs_of(solution: Solution) -> dict[str, Any]:
    """The fields that are logs: a `count`, and arrays with an entry for each of the times `ts`."""
    return {name: value for name, value in vars(solution).items() if hasattr(value, "ts")}


def on_host(solution: Any, system: HybridSystem | SwitchedSystem, tool: str) -> Any:
    """`solution` with NumPy vectors for states, once it is known to be a finished run of `system`,
    and the system on those vectors.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"{tool} needs the Solution of a run, but got a {type(solution).__name__}.")
    if is_traced(solution):
        raise TypeError(f"{tool} cannot run under jit, vmap or grad. Return the solution first.")
    matches = solution.signs is not None
    if isinstance(system, HybridSystem):
        names = (system.mode_names, system.edge_names)
        matches = (solution.mode_names, solution.edge_names) == names
    if not matches:
        raise ValueError(
            f"{tool} got a run of another system, with the modes {solution.mode_names} and the "
            f"edges {solution.edge_names}."
        )
    solution, layout = on_vectors(solution)
    return jax.tree.map(np.asarray, solution), laid_out(system, layout) if layout else system


def edge_ends(system: HybridSystem | SwitchedSystem, count: int) -> Int[np.ndarray, "count 2"]:
    """The source and target of each edge. A terminal edge leaves the mode as it is."""
    if isinstance(system, SwitchedSystem):
        return np.zeros((count, 2), int)
    ends = [(e.source, e.source if e.target is None else e.target) for e in system.edges]
    return np.array([[*map(system.mode_names.index, pair)] for pair in ends], int).reshape(-1, 2)


def merged_log(solution: Any) -> tuple[Any, float]:
    """The events and switches of one run in order, and the time at which a log filled.

    A switch has the edge numbered `len(edge_names) + mode`, and `_guards` of −1 less its place.
    """
    log, switches = solution.events, solution.switches
    logs = [own for own in (log, switches) if own is not None and own.count > len(own.ts)]
    full_at = min((np.max(own.ts, initial=-np.inf) for own in logs), default=np.inf)
    if switches is None or not switches.count:
        return log, full_at
    edges, places = (
        len(solution.edge_names) + switches._discrete[:, 0, 0],
        np.arange(len(switches.ts)),
    )
    columns: Any = switches.xs, switches.xs, switches._discrete, -1 - places, 0 * places
    others = Events(log.count, switches.ts, switches.kinds, edges, *columns)
    both = jax.tree.map(
        lambda *parts: np.concatenate(parts),
        *(dataclasses.replace(own, count=None) for own in (log, others)),
    )
    order = np.lexsort((np.append(np.arange(len(log.ts)), switches._events - 0.5), both.ts))
    return jax.tree.map(lambda column: column[order], both), full_at


def trajectory_of(solution: Any, ends: np.ndarray | None, partial: bool = False) -> Trajectory:
    """Merges the rows, events and switches of one run, whose leaves are NumPy arrays.

    Without the `ends` of the edges, all modes count as one. The instant at which the log filled may
    lack events, and is kept only if it may be `partial`.
    """
    (log, full_at), modes, count = merged_log(solution), solution.modes, len(solution.mode_names)
    if ends is None:
        ends, modes = np.zeros((len(solution.edge_names) + count, 2), int), 0 * modes
    else:
        ends = np.concatenate([ends, np.arange(count).repeat(2).reshape(-1, 2)])
    used = (log.kinds >= 0) & (partial | (log.ts < full_at))
    edges, jumps = log.edges[used], log.kinds[used] == EventKind.JUMP
    times, first, instant = np.unique(log.ts[used].astype(float), True, True)
    last = np.searchsorted(instant, instant[first], "right") - 1
    jumped = np.zeros((len(times), len(ends)), bool)
    jumped[instant[jumps], edges[jumps]] = True
    source, target = ends[edges, 0], ends[edges, jumps.astype(int)]
    free, number = np.zeros(len(times), bool), np.arange(len(times))
    before = Points(times, log.before[first].astype(float), source[first], free, number)
    after = Points(times, log.after[last].astype(float), target[last], free, number + 1)

    # Save times may be in any order, and the rows after an early end repeat the last point.
    ts, kept = np.unique(solution.ts.astype(float), return_index=True)
    xs, modes = solution.xs[kept].astype(float), modes[kept]
    # A row at the time of an event may be on either side of it.
    passed = np.searchsorted(times, ts)
    tied = np.flatnonzero(np.isin(ts, times))
    to_before, to_after = (
        np.where(side.modes == modes[tied], np.linalg.norm(side.xs - xs[tied], axis=1), np.inf)
        for side in (before.take(passed[tied]), after.take(passed[tied]))
    )
    passed[tied] += to_after < to_before
    rows = Points(ts, xs, modes, solution.on_guard[kept], passed)
    ended = bool(solution.result == Result.TERMINATED and ts[-1] == solution.stats.t)
    return Trajectory(rows, before, after, jumped, full_at, ended, kept)
