"""A running cost as one more state, so that the integrator takes it through every event."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._model.shapes import Polytope
from .._model.systems import Edge, HybridSystem, SwitchedSystem

Function = Callable[..., Any]


def with_running_cost(system: HybridSystem | SwitchedSystem, rate: Function) -> Any:
    """`system` with a last state that integrates `rate(t, x, u, p)`.

    Guards do not read it and resets keep it. In sliding, both sides give it the same rate.
    """

    def field(inner: Function) -> Function:
        return lambda t, x, u, p, *s: _joined(inner(t, x[:-1], u, p, *s), rate(t, x[:-1], u, p))

    if isinstance(system, SwitchedSystem):
        return SwitchedSystem(field(system.field), _blind(system.surfaces))
    return HybridSystem(
        {name: field(inner) for name, inner in system.modes.items()},
        [_edge(edge) for edge in system.edges],
        domains={
            name: Polytope(jnp.pad(domain.A, ((0, 0), (0, 1))), domain.b)
            for name, domain in system.domains.items()
        },
    )


def _joined(state: Any, last: Array) -> Array:
    return jnp.concatenate([jnp.asarray(state).astype(last.dtype).ravel(), last[None]])


def _blind(inner: Function) -> Function:
    return lambda t, x, p: inner(t, x[:-1], p)


def _edge(edge: Edge) -> Edge:
    def reset(t: Array, x: Array, p: Any) -> Array:
        assert edge.reset is not None
        return _joined(edge.reset(t, x[:-1], p), x[-1])

    def arrival(t: Array, x: Array, p: Any) -> Array:
        normal = edge.arrival(t, x[:-1], p) if callable(edge.arrival) else edge.arrival
        return _joined(normal, jnp.zeros((), x.dtype))

    return Edge(
        edge.source,
        edge.target,
        _blind(edge.guard),
        None if edge.reset is None else reset,
        enabled=None if edge.enabled is None else _blind(edge.enabled),
        arrival=None if edge.arrival is None else arrival,
        name=edge.name,
    )
