"""Firing an edge, and looking at the guards where it lands."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._model.execution import Entry
from .._model.model import END, Index, Time, Vector
from .._model.outcomes import EventKind, Result
from .charts import NOWHERE, Charts
from .depth import Scalar
from .state import ARMED, DUE, ENTERING, SPENT, HybridState

# More jumps than this at one instant are taken never to end.
LONGEST_CHAIN = 1000
# An edge that fires deeper than this many ε did not get there through its strip.
PLAIN = 2


def examine(
    charts: Charts, mode: Index, t: Time, x: Vector, kept: Bool[Array, " slots"], reach: Scalar
) -> Int[Array, " slots"]:
    """The status of each guard at the start, or after a jump.

    A state no deeper than `reach` is in the strip, and a deeper one jumps at once. The strips
    that are `kept` were entered earlier, so their `enabled` is not read again.
    """
    model = charts.model
    positive = model.guard_values(mode, t, x) > 0
    enabled = model.enabled(mode, t, x) > 0
    shallow = (charts.depths(mode, t, x) <= reach) & ~charts.triggers(mode)
    status = jnp.where(shallow & (enabled | kept), ENTERING, jnp.where(enabled, DUE, SPENT))
    return jnp.where(positive, status, ARMED).astype(jnp.int32)


def still_spent(
    charts: Charts, mode: Index, status: Int[Array, " slots"], spent: Bool[Array, " slots"]
) -> Int[Array, " slots"]:
    """`status`, in which a `When` that was `spent` stays so while its condition is true."""
    return jnp.where(spent & charts.triggers(mode) & (status != ARMED), SPENT, status)


def land(charts: Charts, state: HybridState, slot: Index) -> tuple[Index, Vector]:
    """The mode and the state that the edge in `slot` leads to.

    That is R̄^ε(x) + z with a blend, R(P x) without, and the plain R(x) far beyond the strip.
    """
    t, x, strips = state.t, state.x, state.strips
    edge, arrival = charts.model.guards_of(state.mode)[slot], strips.arrival[slot]
    depth, normal, _ = charts.gauge(edge, t, x)
    plain = ((arrival == NOWHERE) & (depth > PLAIN * charts.eps)) | charts.passes(edge)
    landing = charts.model.reset(edge, t, jnp.where(plain, x, x - depth * normal))

    def glued() -> Vector:
        after = landing - charts.outward(edge, arrival, t, landing) * (depth - charts.eps)
        return after if strips.z is None else after + strips.z[slot]

    target = charts.target(edge)
    after = lax.cond(arrival == NOWHERE, lambda: landing, glued) if charts.blending else landing
    return jnp.where(target == END, state.mode, target), after


def fire(charts: Charts, state: HybridState, h: Scalar) -> tuple[HybridState, Entry]:
    """Fires the first edge that is due."""
    due = state.strips.status == DUE
    if charts.model.triggers:  # A `When` that is true is due, also if another was aimed at.
        model, armed = charts.model, charts.triggers(state.mode) & (state.strips.status != SPENT)
        true = model.guard_values(state.mode, state.t, state.x) > 0
        due |= armed & true & (model.enabled(state.mode, state.t, state.x) > 0)
    slot = jnp.argmax(due).astype(jnp.int32)
    return arrive(charts, state, h, slot, *land(charts, state, slot))


def tick(
    charts: Charts, state: HybridState, h: Scalar, edge: Index, index: Index
) -> tuple[HybridState, Entry]:
    """Fires a clock."""
    slot = jnp.argmax(charts.model.guards_of(state.mode) == edge).astype(jnp.int32)
    mode = jnp.where(charts.target(edge) == END, state.mode, charts.target(edge))
    return arrive(charts, state, h, slot, mode, charts.model.reset(edge, state.t, state.x, index))


def arrive(
    charts: Charts, state: HybridState, h: Scalar, slot: Index, mode: Index, x: Vector
) -> tuple[HybridState, Entry]:
    """The state after the jump from `slot` to `x` in `mode`."""
    model, strips, t = charts.model, state.strips, state.t
    edge, arrival = model.guards_of(state.mode)[slot], strips.arrival[slot]
    depths = charts.depths(state.mode, t, state.x)
    crossing = (strips.arrival != NOWHERE) | (depths <= PLAIN * charts.eps)
    active = (strips.status >= ENTERING) & crossing & ~charts.triggers(state.mode)
    others = active & (jnp.arange(model.slots, dtype=jnp.int32) != slot)
    kept = _same_strips(charts, state.mode, mode, t, x, others)
    partner = (arrival >= 0) & (model.guards_of(mode) == arrival)
    # R̄^ε itself moves the state by up to twice its depth, perhaps across a neighbouring strip.
    reach = charts.eps + 2 * jnp.max(jnp.where(active, depths, 0))
    status = examine(charts, mode, t, x, kept | partner, reach)
    spent = (strips.status == SPENT) | (jnp.arange(model.slots, dtype=jnp.int32) == slot)
    spent = jnp.where(mode == state.mode, spent, model.true_on_entry(mode, t, x))
    status = still_spent(charts, mode, status, spent)
    stays = others & (mode == state.mode) & (status == ENTERING)
    strips = replace(
        strips,
        status=status,
        arrival=jnp.full_like(strips.arrival, NOWHERE),
        advancing=jnp.zeros_like(strips.advancing),
        z=None if strips.z is None else jnp.where(stays[:, None], strips.z, 0),
    )

    eps = float(jnp.finfo(t.dtype).eps)
    at_once = t - state.jumped <= eps**0.5 * h + 4 * eps * jnp.abs(t)
    chain = jnp.where(at_once, state.chain + 1, 1)
    finite = jnp.all(jnp.isfinite(x))
    after = replace(
        state,
        x=jnp.where(finite, x, state.x),
        mode=jnp.where(finite, mode, state.mode),
        strips=strips,
        chain=chain,
        jumped=lax.stop_gradient(t),
    )
    after = stop(after, chain > LONGEST_CHAIN + model.slots, Result.ENDLESS_JUMPS, edge)
    after = stop(after, charts.target(edge) == END, Result.TERMINATED, edge)
    after = stop(after, ~finite, Result.NONFINITE, edge)
    modes = jnp.stack([state.mode, mode])[:, None]
    return after, Entry(t, jnp.int32(EventKind.JUMP), edge, state.x, x, modes)


def stop(
    state: HybridState, ends: Array | bool, result: Result, failed_edge: Index | int
) -> HybridState:
    """`state`, with the run ended if `ends` holds."""
    return replace(
        state,
        result=jnp.where(ends, jnp.int32(result), state.result),
        failed_edge=jnp.where(ends, failed_edge, state.failed_edge),
    )


def _same_strips(
    charts: Charts, old: Index, new: Index, t: Time, x: Vector, active: Bool[Array, " slots"]
) -> Bool[Array, " slots"]:
    """The slots of mode `new` that carry on the `active` strips of mode `old`.

    Between modes, a guard is known by its depth. One that has an enabled edge needs no other.
    """
    model = charts.model
    if len(model.fields) == 1 or model.slots == 1:
        return active

    def between() -> Array:
        before, after = charts.depths(old, t, x), charts.depths(new, t, x)
        tolerance = float(jnp.finfo(x.dtype).eps) ** 0.5 * charts.eps
        same = active[:, None] & (jnp.abs(before[:, None] - after[None]) <= tolerance)
        orphans = ~jnp.any(same & (model.enabled(new, t, x) > 0)[None], 1)
        return jnp.any(same & orphans[:, None], 0)

    return lax.cond((old == new) | ~jnp.any(active), lambda: active, between)
