"""`jit` for trees that mix arrays with functions, names and other static leaves."""

import dataclasses
import functools
import types
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import numpy as np

T = TypeVar("T")


# How deep to look into an object for changed values. It also ends cycles.
DEPTH = 6
_CONSTANTS = (bool, int, float, complex, str, bytes, type(None), np.generic)
_CODE = (type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType)


class _Static:
    """A static leaf as a key of the compilation cache.

    An ordinary object is compiled in with the values it holds, so these are part of the key:
    otherwise a run after `model.k = 2` would silently use the old `k`.
    """

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
        except TypeError:
            value = _Identity(value)
        self.key = (type(self.value), value, _contents(self.value, DEPTH))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and other.key == self.key


def _contents(value: Any, depth: int) -> Hashable:
    """A snapshot of the data that `value` holds. The variables a function reads are not in it."""
    if isinstance(value, _CONSTANTS):
        return repr(value)  # Tells 1 from 1.0, and makes NaN equal to itself.
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hash(value.tobytes())
    if isinstance(value, (jax.Array, *_CODE)):
        return _Identity(value)
    if depth == 0:
        return None
    parts: Iterable[Any]
    if isinstance(value, types.MethodType):
        parts = [value.__self__]
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, Mapping):
        parts = [*value.keys(), *value.values()]
    elif isinstance(value, list | tuple):
        parts = value
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    else:
        parts = getattr(value, "__dict__", {}).values()
    return tuple(_contents(part, depth - 1) for part in parts)


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def _is_dynamic(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float)


def _split(args: tuple[Any, ...], stand_ins: tuple[type, ...] = ()) -> tuple[Any, list[Any]]:
    leaves, structure = jax.tree.flatten(args)
    fixed = tuple(
        None if _is_dynamic(leaf) or isinstance(leaf, stand_ins) else _Static(leaf)
        for leaf in leaves
    )
    dynamic = [leaf if key is None else None for leaf, key in zip(leaves, fixed, strict=True)]
    return (structure, fixed), dynamic


class compiled(Generic[T]):
    """Compiles `function`. Arrays and Python floats are traced, so changing one never recompiles.

    Other leaves are static, integers among them, since they may be sizes.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        def hybrax(static: Any, dynamic: list[Any]) -> T:
            structure, fixed = static
            leaves = [
                leaf if key is None else key.value for leaf, key in zip(dynamic, fixed, strict=True)
            ]
            return function(*jax.tree.unflatten(structure, leaves))

        self._jitted = jax.jit(hybrax, static_argnums=0)

    def __call__(self, *args: Any) -> T:
        return self._jitted(*_split(args))

    def ahead(self, *args: Any, options: dict[str, Any]) -> tuple[Callable[..., T], T]:
        """Starts to compile for `args`, which may hold shapes for arrays, on another thread.

        Returns the function to call, and the shapes of its result. Inside a transformation there
        is nothing to compile yet, and JAX allows no `options` for XLA.
        """
        traced = self._jitted.trace(*_split(args, (jax.ShapeDtypeStruct,)))
        values = jax.tree.leaves((args, traced.jaxpr.consts, jax.lax.iota(np.int32, 1)))
        if any(isinstance(value, jax.core.Tracer) for value in values):
            return self, traced.out_info
        pool = ThreadPoolExecutor(1)
        executable = pool.submit(traced.lower().compile, options)
        pool.shutdown(wait=False)
        return lambda *args: executable.result()(_split(args)[1]), traced.out_info
