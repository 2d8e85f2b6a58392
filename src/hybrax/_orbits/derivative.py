"""The derivative of an orbit that has been found, by the implicit function theorem.

The legs stay closed as the inputs θ vary, so with the shooting matrix J the nodes and the period
move by dz = −J⁺ (∂d/∂θ) dθ. Everything else is a function of the legs.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .._jax.compiled import compiled
from .arrays import Arr, append, finite, take
from .search import Found
from .section import EVENT, LEVEL
from .segment import Converted, Flow, Leg, Shot, run_of
from .shooting import Shooting


def differentiable(found: Found, flow: Flow | Converted, problem: Shooting, period: Arr) -> Found:
    """`found`, with its derivatives in the leaves of `flow` and in the clock of a forced system."""
    leaves, structure = jax.tree.flatten(flow)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
    forced = problem.forced
    clock = jnp.stack([problem.t0, period]) if forced else None

    @jax.custom_jvp
    def attach(found: Found, arrays: list[Any], clock: Arr) -> Found:
        return found

    def rule(primals: Any, tangents: Any) -> tuple[Found, Found]:
        found, arrays, clock = primals
        changes = [None if isinstance(d, SymbolicZero) else d for d in tangents[1]]
        in_clock = None if isinstance(tangents[2], SymbolicZero) else tangents[2]
        if not jax.tree.leaves((changes, in_clock)):
            return found, jax.tree.map(_zero, found)
        floats, rest = eqx.partition((arrays, clock), eqx.is_inexact_array)
        arrays = eqx.combine(_first_order_only(floats), rest)[0]
        leaves = [b if a is None else a for a, b in zip(arrays, others, strict=True)]
        moved = _tangent(
            found,
            jax.tree.unflatten(structure, leaves),
            forced,
            changes,
            in_clock,
        )
        return found, jax.tree.map(
            lambda value, change: _zero(value) if change is None else change,
            found,
            moved,
            is_leaf=lambda leaf: leaf is None,
        )

    attach.defjvp(rule, symbolic_zeros=True)
    return attach(found, arrays, clock)


def _zero(value: Any) -> Any:
    return None if value is None else SymbolicZero(jax.typeof(value).to_tangent_aval())


@jax.custom_jvp
def _first_order_only(values: Any) -> Any:
    return values


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "periodic_orbit has first derivatives only. For second ones, take differences of those."
    )


@compiled
def _tangent(
    found: Found, flow: Flow | Converted, forced: bool, changes: list[Any], in_clock: Arr
) -> Found:
    """The change of `found`, with None for what does not change.

    `changes` has the change of each leaf of `flow`, or None. `in_clock` is that of t0 and period.
    """
    nodes, fit, section = found.nodes, found.fit, found.section
    count, dtype, ok = len(nodes.xs), nodes.xs.dtype, found.reason == 0
    leaves, structure = jax.tree.flatten(flow)
    varied = [
        None if change is None else leaf for leaf, change in zip(leaves, changes, strict=True)
    ]
    theta, unravel = _flat(varied, dtype)
    # A failed search has no derivative, and must not spoil those of the rest of a batch.
    dtheta = jnp.where(ok, _flat(changes, dtype)[0], 0)
    dt0, dperiod = jnp.zeros(2, dtype) if in_clock is None else jnp.where(ok, in_clock, 0)
    start_varies = in_clock is not None

    def floats(leg: Leg, inputs: Arr) -> Shot:
        x, duration, t, theta = jnp.split(inputs, np.cumsum([len(leg.x), 1, int(start_varies)]))
        chosen = [a if b is None else b for a, b in zip(leaves, unravel(theta), strict=True)]
        leg = leg._replace(x=x, duration=duration[0], t=t[0] if start_varies else leg.t)
        return eqx.filter(run_of(jax.tree.unflatten(structure, chosen), leg), eqx.is_inexact_array)

    def packed(x: Arr, duration: Arr, t: Arr, theta: Arr) -> Arr:
        return jnp.concatenate([x, duration[None], t[None][: int(start_varies)], theta])

    # All Jacobians come from one place, since each place that simulates is compiled.
    def jacobians(leg: Leg) -> Shot:
        inputs = packed(leg.x, leg.duration, leg.t, theta)
        return jax.tree.map(finite, jax.jacfwd(lambda inputs: floats(leg, inputs))(inputs))

    slopes = lax.map(jacobians, found.legs)

    def push(slopes: Any, dx: Arr, dduration: Arr, dt: Arr) -> Any:
        return jax.tree.map(lambda slope: slope @ packed(dx, dduration, dt, dtheta), slopes)

    closed = take(slopes, slice(count))
    dstarts = dt0 + nodes.phases * dperiod
    drift = jax.vmap(push)(
        closed.solution.xs[:, -1], jnp.zeros_like(nodes.xs), nodes.shares * dperiod, dstarts
    )
    dz = -found.inverse @ fit.scaled(drift)
    dxs = dz[:-1].reshape(nodes.xs.shape) * fit.scale[None]
    dperiod = dperiod if forced else dz[-1] * nodes.period
    ddurations = nodes.shares * dperiod
    druns = jax.vmap(push)(closed, dxs, ddurations, dstarts)

    # The reported point keeps its phase of the clock, its event or its level.
    k, tail, head = section.leg, take(slopes, count), take(slopes, count + 1)
    adrift = push(tail.solution.xs[-1], dxs[k], jnp.zeros((), dtype), dstarts[k])
    in_level = finite(-1 / found.runs.velocity[count, section.index]) * adrift[section.index]
    in_event = druns.solution.events.ts[k, section.index]
    doffset = jnp.where(section.kind == EVENT, in_event, section.offset / nodes.period * dperiod)
    doffset = jnp.where(section.kind == LEVEL, in_level, doffset)
    dtail = push(tail, dxs[k], doffset, dstarts[k])
    dhead_start = dstarts[k] + doffset if forced else dstarts[k]
    dhead = push(head, dtail.end, ddurations[k] - doffset, dhead_start)

    nothing = jax.tree.map(lambda _: None, found)
    return nothing._replace(
        nodes=nothing.nodes._replace(xs=dxs, period=dperiod),
        legs=nothing.legs._replace(
            t=append(dstarts, dstarts[k], dhead_start),
            duration=append(ddurations, doffset, ddurations[k] - doffset),
        ),
        runs=append(druns, dtail, dhead),
    )


def _flat(leaves: list[Any], dtype: Any) -> tuple[Arr, Any]:
    """`leaves` as one vector of `dtype`, and the function that undoes this."""
    vector, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(dtype), leaves))

    def restore(vector: Arr) -> list[Any]:
        return jax.tree.map(lambda new, old: new.astype(old.dtype), unravel(vector), leaves)

    return vector.astype(dtype), restore
