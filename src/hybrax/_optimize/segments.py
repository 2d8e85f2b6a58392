"""The segments of multiple shooting: where a run can be cut, and how the parts are joined.

The defect at a node jumps when an impact crosses it, and a state that rests or slides on a guard
can move only along it. So a node serves only if no event is near it, and keeps to its guard.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from .._model.outcomes import EventKind
from .._simulate.interpolation import logs_of, map_rows
from .._simulate.solution import Solution, joined_stats
from .sample import Sample, Vector

# An event is near a node within this share of a window. It is no simple fraction, since optimal
# impacts tend to fall exactly where the control changes.
CLEARANCE = 0.37


class Segment(NamedTuple):
    """The `sample` and the `solution` between the cuts `first` and `last`."""

    first: int
    last: int
    sample: Sample
    solution: Solution

    @property
    def held(self) -> bool:
        """Whether it ends at rest or sliding on a guard."""
        return bool(self.solution.on_guard[-1])

    def clear(self, t: float, window: float) -> bool:
        """Whether no event is near `t`, but for taking up a guard on which it starts."""
        events = self.solution.events
        near = abs(events.ts - t) <= CLEARANCE * window
        holds = (events.kinds == EventKind.SLIDE) | (events.kinds == EventKind.REST)
        unlogged = events.count > len(events.ts) and t >= events.ts.max(initial=-np.inf)
        return not (unlogged or np.any(near & ~holds))


class Mesh(NamedTuple):
    """How a run was cut. The nodes are numbered from 1, as the cuts are.

    It `passed` through some nodes, of which those that are `idle` have no event near them. `gaps`
    are the sizes of the defects, and `tangents` as that function gives them.
    """

    passed: frozenset[int]
    idle: frozenset[int]
    gaps: np.ndarray
    tangents: dict[int, np.ndarray]


def tangents(segments: list[Segment], unit: Vector, scales: Vector) -> dict[int, np.ndarray]:
    """For each node that is held, the projector onto the directions in which it can move.

    They are those in which the variables, and the node before, move the end of its segment.
    `unit` and `scales` are the sizes of the variables and of the states.
    """
    n, projectors = len(scales), {}
    basis = np.zeros((n, 0))
    for segment in segments[:-1]:
        if not segment.held:
            basis = np.eye(n)
            continue
        end = np.nan_to_num(segment.sample.linear.points[-1, :n]) / scales[:, None]
        moves = np.hstack([end[:, :-n] * unit, end[:, -n:] * scales @ basis])
        vectors, values, _ = np.linalg.svd(moves, full_matrices=False)
        # The basis is off by the rounding over this share, which must stay well below it.
        basis = vectors[:, values > segment.sample.rounding**0.4 * values[0]]
        projectors[segment.last] = scales[:, None] * (basis @ basis.T) / scales
    return projectors


def in_turn(parts: list[Solution]) -> Solution:
    """Consecutive runs as one, of the same shapes. If the rows do not fit, a few are left out."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
    ts, size = stacked.ts.ravel(), stacked.ts.shape[1]
    # Of rows at one time the first is kept. The last is a start, which is on no guard yet.
    kept = np.flatnonzero(np.diff(ts, prepend=-np.inf) > 0)
    index = kept[
        np.linspace(0, max(len(kept), size) - 1, size).round().astype(int).clip(max=len(kept) - 1)
    ]

    def joined(log: Any) -> Any:
        order = np.argsort(log.ts.ravel(), kind="stable")[: log.ts.shape[1]]
        entries = jax.tree.map(
            lambda rows: np.concatenate(rows)[order], dataclasses.replace(log, count=None)
        )
        return dataclasses.replace(entries, count=log.count.sum(dtype=np.int32))

    logs = {name: joined(log) for name, log in logs_of(stacked).items()}
    if parts[0].switches is not None and parts[0].switches.ts.size:
        before = np.searchsorted(logs["events"].ts, logs["switches"].ts, "right")
        logs["switches"] = dataclasses.replace(logs["switches"], _events=before.astype(np.int32))
    steps = stacked.stats.steps.sum(dtype=np.int32)
    stats = dataclasses.replace(joined_stats(stacked.stats, -1), steps=steps)
    rows = map_rows(lambda rows: np.concatenate(rows)[index], stacked)
    return dataclasses.replace(rows, **logs, result=stacked.result.max(), stats=stats)
