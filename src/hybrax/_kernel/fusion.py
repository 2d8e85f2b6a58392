"""Asks XLA's CPU backend to compile a whole loop into one kernel.

Left alone, XLA does that only for very small loop bodies, and dispatches larger ones operation
by operation, which for small states costs far more than the arithmetic. The request is an
experimental feature, and compilation fails if the loop holds an operation that needs the
runtime. So it is made only for operations known to be safe.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jaxtyping import Array

_SAFE = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh
    cumsum custom_jvp_call custom_vjp_call div dynamic_slice dynamic_update_slice empty eq erf exp
    exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log log1p logistic lt
    lt_to max min mul ne neg nextafter not or pad platform_index pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()
)
# XLA hands reductions from this size on, and products of matrices larger than this, to a library.
_LIBRARY_REDUCTION = 4096
_LIBRARY_MATRIX = 7


def fused(function: Callable[..., Any], *args: Array) -> Any:
    """`function(*args)`, as one kernel where that is possible."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, count = closed.jaxpr, len(closed.consts)
    inputs = [jnp.asarray(value) for value in (*closed.consts, *args)]

    def hybrax_kernel(*present: Array) -> tuple[Any, list[Array]]:
        # XLA aborts the process if such a kernel has a parameter that it never reads, so the
        # kernel also returns the first entry of each, and takes no empty arrays.
        supply = iter(present)
        values = [next(supply) if x.size else jnp.zeros(x.shape, x.dtype) for x in inputs]
        results = jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])
        return results, [~x.ravel()[:1].astype(bool) for x in present]

    plain = not any(jnp.issubdtype(x.dtype, jax.dtypes.extended) for x in inputs)
    if plain and _available() and not obstacles(jaxpr):
        results, _ = _mark(jax.jit(hybrax_kernel)(*(x for x in inputs if x.size)))
    else:
        results = jax.core.eval_jaxpr(jaxpr, closed.consts, *args)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def obstacles(jaxpr: Any) -> set[str]:
    """The operations in `jaxpr` that keep it from being one kernel."""
    found = {equation.primitive.name for equation in jaxpr.eqns if not _is_safe(equation)}
    for inner in jex.subjaxprs(jaxpr):
        found |= obstacles(inner)
    return found


def _is_safe(equation: Any) -> bool:
    name = equation.primitive.name
    shapes = [variable.aval.shape for variable in equation.invars]
    if name.startswith("scatter"):
        return math.prod(shapes[1][:-1]) == 1  # One index: XLA makes it a slice update.
    if name == "dot_general":
        sizes = [size for shape in shapes for size in shape]
        return max(sizes, default=1) <= _LIBRARY_MATRIX and all(
            math.prod(shape) < _LIBRARY_REDUCTION for shape in shapes
        )
    if name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "cumsum"):
        return math.prod(shapes[0]) < _LIBRARY_REDUCTION
    return name in _SAFE


def _mark(results: Any) -> Any:
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


@functools.cache
def _available() -> bool:
    if os.environ.get("HYBRAX_FUSE") == "0":
        return False
    try:
        jax.make_jaxpr(_mark)(1.0)
    except (ImportError, TypeError):
        return False
    return True
