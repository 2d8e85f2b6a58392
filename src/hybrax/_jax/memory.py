"""How much memory a run can have, and about how much a program takes."""

import contextlib
import functools
import heapq
import math
import os
import sys
from pathlib import Path

from .internals import Equation, Jaxpr, ShapedArray, equations, jaxprs_in_params, pruned
from .primitive import kernel_p

# A container's limit, under the second and the first version of Linux's control groups.
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The thousands of operations in a kernel reuse their memory. So only those with the largest results
# count: such as the loop with its buffers, or the operands and the result of a product.
ALIVE_IN_A_KERNEL = 3


def memory_limit() -> float:
    """The bytes that the machine, its container and the limits of this process allow."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [resource.getrlimit(aval)[0] for aval in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min([_installed(), *(limit for limit in limits if limit != resource.RLIM_INFINITY)])


@functools.cache
def _installed() -> int:
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # It may be missing, or say "max".
            sizes.append(int(Path(path).read_text(encoding="ascii")))
    return min(sizes)


def working_bytes(jaxpr: Jaxpr) -> int:
    """An estimate of the memory that `jaxpr` takes beside its inputs, which errs on the high side.

    It adds up every array that is computed, as reverse mode would keep them. Calls and all
    branches count in full, and the body of a loop once.
    """
    return _computed(pruned(jaxpr))


def _computed(jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive is kernel_p:
            sizes = map(_results, equations(equation.params["program"].jaxpr.jaxpr))
            members = math.prod(batch.size for batch in equation.params["batches"])
            inside = members * sum(heapq.nlargest(ALIVE_IN_A_KERNEL, sizes))
        else:
            inside = sum(map(_computed, jaxprs_in_params(equation.params)))
        # The results of a call are among the arrays inside it.
        total += inside if equation.primitive.name == "jit" else inside + _results(equation)
    return total


def _results(equation: Equation) -> int:
    avals = (variable.aval for variable in equation.outvars)
    return sum(x.size * x.dtype.itemsize for x in avals if isinstance(x, ShapedArray))
