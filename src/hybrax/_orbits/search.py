"""The search for an orbit, in NumPy. It is a generator that asks for the runs of its segments.

1. An *attempt* runs the guess once, moves its nodes clear of the events, and takes the period from
   the closest return. Newton's method then closes the segments.
2. If that fails, the guess is followed for some periods to lose its transient, and tried again.
3. The closed segments are *verified*: they must also close at a later time, and with half the step.
   With a symmetry, the next period must be the image of this one.
4. One segment is cut in two at the point that is to be reported as `x0`.
"""

import enum
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._jax.arrays import epsilon
from .._shooting.driver import Steps
from .._shooting.joining import stacked, take
from . import drift, newton, node_placement, section, symmetry
from .newton import Iterate
from .section import Guess, Section
from .segment import Segment, Shot, finite, shoot, shoot_each
from .shooting import LARGEST_ERROR, Nodes, OrbitFit, OrbitProblem

# The periods for which the guess is followed before each further attempt.
SETTLING = (4, 32)
# The most steps of Newton's method for the time at which a state has its guessed value.
LEVEL_PASSES = 6
# An attempt ends at this part of Newton's step, or of the guessed period.
SMALLEST_FRACTION, SHORTEST = 1e-6, 1e-2
# The runs that place the nodes take this part of the usual step. Otherwise a node would lie a whole
# number of steps from a tick of a clock, and every later run would have a grid point on that tick.
DETUNING = 0.9871
# An autonomous orbit is run again this many periods later, which is far from any simple fraction.
GOLDEN = 0.618034


