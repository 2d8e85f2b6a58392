"""A running cost as one more state, so that the integrator takes it through every event."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._model.callbacks import EdgeCallbacks, edge_callbacks
from .._model.layout import Layout
from .._model.mechanical import Mechanism
from .._model.shapes import Polytope
from .._model.systems import Edge, HybridSystem, SwitchedSystem, laid_out, layout_of
from .._model.triggers import Clock, When

Function = Callable[..., PyTree]


def with_running_cost(
    system: HybridSystem | SwitchedSystem, rate: Function, x: Array, params: PyTree
) -> HybridSystem | SwitchedSystem:
    """`system`, on vectors like `x` with a last entry that integrates `rate(t, x, u, p)`.

    Its callbacks see the pair of the two. Guards do not read the cost and resets keep it. In
    sliding, both sides give it the same rate.
    """

    def field(inner: Function) -> Function:
        return lambda t, x, u, p, *s: (inner(t, x[0], u, p, *s), rate(t, x[0], u, p))

    own = layout_of(system, x)
    layout = Layout.of((own.tree(x), x[0])).with_padded({("0", *path) for path in own.padded})
    if isinstance(system, Mechanism):
        edges = [_edge(callbacks, x) for callbacks in edge_callbacks(system, x, params)]
        return laid_out(system.integrating(rate, edges), layout)
    if isinstance(system, SwitchedSystem):
        return laid_out(SwitchedSystem(field(system.field), _on_state(system.surfaces)), layout)
    extended = HybridSystem(
        {name: field(inner) for name, inner in system.modes.items()},
        [_edge(callbacks, x) for callbacks in edge_callbacks(system, x, params)],
        domains={
            name: Polytope(jnp.pad(domain.A, ((0, 0), (0, 1))), domain.b)
            for name, domain in system.domains.items()
        },
    )
    return laid_out(extended, layout)


def _on_state(inner: Function) -> Function:
    """`inner` of the state alone, for the pair of the state and the cost."""
    return lambda t, x, p: inner(t, x[0], p)


def _edge(callbacks: EdgeCallbacks, x: Array) -> Edge:
    edge, inner, guard = callbacks.edge, callbacks.edge.reset, callbacks.edge.guard
    reset: Function | None = None
    if inner is not None and callbacks.copies(x) is None:
        reset = lambda t, x, p: (inner(t, x[0], p), x[1])  # noqa: E731
    elif inner is not None:
        reset = lambda t, x, p, i: (inner(t, x[0], p, i), x[1])  # noqa: E731

    def arrival(t: Array, x: PyTree, p: PyTree) -> PyTree:
        return edge.arrival(t, x[0], p) if callable(edge.arrival) else edge.arrival, 0.0

    if isinstance(guard, When):
        guard = When(_on_state(guard.condition), guard.at_start)
    elif not isinstance(guard, Clock):
        guard = _on_state(guard)
    return Edge(
        edge.source,
        edge.target,
        guard,
        reset,
        enabled=None if edge.enabled is None else _on_state(edge.enabled),
        arrival=None if edge.arrival is None else arrival,
        name=edge.name,
    )
