"""What is optimised: the user's choice of it, as one vector with bounds and units."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import KeyPath
from jaxtyping import Array, Float, PyTree

from .._jax.arrays import is_traced
from .._jax.tree import Tree
from .._simulate.arguments import numbers

Flat = Float[Array, " variables"]

# The entries of a parameter this short are taken to have units of their own.
SHORT_VECTOR = 8
# A part of the controls, x0 or the policy is no smaller than this much of the largest part.
# Otherwise a guess that is nearly zero would hardly move, and look converged.
LEAST_SHARE = 1e-3
# A part that tends to zero keeps this much of its size from one stage to the next.
SHRINK = 0.1


class Variables(Tree):
    """The first guess, split into its `free` and `fixed` leaves, and bounds on the free ones.

    Both are dicts with the keys controls, policy, x0, params and t1.
    """

    free: dict[str, PyTree]
    fixed: dict[str, PyTree]
    lower: Flat
    upper: Flat

    @staticmethod
    def of(guess: dict[str, PyTree], requests: dict[str, PyTree], dtype: np.dtype) -> "Variables":
        """Frees the leaves of `guess` that `requests` names, each within its bounds."""
        free, fixed, lower, upper = {}, {}, [], []
        for name in sorted(guess):
            pairs, structure = jax.tree_util.tree_flatten_with_path(guess[name])
            _require_known(name, requests[name], [_names(path) for path, _ in pairs])
            chosen: list[Array | None] = []
            # As elsewhere in Equinox, the Python floats in a module are settings.
            real = eqx.is_inexact_array if name == "policy" else _is_inexact
            for path, leaf in pairs:
                request, named = _request_for(requests[name], _names(path))
                if request is False or not (named or real(leaf)):
                    chosen.append(None)
                    continue
                label = name + jax.tree_util.keystr(path)
                value = _finite(label, leaf).astype(dtype)
                low, high = _limits(label, request, value)
                chosen.append(jnp.clip(value, low, high))
                lower.append(low.ravel())
                upper.append(high.ravel())
            rest = [leaf if c is None else None for (_, leaf), c in zip(pairs, chosen, strict=True)]
            free[name], fixed[name] = (jax.tree.unflatten(structure, x) for x in (chosen, rest))
        if sum(len(low) for low in lower) == 0:
            raise ValueError(
                "There is nothing to optimise. Give controls, a policy with array leaves, "
                "free_x0, free_params or free_t1."
            )
        return Variables(free, fixed, jnp.concatenate(lower), jnp.concatenate(upper))

    @property
    def guess(self) -> Flat:
        """The first guess."""
        return ravel_pytree(self.free)[0]

    def tree(self, z: Flat) -> dict[str, PyTree]:
        """The free leaves at `z`, under the keys that have any."""
        parts = ravel_pytree(self.free)[1](z)
        return {name: part for name, part in parts.items() if jax.tree.leaves(part)}

    def at(self, z: Flat) -> dict[str, PyTree]:
        """All leaves at `z`."""
        free = self.tree(z)
        return {
            name: eqx.combine(free[name], fixed) if name in free else fixed
            for name, fixed in self.fixed.items()
        }

    @property
    def intervals(self) -> int:
        """The number of intervals of the control, or 1 without one."""
        return 1 if self.free["controls"] is None else self.free["controls"].shape[0]

    def kinds(self) -> "Kinds":
        """What each variable is. It depends on no value."""
        names, groups, count = [], [np.zeros(0, int)], 0
        for name in sorted(self.free):
            for leaf in jax.tree.leaves(self.free[name]):
                if name == "controls":
                    group = np.tile(np.arange(leaf.shape[1]), leaf.shape[0])
                elif name == "x0" or (name == "params" and leaf.size <= SHORT_VECTOR):
                    group = np.arange(leaf.size)
                else:
                    group = np.zeros(leaf.size, int)
                names += [name] * leaf.size
                groups.append(count + group)
                count += group.max(initial=-1) + 1
        return Kinds(np.array(names), np.concatenate(groups))


class Kinds(NamedTuple):
    """The argument that each variable belongs to, and its group of those with the same units."""

    names: np.ndarray
    groups: np.ndarray

    @property
    def sharing(self) -> np.ndarray:
        """The size of each variable's group."""
        return np.bincount(self.groups)[self.groups]

    def sizes(self, z: np.ndarray, width: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """The typical size of each variable near `z`. `previous` is zero at first."""
        sizes = np.sqrt(np.bincount(self.groups, z**2)[self.groups] / self.sharing)
        for name in ("controls", "x0", "policy"):
            part = (self.names == name) & (sizes > 0)
            sizes[part] = np.maximum(sizes[part], LEAST_SHARE * sizes[part].max(initial=0))
        unknown = np.where(previous > 0, previous, np.where(width > 0, np.minimum(width, 1), 1))
        return np.where(sizes > 0, np.maximum(sizes, SHRINK * previous), unknown)


def _is_inexact(leaf: object) -> bool:
    # Equinox's `is_inexact_array_like` calls the `__jax_array__` of a tracer, which is None.
    return eqx.is_inexact_array(leaf) or isinstance(leaf, float | complex)


def _names(path: KeyPath) -> tuple[Hashable, ...]:
    """The keys, attributes and indices along a path into a tree."""
    return tuple(
        next(getattr(key, field) for field in ("key", "name", "idx") if hasattr(key, field))
        for key in path
    )


def _as_mapping(request: PyTree) -> Mapping[Hashable, PyTree] | None:
    if hasattr(request, "_asdict"):
        return request._asdict()
    if isinstance(request, str):
        return {request: True}
    if isinstance(request, list | tuple | set) and all(isinstance(x, str) for x in request):
        return dict.fromkeys(request, True)
    return request if isinstance(request, Mapping) else None


def _request_for(request: PyTree, names: tuple[Hashable, ...]) -> tuple[PyTree, bool]:
    """The part of `request` that covers one leaf, and whether it names that very leaf."""
    depth = 0
    while (mapping := _as_mapping(request)) is not None:
        request = mapping.get(names[depth], False) if depth < len(names) else False
        depth += 1
    return False if request is None else request, depth == len(names) > 0


def _require_known(what: str, request: PyTree, paths: list[tuple[Hashable, ...]]) -> None:
    for name, part in (_as_mapping(request) or {}).items():
        below = [path[1:] for path in paths if path[:1] == (name,)]
        if not below:
            known = ", ".join(dict.fromkeys(repr(path[0]) for path in paths if path))
            raise ValueError(f"There is no {name!r} in {what} to free. It has: {known or 'none'}.")
        _require_known(f"{what}[{name!r}]", part, below)


def _finite(label: str, leaf: PyTree) -> Array:
    value = numbers(label, leaf)
    if not is_traced(value) and not np.all(np.isfinite(value)):
        raise ValueError(f"The first guess for {label} must be finite.")
    return jnp.asarray(value)


def _limits(label: str, request: PyTree, value: Array) -> tuple[Array, Array]:
    """The bounds that `request` puts on `value`. An entry that stays fixed has equal bounds."""
    if isinstance(request, tuple | list) and request and all(map(_is_flag, request)):
        request = np.asarray(request)
    if _is_flag(request) or getattr(request, "dtype", None) == np.dtype(bool):
        movable = _fitted(f"The mask of {label}", jnp.asarray(request), value)
        return jnp.where(movable, -jnp.inf, value), jnp.where(movable, jnp.inf, value)
    if isinstance(request, tuple):
        return box(label, request, value)
    if isinstance(request, list) and value.ndim > 0 and len(request) == len(value):
        rows = [_limits(f"{label}[{i}]", part, value[i]) for i, part in enumerate(request)]
        return jnp.stack([low for low, _ in rows]), jnp.stack([high for _, high in rows])
    raise TypeError(
        f"To free {label}, give True, a tuple (lower, upper), or a list with True, False or such "
        f"a tuple for each entry. Got {request!r}."
    )


def _is_flag(value: object) -> bool:
    return isinstance(value, bool | np.bool_)


def _fitted(what: str, array: Array, like: Array | np.ndarray | jax.ShapeDtypeStruct) -> Array:
    try:
        return jnp.broadcast_to(array, like.shape)
    except ValueError:
        raise ValueError(f"{what} has shape {array.shape}, not {like.shape}.") from None


def box(
    label: str, bounds: PyTree, like: Array | np.ndarray | jax.ShapeDtypeStruct
) -> tuple[Array, Array]:
    """`bounds`, a pair in which None is no bound, as two arrays shaped like `like`."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"The bounds on {label} must be a pair (lower, upper): got {bounds!r}.")

    def side(what: str, bound: PyTree, default: float) -> Array:
        array = jnp.asarray(numbers(what, default if bound is None else bound))
        return _fitted(what, array.astype(like.dtype), like)

    with jax.ensure_compile_time_eval():
        lower = side(f"The lower bound on {label}", bounds[0], -np.inf)
        upper = side(f"The upper bound on {label}", bounds[1], np.inf)
    if not is_traced(lower, upper) and not np.all(np.asarray(lower) <= np.asarray(upper)):
        raise ValueError(f"The lower bound on {label} must not be above the upper: got {bounds}.")
    return lower, upper
