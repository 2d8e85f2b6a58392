"""Lets a segment start slightly beyond a guard, or where a `When` is already true."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._model.callbacks import EdgeCallbacks, edge_callbacks
from .._model.linalg import divide
from .._model.mechanical import Mechanism
from .._model.systems import Edge, HybridSystem, layout_of
from .._model.triggers import When
from .._relaxed.relax import Relaxed
from .._simulate.arguments import System

S = TypeVar("S", bound=System)

# Enough for Newton's method on a curved guard, or for a few flat ones in turn.
PROJECTIONS = 12


def throws(edge: Edge) -> bool:
    """Whether a state beyond the guard of `edge` would be reset."""
    return edge.reset is not None and not edge.passes


def inside(
    system: HybridSystem, walls: list[int], params: PyTree, t: Array, x: Array, mode: ArrayLike
) -> Array:
    """`x`, put back on any guard that it lies beyond, of the edges numbered in `walls`."""

    def excess(x: Array) -> Array:
        edges, values = edge_callbacks(system, x, params), []
        for wall in (edges[number] for number in walls):
            applies = wall.enabled(t, x) & (mode == system.mode_names.index(wall.edge.source))
            values.append(jnp.where(applies, wall.guard(t, x).ravel(), 0))
        each = jnp.concatenate(values)
        return each[each.argmax()]

    def project(_: Array, x: Array) -> Array:
        beyond, normal = jax.value_and_grad(excess)(x)
        # The smallest relative change, unless the guard reads only states that are zero.
        direction = x**2 * normal
        direction = jnp.where(jnp.any(direction != 0), direction, normal)
        moved = x - direction * divide(beyond, direction @ normal)
        return jnp.where((beyond > 0) & jnp.all(jnp.isfinite(moved)), moved, x)

    return jax.lax.fori_loop(0, PROJECTIONS, project, x)


def admissible(system: System, params: PyTree, t: Array, x: Array) -> Array:
    """`x`, moved to where a mechanism can start. A step of Newton's may leave an overlap, a broken
    constraint, or a quaternion that is far from unit length.
    """
    if not isinstance(system, Mechanism) or system.motion is None:
        return x
    motion, layout = system.motion, layout_of(system, x)
    own, users = motion.coordinates(layout.tree(x)), len(motion.system.edges)
    x = own.normalised(x)

    def constraints(x: Array) -> Array:
        along = jnp.ones_like(t), own.in_state(x, dq=own.rates(own.q(x), own.v(x)))
        both = jax.jvp(lambda t, x: motion.constraints(t, layout.tree(x), params), (t, x), along)
        return jnp.concatenate(both)

    def corrected(_: Array, x: Array) -> Array:
        if motion.system.contacts:
            gaps = list(range(users, users + len(motion.system.contacts)))
            x = inside(system, gaps, params, t, x, 0)
        if motion.system.constraints is not None:
            x -= jnp.linalg.lstsq(jax.jacfwd(constraints)(x), constraints(x))[0]
        return own.normalised(x)

    t, fixed = jax.lax.stop_gradient((t, x))
    rounds = 1 if motion.system.constraints is None else PROJECTIONS
    return x + jax.lax.stop_gradient(jax.lax.fori_loop(0, rounds, corrected, fixed) - fixed)


def resumed(system: S, start: Array, x: Array, params: PyTree) -> S:
    """`system`, whose triggers do nothing at the time `start`, since they fired before it.

    Only one that stays in its mode can still be true afterwards.
    """
    if isinstance(system, Relaxed):
        return dataclasses.replace(system, system=resumed(system.system, start, x, params))
    edges = edge_callbacks(system, x, params)
    if not any(_lingers(callbacks.edge) for callbacks in edges):
        return system
    return eqx.tree_at(lambda s: s.edges, system, tuple(_idle(e, start, x) for e in edges))


def _lingers(edge: Edge) -> bool:
    return isinstance(edge.guard, When) and edge.source == edge.target and edge.reset is not None


def _idle(callbacks: EdgeCallbacks, start: Array, like: Array) -> Edge:
    edge, layout = callbacks.edge, callbacks.layout
    if not _lingers(edge):
        return edge

    def indexed(t: Array, state: PyTree, p: PyTree, i: Array) -> PyTree:
        x = layout.vector(state, like.dtype)
        return layout.tree(jnp.where(t > start, callbacks._replace(params=p).reset(t, x, i), x))

    def plain(t: Array, state: PyTree, p: PyTree) -> PyTree:
        return indexed(t, state, p, jnp.int32(0))

    return eqx.tree_at(lambda e: e.reset, edge, indexed if callbacks.copies(like) else plain)
