"""Runs a `Loop` without buffers as a `lax.scan` of fixed length, in JAX's own operations."""

from collections.abc import Callable

import jax
from jax import lax
from jaxtyping import PyTree

from .arrays import differentiated_if, select
from .internals import unvmap_any
from .loop import Loop

ANY_ORDER = 3  # JAX differentiates the scan itself, and does not say how often.


def scan(loop: Loop, length: int) -> PyTree:
    """What `loop` finishes with, after at most `length` blocks of `length` iterations.

    Once every member of a batch has ended, the rest are skipped. Reverse mode keeps one carry for
    each block, and for each iteration of the block that it is in.
    """

    def repeated(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
        def if_running(carry: PyTree, _: None) -> tuple[PyTree, None]:
            return lax.cond(unvmap_any(loop.running(carry)), function, lambda c: c, carry), None

        body = jax.checkpoint(if_running, prevent_cse=False)
        return jax.jit(lambda carry: lax.scan(body, carry, length=length)[0])

    @jax.jit
    def iteration(carry: PyTree) -> PyTree:
        running = loop.running(carry)
        # A member that has ended takes a step too, whose derivative may be NaN.
        after, _ = loop.step(differentiated_if(running, carry), ANY_ORDER)
        return select(running, after, carry)

    return loop.finish(repeated(repeated(iteration))(loop.start()))
