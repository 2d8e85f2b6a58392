"""Answers the requests of a search with its programs, in Python or under `jit` and `vmap`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.arrays import is_traced
from .._jax.compiled import compiled
from .._shooting.driver import in_program, in_python
from .programs import PROGRAMS, Plan
from .search import Outcome, Procedure
from .shooting import Given

# On loops nested this deep, hoisting their invariants is a large part of the compilation. XLA
# ignores a name that it does not know, so a new name for the pass would cost only time.
OPTIONS = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
_NO_DERIVATIVE = (
    "optimize cannot be differentiated. Pass its arguments through lax.stop_gradient, and "
    "differentiate a simulation of the optimum."
)


def searched(procedure: Procedure, plan: Plan, given: Given, shapes: Outcome) -> Outcome:
    """The outcome of `procedure`, which has these `shapes`."""
    if is_traced(plan, given):
        return _traced(procedure, plan, given, shapes)
    # Each call would otherwise copy the plan's numbers to the device.
    plan, programs = jax.tree.map(lambda x: jnp.asarray(x) if _is_number(x) else x, plan), {}
    for name, blank in given.blanks.items():  # They compile side by side.
        programs[name], _ = PROGRAMS[name].ahead(plan, blank, options=OPTIONS)
        if programs[name] is PROGRAMS[name]:  # Some callback reads a traced value.
            return _traced(procedure, plan, given, shapes)
    steps = procedure(plan, jax.tree.map(np.asarray, given))
    return jax.device_put(in_python(steps, lambda name, request: programs[name](plan, request)))


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc" or type(leaf) is float


@compiled
def _traced(procedure: Procedure, plan: Plan, given: Given, shapes: Outcome) -> Outcome:
    # The search reads only shapes and settings from the plan, and the host must keep no tracer.
    static = jax.tree.map(lambda x: jax.typeof(x) if is_traced(x) else x, plan)
    return in_program(
        functools.partial(procedure, static),
        given,
        lambda name, request: PROGRAMS[name](plan, request),
        given.blanks,
        shapes,
        _NO_DERIVATIVE,
    )
