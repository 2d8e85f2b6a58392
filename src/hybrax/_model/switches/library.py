"""What is known of JAX's own functions, and of those that a user vouches for."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._jax.internals import eval_jaxpr, jaxpr_as_fun
from ..._jax.provenance import is_library, library_calls, scopes

SCOPE = "hybrax_assumes_smooth"
# How the switches inside a function count: not at all, as kinks, or as they are written.
SMOOTH, CONTINUOUS, UNKNOWN = range(3)

# These use switches only to avoid overflow, or to pivot.
_SMOOTH = {
    *"logaddexp logaddexp2 softplus log_sigmoid logsumexp softmax log_softmax mish".split(),
    *"sinc hypot i0".split(),
    *"solve _solve inv det _det slogdet lu lstsq pinv cholesky eigh svd qr arccosh".split(),
}
_SMOOTH_FILES = ("/_src/scipy/", "/_src/random")
_CONTINUOUS_FILE = "/_src/nn/functions.py"
# A scan with more operations than this in all is not unrolled.
LONGEST_SCAN = 2000


class _AssumedSmooth(eqx.Module):
    function: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with jax.named_scope(SCOPE):
            return self.function(*args, **kwargs)


def assume_smooth(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Hides `fn`, a callback or any function that one calls, from the search for switches.

    Its jumps are then neither located nor warned of, and are missing from derivatives.

    Returns:
        A function that computes the same.

    Example:
        >>> drag = hx.assume_smooth(lambda t, x, u, p: -x * jnp.abs(x))
        >>> int(hx.simulate(drag, 1.0, t1=1.0).switches.count)
        0
    """
    if not callable(fn):
        raise TypeError(f"assume_smooth takes a function, but got {fn!r}.")
    return _AssumedSmooth(fn)


def library_name(equation: Any) -> str | None:
    """The function of JAX that an equation calls, if any."""
    inner = equation.params.get("jaxpr") if equation.primitive.name == "jit" else None
    return equation.params["name"] if inner is not None and is_library(inner.jaxpr) else None


def smoothness(equation: Any) -> int:
    """What is known of the function that `equation` is part of, or calls."""
    calls = library_calls(equation)
    names = {library_name(equation), *(name for _, name in calls)}
    smooth_file = any(part in file for file, _ in calls for part in _SMOOTH_FILES)
    if SCOPE in scopes(equation) or names & _SMOOTH or smooth_file:
        return SMOOTH
    continuous = "_interp" in names or any(_CONTINUOUS_FILE in file for file, _ in calls)
    return CONTINUOUS if continuous else UNKNOWN


_BINARY: dict[str | None, Callable[..., Any]] = {
    "remainder": lambda a, b: a - b * lax.floor(a / b),
    "floor_divide": lambda a, b: lax.floor(a / b),
    "copysign": lambda a, b: jnp.where(b < 0, -1, 1) * lax.abs(a),
    "rem": lambda a, b: a - b * (a / b).astype(jnp.int32).astype(a.dtype),
}


def expansion(equation: Any) -> Callable[..., Any] | None:
    """The same as `equation`, with its switches in the open. None if that cannot be done."""
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    binary = _BINARY.get(name if name == "rem" else library_name(equation))
    if binary and jnp.issubdtype(result.dtype, jnp.floating):
        return lambda *args: binary(
            *(jnp.broadcast_to(v, result.shape).astype(result.dtype) for v in args)
        )
    if name == "clamp":
        return lambda low, x, high: lax.min(lax.max(x, low), high)
    if name == "cond" and not equation.effects:

        def selected(index: Any, *args: Any) -> list[Any]:
            results = [jaxpr_as_fun(branch)(*args) for branch in params["branches"]]
            return [lax.select_n(index, *values) for values in zip(*results, strict=True)]

        return selected
    if name == "scan" and 0 < params["length"] * len(params["jaxpr"].eqns) <= LONGEST_SCAN:
        return lambda *args: _unrolled(equation, args)
    if name in ("remat2", "checkpoint"):
        return lambda *args: eval_jaxpr(params["jaxpr"], (), *args)
    return (
        jaxpr_as_fun(params["call_jaxpr"]) if name in ("custom_jvp_call", "closed_call") else None
    )


def _unrolled(equation: Any, args: Any) -> list[Any]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    # What is scanned over has one more axis outside the body than in it.
    shared = sum(a.ndim == b.ndim for a, b in zip(args, body.in_avals, strict=True))
    carried = sum(
        a.aval.ndim == b.ndim for a, b in zip(equation.outvars, body.out_avals, strict=True)
    )
    constants, carry, rows = args[: shared - carried], args[shared - carried : shared], {}
    for i in reversed(range(length)) if equation.params["reverse"] else range(length):
        results = jaxpr_as_fun(body)(*constants, *carry, *(x[i] for x in args[shared:]))
        carry, rows[i] = results[:carried], results[carried:]
    return [*carry, *map(jnp.stack, zip(*(rows[i] for i in range(length)), strict=True))]
