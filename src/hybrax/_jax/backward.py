"""Reverse mode for a `Loop`, in memory that does not grow with its length.

Write an iteration's index in base b. Its carry is stored on the level of its lowest digit that is
not zero, in the row of that digit. So the tape always holds the latest block of b in full, and
ever sparser checkpoints before it. A loop of up to bᵏ iterations is replayed k times.

A loop that is expected to be short has fewer levels. If it outgrows them, it is replayed from its
start for each block of the highest.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .arrays import at, put
from .program import is_float, merge

if TYPE_CHECKING:
    from .loop import Loop

BLOCK = 256  # The base, unless the tape would then take more than...
TAPE_BYTES = 2**27
UNKNOWN = 2**31 - 1  # The length of the loop, until the first replay has found it.


def _floats(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf)]


def _with_floats(tree: PyTree, floats: Sequence[Array]) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, merge(floats, [is_float(x) for x in leaves], leaves))


def _inner(values: Sequence[Array], cotangents: Sequence[Array | None]) -> Array:
    """The sum of each value times its cotangent, whose gradient is the pullback."""
    terms = [
        jnp.sum(value * cotangent).real.astype(float)
        for value, cotangent in zip(values, cotangents, strict=True)
        if cotangent is not None
    ]
    return sum(terms, jnp.zeros((), float))


def _layout(carry: PyTree, expected: int) -> tuple[int, int]:
    """The bits of a digit, and the levels of a tape for the `expected` iterations."""
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(carry))
    digits = (expected - 1).bit_length()
    for bits in range(min(BLOCK.bit_length() - 1, max(digits // 2, 2)), 1, -1):
        levels = -(-digits // bits)
        if (2**bits - 1) * levels * size <= TAPE_BYTES:
            break
    return bits, levels


def _place(index: Array, bits: int, levels: int) -> tuple[Array, Array]:
    """The row of the tape for an iteration, and how far back the last one on its level is."""
    top = 2**bits - 1

    def checkpoint() -> tuple[Array, Array]:
        level = jnp.maximum(31 - lax.clz(index & -index), 0) // bits
        row, beyond = level * top + (index >> level * bits & top), level >= levels
        return jnp.where(beyond, levels * top + 1, row), jnp.where(beyond, index, 1 << level * bits)

    # Outside a branch, XLA would copy this arithmetic into the access to every leaf of the carry.
    digit = index & top
    return lax.cond(digit == 0, checkpoint, lambda: (digit, jnp.int32(1)))


class _Sweep(NamedTuple):
    """The backward sweep, which goes up from a checkpoint and then down through one block."""

    iteration: Int[Array, ""]  # The next to run.
    limit: Int[Array, ""]  # The iterations from this one on are reversed.
    reversing: Bool[Array, ""]
    tape: PyTree
    latest: tuple[Int[Array, ""], PyTree]  # A carry that has yet to be put on it, after its row.
    adjoint: list[Array]  # The cotangent of the carry at `limit`.
    gradient: list[Array]


def sweep_back(
    build: Callable[[list[Array]], "Loop"],
    varied: list[Array],
    cotangents: Sequence[Array | None],
    order: int,
) -> list[Array]:
    """The cotangents of `varied`, given those of the results of the loop `build(varied)`."""
    loop = build(varied)
    first = loop.start()
    bits, levels = _layout(first, loop.expected)
    count = len(jax.tree.leaves(jax.eval_shape(loop.finish, first)))
    seeds, buffer_seeds = cotangents[:count], cotangents[count:]

    def recall(tape: PyTree, index: Array) -> PyTree:
        place, _ = _place(index, bits, levels)
        return jax.tree.map(lambda rows: at(rows, place), tape)

    def linearised(
        objective: Callable[["Loop", PyTree], tuple[Array, PyTree]], carry: PyTree
    ) -> tuple[Callable[[], tuple[list[Array], list[Array]]], PyTree]:
        """What gives the gradients of `objective(loop, carry)`, and its second result."""
        value, pull_back, rest = jax.vjp(
            lambda floats, varied: objective(build(varied), _with_floats(carry, floats)),
            _floats(carry),
            varied,
            has_aux=True,
        )
        return lambda: pull_back(jnp.ones_like(value)), rest

    def end_objective(loop: "Loop", carry: PyTree) -> tuple[Array, None]:
        return _inner(jax.tree.leaves(loop.finish(carry)), seeds), None

    def step_objective(loop: "Loop", carry: PyTree, adjoint: list[Array]) -> tuple[Array, PyTree]:
        carry, writes = loop.step(carry, order)
        stored = [(write, leaf) for write in writes for leaf in jax.tree.leaves(write.value)]
        rows = [
            None if seed is None or len(seed) == 0 else jnp.where(w.active, at(seed, w.row), 0)
            for (w, _), seed in zip(stored, buffer_seeds, strict=True)
        ]
        return _inner(_floats(carry) + [leaf for _, leaf in stored], [*adjoint, *rows]), carry

    def iterate(sweep: _Sweep) -> _Sweep:
        # Reversing an iteration starts by running it. So one copy of its code serves both ways.
        index, reversing, (row, latest) = sweep.iteration, sweep.reversing, sweep.latest
        # The tape is written before it is read, or XLA would copy it whole to keep the old rows.
        tape = jax.tree.map(lambda rows, leaf: put(rows, row, leaf), sweep.tape, latest)
        gradients, after = linearised(
            lambda loop, carry: step_objective(loop, carry, sweep.adjoint),
            recall(tape, index),
        )
        # When reversing, this is the row of an iteration that is done with.
        place, _ = _place(index + 1, bits, levels)

        def down() -> tuple[Array, Array, Array, list[Array], list[Array]]:
            adjoint, part = gradients()
            stays = index & (2**bits - 1) > 0
            following = index - jnp.where(stays, 1, _place(index, bits, levels)[1])
            return following, index, stays, adjoint, jax.tree.map(jnp.add, sweep.gradient, part)

        def up() -> tuple[Array, Array, Array, list[Array], list[Array]]:
            ends = (sweep.limit == UNKNOWN) & ~loop.running(after)
            turns = ends | (index + 1 == sweep.limit)
            adjoint, gradient = lax.cond(
                ends,
                lambda: linearised(end_objective, after)[0](),
                lambda: (sweep.adjoint, sweep.gradient),
            )
            limit = jnp.where(ends, index + 1, sweep.limit)
            return jnp.where(turns, index, index + 1), limit, turns, adjoint, gradient

        index, limit, reversing, adjoint, gradient = lax.cond(reversing, down, up)
        return _Sweep(index, limit, reversing, tape, (place, after), adjoint, gradient)

    tape = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, ((2**bits - 1) * levels + 2, *leaf.shape)), first
    )
    # These stand if the loop has no iterations, and are replaced at its end if it has.
    unmoved = linearised(end_objective, first)[0]()
    # A run whose results are not used costs nothing, and its NaN stays out of the gradient.
    used = jnp.array([jnp.any(seed != 0) for seed in cotangents if seed is not None]).any()
    limit = jnp.where(loop.running(first) & (used | (order > 1)), jnp.int32(UNKNOWN), 0)
    start = _Sweep(jnp.int32(0), limit, jnp.array(False), tape, (jnp.int32(0), first), *unmoved)
    sweep = lax.while_loop(lambda sweep: sweep.limit > 0, iterate, start)
    initial = jax.grad(lambda varied: _inner(_floats(build(varied).start()), sweep.adjoint))
    return jax.tree.map(jnp.add, sweep.gradient, initial(varied))
