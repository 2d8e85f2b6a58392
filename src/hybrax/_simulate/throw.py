"""Raises a run's failure, once, at its end."""

import jax
import numpy as np
from jaxtyping import Array, Int

from .._jax.arrays import is_traced
from .._jax.internals import known_values
from .._jax.tree import Tree, static
from .._model.outcomes import Result
from .messages import describe
from .solution import Solution, Stats

_ADVICE = " With throw=False the run returns its result code and its trajectory so far."


class SimulationError(RuntimeError):
    """The `RuntimeError` of a failed run.

    Outside `jit`, `vmap` and `grad`, `solution` holds its trajectory so far.
    """

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


class Failure(Tree):
    """The `result` of a run that is traced, and so may yet fail."""

    result: Int[Array, ""]
    mode_names: tuple[str, ...] = static()
    edge_names: tuple[str, ...] = static()

    @property
    def happened(self) -> Array:
        """Whether the run failed."""
        return self.result > int(Result.TERMINATED)

    def throw(self, stats: Stats) -> None:
        """Raises it, on the host, if any member of a batch failed."""
        if np.any(self.happened):
            message = describe(self.mode_names, self.edge_names, self.result, stats)
            raise SimulationError(message + _ADVICE)


def failure_of(solution: Solution) -> Failure | None:
    """Raises the failure of a plain run. That of a traced one is for `report_doubts` to raise."""
    # Under `grad` or `vmap` alone the result is known too, so a good run pays for no call. NumPy
    # would wait for ever for an array that could not be allocated, where JAX raises.
    result = jax.block_until_ready(known_values(solution.result))
    if result is not None and np.all(np.asarray(result) <= Result.TERMINATED):
        return None
    if is_traced(solution):
        return Failure(solution.result, solution.mode_names, solution.edge_names)
    raise SimulationError(solution.message + _ADVICE, solution)
