"""How a state that is a tree of arrays lies in the one vector that the executions work on."""

import dataclasses
import itertools
import math
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax.arrays import is_traced

Path = tuple[str, ...]
HALF = 2**16  # A word of a random key lies in two entries, so that float32 holds it.
# This stands for the infinity with which a discrete leaf is padded, since ∞ − ∞ would spread NaN
# through a step. It is tiny so that no tolerance feels it, and float32 holds it exactly.
PADDING = float(np.float32(1.2345678e-30))


class Leaf(NamedTuple):
    """One array of a state. Its `dtype` is None if it is real, and so has that of the run.

    A real one that is discrete may be `padded` with infinities.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: Any = None
    padded: bool = False

    @property
    def name(self) -> str:
        """Its path, as "body.q"."""
        return ".".join(
            self.path if self.path and not self.path[0].isdigit() else ("x", *self.path)
        )

    @property
    def is_key(self) -> bool:
        """Whether it holds random keys."""
        return self.dtype is not None and jnp.issubdtype(self.dtype, jax.dtypes.prng_key)

    @property
    def stored(self) -> tuple[int, ...]:
        """The shape in which it lies in the vector."""
        if self.is_key:
            return (*jax.eval_shape(jax.random.key_data, self._type).shape, 2)
        return (*self.shape, 2) if self.dtype == np.uint32 else self.shape

    @property
    def _type(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    def encoded(self, value: Any, dtype: Any, xp: Any) -> Any:
        """`value`, which may be a batch, as rows of floats. An integer that they lack is NaN."""
        batch = value.shape[: value.ndim - len(self.shape)]
        if self.is_key or self.dtype == np.uint32:
            words = xp.asarray(jax.random.key_data(value) if self.is_key else value)
            value = xp.stack([words // HALF, words % HALF], -1)
        real = xp.asarray(value).astype(dtype)
        if self.dtype is not None:
            real = xp.where(xp.abs(real) < 2.0 ** (np.finfo(dtype).nmant + 1), real, np.nan)
        if self.padded:
            real = _swapped(real, np.inf, PADDING)
        return real.reshape(*batch, math.prod(self.stored))

    def decoded(self, rows: Any) -> Any:
        """The inverse of `encoded`."""
        value = rows.reshape((*rows.shape[:-1], *self.stored))
        if self.dtype is None:
            return _swapped(value, PADDING, np.inf) if self.padded else value
        # Whole numbers never change in a flow, so their conversion is no switch.
        value = value.round()
        if not (self.is_key or self.dtype == np.uint32):
            return value.astype(self.dtype)
        words = value[..., 0].astype(np.uint32) * HALF + value[..., 1].astype(np.uint32)
        return jax.random.wrap_key_data(words, dtype=self.dtype) if self.is_key else words


def _swapped(values: Array, old: float, new: float) -> Array:
    """`values` with ±`new` in place of ±`old`."""
    xp = values.__array_namespace__()
    return xp.where(values == old, new, xp.where(values == -old, -new, values))


class NotWhole(TypeError):
    """A callback gives a rate or a fraction to a `leaf` of integers or booleans."""

    def __init__(self, what: str, leaf: Leaf) -> None:
        super().__init__(
            f"{what} returns real numbers for the leaf {leaf.name!r}, which holds "
            f"{leaf.dtype}. Give that leaf as floats in x0, or return None to leave it as it is."
        )
        self.leaf = leaf


def _path(keys: Any) -> Path:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()


def is_vector(x: Any) -> bool:
    """Whether `x` is a number, a vector, or a flat list or tuple of numbers."""
    if isinstance(x, list | tuple):
        return all(map(_is_number, x))
    return jax.tree_util.all_leaves([x]) and len(getattr(x, "shape", ())) < 2 or x is None


def float_type(x: PyTree) -> Any:
    """The dtype of a run from the tree `x`: the widest of its real arrays, or JAX's default."""
    types = [
        leaf.dtype
        for leaf in jax.tree.leaves(x)
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        if not getattr(leaf, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(max(types, key=lambda t: t.itemsize, default=float))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The `leaves` of a state, which follow one another in the order in which JAX flattens it."""

    structure: Any
    leaves: tuple[Leaf, ...]

    @staticmethod
    def of(x: PyTree, axes: int = 0) -> "Layout":
        """That of `x`, whose first `axes` are those of a batch."""
        pairs, structure = jax.tree.flatten_with_path(x)
        leaves = []
        for keys, value in pairs:
            leaf = Leaf(_path(keys), np.shape(value)[axes:])
            dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
            if not any(jnp.issubdtype(dtype, kind) for kind in _ALLOWED):
                raise TypeError(
                    f"x0 must be real numbers, but its leaf {leaf.name!r} is {value!r}. Put what "
                    "is not a number in params."
                )
            whole = not jnp.issubdtype(dtype, jnp.floating)
            dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)
            leaves.append(leaf._replace(dtype=dtype) if whole else leaf)
        return Layout(structure, tuple(leaves))

    @property
    def labels(self) -> list[str]:
        """A name for each entry of the vector."""
        return [
            f"{leaf.name}{list(index) if index else ''}"
            for leaf in self.leaves
            for index in np.ndindex(leaf.stored)
        ]

    @property
    def padded(self) -> set[Path]:
        """The leaves that may hold infinities."""
        return {leaf.path for leaf in self.leaves if leaf.padded}

    def with_real(self, leaf: Leaf) -> "Layout":
        """The layout in which `leaf` is real."""
        leaves = (own._replace(dtype=None) if own == leaf else own for own in self.leaves)
        return Layout(self.structure, tuple(leaves))

    def with_padded(self, paths: Container[Path]) -> "Layout":
        """The layout in which the real leaves at these `paths` may be padded."""
        leaves = (
            leaf._replace(padded=leaf.path in paths and leaf.dtype is None) for leaf in self.leaves
        )
        return Layout(self.structure, tuple(leaves))

    def places(self) -> Iterator[tuple[Leaf, slice]]:
        """Each leaf, and where it lies."""
        ends = [0, *itertools.accumulate(math.prod(leaf.stored) for leaf in self.leaves)]
        return zip(self.leaves, map(slice, ends, ends[1:]), strict=True)

    def tree(self, x: Float[Any, "*batch n"]) -> PyTree:
        """The state that the vector `x` holds, or a batch of them."""
        whole = len(self.leaves) == 1
        leaves = [leaf.decoded(x if whole else x[..., place]) for leaf, place in self.places()]
        return jax.tree.unflatten(self.structure, leaves)

    def vector(self, x: PyTree, dtype: Any) -> Float[Any, "*batch n"]:
        """The inverse of `tree`. It is a NumPy array unless `x` is traced."""
        xp = jnp if is_traced(x) else np
        values = (v if hasattr(v, "dtype") else np.asarray(v) for v in jax.tree.leaves(x))
        pairs = zip(self.leaves, values, strict=True)
        return xp.concatenate([leaf.encoded(value, dtype, xp) for leaf, value in pairs], -1)

    def blocks(self, array: Any, axis: int) -> PyTree:
        """A tree like the state, from the entries along a negative `axis` of a derivative.

        Leaves that are not real have none, and are None.
        """
        head, tail = array.shape[:axis], array.shape[axis:][1:]
        leaves = [
            array[..., place, *[slice(None)] * len(tail)].reshape((*head, *leaf.shape, *tail))
            if leaf.dtype is None
            else None
            for leaf, place in self.places()
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def jacobian(self, matrices: Float[Any, "*batch n n"]) -> PyTree:
        """`matrices` as `jax.jacfwd` gives them: a tree like the state, of such trees."""
        return jax.tree.map(lambda rows: self.blocks(rows, -1), self.blocks(matrices, -2))

    def matched(self, what: str, value: PyTree) -> list[Any]:
        """The part of `value` for each leaf. A None stands for all the leaves below it."""
        paths = {leaf.path for leaf in self.leaves}
        pairs = jax.tree.leaves_with_path(
            value, lambda keys, node: node is None or _path(keys) in paths, is_leaf_takes_path=True
        )
        given = {_path(keys): node for keys, node in pairs}
        blank = {path for path, node in given.items() if node is None and path}
        wanted = f"{what} must give a tree like the state"
        for leaf in self.leaves:
            if leaf.path not in given and not any(leaf.path[: len(b)] == b for b in blank):
                raise ValueError(f"{wanted}, but it lacks the leaf {leaf.name!r}.")
        for path in given.keys() - paths - blank:
            raise ValueError(f"{wanted}, but the state has no leaf {Leaf(path, ()).name!r}.")
        return [given.get(leaf.path) for leaf in self.leaves]

    def result(self, what: str, value: PyTree, x: Array, rate: bool) -> tuple[Array, np.ndarray]:
        """What a callback returned, as a vector like `x`, and the entries that were None.

        Those are zero in a `rate`, and otherwise as they are in `x`.
        """
        parts, blanks = [], np.zeros(len(x), bool)
        for (leaf, place), part in zip(self.places(), self.matched(what, value), strict=True):
            kept = jnp.zeros_like(x[place]) if rate else x[place]
            if isinstance(part, list | tuple) and leaf.shape == (len(part),):
                blanks[place] = [entry is None for entry in part]
                part = [kept[i] if entry is None else entry for i, entry in enumerate(part)]
            if part is None and leaf.path:
                blanks[place] = True
                parts.append(kept)
            else:
                parts.append(leaf.encoded(_fitted(what, leaf, part, x.dtype, rate), x.dtype, jnp))
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts), blanks


_ALLOWED = (jnp.floating, jnp.integer, jnp.bool_, jax.dtypes.prng_key)


def real_result(what: str, value: Any, dtype: Any) -> Array:
    """What a callback returned, as real numbers."""
    array = _array(what, value)
    if array.dtype == bool or jnp.iscomplexobj(array):
        raise TypeError(f"{what} must return real numbers, but returned {array.dtype}.")
    return array.astype(dtype)


def _array(what: str, value: Any) -> Array:
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must return an array, but returned {value!r}.") from error


def _fitted(what: str, leaf: Leaf, value: Any, dtype: Any, rate: bool) -> Array:
    own = f"{what}, for the leaf {leaf.name!r}," if leaf.path else what
    array = real_result(own, value, dtype) if leaf.dtype is None else _array(own, value)
    if leaf.dtype is not None and (rate or jnp.issubdtype(array.dtype, jnp.inexact)):
        raise NotWhole(what, leaf)
    # With a single entry, a scalar and a vector mean the same.
    if array.shape != leaf.shape and not (math.prod(leaf.shape) == 1 and array.shape in ((), (1,))):
        hint = " For a batch, use vmap." if len(leaf.shape) > 1 and not leaf.path else ""
        raise ValueError(
            f"{own} must return the state's shape {leaf.shape}, but returned shape "
            f"{array.shape}.{hint}"
        )
    return array.reshape(leaf.shape)
