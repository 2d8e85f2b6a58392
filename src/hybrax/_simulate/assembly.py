"""From what the driver saved and logged to a `Solution`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._model.caveats import Suspicion
from .._model.execution import Entry, Point
from .._model.mechanics import Mechanics
from .._model.model import Model, Time, Vector
from .._model.outcomes import DERIVATIVE_DOUBTS, VALUE_DOUBTS, Result
from .._model.switches.table import lines, sources, table
from .dense import Dense, Table
from .driver import Summary
from .grid import Grid
from .record import Record
from .solution import Events, Solution, Stats, Switches
from .state import state_at


def filled(points: Point, summary: Summary) -> PyTree:
    """The saved rows, with the end of the run in those that it did not reach."""

    def fill(rows: Array, last: Array) -> Array:
        if len(rows) == 0:
            return last[None]
        written = jnp.arange(len(rows), dtype=jnp.int32) < summary.rows
        return jnp.where(written.reshape((-1,) + (1,) * last.ndim), rows, last[None])

    return jax.tree.map(fill, points, summary.point)


def diagnosed(mechanics: Mechanics, summary: Summary, x0: Vector) -> Summary:
    """The end of the run of a mechanism, with the cause of a failure named."""
    mechanics, end, x0 = lax.stop_gradient((mechanics, summary.point, x0))
    return replace(
        summary,
        result=mechanics.diagnosed(summary.result, end.x, x0),
        stats=summary.stats | {"_violations": tuple(mechanics.violations(end.t, end.x))},
    )


def dense_of(tables: Table | None, summary: Summary, grid: Grid) -> Dense | None:
    """The dense output, if the run has kept `tables`."""
    if tables is None or summary.tabulated is None:
        return None
    end, tabulated = summary.point, summary.tabulated
    times = lax.stop_gradient((grid.t0, grid.t1, end.t))
    return Dense(tables, tabulated.count, *times, end.x, tabulated.ends_by_event)


def solution_of(
    model: Model,
    summary: Summary,
    points: Point,
    logs: Any,
    dense: Dense | None,
    t0: Time,
    chosen: bool,
    earlier: Record,
) -> Solution:
    """The solution of a run from `t0`, whose steps were `chosen` or fixed.

    `earlier` has the doubts of any run that it resumes.
    """
    (log, ticks), switches = logs
    edges = _entries(np.append(model.owners, np.arange(model.signs)), log.guard)
    places = model.places % _copies(model)
    index = jnp.maximum(_entries(np.append(places, np.zeros(model.signs, int)), log.guard), ticks)
    forces = points.forces
    if model.mechanics is not None and forces is None:
        forces = jnp.zeros((len(points.t), 0, 2), points.t.dtype)
    stats = _stats(model, summary, t0, chosen)
    if dense is not None:
        stats = replace(stats, doubts=(stats.doubts or {}) | {"dense": dense.overflow})
    record = earlier.with_times(stats.doubts or {})
    return Solution(
        ts=points.t,
        xs=model.normalised(points.x),
        modes=points.mode,
        on_guard=points.on_guard,
        signs=points.signs,
        events=Events(
            summary.events,
            log.t,
            log.kind,
            edges,
            log.before,
            log.after,
            log.discrete,
            log.guard,
            index,
        ),
        result=summary.result,
        stats=stats,
        mode_names=model.mode_names,
        edge_names=model.edge_names,
        weights=None if points.weights is None else _weights(model, points.mode, points.weights),
        switches=_switches(model, summary, *switches),
        forces=forces,
        state=state_at(model, summary.point, summary.result, summary.memory, summary.ticks, record),
        _dense=dense,
    )


def _copies(model: Model) -> np.ndarray:
    """For each guard, how many the user's guard returns."""
    return model.per_guard(lambda edge: edge.width // edge.pieces).astype(int)


def _entries(table: np.ndarray, guards: Array) -> Array:
    """The entry of `table` for each guard, or −1."""
    if np.array_equal(table, np.arange(len(table))):
        return jnp.where(guards < len(table), guards, -1)
    return jnp.asarray(np.append(table, -1), jnp.int32)[jnp.minimum(guards, len(table))]


def with_doubts_of_model(
    model: Model, own: dict[str, Any], t0: Time, suspicion: Suspicion | None = None
) -> dict[str, Any]:
    """The fields of `Stats` that an execution gives as its `own`, with defaults for those of the
    other execution, and with the doubts that the code of `model` raises from `t0` on, or
    from the time of a `suspicion`.
    """
    never, no = jnp.full((), jnp.inf, t0.dtype), jnp.array(False)
    stats: dict[str, Any] = {"resolving_h": never, "under_resolved": no, "stiff": no}
    stats |= {"rejected": jnp.int32(0), "error": jnp.zeros_like(never), "_note": jnp.int32(-1)}
    remarks, doubts = model.caveats.remarks, dict(own.get("doubts", {}))
    stats |= own | {"_sources": sources(model), "_remarks": remarks, "doubts": doubts}
    stats = {"_breach": jnp.int32(-1), "_edge_names": model.edge_names} | stats
    if suspicion is not None:
        doubts["switch"] = jnp.minimum(doubts.get("switch", never), suspicion.t)
        stats["_suspect"] = suspicion.suspect
    for kind, found in (("switch", remarks.unlocated), ("unreached", remarks.unreached)):
        if found:
            doubts[kind] = lax.stop_gradient(t0)
    return stats


def _stats(model: Model, summary: Summary, t0: Time, chosen: bool) -> Stats:
    end, never = summary.point, jnp.full((), jnp.inf, t0.dtype)
    stats = with_doubts_of_model(
        model, {"steps": summary.steps} | summary.stats, t0, summary.suspicion
    )
    stats["doubts"] = dict.fromkeys(VALUE_DOUBTS + DERIVATIVE_DOUBTS, never) | stats["doubts"]
    owners, blamed = np.append(model.owners, np.arange(model.signs)), summary.failed_edge
    invalid = summary.result == int(Result.INVALID_INPUT)
    return Stats(
        t=end.t,
        edge=jnp.where(invalid, blamed, _entries(owners, blamed)),
        _mode=end.mode,
        _index=_entries(np.where(_copies(model) > 1, model.places % _copies(model), -1), blamed),
        _other_edge=_entries(owners, summary.second_edge),
        _chosen=chosen,
        _remedies=tuple(
            "" if e.passes or model.mechanics else "At" if e.timed else "When" for e in model.edges
        ),
        **stats,
    )


def _switches(model: Model, summary: Summary, log: Entry, events: Array) -> Switches:
    numbers = sites = jnp.where(log.kind < 0, -1, log.guard - len(model.owners) - model.signs)
    if model.switches:
        sites = jnp.where(
            numbers < 0, -1, jnp.asarray(lines(model))[log.discrete[:, 0, 0], numbers]
        )
    jumps = bool(np.any(table(model, "jump") & ~table(model, "guarded")))
    logged = log.t, log.kind, sites, log.after, numbers, events, log.discrete
    return Switches(summary.switches, *logged, sources(model), jumps)


def _weights(model: Model, modes: Array, slots: Array) -> Array:
    """Rows with a weight for each slot, as rows with one for each guard that the user wrote."""
    columns, used = [], [0] * len(model.fields)
    for edge in model.edges:
        own = slots[:, used[edge.source] : used[edge.source] + edge.width]
        own = own.reshape(len(slots), edge.pieces, -1).sum(1)
        columns.append(jnp.where(modes[:, None] == edge.source, own, 0))
        used[edge.source] += edge.width
    return jnp.concatenate(columns, 1) if columns else slots
