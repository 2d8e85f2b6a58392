"""The limited-memory BFGS model of the merit, which needs only its gradient."""

import numpy as np

from .lagrangian import Weights
from .sample import Goal, Sample, Vector

# A run costs far more than the algebra, and kinks and penalties each need pairs of their own.
MEMORY = 64
# The most bounds that one step can newly reach, each at the cost of a small linear solve.
MOST_PASSES = 32
# With no curvature to go by, the first trial changes the variables by this much of their size.
FIRST_STEP = 0.1


class LBFGS:
    """Steps s and the changes y of the gradient, in units, oldest first, scaled to s · y = 1."""

    def __init__(self, size: int) -> None:
        self.s = self.y = np.zeros((0, size))

    def forget(self) -> None:
        """Drops the pairs."""
        self.s = self.y = self.s[:0]

    def learn(self, old: Sample, new: Sample, length: float, weights: Weights, goal: Goal) -> None:
        """Takes in a step, if the merit curves upwards along it."""
        s, y = (new.z - old.z) / goal.unit, (new.merit_gradient - old.merit_gradient) * goal.unit
        if s @ y > new.rounding**0.75 * np.linalg.norm(s) * np.linalg.norm(y):
            kept = slice(-min(MEMORY, 4 * len(s)), None)
            self.s = np.vstack([self.s, s / np.sqrt(s @ y)])[kept]
            self.y = np.vstack([self.y, y / np.sqrt(s @ y)])[kept]

    def step(self, here: Sample, weights: Weights, goal: Goal) -> Vector:
        """A step within the bounds that lowers the model.

        It heads for the minimum over the free variables, and fixes each one that meets a bound.
        """
        gradient, (lower, upper) = here.merit_gradient * goal.unit, goal.room(here.z)
        step, free = np.zeros_like(gradient), np.where(gradient > 0, lower < 0, upper > 0)
        # The curvature θ in the directions that no pair has seen is the least so far. The usual
        # choice, the newest, grows without bound at a kink (Asl and Overton, 2021).
        base = (
            (self.y**2).sum(1).min() if len(self.y) else np.linalg.norm(gradient[free]) / FIRST_STEP
        )
        for _ in range(MOST_PASSES):
            change = self._minimum(gradient, base, step, free) - step
            wall = np.where(change < 0, lower, upper)
            room = np.where(change == 0, np.inf, (wall - step) / change)
            fraction = min(room.min(), 1)
            met = room <= fraction
            step, free = np.where(met, wall, step + fraction * change), free & ~met
            if not met.any():
                break
        return goal.unit * step

    def _minimum(self, gradient: Vector, base: float, step: Vector, free: np.ndarray) -> Vector:
        """`step`, with the `free` entries that minimise the model.

        The Hessian is θI − W N⁻¹ Wᵀ with W = [θS Y] (Byrd, Nocedal and Schnabel, 1994). SciPy's
        L-BFGS-B has the same, but only behind a line search that fails at a kink.
        """
        s, y = self.s * np.sqrt(base), self.y / np.sqrt(base)  # Now θ = 1.
        s_free, y_free = s * free, y * free
        s_held = s - s_free
        coupling = np.tril(s_held @ y.T, -1) - np.triu(s_free @ y.T)
        middle = np.block([[s_held @ s.T, coupling], [coupling.T, -np.eye(len(s)) - y_free @ y.T]])
        w = np.concatenate([s, y])
        try:
            q = np.linalg.solve(middle, w @ np.where(free, -gradient / base, step))
        except np.linalg.LinAlgError:
            q = np.zeros(len(w))
        return np.where(free, q @ w - gradient / base, step)
