"""States that need not return, such as the distance walked.

Dropping their equations would be wrong: a runner's hip and foot both drift, but the leg between
them must return. So they may drift only along a symmetry, which is read from the Jacobians. It is
a direction v that a run carries along unchanged, (J − I) v = 0, or changes only along other such
directions, as a change of heading moves the position. A drifting state that has no part in one is
an angle, and may gain whole turns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._jax.arrays import epsilon
from .._shooting.driver import Numeric
from .segment import finite

TURN = 2 * np.pi
# A state has a part in a symmetry if it has this share of one, in units of each state's scale.
LEAST_PART = 1e-6
# A state is suspected of drifting if a run moves it by this share of its range along a symmetry.
NET_CHANGE = 0.25


class Drift(NamedTuple):
    """`projector` takes a change of state to the symmetry that has the same leading entries."""

    projector: np.ndarray
    angles: np.ndarray

    @staticmethod
    def of(states: Sequence[int], jacobians: np.ndarray, scale: np.ndarray) -> "Drift":
        """The freedom of the drifting `states`, given the `jacobians` of some runs."""
        n = len(scale)
        projector, axes = np.zeros((n, n), scale.dtype), np.eye(n, dtype=scale.dtype)
        listed = np.isin(np.arange(n), states)
        if not states:
            return Drift(projector, listed)
        left = _symmetries(listed, jacobians, scale)
        angles = listed & (np.diagonal(left) <= LEAST_PART)
        for state in states:
            if left[state, state] > LEAST_PART:  # It leads a symmetry that no earlier state does.
                column = left[:, state] / left[state, state]
                projector = projector + np.outer(column, axes[state] - projector[state])
                left = left - np.outer(column, left[state])
        return Drift(projector * scale[:, None] / scale, angles)

    @property
    def leading(self) -> np.ndarray:
        """The states that say how far along the symmetries a point is."""
        return np.diagonal(self.projector) > 0.5

    @property
    def carried(self) -> np.ndarray:
        """The states that the symmetries move."""
        return self.projector.any(1) & ~self.angles

    def part(self, change: Numeric) -> np.ndarray:
        """The part of each `change` of state that is drift."""
        return np.where(self.angles, TURN * np.round(change / TURN), 0) + change @ self.projector.T

    def without(self, change: Numeric) -> np.ndarray:
        """Each `change` of state, less its drift."""
        return np.subtract(change, self.part(finite(change)))


def suspects(xs: np.ndarray, jacobians: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Which states seem to drift in the runs `xs`: along a symmetry, or by turning one way."""
    gained = (xs[:, -1] - xs[:, 0]).sum(0)
    free = np.diagonal(_symmetries(np.ones(len(scale), bool), jacobians, scale)) > LEAST_PART
    one_way = (np.diff(xs, axis=1) * gained >= 0).all((0, 1))
    return (free & (abs(gained) > NET_CHANGE * scale)) | (one_way & (abs(gained) > TURN / 2))


def _symmetries(listed: np.ndarray, jacobians: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The orthogonal projector, in units of `scale`, onto the symmetries of the `listed` states."""
    n = len(scale)
    axes = np.eye(n, dtype=scale.dtype)
    changes = finite(jacobians * (scale / scale[:, None])) - axes
    changes, found = changes * listed, 0 * axes
    rounding = epsilon(scale) ** 0.6 * (1 + abs(changes).max())
    for _ in range(2):
        rows = [((axes - found) @ changes).reshape(-1, n), (1 + rounding) * axes[~listed]]
        _, values, directions = np.linalg.svd(np.concatenate(rows), full_matrices=False)
        found = directions.T @ np.where((values < rounding)[:, None], directions, 0)
    return np.where(abs(found) > rounding, found, 0)
