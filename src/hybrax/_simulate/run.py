"""The compiled part of `simulate`: builds the driver and runs it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.compiled import compiled
from .._jax.cpu import cache
from .._jax.hosting import Hosting
from .._jax.internals import under_jit
from .._jax.loop import run
from .._jax.program import Adjoint
from .._model.controls import Piecewise
from .._model.execution import Execution
from .._model.layout import Layout
from .._relaxed.relax import Relaxed
from .._relaxed.switches import Observed
from .._solvers.integrator import Integrator
from .._solvers.step_control import Tolerances
from .arguments import MOST_STEPS, System, valid
from .assembly import dense_of, diagnosed, filled, solution_of
from .driver import Driver
from .escalation import ALL_AT_ONCE, Actives, as_needed, first_that_suffices, prescribed
from .grid import SLIVER, Grid, steps_needed
from .lowering import first_mode, first_violation, lowered
from .record import Record
from .solution import Solution, on_trees
from .state import StepperState, require_same_system
from .timetable import Timetable

# An event takes a few iterations of the driver, and so does a crossing of a disabled guard.
ITERATIONS_PER_EVENT = 8
MOST_EVENTS = 2**26
# A chosen step is at most this share of the run, so that it meets a pulse in a quiet field. The
# first is this share of that, or of a unit of time if the run has no end.
LONGEST_STEP, FIRST_STEP = 0.1, 1e-2


class Limits(NamedTuple):
    """The run's budgets. They are traced, so a longer run needs no new compilation."""

    steps: Any
    events: Any
    iterations: Any
    per_tick: Any  # The events that each tick of a clock adds to the budget.

    @staticmethod
    def of(steps: int, events: int, effort: int, per_tick: int) -> "Limits":
        """Limits that allow the work of `effort` events."""
        iterations = min(ITERATIONS_PER_EVENT * effort + 2 * steps, 2**30)
        return Limits(*map(np.int32, (steps, events, iterations, per_tick)))

    def with_ticks(self, ticks: Array) -> "Limits":
        """With room for so many `ticks` of each clock."""
        count = jnp.sum(jnp.minimum(ticks, MOST_EVENTS // max(len(ticks), 1)), dtype=jnp.int32)
        return self._replace(
            events=self.events + self.per_tick * count,
            iterations=self.iterations + ITERATIONS_PER_EVENT * count,
        )


class Request(NamedTuple):
    """The checked arguments of `simulate`. `count` is the number of steps, if it is known.

    The solution has trees of the `layout`, if there is one. `actives` is for `lowered`. If
    `hosting` allows it, the constrained path is deferred. The run goes on from `origin`, if there
    is one, whose time, state and mode are in the other fields.
    """

    system: System
    x0: Any
    t0: Any
    t1: Any
    h: Any
    count: Any
    mode: Any
    params: Any
    control: Any
    integrator: Integrator
    tolerances: Tolerances | None
    times: Any
    limits: Limits
    rows: int
    log_size: int
    switch_log_size: int
    tables: int
    in_order: bool
    progress: bool
    adjoint: Adjoint
    layout: Layout | None
    length: int | None
    origin: StepperState | None
    actives: Actives = ALL_AT_ONCE
    hosting: Hosting = Hosting()


def solve(request: Request, calls_host: bool) -> Solution:
    """Runs `request`, and leaves any failure in the result code.

    A call whose result can be read compiles the constrained path only once a run needs it. Under
    `jit` that takes a call of the host, which keeps JAX from caching the program, unless it
    `calls_host` anyway.
    """
    if actives := prescribed():
        return _solve(request._replace(actives=actives))
    if under_jit():
        return _solve(request._replace(hosting=Hosting(deferred=calls_host)))
    # Threads cost a few milliseconds, as a `vmap` outside `jit` does anyway.
    request = request._replace(hosting=Hosting(threaded=True))
    if isinstance(request.system, Relaxed):
        return _solve(request)

    def attempt(actives: Actives) -> tuple[Array, Solution]:
        solution = _solve(request._replace(actives=actives))
        return solution.result, solution

    return as_needed(attempt)


@compiled
def _solve(request: Request) -> Solution:
    x0 = jnp.asarray(request.x0, request.x0.dtype)
    grid = _grid(request, x0.dtype)
    system, control = request.system, request.control
    h = grid.h if isinstance(system, Relaxed) else jnp.minimum(grid.h, grid.t1 - grid.t0)
    tolerances = request.tolerances and _tolerances(request.tolerances, grid)
    if tolerances is not None:
        span = jnp.minimum(tolerances.max_step, grid.t1 - grid.t0)
        h = FIRST_STEP * jnp.where(jnp.isfinite(span), span, FIRST_STEP**2 * (1 + jnp.abs(grid.t0)))
    model, executions = lowered(
        system, x0, request.params, control, request.integrator, h, tolerances, request.actives
    )
    executions = [Observed.if_needed(execution, model) for execution in executions]
    timetable, origin = Timetable.of(model), request.origin
    if origin is not None:
        require_same_system(origin, model)
    limits = request.limits.with_ticks(timetable.ticks(grid.t1) - timetable.ticks(grid.t0))

    breakpoints = control.breakpoints if isinstance(control, Piecewise) else jnp.zeros(0)
    times = None if request.times is None else request.times.astype(x0.dtype)
    order = None if request.in_order or times is None else jnp.argsort(times)
    holds = _requirements(request, grid, times, breakpoints)
    holds["clock"] = timetable.valid(jnp.where(jnp.isfinite(grid.t1), grid.t1, grid.t0))
    if tolerances is not None:
        if times is None and request.rows:
            # The end of the run fills the rows from t1 on.
            k = jnp.arange(request.rows, dtype=jnp.int32)
            times = jnp.where(k < jnp.minimum(grid.count, request.rows - 1), grid.time(k), jnp.inf)
        grid = Grid(grid.t0, grid.t1, jnp.zeros_like(grid.h), jnp.int32(1))
    driver = functools.partial(
        Driver,
        timetable=timetable,
        caveats=model.caveats,
        grid=grid,
        x0=model.normalised(x0),
        mode=first_mode(model, request.mode),
        origin=origin,
        breakpoints=breakpoints.astype(x0.dtype),
        times=times if times is None or order is None else times[order],
        max_steps=limits.steps,
        max_events=limits.events,
        max_iterations=limits.iterations,
        invalid=first_violation(system, model, x0, request.mode, **holds),
        rows=request.rows,
        log_size=request.log_size,
        switch_log_size=request.switch_log_size if model.switches else 0,
        tables=request.tables,
        degree=request.integrator.order,
        interpolates=tolerances is not None and request.rows > request.integrator.order + 1,
        declared=len(model.owners) + model.signs,
        progress=request.progress,
        length=request.length,
    )

    def attempt(execution: Execution, wanted: Array) -> tuple[Array, Any]:
        loop, later = driver(execution=execution, wanted=wanted), execution is not executions[0]
        # JAX caches no program that calls the host, but it does a kernel that the host runs.
        cached = model.has_contacts and cache.folder() is not None
        hosting = request.hosting._replace(
            deferred=request.hosting.deferred and (later or cached),
            quick=not (cached or model.is_large or model.switches),
        )
        summary, buffers = run(loop, request.adjoint, wanted if later else None, hosting)
        return summary.result, (summary, buffers)

    summary, (points, *logs, tables) = first_that_suffices(executions, attempt)
    if model.mechanics is not None:
        summary = diagnosed(model.mechanics, summary, x0)
    points = filled(jax.tree.map(lambda rows: rows[: request.rows], points), summary)
    if order is not None:
        points = jax.tree.map(lambda rows: rows[jnp.argsort(order)], points)
    earlier = Record.new(grid.t0)
    if origin is not None:
        earlier = earlier.with_times(jax.tree.map(lambda t: t.astype(x0.dtype), origin.doubts))
    dense = dense_of(tables, summary, grid)
    solution = solution_of(
        model, summary, points, logs, dense, grid.t0, tolerances is not None, earlier
    )
    return on_trees(solution, request.layout)


def _grid(request: Request, dtype: Any) -> Grid:
    t0, t1 = jnp.asarray(request.t0).astype(dtype), jnp.asarray(request.t1).astype(dtype)
    if request.h is None:
        return Grid(t0, t1, (t1 - t0) / request.count.astype(dtype), request.count)
    h, count = jnp.asarray(request.h).astype(dtype), request.count
    if count is None:
        needed = steps_needed(t0, t1, h, float(jnp.finfo(dtype).eps), jnp)
        count = jnp.minimum(needed, 2 * MOST_STEPS).astype(jnp.int32)
    return Grid(t0, t1, h, count)


def _tolerances(given: Tolerances, grid: Grid) -> Tolerances:
    dtype, span = grid.h.dtype, grid.t1 - grid.t0
    longest = (
        LONGEST_STEP * jnp.where(span > 0, span, 1) if given.max_step is None else given.max_step
    )
    rtol, longest = (jnp.asarray(value).astype(dtype) for value in (given.rtol, longest))
    return Tolerances(jnp.maximum(rtol, jnp.finfo(dtype).eps), given.atol, longest)


def _requirements(
    request: Request, grid: Grid, times: Array | None, breakpoints: Array
) -> dict[str, Array]:
    """Whether each requirement on times holds."""
    t0, t1, h = grid.t0, grid.t1, grid.h
    rounding = SLIVER * jnp.finfo(h.dtype).eps * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
    holds = {
        "times": jnp.isfinite(t1 - t0) & (t1 >= t0),
        "h": jnp.isfinite(h) & ((h > 0) | (request.h is None)),
        "resolution": (h >= rounding / 2) | (t1 == t0),
        "control": jnp.all(jnp.diff(breakpoints) >= 0),
    }
    if request.tolerances is not None:
        del holds["resolution"]
        holds["tolerances"] = valid(request.tolerances, jnp)
        if request.rows == 0:
            holds |= {"times": jnp.isfinite(t0) & (t1 >= t0), "h": jnp.array(True)}
    if times is not None:
        holds["save"] = jnp.all((times >= t0 - rounding) & (times <= t1 + rounding))
    return holds
