"""The default method: a weak Wolfe line search along the step of a model of the merit.

The weak conditions accept a step across a kink, from which BFGS learns to follow it (Lewis and
Overton, 2013). The strong ones may have no solution there.
"""

from typing import NamedTuple

import numpy as np

from .._shooting.driver import Steps
from .descent import Descent, MethodStep
from .gauss_newton import GaussNewton
from .lbfgs import FIRST_STEP, LBFGS
from .sample import Vector

# The usual constants of the Wolfe conditions, for the decrease and for the slope.
DECREASE, FLATTEN = 1e-4, 0.9
GROWTH = 4
# Enough trials to grow or shrink a step through the whole range of the variables' digits.
MOST_TRIALS = 40
# A trial this much shorter than the model's step suggests a kink, which takes gradients to find.
KINKED = 0.05


class BracketEnd(NamedTuple):
    """One end of the bracket: the multiple of the direction, and the merit and its slope."""

    at: float
    merit: float
    slope: float


class LineSearch:
    """Searches along the steps of `model`."""

    monotone = True

    def __init__(self, model: GaussNewton | LBFGS) -> None:
        self.model, self.length = model, 0.0

    def open(self) -> None:
        """Prepares for a new merit function."""

    def iterate(self, descent: Descent, escape: Vector | None) -> Steps[MethodStep]:
        """One search. After one that was blocked, `escape` is a short step that should descend."""
        here, goal, weights, model = descent.here, descent.goal, descent.weights, self.model
        newton = isinstance(model, GaussNewton) and escape is None
        if escape is not None:
            model.forget()
        direction = model.step(here, weights, goal) if escape is None else escape
        # Rounding can spoil a model that is very stiff.
        if escape is None and not -np.inf < direction @ here.merit_gradient < 0:
            steepest = -goal.projected(here.z, here.merit_gradient * goal.unit)
            direction, newton = FIRST_STEP * goal.unit * steepest / np.linalg.norm(steepest), False
        first_slope, bend = here.merit_gradient @ direction, np.zeros_like(direction)
        low, high = BracketEnd(0, here.merit, first_slope), BracketEnd(np.inf, np.inf, 1)
        at, candidate = 1.0, None

        for trials in range(1, MOST_TRIALS + 1):
            # A gradient costs several runs, so it waits unless the trial is likely to be kept.
            with_gradient = not newton or at < KINKED or (trials == 1 and self.length == 1)
            sample = yield from descent.trial(here.z + at * direction + at**2 * bend, with_gradient)
            rise, straight = sample.merit - here.merit, sample.z - here.z - at**2 * bend
            lower = rise < DECREASE * min(here.merit_gradient @ straight, 0)
            if sample.ok and (lower or rise <= here.noise):
                sample = yield from descent.with_gradient(sample)
            slope, heading = np.nan, direction + 2 * at * bend
            if sample.gradient is not None:
                slope = sample.gradient @ np.where(goal.open(sample.z, heading), heading, 0)
            # Where the values differ only by rounding, the slopes still tell (Hager and Zhang).
            level = rise <= here.noise and abs(slope) <= -FLATTEN * first_slope
            good = sample.ok and (lower or level)
            if newton and isinstance(model, GaussNewton) and trials == 1 and sample.ok and not good:
                change = model.corrected(here, sample, weights, goal) - direction
                share = np.linalg.norm(change / goal.unit) / np.linalg.norm(direction / goal.unit)
                if 1e-3 < share < 2:
                    bend = change
                    continue

            end = BracketEnd(at, sample.merit if sample.ok else np.inf, slope)
            low, high, candidate = (end, high, sample) if good else (low, end, candidate)
            length = (high.at - low.at) * np.linalg.norm(direction / goal.unit)
            worthless = -(high.at - low.at) * first_slope <= max(here.noise, goal.gain / 100)
            spent = length <= here.rounding or (worthless and length <= goal.tolerance / 4)
            # Closing in on a jump or a failure would leave no room for the next step.
            cliff = high.at < np.inf and not (high.merit < np.inf and high.slope > 0)
            if spent or (good and slope >= FLATTEN * first_slope) or (low.at > 0 and cliff):
                break
            at = _next_trial(low, high)

        self.length = low.at
        if candidate is not None:
            model.learn(here, candidate, low.at, weights, goal)
            yield from descent.accept(candidate)
        return MethodStep(moved=candidate is not None, blocked=candidate is None, trial=sample)


def _next_trial(low: BracketEnd, high: BracketEnd) -> float:
    """First the minimum of a parabola, and after that the kink between the two tangents."""
    width = np.float64(high.at - low.at)
    if width == np.inf:
        return GROWTH * low.at
    excess = high.merit - low.merit - low.slope * width
    parabola = np.clip(-low.slope * width / (2 * excess), 0.02 if high.slope > 0 else 0.1, 0.5)
    kink = np.clip(1 - excess / ((high.slope - low.slope) * width), 0.1, 0.9)
    fraction = kink if low.at > 0 else parabola
    return low.at + width * (fraction if np.isfinite(high.merit + fraction) else 1 / GROWTH)
