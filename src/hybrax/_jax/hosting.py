"""Runs a kernel by a call of the host, which can do two things that XLA cannot.

It can put off the compilation until a running program needs the kernel, which it may never do. And
it can share a batch among the cores, where XLA runs a device's kernels in turn. The kernel runs on
a CPU client of its own, since the threads of JAX's client may all be waiting for the host.
"""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .internals import (
    LoweringContext,
    ShapedArray,
    host_call,
    input_avals,
    partitions,
    spare_device,
)
from .threads import cores, thread_map

# The host copies the results twice. For larger ones that may cost more than a second core gains.
LARGEST_RESULTS = 2**25
# A call of the host takes about as long as four of the quickest runs that slide or rest.
LONG_BATCH = 64


class Hosting(NamedTuple):
    """Whether a kernel is `deferred`, and whether a batch of it is `threaded`.

    One that is `quick` is deferred only for a batch that takes far longer than a call of the host.
    """

    deferred: bool = False
    threaded: bool = False
    quick: bool = False

    def defers(self, batches: Sequence[int]) -> bool:
        """Whether it is deferred for batches of these sizes."""
        if not self.deferred or any(map(jax.export.is_symbolic_dim, batches)):
            return False
        return not self.quick or math.prod(batches) >= LONG_BATCH


def threads_for(context: LoweringContext, members: int, fewest: int) -> int:
    """The threads for an operation on so many `members`, of which each must get the `fewest`."""
    size = sum(aval.size * aval.dtype.itemsize for aval in context.avals_out)
    return max(min(cores(), members // fewest), 1) if size <= LARGEST_RESULTS else 1


def can_host(context: LoweringContext) -> bool:
    """Whether the host would get an operation's arguments whole, and in their own dtypes."""
    avals = input_avals(context)
    if partitions(context) != (1, False) or not jax.sharding.get_abstract_mesh().empty:
        return False
    plain = all(isinstance(aval.dtype, np.dtype) for aval in avals)
    if not plain or any(jax.export.is_symbolic_dim(n) for aval in avals for n in aval.shape):
        return False
    return spare_device() is not None


def hosted(
    function: Callable[[list[Array]], list[Array]],
    batched: Sequence[bool],
    threads: int,
    deferred: bool,
    context: LoweringContext,
) -> Callable[..., list[Array]]:
    """An operation to be lowered in `context`, as a call of the host.

    `function` does the share of one of the `threads`, along the first axis of the inputs that are
    `batched`, and of the results.
    """
    kernel = _Kernel(function, batched, threads, input_avals(context))
    if not deferred:
        kernel.executable()
    call = kernel if threads == 1 else functools.partial(kernel.on_threads, context.avals_out)
    return functools.partial(host_call, call, context.avals_out)


class _Kernel:
    """A function of NumPy arrays that is compiled once."""

    def __init__(
        self,
        function: Callable[[list[Array]], list[Array]],
        batched: Sequence[bool],
        threads: int,
        inputs: Sequence[ShapedArray],
    ) -> None:
        self._function, self._batched, self._threads = function, batched, threads
        self._inputs = [
            jax.ShapeDtypeStruct(
                (-(-x.shape[0] // threads), *x.shape[1:]) if own else x.shape,
                x.dtype,
                sharding=spare_device(),
            )
            for x, own in zip(inputs, batched, strict=True)
        ]
        self._x64 = jax.enable_x64.value  # A `with jax.enable_x64()` holds for one thread.
        self._lock = threading.Lock()
        self._executable: jax.stages.Compiled | None = None

    def executable(self) -> jax.stages.Compiled:
        with self._lock, jax.enable_x64(self._x64):
            if self._executable is None:
                self._executable = jax.jit(self._function).lower(self._inputs).compile()
        return self._executable

    def __call__(self, *args: np.ndarray) -> tuple[np.ndarray, ...]:
        executable = self.executable()
        # Results are padded with inf.
        with jax.debug_nans(False), jax.debug_infs(False), jax.enable_x64(self._x64):
            return tuple(map(np.asarray, executable([*args])))

    def on_threads(self, outputs: Sequence[ShapedArray], *args: np.ndarray) -> list[np.ndarray]:
        """The results of a whole batch. Members are dealt in turn, since neighbours cost alike."""
        results, step = [np.empty(aval.shape, aval.dtype) for aval in outputs], self._threads
        count = len(results[0])

        def share(first: int) -> None:
            places = np.minimum(first + np.arange(0, count, step), count - 1)
            own = self(*(x[places] if b else x for x, b in zip(args, self._batched, strict=True)))
            for whole, part in zip(results, own, strict=True):
                whole[first::step] = part[: len(whole[first::step])]

        list(thread_map(share, range(step), step))
        return results
