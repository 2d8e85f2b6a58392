"""Centres the strips in which a `HybridSystem` can slide, so that their creep leads the right way.

The paper inserts a strip between two modes, and reads their fields at points ε apart. A block held
at the place a in a friction strip then creeps at ε (φ(a) − a), against the force on it, and a
descent from a stuck guess is led away from breaking free. With each field read ε/2 further inside
its own mode, both are read at one point, and the creep rises with the force.
"""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._model.callbacks import edge_callbacks
from .._model.geometry import depth_and_normal
from .._model.mechanical import Mechanism
from .._model.systems import HybridSystem, SwitchedSystem, laid_out
from .._relaxed.relax import Relaxed, relax
from .running_cost import Function

# The shift fades out over this many widths before the guard, so it biases nothing further away.
FADE = 2


def centred(system: HybridSystem | SwitchedSystem, eps: Array, **options: PyTree) -> Relaxed:
    """`system` relaxed by `eps`, with its fields shifted near pairs of edges without resets."""
    if isinstance(system, HybridSystem) and not isinstance(system, Mechanism):
        system = _with_shifts(system, eps)
    # Trials may step over a strip. A point is never descended from until it is resolved.
    return relax(system, eps, warn=False, **options)


def _with_shifts(system: HybridSystem, eps: Array) -> HybridSystem:
    plain = {k: e for k, e in enumerate(system.edges) if e.reset is None and not e.passes}
    ends = {(edge.source, edge.target) for edge in plain.values()}
    paired = {k: e.source for k, e in plain.items() if (e.target, e.source) in ends}
    modes = {
        name: _shifted(system, field, [k for k in paired if paired[k] == name], eps)
        for name, field in system.modes.items()
    }
    return laid_out(HybridSystem(modes, system.edges, domains=system.domains), system._layout)


def _shifted(system: HybridSystem, field: Function, edges: list[int], eps: Array) -> Function:
    def shift(guard: Function, t: Array, x: Array) -> Array:
        depth, normal = depth_and_normal(lambda t, x: jnp.max(guard(t, x)), t, x)
        near = jnp.clip(1 + depth / (FADE * eps), 0, 1)
        return eps / 2 * near**2 * (3 - 2 * near) * normal

    def shifted(t: Array, state: PyTree, u: PyTree, p: PyTree) -> PyTree:
        x = state if system._layout is None else system._layout.vector(state, eps.dtype)
        callbacks = edge_callbacks(system, x, p)
        x = x - sum(shift(callbacks[k].guard, t, x) for k in edges)
        return field(t, callbacks[0].layout.tree(x), u, p)

    return shifted if edges else field
