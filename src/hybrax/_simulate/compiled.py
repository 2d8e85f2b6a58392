"""`jit` for trees that mix arrays with functions, names and other static leaves."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


class _ByIdentity:
    """Makes an unhashable leaf a key of the compilation cache."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _is_dynamic(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Compiles `function`. Arrays and Python floats are traced, so changing one never recompiles.

    Other leaves are static, integers among them, since they may be sizes.
    """

    @functools.partial(jax.jit, static_argnums=0)
    def hybrax(static: Any, dynamic: list[Any]) -> T:
        structure, fixed = static
        leaves = [
            leaf if key is None else key.value if isinstance(key, _ByIdentity) else key[1]
            for leaf, key in zip(dynamic, fixed, strict=True)
        ]
        return function(*jax.tree.unflatten(structure, leaves))

    @functools.wraps(function)
    def call(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        dynamic, fixed = [], []
        for leaf in leaves:
            traced = _is_dynamic(leaf)
            dynamic.append(leaf if traced else None)
            key = (type(leaf), leaf) if isinstance(leaf, Hashable) else _ByIdentity(leaf)
            fixed.append(None if traced else key)
        return hybrax((structure, tuple(fixed)), dynamic)

    return call
