"""Sets JAX up in a process that runs trials."""

import gc
import os

import jax

from . import registry


def load_trials() -> dict[str, registry.Trial]:
    """Configures JAX, which must not have computed anything yet, and returns the trials."""
    # Compiling takes most of the time, and half of that is LLVM's optimiser. A level given in the
    # environment is kept.
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_optimization_level" not in flags:
        os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {flags}"
    gc.set_threshold(200_000, 20, 100)  # Tracing makes millions of objects that live on.
    jax.config.update("jax_enable_x64", True)
    return registry.load()
