"""Keeps XLA from computing a value again for each of its uses.

XLA's CPU backend makes one loop for each value that it stores, and copies into that loop all the
cheap operations that lead to it. Nearly all of the solver's logic is cheap and has many uses, so
its code grows several times over. A call that may not be inlined stores a value instead.
"""

import functools
import itertools
from typing import Any, cast

import jax

from ..constants import constant_key
from ..internals import ClosedJaxpr, Literal, ShapedArray, Var, not_inlined
from .safety import REDUCTIONS

# A value that takes fewer operations than this is computed again.
WORTH_STORING = 4

CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
CALLS |= {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_STORED = REDUCTIONS | {"cond", "dot_general", "dynamic_update_slice", "scan", "while"}
_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "stop_gradient"}


def shared(jaxpr: Any) -> Any:
    """`jaxpr` with its calls inlined, and with each costly value of several uses stored."""
    done: dict[int, Any] = {}

    def visit(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(visit, value))
        if not isinstance(value, ClosedJaxpr):
            return value
        if id(value) not in done:
            done[id(value)] = value, value.replace(jaxpr=processed(value.jaxpr))
        return done[id(value)][1]

    def processed(jaxpr: Any) -> Any:
        jaxpr = inlined(jaxpr)
        equations = [
            e.replace(params={name: visit(value) for name, value in e.params.items()})
            if e.primitive.name in ("cond", "scan", "while")
            else e
            for e in _with_stores(jaxpr)
        ]
        return jaxpr.replace(eqns=equations)

    return processed(jaxpr)


def inlined(jaxpr: Any) -> Any:
    """`jaxpr` without calls, and without two operations that compute the same."""
    equations: list[Any] = []
    known: dict[Any, Any] = {}

    def add(inner: Any, args: list[Any]) -> list[Any]:
        names = dict(zip([*inner.constvars, *inner.invars], args, strict=True))

        def read(atom: Any) -> Any:
            return atom if isinstance(atom, Literal) else names[atom]

        for equation in inner.eqns:
            name, inputs = equation.primitive.name, [*map(read, equation.invars)]
            if name in CALLS:
                called = equation.params[CALLS[name]]
                constants = map(Literal, called.consts, (v.aval for v in called.jaxpr.constvars))
                outputs = add(called.jaxpr, [*constants, *inputs])
            elif name == "stop_gradient":
                outputs = inputs
            else:
                key = (equation.primitive, *map(_identity, inputs), *equation.params.items())
                if key not in known:
                    known[key] = [Var(v.aval) for v in equation.outvars]
                    equations.append(equation.replace(invars=inputs, outvars=known[key]))
                outputs = known[key]
            names.update(zip(equation.outvars, outputs, strict=True))
        return [*map(read, inner.outvars)]

    outvars = add(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    return jaxpr.replace(eqns=equations, outvars=outvars)


def _identity(atom: Any) -> Any:
    if not isinstance(atom, Literal):
        return atom
    return constant_key(atom.val, cast(ShapedArray, atom.aval)), atom.aval


def _with_stores(jaxpr: Any) -> list[Any]:
    def inputs(equation: Any) -> list[Any]:
        return [atom for atom in equation.invars if not isinstance(atom, Literal)]

    # The loops that would compute each value. One that is broadcast is computed many times in one.
    loops: dict[Any, set[Any]] = {v: {v} for v in jaxpr.outvars if not isinstance(v, Literal)}
    several = set()
    for equation in reversed(jaxpr.eqns):
        name, value = equation.primitive.name, equation.outvars[0] if equation.outvars else None
        own = set().union(*(loops.get(v, ()) for v in equation.outvars))
        if name in _STORED or (len(own) > 1 and name not in _FREE):
            several.add(value)
            own = {value}
        for atom in inputs(equation):
            spread = name == "broadcast_in_dim" and equation.outvars[0].aval.size > atom.aval.size
            alone = name in ("cond", "scan", "while")
            loops.setdefault(atom, set()).update(
                {atom} if alone else {*own, None} if spread else own
            )

    equations: list[Any] = []
    cones: dict[Any, frozenset[Any]] = {}
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _STORED or not equation.outvars:
            equations.append(equation)
            continue
        value = equation.outvars[0]
        cone = frozenset([value] * (name not in _FREE)).union(
            *(cones.get(a, ()) for a in inputs(equation))
        )
        if (
            value in several
            and len(cone) >= WORTH_STORING
            and len(equation.outvars) == 1
            and value.aval.size
        ):
            fresh = Var(value.aval)
            call, mark = _store(value.aval)
            stored = Var(value.aval)
            equations += [
                equation.replace(outvars=[fresh]),
                call.replace(invars=[fresh], outvars=[stored]),
                mark.replace(invars=[stored], outvars=[value]),
            ]
        else:
            equations.append(equation)
            kept = frozenset(itertools.islice(cone, WORTH_STORING))
            cones.update(dict.fromkeys(equation.outvars, kept))
    return equations


@functools.cache
def _store(kind: Any) -> list[Any]:
    return jax.make_jaxpr(
        lambda x: not_inlined(jax.jit(lambda x: jax.lax.optimization_barrier(x))(x))
    )(kind).eqns
