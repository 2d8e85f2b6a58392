"""The loop that takes either execution along the grid, saving and logging as it goes."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.arrays import select
from .._jax.lanes import shortcut
from .._jax.loop import Loop, Write, store
from .._jax.tree import Tree, static
from .._model.caveats import Caveats, Suspicion
from .._model.execution import Entry, Execution, FastPath, Point
from .._model.model import Index, Mode, Time, Vector
from .._model.outcomes import Result
from .._model.traced import are_pure
from .dense import Table, has_length
from .grid import Grid
from .progress import iterate_with_bar
from .rows import BLOCK, Passed, entry_or_inf
from .state import StepperState, resumed
from .timetable import Ticks, Timetable


class Tabulated(Tree):
    """For dense output: the `count` of steps, and whether an event has followed the last."""

    count: Index
    ends_by_event: Bool[Array, ""]


class Carry(Tree):
    """The driver's state."""

    state: Any
    ticks: Ticks
    steps: Index  # Grid points reached.
    piece: Index  # Control breakpoints passed.
    events: Index
    switches: Index
    iterations: Index  # Those that reached no grid point or breakpoint.
    rows: Index  # Rows saved.
    horizon: Time | None  # The given times before it are due to be saved...
    previous: Any  # ...and if that takes steps of its own, from this state and piece.
    suspicion: Suspicion | None  # If the model has suspects.
    tabulated: Tabulated | None = None


class _Tried(NamedTuple):
    """A step of a fast path. The loop ends with the first that is not `valid`, so only then need it
    choose between the two carries.
    """

    before: Carry
    after: Carry
    points: Point
    memo: PyTree
    valid: Bool[Array, ""]


class Summary(Tree):
    """What is kept of the end of a run."""

    point: Point
    result: Index
    failed_edge: Index
    second_edge: Index
    steps: Index
    events: Index
    switches: Index
    rows: Index
    stats: dict[str, Any]
    suspicion: Suspicion | None
    memory: PyTree
    ticks: Ticks
    tabulated: Tabulated | None


