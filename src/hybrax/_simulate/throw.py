"""Raises a run's failure, once, at its end."""

import dataclasses

import jax
import numpy as np

from .._jax.arrays import is_traced
from .._jax.callbacks import at_run_time, tied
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


def unless_failed(solution: Solution) -> Solution:
    """`solution`, unless it failed."""
    if not is_traced(solution):
        # NumPy would wait for ever for an array that could not be allocated. This raises.
        if np.asarray(jax.block_until_ready(solution.result)) > Result.TERMINATED:
            raise SimulationError(solution.message + _ADVICE, solution)
        return solution
    throw = _Throw(solution.mode_names, solution.edge_names)
    return tied(solution, at_run_time(throw, ~solution.ok, (solution.result, solution.stats)))


# Unlike a closure this equals its copies, so it is compiled once.
@dataclasses.dataclass(frozen=True)
class _Throw:
    mode_names: tuple[str, ...]
    edge_names: tuple[str, ...]

    def __call__(self, result: np.ndarray, stats: Stats) -> None:
        raise SimulationError(describe(self.mode_names, self.edge_names, result, stats) + _ADVICE)