class Reason(enum.IntEnum):
    """How a search ended."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    EQUILIBRIUM = 2
    ZERO_PERIOD = 3
    SIMULATION_FAILED = 4
    WRONG_MODE = 5
    NOT_PERIODIC = 6
    UNRESOLVED = 7
    OFF_CONSTRAINT = 8
    NOT_SYMMETRIC = 9


class Found(NamedTuple):
    """The end of a search.

    Attributes:
        reason: How it ended.
        best: The closed segments, or those of the attempt that `reason` speaks of.
        section: The reported point. It cuts its segment into a *tail* that ends there, and a *head*
            that starts there.
        runs: Those of the segments, and then of the tail and the head. With a symmetry the head
            starts from the image of the tail's end, and the other segments are run again after it.
        error: How far a run with half the step moves the orbit.
        fine_jacobians: The Jacobians of the segments with half the step.
        suspects: After a failure, the states that kept drifting in the run from the guess.
    """

    reason: Reason
    best: Iterate
    section: Section
    runs: Shot
    error: float
    fine_jacobians: np.ndarray
    suspects: np.ndarray

    @property
    def sources(self) -> np.ndarray:
        """The head, the other segments and the tail, as numbers of `runs`."""
        count = len(self.best.nodes.xs)
        return np.r_[count + 1, (self.section.segment + np.arange(1, count)) % count, count]

    @property
    def order(self) -> np.ndarray:
        """The `runs` that make a period from the reported point."""
        count = len(self.best.nodes.xs)
        return np.r_[count + 1 : 2 * count + 1, count] if self.runs.images else self.sources


class _Attempt(NamedTuple):
    """An attempt that ended at `best`. The next one follows the guess on from `placed`.

    `ranges` has the range of each state near the guess, which the run `trial` from `start` showed.
    """

    reason: Reason
    best: Iterate
    placed: Nodes
    ranges: np.ndarray
    start: Nodes
    trial: Shot


def search(problem: OrbitProblem, guess: Guess, nodes: Nodes) -> Steps[Found]:
    """The orbit near `nodes`, of which there is one for each segment, or only the first."""
    shortest = SHORTEST * nodes.period
    if len(nodes.xs) < problem.segments:
        nodes = yield from _spread(problem, nodes)
    first = reported = latest = yield from _attempt(problem, nodes, shortest, None)
    for periods in SETTLING:
        if latest.reason == Reason.CONVERGED:
            break
        laps = np.arange(-1, periods * problem.segments - 1) % problem.segments
        nodes = yield from _in_turn(problem, latest.placed, laps)
        latest = yield from _attempt(problem, nodes, shortest, first.ranges)
        # The first failure says most about the guess, unless the run from it comes to rest.
        if latest.reason in (Reason.CONVERGED, Reason.EQUILIBRIUM):
            reported = latest

    if reported.reason == Reason.CONVERGED:
        found = yield from verified(problem, guess, reported.best)
    else:
        found = yield from _cut(problem, guess, reported.best, reported.reason)
    if found.reason == Reason.CONVERGED or not first.trial.completed.all():
        return found
    xs, jacobians = finite(first.trial.solution.xs), first.trial.sensitivities(problem.whole)
    scale = OrbitFit.of(problem, first.start, first.trial, first.ranges).scale
    return found._replace(suspects=drift.suspects(xs, jacobians, scale))


def _spread(problem: OrbitProblem, nodes: Nodes) -> Steps[Nodes]:
    """A node for each segment, at equal times along the run from the first of `nodes`."""
    count = problem.segments
    phases = nodes.phases[0] + np.arange(count, dtype=nodes.xs.dtype) / count
    copies = nodes._replace(xs=nodes.xs[[0] * count], modes=nodes.modes[[0] * count], phases=phases)
    return (yield from _in_turn(problem, copies, range(count - 1)))


def _in_turn(problem: OrbitProblem, nodes: Nodes, segments: Iterable[int]) -> Steps[Nodes]:
    """`nodes` once the run of each of these `segments` has moved the next node to its end."""
    nodes = nodes._replace(xs=nodes.xs.copy(), modes=nodes.modes.copy())
    for k in segments:
        segment, following = take(nodes.segments(problem), k), (k + 1) % len(nodes.xs)
        shot = yield from shoot(segment._replace(h=DETUNING * segment.h))
        nodes.xs[following] = shot.end
        nodes.modes[following] = nodes.modes[0] if segment.turns else shot.solution.modes[-1]
    return nodes


def _attempt(
    problem: OrbitProblem, start: Nodes, shortest: np.ndarray, known_ranges: np.ndarray | None
) -> Steps[_Attempt]:
    """Closes the segments from `start`, on an orbit that they go round only once."""
    iterations = 0
    while True:
        segments = start.segments(problem)
        trial = yield from shoot_each(segments._replace(h=DETUNING * segments.h))
        # An unstable guess soon strays, so only the start of its run tells its range.
        early = finite(trial.solution.xs[:, : problem.steps // 8 + 2])
        ranges = np.ptp(early, 1).max(0) if known_ranges is None else known_ranges
        scores = node_placement.clearances(start, trial, unknown_past=True)
        nodes = placed = node_placement.placed(start, trial, scores)
        if not problem.forced:
            segments = nodes.segments(problem)
            longer = (1 + node_placement.RETURN_WINDOW) * segments.duration
            shots = yield from shoot_each(segments._replace(duration=longer))
            fit = OrbitFit.of(problem, nodes, shots, ranges)
            nodes = node_placement.retimed(nodes, shots, fit.drift)

        reason, best, iterations = yield from _closed(problem, nodes, ranges, shortest, iterations)
        laps = 1
        if reason == Reason.CONVERGED and not problem.forced:
            laps = node_placement.laps(best.nodes, best.shots, best.fit, problem.tolerance)
        if laps == 1:
            return _Attempt(reason, best, placed, ranges, start, trial)
        start = yield from _spread(problem, best.nodes._replace(period=best.nodes.period / laps))


def _closed(
    problem: OrbitProblem, nodes: Nodes, ranges: np.ndarray, shortest: np.ndarray, iterations: int
) -> Steps[tuple[Reason, Iterate, int]]:
    """Newton's method with a line search, from `nodes`. It counts on from `iterations`."""
    best: Iterate | None = None
    while True:
        shots = yield from shoot_each(nodes.segments(problem))
        fit, iterations = OrbitFit.of(problem, nodes, shots, ranges), iterations + 1
        previous, crowded = np.inf if best is None else best.fit.residual, False
        if best is None or newton.is_better(best, fit):
            best = newton.linearised(problem, nodes, fit, shots)
            scores = node_placement.clearances(nodes, shots)
            fraction, crowded = newton.allowed_fraction(best), node_placement.is_crowded(scores)
        else:
            fraction /= 3

        spent = iterations >= problem.max_iterations or fraction < SMALLEST_FRACTION
        closed = newton.has_closed(best.fit, previous, problem.tolerance, roundings=100)
        closed = closed or bool(spent and best.fit.residual <= problem.tolerance)
        closed = closed and abs(newton.full_step(best)).max() <= problem.tolerance**0.5
        if not best.fit.completed:
            return Reason.SIMULATION_FAILED, best, iterations
        if newton.has_collapsed(problem, best, closed):
            return Reason.EQUILIBRIUM, best, iterations
        if best.nodes.period < shortest:
            return Reason.ZERO_PERIOD, best, iterations
        if not crowded and (closed or spent):
            reason = Reason.CONVERGED if closed else Reason.NOT_CONVERGED
            return Reason.WRONG_MODE if best.fit.wrong_modes else reason, best, iterations
        if spent:
            return Reason.NOT_CONVERGED, best, iterations

        if crowded:  # An event has come near a node. With other nodes, the defects are new ones.
            nodes, best = node_placement.placed(nodes, shots, scores), None
        else:
            nodes = newton.stepped(best, fraction)


