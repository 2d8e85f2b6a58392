"""hybrax beside its peers, and how its cost grows. Run `python -m benchmarks --help`."""

import jax

jax.config.update("jax_enable_x64", True)
# A first call is to include its compilation.
jax.config.update("jax_enable_compilation_cache", False)
