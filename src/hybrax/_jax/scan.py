"""Runs a `Loop` as a `lax.scan` of fixed length, in JAX's own operations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .arrays import select
from .internals import unvmap_any
from .loop import Loop, Write

ANY_ORDER = 3  # JAX differentiates the scan itself, and does not say how often.


def scan(loop: Loop, blocks: int, length: int) -> tuple[PyTree, tuple[PyTree, ...]]:
    """As `run`, with at most `blocks` blocks of `length` iterations.

    Once every member of a batch has ended, the rest are skipped. Reverse mode keeps one carry for
    each block, and for each iteration of the block that it is in.
    """

    def if_running(
        function: Callable[[PyTree], PyTree], carry: PyTree
    ) -> tuple[PyTree, tuple[Write, ...]]:
        writes = jax.eval_shape(function, carry)[1]
        unwritten = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), writes)
        running = unvmap_any(loop.running(carry))
        return lax.cond(running, function, lambda carry: (carry, unwritten), carry)

    @jax.jit
    def iteration(carry: PyTree) -> tuple[PyTree, tuple[Write, ...]]:
        running = loop.running(carry)
        # A member that has ended takes a step too, whose derivative may be NaN.
        after, writes = loop.step(select(running, carry, lax.stop_gradient(carry)), ANY_ORDER)
        return select(running, after, carry), tuple(
            w._replace(active=w.active & running) for w in writes
        )

    @jax.jit
    def block(carry: PyTree) -> tuple[PyTree, tuple[Write, ...]]:
        body = jax.checkpoint(lambda carry, _: if_running(iteration, carry), prevent_cse=False)
        return lax.scan(body, carry, length=length)

    def block_and_writes(
        both: tuple[PyTree, PyTree], _: None
    ) -> tuple[tuple[PyTree, PyTree], None]:
        carry, writes = jax.checkpoint(lambda c: if_running(block, c), prevent_cse=False)(both[0])
        return (carry, tuple(map(_scattered, both[1], writes))), None

    (carry, buffers), _ = lax.scan(block_and_writes, (loop.start(), loop.buffers()), length=blocks)
    return loop.finish(carry), buffers


def _scattered(buffer: PyTree, writes: Write) -> PyTree:
    def into(rows: Array, values: Array) -> Array:
        # Each inactive write goes to a row of its own beyond the end.
        beyond = len(rows) + jnp.arange(len(values), dtype=jnp.int32)
        places = jnp.where(writes.active, writes.row, beyond)
        return rows.at[places].set(values, mode="drop", unique_indices=True) if len(rows) else rows

    return jax.tree.map(into, buffer, writes.value)
