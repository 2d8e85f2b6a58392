"""Pseudo-arclength steps along a branch, until there is a reason to stop."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._shooting.driver import in_python
from .._simulate import arguments
from . import corners, newton, node_placement
from .arguments import Setup
from .bifurcations import bifurcations
from .branch import Bifurcation, Branch
from .corners import Corner
from .corrector import LARGEST_MULTIPLIER_ERROR, Corrected, Corrector, Trial, rescaled
from .family import number
from .result import Orbit, for_the_user, report
from .search import Reason, verified
from .section import Guess
from .segment import eager_programs
from .shooting import LARGEST_ERROR

# By default a straight branch has this many steps.
STEPS = 20
# Steps are in units of each state's range and the parameter's. This is the first.
FIRST_STEP = 0.02
# No step moves a state by more than these shares of its range and of its magnitude. The second lets
# a converter's voltage, whose range is its ripple, go as far as the orbit's shape stays the same.
OF_RANGE, OF_MAGNITUDE = 0.5, 0.05
# The tangent may turn by this angle in a step, and the next step is longer if it turned by a third.
LARGEST_TURN = 0.3
# A change of the tangent that never matters.
SLIGHT = 0.003
# Points closer than this to the last are not recorded, as when the steps close in on a corner.
CLOSEST = 2e-3
# The most tries from one recorded point to the next: enough to close in on a corner by halves.
MOST_TRIES = 80
# A new branch is sought with this many ever shorter steps, until a multiplier is this near 1.
DEPARTURES, NEWBORN = 5, 0.3
CLOSED = "The branch closes on itself at {}."
MERGED = "It merges into an orbit of shorter period at {}."
UNSOUND = "Beyond {} there is no sound orbit. "
STALLED = (
    "No orbit was found beyond {}, however short the step. Raise steps, or segments if the orbit "
    "has become very unstable."
)
# How many laps of the old orbit the new one takes, at each bifurcation that has a new branch.
LAPS = {"period doubling": 2, "branch point": 1}


class Course(NamedTuple):
    """The parameter to follow, and the arguments of `continuation` that say how far and how."""

    name: str
    bounds: tuple[float, float]
    max_step: float
    max_points: int
    through: bool

    @staticmethod
    def of(
        name: str,
        start: float,
        to: float,
        bounds: tuple[float, float] | None,
        max_step: ArrayLike | None,
        max_points: int,
        through: bool = False,
    ) -> "Course":
        """The course from `start`, with the arguments checked."""
        if start == (to := number("to", to)):
            raise ValueError(f"to must differ from the first value, {start}.")
        if bounds is not None and np.shape(bounds) != (2,):
            raise ValueError(f"bounds must be a pair of values, but is {bounds!r}.")
        low, high = sorted(number("bounds", b) for b in ((start, to) if bounds is None else bounds))
        if not (low <= start <= high and low <= to <= high):
            raise ValueError(f"bounds = {bounds} must hold both {start} and to = {to}.")
        longest = (high - low) / STEPS if max_step is None else max_step
        longest = number("max_step", arguments.positive("max_step", longest))
        most = arguments.count("max_points", max_points, 1) or 1
        return Course(name, (low, high), longest, most, bool(through))


class Crossing(NamedTuple):
    """A `bifurcation` with a new branch, its `point`, and the old branch's direction there."""

    bifurcation: Bifurcation
    point: Corrected
    along: np.ndarray


class End(Exception):
    """The branch ends. The `template` of its message has room for the last value."""

    def __init__(self, reason: str, template: str, rest: str = "") -> None:
        self.reason, self.template, self.rest = reason, template, rest


