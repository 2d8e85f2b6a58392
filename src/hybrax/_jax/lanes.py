"""Runs the members of a batch together, each in a *lane*: of a CPU's vector units, or of a GPU.

`vmap` puts the members on the first axis, which leaves the few entries of a state for the vector
units. It runs every branch, and in each iteration of a loop it selects between the old and the new
carry, whole buffers included. Here the members lie along the last axis, and a branch is run only if
some member takes it. A mask of the *active* members goes down into branches and loops. It keeps the
others from holding a loop up, and from writing to a buffer, which then needs no selection.

This comes after all differentiation, so only the values matter.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .arrays import at
from .cpu.safety import CONTROL_FLOW, REDUCTIONS, Combine
from .cpu.sharing import CALLS
from .internals import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Literal,
    apply,
    aval_of,
    equations,
    jaxprs_in_params,
    marker_p,
    scanned,
)
from .rewrite import interpret

WRITTEN_OUT = 16  # A reduction or a choice among this many entries is written out.
# With larger arrays than this, a member's own entries fill the vector units.
LARGEST_ARRAY = 1024
CHEAP_BRANCH = 12  # With no more operations, it costs less than asking whether to run it.
SHORTCUT_GAIN = 16  # An iteration of a shortcut is about this many times cheaper than another.

ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type
    copy cos cosh div eq erf exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic
    lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh xor
    """.split()
)
_SHORTCUT = "shortcut"


def shortcut(possible: Array) -> Array:
    """Marks the condition of a loop that is only a shortcut.

    In lanes the members that cannot take it have to wait. So it ends once too few are left in it. A
    kernel leaves it out, since there it would gain less than it costs to compile.
    """
    return marker_p.bind(possible, label=_SHORTCUT)


def _is_shortcut(loop: Equation) -> bool:
    return any(e.primitive is marker_p for e in equations(loop.params["cond_jaxpr"].jaxpr))


def in_lanes(
    closed: ClosedJaxpr, mask: Sequence[bool], *args: Array, in_kernel: bool = False
) -> list[Array]:
    """A closed jaxpr for each member. The `mask`ed arguments and the results have them last.

    What is to be `in_kernel` on the CPU gets no gather or scatter for a member's own rows.
    """
    values = [_Own(arg) if own else arg for arg, own in zip(args, mask, strict=True)]
    run = _Lanes(args[list(mask).index(True)].shape[-1], in_kernel)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return [*map(run.spread, run.call(closed, values))]


class _Own(NamedTuple):
    """A value that each member has its own of, along the last axis."""

    array: Array


# Any other value is shared by all the members.
_Value = _Own | Array | np.ndarray
# Where a slice starts, on each axis.
_Corner = Sequence[Array | np.int32]


