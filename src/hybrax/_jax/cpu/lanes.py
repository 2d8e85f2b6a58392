"""Runs the members of a batch together, in the SIMD lanes of a kernel.

`vmap` puts the members on the first axis, which leaves the few entries of a state for the vector
units, and it runs every branch. Here they lie along the last axis, and a branch is run only if some
member takes it. This comes after all differentiation, so only the values matter.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..internals import Literal, apply, equations, scanned
from .safety import obstacles
from .sharing import CALLS

LANES = 64  # Enough to hide the cost of starting a loop, and few enough to stay in the cache.
FEWEST_MEMBERS = 16
WRITTEN_OUT = 16  # A reduction or a choice among this many entries is written out.
# With larger arrays than this, a member's own entries fill the vector units.
LARGEST_ARRAY = 1024
CHEAP_BRANCH = 12  # With no more operations, it costs less than asking whether to run it.

_ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type
    copy cos cosh div eq erf exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic
    lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh xor
    """.split()
)
# These copy a shared array to every lane: their results, or the factors of a product.
_SPREADING = _ELEMENTWISE | {"concatenate", "cond", "dot_general", "stack"}
_REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}


@jax.jit
def any_member(running: Array) -> Array:
    """The condition of a loop whose body does nothing for a member that has ended."""
    return running.astype(np.int8) > 0


@jax.jit
def if_alone(possible: Array) -> Array:
    """The condition of a loop that is only a shortcut. In lanes, members would wait for it."""
    return possible.astype(np.int8) > 0


def fits(jaxpr: Any) -> bool:
    """Whether `jaxpr` gains by lanes. Its loops must be those of `any_member` or `if_alone`."""

    def fit(equation: Any) -> bool:
        name = equation.primitive.name
        if name == "while":
            return _calls(equation.params["cond_jaxpr"], "any_member", "if_alone")
        spread = equation.invars if name == "dot_general" else equation.outvars
        return name not in _SPREADING or all(v.aval.size <= LARGEST_ARRAY for v in spread)

    return not jaxpr.effects and not obstacles(jaxpr) and all(map(fit, equations(jaxpr)))