def verified(
    problem: OrbitProblem, guess: Guess, closed: Iterate, largest_error: float = LARGEST_ERROR
) -> Steps[Found]:
    """The orbit of the `closed` segments, if they also close later and with half the step."""
    nodes, fit, shots, inverse = closed
    segments, modes = nodes.segments(problem), None
    if nodes.turns:
        later = yield from symmetry.next_period(problem, nodes, shots)
        change, modes = later.end - shots.solution.xs[:, -1], symmetry.images_of_modes(shots, later)
    else:
        # An orbit that drifts must also close from where a period leaves it.
        t = segments.t + (1 if problem.forced else GOLDEN) * nodes.period
        x = segments.x + fit.drift.part(shots.end[-1] - nodes.xs[0])
        later = yield from shoot_each(segments._replace(t=t, x=x))
        change = later.end - shots.end
    # The next period starts with the error of this one's end, which the segments amplify.
    allowed = (
        10 * problem.tolerance * (1 + (nodes.turns > 0) * abs(fit.ratios * fit.jacobians).max())
    )
    repeats = later.completed.all() and abs(fit.scaled(fit.drift.without(change))).max() <= allowed
    if modes is not None and repeats:
        closed = yield from symmetry.within_a_period(problem, closed, modes)
        nodes, fit, shots, inverse = closed

    fine = yield from shoot_each(shots.segment._replace(h=shots.segment.h / 2))
    step = inverse @ fit.changed(finite(fine.end - shots.end), 0 * fit.levels)
    # Half the step removes at least half the error.
    error = 2 * abs(step).max() if fine.completed.all() else np.inf

    reason = Reason.CONVERGED if error <= largest_error else Reason.UNRESOLVED
    if not repeats:
        reason = Reason.NOT_SYMMETRIC if nodes.turns else Reason.NOT_PERIODIC
    found = yield from _cut(problem, guess, closed, reason, modes)
    return found._replace(error=error, fine_jacobians=finite(fine.jacobian))


def _cut(
    problem: OrbitProblem,
    guess: Guess,
    best: Iterate,
    reason: Reason,
    modes: dict[int, int] | None = None,
) -> Steps[Found]:
    """Cuts a segment at the point that corresponds to `guess`, or after a failure at its node.

    `modes` has the image of each mode under the symmetry.
    """
    nodes, fit, shots, _ = best
    ok, count, seen = reason == Reason.CONVERGED, len(nodes.xs), shots
    segments = shots.segment._replace(turns=np.full(count, ok * nodes.turns))
    if ok and nodes.turns and count > 1:
        seen = yield from shoot_each(segments)
    place = section.choose(problem, guess, nodes, seen, fit) if ok else Section(0, 0.0)
    whole = take(segments, place.segment)
    # The tail keeps the grid of its segment, and so meets its events at the very same times.
    tail = yield from shoot(whole._replace(duration=np.asarray(place.offset)))
    for _ in range(LEVEL_PASSES):
        shift = section.correction(place, tail)
        if not abs(shift) > epsilon(nodes.xs) ** 0.75 * nodes.period:
            break
        place = place._replace(offset=place.offset + shift)
        tail = yield from shoot(whole._replace(duration=np.asarray(place.offset)))
    # The image of a point of a forced orbit is reached a period earlier.
    t = whole.t + place.offset - (problem.forced and whole.turns > 0) * nodes.period
    mode = int(tail.solution.modes[-1])
    rest = np.maximum(whole.duration - place.offset, 0)
    start = tail.end, np.asarray((modes or {}).get(mode, mode) if ok else mode)
    head = yield from shoot(Segment(t, rest, whole.h, *start, 0 * whole.turns))
    runs = [*(take(shots, k) for k in range(count)), tail, head]
    for k in np.roll(np.arange(count), -place.segment)[1:] if nodes.turns else ():
        runs.append((yield from shoot(symmetry.following(runs[-1], take(shots.segment, k)))))

    miss = abs((head.end - seen.end[place.segment]) / fit.scale).max()
    if ok and not (head.completed and miss <= LARGEST_ERROR):
        reason = Reason.UNRESOLVED
    elif ok and not np.all(abs(head.levels[0]) <= problem.tolerance**0.5 * fit.level_scale):
        reason = Reason.OFF_CONSTRAINT
    no_suspects, unknown = np.zeros(len(fit.scale), bool), np.zeros_like(fit.jacobians)
    found = Found(reason, best, place, stacked(runs), np.nan, unknown, no_suspects)
    if reason == Reason.CONVERGED and problem.drifting:
        return (yield from _along_the_drift(found, guess))
    return found


def _along_the_drift(found: Found, guess: Guess) -> Steps[Found]:
    """Runs the period again, with each part as far along the drift as the one before it ends."""
    fit, reached, reason = found.best.fit, guess.x, found.reason
    runs = [take(found.runs, k) for k in range(len(found.runs.end))]
    for k in found.order:
        old = runs[k]
        x = old.segment.x + fit.drift.part(reached - old.segment.x)
        new = runs[k] = yield from shoot(old.segment._replace(x=x))
        miss = abs(fit.drift.without(new.end - old.end) / fit.scale).max()
        reached = np.asarray(new.end)
        if not (new.completed and miss <= LARGEST_ERROR):
            reason = Reason.NOT_PERIODIC
    return found._replace(reason=reason, runs=stacked(runs))
