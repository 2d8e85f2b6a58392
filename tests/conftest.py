import gc
import os

import jax

# Compiling takes most of the tests' time, and half of that is LLVM's optimiser. A level given in
# the environment comes later, and so wins.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.environ.get("XLA_FLAGS", "")

# Tracing makes millions of objects that live on, and a stack trace for every operation.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_include_full_tracebacks_in_locations", False)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
