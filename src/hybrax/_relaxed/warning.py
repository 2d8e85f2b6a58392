"""Warns when a run that stepped over a strip is differentiated."""

import math
import warnings
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array

from .._jax.callbacks import Token, on_host, when_differentiated

T = TypeVar("T")

# Crossing speeds change a little with the step, so the advice leaves room.
MARGIN = 0.9


class UnderResolvedWarning(UserWarning):
    """The `UserWarning` for a derivative of a relaxed run whose step is too large for a strip."""


def warn_if_differentiated(values: T, stats: Any) -> T:
    """`values`, a tree whose derivative warns if the run with these `stats` is under-resolved."""
    flag = stats.under_resolved
    return when_differentiated(values, stats.t, flag, _report, flag, stats.resolving_h)


def warn(under_resolved: Array, resolving_h: Array) -> Token | None:
    """Warns, once for a whole batch. If that must wait for the run, it returns a token."""
    return on_host(under_resolved, _report, under_resolved, resolving_h)


def _report(flags: np.ndarray, resolving_h: np.ndarray) -> None:
    h = max(MARGIN * float(resolving_h[flags].min()), np.finfo(float).tiny)
    digit = 10.0 ** (math.floor(math.log10(h)) - 1)
    runs = f"{flags.sum()} of {flags.size} relaxed runs" if flags.ndim else "a relaxed run"
    warnings.warn(
        f"The derivative of {runs} may be wrong by O(1), because too few steps fell inside "
        f"a strip. Take h = {h // digit * digit:.2g} or less, or a larger eps, or simulate the "
        "system without relaxing it.",
        UnderResolvedWarning,
        stacklevel=2,
    )
