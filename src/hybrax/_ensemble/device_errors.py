"""Makes a failure on one device an error on all of them.

A device whose callback raises leaves the program. The others would wait for it at their next
exchange, until XLA ends the process. So the error is put aside, and raised everywhere at the end.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax.internals import eval_jaxpr, with_callback
from .._jax.rewrite import rewritten, trace_like

MESSAGE_BYTES = 2048


class Failures:
    """The errors of the callbacks inside a `shard_map` over `axis`."""

    def __init__(self, axis: str) -> None:
        self.axis = axis
        self.possible = False
        self.messages: list[str] = []

    def put_aside(self, function: Callable[..., list[Array]], *args: Any) -> list[Array]:
        """`function(*args)`, in which a callback that raises gives zeros instead."""
        closed = jax.make_jaxpr(function)(*args)
        jaxpr = rewritten(closed.jaxpr, self._without_raising)
        return eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(args))

    def raised(self, results: list[Array]) -> list[Array]:
        """`results`, unless any device has put an error aside while computing them."""
        if not self.possible:
            return results
        call = functools.partial(jax.pure_callback, vmap_method="sequential")
        finished = lax.stop_gradient([x.ravel()[:1] for x in results])
        message = call(self._take, jax.ShapeDtypeStruct((MESSAGE_BYTES,), jnp.uint8), finished)
        fine = call(_raise, jax.ShapeDtypeStruct((), bool), lax.all_gather(message, self.axis))
        # Through a selection, derivatives depend on the check as well.
        return [lax.select(fine, x, jnp.zeros_like(x)) for x in results]

    def _without_raising(self, equation: Any) -> Any:
        if equation.primitive.name != "pure_callback":
            return None
        self.possible = True

        def callback(original: Callable[..., Any], *args: Any) -> Any:
            try:
                return original(*args)
            except Exception as error:
                self.messages.append(f"{type(error).__name__}: {error}")
                return [np.zeros(v.aval.shape, v.aval.dtype) for v in equation.outvars]

        guarded = with_callback(equation, lambda original: functools.partial(callback, original))
        return trace_like(equation, guarded)

    def _take(self, finished: Any) -> np.ndarray:
        taken = self.messages[:]
        del self.messages[: len(taken)]
        text = taken[0].encode()[:MESSAGE_BYTES] if taken else b""
        return np.frombuffer(text.ljust(MESSAGE_BYTES, b"\0"), np.uint8)


def _raise(messages: Array) -> np.bool_:
    for message in np.asarray(messages):
        if message.any():
            raise RuntimeError(message.tobytes().rstrip(b"\0").decode(errors="replace"))
    return np.True_
