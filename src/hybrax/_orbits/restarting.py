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
from .._model.systems import Edge, HybridSystem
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


def with_open_gaps(system: System, params: PyTree, t: Array, x: Array) -> Array:
    """`x`, with no negative gap if `system` is a mechanism. A step of Newton's may leave one."""
    if not isinstance(system, Mechanism) or not system.edges:
        return x
    gaps = list(range(len(system.edges) // 2))
    t, fixed = jax.lax.stop_gradient((t, x))
    return x + jax.lax.stop_gradient(inside(system, gaps, params, t, fixed, 0) - fixed)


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
