"""Takes the CPU down the path of every other device."""

import contextlib

import jax
from jax.interpreters import mlir

from hybrax._jax import primitive


@contextlib.contextmanager
def off_the_cpu():
    jax.clear_caches()
    mlir.register_lowering(primitive.kernel_p, primitive._lower_in_lockstep, platform="cpu")
    try:
        yield
    finally:
        mlir.register_lowering(primitive.kernel_p, primitive._lower_for_cpu, platform="cpu")
        jax.clear_caches()
