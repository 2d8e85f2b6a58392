"""The derivative of an orbit that has been found, by the implicit function theorem.

The segments stay closed as the inputs θ vary, so with the shooting matrix J the nodes and the
period move by dz = −J⁺ (∂d/∂θ) dθ. Everything else is a function of the segments.

The search has found the orbit and J⁺ in NumPy. Only the derivative is JAX code, in which a name
with the prefix d is the change of the same without it.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._jax.arrays import is_traced, tangent_only
from .._jax.compiled import compiled
from .._shooting.driver import Numeric
from .._shooting.joining import Selection, delayed, gathered, take
from .._simulate.escalation import ALL_AT_ONCE, Actives, allowing, as_needed
from .arguments import Setup
from .floquet import product
from .result import Orbit, end_to_end, in_precision, one_period
from .search import Found
from .section import EVENT, LEVEL, Section
from .segment import Flow, Segment, Shot, can_wait, shot_of
from .shooting import Nodes, OrbitProblem

T = TypeVar("T")


class Linearised(NamedTuple):
    """What the derivative needs from a search.

    Attributes:
        nodes: Those of the closed segments.
        shares: The part of the period that each segment takes.
        response: The change of the nodes and the period that keeps the segments closed, for a
            change of their ends and of the constraint.
        scale: The unit of each state.
        projectors: For each part of the period, what its start takes over from the end of the
            part before: the drift, or all of it for one that is run again after a symmetry.
        section: The reported point.
        segments: Those of `Found.runs`.
        jacobians: The Jacobian of each of those.
        velocities: The velocity at the end of each.
        order: Those that make a period from the reported point.
        sources: Those from which they have their times.
        selection: How they are joined into the orbit's solution.
    """

    nodes: Nodes
    shares: Numeric
    response: Numeric
    scale: Numeric
    projectors: Numeric
    section: Section
    segments: Segment
    jacobians: Numeric
    velocities: Numeric
    order: Numeric
    sources: Numeric
    selection: Selection

    @staticmethod
    @np.errstate(all="ignore")
    def of(found: Found, problem: OrbitProblem) -> "Linearised":
        (nodes, fit, _, inverse), runs = found.best, found.runs
        size = nodes.xs.size
        changes = np.eye(size + len(fit.levels))
        errors = [fit.changed(c[:size].reshape(nodes.xs.shape), c[size:]) for c in changes]
        units = np.append(np.tile(fit.scale, len(nodes.xs)), nodes.period)
        again = (found.order != found.sources)[:, None, None]
        linearised = Linearised(
            nodes=nodes,
            shares=nodes.shares,
            response=-units[:, None] * (inverse @ np.transpose(errors)),
            scale=fit.scale,
            projectors=np.where(again, np.eye(len(fit.scale)), fit.drift.projector),
            section=found.section,
            segments=runs.segment,
            jacobians=runs.jacobian,
            velocities=runs.velocity,
            order=found.order,
            sources=found.sources,
            selection=one_period(take(runs, found.order), problem.steps),
        )
        return in_precision(linearised, fit.scale.dtype)


def differentiable(orbit: Orbit, at: Linearised, setup: Setup) -> Orbit:
    """`orbit`, with its derivatives in the leaves of the flow, in `t0` and in a forced period."""
    t0, drifts = setup.problem.t0, bool(setup.problem.drifting)
    clock = jnp.stack([t0, setup.period]) if setup.problem.forced else None
    orbit = _attached(orbit, at, setup.flow, clock, drifts=drifts)
    if not is_traced(t0):
        return orbit
    # The solution starts at t0, even if the system does not depend on time.
    delay = jnp.where(orbit.ok, tangent_only(jnp.asarray(t0)), 0)
    return replace(orbit, solution=delayed(orbit.solution, delay))


@eqx.filter_custom_jvp
def _attached(
    orbit: Orbit, at: Linearised, flow: Flow, clock: Array | None, *, drifts: bool
) -> Orbit:
    return orbit


@_attached.def_jvp
def _implicit(primals: PyTree, tangents: PyTree, *, drifts: bool) -> tuple[Orbit, Orbit]:
    (orbit, at, flow, clock), (_, _, dflow, dclock) = primals, tangents
    if not jax.tree.leaves((dflow, dclock)):
        return orbit, jax.tree.map(lambda _: None, orbit)
    floats, rest = eqx.partition((flow, clock), eqx.is_inexact_array)
    flow, clock = eqx.combine(_first_order_only(floats), rest)
    varies = jax.tree.map(lambda _, change: change is not None, flow, dflow)
    attempt = functools.partial(_slopes, at.segments, flow, varies, dclock is not None)
    slopes = as_needed(attempt) if can_wait(flow) else attempt(ALL_AT_ONCE)[1]
    return orbit, _tangent(orbit, at, slopes, clock is not None, drifts, dflow, dclock)


@jax.custom_jvp
def _first_order_only(values: PyTree) -> PyTree:
    return values


@_first_order_only.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise NotImplementedError(
        "periodic_orbit has first derivatives only. For second ones, take differences of those."
    )


def _packed(x: Numeric, duration: Numeric, t: Numeric | None, theta: Array) -> Array:
    """The inputs of a segment, or their changes, as one vector. `t` is None if it cannot vary."""
    return jnp.concatenate([x, duration[None], *([] if t is None else [t[None]]), theta])


@compiled
def _slopes(
    segments: Segment, flow: Flow, varies: PyTree, start_varies: bool, actives: Actives
) -> tuple[Array, Shot]:
    """The result of each segment, and the derivatives of its run in its `_packed` inputs.

    Those include the leaves of `flow` that `varies` marks.
    """
    varied, fixed = eqx.partition(flow, varies)
    theta, unravel = _flat(varied, segments.x.dtype)

    def floats(segment: Segment, inputs: Array) -> tuple[Shot, Array]:
        x, duration, t, theta = jnp.split(inputs, np.cumsum([len(segment.x), 1, int(start_varies)]))
        segment = segment._replace(x=x, duration=duration[0], t=t[0] if start_varies else segment.t)
        shot = shot_of(eqx.combine(unravel(theta), fixed), segment)
        return eqx.filter(shot, eqx.is_inexact_array), shot.solution.result

    # All Jacobians come from one place, since each place that simulates is compiled.
    def jacobians(segment: Segment) -> tuple[Array, Shot]:
        inputs = _packed(segment.x, segment.duration, segment.t if start_varies else None, theta)
        slopes, result = jax.jacfwd(functools.partial(floats, segment), has_aux=True)(inputs)
        return result, jax.tree.map(_finite, slopes)

    with allowing(actives):
        return lax.map(jacobians, segments)


@compiled
def _tangent(
    orbit: Orbit,
    at: Linearised,
    slopes: Shot,
    forced: bool,
    drifts: bool,
    dflow: Flow,
    dclock: Array | None,
) -> Orbit:
    """The change of `orbit`, with None for what does not change.

    `dflow` has the change of each leaf of the flow, or None. `dclock` is that of t0 and the period.
    """

    # A failed search has no derivative, and must not spoil those of the rest of a batch. Its NaNs
    # are masked at the inputs for reverse mode, and at the outputs for forward mode.
    def if_found(changes: T) -> T:
        return jax.tree.map(lambda change: jnp.where(orbit.ok, change, 0), changes)

    dperiod, druns, dparts = _changed_runs(at, slopes, forced, drifts, *if_found((dflow, dclock)))
    dsolution = gathered(end_to_end(dparts, jnp.zeros_like(dperiod)), at.selection)
    dx0, nothing = dparts.segment.x[0], jax.tree.map(lambda _: None, orbit)
    dsolution = replace(
        dsolution,
        ts=dsolution.ts.at[0].set(0),
        xs=dsolution.xs.at[0].set(dx0),
        stats=replace(nothing.solution.stats, t=dsolution.ts[-1]),
    )

    # As in `spectrum`, which has another way for an orbit with a drift or a constraint.
    deflated = not (forced or drifts or druns.levels.size)
    dmultipliers = _changed_multipliers(orbit, at, druns, deflated)
    _, dradius = jax.jvp(lambda mu: _radius(mu, orbit.trivial), [orbit.multipliers], [dmultipliers])
    dorbit = replace(
        nothing,
        x0=dx0,
        period=dperiod,
        monodromy=jax.jvp(product, [at.jacobians[at.order]], [dparts.jacobian])[1],
        multipliers=dmultipliers,
        spectral_radius=dradius,
        solution=dsolution,
    )
    return if_found(dorbit)


def _changed_runs(
    at: Linearised, slopes: Shot, forced: bool, drifts: bool, dflow: Flow, dclock: Array | None
) -> tuple[Array, Shot, Shot]:
    """The change of the period, of the runs between the nodes, and of those in `at.order`."""
    nodes, section, count, dtype = at.nodes, at.section, len(at.shares), at.shares.dtype
    dtheta = _flat(dflow, dtype)[0]
    dt0, dperiod = jnp.zeros(2, dtype) if dclock is None else dclock

    def push(slopes: T, dx: Numeric, dduration: Numeric, dt: Numeric) -> T:
        change = _packed(dx, dduration, None if dclock is None else dt, dtheta)
        return jax.tree.map(lambda slope: slope @ change, slopes)

    closed, dstarts = take(slopes, slice(count)), dt0 + nodes.phases * dperiod
    still, zero = jnp.zeros_like(nodes.xs), jnp.zeros((), dtype)
    dends = jax.vmap(push)(closed.end, still, at.shares * dperiod, dstarts)
    dlevels = push(closed.levels[0, 0], still[0], zero, zero)
    dz = at.response @ jnp.concatenate([dends.ravel(), dlevels])
    dxs, dperiod = dz[:-1].reshape(nodes.xs.shape), dperiod if forced else dz[-1]
    ddurations = at.shares * dperiod
    dshots = jax.vmap(push)(closed, dxs, ddurations, dstarts)

    # The reported point keeps its phase of the clock, its event or its level.
    k, tail, head = section.segment, take(slopes, count), take(slopes, count + 1)
    dlevel = push(tail.end, dxs[k], zero, dstarts[k])[section.number]
    in_level = _finite(-1 / at.velocities[count, section.number]) * dlevel
    in_event = dshots.solution.events.ts[k, section.number]
    doffset = jnp.where(section.kind == EVENT, in_event, section.offset / nodes.period * dperiod)
    doffset = jnp.where(section.kind == LEVEL, in_level, doffset)
    dtail = push(tail, dxs[k], doffset, dstarts[k])
    symmetric = slopes.images is not None
    dhead_start = dstarts[k] + doffset - int(symmetric) * dperiod if forced else dstarts[k]
    dhead = push(head, dtail.end, ddurations[k] - doffset, dhead_start)
    druns = jax.tree.map(
        lambda rows, *more: jnp.concatenate([rows, jnp.stack(more)]), dshots, dtail, dhead
    )
    dparts = take(druns, at.sources)
    if not (drifts or symmetric):
        return dperiod, dshots, dparts

    def in_turn(reached: Array, part: tuple[Shot, Segment, Numeric]) -> tuple[Array, Shot]:
        """Starts a part from where the one before it ends. `x0` stays put along a drift."""
        slopes, (dt, dduration, _, dx, *_), projector = part
        change = push(slopes, dx + projector @ (reached - dx), dduration, dt)
        return jnp.asarray(change.end), change

    dinputs = dparts.segment
    if symmetric and forced:  # The parts between the head and the tail follow on in time too.
        dts = dhead_start + jnp.cumsum(dinputs.duration) - dinputs.duration
        dinputs = dinputs._replace(t=dts.at[-1].set(dstarts[k]))
    parts = take(slopes, at.order), dinputs, at.projectors
    return dperiod, dshots, lax.scan(in_turn, still[0], parts)[1]


def _changed_multipliers(orbit: Orbit, at: Linearised, druns: Shot, deflated: bool) -> Array:
    """dμ = wᴴ dM v / wᴴ v, for the null vectors w and v of M − μI.

    JAX's own rule inverts the matrix of all eigenvectors, which a reset that loses rank can make
    singular. If M is `deflated`, the flow is projected out of it first.
    """
    count = len(at.shares)

    def matrix_of(jacobians: Array, velocities: Array) -> Array:
        matrix = product(jacobians) * at.scale[None, :] / at.scale[:, None]
        along = velocities[-1] / at.scale
        along = along / jnp.linalg.norm(along)
        return matrix - jnp.outer(along, along @ matrix) if deflated else matrix

    changes = druns.jacobian, druns.velocity
    matrix, dmatrix = jax.jvp(matrix_of, (at.jacobians[:count], at.velocities[:count]), changes)

    def gradient(value: Array) -> Array:
        identity = jnp.eye(len(matrix), dtype=value.dtype)
        left, _, right = jnp.linalg.svd(_finite(matrix.astype(value.dtype) - value * identity))
        w, v = left[:, -1].conj(), right[-1].conj()
        return _finite(jnp.outer(w, v) / (w @ v))

    gradients = lax.map(gradient, orbit.multipliers)
    change = (gradients * dmatrix.astype(gradients.dtype)[None]).sum((1, 2))
    return jnp.where(orbit.trivial, 0, change)


def _radius(multipliers: Array, trivial: Array) -> Array:
    """The spectral radius, with a derivative that is finite at zero."""
    counted = ~trivial & (multipliers != 0)
    return jnp.where(counted, abs(jnp.where(counted, multipliers, 1)), 0).max()


def _finite(values: Numeric) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _flat(leaves: Flow, dtype: np.dtype) -> tuple[Array, Callable[[Array], Flow]]:
    """`leaves` as one vector of `dtype`, and the function that undoes this."""
    vector, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(dtype), leaves))

    def restore(vector: Array) -> Flow:
        return jax.tree.map(lambda new, old: new.astype(old.dtype), unravel(vector), leaves)

    return vector.astype(dtype), restore
