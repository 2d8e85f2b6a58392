"""Compiles a kernel when a running program first needs it, which it may never do.

The program calls the host, which compiles and runs the kernel. That happens on a CPU client of its
own: the threads of JAX's client may all be waiting for the host.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .fusion import fused
from .internals import host_call, partitions, spare_device


def can_defer(context: Any) -> bool:
    """Whether the host would get an operation's arguments whole, and in their own dtypes."""
    kinds = context.avals_in
    if partitions(context) != (1, False) or not jax.sharding.get_abstract_mesh().empty:
        return False
    plain = all(isinstance(kind.dtype, np.dtype) for kind in kinds)
    if not plain or any(jax.export.is_symbolic_dim(n) for kind in kinds for n in kind.shape):
        return False
    with ThreadPoolExecutor(1) as other:  # A `with jax.enable_x64()` holds for one thread.
        alike = other.submit(lambda: jax.enable_x64.value).result() == jax.enable_x64.value
    return alike and spare_device() is not None


def deferred(function: Callable[..., list[Array]], context: Any) -> Callable[..., list[Array]]:
    """`function`, to be lowered in `context` as a call of the host."""
    return functools.partial(host_call, _Kernel(function, context.avals_in), context.avals_out)


class _Kernel:
    """A function of the host that compiles itself at its first call."""

    def __init__(self, function: Callable[..., list[Array]], kinds: Sequence[Any]) -> None:
        there = jax.sharding.SingleDeviceSharding(spare_device())
        self._function = functools.partial(fused, function)
        self._kinds = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there) for x in kinds]
        self._lock = threading.Lock()
        self._executable: Any = None

    def __call__(self, *args: np.ndarray) -> tuple[np.ndarray, ...]:
        with self._lock:
            executable = self._executable or jax.jit(self._function).lower(*self._kinds).compile()
            self._executable = executable
        with jax.debug_nans(False), jax.debug_infs(False):  # Results are padded with inf.
            return tuple(map(np.asarray, executable(*args)))
