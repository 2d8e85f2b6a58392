"""Centres the strips in which a `HybridSystem` can slide, so that their creep leads the right way.

The paper inserts a strip between two modes, and reads their fields at points ε apart. A block held
at the place a in a friction strip then creeps at ε (φ(a) − a), against the force on it, and a
descent from a stuck guess is led away from breaking free. With each field read ε/2 further inside
its own mode, both are read at one point, and the creep rises with the force.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._model.geometry import depth_and_normal
from .._model.systems import Edge, HybridSystem, SwitchedSystem
from .._relaxed.relax import Relaxed, relax
from .._simulate.interpolation import scalar_guard
from .running_cost import Function

# The shift fades out over this many widths before the guard, so it biases nothing further away.
FADE = 2


def centred(system: HybridSystem | SwitchedSystem, eps: Array, **options: Any) -> Relaxed:
    """`system` relaxed by `eps`, with its fields shifted near pairs of edges without resets."""
    system = _with_shifts(system, eps) if isinstance(system, HybridSystem) else system
    # Trials may step over a strip. A point is never descended from until it is resolved.
    return relax(system, eps, warn=False, **options)


def _with_shifts(system: HybridSystem, eps: Array) -> HybridSystem:
    plain = [edge for edge in system.edges if edge.reset is None]
    ends = {(edge.source, edge.target) for edge in plain}
    paired = [edge for edge in plain if (edge.target, edge.source) in ends]
    modes = {
        name: _shifted(field, [edge for edge in paired if edge.source == name], eps)
        for name, field in system.modes.items()
    }
    return HybridSystem(modes, system.edges, domains=system.domains)


def _shifted(field: Function, edges: list[Edge], eps: Array) -> Function:
    def shift(edge: Edge, t: Array, x: Array, p: Any) -> Array:
        depth, normal = depth_and_normal(scalar_guard(edge, p), t, x)
        near = jnp.clip(1 + depth / (FADE * eps), 0, 1)
        return eps / 2 * near**2 * (3 - 2 * near) * normal

    def shifted(t: Array, x: Array, u: Any, p: Any) -> Any:
        return field(t, x - sum(shift(edge, t, x, p) for edge in edges), u, p)

    return shifted if edges else field
