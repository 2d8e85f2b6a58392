"""Runs the members of a batch together, in the SIMD lanes of a kernel.

`vmap` puts the members on the first axis, which leaves the few entries of a state for the vector
units, and it runs every branch. Here they lie along the last axis, and a branch is run only if some
member takes it. This comes after all differentiation, so only the values matter.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..internals import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Literal,
    apply,
    aval_of,
    equations,
    marker_p,
    scanned,
)
from ..rewrite import interpret
from .safety import CONTROL_FLOW, REDUCTIONS, Combine, obstacles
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
# These make a copy for every lane: of their results, or for a product, of its factors.
_SPREADING = _ELEMENTWISE | {"concatenate", "cond", "dot_general", "stack"}


class _Condition(enum.Enum):
    """The labels that mark the condition of a loop that may run in lanes."""

    ANY_MEMBER = enum.auto()
    IF_ALONE = enum.auto()


def any_member(running: Array) -> Array:
    """Marks the condition of a loop whose body does nothing for a member that has ended.

    In lanes, the loop runs while the condition holds for any member.
    """
    return marker_p.bind(running, label=_Condition.ANY_MEMBER)


def if_alone(possible: Array) -> Array:
    """Marks the condition of a loop that is only a shortcut.

    In lanes the loop is left out, since the members that cannot take it would have to wait.
    """
    return marker_p.bind(possible, label=_Condition.IF_ALONE)


def _labels(loop: Equation) -> set[_Condition]:
    """The labels in the condition of a `while`."""
    condition = equations(loop.params["cond_jaxpr"].jaxpr)
    return {equation.params["label"] for equation in condition if equation.primitive is marker_p}


def fits(jaxpr: Jaxpr) -> bool:
    """Whether `jaxpr` gains by lanes. Its loops must be those of `any_member` or `if_alone`."""

    def fit(equation: Equation) -> bool:
        name = equation.primitive.name
        if name == "while":
            return bool(_labels(equation))
        spread = equation.invars if name == "dot_general" else equation.outvars
        return name not in _SPREADING or all(aval_of(v).size <= LARGEST_ARRAY for v in spread)

    return not jaxpr.effects and not obstacles(jaxpr) and all(map(fit, equations(jaxpr)))


def in_lanes(closed: ClosedJaxpr, mask: Sequence[bool], *args: Array) -> list[Array]:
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


class _Own(NamedTuple):
    """A value that each member has its own of, along the last axis."""

    array: Array


# Any other value is shared by all the members.
_Value = _Own | Array | np.ndarray
# Where a slice starts, on each axis.
_Corner = Sequence[Array | np.int32]


class _Lanes(NamedTuple):
    """Evaluates jaxprs for so many `lanes`.

    A method with a primitive's name is its rule. One that returns None leaves the work to `vmap`.
    """

    lanes: int

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Array:
        """`value` for each member, broadcast to `shape`."""
        array = _with_lanes(value)
        return jnp.broadcast_to(
            array, (*(array.shape[:-1] if shape is None else shape), self.lanes)
        )

    def call(self, closed: ClosedJaxpr, args: Sequence[_Value]) -> list[_Value]:
        def constant(literal: Literal) -> _Value:
            return np.asarray(literal.val, aval_of(literal).dtype)

        return interpret(closed.jaxpr, [*closed.consts, *args], constant, self.equation)

    def equation(self, equation: Equation, args: list[_Value]) -> Sequence[_Value]:
        name, params = equation.primitive.name, equation.params
        if not any(isinstance(arg, _Own) for arg in args):
            return apply(equation, *args)
        if name == "while" and _Condition.IF_ALONE in _labels(equation):
            return args[params["cond_nconsts"] + params["body_nconsts"] :]
        if equation.primitive is marker_p and params["label"] is _Condition.ANY_MEMBER:
            return [jnp.any(_with_lanes(args[0]))]
        if name in CALLS:
            return self.call(params[CALLS[name]], args)
        if name in CONTROL_FLOW:
            return getattr(self, f"_{name}")(*args, **params)
        shape, results = aval_of(equation.outvars[0]).shape, None
        if name in _ELEMENTWISE:
            results = apply(equation, *(self.spread(arg, shape) for arg in args))
        elif name in REDUCTIONS:
            results = [_reduced(REDUCTIONS[name], equation, _with_lanes(args[0]))]
        elif hasattr(self, name):
            results = getattr(self, name)(*args, **params)
        if results is None:
            axes = [-1 if isinstance(arg, _Own) else None for arg in args]
            arrays = (arg.array if isinstance(arg, _Own) else arg for arg in args)
            results = jax.vmap(functools.partial(apply, equation), axes, -1)(*arrays)
        return [*map(_Own, results)]

    def broadcast_in_dim(
        self, x: _Own, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
    ) -> list[Array]:
        axes = (*broadcast_dimensions, len(shape))
        return [lax.broadcast_in_dim(x.array, (*shape, self.lanes), axes)]

    def concatenate(self, *parts: _Value, dimension: int) -> list[Array]:
        return [lax.concatenate([*map(self.spread, parts)], dimension)]

    def stack(self, *parts: _Value, axis: int) -> list[Array]:
        return [jnp.stack([*map(self.spread, parts)], axis)]

    def reshape(
        self, x: _Own, *, new_sizes: Sequence[int], dimensions: Sequence[int] | None, **_: object
    ) -> list[Array]:
        order = dimensions and (*dimensions, len(dimensions))
        return [lax.reshape(x.array, (*new_sizes, self.lanes), order)]

    def transpose(self, x: _Own, *, permutation: Sequence[int]) -> list[Array]:
        return [lax.transpose(x.array, (*permutation, len(permutation)))]

    def dot_general(
        self, a: _Value, b: _Value, *, dimension_numbers: lax.DotDimensionNumbers, **_: object
    ) -> list[Array] | None:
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

    def dynamic_slice(
        self, operand: _Value, *starts: _Value, slice_sizes: Sequence[int]
    ) -> list[Array] | None:
        # A shared array may be a large table. It is read where it lies, and never spread.
        x = _with_lanes(operand)
        sizes = (*slice_sizes, x.shape[-1])
        places = self._places(x, starts, sizes)
        if places is None and not isinstance(operand, _Own):
            return None  # `vmap` makes it a gather.
        if places is None:

            def read(corner: list[Array], result: Array) -> Array:
                part = lax.dynamic_slice(x, corner, (*slice_sizes, 1))
                return _updated(result, part, [*[np.int32(0)] * len(starts), corner[-1]])

            return [self._lane_by_lane(starts, read, jnp.zeros(sizes, x.dtype))]
        (_, result), *others = ((flag, lax.dynamic_slice(x, at, sizes)) for flag, at in places)
        for flag, part in others:
            result = jnp.where(flag, part, result)
        return [self.spread(_Own(result))]

    def dynamic_update_slice(self, operand: _Value, new: _Value, *starts: _Value) -> list[Array]:
        x, update = self.spread(operand), self.spread(new)
        places = self._places(x, starts, update.shape)
        if places is None:

            def write(corner: list[Array], x: Array) -> Array:
                part = lax.dynamic_slice_in_dim(
                    update, corner[-1], 1, update.ndim - 1, allow_negative_indices=False
                )
                return _updated(x, part, corner)

            return [self._lane_by_lane(starts, write, x)]
        for flag, at in places:
            kept = jnp.where(flag, update, lax.dynamic_slice(x, at, update.shape))
            x = lax.dynamic_update_slice(x, update if flag is True else kept, at)
        return [x]

    def _places(
        self, x: Array, starts: Sequence[_Value], sizes: Sequence[int]
    ) -> list[tuple[Array | bool, _Corner]] | None:
        """Each corner that a slice can have, after the members whose it is, if there are few."""
        places: list[tuple[Array | bool, _Corner]] = [(True, ())]
        for start, room in zip(starts, np.subtract(x.shape, sizes).tolist(), strict=False):
            options: list[tuple[Array | bool, Array | np.int32]]
            if isinstance(start, _Own):
                own = jnp.clip(start.array, 0, room)
                options = [(own == i, np.int32(i)) for i in range(min(room, WRITTEN_OUT) + 1)]
            else:
                options = [(True, jnp.asarray(start).astype(np.int32))]
            places = [(a if b is True else a & b, (*at, i)) for a, at in places for b, i in options]
            if len(places) > WRITTEN_OUT:
                return None
        return [(flag, (*at, np.int32(0))) for flag, at in places]

    def _lane_by_lane(
        self, starts: Sequence[_Value], change: Callable[[list[Array], Array], Array], x: Array
    ) -> Array:
        """`x` after `change(corner, x)` for each lane. A corner is its `starts`, then the lane."""

        def one(lane: Array, x: Array) -> Array:
            own = [s.array[lane] if isinstance(s, _Own) else jnp.asarray(s) for s in starts]
            return change([start.astype(np.int32) for start in [*own, lane]], x)

        return lax.fori_loop(np.int32(0), np.int32(self.lanes), one, x)

    def _cond(
        self, index: _Value, *args: _Value, branches: Sequence[ClosedJaxpr], **_: object
    ) -> list[_Own]:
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
        self,
        *args: _Value,
        cond_nconsts: int,
        body_nconsts: int,
        cond_jaxpr: ClosedJaxpr,
        body_jaxpr: ClosedJaxpr,
    ) -> list[_Own]:
        tests, constants = args[:cond_nconsts], args[cond_nconsts : cond_nconsts + body_nconsts]
        results = lax.while_loop(
            lambda carry: self.call(cond_jaxpr, [*tests, *map(_Own, carry)])[0],
            lambda carry: [
                *map(self.spread, self.call(body_jaxpr, [*constants, *map(_Own, carry)]))
            ],
            [*map(self.spread, args[cond_nconsts + body_nconsts :])],
        )
        return [*map(_Own, results)]

    def _scan(
        self, *args: _Value, jaxpr: ClosedJaxpr, length: int, reverse: bool, **params: object
    ) -> list[_Value]:
        num_consts, num_carry = scanned(params)
        split = num_consts + num_carry
        constants, carry, xs = args[:num_consts], args[num_consts:split], args[split:]
        own = _dependent(
            jaxpr.jaxpr, [isinstance(arg, _Own) for arg in args], num_consts, num_carry
        )

        def arrays(values: Sequence[_Value], flags: Sequence[bool]) -> list[_Value]:
            return [self.spread(v) if flag else v for v, flag in zip(values, flags, strict=False)]

        def values(arrays: Sequence[_Value], flags: Sequence[bool]) -> list[_Value]:
            return [
                _Own(jnp.asarray(a)) if flag else a for a, flag in zip(arrays, flags, strict=True)
            ]

        def body(carry: list[_Value], row: list[_Value]) -> tuple[list[_Value], list[Array]]:
            results = self.call(jaxpr, [*constants, *values([*carry, *row], own[num_consts:])])
            return arrays(results[:num_carry], own[num_consts:]), [
                *map(self.spread, results[num_carry:])
            ]

        start, rows = arrays(carry, own[num_consts:]), arrays(xs, own[split:])
        last, ys = lax.scan(body, start, rows, length, reverse)
        return [*values(last, own[num_consts:split]), *map(_Own, ys)]


def _with_lanes(value: _Value) -> Array:
    """`value` with a last axis for the lanes, whose length is one if it is shared."""
    return value.array if isinstance(value, _Own) else jnp.asarray(value)[..., None]


def _updated(x: Array, part: Array, corner: _Corner) -> Array:
    return lax.dynamic_update_slice(x, part, corner, allow_negative_indices=False)


def _dependent(jaxpr: Jaxpr, own: list[bool], constants: int, carried: int) -> list[bool]:
    """Which inputs of a scan's body come to differ between the members, if those `own` do."""

    def differ(equation: Equation, inputs: list[bool]) -> list[bool]:
        return [any(inputs)] * len(equation.outvars)

    own = own.copy()
    for _ in range(carried):
        results = interpret(jaxpr, [False] * len(jaxpr.constvars) + own, lambda _: False, differ)
        for i in range(carried):
            own[constants + i] |= results[i]
    return own


def _folded(combine: Combine, rows: Array) -> Array:
    return functools.reduce(combine, [rows[i] for i in range(len(rows))])


def _reduced(combine: Combine, equation: Equation, x: Array) -> Array:
    axes = tuple(equation.params["axes"])
    if not 0 < math.prod(x.shape[axis] for axis in axes) <= WRITTEN_OUT:
        return apply(equation, x)[0]
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return _folded(combine, x.reshape(-1, *x.shape[len(axes) :]))
