"""Raises a run's failure, or warns of its doubts, once, at its end."""

import dataclasses
import functools
import operator
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._jax.arrays import is_traced
from .._jax.callbacks import Token, at_run_time, on_host, tied, when_differentiated
from .._model.outcomes import DERIVATIVE_DOUBTS, VALUE_DOUBTS, Result
from .messages import describe, describe_doubt
from .solution import Solution, Stats

_ADVICE = " With throw=False the run returns its result code and its trajectory so far."


class SimulationError(RuntimeError):
    """The `RuntimeError` of a failed run.

    Outside `jit`, `vmap` and `grad`, `solution` holds its trajectory so far.
    """

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """The `UserWarning` that a result or its derivative cannot be trusted.

    The message says where, and what to do.
    """


def checked(solution: Solution, derivatives: Sequence[str] = DERIVATIVE_DOUBTS) -> Solution:
    """`solution`, unless it failed. Its derivative warns of the doubts in `derivatives`."""
    report, stats = _Report(solution.mode_names, solution.edge_names), solution.stats
    if not is_traced(solution):
        # NumPy would wait for ever for an array that could not be allocated. This raises.
        if np.asarray(jax.block_until_ready(solution.result)) > Result.TERMINATED:
            raise SimulationError(solution.message + _ADVICE, solution)
        warn_of(stats, VALUE_DOUBTS)
        return solution
    doubted = _doubted(stats, VALUE_DOUBTS)
    solution = tied(
        solution, at_run_time(report, ~solution.ok | doubted, (solution.result, doubted, stats))
    )
    if not derivatives:
        return solution
    flag = _doubted(stats, derivatives) & ~doubted
    return when_differentiated(solution, stats.t, flag, _Warn(tuple(derivatives)), flag, stats)


def warn_of(stats: Stats, kinds: Sequence[str], applies: Any = True) -> Token | None:
    """Warns of these `kinds` of doubt. If that must wait for the run, it returns a token."""
    flag = _doubted(stats, kinds) & applies
    return on_host(flag, _Warn(tuple(kinds)), flag, stats)


def _doubted(stats: Any, kinds: Sequence[str]) -> Any:
    times = [stats.doubts[kind] for kind in kinds]
    return functools.reduce(
        operator.or_, [(t if is_traced(t) else np.asarray(t)) < np.inf for t in times]
    )


# Unlike closures these equal their copies, so each is compiled once.
@dataclasses.dataclass(frozen=True)
class _Warn:
    kinds: tuple[str, ...]

    def __call__(self, flags: np.ndarray, stats: Stats) -> None:
        warnings.warn(describe_doubt(self.kinds, flags, stats), AccuracyWarning, stacklevel=2)


@dataclasses.dataclass(frozen=True)
class _Report:
    mode_names: tuple[str, ...]
    edge_names: tuple[str, ...]

    def __call__(self, result: np.ndarray, doubted: np.ndarray, stats: Stats) -> None:
        if np.any(result > Result.TERMINATED):
            raise SimulationError(
                describe(self.mode_names, self.edge_names, result, stats) + _ADVICE
            )
        _Warn(VALUE_DOUBTS)(doubted, stats)
