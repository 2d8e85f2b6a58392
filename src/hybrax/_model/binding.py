"""Traces and checks a system's callbacks, with its parameters and control bound in."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .controls import Piecewise
from .margins import margin, seams
from .model import END, BoundEdge, Index, Model, Surfaces, Time, Vector
from .systems import Edge, HybridSystem, SwitchedSystem
from .traced import Traced, call_user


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

    def hybrid(self, system: HybridSystem) -> Model:
        for name, domain in system.domains.items():
            if domain.A.shape[1:] != self.x.shape:
                raise ValueError(
                    f"The domain of mode {name!r} has {domain.A.shape[1]} columns, but the state "
                    f"has {self.x.size} entries."
                )
        modes, names = system.mode_names, system.edge_names
        edges = tuple(self.edge(*pair, modes) for pair in zip(system.edges, names, strict=True))
        fields = tuple(self.field(f"The field of mode {k!r}", f) for k, f in system.modes.items())
        return Model(fields, edges, None, system.polytopes, self.flowing(fields), modes, names)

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
        bound = Surfaces(traced, self.seams(traced), count)
        return Model(fields, (), bound, (None,), self.flowing(fields), ("switched",), names)

    def edge(self, edge: Edge, name: str, modes: tuple[str, ...]) -> BoundEdge:
        def traced(role: str, shape: tuple[int, ...], *index: Any) -> Any:
            what, function = f"The {role} of edge {name!r}", getattr(edge, role)

            def checked(t: Time, x: Vector, *i: Index) -> Array:
                if not callable(function):
                    return self.shaped(what, function, shape)
                return self.shaped(what, call_user(what, function, t=t, x=x, p=self.params), shape)

            return None if function is None else Traced(checked, self.t, self.x, *index)

        guards = traced("guard", ()).differentiable(f"The guard of edge {name!r}")
        return BoundEdge(
            guards=guards,
            reset=traced("reset", self.x.shape, self.piece),
            enabled=self.condition(name, edge.enabled),
            arrival=traced("arrival", self.x.shape),
            seams=self.seams(guards),
            source=modes.index(edge.source),
            target=END if edge.target is None else modes.index(edge.target),
            width=1,
        )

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

    def seams(self, guard: Traced) -> Traced | None:
        traced = Traced(lambda t, x: seams(guard, t, x), self.t, self.x)
        return traced if traced.result.size else None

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
