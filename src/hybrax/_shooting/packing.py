"""A tree of many small arrays as a few vectors, since each array of a call costs microseconds."""

import functools
import math
from typing import Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array

from .._jax.arrays import is_traced
from .._jax.tree import Tree, static

T = TypeVar("T")
Types: TypeAlias = tuple[tuple[tuple[int, ...], np.dtype], ...]  # Each leaf's shape and dtype.


class Packed(Generic[T], Tree):
    """The leaves of a tree of type T, end to end in one vector for each dtype."""

    vectors: dict[str, Array | np.ndarray]
    structure: PyTreeDef = static()
    types: Types = static()

    @staticmethod
    def of(tree: T) -> "Packed[T]":
        """`tree`, whose leaves must all be arrays."""
        leaves, structure = jax.tree.flatten(tree)
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        parts: dict[str, list[np.ndarray]] = {}
        for leaf, (name, _) in zip(leaves, _places(types), strict=True):
            flat = leaf.ravel()
            parts.setdefault(name, []).append(flat.view(name) if flat.dtype.kind == "c" else flat)
        join = jnp.concatenate if is_traced(leaves) else np.concatenate
        return Packed({name: join(own) for name, own in parts.items()}, structure, types)

    def opened(self) -> T:
        """The tree, in NumPy unless it is traced. Stacked vectors give stacked leaves."""
        vectors = self.vectors if is_traced(self) else jax.tree.map(np.asarray, self.vectors)
        leaves = []
        for (shape, dtype), (name, place) in zip(self.types, _places(self.types), strict=True):
            flat = vectors[name][..., place]
            flat = flat.view(dtype) if dtype.kind == "c" else flat
            leaves.append(flat.reshape(flat.shape[:-1] + shape))
        return jax.tree.unflatten(self.structure, leaves)


@functools.lru_cache(64)
def _places(types: Types) -> list[tuple[str, slice]]:
    """The vector of each leaf, and where in it the leaf lies. A complex number is two reals."""
    places, ends = [], dict[str, int]()
    for shape, dtype in types:
        stored = np.finfo(dtype).dtype if dtype.kind == "c" else dtype
        start = ends.get(stored.name, 0)
        ends[stored.name] = start + math.prod(shape) * dtype.itemsize // stored.itemsize
        places.append((stored.name, slice(start, ends[stored.name])))
    return places
