"""Everything that hybrax uses of JAX and Equinox outside their stable interfaces."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
from jax.interpreters import partial_eval

Literal = jex.Literal
eval_jaxpr = jax.core.eval_jaxpr
jaxprs_in_params = jex.jaxprs_in_params


def apply(equation: Any, *args: Any) -> list[Any]:
    """The results of an equation's primitive on `args`."""
    primitive = equation.primitive
    results = primitive.bind(*args, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def reads(function: Callable[..., Any], *args: Any) -> Sequence[bool]:
    """For each of `args`, which are arrays or shapes, whether the result is computed from it."""
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    return used[len(used) - len(args) :]
