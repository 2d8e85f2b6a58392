"""Tells the user at which values of the parameter the orbits of a branch are in doubt."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np

from .._simulate.arguments import System
from .._simulate.doubts import doubts_of, report_doubts
from .branch import Branch
from .sequence import KINDS


def report_doubts_along(system: System, branches: Sequence[Branch]) -> None:
    """Warns of those of any orbit of the `branches`."""
    every = [orbit.solution.stats for branch in branches for orbit in branch.orbits]
    stats = jax.tree.map(lambda *values: np.stack(values), *every)
    flags = doubts_of(stats, system)
    # Where changes of sequence are located, it is no news that an orbit all but grazes.
    counts = [len(branch.orbits) for branch in branches]
    flags["grazing"] = flags.get("grazing", False) & ~np.repeat(
        [*map(_has_change, branches)], counts
    )
    report_doubts(None, flags, stats, is_derivative=True, subject=lambda f: _where(f, branches))


def _has_change(branch: Branch) -> bool:
    kinds = {branch.reason, *(point.kind for point in branch.bifurcations)}
    return not kinds.isdisjoint(KINDS) or (branch._curve is not None and branch._curve[0] in KINDS)


def _where(flags: np.ndarray, branches: Sequence[Branch]) -> str:
    """The values of the parameter at the flagged orbits, with a range for those in a row."""
    orbits = [(k, value) for k, branch in enumerate(branches) for value in branch.values]
    stretches = [
        [value for _, (_, value) in stretch]
        for (flagged, _), stretch in itertools.groupby(
            zip(flags, orbits, strict=True), lambda pair: (pair[0], pair[1][0])
        )
        if flagged
    ]
    ranges = [
        " to ".join(dict.fromkeys(f"{end:.6g}" for end in (min(values), max(values))))
        for values in stretches
    ]
    name = branches[0].parameter
    return (
        f"{flags.sum()} of {flags.size} orbits are in doubt, at {name} = {' and '.join(ranges)}. "
        f"At {name} = {stretches[0][0]:.6g}, "
    )
