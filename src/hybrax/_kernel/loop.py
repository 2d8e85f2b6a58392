"""Loops of data-dependent length that write to buffers, with a checkpointed reverse mode."""

import abc
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .primitive import call
from .program import Mask, Program, is_float, merge, pick


class Write(NamedTuple):
    """A request to store `value` in row `index` of a buffer, if `active`."""

    active: Bool[Array, ""]
    index: Int[Array, ""]
    value: PyTree


class Loop(eqx.Module):
    """A state machine. All its leaves are arrays, and it closes over no tracer.

    `order` says how many derivatives will be taken of the loop. It must not change the values.
    """

    @abc.abstractmethod
    def bound(self) -> int:
        """More iterations than the loop can take. Reverse mode stores twice its square root."""

    @abc.abstractmethod
    def start(self) -> PyTree:
        """The first carry."""

    @abc.abstractmethod
    def buffers(self) -> tuple[PyTree, ...]:
        """The buffers, filled with constants, with rows on the first axis. A row is written once."""

    @abc.abstractmethod
    def running(self, carry: Any) -> Bool[Array, ""]:
        """Whether there is another iteration."""

    @abc.abstractmethod
    def step(self, carry: Any, order: int) -> tuple[Any, tuple[Write, ...]]:
        """One iteration, with one write for each buffer. It must support reverse mode."""

    @abc.abstractmethod
    def finish(self, carry: Any) -> PyTree:
        """What is kept of the last carry."""

    def hurry(self, carry: Any, order: int) -> Any:
        """Skips ahead by any number of iterations that write nothing, and not the last one."""
        return carry

    def iterate(self, order: int) -> tuple[Any, tuple[PyTree, ...]]:
        """The last carry and the written buffers."""
        return lax.while_loop(
            lambda both: self.running(both[0]),
            lambda both: self.advance(*both, order=order),
            (self.start(), self.buffers()),
        )

    def advance(
        self, carry: Any, buffers: tuple[PyTree, ...], *, order: int
    ) -> tuple[Any, tuple[PyTree, ...]]:
        """One iteration with its writes applied."""
        carry, writes = self.step(self.hurry(carry, order), order)
        return carry, tuple(_store(*pair) for pair in zip(buffers, writes, strict=True))


def run(loop: Loop) -> tuple[PyTree, tuple[PyTree, ...]]:
    """What `loop` finishes with, and its buffers."""
    leaves, structure = jax.tree.flatten(loop)
    # A parameter that several callbacks read is one input, or it would be differentiated twice.
    unique = {id(leaf): leaf for leaf in leaves}
    position = {key: index for index, key in enumerate(unique)}
    places = [position[id(leaf)] for leaf in leaves]
    shapes = []

    def rebuild(args: Sequence[Array]) -> Loop:
        return jax.tree.unflatten(structure, [args[place] for place in places])

    def function(order: int, args: Sequence[Array]) -> list[Array]:
        rebuilt = rebuild(args)
        carry, buffers = rebuilt.iterate(order)
        results, shape = jax.tree.flatten((rebuilt.finish(carry), buffers))
        shapes.append(shape)
        return results

    def pullback(
        order: int, args: Sequence[Array], wrt: Mask, cotangents: Sequence[Array | None]
    ) -> list[Array]:
        return _sweep(
            lambda varied: rebuild(merge(varied, wrt, args)), pick(args, wrt), cotangents, order
        )

    args = [jnp.asarray(leaf) for leaf in unique.values()]
    results = call(Program(function, args, pullback=pullback), args)
    return jax.tree.unflatten(shapes[0], results)


def _row(buffer: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False, allow_negative_indices=False)


