"""Traces and checks a system's callbacks, with its parameters and control bound in."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .controls import Piecewise
from .margins import margin, seams
from .model import END, HybridModel, Index, Model, SwitchedModel, Time, Vector
from .systems import HybridSystem, SwitchedSystem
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

    def hybrid(self, system: HybridSystem) -> HybridModel:
        edges = list(zip(system.edges, system.edge_names, strict=True))
        number = {name: index for index, name in enumerate(system.mode_names)}
        n = self.x.shape

        def each(role: str, shape: tuple[int, ...]) -> tuple[Any, ...]:
            return tuple(
                self.of_state(f"The {role} of edge {name!r}", getattr(edge, role), shape)
                for edge, name in edges
            )

        for name, domain in system.domains.items():
            if domain.A.shape[1:] != n:
                raise ValueError(
                    f"The domain of mode {name!r} has {domain.A.shape[1]} columns, but the state "
                    f"has {n[0]} entries."
                )
        guards = each("guard", ())
        return HybridModel(
            fields=tuple(
                self.field(f"The field of mode {k!r}", f) for k, f in system.modes.items()
            ),
            guards=guards,
            seams=tuple(map(self.seams, guards)),
            resets=each("reset", n),
            enabled=tuple(self.condition(name, edge.enabled) for edge, name in edges),
            arrivals=each("arrival", n),
            domains=system.polytopes,
            sources=tuple(number[edge.source] for edge in system.edges),
            targets=tuple(END if e.target is None else number[e.target] for e in system.edges),
            mode_names=system.mode_names,
            edge_names=system.edge_names,
        )

    def switched(self, system: SwitchedSystem) -> SwitchedModel:
        def surfaces(t: Time, x: Vector) -> Array:
            values = call_user("surfaces", system.surfaces, t=t, x=x, p=self.params)
            values = jnp.atleast_1d(self.numbers("surfaces", values))
            if values.ndim != 1 or len(values) == 0:
                raise ValueError(f"surfaces must return a vector, but returned {values.shape}.")
            return values

        traced = Traced(surfaces, self.t, self.x)
        signs = jax.eval_shape(traced, self.t, self.x)
        field = self.field("The field", system.field, signs)
        return SwitchedModel(field, traced, self.seams(traced), signs.size, self.x.size)

    def field(self, what: str, function: Callable[..., Any], *signs: Any) -> Traced:
        def field(t: Time, x: Vector, piece: Index, *s: Array) -> Array:
            args = {"t": t, "x": x, "u": self.input(t, x, piece), "p": self.params}
            value = call_user(what, function, **args, **dict(zip("s", s, strict=False)))
            return self.shaped(what, value, x.shape)

        return Traced(field, self.t, self.x, self.piece, *signs)

    def input(self, t: Time, x: Vector, piece: Index) -> Any:
        if isinstance(self.control, Piecewise):
            return self.control.on_piece(piece, t).astype(x.dtype)
        return None if self.control is None else call_user("control", self.control, t=t, x=x)

    def of_state(self, what: str, function: Any, shape: tuple[int, ...]) -> Traced | None:
        def checked(t: Time, x: Vector) -> Array:
            if callable(function):
                return self.shaped(what, call_user(what, function, t=t, x=x, p=self.params), shape)
            return self.shaped(what, function, shape)

        return None if function is None else Traced(checked, self.t, self.x)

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
        return traced if jax.eval_shape(traced, self.t, self.x).size else None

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