class _Lanes(NamedTuple):
    """Evaluates jaxprs for so many `lanes`, of which those that are `active` matter, or else all.

    A method with a primitive's name is its rule. One that returns None leaves the work to `vmap`.
    """

    lanes: int
    in_kernel: bool
    active: Array | None = None

    def having(self, flags: _Value) -> Array:
        """The active members that have these `flags`."""
        return self.spread(flags) if self.active is None else self.active & self.spread(flags)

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
        if name == "while" and _is_shortcut(equation):
            if self.in_kernel:
                return args[params["cond_nconsts"] + params["body_nconsts"] :]
            quorum = jnp.sum(self.having(np.array(True)), dtype=np.int32) // SHORTCUT_GAIN
            return self._while(*args, **params, quorum=quorum)
        if name in CALLS:
            return self.call(params[CALLS[name]], args)
        if name == "remat2":
            return self.call(ClosedJaxpr(params["jaxpr"], ()), args)
        if name in CONTROL_FLOW:
            return getattr(self, f"_{name}")(*args, **params)
        results = None
        if name in ELEMENTWISE:
            shape = aval_of(equation.outvars[0]).shape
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
        if max(math.prod(_with_lanes(x).shape[:-1]) for x in (a, b)) > LARGEST_ARRAY:
            return None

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
        if places is None and not self.in_kernel:
            last = len(starts)
            numbers = lax.GatherDimensionNumbers(tuple(range(last)), (last,), (*range(last + 1),))
            corners = self._corners(x, starts, sizes)
            return [lax.gather(x, corners, numbers, (*slice_sizes, 1), mode="promise_in_bounds")]
        if places is None:

            def read(corner: list[Array], result: Array) -> Array:
                part = lax.dynamic_slice(x, corner, (*slice_sizes, 1))
                return _updated(result, part, [*[np.int32(0)] * len(starts), corner[-1]])

            return [self._lane_by_lane(starts, read, jnp.zeros(sizes, x.dtype))]
        (_, result), *others = ((flag, lax.dynamic_slice(x, c, sizes)) for flag, c in places)
        for flag, part in others:
            result = jnp.where(flag, part, result)
        return [self.spread(_Own(result))]

    def dynamic_update_slice(self, operand: _Value, new: _Value, *starts: _Value) -> list[Array]:
        x, update = self.spread(operand), self.spread(new)
        places = self._places(x, starts, update.shape)
        active = self.active if _is_buffer(x.shape[:-1]) else None
        if places is None and not self.in_kernel:
            last, corners = len(starts), self._corners(x, starts, update.shape)
            numbers = lax.ScatterDimensionNumbers(tuple(range(last)), (last,), (*range(last + 1),))
            corners = corners if active is None else jnp.where(active[:, None], corners, -1)
            return [lax.scatter(x, corners, update, numbers, mode="drop")]
        if places is None:

            def write(corner: list[Array], x: Array) -> Array:
                part = at(update, corner[-1], update.ndim - 1)[..., None]
                if active is not None:
                    old = lax.dynamic_slice(x, corner, part.shape, allow_negative_indices=False)
                    part = jnp.where(at(active, corner[-1]), part, old)
                return _updated(x, part, corner)

            return [self._lane_by_lane(starts, write, x)]
        for flag, corner in places:
            flag = flag if active is None else flag & active
            kept = jnp.where(flag, update, lax.dynamic_slice(x, corner, update.shape))
            x = lax.dynamic_update_slice(x, update if flag is True else kept, corner)
        return [x]

    def _corners(self, x: Array, starts: Sequence[_Value], sizes: Sequence[int]) -> Array:
        """A row for each lane: where its slice of `x` starts, and then its own number."""
        rooms = zip(starts, np.subtract(x.shape, sizes).tolist(), strict=False)
        own = [jnp.clip(self.spread(start), 0, room).astype(np.int32) for start, room in rooms]
        return jnp.stack([*own, jnp.arange(self.lanes, dtype=np.int32)], 1)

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
            places = [(a if b is True else a & b, (*c, i)) for a, c in places for b, i in options]
            if len(places) > WRITTEN_OUT:
                return None
        return [(flag, (*corner, np.int32(0))) for flag, corner in places]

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
        def run(active: Array | None, i: int) -> list[Array]:
            return [*map(self.spread, self._replace(active=active).call(branches[i], args))]

        if not isinstance(index, _Own):
            runs = [functools.partial(run, self.active, i) for i in range(len(branches))]
            return [*map(_Own, lax.switch(index, runs))]
        sizes = [sum(1 for _ in equations(branch.jaxpr)) for branch in branches]
        first, *others = np.argsort(sizes).tolist()
        chosen = jnp.clip(index.array, 0, len(branches) - 1)
        results = run(self.having(_Own(chosen == first)), first)
        for i in others:
            own = self.having(_Own(chosen == i))

            def taken(results: list[Array], own: Array = own, i: int = i) -> list[Array]:
                pairs = zip(run(own, i), results, strict=True)
                return [jnp.where(chosen == i, *pair) for pair in pairs]

            if sizes[i] <= CHEAP_BRANCH:
                results = taken(results)
            else:
                results = lax.cond(jnp.any(own), taken, lambda r: r, results)
        return [*map(_Own, results)]

    def _while(
        self,
        *args: _Value,
        cond_nconsts: int,
        body_nconsts: int,
        cond_jaxpr: ClosedJaxpr,
        body_jaxpr: ClosedJaxpr,
        quorum: Array | None = None,
    ) -> list[_Own]:
        tests, constants = args[:cond_nconsts], args[cond_nconsts : cond_nconsts + body_nconsts]
        sources = _updated_from(body_jaxpr.jaxpr)

        def running(lanes: _Lanes, carry: list[Array]) -> tuple[Array, list[Array]]:
            (flags,) = lanes.call(cond_jaxpr, [*tests, *map(_Own, carry)])
            return lanes.having(flags), carry

        def body(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            (active, carry), own = state, self._replace(active=state[0])
            results = map(self.spread, own.call(body_jaxpr, [*constants, *map(_Own, carry)]))
            carry = [
                new if source == body_nconsts + i else jnp.where(active, new, old)
                for i, (new, old, source) in enumerate(zip(results, carry, sources, strict=True))
            ]
            return running(own, carry)

        start = running(self, [*map(self.spread, args[cond_nconsts + body_nconsts :])])

        def goes_on(state: tuple[Array, list[Array]]) -> Array:
            active = state[0]
            return jnp.any(active) if quorum is None else jnp.sum(active, dtype=np.int32) > quorum

        return [*map(_Own, lax.while_loop(goes_on, body, start)[1])]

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


def _is_buffer(shape: tuple[int, ...]) -> bool:
    """Whether only the active members update an array of this shape."""
    return math.prod(shape) > WRITTEN_OUT


def _updated_from(jaxpr: Jaxpr) -> list[int | None]:
    """For each result, the number of an input that it still equals in lanes that are not active."""

    def sources(equation: Equation, inputs: list[int | None]) -> Sequence[int | None]:
        name, count = equation.primitive.name, len(equation.outvars)
        if name == "while":
            return inputs[len(inputs) - count :]
        if name == "dynamic_update_slice" and _is_buffer(aval_of(equation.invars[0]).shape):
            return inputs[:1]
        if name in CALLS:
            (inner,) = jaxprs_in_params(equation.params)
            return [None if i is None else inputs[i] for i in _updated_from(inner)]
        return [None] * count

    inputs = [*[None] * len(jaxpr.constvars), *range(len(jaxpr.invars))]
    return interpret(jaxpr, inputs, lambda _: None, sources)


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
