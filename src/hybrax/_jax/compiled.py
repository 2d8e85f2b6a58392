"""`jit` for trees that mix arrays with functions, names and other static leaves."""

import collections
import contextlib
import functools
import logging
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTreeDef

from .arrays import is_traced
from .devices import EXPLICIT_AXES, full_precision
from .internals import background_work, under_jit
from .threads import submitted

T = TypeVar("T")

# A program is dropped with the functions it was made from. This bounds those that are not.
PROGRAMS_KEPT = 128
_CONSTANTS = (bool, int, float, complex, str, bytes, type(None), np.generic)
_OPAQUE = (types.FunctionType, types.ModuleType, type(jax.jit(abs)), jax.Array, logging.Logger)


def _snapshot(leaves: Sequence[object], nodes: Sequence[object]) -> tuple[Hashable, list[object]]:
    """A key for static values, and the objects that it names by `id` so as not to keep them alive.

    An ordinary object is compiled in with the values it holds, so these are part of the key:
    otherwise a run after `model.k = 2` would silently use the old `k`. The variables that a
    function reads are not.
    """
    key: list[object] = []
    named: list[object] = []
    pending = [*leaves, *nodes]
    seen: dict[int, int] = {}
    for index, value in enumerate(pending):
        if isinstance(value, _CONSTANTS):
            # `repr` tells 0.0 from -0.0, and makes NaN equal to itself.
            plain = value.item() if isinstance(value, np.generic) else value  # No print options.
            key.append((type(value), value if isinstance(value, int | bytes) else repr(plain)))
        elif isinstance(value, _OPAQUE):
            key.append(id(value))
            named.append(value)
        elif isinstance(value, np.ndarray) and value.dtype != object:
            key.append((value.shape, value.dtype.str, hash(value.tobytes())))
        elif type(value) is not tuple and seen.setdefault(id(value), index) != index:
            key.append((seen[id(value)],))
        else:
            parts = _parts(value)
            pending += parts
            key.append((type(value), len(parts)))
            # An object may hold more than can be seen, so only its own equality can match it.
            if index < len(leaves) or isinstance(value, type):
                owner = value.__self__ if isinstance(value, types.MethodType) else value
                by_value = owner is value and type(value).__eq__ is not object.__eq__
                with contextlib.suppress(TypeError):
                    if by_value:
                        key.append(frozenset([value]))
                        continue
                key.append(id(owner))
                named.append(owner)
    return tuple(key), named


def _parts(value: object) -> Sequence[object]:
    """What `value` holds: its items, its attributes and those of its class."""
    if type(value) is list or type(value) is tuple:
        return value
    if type(value) is dict:
        return [*value, *value.values()]
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, type):
        classes = [vars(base) for base in value.__mro__ if base.__module__ != "builtins"]
        return [x for names in classes for name, x in names.items() if not name.startswith("__")]
    parts: list[object] = [type(value), getattr(value, "__dict__", None)]
    with contextlib.suppress(Exception):
        # What `pickle` would store covers slots, containers and extension types.
        parts += [list(x) if isinstance(x, Iterator) else x for x in value.__reduce_ex__(4)[1:]]
    return parts


@functools.lru_cache(PROGRAMS_KEPT)
def _users_nodes(structure: PyTreeDef) -> list[object]:
    """The class and the static data of each node in a tree that is of a user's class."""
    nodes: list[object] = []
    pending = [structure]
    for tree in pending:
        pending += tree.children()
        node = tree.node_data()
        if node and node[0].__module__.partition(".")[0] not in ("builtins", "hybrax"):
            nodes += node
    return nodes


class _Lent:
    """Hands the static part of the arguments to a jitted function, for one call.

    Each static part has its own jitted function, so to `jit` all of these are equal. It keeps them
    in its cache, so they are emptied after the call, or they would keep the user's objects alive.
    """

    def __init__(self, structure: PyTreeDef, leaves: dict[int, object]) -> None:
        self.structure, self.leaves = structure, leaves

    def empty(self) -> None:
        del self.structure, self.leaves

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Lent)


