"""The order of a search, and which of its points is the answer.

1. The guess descends on the relaxation, and then coarsely on the limit execution.
2. Further starts look for better basins.
3. The most promising of all these are polished, until one converges.
4. If the run is very unstable, multiple shooting is tried too.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._shooting.driver import Steps
from .._simulate.solution import Solution
from . import homotopy
from .exploration import GAIN, explored
from .history import Recorder
from .multiple_shooting import DOUBTFUL, UNSTABLE, MultipleShooting
from .programs import Plan
from .sample import Candidate, Status, Vector
from .shooting import Given, Shooting
from .stage import COARSE, WarmStart, solve

# The most further starts that are descended from at length, and the trials that each gets in its
# coarse and in its fine stage.
MOST_RESTARTS, RESTART_TRIALS, FINE_TRIALS = 3, 150, 1500
# A coarse stage ends within this part of the cost that polishing would reach.
COARSE_COST = 1e-2
# A coarse stage that ends this near a known answer, relative to the size of the variables, is not
# polished, since that would only find the answer again.
SAME_POINT = 0.02


class Outcome(NamedTuple):
    """The answer, with its cost, violations and run on the limit execution."""

    z: Float[Array, " variables"]
    cost: Float[Array, ""]
    violations: Float[Array, " constraints"]
    tolerances: Float[Array, " constraints"]
    stationarity: Float[Array, ""]
    history: Float[Array, "rows 3"]
    points: Int[Array, ""]  # The rows of the `history` that are used.
    status: Int[Array, ""]
    segments: Int[Array, ""]
    iterations: Int[Array, ""]
    rejected: Int[Array, ""]
    failure: Int[Array, ""]
    solution: Solution

    @staticmethod
    def shapes(z: Array, constraints: int, solution: Solution, rows: int) -> "Outcome":
        """An outcome of the right shapes, given those of its `solution`."""
        reals = [np.zeros(shape, z.dtype) for shape in (z.shape, (), constraints, constraints, ())]
        run, zero = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), solution), np.int32(0)
        return Outcome._make([*reals, np.zeros((rows, 3), z.dtype), *[zero] * 6, run])


class Answer(NamedTuple):
    """How a stage ended. `joined` has the run and its number of segments, if it has several."""

    point: Candidate
    tolerances: Vector
    status: Status
    end: WarmStart
    joined: tuple[Solution, int] | None = None

    @staticmethod
    def of(end: WarmStart, shooting: Shooting) -> "Answer":
        tolerances, status = shooting.tolerances(end.lagrangian.sizes), end.status
        point = end.last if status == Status.CONVERGED else end.best
        feasible = point.excess(tolerances) <= 1
        if status == Status.CONVERGED and not feasible:
            status = Status.INFEASIBLE
        elif status == Status.INFEASIBLE and feasible:
            # The penalties gave up on their margin to spare, not on the constraints.
            status = Status.STALLED
        return Answer(point, tolerances, status, end)

    @property
    def converged(self) -> bool:
        """Whether the point is stationary and feasible."""
        return self.status == Status.CONVERGED

    def or_better(self, other: "Answer", tol: float, distant: bool) -> "Answer":
        """The better answer. Convergence is worth a relative cost of `tol`.

        A `distant` one must be clearly better, and as sound: far from the guess, a cost may fall
        without bound, or only by the error of the steps.
        """
        own, others = (
            a.point._replace(cost=a.point.cost - a.converged * tol * abs(a.point.cost))
            if a.converged
            else a.point
            for a in (self, other)
        )
        if distant and self.converged:
            if not other.converged or other.point.doubted > self.point.doubted:
                return self
            scale = max(abs(own.cost), tol * self.end.lagrangian.scale)
            own = own._replace(cost=own.cost - tol * scale)
        return other if others.beats(own, np.maximum(self.tolerances, other.tolerances)) else self


@dataclasses.dataclass(frozen=True)
class Procedure:
    """A search, with the choices that are static. Its history has so many `rows`."""

    starts: int
    segments: int | None
    rows: int
    progress: bool

    def __call__(self, plan: Plan, given: Given) -> Steps[Outcome]:
        limit, recorder = Shooting(plan, given), Recorder(int(given.max_iterations), self.progress)
        try:
            answer = yield from self._answer(limit, recorder)
            point = answer.point
            recorder.show(point.cost, point.violation.max(initial=0), "limit")
        finally:
            recorder.close()
        solution, segments = answer.joined or ((yield from limit.solution(point.z)), 1)
        history, rows = np.full((self.rows, 3), np.nan), recorder.rows[-self.rows :]
        history[: len(rows)] = np.reshape(rows, (-1, 3))
        reals = (
            point.z,
            point.cost,
            point.violation,
            answer.tolerances,
            answer.end.stationarity,
            history,
        )
        effort = recorder.iterations, recorder.rejected, recorder.failure
        counts = map(np.int32, (len(rows), answer.status, segments, *effort))
        return Outcome._make([*(np.asarray(x, limit.dtype) for x in reals), *counts, solution])

    def _answer(self, limit: Shooting, recorder: Recorder) -> Steps[Answer]:
        guess = start = WarmStart.at(limit.given.guess.astype(float), limit)
        if (self.segments or 1) > 1:
            return (yield from self._in_segments(limit, recorder, guess.last.z))
        cut_short = False
        if limit.plan.relaxation is not None:
            start, cut_short = yield from homotopy.relaxed(limit, recorder)
        if limit.plan.polishes:
            answer = yield from self._on_limit(limit, recorder, guess, start)
        else:
            answer = yield from _judged(limit, start)
        # A relaxation that was cut short has not shown that the constraints cannot be met.
        if cut_short and answer.status == Status.INFEASIBLE:
            return answer._replace(status=Status.MAX_ITERATIONS)
        return answer

    def _on_limit(
        self, limit: Shooting, recorder: Recorder, guess: WarmStart, start: WarmStart
    ) -> Steps[Answer]:
        """The best answer from `start`, from further starts, and from multiple shooting."""
        tol, shoots, z = float(limit.given.tol), limit.plan.shoots, guess.last.z
        until_unstable = Shooting(
            limit.plan, limit.given, most_growth=UNSTABLE if shoots else np.inf
        )
        own = yield from solve(
            until_unstable, recorder, start.moved(start.last.z), recorder.left // 2, False
        )
        segmented = None
        if own.status == Status.UNSTABLE:
            segmented = yield from self._in_segments(limit, recorder, z)
            if segmented.converged and segmented.joined:
                return segmented
            trials = RESTART_TRIALS if segmented.converged else recorder.left // 2
            own = yield from solve(limit, recorder, own, min(trials, recorder.left), False)
        restarts, merit = yield from explored(limit, recorder, own, self.starts)
        first, others = _leading(restarts, merit, COARSE)
        answer = yield from _polished(limit, recorder, own, first, segmented)
        # The restarts were ranked by rough runs. If the polished answer costs more than the merits
        # of the next few, those are polished too.
        first, _ = _leading(others, answer.point.cost if answer.converged else np.inf, GAIN)
        answer = yield from _polished(limit, recorder, None, first, answer)

        # A wide strip can mislead, so the guess itself descends if it may do better.
        if start is not guess:
            point = Candidate.of((yield from limit.sample(z)))
            if not answer.converged or point.beats(answer.point, answer.tolerances):
                end = yield from solve(limit, recorder, guess, recorder.left // 2, False)
                if end.status != Status.FAILED:
                    end = yield from solve(limit, recorder, end, recorder.left, True)
                answer = answer.or_better(Answer.of(end, limit), tol, distant=False)
        doubtful = answer.end.growth > DOUBTFUL or answer.status == Status.FAILED
        if shoots and doubtful and segmented is None:
            segmented = yield from self._in_segments(limit, recorder, z)
            if segmented.converged:
                return answer.or_better(segmented, tol, distant=True)

        # If the best start has not converged, it continues with the rest of `max_iterations`.
        if answer.status == Status.MAX_ITERATIONS and recorder.left and answer is not segmented:
            end = yield from solve(limit, recorder, answer.end, recorder.left, True)
            answer = Answer.of(end, limit).or_better(answer, tol, distant=False)
        return answer

    def _in_segments(self, limit: Shooting, recorder: Recorder, z: Vector) -> Steps[Answer]:
        """The answer of multiple shooting, from nodes along the run of the guess `z`, or at x0."""
        recorder.task, attempts = "segments", []
        for along in (True, False):
            shooting = MultipleShooting(limit, self.segments)
            start = WarmStart.at((yield from shooting.start(z, along)), shooting)
            trials = recorder.left // 4 if self.segments else min(FINE_TRIALS, recorder.left) // 4
            end = yield from solve(shooting, recorder, start, trials, False)
            excess = end.last.excess(COARSE_COST * end.lagrangian.sizes)
            attempts.append(((end.status != Status.CONVERGED, excess, end.merit), shooting, end))
            if end.status == Status.CONVERGED:
                break
        _, shooting, end = min(attempts, key=lambda attempt: attempt[0])
        if self.segments or end.status != Status.INFEASIBLE:
            trials = recorder.left if self.segments else min(FINE_TRIALS, recorder.left)
            end = yield from solve(shooting, recorder, end, trials, True)
        recorder.task = ""
        return (yield from _reported(shooting, end))


def _reported(shooting: MultipleShooting, end: WarmStart) -> Steps[Answer]:
    """The answer at `end`. It is that of one whole run, if one can follow the segments."""
    limit = shooting.single
    answer, own = Answer.of(end, shooting), slice(shooting.defects, None)
    w, point = answer.point.z, answer.point
    point = point._replace(z=w[: shooting.size], violation=point.violation[own])
    closed = np.all((answer.point.violation <= answer.tolerances)[: shooting.defects])
    answer = answer._replace(point=point, tolerances=answer.tolerances[own])
    whole = Candidate.of((yield from limit.sample(point.z)))
    same = abs(whole.cost - point.cost) <= limit.given.tol**1.5 * end.lagrangian.scale
    if closed and not (same and whole.excess(answer.tolerances) <= 1):
        if joined := (yield from shooting.joined(w)):
            return answer._replace(joined=joined)
    elif closed:
        return answer._replace(point=whole)
    status = Status.STALLED if answer.converged else answer.status
    return answer._replace(point=whole, status=status)


def _leading(
    restarts: list[WarmStart], merit: float, share: float
) -> tuple[list[WarmStart], list[WarmStart]]:
    """The first few `restarts` that beat `merit` by this `share`, and the others."""
    count = sum(
        merit - restart.merit > share * abs(restart.merit) for restart in restarts[:MOST_RESTARTS]
    )
    return restarts[:count], restarts[count:]


def _polished(
    limit: Shooting,
    recorder: Recorder,
    own: WarmStart | None,
    restarts: list[WarmStart],
    found: Answer | None,
) -> Steps[Answer]:
    """The best of `found`, the `restarts` and the guess's `own` descent, once they converge."""
    tol, recorder.task, ends = float(limit.given.tol), "polish", []
    for restart in restarts:
        trials = min(RESTART_TRIALS, recorder.left // 4)
        ends.append((yield from solve(limit, recorder, restart, trials, False)))
    # The most that polishing has gained so far. Among kinks it is large, and then a start whose
    # merit is that much higher may still end as the best.
    gained = 0.0
    for start in sorted(ends, key=lambda end: end.merit):
        if start.status != Status.FAILED and _may_beat(limit, start, found, gained):
            trials = min(FINE_TRIALS, recorder.left // 2)
            other = Answer.of((yield from solve(limit, recorder, start, trials, True)), limit)
            gained = max(gained, start.merit - other.point.cost) if other.converged else gained
            found = other if found is None else found.or_better(other, tol, distant=True)
    recorder.task = ""
    if own is None:
        assert found is not None
        return found
    if own.status != Status.FAILED and _may_beat(
        limit, own, found, gained + COARSE_COST * abs(own.merit)
    ):
        own = yield from solve(limit, recorder, own, recorder.left, True)
    elif found is not None:
        return found
    answer = Answer.of(own, limit)
    return answer if found is None else answer.or_better(found, tol, distant=True)


def _may_beat(limit: Shooting, start: WarmStart, answer: Answer | None, slack: float) -> bool:
    """Whether `start`, the end of a coarse stage, may beat `answer` if it gains `slack`."""
    if answer is None or not answer.converged or answer.point.doubted > start.last.doubted:
        return True
    unit = limit.sizes(start.last.z, start.sizes)[1]
    if np.linalg.norm((start.last.z - answer.point.z) / unit) <= SAME_POINT:
        return False
    near = start.last.excess(COARSE_COST * start.lagrangian.sizes) <= 1
    reached = near and start.status != Status.INFEASIBLE
    return reached and start.merit <= answer.point.cost + slack


def _judged(limit: Shooting, end: WarmStart) -> Steps[Answer]:
    """The point at which the relaxation ended, with its cost and violations on the limit."""
    sample = yield from limit.sample(end.last.z)
    point, status = Candidate.of(sample), end.status if sample.ok else Status.FAILED
    answer = Answer.of(end._replace(last=point, best=point, status=status), limit)
    biased = status == Status.CONVERGED and not answer.converged
    return answer._replace(status=Status.BIASED) if biased else answer
