"""Spreads work over the cores.

Within one program XLA runs a device's kernels in turn, but programs that different threads call
run side by side. So a batch uses the cores if threads share it: the chunks of an `ensemble`, or
the members of a plain `vmap` (see `hosting.py`).
"""

import collections
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")


def cores() -> int:
    """The cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def thread_map(function: Callable[[S], T], items: Iterable[S], threads: int) -> Iterator[T]:
    """`map(function, items)` on so many `threads`, which take items only as they need them.

    Each call has its own threads. So calls may be nested, and none waits for the work that an
    interrupted one has left running. JAX's settings for the caller's thread do not reach them.
    """
    pool = ThreadPoolExecutor(threads)
    running: collections.deque[Future[T]] = collections.deque()
    try:
        for item in items:
            running.append(submitted(pool, function, item))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def submitted(pool: ThreadPoolExecutor, function: Callable[[S], T], item: S) -> Future[T]:
    """`pool.submit`, which does the work on this thread if the pool refuses it.

    Every pool does so once the main thread has ended, although other threads may go on.
    """
    with contextlib.suppress(RuntimeError):
        return pool.submit(function, item)
    future: Future[T] = Future()
    try:
        future.set_result(function(item))
    except Exception as error:
        future.set_exception(error)
    return future
