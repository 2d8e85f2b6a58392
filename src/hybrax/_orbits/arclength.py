"""Pseudo-arclength steps along a branch, until there is a reason to stop."""

from typing import NamedTuple

import numpy as np

from .._model.outcomes import EventKind
from .._shooting.driver import in_python
from . import newton, node_placement
from .arguments import Setup
from .bifurcations import bifurcations
from .branch import Bifurcation, Branch
from .corrector import LARGEST_MULTIPLIER_ERROR, Corrected, Corrector, EventCounts, Miss, rescaled
from .result import Orbit, for_the_user, report
from .search import Reason, verified
from .section import Guess
from .segment import programs_of
from .shooting import LARGEST_ERROR

# Steps, in units of each state's range and the parameter's: the first, and the longest.
FIRST_STEP, LONGEST_STEP = 0.02, 0.5
# The tangent may turn by this angle in a step, and the next step is longer if it turned by a third.
LARGEST_TURN = 0.3
# A change of the tangent that never matters.
SLIGHT = 0.003
# Points closer than this to the last are not recorded, as when the steps close in on grazing.
CLOSEST = 2e-3
# The most tries from one recorded point to the next: enough to close in on grazing by halves.
MOST_TRIES = 50
# A new branch is sought with this many ever shorter steps, until a multiplier is this near 1.
DEPARTURES, NEWBORN = 5, 0.3
CLOSED = "The branch closes on itself at {}."
MERGED = "It merges into an orbit of shorter period at {}."
STALLED = (
    "No orbit was found beyond {}, however short the step. Raise steps, or segments if the orbit "
    "has become very unstable."
)


# How many laps of the old orbit the new one takes, at each bifurcation that has a new branch.
LAPS = {"period doubling": 2, "branch point": 1}


class Crossing(NamedTuple):
    """A `bifurcation` with a new branch, its `point`, and the old branch's direction there."""

    bifurcation: Bifurcation
    point: Corrected
    along: np.ndarray