def _put(buffer: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(buffer, row, index, 0, allow_negative_indices=False)


def _store(buffer: PyTree, write: Write) -> PyTree:
    def store(rows: Array, value: Array) -> Array:
        if len(rows) == 0:
            return rows
        return _put(rows, jnp.where(write.active, value, _row(rows, write.index)), write.index)

    return jax.tree.map(store, buffer, write.value)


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


class _Sweep(NamedTuple):
    """The backward sweep, between two blocks."""

    block: Int[Array, ""]  # The block to replay next.
    limit: Int[Array, ""]  # The iteration at which to stop replaying.
    checkpoints: PyTree  # The carry at the start of every block.
    tape: PyTree  # The carry at every iteration of the last block replayed.
    adjoint: list[Array]  # The cotangent of the carry at `limit`.
    gradient: list[Array]


def _sweep(
    build: Any, varied: list[Array], cotangents: Sequence[Array | None], order: int
) -> list[Array]:
    """Reverse mode with two levels of checkpoints.

    The first replay runs to the end and leaves checkpoints. Each later one refills the tape from
    a checkpoint. All share one compiled copy of the step.
    """
    loop: Loop = build(varied)
    stride = math.isqrt(loop.bound()) + 1
    first = loop.start()
    count = len(jax.tree.leaves(jax.eval_shape(loop.finish, first)))
    seeds, buffer_seeds = cotangents[:count], cotangents[count:]

    def record(stack: PyTree, carry: PyTree, index: Array) -> PyTree:
        return jax.tree.map(lambda rows, leaf: _put(rows, leaf, index), stack, carry)

    def recall(stack: PyTree, index: Array) -> PyTree:
        return jax.tree.map(lambda rows: _row(rows, index), stack)

    def gradients(objective: Any, carry: PyTree) -> tuple[list[Array], list[Array]]:
        return jax.grad(
            lambda floats, varied: objective(build(varied), _with_floats(carry, floats)), (0, 1)
        )(_floats(carry), varied)

    def step_objective(loop: Loop, carry: PyTree, adjoint: list[Array]) -> Array:
        carry, writes = loop.step(carry, order)
        stored = [(write, leaf) for write in writes for leaf in jax.tree.leaves(write.value)]
        rows = [
            None if seed is None or len(seed) == 0 else jnp.where(w.active, _row(seed, w.index), 0)
            for (w, _), seed in zip(stored, buffer_seeds, strict=True)
        ]
        return _inner(_floats(carry) + [leaf for _, leaf in stored], [*adjoint, *rows])

    def reverse_block(sweep: _Sweep) -> _Sweep:
        def replay(state: tuple[Array, PyTree, PyTree, PyTree]) -> tuple[Any, ...]:
            index, carry, checkpoints, tape = state
            # Only the first carry of a block is a checkpoint; the rest go to a spare row.
            row = jnp.where(index % stride == 0, index // stride, stride)
            checkpoints, tape = record(checkpoints, carry, row), record(tape, carry, index % stride)
            return index + 1, loop.step(carry, order)[0], checkpoints, tape

        end, last, checkpoints, tape = lax.while_loop(
            lambda state: loop.running(state[1]) & (state[0] < sweep.limit),
            replay,
            (
                sweep.block * stride,
                recall(sweep.checkpoints, sweep.block),
                sweep.checkpoints,
                sweep.tape,
            ),
        )
        adjoint, gradient = lax.cond(
            sweep.limit == loop.bound(),
            lambda: gradients(lambda on, c: _inner(jax.tree.leaves(on.finish(c)), seeds), last),
            lambda: (sweep.adjoint, sweep.gradient),
        )

        def reverse(index: Array, state: tuple[list[Array], list[Array]]) -> tuple[Any, Any]:
            adjoint, part = gradients(
                lambda on, c: step_objective(on, c, state[0]), recall(tape, end - 1 - begin - index)
            )
            return adjoint, jax.tree.map(jnp.add, state[1], part)

        block = jnp.maximum(end - 1, 0) // stride
        begin = block * stride
        adjoint, gradient = lax.fori_loop(0, end - begin, reverse, (adjoint, gradient))
        return _Sweep(block - 1, begin, checkpoints, tape, adjoint, gradient)

    stack = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (stride + 1, *leaf.shape)), first)
    zeros = jax.tree.map(jnp.zeros_like, (_floats(first), varied))
    sweep = lax.while_loop(
        lambda sweep: sweep.block >= 0,
        reverse_block,
        _Sweep(jnp.int32(0), jnp.int32(loop.bound()), stack, stack, *zeros),
    )

    initial = jax.grad(lambda varied: _inner(_floats(build(varied).start()), sweep.adjoint))
    return jax.tree.map(jnp.add, sweep.gradient, initial(varied))
