"""Traces and checks a system's callbacks, with its parameters and control bound in."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax.arrays import epsilon
from .controls import Piecewise
from .linalg import divide
from .margins import margin
from .model import END, BoundEdge, Index, Model, Surfaces, Time, Vector
from .switches.graph import CONSTANT, STATE, TIME, Graph
from .switches.lifted import Lifted, Switching
from .switches.pieces import pieces
from .switches.sites import find_sites
from .systems import Edge, HybridSystem, SwitchedSystem
from .traced import Traced, call_user

Flowing = tuple[bool, ...]


def bind(system: HybridSystem | SwitchedSystem, x: Any, params: Any, control: Any) -> Model:
    """Traces and checks every callback of `system`, for states shaped like `x`."""
    binder = _Binder(x, params, control)
    if isinstance(system, SwitchedSystem):
        return binder.switched(system)
    return binder.hybrid(system)


class _Binder:
    def __init__(self, x: Any, params: Any, control: Any) -> None:
        self.params, self.control = params, control
        self.x = jax.ShapeDtypeStruct(x.shape, x.dtype)
        self.t = jax.ShapeDtypeStruct((), x.dtype)
        self.piece = jax.ShapeDtypeStruct((), jnp.int32)
        self.unhandled: list[tuple[str, str]] = []

    def hybrid(self, system: HybridSystem) -> Model:
        for name, domain in system.domains.items():
            if domain.A.shape[1:] != self.x.shape:
                raise ValueError(
                    f"The domain of mode {name!r} has {domain.A.shape[1]} columns, but the state "
                    f"has {self.x.size} entries."
                )
        modes, names = system.mode_names, system.edge_names
        fields = tuple(self.field(f"The field of mode {k!r}", f) for k, f in system.modes.items())
        flowing = self.flowing(fields)
        ends = {(edge.source, edge.target) for edge in system.edges}
        edges = tuple(
            self.edge(
                edge,
                name,
                modes,
                flowing[modes.index(edge.source)],
                (edge.target, edge.source) in ends,
            )
            for edge, name in zip(system.edges, names, strict=True)
        )
        lifted = tuple(map(self.lifted, fields, flowing))
        return Model(
            fields, lifted, edges, None, system.polytopes, flowing, modes, names, self.notes()
        )

    def switched(self, system: SwitchedSystem) -> Model:
        def surfaces(t: Time, x: Vector) -> Array:
            values = call_user("surfaces", system.surfaces, t=t, x=x, p=self.params)
            values = jnp.atleast_1d(self.numbers("surfaces", values))
            if values.ndim != 1 or len(values) == 0:
                raise ValueError(f"surfaces must return a vector, but returned {values.shape}.")
            return values

        traced = Traced(surfaces, self.t, self.x).differentiable("surfaces")
        count = traced.result.size
        fields = (self.field("The field", system.field, count),)
        names = tuple(f"surface {index}" for index in range(count))
        flowing = self.flowing(fields)
        lifted = self.lifted(traced, flowing[0])
        bound = Surfaces(traced, self.seams(lifted), lifted, count)
        switches = (self.lifted(fields[0], flowing[0]),)
        return Model(
            fields, switches, (), bound, (None,), flowing, ("switched",), names, self.notes()
        )

    def edge(
        self, edge: Edge, name: str, modes: tuple[str, ...], flowing: Flowing, loops: bool
    ) -> BoundEdge:
        """`loops` says that some edge, perhaps itself, leads back."""

        def traced(role: str, shape: tuple[int, ...], *index: Any) -> Any:
            what, function = f"The {role} of edge {name!r}", getattr(edge, role)

            def checked(t: Time, x: Vector, *i: Index) -> Array:
                if not callable(function):
                    return self.shaped(what, function, shape)
                return self.shaped(what, call_user(what, function, t=t, x=x, p=self.params), shape)

            return None if function is None else Traced(checked, self.t, self.x, *index)

        whole = traced("guard", ()).differentiable(f"The guard of edge {name!r}")
        guards, reset = self.split(whole, flowing), traced("reset", self.x.shape, self.piece)
        lifted, count = self.lifted(guards, flowing), guards.result.size // whole.result.size
        return BoundEdge(
            guards=guards,
            reset=self.decisive(reset, guards) if count > 1 and reset and reset.switches else reset,
            enabled=self.condition(name, edge.enabled),
            arrival=traced("arrival", self.x.shape),
            seams=self.seams(lifted),
            lifted=lifted if loops else None,
            lifted_reset=self.lifted(reset, flowing, False) if loops and reset else None,
            source=modes.index(edge.source),
            target=END if edge.target is None else modes.index(edge.target),
            width=guards.result.size,
            pieces=count,
        )

    def graph(self, callback: Traced, flowing: Flowing) -> Graph:
        return callback.graph((TIME, np.where(flowing, STATE, CONSTANT)))

    def lifted(self, callback: Traced, flowing: Flowing, noted: bool = True) -> Lifted | None:
        """`callback` with its switches, if it has any. Those that cannot be watched are `noted`."""
        if not callback.switches:
            return None
        graph = self.graph(callback, flowing)
        sites, unhandled = find_sites(graph)
        self.unhandled += unhandled * noted
        return Lifted(Switching(graph, sites), callback.tracers) if sites else None

    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(f"{line} has {what}" for line, what in self.unhandled))

    def split(self, guard: Traced, flowing: Flowing) -> Traced:
        """The pieces of `guard`."""
        if not guard.switches:
            return guard
        graph = self.graph(guard, flowing)
        split = Traced(lambda t, x: pieces(graph, [*guard.tracers, t, x]).ravel(), self.t, self.x)
        return split if split.result.size > guard.result.size else guard

    def decisive(self, reset: Traced, guards: Traced) -> Traced:
        """`reset`, whose own switches find piece i to be the largest although others tie with it.

        It is evaluated a negligible way beyond that piece, and brought back along its tangent.
        """

        def nudged(t: Time, x: Vector, i: Index) -> Vector:
            values, pull = jax.vjp(lambda x: guards(t, x), x)
            (normal,) = pull((jnp.arange(len(values), dtype=jnp.int32) == i).astype(x.dtype))
            scale = epsilon(x) ** 0.5 * (
                jnp.sum(jnp.abs(normal)) * jnp.max(jnp.abs(x)) + epsilon(x) ** 0.5
            )
            lead = jnp.minimum(2 * (jnp.max(values) - values[i]), scale) + scale / 64
            nudge = lax.stop_gradient(normal * divide(lead, jnp.sum(normal**2)))
            y = x + nudge
            after, change = jax.jvp(lambda y: reset(t, y, i), (y,), (lax.stop_gradient(y - x),))
            return after - change

        return Traced(nudged, self.t, self.x, self.piece)

    def field(self, what: str, function: Callable[..., Any], signs: int = 0) -> Traced:
        def field(t: Time, x: Vector, piece: Index, s: Array) -> Array:
            args = {"t": t, "x": x, "u": self.input(t, x, piece), "p": self.params}
            value = call_user(what, function, **args, **({"s": s} if signs else {}))
            return self.shaped(what, value, x.shape)

        return Traced(field, self.t, self.x, self.piece, self.x.update(shape=(signs,)))

    def flowing(self, fields: tuple[Traced, ...]) -> tuple[tuple[bool, ...], ...]:
        return tuple(tuple(not zero for zero in field.zeros) for field in fields)

    def input(self, t: Time, x: Vector, piece: Index) -> Any:
        if isinstance(self.control, Piecewise):
            return self.control.on_piece(piece, t).astype(x.dtype)
        return None if self.control is None else call_user("control", self.control, t=t, x=x)

    def condition(self, edge: str, function: Callable[..., Any] | None) -> Traced | None:
        what = f"The enabled condition of edge {edge!r}"

        def holds(t: Time, x: Vector) -> Array:
            assert function is not None
            value = jnp.asarray(call_user(what, function, t=t, x=x, p=self.params))
            if value.size != 1 or value.dtype != bool:
                raise ValueError(
                    f"{what} must return one boolean, such as x[0] > 0, but returned "
                    f"{value.dtype} of shape {value.shape}."
                )
            return value.reshape(())

        if function is None:
            return None
        return Traced(lambda t, x: margin(holds, t, x), self.t, self.x)

    def seams(self, guard: Lifted | None) -> Traced | None:
        if guard is None or not guard.switching.facts["jump"].any():
            return None
        return Traced(lambda t, x: guard.guards(guard.jumps(t, x), t, x), self.t, self.x)

    def numbers(self, what: str, value: Any) -> Array:
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{what} must return an array, but returned {value!r}.") from error
        if array.dtype == bool or jnp.iscomplexobj(array):
            raise TypeError(f"{what} must return real numbers, but returned {array.dtype}.")
        return array.astype(self.x.dtype)

    def shaped(self, what: str, value: Any, shape: tuple[int, ...]) -> Array:
        array = self.numbers(what, value)
        # With a single state, a scalar and a vector of one entry mean the same.
        if array.shape != shape and not (self.x.size == 1 and array.shape in ((), (1,))):
            wanted = f"the state's shape {shape}" if shape else "a scalar"
            raise ValueError(f"{what} must return {wanted}, but returned shape {array.shape}.")
        return array.reshape(shape)
