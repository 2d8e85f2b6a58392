"""The segments of multiple shooting: where a run can be cut.

The defect at a node jumps when an impact crosses it, and a state that rests or slides on a guard
can move only along it. So a node serves only if no event is near it, and keeps to its guard.
"""

from typing import NamedTuple

import numpy as np

from .._model.outcomes import EventKind
from .._shooting.clearance import clearance
from .._simulate.solution import Solution
from .sample import Sample, Vector

# An event is near a node within this share of a window. It is no simple fraction, since optimal
# impacts tend to fall exactly where the control changes.
CLEARANCE = 0.37


class SegmentRun(NamedTuple):
    """The `sample` and the `solution` between the cuts `first` and `last`."""

    first: int
    last: int
    sample: Sample
    solution: Solution

    @property
    def mode(self) -> int:
        """The mode in which it ends."""
        return int(self.sample.findings.mode)

    @property
    def held(self) -> bool:
        """Whether it ends at rest or sliding on a guard."""
        return bool(self.solution.on_guard[-1])

    def clear(self, t: float, window: float) -> bool:
        """Whether no event is near `t`, but for taking up a guard on which it starts."""
        events = self.solution.events
        holds = (events.kinds == EventKind.SLIDE) | (events.kinds == EventKind.REST)
        unlogged = events.count > len(events.ts) and t >= events.ts.max(initial=-np.inf)
        gap = clearance(np.asarray(t), np.asarray(events.ts)[~holds])
        return bool(gap > CLEARANCE * window and not unlogged)


def tangents(segments: list[SegmentRun], unit: Vector, scales: Vector) -> dict[int, np.ndarray]:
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
