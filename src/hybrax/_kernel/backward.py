"""Reverse mode for a `Loop`, in memory that does not grow with its length.

Write an iteration's index in base `BLOCK`. Its carry is stored on the level of its lowest digit
that is not zero, in the row of that digit. So the tape always holds the latest block in full, and
ever sparser checkpoints before it. A loop of up to BLOCKᵏ iterations is replayed k times.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from .program import is_float, merge

BLOCK = 256
LEVELS = 4  # Enough for any int32.
UNKNOWN = 2**31 - 1  # The length of the loop, until the first replay has found it.


def row(buffer: Array, index: Array) -> Array:
    """`buffer[index]`, with the index clamped."""
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False, allow_negative_indices=False)


def put(buffer: Array, value: Array, index: Array) -> Array:
    """`buffer` with `value` in row `index`, which is clamped."""
    return lax.dynamic_update_index_in_dim(buffer, value, index, 0, allow_negative_indices=False)


def _floats(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf)]


def _with_floats(tree: PyTree, floats: Sequence[Array]) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, merge(floats, [is_float(x) for x in leaves], leaves))


def _inner(values: Sequence[Array], cotangents: Sequence[Array | None]) -> Array:
    """The sum of each value times its cotangent, whose gradient is the pullback."""
    terms = [
        jnp.sum(value * cotangent).astype(float)
        for value, cotangent in zip(values, cotangents, strict=True)
        if cotangent is not None
    ]
    return sum(terms, jnp.zeros((), float))


def _place(index: Array) -> tuple[Array, Array]:
    """The row of the tape for an iteration, and the spacing of the iterations on its level."""

    def checkpoint() -> tuple[Array, Array]:
        place, spacing = jnp.int32(0), jnp.int32(1)
        for level in range(1, LEVELS):
            on_level = index % BLOCK**level == 0
            place = jnp.where(on_level, level * BLOCK + index // BLOCK**level % BLOCK, place)
            spacing = jnp.where(on_level, BLOCK**level, spacing)
        return place, spacing

    # Outside a branch, XLA would copy this arithmetic into the access to every leaf of the carry.
    digit = index & (BLOCK - 1)
    return lax.cond(digit == 0, checkpoint, lambda: (digit, jnp.int32(1)))


class _Sweep(NamedTuple):
    """The backward sweep, between two blocks."""

    limit: Int[Array, ""]  # The iterations from this one on are reversed.
    tape: PyTree
    adjoint: list[Array]  # The cotangent of the carry at `limit`.
    gradient: list[Array]


def sweep_back(
    build: Callable[[list[Array]], Any],
    varied: list[Array],
    cotangents: Sequence[Array | None],
    order: int,
) -> list[Array]:
    """The cotangents of `varied`, given those of the results of the loop `build(varied)`."""
    loop = build(varied)
    first = loop.start()
    count = len(jax.tree.leaves(jax.eval_shape(loop.finish, first)))
    seeds, buffer_seeds = cotangents[:count], cotangents[count:]

    def recall(tape: PyTree, index: Array) -> PyTree:
        place, _ = _place(index)
        return jax.tree.map(lambda rows: row(rows, place), tape)

    def gradients(objective: Any, carry: PyTree) -> tuple[list[Array], list[Array]]:
        return jax.grad(
            lambda floats, varied: objective(build(varied), _with_floats(carry, floats)), (0, 1)
        )(_floats(carry), varied)

    def step_objective(loop: Any, carry: PyTree, adjoint: list[Array]) -> Array:
        carry, writes = loop.step(carry, order)
        stored = [(write, leaf) for write in writes for leaf in jax.tree.leaves(write.value)]
        rows = [
            None if seed is None or len(seed) == 0 else jnp.where(w.active, row(seed, w.row), 0)
            for (w, _), seed in zip(stored, buffer_seeds, strict=True)
        ]
        return _inner(_floats(carry) + [leaf for _, leaf in stored], [*adjoint, *rows])

    def replay(state: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
        index, carry, tape = state
        place, _ = _place(index)
        tape = jax.tree.map(lambda rows, leaf: put(rows, leaf, place), tape, carry)
        return index + 1, loop.step(carry, order - 1)[0], tape

    def reverse_block(sweep: _Sweep) -> _Sweep:
        # The barrier keeps this loop out of the kernel. The replay and the reversal then become
        # kernels of their own, which compile side by side.
        is_first = lax.optimization_barrier(sweep.limit) == UNKNOWN
        checkpoint = jnp.where(is_first, 0, sweep.limit - _place(sweep.limit)[1])
        end, last, tape = lax.while_loop(
            lambda state: loop.running(state[1]) & (state[0] < sweep.limit),
            replay,
            (checkpoint, recall(sweep.tape, checkpoint), sweep.tape),
        )
        adjoint, gradient = lax.cond(
            is_first,
            lambda: gradients(lambda on, c: _inner(jax.tree.leaves(on.finish(c)), seeds), last),
            lambda: (sweep.adjoint, sweep.gradient),
        )

        def reverse(done: Array, state: tuple[list[Array], list[Array]]) -> tuple[Any, Any]:
            carry = recall(tape, end - 1 - done)
            adjoint, part = gradients(lambda on, c: step_objective(on, c, state[0]), carry)
            return adjoint, jax.tree.map(jnp.add, state[1], part)

        begin = jnp.maximum(end - 1, 0) // BLOCK * BLOCK
        return _Sweep(begin, tape, *lax.fori_loop(0, end - begin, reverse, (adjoint, gradient)))

    tape = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (LEVELS * BLOCK, *leaf.shape)), first)
    zeros = jax.tree.map(jnp.zeros_like, (_floats(first), varied))
    sweep = lax.while_loop(
        lambda sweep: sweep.limit > 0, reverse_block, _Sweep(jnp.int32(UNKNOWN), tape, *zeros)
    )
    initial = jax.grad(lambda varied: _inner(_floats(build(varied).start()), sweep.adjoint))
    return jax.tree.map(jnp.add, sweep.gradient, initial(varied))
