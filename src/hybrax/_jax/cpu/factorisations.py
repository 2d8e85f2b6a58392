"""LAPACK's routines for small real matrices, from operations that a kernel can hold.

Each takes the parameters and gives the results of the JAX primitive of its name. Tiny matrices are
written out entry by entry, which is several times faster than a loop.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import at

T = TypeVar("T")

WRITTEN_OUT = 3


def _over_batch(function: Callable[..., T], *matrices: Array) -> T:
    for _ in matrices[0].shape[:-2]:
        function = jax.vmap(function)
    return function(*matrices)


def _count(n: int) -> Int[Array, " n"]:
    return lax.iota(jnp.int32, n)


def _loop(n: int, body: Callable[[Array, T], T], start: T) -> T:
    return lax.fori_loop(jnp.int32(0), jnp.int32(n), body, start)


def _swapped(rows: Array, i: Array, j: Array) -> Array:
    row = lax.broadcasted_iota(jnp.int32, rows.shape, 0)
    return jnp.where(row == i, at(rows, j), jnp.where(row == j, at(rows, i), rows))


@jax.jit
def lu(a: Float[Array, "*batch n n"]) -> tuple[Array, Array, Array]:
    """L and U in one matrix, the row swapped in at each step, and the permutation of the rows."""
    return _over_batch(_lu_written_out if a.shape[-1] <= WRITTEN_OUT else _lu_looped, a)


def _lu_written_out(a: Float[Array, "n n"]) -> tuple[Array, Array, Array]:
    n = len(a)
    # Each row carries its first position along, as a last entry.
    rows = [[*(a[i, j] for j in range(n)), jnp.int32(i)] for i in range(n)]
    pivots = []
    for k in range(n):
        pivot, largest = jnp.int32(k), jnp.abs(rows[k][k])
        for i in range(k + 1, n):
            size = jnp.abs(rows[i][k])
            pivot, largest = jnp.where(size > largest, i, pivot), jnp.maximum(size, largest)
        pivots.append(pivot)
        for i in range(k + 1, n):
            swap = functools.partial(lax.select, pivot == i)
            rows[k], rows[i] = [*map(swap, rows[i], rows[k])], [*map(swap, rows[k], rows[i])]
        for row in rows[k + 1 :]:
            row[k] /= jnp.where(rows[k][k] == 0, 1, rows[k][k])
            for j in range(k + 1, n):
                row[j] -= row[k] * rows[k][j]
    factors = jnp.stack([entry for row in rows for entry in row[:n]]).reshape(n, n)
    return factors, jnp.stack(pivots), jnp.stack([row[n] for row in rows])


def _lu_looped(a: Float[Array, "n n"]) -> tuple[Array, Array, Array]:
    index = _count(len(a))

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, pivots, order = state
        pivot = lax.argmax(jnp.where(index >= k, jnp.abs(at(a, k, 1)), -1), 0, jnp.int32)
        a = _swapped(a, k, pivot)
        top = at(a, k)
        weights = (at(a, k, 1) / jnp.where(at(top, k) == 0, 1, at(top, k)))[:, None]
        below = jnp.where(index > k, a - weights * top, jnp.where(index == k, weights, a))
        a = jnp.where(index[:, None] > k, below, a)
        return a, jnp.where(index == k, pivot, pivots), _swapped(order, k, pivot)

    return _loop(len(a), eliminate, (a, index, index))


def lu_pivots_to_permutation(pivots: Int[Array, "*batch k"], *, permutation_size: int) -> Array:
    """The order in which the swaps of `lu` leave the rows."""
    index = _count(permutation_size)

    def permutation(pivots: Array) -> Array:
        return _loop(len(pivots), lambda k, order: _swapped(order, k, at(pivots, k)), index)

    return jnp.vectorize(permutation, signature="(k)->(n)")(pivots)


@jax.jit
def cholesky(a: Float[Array, "*batch n n"]) -> Array:
    """The lower factor, from the lower triangle, or NaN if `a` is not positive definite."""
    index = _count(a.shape[-1])

    def eliminate(k: Array, a: Array) -> Array:
        column = at(a, k, 1)
        column /= jnp.sqrt(at(column, k))
        rest = jnp.where(index > k, a - column[:, None] * column, a)
        return jnp.where(index == k, column[:, None], rest)

    def factor(a: Array) -> Array:
        lower = jnp.where(index[:, None] >= index, _loop(len(a), eliminate, a), 0)
        return jnp.where(jnp.all((lower > 0) | (index[:, None] != index)), lower, jnp.nan)

    return _over_batch(factor, a)


@functools.partial(
    jax.jit, static_argnames=("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal")
)
def triangular_solve(
    a: Float[Array, "*batch n n"],
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """The solution of `a x = b` or `x a = b`, by substitution."""
    n = a.shape[-1]
    if transpose_a == left_side:
        a, lower = a.mT, not lower

    def written_out(a: Array, b: Array) -> Array:
        rows: dict[int, Array] = {}
        for i in range(n) if lower else reversed(range(n)):
            row = b[i]
            for j, known in rows.items():
                row -= a[i, j] * known
            rows[i] = row if unit_diagonal else row / a[i, i]
        return jnp.stack([rows[i] for i in range(n)])

    def looped(a: Array, b: Array) -> Array:
        index = _count(n)[:, None]

        def substitute(step: Array, b: Array) -> Array:
            k = step if lower else n - 1 - step
            column = at(a, k, 1)
            known = at(b, k) if unit_diagonal else at(b, k) / at(column, k)
            rest = jnp.where(index > k if lower else index < k, b - column[:, None] * known, b)
            return jnp.where(index == k, known, rest)

        return _loop(n, substitute, b)

    solve = written_out if n <= WRITTEN_OUT else looped
    return _over_batch(solve, a, b) if left_side else _over_batch(solve, a, b.mT).mT