class Driver(Loop):
    """Runs `execution` over `grid`.

    It saves `rows` rows: at `times` if they are given, and else at the grid points. It takes at
    most `max_steps` steps, `max_events` events and `max_iterations` iterations between grid points.
    `invalid` numbers the argument that has a bad value, or is −1. Guards from number `declared`
    on are switches in the code. They have a log of their own, with the count of earlier events.
    The events have the tick of a clock beside them. A run that is not `wanted` ends at once.
    One with an `origin` goes on from that state. Dense output has room for so many `tables`, of
    this `degree`. If it `interpolates`, so may rows be read from tables.
    """

    execution: Execution
    timetable: Timetable
    caveats: Caveats
    wanted: Bool[Array, ""]
    grid: Grid
    x0: Vector
    mode: Mode
    origin: StepperState | None
    breakpoints: Float[Array, " pieces-1"]
    times: Float[Array, " rows"] | None
    max_steps: Index
    max_events: Index
    max_iterations: Index
    invalid: Index
    rows: int = static()
    log_size: int = static()
    switch_log_size: int = static()
    tables: int = static()
    degree: int = static()
    interpolates: bool = static()
    declared: int = static()
    progress: bool = static()
    length: int | None = static()  # About its number of iterations, if that is worth knowing.
    row_by_row: bool = static(default=False)  # Each of the given times takes a step of its own.

    @property
    def expected(self) -> int:
        return self.length or super().expected

    @property
    def in_lanes(self) -> bool:
        return self.execution.in_lanes and not self.progress

    @property
    def is_pure(self) -> bool:
        return are_pure(self) and not self.progress

    def stepwise(self) -> "Driver":
        return dataclasses.replace(self, row_by_row=self.times is not None)

    def start(self) -> Carry:
        t0, zero = self.grid.t0, jnp.int32(0)
        if self.origin is None:
            state, ticks = self.execution.start(t0, self.x0, self.mode), self.timetable.ticks(t0)
        else:
            origin = dataclasses.replace(self.origin, t=t0, x=self.x0, mode=self.mode.number)
            state = resumed(self.execution, origin, self.mode, new_run=True)
            ticks = self.timetable.resumed(origin._ticks, t0)
        state = fail(state, self.invalid >= 0, Result.INVALID_INPUT, self.invalid)
        # A breakpoint at the start is still ahead, so that it has its derivative.
        piece = jnp.sum(self.breakpoints < t0 - self.grid.rounding(t0), dtype=jnp.int32)
        state = fail(state, ~self.wanted, Result.MAX_ACTIVE, jnp.int32(-1))
        suspicion = None
        if self.caveats.tests:
            suspicion = self.caveats.examined(
                Suspicion.none(t0), self.execution.point(state), piece
            )
        carry = Carry(state, ticks, zero, piece, zero, zero, zero, zero, None, None, suspicion)
        if self.tables:
            carry = dataclasses.replace(carry, tabulated=Tabulated(zero, jnp.array(False)))
        if self.times is None:
            return carry
        horizon = lax.stop_gradient(t0) + self.grid.rounding(t0) + jnp.finfo(t0.dtype).tiny
        horizon = jnp.where(self.execution.settled(state), horizon, -jnp.inf)
        previous = (state, piece) if self.row_by_row else None
        return dataclasses.replace(carry, horizon=horizon, previous=previous)

    def buffers(self) -> tuple[PyTree, ...]:
        def repeat(row: PyTree, count: int) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), row)

        point = jax.eval_shape(lambda: self.execution.point(self.start().state))
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), point)
        logs = (repeat(self._no_entry(), size) for size in (self.log_size, self.switch_log_size))
        rows = self.rows + BLOCK * self.interpolates
        return repeat(blank, rows), *logs, repeat(self._no_table().value, self.tables)

    def running(self, carry: Carry) -> Bool[Array, ""]:
        return self._moving(carry) | self._save_is_due(carry)

    def step(self, carry: Carry, order: int) -> tuple[Carry, tuple[Write, ...]]:
        if self.times is None and self.rows:
            # A grid point is saved as the run leaves it; the end of the run fills the other rows.
            due = (carry.rows == carry.steps) & self.execution.settled(carry.state)
            carry, saved = self._save(carry, due)
            carry, logged = self._advance(carry, order)
            return carry, (saved, *logged)

        def advance() -> tuple[Carry, tuple[Write, ...]]:
            after, logged = self._advance(carry, order)
            if self.row_by_row:
                previous = carry.state, carry.piece
                after = dataclasses.replace(after, horizon=self._horizon(after), previous=previous)
            return after, (self._save(carry, jnp.array(False))[1], *logged)

        def sample() -> tuple[Carry, tuple[Write, ...]]:
            state, piece = carry.previous
            point = self.execution.sample(state, self._next_save(carry), piece, order)
            after, saved = self._save(carry, jnp.array(True), point)
            return after, (saved, *self._logged(carry, *self._no_entry()), self._no_table())

        return lax.cond(self._save_is_due(carry), sample, advance) if self.row_by_row else advance()

    def advance(
        self, carry: Carry, buffers: tuple[PyTree, ...], *, order: int
    ) -> tuple[Carry, tuple[PyTree, ...]]:
        points, *logs = buffers
        for path in () if self.tables else self.execution.fast_paths(order):
            carry, points = self._repeat(path, carry, points)
        after, (saved, *logged) = self.step(carry, order)
        if self.times is None:
            points = store(points, saved)
        else:
            passed = Passed(self.execution, carry.state, carry.piece, after.state.t, order)
            degree = self.degree if self.interpolates else None
            rows, points = passed.saved(
                self.times, self._horizon(after), after.rows, points, degree
            )
            after = dataclasses.replace(after, rows=rows)
        return after, (points, *map(store, logs, logged))

    def _repeat(self, path: FastPath, carry: Carry, points: Point) -> tuple[Carry, Point]:
        grid = self.grid
        stop = lax.stop_gradient(jnp.minimum(self._next_break(carry), self._next_save(carry)))
        if self.timetable.edges:
            tick = lax.stop_gradient(self.timetable.next(carry.ticks, stop)[0])
            stop = jnp.minimum(stop, tick - self.timetable.rounding(grid.time(carry.steps)))
        last = jnp.minimum(grid.count, self.max_steps) - 1
        if self.progress:
            last = jnp.minimum(last, carry.steps + grid.count // 100)

        def possible(tried: _Tried) -> Array:
            now = tried.after
            target = grid.time(now.steps + 1)
            has_room = (now.steps < last) & (target + grid.rounding(target) < stop)
            return shortcut(tried.valid & has_room)

        def step(tried: _Tried) -> _Tried:
            now, points = tried.after, tried.points
            if self.rows > 0 and self.times is None:
                now, saved = self._save(now, now.rows == now.steps)
                points = store(points, saved)
            steps = now.steps + 1
            state, memo, valid = path.step(now.state, tried.memo, grid.time(steps), carry.piece)
            after = dataclasses.replace(now, state=state, steps=steps)
            return _Tried(now, after, points, memo, valid)

        memo, ready = path.begin(carry.state, carry.piece)
        start = _Tried(carry, carry, points, memo, ready & self._moving(carry))
        end = lax.while_loop(possible, step, start)
        return select(end.valid, end.after, end.before), end.points

    def iterate(self, order: int) -> tuple[Any, tuple[PyTree, ...]]:
        if not self.progress:
            return super().iterate(order)
        grid, total = self.grid, jnp.where(self.grid.count > 1, self.grid.count, 100)

        def steps(carry: Carry) -> Index:
            """A run that is one leg shows its hundredths."""
            share = jnp.nan_to_num((carry.state.t - grid.t0) / (grid.t1 - grid.t0))
            return jnp.where(grid.count > 1, carry.steps, (100 * share).astype(jnp.int32))

        return iterate_with_bar(self, order, steps, total)

    def finish(self, carry: Carry) -> Summary:
        state = carry.state
        short = (state.result == Result.SUCCESS) & (carry.steps < self.grid.count)
        state = fail(state, short, Result.MAX_STEPS, jnp.int32(-1))
        return Summary(
            self.execution.point(state),
            state.result,
            state.failed_edge,
            state.second_edge,
            carry.steps,
            carry.events,
            carry.switches,
            carry.rows,
            self.execution.stats(state),
            carry.suspicion,
            self.execution.memory(state),
            carry.ticks,
            carry.tabulated,
        )

    def _no_entry(self) -> tuple[Entry, Index]:
        return Entry.nothing(self.x0, self.execution.codes), jnp.int32(-1)

    def _no_table(self) -> Write:
        table = Table.unused(self.x0, self.degree) if self.tables else None
        return Write(jnp.array(False), jnp.int32(0), table)

    def _tabulate(
        self, carry: Carry, t: Time, entry: Entry, order: int
    ) -> tuple[Tabulated | None, Write]:
        """The table of the advance from `carry` to the time `t`, which has logged `entry`."""
        if carry.tabulated is None:
            return None, self._no_table()

        def state_at(t: Time) -> Vector:
            return self.execution.sample(carry.state, t, carry.piece, order).x

        count, moved = carry.tabulated.count, has_length(carry.state.t, t)
        fits = moved & (count < self.tables)
        table = lax.cond(
            fits,
            lambda: Table.of(state_at, carry.state.t, t, self.degree),
            lambda: self._no_table().value,
        )
        by_event = (entry.kind >= 0) | (carry.tabulated.ends_by_event & ~moved)
        return Tabulated(count + moved.astype(jnp.int32), by_event), Write(fits, count, table)

    def _moving(self, carry: Carry) -> Bool[Array, ""]:
        unfinished = carry.steps < jnp.minimum(self.grid.count, self.max_steps)
        return unfinished & (carry.state.result == Result.SUCCESS)

    def _next_break(self, carry: Carry) -> Time:
        return entry_or_inf(self.breakpoints, carry.piece)

    def _next_save(self, carry: Carry) -> Time:
        times = jnp.zeros(0, self.x0.dtype) if self.times is None else self.times
        return entry_or_inf(times, carry.rows)

    def _save_is_due(self, carry: Carry) -> Bool[Array, ""]:
        if carry.horizon is None or not self.row_by_row:
            return jnp.array(False)
        return self._next_save(carry) < carry.horizon

    def _horizon(self, carry: Carry) -> Time:
        """That after an advance. A row at the time of an event comes after it."""
        assert carry.horizon is not None
        t, succeeded = lax.stop_gradient(carry.state.t), carry.state.result == Result.SUCCESS
        ended = (carry.steps >= self.grid.count) & succeeded
        return jnp.where(ended, jnp.inf, jnp.maximum(t - self.grid.rounding(t), carry.horizon))

    def _save(self, carry: Carry, active: Array, point: Point | None = None) -> tuple[Carry, Write]:
        write = Write(active, carry.rows, point or self.execution.point(carry.state))
        return dataclasses.replace(carry, rows=carry.rows + active.astype(jnp.int32)), write

    def _advance(self, carry: Carry, order: int) -> tuple[Carry, tuple[Write, ...]]:
        # A breakpoint that falls on a grid point is still a stop of its own, with a step of zero
        # length after it, because the two times may have different derivatives.
        grid_point, next_break = self.grid.time(carry.steps + 1), self._next_break(carry)
        t0, rounding = self.grid.t0, self.grid.rounding
        to_break = (next_break <= grid_point + rounding(grid_point)) & (next_break < self.grid.t1)
        early = to_break & (next_break <= t0 + rounding(t0)) if len(self.breakpoints) else np.False_
        target = jnp.where(to_break, next_break, grid_point)
        state, ticks, entry, tick, arrived = self.timetable.advance(
            self.execution, carry.state, carry.ticks, target, carry.piece, order, early
        )

        switched = (entry.kind >= 0) & (entry.guard >= self.declared)
        happened = (entry.kind >= 0) & ~switched
        over_budget = happened & (carry.events >= self.max_events)
        state = fail(state, over_budget, Result.MAX_EVENTS, entry.guard)
        stalled = (carry.iterations >= self.max_iterations) & (state.result == Result.SUCCESS)
        state = fail(state, stalled, Result.MAX_EVENTS, entry.guard)
        suspicion = carry.suspicion
        if (earlier := suspicion) is not None:
            here = self.execution.point(state)
            entered = here.mode != self.execution.point(carry.state).mode
            suspicion = lax.cond(
                entered, lambda: self.caveats.examined(earlier, here, carry.piece), lambda: earlier
            )
        tabulated, table = self._tabulate(carry, state.t, entry, order)
        return dataclasses.replace(
            carry,
            state=state,
            tabulated=tabulated,
            suspicion=suspicion,
            ticks=ticks,
            steps=carry.steps + (arrived & ~to_break).astype(jnp.int32),
            piece=carry.piece + (arrived & to_break).astype(jnp.int32),
            events=carry.events + happened.astype(jnp.int32),
            switches=carry.switches + switched.astype(jnp.int32),
            iterations=carry.iterations + (~arrived).astype(jnp.int32),
        ), (*self._logged(carry, entry, tick), table)

    def _logged(self, carry: Carry, entry: Entry, tick: Index) -> tuple[Write, Write]:
        happened, switch = entry.kind >= 0, entry.guard >= self.declared
        fits, switch_fits = carry.events < self.log_size, carry.switches < self.switch_log_size
        return (
            Write(happened & ~switch & fits, carry.events, (entry, tick)),
            Write(happened & switch & switch_fits, carry.switches, (entry, carry.events)),
        )


def fail(state: Any, failed: Array, result: Result, failed_edge: Index) -> Any:
    """`state`, ended with `result` if it has `failed`."""
    return dataclasses.replace(
        state,
        result=jnp.where(failed, jnp.int32(result), state.result),
        failed_edge=jnp.where(failed, failed_edge, state.failed_edge),
    )
