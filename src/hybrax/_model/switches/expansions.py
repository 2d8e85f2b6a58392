"""Writes an operation that holds switches as several, among which the switches are in the open.

A remainder becomes a `floor`, a `cond` a selection, and a short scan its steps one by one.
"""

from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._jax.internals import Equation, Jaxpr, equations, eval_jaxpr, jaxpr_as_fun, jaxprs_in_params
from ..._jax.provenance import callee, identity
from ..._jax.rewrite import rewritten, trace_like
from .library import Origin, Smoothness
from .operations import (
    CALLBACKS,
    KINKS,
    SMOOTH,
    UNWATCHED,
    input_types,
    is_inexact,
    is_real,
    name_of,
    result_types,
)

Expansion = Callable[..., Array | Sequence[Array]]

# A scan with more operations than this in all is not unrolled.
LONGEST_SCAN = 2000
IN_LOOP = "a switch in a data-dependent loop"
_CONTAINERS = {
    "scan": "a switch in a long loop",
    "custom_vjp_call": "a switch in a custom_vjp",
    "custom_jvp_call": "a switch in a custom_jvp that calls out of JAX",
}


def inner_jaxprs(equation: Equation) -> list[Jaxpr]:
    """The code that `equation` holds, and that its result depends on."""
    if equation.primitive.name == "custom_linear_solve":
        return [equation.params["jaxprs"].matvec.jaxpr]  # The way to the solution does not matter.
    return [*jaxprs_in_params(equation.params)]


def switches_inside(equation: Equation, origin: Origin) -> Iterator[str]:
    """The name of each operation inside `equation`, at any depth, that may not be smooth."""
    for jaxpr in inner_jaxprs(equation):
        for inner in jaxpr.eqns:
            name = name_of(inner)
            if name in SMOOTH | UNWATCHED or not any(is_inexact(v.aval) for v in inner.invars):
                continue
            own = origin.of(inner)
            if own.smoothness == Smoothness.SMOOTH or _tests_finiteness(inner):
                continue
            yield from switches_inside(inner, own) if inner_jaxprs(inner) else [name]


def _tests_finiteness(equation: Equation) -> bool:
    """Whether it is x ≠ x, or compares x with infinity."""
    if equation.primitive.name not in ("eq", "ne"):
        return False
    a, b = equation.invars
    return a is b or any(np.all(np.isinf(getattr(v, "val", 0.0))) for v in (a, b))


def hidden(equation: Equation, inside: set[str]) -> str | None:
    """What to call the operations `inside` one that cannot be opened, unless they are harmless.

    A kink beside a call of the host, such as a `clip` to the range of a table, is no worse than
    whatever the host does. Step control deals with both.
    """
    name = equation.primitive.name
    if holds(equation, {"while"}):
        return IN_LOOP
    if holds(equation, CALLBACKS) and inside <= KINKS | {"clamp"}:
        return None
    return _CONTAINERS.get(name, f"a switch inside {name}")


def holds(equation: Equation, names: set[str]) -> bool:
    """Whether `equation` is one of these primitives, or has one inside."""
    inside = (inner for jaxpr in inner_jaxprs(equation) for inner in equations(jaxpr))
    return any(own.primitive.name in names for own in (equation, *inside))


def _angle(y: Array, x: Array) -> Array:
    """`arctan2`, whose cut along the negative x-axis is a jump on the sign of y.

    Each half-plane has a formula that is smooth a quarter of a turn beyond it. The two agree where
    x = 0, so that switch is a real jump only for a motion along the x-axis, through the origin. An
    angle that stays near zero meets neither switch.
    """
    with jax.named_scope(Smoothness.STEPPED.scope):
        left = x < 0
    half_turn = jnp.where(y >= 0, np.pi, -np.pi).astype(y.dtype)
    with jax.named_scope(Smoothness.SMOOTH.scope):
        on_axis, y, x = y == 0, jnp.where(left, -y, y), jnp.where(left, -x, x)
        # On the axis, the same formula is continued through the origin.
        angle = lax.atan2(
            jnp.where(on_axis & (x < 0), -y, y),
            jnp.where(on_axis, jnp.where(x == 0, 1, lax.abs(x)), x),
        )
    return angle + jnp.where(left, half_turn, 0)


