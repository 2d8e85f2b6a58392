"""A user's callback, traced once.

The kernel traces the solver again for each derivative asked of it, after the caller's tracers
have gone. So each callback becomes a jaxpr, and the tracers it read become explicit leaves.
"""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend.core as jex
from jaxtyping import Array


class Traced(eqx.Module):
    """A function of arrays that returns one array, and holds every tracer it reads as a leaf."""

    evaluate: Callable[..., Array] = eqx.field(static=True)
    size: int = eqx.field(static=True)  # Its operations, as a measure of the code it compiles to.
    tracers: tuple[Array, ...]

    def __init__(self, function: Callable[..., Array], *examples: Any) -> None:
        closed = jax.make_jaxpr(function)(*examples)
        jaxpr = closed.jaxpr
        known = [None if isinstance(c, jax.core.Tracer) else c for c in closed.consts]

        def evaluate(tracers: tuple[Array, ...], *args: Array) -> Array:
            supply = iter(tracers)
            constants = [next(supply) if value is None else value for value in known]
            return jax.core.eval_jaxpr(jaxpr, constants, *args)[0]

        # Under `jit`, JAX reuses each derivative of the callback wherever the solver needs it.
        self.evaluate = jax.jit(evaluate)
        self.size = _operations(jaxpr)
        self.tracers = tuple(c for c in closed.consts if isinstance(c, jax.core.Tracer))

    def __call__(self, *args: Array) -> Array:
        return self.evaluate(self.tracers, *args)


def _operations(jaxpr: Any) -> int:
    inner = (jex.jaxprs_in_params(equation.params) for equation in jaxpr.eqns)
    return sum(max(1, sum(map(_operations, jaxprs))) for jaxprs in inner)


def _checked_indices() -> contextlib.AbstractContextManager[Any]:
    """Makes x[2] of two states an error, where JAX would silently read x[1].

    The option is public, but the switch that sets it for one thread is not, so it may go away.
    """
    try:
        from jax._src.config import check_static_indices
    except ImportError:
        return contextlib.nullcontext()
    return check_static_indices(True)


def call_user(what: str, function: Callable[..., Any], **args: Any) -> Any:
    """Calls a user's function with `args` in order, and names it as `what` if that fails."""
    signature = f"({', '.join(args)})"
    try:
        declared = inspect.signature(function)
    except (TypeError, ValueError):
        declared = None
    try:
        if declared is not None:
            declared.bind(*args.values())
    except TypeError as error:
        raise TypeError(f"{what} must take the arguments {signature}: {error}.") from None
    try:
        with _checked_indices():
            return function(*args.values())
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{what} needs a concrete value, but is traced by JAX. Use jax.numpy for numpy and "
            "math, jnp.where for `if`, and & and | for `and` and `or`."
        ) from error
    except Exception as error:
        hints = {"p": "no params were given", "u": "no control was given"}
        missing = [f"{k} is None, as {hint}" for k, hint in hints.items() if args.get(k, 0) is None]
        note = f" ({'; '.join(missing)})" if missing and "NoneType" in str(error) else ""
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{what} raised {type(error).__name__}: {error}{note}") from error