class Arclength:
    """A branch as it grows from an `orbit` at these `values`. `setup` is that of a search."""

    stalled, onward = STALLED, " To go on, pass through=True."

    def __init__(
        self, corrector: Corrector, setup: Setup, course: Course, values: np.ndarray, orbit: Orbit
    ) -> None:
        self.corrector, self.setup, self.course = corrector, setup, course
        self.values, self.orbits = [values], [orbit]
        self.bifurcations: list[Bifurcation] = []
        self.crossings: list[Crossing] = []
        self.birth: Corrected | None = None  # The bifurcation that it leaves, if any.
        self.last: Corrected | None = None
        self.travelled = np.inf  # Since the last corner.

    def follow(self, start: Trial | None, length: float = FIRST_STEP) -> Branch:
        """The branch from `start`, the point of the first orbit."""
        try:
            if not isinstance(start, Corrected) or not start.tangent.any():
                raise End("stalled", self.stalled)
            here = start
            while True:
                here, length = self._round(self._to_a_corner(start, here, length))
        except End as end:
            return self._branch(end)

    def leave(self, origin: Corrected) -> Branch:
        """The branch that leaves the bifurcation `origin` along its tangent.

        The first step is short enough for a multiplier to be still near 1, so that it passes no
        further bifurcation.
        """
        self.birth, first = origin, self.orbit(origin, singular=True)
        self.orbits[0] = first if first.ok else self.orbits[0]
        for length in FIRST_STEP * 0.25 ** np.arange(DEPARTURES):
            point = self.corrector.step(origin, length)
            if not isinstance(point, Corrected) or not self._is_inside(point):
                continue
            multipliers, trivial = point.floquet
            moved = abs(point.value - origin.value) <= self.course.max_step
            if not (moved and abs(multipliers[~trivial] - 1).min() <= NEWBORN):
                continue
            # So near its birth, a change of the step may move the orbit far along its branch.
            if (orbit := self.orbit(point, singular=True)).ok:
                self._record(point, orbit)
                return self.follow(point, length)
        return self._branch(End("stalled", self.stalled))

    def step(self, here: Corrected, length: float, onto: float | None) -> Trial | None:
        """The next point, as from `Corrector.step`."""
        return self.corrector.step(here, length, onto)

    def between(
        self, here: Corrected, point: Corrected, length: float
    ) -> list[tuple[str, Corrected]] | None:
        """The `bifurcations` in a step."""
        return bifurcations(self.corrector, here, point, length)

    def orbit(self, point: Corrected, singular: bool = False) -> Orbit:
        """The checked orbit of `point`, reported near the last one.

        At a `singular` point any change of the step moves the orbit far, or removes it.
        """
        corrector, problem, last = self.corrector, self.corrector.problem, self.orbits[-1]
        mode = np.asarray(last.mode if self.setup.signs is None else 0)
        guess = Guess(np.asarray(last._vector), mode)
        closed = newton.linearised(problem, point.nodes, point.fit, point.shots)
        steps = verified(problem, guess, closed, np.inf if singular else LARGEST_ERROR)
        found = in_python(steps, eager_programs(corrector.family.at(point.values)))
        fine = corrector.floquet(found.best.fit, found.fine_jacobians).ranked
        change = np.max(abs(point.floquet.ranked - fine) / np.maximum(fine, 1))
        if found.reason == Reason.CONVERGED and not singular and change > LARGEST_MULTIPLIER_ERROR:
            found = found._replace(reason=Reason.UNRESOLVED)
        return for_the_user(report(found, problem), self.setup.signs, self.setup.layout)

    def _to_a_corner(self, start: Corrected, here: Corrected, length: float) -> Corner:
        """Steps from `here` for as long as the branch is smooth.

        A step that fails is halved, so the steps close in on whatever is in the way.
        """
        corrector, unrecorded, tries, cautious = self.corrector, 0.0, 0, False
        obstacle: Trial | Orbit | None = None
        while length >= 10 * corrector.tolerance and (tries := tries + 1) <= MOST_TRIES:
            if len(self.orbits) >= self.course.max_points:
                raise End("max_points", "The points ran out at {}. Raise max_points, or max_step.")
            rate = float(here.tangent[-1] * corrector.family.units[-1])
            length = min(length, self._longest(here), self.course.max_step / max(abs(rate), 1e-300))
            onto = self._target(start, here, here.value + rate * length)
            taken = length if onto is None else (onto - here.value) / rate

            point, found = self.step(here, taken, onto), None
            if isinstance(point, Corrected) and self._is_neighbour(here, point, taken):
                found = self.between(here, point, taken)
            if found is None or not isinstance(point, Corrected):
                changed = point is not None and not point.sequence.matches(here.sequence)
                obstacle, length, cautious = point if changed else obstacle, taken / 2, True
                # Bisection is quicker, once there is no room left for a bifurcation on the way.
                if type(point) is Trial and taken < corrector.tolerance**0.5:
                    if corner := self._corner(here, taken, point):
                        return corner
                continue
            end = self._end_at(start, here, point, onto)
            orbit, singular = None, self.travelled < FIRST_STEP or isinstance(obstacle, Trial)
            if unrecorded + taken >= CLOSEST or onto is not None or end or found:
                if not (orbit := self.orbit(point, singular)).ok:
                    obstacle, length, cautious = orbit, taken / 2, True
                    continue

            for kind, place in found:
                self._bifurcate(kind, place, here)
            unrecorded, self.travelled = unrecorded + taken, self.travelled + taken
            if orbit is not None:
                self._record(point, orbit)
                unrecorded, tries = 0.0, 0
            if end:
                raise end
            if not cautious and _turn(here, point) < LARGEST_TURN / 3:
                length, obstacle = 1.5 * length, None if length >= CLOSEST else obstacle
            here, cautious = corrector.placed(point), False

        if isinstance(obstacle, Trial) and (corner := self._corner(here, length, obstacle)):
            return corner
        if unrecorded and (orbit := self.orbit(here)).ok:
            self._record(here, orbit)
        if isinstance(obstacle, Orbit):
            raise End(str(obstacle.reason), UNSOUND, obstacle.message)
        raise End("stalled", self.stalled)

    def _corner(self, here: Corrected, length: float, obstacle: Trial) -> Corner | None:
        """The corner that the steps have closed in on, unless the `obstacle` was met far away."""
        corrector = self.corrector
        placed = corrector.placed(here, obstacle)
        is_near = np.linalg.norm(corrector.offset(here, obstacle)) <= CLOSEST and placed is here
        return corners.located(corrector, placed, 4 * length, obstacle if is_near else None)

    def _round(self, corner: Corner) -> tuple[Corrected, float]:
        """The first point beyond the `corner`, and the step to take from there."""
        corrector, inside = self.corrector, corner.inside
        kind, words = corner.change
        opening = kind.capitalize() + " at {}: the orbit "
        if not self.course.through:
            self._record_if_sound(inside)
            raise End("grazing", opening, f"{words}. It is not smooth there.{self.onward}")
        point = corners.beyond(corrector, corner)
        if point is None or not corners.is_smooth(corrector, corner):
            best = (
                corner if point is None else corners.from_the_simpler_side(corrector, corner, point)
            )
            if best is not corner:
                self._record_if_sound(inside)
            if self._record_if_sound(best.inside):
                kind = best.change.kind
                self.bifurcations.append(Bifurcation(kind, best.inside.value, self.orbits[-1]))
        if point is None:
            rest = f"{words}. No orbit goes on from there, as where the motion changes by a jump."
            raise End("grazing", opening, rest)
        if not self._is_inside(point):
            raise End("bound", "Reached {}.")
        if not (orbit := self.orbit(point, singular=True)).ok:
            raise End(str(orbit.reason), UNSOUND, orbit.message)
        self._record(point, orbit)
        self.travelled = 0.0
        return corrector.placed(point), float(np.linalg.norm(corrector.offset(inside, point)))

    def _end_at(
        self, start: Corrected, here: Corrected, point: Corrected, onto: float | None
    ) -> End | None:
        """The reason, if any, to end with the step from `here` to `point`."""
        small = point.fit.extent <= newton.SMALLEST * self.corrector.ranges
        if np.all(small | point.fit.drift.carried):
            return End("equilibrium", "The orbit shrinks to an equilibrium near {}.")
        if onto in self.course.bounds:
            return End("bound", "Reached {}.")
        if onto is not None and self._is_same(start, point):
            return End("closed", CLOSED)
        return End("merged", MERGED) if self._merges(here, point) else None

    def _bifurcate(self, kind: str, place: Corrected, here: Corrected) -> None:
        """Records the bifurcation at `place`, which was reached from `here`."""
        self._record(place, self.orbit(place, singular=True))
        self.bifurcations.append(Bifurcation(kind, place.value, self.orbits[-1]))
        if kind == "branch point" and self._merges(here, place):
            raise End("merged", MERGED)
        if kind == "branch point" and self.birth and self.corrector.coincide(self.birth, place):
            raise End("closed", CLOSED)
        if kind in LAPS:
            along = rescaled(here.tangent, here.fit, place.fit)
            self.crossings.append(Crossing(self.bifurcations[-1], place, along))

    def _longest(self, point: Corrected) -> float:
        """The longest step from `point`. A parameter may go further once it has grown."""
        fit, grown = point.fit, np.maximum(abs(point.values) / self.corrector.family.units, 1)
        states = np.tile(OF_RANGE + OF_MAGNITUDE * fit.size / fit.scale, len(fit.defects))
        return float(1 / np.linalg.norm(point.tangent / np.r_[states, OF_RANGE * np.r_[1, grown]]))

    def _target(self, start: Corrected, here: Corrected, value: float) -> float | None:
        """The bound, or the first value, that a step from `here` to `value` would pass."""
        ahead = [
            target
            for target in (*self.course.bounds, start.value)
            if target != here.value and min(here.value, value) <= target <= max(here.value, value)
        ]
        return min(ahead, key=lambda target: abs(target - here.value), default=None)

    def _is_inside(self, point: Corrected) -> bool:
        return self.course.bounds[0] <= point.value <= self.course.bounds[1]

    def _is_neighbour(self, here: Corrected, point: Corrected, length: float) -> bool:
        """Whether a step has kept to its own branch, and within the bounds."""
        corrector = self.corrector
        chord = np.linalg.norm(corrector.offset(here, point))
        # An orbit that shrinks to a point comes out again on the other side, half a period later.
        reversed_ = here.fit.scaled(here.fit.velocities) @ here.fit.scaled(point.fit.velocities) < 0
        turned_over = reversed_ and not corrector.problem.forced
        # Over a short range of the parameter all tangents are near its axis, those of a branch that
        # crosses too. They differ in their small parts along the orbit.
        before, after = rescaled(here.tangent, here.fit, point.fit)[:-1], point.tangent[:-1]
        allowed = max(np.linalg.norm(before), np.linalg.norm(after)) / 2 + SLIGHT
        near = chord <= length / np.cos(LARGEST_TURN) + 100 * corrector.tolerance
        aligned = np.linalg.norm(after - before) <= allowed and _turn(here, point) <= LARGEST_TURN
        return bool(near and self._is_inside(point) and aligned and not turned_over)

    def _is_same(self, start: Corrected, point: Corrected) -> bool:
        """Whether two points at one value are one orbit, passed in one direction."""
        close = self.corrector.tolerance**0.5
        return bool(
            start.tangent[-1] * point.tangent[-1] > 0
            and np.allclose(start.floquet.ranked, point.floquet.ranked, rtol=close, atol=close)
            and self.corrector.coincide(start, point)
        )

    def _merges(self, here: Corrected, point: Corrected) -> bool:
        """Whether `point` goes round a shorter orbit more often than `here` does."""

        def laps(own: Corrected) -> int:
            return node_placement.laps(
                own.nodes, own.shots, own.fit, self.corrector.problem.tolerance
            )

        return (count := laps(point)) > 1 and count > laps(here)

    def _record(self, point: Corrected, orbit: Orbit) -> None:
        self.values.append(point.values)
        self.orbits.append(orbit)
        self.last = point

    def _record_if_sound(self, point: Corrected) -> bool:
        """Records an orbit at a corner."""
        if (orbit := self.orbit(point, singular=True)).ok:
            self._record(point, orbit)
        return bool(orbit.ok)

    def _branch(self, end: End) -> Branch:
        values, name = np.array(self.values), self.course.name
        message = end.template.format(f"{name} = {values[-1, -1]:.8g}") + end.rest
        parts = tuple(self.orbits), tuple(self.bifurcations), end.reason, message
        branch = Branch(name, values[:, -1], *parts)
        return dataclasses.replace(branch, critical=values[:, 0]) if values.shape[1] > 1 else branch


def _turn(a: Corrected, b: Corrected) -> float:
    """The angle between two tangents."""
    return float(np.arccos(np.clip(rescaled(a.tangent, a.fit, b.fit) @ b.tangent, -1, 1)))
