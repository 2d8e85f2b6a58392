"""One stage: the constrained problem on one execution and one ε, solved in rounds."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from .._shooting.driver import Steps
from .descent import MOST_BLOCKS, Descent, Method, StageEnded
from .history import Recorder
from .lagrangian import FIRST_STIFFNESS, Lagrangian, Weights
from .lbfgs import LBFGS
from .levenberg_marquardt import LevenbergMarquardt
from .line_search import LineSearch
from .optax_method import OptaxMethod
from .sample import Candidate, Goal, Sample, Status, Vector
from .shooting import Shooting

# A coarse stage only prepares the next. It ends at this relative gradient and violation.
COARSE = 1e-3
# A fine stage tries for this much of the constraints' tolerance, for as long as it gets closer.
SPARE = 1e-2
# Multipliers are updated after this many trials even if their round has not converged.
ROUND_TRIALS = 300
MOST_ROUNDS = 60
# A model that knows the penalties' curvature can start with stiffer ones.
NEWTON_STIFFNESS = 300.0
# A fine stage keeps this much of the penalties that the coarse one came to need. With less, it
# could slide out of that basin.
KEPT = 0.1


class WarmStart(NamedTuple):
    """What one stage hands to the next. `merit` is that of the `last` point."""

    last: Candidate
    best: Candidate
    sizes: Vector
    lagrangian: Lagrangian
    stationarity: float = np.inf
    status: Status = Status.FAILED
    merit: float = np.inf
    growth: float = 0.0

    @staticmethod
    def at(z: Vector, shooting: Shooting) -> "WarmStart":
        """A start from `z`, of which nothing is known."""
        point = Candidate(z, np.inf, np.full(shooting.layout.components, np.inf))
        return WarmStart(point, point, np.zeros_like(z), Lagrangian.unknown(shooting.layout))

    def moved(self, z: Vector) -> "WarmStart":
        """The same scales and multipliers, for a start from `z` or on another execution."""
        point = Candidate(z, np.inf, np.full_like(self.last.violation, np.inf))
        return WarmStart(point, point, self.sizes, self.lagrangian)


def solve(
    shooting: Shooting, recorder: Recorder, start: WarmStart, trials: int, fine: bool
) -> Steps[WarmStart]:
    """Runs a stage of at most so many `trials`, from the last point of `start`."""
    sizes, unit = shooting.sizes(start.last.z, start.sizes)
    lagrangian = start.lagrangian.reopened(NEWTON_STIFFNESS if shooting.newton else FIRST_STIFFNESS)
    if fine and start.status == Status.CONVERGED:
        softest = np.maximum(lagrangian.softest, KEPT * start.lagrangian.penalties)
        lagrangian = dataclasses.replace(lagrangian, softest=softest)
    here, lagrangian = yield from _measured(shooting, start.last.z, lagrangian, unit)
    if not here.ok:
        return start.moved(here.z)._replace(best=start.best)
    descent = Descent(shooting, recorder, here, start.best, trials)
    rounds = _Rounds(descent, lagrangian, unit, fine)
    try:
        status = yield from rounds.run()
    except StageEnded as stop:
        status = stop.args[0]
    here = descent.here
    return WarmStart(
        *(Candidate.of(here), descent.best, sizes, rounds.lagrangian, descent.stationarity),
        *(status, here.merit if here.ok else np.inf, descent.growth),
    )


def _measured(
    shooting: Shooting, z: Vector, lagrangian: Lagrangian, unit: Vector
) -> Steps[tuple[Sample, Lagrangian]]:
    """The sample at `z`, and `lagrangian` with the sizes of the cost and constraints there."""
    of_cost = Weights.summing(1.0, np.zeros(len(lagrangian.margins)))
    here = yield from shooting.sample(z, of_cost)
    while shooting.refine(here):
        here = yield from shooting.sample(z, of_cost)
    means = lagrangian.means(here.rows)
    if here.slopes is not None:
        finite = np.isfinite(here.rows)
        gradients = [here.slopes.cost, *(means[:, finite] @ here.slopes.rows[finite])]
    else:
        gradients = [here.merit_gradient]
        for mean in means:
            sample = yield from shooting.sample(z, Weights.summing(0.0, mean))
            gradients.append(sample.merit_gradient)
    reach = np.linalg.norm(np.array(gradients) * unit, axis=1)
    # A node that is passed through has no slopes, but may serve later.
    defects = slice(1, 1 + shooting.defects)
    reach[defects] = np.maximum(reach[defects], unit[len(z) - shooting.defects :])
    return here, lagrangian.measured(here, reach[0], reach[1:])


class _Rounds:
    """Minimises the merit and updates the multipliers, in turn."""

    def __init__(self, descent: Descent, lagrangian: Lagrangian, unit: Vector, fine: bool) -> None:
        self.descent, self.lagrangian, self.unit, self.fine = descent, lagrangian, unit, fine
        self.tol = float(descent.shooting.given.tol)

    def run(self) -> Steps[Status]:
        descent, shooting, fine = self.descent, self.descent.shooting, self.fine
        # The relative gradient at which the last round ends, unless it stops gaining first.
        last_aim = self.tol**2 if fine else max(self.tol**2, COARSE)
        aim = last_aim if not shooting.layout.components else self.tol if fine else 10 * COARSE
        descent.tolerances = shooting.tolerances(self.lagrangian.sizes)
        tolerances = descent.tolerances if fine else COARSE * self.lagrangian.sizes
        targets = (SPARE if fine else 1) * tolerances
        method = method_for(shooting, thorough=True)
        yield from descent.open(self.lagrangian.weights)
        yield from descent.accept(descent.here)

        for _ in range(MOST_ROUNDS):
            goal = functools.partial(self._goal, aim)
            most_blocks = MOST_BLOCKS if fine else 2
            while True:
                status = yield from descent.minimise(method, goal, ROUND_TRIALS, most_blocks)
                lagrangian, here = self.lagrangian, descent.here
                error, improving = lagrangian.error(here.rows), lagrangian.improving(here.rows)
                settled = (error <= targets) | ((error <= tolerances) & ~improving)
                met = np.all(settled & (here.findings.violation <= tolerances))
                if not met or aim > last_aim:
                    break
                if status is not None:
                    return status
            aim = last_aim if met else max(min(aim, np.max(error / lagrangian.sizes)), last_aim)
            self.lagrangian = lagrangian.updated(here, tolerances if met else targets)
            if self.lagrangian.is_too_stiff(here.rounding):
                break
            yield from descent.open(self.lagrangian.weights)
        return Status.INFEASIBLE

    def _goal(self, aim: float, here: Sample) -> Goal:
        shooting, cost, tol = self.descent.shooting, abs(here.cost), self.tol
        scale = max(self.lagrangian.scale, cost)
        # A cost that has fallen far below its scale is still to be found to the same digits.
        fallen = min(max(cost / scale, self.lagrangian.pull / scale, tol**1.5), 1)
        enough = 0 if self.fine or not shooting.newton else COARSE * fallen * scale
        fallen = fallen if self.fine or shooting.newton else 1
        gain = max(aim, tol / 10) ** 2 * fallen * scale
        bounds = shooting.lower, shooting.upper
        return Goal(*bounds, self.unit, scale, aim * fallen, max(aim, tol), gain, enough)


def method_for(shooting: Shooting, thorough: bool) -> Method:
    """The method of descent. One that is not `thorough` gives up at a kink."""
    if shooting.plan.optimizer is not None:
        return OptaxMethod()
    size = len(shooting.lower)
    return LevenbergMarquardt(size, thorough) if shooting.plan.forward else LineSearch(LBFGS(size))
