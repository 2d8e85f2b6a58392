"""Runs a kernel by a call of the host, which can do two things that XLA cannot.

It can put off the compilation until a running program needs the kernel, which it may never do. And
it can share a batch among the cores, where XLA runs a device's kernels in turn. The kernel runs on
a CPU client of its own, since the threads of JAX's client may all be waiting for the host.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from .internals import host_call, partitions, spare_device

T = TypeVar("T")

# The host copies the results twice. For larger ones that may cost more than a second core gains.
LARGEST_RESULTS = 2**25


class Hosting(NamedTuple):
    """Whether a kernel is `deferred`, and whether a batch of it is `threaded`."""

    deferred: bool = False
    threaded: bool = False


def cores() -> int:
    """The cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def submitted(pool: ThreadPoolExecutor, function: Callable[..., T], *args: object) -> Future[T]:
    """`pool.submit`, which does the work on this thread if the pool refuses it.

    Every pool does so once the main thread has ended, although other threads may go on.
    """
    with contextlib.suppress(RuntimeError):
        return pool.submit(function, *args)
    future: Future[T] = Future()
    try:
        future.set_result(function(*args))
    except Exception as error:
        future.set_exception(error)
    return future


def threads_for(context: Any, members: int, fewest: int) -> int:
    """The threads for an operation on so many `members`, of which each must get the `fewest`."""
    size = sum(kind.size * kind.dtype.itemsize for kind in context.avals_out)
    return max(min(cores(), members // fewest), 1) if size <= LARGEST_RESULTS else 1


def can_host(context: Any) -> bool:
    """Whether the host would get an operation's arguments whole, and in their own dtypes."""
    kinds = context.avals_in
    if partitions(context) != (1, False) or not jax.sharding.get_abstract_mesh().empty:
        return False
    plain = all(isinstance(kind.dtype, np.dtype) for kind in kinds)
    if not plain or any(jax.export.is_symbolic_dim(n) for kind in kinds for n in kind.shape):
        return False
    return spare_device() is not None


def hosted(
    function: Callable[..., list[Array]],
    batched: Sequence[bool],
    threads: int,
    deferred: bool,
    context: Any,
) -> Callable[..., list[Array]]:
    """An operation to be lowered in `context`, as a call of the host.

    `function` takes a list of the inputs. It does the share of one of the `threads`, along the
    first axis of those that are `batched`, and of the results.
    """
    kernel = _Kernel(function, batched, threads, context.avals_in)
    if not deferred:
        kernel.executable()
    call = kernel if threads == 1 else functools.partial(kernel.shared, context.avals_out)
    return functools.partial(host_call, call, context.avals_out)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores())


class _Kernel:
    """A function of NumPy arrays that is compiled once."""

    def __init__(
        self, function: Callable[..., Any], batched: Sequence[bool], threads: int, kinds: Any
    ) -> None:
        self._function, self._batched, self._threads = function, batched, threads
        self._kinds = [
            jax.ShapeDtypeStruct(
                (-(-x.shape[0] // threads), *x.shape[1:]) if own else x.shape,
                x.dtype,
                sharding=spare_device(),
            )
            for x, own in zip(kinds, batched, strict=True)
        ]
        self._x64 = jax.enable_x64.value  # A `with jax.enable_x64()` holds for one thread.
        self._lock = threading.Lock()
        self._executable: Any = None

    def executable(self) -> Any:
        with self._lock, jax.enable_x64(self._x64):
            if self._executable is None:
                self._executable = jax.jit(self._function).lower(self._kinds).compile()
        return self._executable

    def __call__(self, *args: np.ndarray) -> tuple[np.ndarray, ...]:
        executable = self.executable()
        # Results are padded with inf.
        with jax.debug_nans(False), jax.debug_infs(False), jax.enable_x64(self._x64):
            return tuple(map(np.asarray, executable([*args])))

    def shared(self, kinds: Sequence[Any], *args: np.ndarray) -> tuple[np.ndarray, ...]:
        """The results of these `kinds`. Members are dealt in turn, since neighbours cost alike."""
        results, step = tuple(np.empty(kind.shape, kind.dtype) for kind in kinds), self._threads
        count = len(results[0])

        def share(first: int) -> None:
            places = np.minimum(first + np.arange(0, count, step), count - 1)
            own = self(*(x[places] if b else x for x, b in zip(args, self._batched, strict=True)))
            for whole, part in zip(results, own, strict=True):
                whole[first::step] = part[: len(whole[first::step])]

        others = [submitted(_pool(), share, first) for first in range(1, step)]
        share(0)
        for other in others:
            other.result()
        return results
