"""Cuts a program that does not fit one kernel into several.

An *obstacle*, an operation that needs XLA's runtime, fits no kernel at all. And a program may be
too large: XLA makes a kernel one function, LLVM's loop passes take time in proportion to its size
times the number of its loops, and each operation on arrays is a loop. Between kernels the runtime
takes over, at some 15 µs an iteration. So only a program that does much work in an iteration is cut
for its size. One with many inner loops, as a mechanism has for its forces, counts as such.

Consecutive equations that fit together become a kernel. One that does not fit even alone is left to
the runtime, and if it is a loop or a branch, its body is cut in the same way.
"""

import math
import sys
from collections.abc import Callable, Sequence

import jax
from jaxtyping import Array

from ..internals import (
    Equation,
    Jaxpr,
    Var,
    aval_of,
    equations,
    eval_jaxpr,
    jaxprs_in_params,
    operations,
    pruned,
)
from ..rewrite import Descend, transformed, variables
from .safety import CONTROL_FLOW, is_safe, obstacles
from .sharing import inlined

LARGEST_KERNEL, LARGEST_PART = 10_000, 4000  # In operations.
LEAST_WORK = 130_000  # In entries computed.
MANY_LOOPS = 24
# A larger array counts as this, since it may be a buffer of which one row changes.
LARGEST_ARRAY = 64
# Beside an obstacle, an operation on more entries than this is left to the runtime too. It takes
# longer than its dispatch, and XLA may merge it with the obstacle, as a transpose with a product.
BULKY = 4096
# The jaxpr in any other operation, such as the comparison of a sort, must stay plain arithmetic.
_CUT_INSIDE = {*CONTROL_FLOW, "remat2"}

# Evaluates a jaxpr as one kernel, on its constants and then its arguments.
Kernel = Callable[..., list[Array]]


def in_kernels(jaxpr: Jaxpr, kernel: Kernel, *args: Array) -> list[Array]:
    """`kernel(jaxpr, *args)` if `jaxpr` fits one kernel, and else the same from several."""
    has_obstacle, oversized = bool(obstacles(jaxpr)), _is_oversized(jaxpr)
    if not (has_obstacle or oversized):
        return kernel(jaxpr, *args)
    capacity = LARGEST_PART if oversized else sys.maxsize

    def size(equation: Equation) -> float:
        excluded = has_obstacle and (_holds_obstacle(equation) or _is_bulky(equation))
        return math.inf if excluded else operations([equation])

    def cut(jaxpr: Jaxpr, descend: Descend) -> Jaxpr:
        jaxpr, backwards = pruned(inlined(jaxpr)), []
        needed = {*variables(jaxpr.outvars)}
        for group in reversed(_groups(jaxpr.eqns, size, capacity)):
            first = group[0]
            if size(first) <= capacity:
                backwards.append(_call_of(kernel, _part(jaxpr, group, needed)))
            else:
                backwards.append(descend(first) if first.primitive.name in _CUT_INSIDE else first)
            needed.update(variables(backwards[-1].invars))
        return jaxpr.replace(eqns=backwards[::-1])

    count = len(jaxpr.constvars)
    return eval_jaxpr(transformed(jaxpr, cut), args[:count], *args[count:])


def _is_oversized(jaxpr: Jaxpr) -> bool:
    if operations(jaxpr.eqns) <= LARGEST_KERNEL:
        return False
    jaxpr = pruned(inlined(jaxpr))
    plain = (e for e in equations(jaxpr) if is_safe(e) and not any(jaxprs_in_params(e.params)))
    work = sum(min(aval_of(v).size, LARGEST_ARRAY) for e in plain for v in e.outvars)
    loops = sum(e.primitive.name in ("while", "scan") for e in equations(jaxpr))
    return operations(jaxpr.eqns) > LARGEST_KERNEL and (work > LEAST_WORK or loops > MANY_LOOPS)


def _holds_obstacle(equation: Equation) -> bool:
    return not is_safe(equation) or any(map(obstacles, jaxprs_in_params(equation.params)))


def _is_bulky(equation: Equation) -> bool:
    sizes = (aval_of(atom).size for atom in (*equation.invars, *equation.outvars))
    return equation.primitive.name not in CONTROL_FLOW and max(sizes, default=0) > BULKY


def _groups(
    every: Sequence[Equation], size: Callable[[Equation], float], capacity: int
) -> list[list[Equation]]:
    """Runs of equations whose sizes add up to at most `capacity`. A larger one is alone."""
    groups: list[list[Equation]] = []
    filled = math.inf
    for equation, own in zip(every, map(size, every), strict=True):
        if filled + own > capacity:
            groups.append([])
            filled = 0
        groups[-1].append(equation)
        filled += own
    return groups


def _part(jaxpr: Jaxpr, group: list[Equation], needed: set[Var]) -> Jaxpr:
    """A `group` of the equations of `jaxpr`, as a function that returns what is `needed` later."""
    made = dict.fromkeys(v for equation in group for v in equation.outvars)
    read = dict.fromkeys(v for equation in group for v in variables(equation.invars))
    return jaxpr.replace(
        constvars=[],
        invars=[v for v in read if v not in made],
        outvars=[v for v in made if v in needed],
        eqns=group,
        effects=frozenset(),
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


def _call_of(kernel: Kernel, part: Jaxpr) -> Equation:
    """One equation that runs `part` as a kernel, on the variables of `part` itself."""
    call = jax.jit(lambda *args: kernel(part, *args), keep_unused=True)
    (equation,) = jax.make_jaxpr(call)(*map(aval_of, part.invars)).eqns
    return equation.replace(invars=part.invars, outvars=part.outvars)