def in_lanes(closed: Any, mask: Sequence[bool], *args: Array) -> list[Array]:
    """A closed jaxpr for each member. The `mask`ed arguments and the results have them in front."""
    count = len(next(arg for arg, own in zip(args, mask, strict=True) if own))
    blocks = -(-count // LANES)
    lanes = 8 * -(-count // (8 * blocks))

    def laid_out(members: Array) -> Array:
        filler = jnp.repeat(members[-1:], blocks * lanes - count, 0)
        members = jnp.concatenate([members, filler]).reshape(blocks, lanes, *members.shape[1:])
        return jnp.moveaxis(members, 1, -1)

    def block(members: list[Array]) -> list[Array]:
        supply, run = iter(members), _Lanes(lanes)
        values = [_Own(next(supply)) if own else arg for arg, own in zip(args, mask, strict=True)]
        return [*map(run.spread, run.call(closed, values))]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        results = lax.map(block, [laid_out(a) for a, own in zip(args, mask, strict=True) if own])
    return [jnp.moveaxis(x, -1, 1).reshape(blocks * lanes, *x.shape[1:-1])[:count] for x in results]


def _is_call(equation: Any, *names: str) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] in names


def _calls(closed: Any, *names: str) -> bool:
    return any(_is_call(equation, *names) for equation in equations(closed.jaxpr))


class _Own(NamedTuple):
    """A value that each member has its own of. Any other is shared."""

    array: Array


class _Lanes(NamedTuple):
    """Evaluates jaxprs for so many `lanes`. A method with a primitive's name is its rule."""

    lanes: int

    def spread(self, value: Any, shape: tuple[int, ...] | None = None) -> Array:
        """`value` for each member, broadcast to `shape`."""
        array = value.array if isinstance(value, _Own) else jnp.asarray(value)[..., None]
        return jnp.broadcast_to(
            array, (*(array.shape[:-1] if shape is None else shape), self.lanes)
        )

    def call(self, closed: Any, args: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

        def read(v: Any) -> Any:
            kind: Any = v.aval
            return np.asarray(v.val, kind.dtype) if isinstance(v, Literal) else known[v]

        for equation in jaxpr.eqns:
            results = self.equation(equation, [*map(read, equation.invars)])
            known.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def equation(self, equation: Any, args: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if not any(isinstance(arg, _Own) for arg in args):
            return apply(equation, *args)
        if name == "while" and _calls(params["cond_jaxpr"], "if_alone"):
            return args[params["cond_nconsts"] + params["body_nconsts"] :]
        if _is_call(equation, "any_member"):
            return [jnp.any(args[0].array)]
        if name in CALLS:
            return self.call(params[CALLS[name]], args)
        if name in ("cond", "while", "scan"):
            return getattr(self, f"_{name}")(*args, **params)
        shape, results = equation.outvars[0].aval.shape, None
        if name in _ELEMENTWISE:
            results = apply(equation, *(self.spread(arg, shape) for arg in args))
        elif name in _REDUCTIONS:
            results = [_reduced(_REDUCTIONS[name], equation, args[0].array)]
        elif hasattr(self, name):
            results = getattr(self, name)(*args, **params)
        if results is None:
            axes = [-1 if isinstance(arg, _Own) else None for arg in args]
            arrays = (arg.array if isinstance(arg, _Own) else arg for arg in args)
            results = jax.vmap(functools.partial(apply, equation), axes, -1)(*arrays)
        return [*map(_Own, results)]

    def broadcast_in_dim(self, x: _Own, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
        axes = (*broadcast_dimensions, len(shape))
        return [lax.broadcast_in_dim(x.array, (*shape, self.lanes), axes)]

    def concatenate(self, *parts: Any, dimension: int) -> Any:
        return [lax.concatenate([*map(self.spread, parts)], dimension)]

    def stack(self, *parts: Any, axis: int) -> Any:
        return [jnp.stack([*map(self.spread, parts)], axis)]

    def reshape(self, x: _Own, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
        order = dimensions and (*dimensions, len(dimensions))
        return [lax.reshape(x.array, (*new_sizes, self.lanes), order)]

    def transpose(self, x: _Own, *, permutation: Any) -> Any:
        return [lax.transpose(x.array, (*permutation, len(permutation)))]

    def dot_general(self, a: Any, b: Any, *, dimension_numbers: Any, **_: Any) -> Any:
        inner, batch = dimension_numbers

        def arranged(i: int, x: Array) -> Array:
            free = [axis for axis in range(x.ndim - 1) if axis not in (*inner[i], *batch[i])]
            x = x.transpose(*inner[i], *batch[i], *free, x.ndim - 1)
            return x.reshape(-1, *x.shape[len(inner[i]) :])

        left, right = arranged(0, self.spread(a)), arranged(1, self.spread(b))
        start, rows, columns = 1 + len(batch[0]), left.ndim - 1, right.ndim - 1
        left = jnp.expand_dims(left, [*range(rows, rows + columns - start)])
        right = jnp.expand_dims(right, [*range(start, rows)])
        return [_folded(lax.add, left * right)] if len(left) else None

    def dynamic_slice(self, x: Any, *starts: Any, slice_sizes: Any) -> Any:
        # A shared array may be a large table. It is read where it lies, and never spread.
        shared = not isinstance(x, _Own)
        x = jnp.asarray(x)[..., None] if shared else x.array
        sizes = (*slice_sizes, x.shape[-1])
        places = self._places(x, starts, sizes)
        if places is None and shared:
            return None  # `vmap` makes it a gather.
        if places is None:
            blank = jnp.zeros(sizes, x.dtype)
            return [
                self._by_lane(
                    starts, blank, lambda at, _: lax.dynamic_slice(x, at, (*slice_sizes, 1))
                )
            ]
        (_, result), *others = ((flag, lax.dynamic_slice(x, at, sizes)) for flag, at in places)
        for flag, part in others:
            result = jnp.where(flag, part, result)
        return [self.spread(_Own(result))]

    def dynamic_update_slice(self, x: Any, update: Any, *starts: Any) -> Any:
        x, update = self.spread(x), self.spread(update)
        places = self._places(x, starts, update.shape)
        if places is None:
            return [
                self._by_lane(
                    starts,
                    x,
                    lambda _, lane: lax.dynamic_slice_in_dim(update, lane, 1, -1 % update.ndim),
                    True,
                )
            ]
        for flag, at in places:
            kept = jnp.where(flag, update, lax.dynamic_slice(x, at, update.shape))
            x = lax.dynamic_update_slice(x, update if flag is True else kept, at)
        return [x]

    def _places(self, x: Array, starts: Sequence[Any], sizes: Any) -> list[Any] | None:
        """Each place that a slice can start at, and the members whose it is, if they are few."""
        places: list[Any] = [(True, ())]
        for start, room in zip(starts, np.subtract(x.shape, sizes).tolist(), strict=False):
            options: list[Any]
            if isinstance(start, _Own):
                own = jnp.clip(start.array, 0, room)
                options = [(own == i, np.int32(i)) for i in range(min(room, WRITTEN_OUT) + 1)]
            else:
                options = [(True, jnp.asarray(start).astype(np.int32))]
            places = [(a if b is True else a & b, (*at, i)) for a, at in places for b, i in options]
            if len(places) > WRITTEN_OUT:
                return None
        return [(flag, (*at, np.int32(0))) for flag, at in places]

    def _by_lane(
        self, starts: Any, into: Array, part: Callable[..., Array], placed: bool = False
    ) -> Array:
        """Writes `part(start, lane)` of each lane `into` an array: at its start, if `placed`."""

        def one(lane: Array, into: Array) -> Array:
            at = [s.array[lane] if isinstance(s, _Own) else jnp.asarray(s) for s in starts]
            at = [*(start.astype(np.int32) for start in [*at, lane])]
            corner: Any = at if placed else [*[np.int32(0)] * len(starts), at[-1]]
            return lax.dynamic_update_slice(
                into, part(at, lane), corner, allow_negative_indices=False
            )

        return lax.fori_loop(np.int32(0), np.int32(self.lanes), one, into)

    def _cond(self, index: Any, *args: Any, branches: Any, **_: Any) -> list[Any]:
        runs = [lambda b=b: [*map(self.spread, self.call(b, args))] for b in branches]
        if not isinstance(index, _Own):
            return [*map(_Own, lax.switch(index, runs))]
        sizes = [sum(1 for _ in equations(branch.jaxpr)) for branch in branches]
        first, *others = np.argsort(sizes).tolist()
        results, chosen = runs[first](), jnp.clip(index.array, 0, len(runs) - 1)
        for i in others:

            def taken(results: list[Array], i: int = i) -> list[Array]:
                return [
                    jnp.where(chosen == i, *pair) for pair in zip(runs[i](), results, strict=True)
                ]

            cheap = sizes[i] <= CHEAP_BRANCH
            results = (
                taken(results)
                if cheap
                else lax.cond(jnp.any(chosen == i), taken, lambda r: r, results)
            )
        return [*map(_Own, results)]

    def _while(
        self, *args: Any, cond_nconsts: int, body_nconsts: int, cond_jaxpr: Any, body_jaxpr: Any
    ) -> list[Any]:
        tests, constants = args[:cond_nconsts], args[cond_nconsts : cond_nconsts + body_nconsts]
        results = lax.while_loop(
            lambda carry: self.call(cond_jaxpr, [*tests, *map(_Own, carry)])[0],
            lambda carry: [
                *map(self.spread, self.call(body_jaxpr, [*constants, *map(_Own, carry)]))
            ],
            [*map(self.spread, args[cond_nconsts + body_nconsts :])],
        )
        return [*map(_Own, results)]

    def _scan(self, *args: Any, jaxpr: Any, length: int, reverse: bool, **params: Any) -> list[Any]:
        num_consts, num_carry = scanned(params)
        split = num_consts + num_carry
        constants, carry, xs = args[:num_consts], args[num_consts:split], args[split:]
        own = _dependent(
            jaxpr.jaxpr, [isinstance(arg, _Own) for arg in args], num_consts, num_carry
        )

        def arrays(values: Sequence[Any], flags: Sequence[bool]) -> list[Array]:
            return [self.spread(v) if flag else v for v, flag in zip(values, flags, strict=False)]

        def values(arrays: Sequence[Array], flags: Sequence[bool]) -> list[Any]:
            return [_Own(a) if flag else a for a, flag in zip(arrays, flags, strict=True)]

        def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            results = self.call(jaxpr, [*constants, *values([*carry, *row], own[num_consts:])])
            return arrays(results[:num_carry], own[num_consts:]), [
                *map(self.spread, results[num_carry:])
            ]

        start, rows = arrays(carry, own[num_consts:]), arrays(xs, own[split:])
        last, ys = lax.scan(body, start, rows, length, reverse)
        return [*values(last, own[num_consts:split]), *map(_Own, ys)]


def _dependent(jaxpr: Any, own: list[bool], constants: int, carried: int) -> list[bool]:
    """Which inputs of a scan's body come to differ between the members."""
    for _ in range(carried):
        reached = {v for v, flag in zip(jaxpr.invars, own, strict=True) if flag}

        def differs(v: Any, reached: set[Any] = reached) -> bool:
            return not isinstance(v, Literal) and v in reached

        for equation in jaxpr.eqns:
            reached.update(equation.outvars if any(map(differs, equation.invars)) else ())
        after = [False] * constants + [*map(differs, jaxpr.outvars[:carried])] + [False] * len(own)
        own = [a or b for a, b in zip(own, after, strict=False)]
    return own


def _folded(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    return functools.reduce(combine, [rows[i] for i in range(len(rows))])


def _reduced(combine: Callable[[Array, Array], Array], equation: Any, x: Array) -> Array:
    axes = tuple(equation.params["axes"])
    if not 0 < math.prod(x.shape[axis] for axis in axes) <= WRITTEN_OUT:
        return apply(equation, x)[0]
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return _folded(combine, x.reshape(-1, *x.shape[len(axes) :]))
