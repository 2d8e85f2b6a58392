"""Raises a run's failure, once, at its end."""

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array

from .._model.outcomes import Result
from .arguments import is_traced
from .messages import describe
from .solution import Solution

_ADVICE = " With throw=False the run returns its result code and its trajectory so far."


class SimulationError(RuntimeError):
    """A run failed. Outside `jit`, `vmap` and `grad`, `solution` holds its trajectory so far."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


def checked(solution: Solution) -> Solution:
    """`solution`, unless it failed."""
    if not is_traced(solution.result) and np.asarray(solution.result) <= Result.TERMINATED:
        return solution
    # Under `grad` without `jit` the result is known, but the times and states are traced.
    if is_traced(*jax.tree.leaves(solution)):
        return _checked_at_run_time(solution)
    raise SimulationError(solution.message + _ADVICE, solution)


@jax.jit
def _checked_at_run_time(solution: Solution) -> Solution:
    def fail(*values: np.ndarray) -> np.ndarray:
        message = describe(names[0], names[1], *map(np.asarray, values))
        raise SimulationError(message + _ADVICE)

    names, stats = (solution.mode_names, solution.edge_names), solution.stats
    details = (solution.result, lax.stop_gradient(stats.t), stats._mode, stats.edge)
    token = lax.cond(
        unvmap_any(~solution.ok),
        lambda: jax.pure_callback(
            fail,
            jax.ShapeDtypeStruct((), jnp.int32),
            *details,
            stats._other_edge,
            vmap_method="broadcast_all",
        ),
        lambda: jnp.int32(0),
    )

    def tie(leaf: Array) -> Array:
        """Whatever is read of the solution depends on the check, so it is never dead code.

        It is a product, because the derivative of a sum would not depend on the check.
        """
        return leaf | (token != 0) if leaf.dtype == bool else leaf * (1 + token).astype(leaf.dtype)

    return jax.tree.map(tie, solution)
