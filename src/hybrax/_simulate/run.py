"""The compiled part of `simulate`: builds the driver, runs it, and assembles the solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._jax.compiled import compiled
from .._jax.loop import run
from .._jax.program import Adjoint
from .._limit.execution import limit_execution
from .._model.binding import bind
from .._model.controls import Piecewise
from .._model.execution import Entry, Point
from .._model.model import HybridModel, Model
from .._relaxed.relax import Relaxed
from .._solvers.runge_kutta import Integrator
from .arguments import MOST_STEPS
from .driver import Driver, Summary
from .grid import SLIVER, Grid, steps_needed
from .messages import REQUIREMENTS
from .solution import Events, Solution, Stats

# An event takes a few iterations of the driver, and so does a crossing of a disabled guard.
ITERATIONS_PER_EVENT = 8


class Limits(NamedTuple):
    """The run's budgets. They are traced, so a longer run needs no new compilation."""

    steps: Any
    events: Any
    iterations: Any

    @staticmethod
    def of(steps: int, events: int, effort: int) -> "Limits":
        """Limits that allow the work of `effort` events."""
        iterations = min(ITERATIONS_PER_EVENT * effort + 2 * steps, 2**30)
        return Limits(*map(np.int32, (steps, events, iterations)))


class Request(NamedTuple):
    """The checked arguments of `simulate`. `count` is the number of steps, if it is known."""

    system: Any
    x0: Any
    t0: Any
    t1: Any
    h: Any
    count: Any
    mode: Any
    params: Any
    control: Any
    integrator: Integrator
    times: Any
    limits: Limits
    rows: int
    log_size: int
    in_order: bool
    progress: bool
    adjoint: Adjoint


@compiled
def solve(request: Request) -> Solution:
    """Runs `request`, and leaves any failure in the result code."""
    x0 = jnp.asarray(request.x0, request.x0.dtype)
    grid = _grid(request, x0.dtype)
    system = request.system
    relaxed = isinstance(system, Relaxed)
    model = bind(system.system if relaxed else system, x0, request.params, request.control)
    if relaxed:
        too_narrow = list(REQUIREMENTS).index("width")
        execution = system._execution(model, request.integrator, grid.h, x0, too_narrow)
    else:
        longest = jnp.minimum(grid.h, grid.t1 - grid.t0)
        execution = limit_execution(model, request.integrator, longest)

    control = request.control
    breakpoints = control.breakpoints if isinstance(control, Piecewise) else jnp.zeros(0)
    times = None if request.times is None else request.times.astype(x0.dtype)
    order = None if request.in_order or times is None else jnp.argsort(times)
    driver = Driver(
        execution=execution,
        grid=grid,
        x0=x0,
        mode=_mode(model, request.mode, x0.dtype),
        breakpoints=breakpoints.astype(x0.dtype),
        times=times if times is None or order is None else times[order],
        max_steps=request.limits.steps,
        max_events=request.limits.events,
        max_iterations=request.limits.iterations,
        invalid=_first_violation(_requirements(request, model, grid, times, breakpoints)),
        rows=request.rows,
        log_size=request.log_size,
        progress=request.progress,
    )
    summary, (points, log) = run(driver, request.adjoint)
    points = _filled(points, summary)
    if order is not None:
        points = jax.tree.map(lambda rows: rows[jnp.argsort(order)], points)
    return _solution(model, summary, points, log)


def _grid(request: Request, dtype: Any) -> Grid:
    t0, t1 = jnp.asarray(request.t0).astype(dtype), jnp.asarray(request.t1).astype(dtype)
    if request.h is None:
        return Grid(t0, t1, (t1 - t0) / request.count.astype(dtype), request.count)
    h, count = jnp.asarray(request.h).astype(dtype), request.count
    if count is None:
        needed = steps_needed(t0, t1, h, float(jnp.finfo(dtype).eps), jnp)
        count = jnp.minimum(needed, 2 * MOST_STEPS).astype(jnp.int32)
    return Grid(t0, t1, h, count)


def _mode(model: Model, mode: Array, dtype: Any) -> Array:
    if isinstance(model, HybridModel):
        return jnp.clip(mode.astype(jnp.int32), 0, len(model.fields) - 1)
    if mode.shape not in ((), (model.slots,)):
        raise ValueError(
            f"For a SwitchedSystem, mode must hold one sign for each of the {model.slots} "
            f"surfaces, but has shape {mode.shape}."
        )
    return jnp.broadcast_to(jnp.where(mode < 0, -1, 1).astype(dtype), (model.slots,))


def _requirements(
    request: Request, model: Model, grid: Grid, times: Array | None, breakpoints: Array
) -> dict[str, Array]:
    """Whether each requirement on values holds."""
    t0, t1, h = grid.t0, grid.t1, grid.h
    rounding = SLIVER * jnp.finfo(h.dtype).eps * jnp.maximum(jnp.abs(t0), jnp.abs(t1))
    holds = {
        "x0": jnp.all(jnp.isfinite(request.x0)),
        "times": jnp.isfinite(t1 - t0) & (t1 >= t0),
        "h": jnp.isfinite(h) & ((h > 0) | (request.h is None)),
        "resolution": (h >= rounding / 2) | (t1 == t0),
        "control": jnp.all(jnp.diff(breakpoints) >= 0),
    }
    if isinstance(model, HybridModel):
        holds["mode"] = (request.mode >= 0) & (request.mode < len(model.fields))
    if times is not None:
        holds["save"] = jnp.all((times >= t0 - rounding) & (times <= t1 + rounding))
    if isinstance(request.system, Relaxed):
        eps, limits = jnp.asarray(request.system.eps).astype(h.dtype), jnp.finfo(h.dtype)
        holds["eps"] = jnp.isfinite(eps) & (eps > 0)
        holds["width"] = eps >= limits.eps * jnp.max(jnp.abs(request.x0)) / 2
    return holds


def _first_violation(holds: dict[str, Array]) -> Array:
    index = jnp.int32(-1)
    for number, name in reversed(list(enumerate(REQUIREMENTS))):
        if name in holds:
            index = jnp.where(holds[name], index, number)
    return index


def _filled(points: Point, summary: Summary) -> PyTree:
    """The saved rows, with the end of the run in those that it did not reach."""

    def fill(rows: Array, last: Array) -> Array:
        if len(rows) == 0:
            return last[None]
        written = jnp.arange(len(rows), dtype=jnp.int32) < summary.rows
        return jnp.where(written.reshape((-1,) + (1,) * last.ndim), rows, last[None])

    return jax.tree.map(fill, points, summary.point)


def _solution(model: Model, summary: Summary, points: Point, log: Entry) -> Solution:
    end = summary.point
    resolution = {"resolving_h": jnp.full_like(end.t, jnp.inf), "under_resolved": jnp.array(False)}
    return Solution(
        ts=points.t,
        xs=points.x,
        modes=points.mode,
        on_guard=points.on_guard,
        signs=points.signs,
        events=Events(summary.events, log.t, log.kind, log.edge, log.before, log.after),
        result=summary.result,
        stats=Stats(
            steps=summary.steps,
            t=end.t,
            edge=summary.culprit,
            _mode=end.mode,
            _other_edge=summary.accomplice,
            **(resolution | summary.stats),
        ),
        mode_names=model.mode_names,
        edge_names=model.edge_names,
    )
