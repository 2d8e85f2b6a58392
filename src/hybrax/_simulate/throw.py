"""Raises a run's failure, once, at its end."""

import dataclasses

import jax
import numpy as np

from .._jax.arrays import is_traced
from .._jax.callbacks import at_run_time, tied
from .._model.outcomes import Result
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
    if not is_traced(solution.result):
        # NumPy would wait for ever for an array that could not be allocated. This raises.
        if np.asarray(jax.block_until_ready(solution.result)) <= Result.TERMINATED:
            return solution
        if not is_traced(solution):
            raise SimulationError(solution.message + _ADVICE, solution)
    fail, stats = _Failure(solution.mode_names, solution.edge_names), solution.stats
    details = (solution.result, stats.t, stats._mode, stats.edge, stats._other_edge)
    return tied(solution, at_run_time(fail, ~solution.ok, details))


@dataclasses.dataclass(frozen=True)
class _Failure:
    """Raises for a failed run. Unlike a closure it equals its copies, so it is compiled once."""

    mode_names: tuple[str, ...]
    edge_names: tuple[str, ...]

    def __call__(self, *details: np.ndarray) -> None:
        raise SimulationError(describe(self.mode_names, self.edge_names, *details) + _ADVICE)
