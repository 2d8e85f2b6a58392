"""The minimisation of one merit function: a method's trials, and when to stop."""

import collections
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._shooting.driver import Steps
from . import bundle
from .history import Recorder
from .lagrangian import Weights
from .sample import Candidate, Goal, Sample, Status, Vector
from .shooting import Shooting

# Progress is judged over this many iterations, since BFGS makes it unevenly.
WINDOW, FEW = 10, 4
# A method that is blocked this many times, with no progress between them, has stalled.
MOST_BLOCKS = 6
# A run that nearly grazes a guard amplifies as an unstable one does, but not for so many points.
LASTING = 6


class StageEnded(Exception):
    """Ends a stage at once, with the `Status` that is its argument."""


class MethodStep(NamedTuple):
    """Whether an iteration `moved` to a new iterate, or was `blocked`, and its last `trial`."""

    moved: bool
    blocked: bool
    trial: Sample


class Method(Protocol):
    """A way to choose trials. It is `monotone` if each iteration should lower the merit."""

    monotone: bool

    def open(self) -> None: ...

    def iterate(self, descent: "Descent", escape: Vector | None) -> Steps[MethodStep]: ...


class Descent:
    """`here` is the best sample of the present merit function, and `best` the best answer seen."""

    weights: Weights
    goal: Goal

    def __init__(
        self, shooting: Shooting, recorder: Recorder, here: Sample, best: Candidate, trials: int
    ) -> None:
        self.shooting, self.recorder, self.here, self.best = shooting, recorder, here, best
        self.last_iteration = recorder.iterations + trials
        self.bundle: collections.deque[bundle.Entry] = collections.deque(maxlen=bundle.SIZE)
        self.tolerances = np.ones(shooting.layout.components)
        self.stationarity, self._growths = np.inf, collections.deque[float](maxlen=LASTING)
        self.searched = False  # Whether an iteration has been completed.

    @property
    def growth(self) -> float:
        """How much the runs of the last few points all amplify a change of their start."""
        return min(self._growths, default=0.0)

    def open(self, weights: Weights) -> Steps[None]:
        """Turns to a new merit function."""
        self.weights = weights
        self.bundle.clear()
        here = self.here._replace(gradient=None)
        self.here = yield from self.with_gradient(here)
        if not self.here.ok:
            raise StageEnded(Status.FAILED)

    def trial(self, z: Vector, with_gradient: bool) -> Steps[Sample]:
        """The sample at the nearest point to `z` within the bounds."""
        if self.recorder.iterations >= self.last_iteration:
            raise StageEnded(Status.MAX_ITERATIONS)
        z = self.goal.clip(z, self.here.rounding)
        sample = yield from self.shooting.sample(z, self.weights if with_gradient else None)
        sample = self._scored(sample)
        self.recorder.tried(sample)
        return sample

    def with_gradient(self, sample: Sample) -> Steps[Sample]:
        """`sample` with its gradient."""
        if sample.gradient is not None:
            return sample
        if sample.slopes is None:
            sample = yield from self.shooting.sample(sample.z, self.weights)
        return self._scored(sample)

    def accept(self, sample: Sample) -> Steps[None]:
        """Moves to `sample`, and runs it again if it needs a shorter step."""
        self.here = sample
        while self.shooting.refine(self.here):
            self.here = self.here._replace(slopes=None)
            yield from self.open(self.weights)
        if sample.slopes is not None:
            self._growths.append(sample.slopes.growth)
        self.recorder.accepted(self.here, self.shooting.eps)
        if not self.shooting.resolves(self.here):
            # With the shortest step still too long, the gradient is wrong.
            raise StageEnded(Status.UNRESOLVED)

    def minimise(
        self,
        method: Method,
        goal_at: Callable[[Sample], Goal],
        trials: int,
        most_blocks: int = MOST_BLOCKS,
    ) -> Steps[Status | None]:
        """Iterates until it converges or stalls, or gives None once it has had its `trials`."""
        mark, age, blocks, escape = self.here.merit, 0, 0, None
        end = self.recorder.iterations + trials
        merits = [mark]
        method.open()
        move = MethodStep(False, False, self.here)
        while True:
            here = self.here
            goal = self.goal = goal_at(here)
            age, gained = age + move.moved, mark - here.merit
            progress = gained > max(goal.gain, here.noise)
            review = move.blocked or (age >= WINDOW and not progress)
            blocked = move.blocked or (review and gained <= here.noise and method.monotone)
            shortest = steepest = goal.projected(here.z, here.merit_gradient * goal.unit)
            longest = 0.0
            if review:
                entry = here.z, here.merit, here.merit_gradient
                shortest, longest = bundle.shortest(entry, self.bundle, goal)
            slope, length = np.linalg.norm(steepest), np.linalg.norm(shortest)
            self.stationarity = min(length, slope) / goal.scale

            # A small gradient may come of a bad guess at the units, which one line search exposes.
            if slope == 0 or (self.searched and slope <= goal.aim * goal.scale):
                return Status.CONVERGED
            rounding = here.rounding**0.6 * longest
            if review and min(length, slope) <= goal.tolerance * goal.scale + rounding:
                return Status.CONVERGED
            if blocked and _faces_a_jump(here, move.trial, goal):
                self.stationarity = 0.0
                return Status.CONVERGED
            merits += [here.merit] * move.moved
            recent = -np.diff(merits[-FEW - 1 :])
            if len(recent) == FEW and recent.sum() < goal.enough and recent[-1] < 2 * recent[0]:
                return Status.CONVERGED
            blocks = (0 if progress else blocks) + blocked
            if blocks >= most_blocks:
                return Status.STALLED
            if self.growth > self.shooting.most_growth:
                raise StageEnded(Status.UNSTABLE)
            if self.recorder.iterations >= end:
                return None

            escape = -goal.unit * goal.tolerance * shortest / (length or 1) if blocked else None
            if blocked or age >= WINDOW:
                mark, age = here.merit, 0
            move = yield from method.iterate(self, escape)
            self.searched |= move.moved

    def _scored(self, sample: Sample) -> Sample:
        weights, slopes = self.weights, sample.slopes
        sample = sample._replace(merit=float(weights.merit(sample.cost, sample.rows)))
        if slopes is not None:
            forces = weights.forces(sample.rows)
            held = np.flatnonzero(forces)
            sample = sample._replace(gradient=slopes.cost + forces[held] @ slopes.rows[held])
        if sample.ok and sample.gradient is not None:
            self.bundle.append((sample.z, sample.merit, sample.gradient))
        point = Candidate.of(sample)
        self.best = point if point.beats(self.best, self.tolerances) else self.best
        return sample


def _faces_a_jump(here: Sample, trial: Sample, goal: Goal) -> bool:
    """Whether the only way down ends at once in a jump up, which is a minimum of one variable.

    With more variables there may be a way along the jump, and no gradient shows it.
    """
    step = trial.z - here.z
    slope = here.merit_gradient @ step
    jump = trial.merit - here.merit > goal.tolerance**2 * goal.scale + 100 * abs(slope)
    close = np.linalg.norm(step / goal.unit) <= goal.tolerance
    return bool(np.sum(goal.lower < goal.upper) == 1 and trial.ok and slope < 0 and close and jump)
