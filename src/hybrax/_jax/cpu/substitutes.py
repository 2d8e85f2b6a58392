"""Equivalents, made of operations that a kernel can hold, of those that it cannot.

They are put in after all differentiation and batching, so only their values matter.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..internals import ClosedJaxpr, Equation, ShapedArray, aval_of, eval_jaxpr, jaxpr_as_fun
from . import factorisations
from .safety import CUMULATIVE, LARGEST_REDUCTION, REDUCTIONS, Combine, dot_sizes

T = TypeVar("T")

# Past these sizes a library saves more time than the kernel does: the side of a matrix to factor,
# the multiplications in a product of matrices, and the length of a list to sort.
LARGEST_FACTORISATION = 32
LARGEST_PRODUCT = 2**19
LONGEST_SORT = 128


class _LinearSolveParts(Protocol[T]):
    """Something of each function that a `custom_linear_solve` holds."""

    matvec: T
    vecmat: T
    solve: T

    def __iter__(self) -> Iterator[T]: ...


def substitute(equation: Equation) -> Callable[..., object] | None:
    """A function that computes the same as `equation`, if there is one worth using."""
    name, params = equation.primitive.name, equation.params
    types = [*map(aval_of, equation.invars)]
    if equation.effects:
        return None
    if name == "call_hi_primitive":
        return functools.partial(equation.primitive.to_lojax, **params)
    if name == "remat2":
        return functools.partial(eval_jaxpr, params["jaxpr"], ())
    if name == "custom_linear_solve":
        return functools.partial(_linear_solve, **params)
    if not all(isinstance(x, ShapedArray) and x.size > 0 for x in types):
        return None
    if name in ("lu", "cholesky", "triangular_solve"):
        *_, rows, columns = types[0].shape
        fits = rows == columns <= LARGEST_FACTORISATION and types[0].dtype.kind == "f"
        return functools.partial(getattr(factorisations, name), **params) if fits else None
    if name == "lu_pivots_to_permutation":
        return functools.partial(factorisations.lu_pivots_to_permutation, **params)
    if name == "dot_general":
        dimensions, dtype = params["dimension_numbers"], aval_of(equation.outvars[0]).dtype
        sizes = dot_sizes(types[0], types[1], dimensions)
        fits = math.prod(sizes) <= LARGEST_PRODUCT and dtype.kind != "b"
        return functools.partial(_dot, dimensions=dimensions, dtype=dtype) if fits else None
    if name in REDUCTIONS and types[0].size > LARGEST_REDUCTION:
        return functools.partial(_reduce, combine=REDUCTIONS[name], axes=tuple(params["axes"]))
    if name in CUMULATIVE and types[0].size > LARGEST_REDUCTION:
        return functools.partial(_accumulate, combine=CUMULATIVE[name], **params)
    if name.startswith("scatter") and math.prod(types[1].shape[:-1]) > 1:
        return functools.partial(_scatter, params=params) if types[0].size < 2**31 else None
    if name == "sort" and types[0].shape[params["dimension"]] <= LONGEST_SORT:
        return functools.partial(_sort, **params) if types[0].dtype.kind != "c" else None
    return None


def _linear_solve(
    *args: Array, const_lengths: _LinearSolveParts[int], jaxprs: _LinearSolveParts[ClosedJaxpr]
) -> list[Array]:
    start = const_lengths.matvec + const_lengths.vecmat
    constants = args[start : start + const_lengths.solve]
    return jaxpr_as_fun(jaxprs.solve)(*constants, *args[sum(const_lengths) :])


@functools.partial(jax.jit, static_argnames=("dimensions", "dtype"))
def _dot(a: Array, b: Array, *, dimensions: lax.DotDimensionNumbers, dtype: np.dtype) -> Array:
    """A `dot_general` as a sum of products if it is small, and else one vector at a time."""
    a, b = a.astype(dtype), b.astype(dtype)
    inner, batch = dimensions
    count, rows, length, columns = dot_sizes(a, b, dimensions)
    free = [
        [axis for axis in range(x.ndim) if axis not in (*inner[i], *batch[i])]
        for i, x in enumerate((a, b))
    ]
    shape = [a.shape[axis] for axis in (*batch[0], *free[0])] + [b.shape[axis] for axis in free[1]]

    def matrices(x: Array, i: int) -> Array:
        return x.transpose(*batch[i], *free[i], *inner[i]).reshape(count, -1, length)

    def times(x: Array, i: int, vector: Array) -> Array:
        """Leaves the larger operand as it lies, since to transpose it costs more than this."""
        vector = vector.reshape([x.shape[axis] for axis in inner[i]])
        return lax.dot_general(x, vector, ((inner[i], range(vector.ndim)), ((), ())))

    small = count * rows * length * columns <= LARGEST_REDUCTION
    if small or rows == columns == 1 or dtype.kind != "f":
        result = jnp.sum(matrices(a, 0)[:, :, None] * matrices(b, 1)[:, None], 3, dtype)
    elif count > 1:
        result = lax.map(lambda pair: pair[0] @ pair[1].T, (matrices(a, 0), matrices(b, 1)))
    elif rows <= columns:
        result = lax.map(functools.partial(times, b, 1), matrices(a, 0)[0])
    else:
        result = lax.map(functools.partial(times, a, 0), matrices(b, 1)[0]).reshape(columns, rows).T
    return result.reshape(shape)


@functools.partial(jax.jit, static_argnames=("combine", "axes"))
def _reduce(x: Array, *, combine: Combine, axes: tuple[int, ...]) -> Array:
    """A reduction as a product with ones, or else as a loop over the reduced entries."""
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    if combine is lax.add and x.dtype.kind == "f":
        shape = [x.shape[axis] for axis in kept]
        if math.prod(shape) == 1:
            side = math.isqrt(x.size) + 1
            square = jnp.pad(x.ravel(), (0, side**2 - x.size)).reshape(side, side)
            return square.sum(0).sum().reshape(shape)
        ones = jnp.ones([x.shape[axis] for axis in axes], x.dtype)
        return lax.dot_general(x, ones, ((axes, range(len(axes))), ((), ())))
    rows = x.transpose(*axes, *kept).reshape(-1, *(x.shape[axis] for axis in kept))
    return lax.scan(lambda total, row: (combine(total, row), None), rows[0], rows[1:])[0]


def _accumulate(x: Array, *, combine: Combine, axis: int, reverse: bool) -> Array:
    def include(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        total = jnp.where(state[0], combine(state[1], row), row)
        return (jnp.array(True), total), total

    rows = jnp.moveaxis(x, axis, 0)
    _, totals = lax.scan(include, (jnp.array(False), rows[0]), rows, reverse=reverse)
    return jnp.moveaxis(totals, 0, axis)


def _scatter(operand: Array, indices: Array, updates: Array, *, params: Mapping[str, Any]) -> Array:
    """A scatter, one entry at a time. The matching gather tells where each entry goes."""
    numbers = params["dimension_numbers"]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = (updates.shape[axis] for axis in numbers.update_window_dims)
    places = lax.gather(
        lax.iota(jnp.int32, operand.size).reshape(operand.shape),
        indices,
        lax.GatherDimensionNumbers(
            offset_dims=numbers.update_window_dims,
            collapsed_slice_dims=numbers.inserted_window_dims,
            start_index_map=numbers.scatter_dims_to_operand_dims,
            operand_batching_dims=numbers.operand_batching_dims,
            start_indices_batching_dims=numbers.scatter_indices_batching_dims,
        ),
        [1 if axis in dropped else next(window) for axis in range(operand.ndim)],
        mode="clip" if params["mode"] == lax.GatherScatterMode.CLIP else "fill",
        fill_value=-1,
    )

    def put(entries: Array, update: tuple[Array, Array]) -> tuple[Array, None]:
        place, new = update
        old = lax.dynamic_index_in_dim(entries, place, 0, False, allow_negative_indices=False)
        if params["update_jaxpr"] is not None:
            (new,) = eval_jaxpr(params["update_jaxpr"], params["update_consts"], old, new)
        new = lax.select(place >= 0, new, old)
        entries = lax.dynamic_update_index_in_dim(
            entries, new, place, 0, allow_negative_indices=False
        )
        return entries, None

    entries, _ = lax.scan(put, operand.ravel(), (places.ravel(), updates.ravel()))
    return entries.reshape(operand.shape)


def _sort(*operands: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    """A stable sort that counts the entries before each one. NaN comes last."""
    lists = [jnp.moveaxis(x, dimension, -1) for x in operands]
    index = lax.iota(jnp.int32, lists[0].shape[-1])
    before = index[:, None] > index
    for key in reversed(lists[:num_keys]):
        this, other = key[..., :, None], key[..., None, :]
        less = (other < this) | ((other == other) & (this != this))
        before = less | (before & ((other == this) | ((other != other) & (this != this))))
    ranks = jnp.sum(before, -1, jnp.int32)
    order = jnp.sum(jnp.where(ranks[..., None, :] == index[:, None], index, 0), -1, jnp.int32)
    ordered = (jnp.take_along_axis(x, order, -1, mode="promise_in_bounds") for x in lists)
    return [jnp.moveaxis(x, -1, dimension) for x in ordered]
