"""Gives a run the smallest kernel that can finish it.

Most runs never slide or rest, and the code for that takes long to compile and slows every step. So
a model has several executions, each allowing more guards to be active than the last, and the first
none. One that a run outgrows ends it with MAX_ACTIVE, and the run is repeated by the next.

| Where the result can be read | Function              | The later kernels are compiled |
|------------------------------|-----------------------|--------------------------------|
| In Python                    | `as_needed`           | When a run first needs them    |
| Only in the program          | `first_that_suffices` | With the program               |
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.arrays import select
from .._jax.internals import known_values
from .._model.execution import Execution
from .._model.outcomes import MOST_ACTIVE, Result

T = TypeVar("T")
Actives = tuple[int, ...]  # The active guards that each of some executions allows.

# Working sets have 16, 128 and 1024 slots, of which two are spare. A step costs up to the cube of
# that, so a run that can ask for one at a time takes them in turn.
AS_NEEDED: Actives = (0, 14, 126, MOST_ACTIVE)
ALL_AT_ONCE: Actives = (0, 14, MOST_ACTIVE)

_prescribed = contextvars.ContextVar[Actives | None]("actives", default=None)


def as_needed(attempt: Callable[[Actives], tuple[Array, T]], most: int = MOST_ACTIVE) -> T:
    """What `attempt(actives)` gives beside its result codes, once no run outgrows the `actives`.

    It gives up at the `most` active guards.
    """
    kept: Actives = ()
    for active in (active for active in AS_NEEDED if active <= most):
        results, outcome = attempt((*kept, active))
        codes = known_values(results)  # Under `grad` or `vmap` alone, JAX knows them as it goes.
        if codes is None:
            return attempt(ALL_AT_ONCE)[1]
        if not np.any(np.asarray(jax.block_until_ready(codes)) == Result.MAX_ACTIVE):
            break
        # The members of a batch that need no more keep the results that they have alone.
        kept = AS_NEEDED[:1] if codes.ndim else ()
    return outcome


def first_that_suffices(
    executions: Sequence[Execution], attempt: Callable[[Execution, Array], tuple[Array, T]]
) -> T:
    """What `attempt(execution, wanted)` gives beside its result code, for the first execution
    that the run does not outgrow. It must take no time unless it is `wanted`.
    """
    result, outcome = attempt(executions[0], jnp.array(True))
    for execution in executions[1:]:
        outgrown = result == Result.MAX_ACTIVE
        result, outcome = select(outgrown, attempt(execution, outgrown), (result, outcome))
    return outcome


@contextlib.contextmanager
def allowing(actives: Actives) -> Iterator[None]:
    """Gives these `actives` to the runs that are traced inside.

    It is for a tool that calls `simulate` in a program of its own, and runs that `as_needed`.
    """
    token = _prescribed.set(actives)
    try:
        yield
    finally:
        _prescribed.reset(token)


def prescribed() -> Actives | None:
    """Those of an enclosing `allowing`."""
    return _prescribed.get()
