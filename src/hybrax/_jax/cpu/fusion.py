"""Asks XLA's CPU backend to compile a whole loop into one kernel.

Left alone, XLA does that only for very small loop bodies, and dispatches larger ones operation
by operation, which for small states costs far more than the arithmetic. The request is an
experimental feature, and compilation fails if the loop holds an operation that needs the
runtime. So such operations are swapped for equivalents first. Where one is left, `splitting.py`
makes kernels of what lies around it.
"""

import functools
import os
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array

from ..internals import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Var,
    aval_of,
    eval_jaxpr,
    mark_as_kernel,
    pruned,
)
from ..rewrite import rewritten, trace_like
from .safety import is_safe
from .sharing import shared
from .splitting import in_kernels
from .substitutes import substitute
from .trigonometry import computed_once

T = TypeVar("T")


def fused(function: Callable[..., T], *args: Array) -> T:
    """`function(*args)`, as one kernel where that is possible. It is not to be differentiated."""
    if not _available():
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    results = in_kernels(made_safe(closed).jaxpr, _kernel, *closed.consts, *args)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def made_safe(closed: ClosedJaxpr) -> ClosedJaxpr:
    """`closed`, with equivalents for the operations that a kernel cannot hold."""
    return closed.replace(jaxpr=rewritten(pruned(closed.jaxpr), _made_safe))


def _made_safe(equation: Equation) -> Jaxpr | None:
    function = None if is_safe(equation) else substitute(equation)
    jaxpr = None if function is None else trace_like(equation, function)
    return None if jaxpr is None else rewritten(jaxpr, _made_safe)


def _kernel(jaxpr: Jaxpr, *args: Array) -> list[Array]:
    """`jaxpr` on `args`, which start with its constants.

    XLA aborts the process if a kernel has a parameter that it never reads. So the kernel also
    returns the first entry of each, and takes no array that is without entries or values. And a
    barrier keeps XLA from copying a constant argument into it, which would leave that one unread.
    """
    jaxpr, count = shared(rewritten(jaxpr, computed_once)), len(jaxpr.constvars)

    def is_void(x: Array) -> bool:
        return jax.typeof(x).size == 0 or jax.typeof(x).dtype == jax.dtypes.float0

    def stand_in(x: Array) -> Array:
        aval = jax.typeof(x)
        has_values = aval.dtype != jax.dtypes.float0
        return jnp.zeros(aval.shape, aval.dtype) if has_values else zero_from_primal(x)

    def first_entry(x: Array) -> Array:
        if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            x = jax.random.key_data(x)
        return x.ravel()[:1] == jnp.zeros((), x.dtype)

    def hybrax_kernel(*present: Array) -> tuple[list[Array], list[Array]]:
        supply = iter(present)
        values = [stand_in(x) if is_void(x) else next(supply) for x in args]
        results = eval_jaxpr(jaxpr, values[:count], *values[count:])
        entries = [first_entry(x) for x, v in zip(values, inputs, strict=True) if v in touched]
        return results, entries

    # A buffer that is updated in place is read anyway, and to read it again would make XLA copy it.
    inputs, updates = [*jaxpr.constvars, *jaxpr.invars], filter(_is_update, jaxpr.eqns)
    updated = {equation.invars[0] for equation in updates}
    touched = {v for v, x in zip(inputs, args, strict=True) if not is_void(x)} - updated
    present = jax.lax.optimization_barrier([x for x in args if not is_void(x)])
    results, entries = jax.jit(hybrax_kernel)(*present)
    # A mark goes to the operation that made a value, and a result may be an argument passed on.
    mark_as_kernel(entries)
    return results


def _is_update(equation: Equation) -> bool:
    if equation.primitive.name != "dynamic_update_slice":
        return False
    whole, part, *_ = equation.invars
    return aval_of(whole).size > aval_of(part).size and isinstance(whole, Var)


@functools.cache
def _available() -> bool:
    if os.environ.get("HYBRAX_FUSE") == "0":
        return False
    try:
        marked = jax.jit(lambda x: mark_as_kernel(-x)).trace(np.float32(1))
        if "xla_cpu_small_call" in marked.lower(lowering_platforms=("cpu",)).as_text():
            return True
        reason = "the request does not reach XLA"
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
    warnings.warn(
        f"hybrax's fast kernel is unavailable with JAX {jax.__version__} ({reason}). Results are "
        "the same, but small systems run many times slower. Set HYBRAX_FUSE=0 to accept that.",
        RuntimeWarning,
        stacklevel=2,
    )
    return False