_FORMULAS: dict[object, Expansion] = {
    identity(jnp.remainder): lambda a, b: a - b * lax.floor(a / b),
    identity(jnp.floor_divide): lambda a, b: lax.floor(a / b),
    identity(jnp.copysign): lambda a, b: jnp.where(b < 0, -lax.abs(a), lax.abs(a)),
    "rem": lambda a, b: a - b * (a / b).astype(jnp.int32).astype(a.dtype),
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "atan2": _angle,
}


def formula(equation: Equation, origin: Origin) -> Expansion | None:
    """One of JAX's elementwise functions in terms of the switches that are located, or None."""
    name = name_of(equation)
    if name == "complex log":
        return lambda z: lax.complex(lax.log(lax.abs(z)), lax.atan2(lax.imag(z), lax.real(z)))
    function = _FORMULAS.get(callee(equation) if name == "jit" else name)
    if function is None or len(equation.outvars) != 1 or not is_real(equation.outvars[0].aval):
        return None
    (result,) = result_types(equation)
    # A call keeps its name when it is differentiated or batched, but not its meaning or its axes.
    aligned = result.ndim < 2 and all(
        own.shape in ((), result.shape) for own in input_types(equation)
    )
    if name == "jit" and (origin.differentiated or (origin.batched and not aligned)):
        return None
    return lambda *args: function(
        *(jnp.broadcast_to(arg, result.shape).astype(result.dtype) for arg in args)
    )


def opened(equation: Equation) -> Expansion | None:
    """The code that `equation` holds, written out, or None if that cannot be done."""
    name, params = equation.primitive.name, equation.params
    if name == "cond" and not equation.effects and not holds(equation, CALLBACKS):

        def selected(index: Array, *args: Array) -> list[Array]:
            results = [jaxpr_as_fun(branch)(*args) for branch in params["branches"]]
            return [lax.select_n(index, *values) for values in zip(*results, strict=True)]

        return selected
    if name == "scan" and 0 < params["length"] * len(params["jaxpr"].eqns) <= LONGEST_SCAN:
        return lambda *args: _unrolled(equation, args)
    if name in ("remat2", "checkpoint"):
        return lambda *args: eval_jaxpr(params["jaxpr"], (), *args)
    # Opening a function drops its own derivative, which these cannot do without.
    if name == "custom_jvp_call" and holds(equation, {"while", *CALLBACKS}):
        return None
    if name in ("custom_jvp_call", "closed_call", "custom_vmap_call"):
        return jaxpr_as_fun(params.get("call_jaxpr") or params["call"])
    return None


def _unrolled(equation: Equation, args: Sequence[Array]) -> list[Array]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    # What is scanned over has one more axis outside the body than in it.
    shared = sum(a.ndim == b.ndim for a, b in zip(args, body.in_avals, strict=True))
    carried = sum(
        a.ndim == b.ndim for a, b in zip(result_types(equation), body.out_avals, strict=True)
    )
    constants, carry, rows = args[: shared - carried], args[shared - carried : shared], {}
    for i in reversed(range(length)) if equation.params["reverse"] else range(length):
        results = jaxpr_as_fun(body)(*constants, *carry, *(x[i] for x in args[shared:]))
        carry, rows[i] = results[:carried], results[carried:]
    return [*carry, *map(jnp.stack, zip(*(rows[i] for i in range(length)), strict=True))]


def with_one_more_pass(function: Callable[..., list[Array]], *args: Array) -> list[Array]:
    """`function(*args)`, in which each `while` loop runs its body once more after it has ended."""

    def longer(equation: Equation) -> Jaxpr | None:
        if equation.primitive.name != "while":
            return None
        params = equation.params
        start, body = params["cond_nconsts"], jaxpr_as_fun(params["body_jaxpr"])

        def loop(*inputs: Array) -> list[Array]:
            constants = inputs[start : start + params["body_nconsts"]]
            return body(*constants, *equation.primitive.bind(*inputs, **params))

        return trace_like(equation, loop)

    closed = jax.make_jaxpr(function)(*args)
    return eval_jaxpr(rewritten(closed.jaxpr, longer), closed.consts, *args)
