"""The model of the merit for a problem with a whole Jacobian: sequential quadratic programming.

Its Hessian has the Gauss–Newton part of the cost and of the penalties, which is known, and a
secant estimate of the rest (Dennis, Martínez and Tapia, 1989). The constraints are linearised
inside their penalties, so a step sees which of them it will meet.
"""

import numpy as np

from .lagrangian import Weights
from .quadratic import Quadratic, inverse_root
from .sample import Goal, Sample, Vector

# The Levenberg–Marquardt term, as a share of the merit's scale: at first, and at least.
FIRST_DAMPING, LEAST_DAMPING = 0.1, 1e-10
# A secant may cut the curvature along its step to this share (Powell, 1978).
POWELL = 0.2
# Where a secant shows less curvature than the estimate has, all of it shrinks, by at most this
# factor (Dennis, Gay and Welsch, 1981). Else what one kink or bend taught would slow every step.
SIZING = 0.3


class GaussNewton:
    """`rest` is the secant estimate. It is in the units of the goal, as the damping is."""

    def __init__(self, size: int) -> None:
        self.rest, self.damping = np.zeros((size, size)), FIRST_DAMPING
        self._last: tuple[object, Weights, np.ndarray] | None = None
        self._programme: Quadratic | None = None

    def forget(self) -> None:
        """Drops the secants."""
        self.rest = np.zeros_like(self.rest)

    def damp(self, factor: float) -> None:
        """Changes the damping by this factor."""
        self.damping = max(self.damping * factor, LEAST_DAMPING)

    def step(self, here: Sample, weights: Weights, goal: Goal) -> Vector:
        """The minimum of the model."""
        slopes, hessian = here.linear, self._known(here, weights, goal) + self.rest
        damping = max(self.damping * goal.scale, 1e-14 * abs(hessian.diagonal()).max())
        root = inverse_root(hessian + damping * np.eye(len(hessian)))
        if root is None:
            # The known part has turned since the secants were taken.
            values, vectors = np.linalg.eigh(np.nan_to_num(hessian))
            self.rest = self.rest + (vectors * (abs(values) - values)) @ vectors.T
            root = (vectors / np.sqrt(abs(values) + damping)).T
        self._soft = soft = np.flatnonzero(np.isfinite(weights.floors + here.rows))
        rows = slopes.rows[soft] * np.sqrt(weights.penalties[soft])[:, None] * goal.unit
        before, self._programme = self._programme, Quadratic(root, rows, *goal.room(here.z))
        if before is not None and len(before.soft) == len(rows):
            self._programme.active = before.active
        return self._minimum(here, weights, goal, slopes.cost, here.rows)

    def gain(self, here: Sample, step: Vector, weights: Weights) -> float:
        """The fall in the merit that the Gauss–Newton part predicts for `step`."""
        slopes = here.linear
        change = slopes.factor @ step
        cost = here.cost + slopes.cost @ step + change @ change / 2
        return np.float64(here.merit - weights.merit(cost, here.rows + slopes.rows @ step))

    def corrected(self, here: Sample, trial: Sample, weights: Weights, goal: Goal) -> Vector:
        """The last step again, allowing for all that the linearisation missed at `trial`.

        This second-order correction follows a curved valley.
        """
        slopes, change = here.linear, trial.z - here.z
        (roots, point), missed = slopes.roots, trial.points - here.points - slopes.points @ change
        gradient = slopes.cost + (roots * missed[point]).sum(1) @ slopes.factor
        rows = np.where(np.isfinite(trial.rows), trial.rows - slopes.rows @ change, here.rows)
        return self._minimum(here, weights, goal, gradient, rows)

    def learn(self, old: Sample, new: Sample, length: float, weights: Weights, goal: Goal) -> None:
        """Takes in the secant of a step that was `length` times the one proposed."""
        self.damp(0.25 if length >= 1 else 1)
        before, after, change = old.linear, new.linear, new.z - old.z
        s, forces = change / goal.unit, weights.forces(new.rows)
        held = np.flatnonzero(forces * np.isfinite(old.rows))
        y = after.cost - before.cost + forces[held] @ (after.rows[held] - before.rows[held])
        # The change of the cost's gradient holds the mean of the two Gauss–Newton Hessians.
        y = (y - sum(r.T @ (r @ change) for r in (before.factor, after.factor)) / 2) * goal.unit
        if (estimated := s @ self.rest @ s) > abs(s @ y):
            self.rest = self.rest * max(abs(s @ y) / estimated, SIZING)
        known = self._known(new, weights, goal) @ s + self.damping * goal.scale * s
        y, predicted = known + y, known + self.rest @ s
        along, expected = s @ y, s @ predicted
        if not (np.isfinite(along) and expected > 0):
            return
        if along < POWELL * expected:
            share = (1 - POWELL) * expected / (expected - along)
            y, along = share * y + (1 - share) * predicted, POWELL * expected
        self.rest = self.rest + np.outer(y, y / along) - np.outer(predicted, predicted / expected)

    def _known(self, here: Sample, weights: Weights, goal: Goal) -> np.ndarray:
        """The Gauss–Newton Hessian of the cost and of the equalities' penalties."""
        slopes, last = here.linear, self._last
        if last is None or last[0] is not slopes or last[1] is not weights:
            equal = weights.floors == -np.inf
            rows = slopes.rows[equal] * np.sqrt(weights.penalties[equal])[:, None]
            factor = np.vstack([slopes.factor, rows]) * goal.unit
            last = self._last = slopes, weights, factor.T @ factor
        return last[2]

    def _minimum(
        self, here: Sample, weights: Weights, goal: Goal, gradient: Vector, rows: Vector
    ) -> Vector:
        assert self._programme is not None
        equal, soft = weights.floors == -np.inf, self._soft
        gradient = gradient + weights.forces(rows)[equal] @ here.linear.rows[equal]
        values = (rows + weights.margins - weights.floors)[soft] * np.sqrt(weights.penalties[soft])
        return goal.unit * self._programme.minimum(gradient * goal.unit, values)
