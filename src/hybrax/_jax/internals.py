"""Everything that hybrax uses of JAX and Equinox outside their stable interfaces."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox.internal
import jax
import jax.extend.core as jex
import numpy as np
from jax.interpreters import partial_eval

Tracer = jax.core.Tracer
unvmap_any = equinox.internal.unvmap_any  # As `jnp.any`, over the axes of every `vmap` too.
Literal = jex.Literal
eval_jaxpr = jax.core.eval_jaxpr
jaxprs_in_params = jex.jaxprs_in_params


def apply(equation: Any, *args: Any) -> list[Any]:
    """The results of an equation's primitive on `args`."""
    primitive = equation.primitive
    results = primitive.bind(*args, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of `jaxpr` at any depth. Those of a shared jaxpr come once."""
    seen, pending = set(), [jaxpr]
    while pending:
        jaxpr = pending.pop()
        if id(jaxpr) not in seen:
            seen.add(id(jaxpr))
            yield from jaxpr.eqns
            pending += jex.subjaxprs(jaxpr)


def reads(function: Callable[..., Any], *args: Any) -> Sequence[bool]:
    """For each of `args`, which are arrays or shapes, whether the result is computed from it."""
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    return used[len(used) - len(args) :]


def under_jit() -> bool:
    """Whether even operations on constants are traced, as they are under `jit` but not `vmap`."""
    return isinstance(jax.lax.neg(np.int32(0)), Tracer)


def checked_indices() -> contextlib.AbstractContextManager[Any]:
    """Makes x[2] of two states an error, where JAX would silently read x[1].

    The option is public, but the switch that sets it for one thread is not, so it may go away.
    """
    try:
        from jax._src.config import check_static_indices
    except ImportError:
        return contextlib.nullcontext()
    return check_static_indices(True)


_HYBRAX = os.path.dirname(os.path.dirname(__file__))
_NOT_THE_USERS = (
    *(os.path.dirname(file) + os.sep for file in (jax.__file__, equinox.__file__)),
    *(os.path.join(_HYBRAX, name) for name in os.listdir(_HYBRAX) if name.startswith("_")),
    contextlib.__file__,
)


def source_line(equation: Any) -> str:
    """Where the user's code made an equation of a jaxpr, as "file.py:12", or else "unknown"."""
    traceback = equation.source_info.traceback
    for frame in traceback.frames if traceback else ():
        if not frame.file_name.startswith(_NOT_THE_USERS):
            return f"{os.path.basename(frame.file_name)}:{frame.line_num}"
    return "unknown"