class _Entry(NamedTuple):
    """The function for one static part, and references to the objects whose ids are in its key."""

    jitted: jax.stages.Wrapped
    references: list[object]


def _is_dynamic(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float)


class compiled(Generic[T]):
    """Compiles `function`. Arrays and Python floats are traced, so changing one never recompiles.

    Other leaves are static, integers among them, since they may be sizes.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function
        self._programs: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()

    def __call__(self, *args: object) -> T:
        with self._prepared(args) as (jitted, static, dynamic):
            if not jax.debug_infs.value:
                return jitted(static, dynamic)[0]
            with jax.debug_infs(False):  # Results are padded with inf.
                return jitted(static, dynamic)[0]

    def ahead(self, *args: object, options: Mapping[str, str | bool]) -> tuple[Callable[..., T], T]:
        """Starts to compile for `args`, which may hold shapes for arrays, on another thread.

        Returns the function to call, and the shapes of its result. Inside a transformation there
        is nothing to compile yet, and JAX allows no `options` for XLA.
        """
        with self._prepared(args, (jax.ShapeDtypeStruct,)) as (jitted, static, dynamic):
            traced = jitted.trace(static, dynamic)
        # JAX makes a further input of each tracer that the function closes over.
        closes_over = len(traced.jaxpr.in_avals) > len(jax.tree.leaves(dynamic))
        if under_jit() or closes_over or is_traced(args, traced.jaxpr.consts):
            return self, traced.out_info[0]
        pool = ThreadPoolExecutor(1)
        executable = submitted(pool, traced.lower().compile, {**options})
        pool.shutdown(wait=False)

        def run(*args: object) -> T:
            dynamic = [x if _is_dynamic(x) else None for x in jax.tree.leaves(args)]
            return executable.result()(dynamic)[0]

        return run, traced.out_info[0]

    @contextlib.contextmanager
    def _prepared(
        self, args: object, stand_ins: tuple[type, ...] = ()
    ) -> Iterator[tuple[jax.stages.Wrapped, _Lent, list[object]]]:
        """The jitted function for the static part of `args`, and its two arguments."""
        leaves, structure = jax.tree.flatten(args)
        dynamic = [x if _is_dynamic(x) or isinstance(x, stand_ins) else None for x in leaves]
        fixed = {i: leaf for i, leaf in enumerate(leaves) if dynamic[i] is None}
        snapshot, named = _snapshot([*fixed.values()], _users_nodes(structure))
        key, programs = (structure, tuple(fixed), snapshot), self._programs
        programs[key] = entry = programs.pop(key, None) or self._entry(key, named)
        if len(programs) > PROGRAMS_KEPT:
            programs.popitem(last=False)
        static = _Lent(structure, fixed)
        try:
            yield entry.jitted, static, dynamic
        except Exception as error:
            meshes = (jax.typeof(x).sharding.mesh for x in dynamic if isinstance(x, jax.Array))
            told = EXPLICIT_AXES in (str(error), *getattr(error, "__notes__", ()))
            if not told and any(mesh.explicit_axes for mesh in meshes):
                error.add_note(EXPLICIT_AXES)  # JAX's own message names no remedy.
            raise
        finally:
            static.empty()

    def _entry(self, key: Hashable, named: list[object]) -> _Entry:
        def hybrax(static: _Lent, dynamic: list[object]) -> tuple[T, Array]:
            leaves = [static.leaves.get(index, leaf) for index, leaf in enumerate(dynamic)]
            with full_precision():
                result = self._function(*jax.tree.unflatten(static.structure, leaves))
            return result, background_work()

        def watched(value: object) -> object:
            # Its id must not be reused while the entry lasts.
            try:
                return weakref.ref(value, lambda _: self._programs.pop(key, None))
            except TypeError:
                return value

        return _Entry(jax.jit(hybrax, static_argnums=0), [*map(watched, named)])