class Arclength:
    """A branch as it grows. `setup` is that of the search for its first orbit."""

    def __init__(
        self, corrector: Corrector, setup: Setup, name: str, value: float, orbit: Orbit
    ) -> None:
        self.corrector, self.setup, self.name = corrector, setup, name
        self.values, self.orbits = [value], [orbit]
        self.bifurcations: list[Bifurcation] = []
        self.crossings: list[Crossing] = []
        self.birth: Corrected | None = None  # The bifurcation that it leaves, if any.
        self.last: Corrected | None = None
        self.tries = 0

    def follow(
        self, start: Corrected | Miss, max_step: float, max_points: int, length: float = FIRST_STEP
    ) -> Branch:
        """The branch from `start`, the point of the first orbit."""
        if not isinstance(start, Corrected) or not np.all(np.isfinite(start.tangent)):
            return self._end("stalled", STALLED)
        corrector, here = self.corrector, start
        shortest = 10 * float(corrector.problem.tolerance)
        unrecorded, cautious = 0.0, False
        obstacle: EventCounts | Orbit | None = None

        while len(self.orbits) < max_points:
            self.tries += 1
            if length < shortest or self.tries > MOST_TRIES:
                if unrecorded and (last := self._orbit(here)).ok:
                    self._record(here, last)
                return self._blocked(here, obstacle)
            rate = float(here.tangent[-1]) * corrector.width
            length = min(length, LONGEST_STEP, max_step / max(abs(rate), 1e-300))
            onto = self._target(start, here, here.value + rate * length)
            taken = length if onto is None else (onto - here.value) / rate

            point, found, orbit = corrector.step(here, taken, onto), None, None
            if isinstance(point, Corrected) and self._is_neighbour(here, point, taken):
                found = bifurcations(corrector, here, point, taken)
                orbit = None if found is None else self._orbit(point)
            if orbit is None or not orbit.ok:
                met = orbit if isinstance(point, Corrected) else point
                obstacle, length, cautious = obstacle if met is None else met, taken / 2, True
                continue
            assert isinstance(point, Corrected) and found is not None

            for kind, place in found:
                self._record(place, self._orbit(place, singular=True))
                self.bifurcations.append(Bifurcation(kind, place.value, self.orbits[-1]))
                if kind == "branch point" and self._laps(place) > self._laps(here):
                    return self._end("merged", MERGED)
                if kind == "branch point" and self.birth and corrector.coincide(self.birth, place):
                    return self._end("closed", CLOSED)
                if kind in LAPS:
                    along = rescaled(here.tangent, here.fit, place.fit)
                    self.crossings.append(Crossing(self.bifurcations[-1], place, along))
            small = point.fit.extent <= newton.SMALLEST * corrector.ranges
            shrunk = np.all(small | point.fit.drift.carried)
            unrecorded += taken
            merged = self._laps(point) > self._laps(here)
            if unrecorded >= CLOSEST or onto is not None or shrunk or merged:
                self._record(point, orbit)
                unrecorded = 0.0
            if shrunk:
                return self._end("equilibrium", "The orbit shrinks to an equilibrium near {}.")
            if onto in corrector.bounds:
                return self._end("bound", "Reached {}.")
            if onto is not None and self._is_same(start, point):
                return self._end("closed", CLOSED)
            if merged:
                return self._end("merged", MERGED)

            if not cautious and _turn(here, point) < LARGEST_TURN / 3:
                length, obstacle = 1.5 * length, None if length >= CLOSEST else obstacle
            here, cautious = corrector.placed(point), False
        return self._end("max_points", "The points ran out at {}. Raise max_points, or max_step.")

    def leave(self, origin: Corrected, max_step: float, max_points: int) -> Branch:
        """The branch that leaves the bifurcation `origin` along its tangent.

        The first step is short enough for a multiplier to be still near 1, so that it passes no
        further bifurcation.
        """
        self.birth, first = origin, self._orbit(origin, singular=True)
        self.orbits[0] = first if first.ok else self.orbits[0]
        for length in FIRST_STEP * 0.25 ** np.arange(DEPARTURES):
            point = self.corrector.step(origin, length)
            if not isinstance(point, Corrected):
                continue
            multipliers, trivial = point.floquet
            moved = abs(point.value - origin.value) <= max_step
            if not (moved and abs(multipliers[~trivial] - 1).min() <= NEWBORN):
                continue
            if not self.corrector.bounds[0] <= point.value <= self.corrector.bounds[1]:
                continue
            # So near its birth, a change of the step may move the orbit far along its branch.
            if (orbit := self._orbit(point, singular=True)).ok:
                self._record(point, orbit)
                return self.follow(point, max_step, max_points, length)
        return self._end("stalled", STALLED)

    def _target(self, start: Corrected, here: Corrected, value: float) -> float | None:
        """The bound, or the first value, that a step from `here` to `value` would pass."""
        ahead = [
            target
            for target in (*self.corrector.bounds, start.value)
            if target != here.value and min(here.value, value) <= target <= max(here.value, value)
        ]
        return min(ahead, key=lambda target: abs(target - here.value), default=None)

    def _is_neighbour(self, here: Corrected, point: Corrected, length: float) -> bool:
        """Whether a step has kept to its own branch, and within the bounds."""
        corrector = self.corrector
        slack = 100 * float(corrector.problem.tolerance)
        change = here.fit.scaled(point.nodes.xs - here.nodes.xs)
        in_period = (
            0 if corrector.problem.forced else np.log(point.nodes.period / here.nodes.period)
        )
        chord = np.linalg.norm([*change, in_period, (point.value - here.value) / corrector.width])
        inside = corrector.bounds[0] <= point.value <= corrector.bounds[1]
        # An orbit that shrinks to a point comes out again on the other side, half a period later.
        reversed_ = here.fit.scaled(here.fit.velocities) @ here.fit.scaled(point.fit.velocities) < 0
        turned_over = reversed_ and not corrector.problem.forced
        # Over a short range of the parameter all tangents are near its axis, those of a branch that
        # crosses too. They differ in their small parts along the orbit.
        before, after = rescaled(here.tangent, here.fit, point.fit)[:-1], point.tangent[:-1]
        allowed = max(np.linalg.norm(before), np.linalg.norm(after)) / 2 + SLIGHT
        near = chord <= length / np.cos(LARGEST_TURN) + slack
        aligned = np.linalg.norm(after - before) <= allowed and _turn(here, point) <= LARGEST_TURN
        return bool(near and inside and aligned and not turned_over)

    def _is_same(self, start: Corrected, point: Corrected) -> bool:
        """Whether two points at one value are one orbit, passed in one direction."""
        close = float(self.corrector.problem.tolerance) ** 0.5
        return bool(
            start.tangent[-1] * point.tangent[-1] > 0
            and np.allclose(start.floquet.ranked, point.floquet.ranked, rtol=close, atol=close)
            and self.corrector.coincide(start, point)
        )

    def _laps(self, point: Corrected) -> int:
        tolerance = self.corrector.problem.tolerance
        return node_placement.laps(point.nodes, point.shots, point.fit, tolerance)

    def _orbit(self, point: Corrected, singular: bool = False) -> Orbit:
        """The checked orbit of `point`, reported near the last one.

        At a `singular` point any change of the step moves the orbit far, or removes it.
        """
        corrector, problem, last = self.corrector, self.corrector.problem, self.orbits[-1]
        mode = np.asarray(last.mode if self.setup.signs is None else 0)
        guess = Guess(np.asarray(last._vector), mode)
        closed = newton.linearised(problem, point.nodes, point.fit, point.shots)
        steps = verified(problem, guess, closed, np.inf if singular else LARGEST_ERROR)
        found = in_python(steps, programs_of(corrector.flow_at(point.value)))
        fine = corrector.floquet(point.fit, found.fine_jacobians).ranked
        change = np.max(abs(point.floquet.ranked - fine) / np.maximum(fine, 1))
        if found.reason == Reason.CONVERGED and not singular and change > LARGEST_MULTIPLIER_ERROR:
            found = found._replace(reason=Reason.UNRESOLVED)
        return for_the_user(report(found, problem), self.setup.signs, self.setup.layout)

    def _record(self, point: Corrected, orbit: Orbit) -> None:
        self.values.append(point.value)
        self.orbits.append(orbit)
        self.last, self.tries = point, 0

    def _blocked(self, here: Corrected, obstacle: EventCounts | Orbit | None) -> Branch:
        if isinstance(obstacle, Orbit):
            template = "Beyond {} there is no sound orbit. "
            return self._end(str(obstacle.reason), template, obstacle.message)
        if obstacle is None:
            return self._end("stalled", STALLED)
        names = here.shots.solution.edge_names
        differences = {"gains": obstacle - here.events, "loses": here.events - obstacle}
        changes = [
            f"{verb} a {EventKind(kind).name.lower()} on {names[edge]!r}"
            for verb, events in differences.items()
            for kind, edge in events
        ]
        return self._end(
            "grazing",
            "Grazing at {}: the orbit ",
            f"{' and '.join(changes)}. It is not smooth there. To go on, find an orbit on the "
            "other side and start a new branch.",
        )

    def _end(self, reason: str, template: str, rest: str = "") -> Branch:
        message = template.format(f"{self.name} = {self.values[-1]:.8g}") + rest
        values, orbits = np.array(self.values), tuple(self.orbits)
        return Branch(self.name, values, orbits, tuple(self.bifurcations), reason, message)


def _turn(a: Corrected, b: Corrected) -> float:
    """The angle between two tangents."""
    return float(np.arccos(np.clip(rescaled(a.tangent, a.fit, b.fit) @ b.tangent, -1, 1)))
