"""Reads a smooth function off a condition, so that the time at which it changes has a derivative.

The condition `(x[0] < 1) & (t > 2)` has the margin `min(1 − x[0], t − 2)`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax.internals import Literal, apply


def margin(condition: Callable[..., Array], t: Array, x: Array) -> Array:
    """A number that is positive where `condition(t, x)` holds, and negative where it does not."""
    closed = jax.make_jaxpr(condition)(t, x)
    ((truth, distance),) = _evaluate(closed, [(t, None), (x, None)], x.dtype)
    distance = _or_unit(truth, distance, x.dtype)
    # On the boundary, strict and loose comparisons differ.
    return distance + jnp.where(truth, 1, -1).astype(x.dtype) * jnp.finfo(x.dtype).tiny


Pair = tuple[Any, Array | None]  # A value, and its margin if it is a condition that has one.


def _or_unit(truth: Any, distance: Array | None, dtype: Any) -> Array:
    return jnp.where(truth, 1, -1).astype(dtype) if distance is None else distance


def _evaluate(closed: Any, args: Sequence[Pair], dtype: Any) -> list[Pair]:
    """Evaluates a jaxpr with margins."""
    jaxpr = closed.jaxpr
    known: dict[Any, Pair] = dict(zip(jaxpr.invars, args, strict=True))
    known |= {v: (c, None) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}

    def read(variable: Any) -> Pair:
        return (variable.val, None) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        inputs = [read(variable) for variable in equation.invars]
        if equation.primitive.name == "jit":
            outputs = _evaluate(equation.params["jaxpr"], inputs, dtype)
        else:
            results = apply(equation, *(value for value, _ in inputs))
            outputs = [(value, _margin_of(equation, inputs, value, dtype)) for value in results]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _margin_of(equation: Any, inputs: Sequence[Pair], result: Array, dtype: Any) -> Array | None:
    name = equation.primitive.name
    if result.dtype != bool or not inputs:
        return None
    if name in ("lt", "le", "gt", "ge"):
        left, right = (jnp.asarray(value) for value, _ in inputs)
        if not jnp.issubdtype(left.dtype, jnp.floating):
            return None
        return (left - right if name[0] == "g" else right - left).astype(dtype)
    if all(distance is None for _, distance in inputs):
        return None
    margins = [_or_unit(*pair, dtype) for pair in inputs]
    if name in ("and", "or"):
        return (jnp.minimum if name == "and" else jnp.maximum)(*margins)
    if name in ("reduce_and", "reduce_or"):
        return (jnp.min if name == "reduce_and" else jnp.max)(margins[0], equation.params["axes"])
    if name == "not":
        return -margins[0]
    if name == "convert_element_type":
        return margins[0]
    if name in ("broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack"):
        return equation.primitive.bind(*margins, **equation.params)
    return None
