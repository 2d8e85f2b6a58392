"""Small operations on arrays and trees of them."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .internals import Tracer

T = TypeVar("T")


class HasDtype(Protocol):
    """An array of JAX or of NumPy, or the type of one."""

    @property
    def dtype(self) -> np.dtype: ...


def is_traced(*trees: object) -> bool:
    """Whether any leaf is unknown until run time."""
    kinds = set(map(type, jax.tree.leaves(trees)))
    return any(issubclass(kind, Tracer) for kind in kinds)


def epsilon(like: HasDtype) -> float:
    """The spacing of floats of the dtype of `like`."""
    return float(jnp.finfo(like.dtype).eps)


def tangent_only(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - lax.stop_gradient(value)


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """One of two trees of the same shapes."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def differentiated_if(condition: Array, tree: T) -> T:
    """`tree`, which has no derivative unless `condition` holds.

    It is for the inputs of a result that is then not used. If only that were selected away, reverse
    mode would multiply its infinite or NaN slopes by zero.
    """

    def cut_off(leaf: Array) -> Array:
        real = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return jnp.where(condition, leaf, lax.stop_gradient(leaf)) if real else leaf

    return jax.tree.map(cut_off, tree)


def at(rows: Array, index: Array, axis: int = 0) -> Array:
    """`rows[index]` along `axis`, with the index clamped."""
    if rows.shape[axis] == 1:
        return lax.squeeze(rows, (axis,))
    return lax.dynamic_index_in_dim(rows, index, axis, False, allow_negative_indices=False)


def put(rows: Array, index: Array, value: Array) -> Array:
    """`rows` with `value` in row `index`, which is clamped."""
    value = jnp.asarray(value).astype(rows.dtype)
    return lax.dynamic_update_index_in_dim(rows, value, index, 0, allow_negative_indices=False)


def first(flags: Bool[Array, " count"]) -> Int[Array, ""]:
    """The index of the first true flag, or the last index."""
    last = len(flags) - 1
    if last == 0:
        return jnp.int32(0)
    return jnp.min(jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), last))


def only(index: Array, count: int) -> Bool[Array, " count"]:
    """Flags of which one is true."""
    return jnp.arange(count, dtype=jnp.int32) == index


def where_flagged(flags: Bool[Array, " count"], compute: Callable[[Array], T], otherwise: T) -> T:
    """`compute(i)` where `flags[i]` holds, and else `otherwise`, stacked. The rest cost nothing."""
    return lax.map(
        lambda pair: lax.cond(pair[1], compute, lambda _: otherwise, pair[0]),
        (jnp.arange(len(flags), dtype=jnp.int32), flags),
    )
