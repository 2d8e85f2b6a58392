"""The default method: damped Gauss–Newton steps while they pay, and then a line search.

Far from a minimum, secants only mislead. Near one, or along a kink, they are what converges
(Fletcher and Xu, 1987).
"""

import numpy as np

from .._shooting.driver import Steps
from .descent import Descent, MethodStep
from .gauss_newton import GaussNewton
from .line_search import LineSearch
from .sample import Vector

# The damping falls by FACTOR after a step that makes a GOOD share of its predicted gain, and rises
# after a POOR one.
GOOD, POOR, FACTOR = 0.6, 0.2, 4.0
CORRECTIONS = 2
# The first step changes no variable by more than this many units, and each good one earns the next
# this much more. Otherwise a cost could leap into a dead end, such as a final time of zero.
FIRST_REACH, FURTHER = 0.3, 2.0
# The line search takes over after so many steps in a row that fail, or that neither go as predicted
# nor gain this share of the merit.
PATIENCE, SLOW = 5, 3e-3


class LevenbergMarquardt:
    """Unless it is to be `thorough`, it gives up where the line search would take over."""

    monotone = True

    def __init__(self, size: int, thorough: bool) -> None:
        self.model, self.thorough = GaussNewton(size), thorough
        self.line_search, self.slow, self.ratio = LineSearch(self.model), 0, 0.0
        self.reach = FIRST_REACH

    def open(self) -> None:
        """Prepares for a new merit function."""
        if not self.model.rest.any():
            self.slow = 0

    def iterate(self, descent: Descent, escape: Vector | None) -> Steps[MethodStep]:
        """One step, with its corrections."""
        here, goal, weights, model = descent.here, descent.goal, descent.weights, self.model
        if self.slow >= PATIENCE and not self.thorough:
            self.slow = 0
            return MethodStep(moved=False, blocked=True, trial=here)
        if self.slow >= PATIENCE or escape is not None:
            self.slow = PATIENCE
            return (yield from self.line_search.iterate(descent, escape))
        step = model.step(here, weights, goal)
        while self.reach < abs(step / goal.unit).max() < np.inf:
            model.damp(FACTOR)
            step = model.step(here, weights, goal)
        predicted = model.gain(here, step, weights)
        if not predicted > 100 * here.noise:
            self.slow = PATIENCE
            return (yield from self.iterate(descent, escape))

        # A gradient costs several runs, so it waits unless the trial is likely to be kept.
        best = yield from descent.trial(here.z + step, with_gradient=abs(self.ratio - 1) < 0.05)
        for _ in range(CORRECTIONS):
            if not best.ok or here.merit - best.merit > GOOD * predicted:
                break
            again = model.corrected(here, best, weights, goal)
            change = np.linalg.norm((here.z + again - best.z) / goal.unit)
            if not 1e-3 < change / np.linalg.norm(step / goal.unit) < 2:
                break
            trial = yield from descent.trial(here.z + again, with_gradient=False)
            if not (trial.ok and trial.merit < best.merit):
                break
            best = trial
        if best.ok and best.merit < here.merit:
            best = yield from descent.with_gradient(best)
        gain = here.merit - best.merit if best.ok else -np.inf
        self.ratio = gain / predicted
        model.damp(1 / FACTOR if self.ratio > GOOD else 1 if self.ratio > POOR else FACTOR)
        self.reach *= FURTHER if self.ratio > GOOD else 1
        if gain <= 0:
            # The damping may have fallen far below what would shorten the step.
            felt = predicted / goal.scale / np.sum((step / goal.unit) ** 2)
            model.damping = max(model.damping, felt)
        pays = gain > SLOW * abs(here.merit) or abs(self.ratio - 1) < 0.05
        self.slow = 0 if pays else self.slow + 1
        if gain > 0:
            yield from descent.accept(best)
        return MethodStep(moved=gain > 0, blocked=False, trial=best)
