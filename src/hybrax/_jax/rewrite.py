"""The ways to walk a jaxpr: to evaluate it by rules of our own, and to change it at any depth."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax

from .internals import Atom, ClosedJaxpr, Equation, Jaxpr, Literal, Var, aval_of

T = TypeVar("T")
# Gives the jaxpr to put in place of an equation, or None to keep it and look inside it.
Rule = Callable[[Equation], Jaxpr | None]
# Gives an equation in which the jaxprs that it holds are transformed too.
Descend = Callable[[Equation], Equation]


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """`atoms` without the literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[T],
    of_literal: Callable[[Literal], T],
    of_equation: Callable[[Equation, list[T]], Sequence[T]],
) -> list[T]:
    """The results of `jaxpr` on values of any type. The `inputs` start with its constants."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Atom) -> T:
        return of_literal(atom) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = of_equation(equation, [*map(read, equation.invars)])
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def transformed(jaxpr: Jaxpr, change: Callable[[Jaxpr, Descend], Jaxpr]) -> Jaxpr:
    """`change(jaxpr, descend)`, where `descend(equation)` applies `change` inside an equation.

    A jaxpr that several equations share is changed once, so it is still lowered only once.
    """

    @functools.cache
    def visit(held: Jaxpr | ClosedJaxpr) -> Jaxpr | ClosedJaxpr:
        if isinstance(held, Jaxpr):
            return change(held, descend)
        inner = visit(held.jaxpr)
        return held if inner is held.jaxpr else held.replace(jaxpr=inner)

    def parameter(value: object) -> object:
        if type(value) is tuple:  # Such as the branches of a `cond`.
            parts = tuple(map(parameter, value))
            return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
        return visit(value) if isinstance(value, Jaxpr | ClosedJaxpr) else value

    def descend(equation: Equation) -> Equation:
        params = {name: parameter(value) for name, value in equation.params.items()}
        same = all(params[name] is value for name, value in equation.params.items())
        return equation if same else equation.replace(params=params)

    return change(jaxpr, descend)


def trace_like(equation: Equation, function: Callable[..., object]) -> Jaxpr | None:
    """The jaxpr of `function` on the inputs of `equation`, or None if it cannot stand in for it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        closed = jax.make_jaxpr(lambda *args: function(*args))(*map(aval_of, equation.invars))
    given = [(aval.shape, aval.dtype) for aval in closed.out_avals]
    wanted = [(aval.shape, aval.dtype) for aval in map(aval_of, equation.outvars)]
    return closed.jaxpr if given == wanted and not closed.consts else None


def rewritten(jaxpr: Jaxpr, rule: Rule) -> Jaxpr:
    """`jaxpr` with equations replaced by `rule` at any depth, and the rest not traced again."""

    def change(jaxpr: Jaxpr, descend: Descend) -> Jaxpr:
        equations: list[Equation] = []
        renamed: dict[Var, Atom] = {}
        for equation in jaxpr.eqns:
            replacement = rule(equation)
            if replacement is None:
                equations.append(_reading(descend(equation), renamed))
                continue
            inputs = dict(zip(replacement.invars, _look_up(equation.invars, renamed), strict=True))
            equations += [_reading(inner, inputs) for inner in replacement.eqns]
            renamed |= zip(equation.outvars, _look_up(replacement.outvars, inputs), strict=True)
        if equations == jaxpr.eqns:
            return jaxpr
        return jaxpr.replace(eqns=equations, outvars=_look_up(jaxpr.outvars, renamed))

    return transformed(jaxpr, change)


def _look_up(atoms: Iterable[Atom], renamed: dict[Var, Atom]) -> list[Atom]:
    return [atom if isinstance(atom, Literal) else renamed.get(atom, atom) for atom in atoms]


def _reading(equation: Equation, renamed: dict[Var, Atom]) -> Equation:
    return equation.replace(invars=_look_up(equation.invars, renamed)) if renamed else equation
