"""Cuts a program that is too large for one kernel into several.

XLA makes a kernel one function. LLVM's loop passes take time in proportion to its size times the
number of its loops, and each operation on arrays is a loop. Between kernels XLA's runtime takes
over, at some 15 µs an iteration. So only a program that does much work in an iteration is cut.
"""

from collections.abc import Callable
from typing import Any

import jax

from ..internals import ClosedJaxpr, Literal, equations, jaxprs_in_params, operations, pruned
from .sharing import inlined

LARGEST_KERNEL, LARGEST_PART = 10_000, 2000  # In operations.
LEAST_WORK = 130_000  # In entries computed.
# A larger array counts as this, since it may be a buffer of which one row changes.
LARGEST_ARRAY = 64


def is_oversized(jaxpr: Any) -> bool:
    """Whether `jaxpr` should be `split`."""
    if operations(jaxpr.eqns) <= LARGEST_KERNEL:
        return False
    jaxpr = pruned(inlined(jaxpr))
    plain = (e for e in equations(jaxpr) if not any(jaxprs_in_params(e.params)))
    work = sum(min(v.aval.size, LARGEST_ARRAY) for e in plain for v in e.outvars)
    return operations(jaxpr.eqns) > LARGEST_KERNEL and work > LEAST_WORK


def split(jaxpr: Any, kernel: Callable[..., Any]) -> Any:
    """`jaxpr` as calls of `kernel(part, *args)`, in the loops and branches that are too large."""

    def visit(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(visit, value))
        closed = isinstance(value, ClosedJaxpr)
        return value.replace(jaxpr=split(value.jaxpr, kernel)) if closed else value

    jaxpr, done = pruned(inlined(jaxpr)), []
    needed = {*_variables(jaxpr.outvars)}
    for group in reversed(_groups(jaxpr.eqns)):
        made = dict.fromkeys(v for equation in group for v in equation.outvars)
        read = dict.fromkeys(v for equation in group for v in _variables(equation.invars))
        inputs, outputs = [v for v in read if v not in made], [v for v in made if v in needed]
        needed.update(inputs)
        if operations(group) > LARGEST_PART:
            done.append(group[0].replace(params={k: visit(v) for k, v in group[0].params.items()}))
            continue
        names = jaxpr.debug_info.with_unknown_names()
        part = jaxpr.replace(
            constvars=[], invars=inputs, outvars=outputs, eqns=group, debug_info=names
        )
        call = jax.jit(lambda *args, part=part: kernel(part, *args), keep_unused=True)
        (equation,) = jax.make_jaxpr(call)(*(v.aval for v in inputs)).eqns
        done.append(equation.replace(invars=inputs, outvars=outputs))
    return jaxpr.replace(eqns=done[::-1])


def _groups(every: list[Any]) -> list[list[Any]]:
    """Runs of equations that fit a part. One that is too large is alone."""
    groups: list[list[Any]] = []
    room = 0
    for equation in every:
        if operations([equation]) > room:
            groups.append([])
            room = LARGEST_PART
        groups[-1].append(equation)
        room -= operations([equation])
    return groups


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
