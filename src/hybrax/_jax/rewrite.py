"""Replaces equations of a jaxpr, at any depth, without tracing the rest of it again."""

from collections.abc import Callable
from typing import Any

import jax

from .internals import ClosedJaxpr, Jaxpr, Literal

# Gives the jaxpr to put in place of an equation, or None to keep it and look inside it.
Rule = Callable[[Any], Any]


def trace_like(equation: Any, function: Callable[..., Any]) -> Any:
    """The jaxpr of `function` on the inputs of `equation`, or None if it cannot stand in for it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        closed = jax.make_jaxpr(lambda *args: function(*args))(*(v.aval for v in equation.invars))
    given = [(kind.shape, kind.dtype) for kind in closed.out_avals]
    wanted = [(v.aval.shape, v.aval.dtype) for v in equation.outvars]
    return closed.jaxpr if given == wanted and not closed.consts else None


def rewritten(jaxpr: Any, rule: Rule) -> Any:
    """`jaxpr` under `rule`. What was shared stays shared, so it is still lowered only once."""
    done: dict[int, tuple[Any, Any]] = {}

    def visit(value: Any) -> Any:
        if type(value) is tuple:
            parts = tuple(map(visit, value))
            return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        if id(value) not in done:
            if isinstance(value, Jaxpr):
                result = visit_equations(value)
            else:
                inner = visit(value.jaxpr)
                result = value if inner is value.jaxpr else value.replace(jaxpr=inner)
            done[id(value)] = (value, result)
        return done[id(value)][1]

    def visit_equations(jaxpr: Any) -> Any:
        equations: list[Any] = []
        renamed: dict[Any, Any] = {}
        changed = False
        for equation in jaxpr.eqns:
            replacement = rule(equation)
            if replacement is None:
                params = {name: visit(value) for name, value in equation.params.items()}
                if any(params[name] is not value for name, value in equation.params.items()):
                    equation, changed = equation.replace(params=params), True
                equations.append(_reading(equation, renamed) if renamed else equation)
                continue
            changed = True
            inputs = dict(zip(replacement.invars, _look_up(equation.invars, renamed), strict=True))
            equations += [_reading(inner, inputs) for inner in replacement.eqns]
            renamed |= zip(equation.outvars, _look_up(replacement.outvars, inputs), strict=True)
        if not changed:
            return jaxpr
        return jaxpr.replace(eqns=equations, outvars=_look_up(jaxpr.outvars, renamed))

    return visit(jaxpr)


def _look_up(atoms: Any, renamed: dict[Any, Any]) -> list[Any]:
    return [atom if isinstance(atom, Literal) else renamed.get(atom, atom) for atom in atoms]


def _reading(equation: Any, renamed: dict[Any, Any]) -> Any:
    return equation.replace(invars=_look_up(equation.invars, renamed))
