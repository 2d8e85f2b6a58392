"""Keeps XLA from computing a value again for each of its uses.

XLA's CPU backend makes one loop for each value that it stores, and copies into that loop all the
cheap operations that lead to it. Nearly all of the solver's logic is cheap and has many uses, so
its code grows several times over. A call that may not be inlined stores a value instead.
"""

import functools
import itertools
from collections.abc import Hashable, Sequence

import jax

from ..constants import constant_key
from ..internals import Atom, Equation, Jaxpr, Literal, ShapedArray, Var, aval_of, not_inlined
from ..rewrite import Descend, interpret, transformed, variables
from .safety import CONTROL_FLOW, REDUCTIONS

# A value that takes fewer operations than this is computed again.
WORTH_STORING = 4

CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
CALLS |= {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# XLA stores the results of these anyway...
_STORED = {*REDUCTIONS, *CONTROL_FLOW, "dot_general", "dynamic_update_slice"}
# ...and these compute nothing.
_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "stop_gradient"}


def shared(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr` with its calls inlined, and with each costly value of several uses stored."""

    def change(jaxpr: Jaxpr, descend: Descend) -> Jaxpr:
        jaxpr = inlined(jaxpr)
        return jaxpr.replace(
            eqns=[
                descend(e) if e.primitive.name in CONTROL_FLOW else e for e in _with_stores(jaxpr)
            ]
        )

    return transformed(jaxpr, change)


def inlined(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr` without calls, and without two pure operations that compute the same."""
    equations: list[Equation] = []
    known: dict[Hashable, list[Var]] = {}

    def add_all(inner: Jaxpr, inputs: list[Atom]) -> list[Atom]:
        return interpret(inner, inputs, lambda literal: literal, add)

    def add(equation: Equation, inputs: list[Atom]) -> Sequence[Atom]:
        name = equation.primitive.name
        if name in CALLS:
            called = equation.params[CALLS[name]]
            constants = map(Literal, called.consts, (v.aval for v in called.jaxpr.constvars))
            return add_all(called.jaxpr, [*constants, *inputs])
        if name == "stop_gradient":
            return inputs
        key = (equation.primitive, *map(_identity, inputs), *equation.params.items())
        if equation.effects or key not in known:
            known[key] = [Var(v.aval) for v in equation.outvars]
            equations.append(equation.replace(invars=inputs, outvars=known[key]))
        return known[key]

    outvars = add_all(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    return jaxpr.replace(eqns=equations, outvars=outvars)


def _identity(atom: Atom) -> Hashable:
    return (constant_key(atom.val, aval_of(atom)), atom.aval) if isinstance(atom, Literal) else atom


def _computed_repeatedly(jaxpr: Jaxpr) -> set[Var | None]:
    """The values that XLA would compute in more than one place, or stores anyway."""
    # For each value, the stored values into whose loops it would be copied. None counts as one more
    # loop for a value that is broadcast, since that is computed again for every entry.
    loops: dict[Var, set[Var | None]] = {v: {v} for v in variables(jaxpr.outvars)}
    repeated = set()
    for equation in reversed(jaxpr.eqns):
        name, results = equation.primitive.name, equation.outvars
        value = results[0] if results else None
        own = set().union(*(loops.get(v, ()) for v in results))
        if name in _STORED or (len(own) > 1 and name not in _FREE):
            repeated.add(value)
            own = {value}
        for v in variables(equation.invars):
            grows = name == "broadcast_in_dim" and aval_of(results[0]).size > aval_of(v).size
            loops.setdefault(v, set()).update(
                {v} if name in CONTROL_FLOW else {*own, None} if grows else own
            )
    return repeated


def _with_stores(jaxpr: Jaxpr) -> list[Equation]:
    """The equations of `jaxpr`, with a store after each that is worth one."""
    repeated, equations = _computed_repeatedly(jaxpr), []
    # For each value, the operations that lead to it from stored ones, as far as they need counting.
    leading_to: dict[Var, frozenset[Var]] = {}
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _STORED or not equation.outvars:
            equations.append(equation)
            continue
        value = equation.outvars[0]
        work = frozenset(() if name in _FREE else [value]).union(
            *(leading_to.get(v, ()) for v in variables(equation.invars))
        )
        costly = len(work) >= WORTH_STORING and aval_of(value).size > 0
        if costly and value in repeated and len(equation.outvars) == 1:
            fresh, stored = Var(value.aval), Var(value.aval)
            call, mark = _store(aval_of(value))
            equations += [
                equation.replace(outvars=[fresh]),
                call.replace(invars=[fresh], outvars=[stored]),
                mark.replace(invars=[stored], outvars=[value]),
            ]
        else:
            equations.append(equation)
            kept = frozenset(itertools.islice(work, WORTH_STORING))
            leading_to.update(dict.fromkeys(equation.outvars, kept))
    return equations


@functools.cache
def _store(aval: ShapedArray) -> list[Equation]:
    """A call that passes a value on, and the mark that keeps XLA from inlining it."""
    return jax.make_jaxpr(
        lambda x: not_inlined(jax.jit(lambda x: jax.lax.optimization_barrier(x))(x))
    )(aval).eqns
