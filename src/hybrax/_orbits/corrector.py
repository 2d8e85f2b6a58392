"""The shooting equations with a parameter λ as one more unknown. Their solutions form a curve.

The unknowns are those of `Fit.matrix`, and then λ in units of its range. Everything here is
NumPy around the compiled leg of `periodic_orbit`. The column in λ is a difference of two runs,
which only steers: the points and their multipliers do not depend on it.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._model.outcomes import EventKind
from . import node_placement
from .floquet import Spectrum, product, spectrum
from .segment import Flow, Shot, shoot, strongly_typed
from .shooting import Fit, Nodes, Shooting, inverse

CORRECTIONS = 10
# Multipliers that are off by this much may cross the circle by error alone. The trivial one shows
# it, and so does a run with half the step.
LARGEST_DRIFT = 0.05

EventCounts = collections.Counter[tuple[int, int]]


class Corrected(NamedTuple):
    """An orbit on the curve, with the unit tangent there, in the units of `fit`."""

    value: float
    nodes: Nodes
    fit: Fit
    runs: Shot
    tangent: np.ndarray
    floquet: Spectrum
    events: EventCounts


class Miss(NamedTuple):
    """A step that found no point, and the other events that it met, if any."""

    events: EventCounts | None = None


@dataclasses.dataclass(frozen=True)
class Corrector:
    """`params` and, if it is forced, `period` give the system at each λ between `bounds`."""

    flow: Flow
    problem: Shooting
    params: Callable[[float], Any]
    period: Callable[[float], Any] | None
    bounds: tuple[float, float]
    reach: np.ndarray

    @property
    def width(self) -> float:
        """The unit of λ."""
        return self.bounds[1] - self.bounds[0]

    def flow_at(self, value: float) -> Flow:
        """The system at `value`."""
        flow = dataclasses.replace(self.flow, params=self.params(value))
        return strongly_typed(flow, self.reach.dtype)

    def settle(
        self, value: float, nodes: Nodes, heading: np.ndarray, origin: Corrected | None, fixed: bool
    ) -> Corrected | Miss:
        """Newton's method, across `heading` or with λ `fixed`. The tangent points along it.

        `heading` is in the units of `origin`, whose events the point must have.
        """
        previous, other = np.inf, None
        for _ in range(CORRECTIONS):
            nodes, runs = self._run(value, nodes)
            fit = Fit.of(nodes, runs, self.reach)
            if not fit.completed:
                break
            events = self._events(nodes, runs)
            differs = origin is not None and events != origin.events
            other = events if differs else other
            along = heading if origin is None else rescaled(heading, origin.fit, fit)
            matrix = self._matrix(value, nodes, fit, runs)
            exact = fit.residual <= 1000 * np.finfo(fit.scale.dtype).eps
            if fit.residual <= self.problem.tolerance and (exact or fit.residual > previous / 4):
                if differs or fit.wrong_modes:
                    break
                tangent = inverse(np.vstack([matrix, along]), self.problem.tolerance)[:, -1]
                velocity = None if self.problem.forced else fit.velocities[-1]
                floquet = spectrum(product(fit.jacobians), velocity, fit.scale)
                if abs(floquet.multipliers[floquet.trivial] - 1).sum() > LARGEST_DRIFT:
                    break
                return Corrected(value, nodes, fit, runs, _unit(tangent), floquet, events)
            if fit.residual > 2 * previous:
                break
            previous = fit.residual
            held = np.eye(len(along))[-1] if fixed else along
            step = inverse(np.vstack([matrix, held]), self.problem.tolerance)[:, :-2]
            step = -step @ fit.scaled(fit.defects)
            if abs(step).max() > 1:
                break
            nodes = fit.moved(nodes, step[:-1])
            value = value if fixed else value + float(step[-1]) * self.width
        return Miss(other)

    def step(self, origin: Corrected, length: float, onto: float | None = None) -> Corrected | Miss:
        """The point `length` along the tangent, or with `onto` the one at that value near it."""
        value, nodes = self._predicted(origin, length)
        fixed = onto is not None
        return self.settle(value if onto is None else onto, nodes, origin.tangent, origin, fixed)

    def distance(self, origin: Corrected, point: Corrected) -> float:
        """The length of the chord."""
        change = origin.fit.scaled(point.nodes.xs - origin.nodes.xs)
        in_period = 0 if self.problem.forced else np.log(point.nodes.period / origin.nodes.period)
        return float(
            np.linalg.norm([*change, in_period, (point.value - origin.value) / self.width])
        )

    def placed(self, point: Corrected) -> Corrected:
        """The same orbit, with other nodes if an event has come near one."""
        nodes, legs = point.nodes, point.nodes.legs(self.problem)
        scores = node_placement.clearances(nodes, legs, point.runs)
        if not node_placement.is_crowded(scores):
            return point
        # The same rows of a neighbouring orbit carry the tangent over.
        here = node_placement.placed(nodes, legs, point.runs, scores)
        length = float(np.finfo(self.reach.dtype).eps) ** (1 / 3)
        near, runs = self._run(*self._predicted(point, length))
        there = node_placement.placed(near, near.legs(self.problem), runs, scores)
        heading = np.append(point.fit.scaled(there.xs - here.xs) / length, point.tangent[-2:])
        moved = self.settle(point.value, here, heading, point, fixed=False)
        return point if isinstance(moved, Miss) else moved

    def _predicted(self, origin: Corrected, length: float) -> tuple[float, Nodes]:
        step = length * origin.tangent
        return origin.value + float(step[-1]) * self.width, origin.fit.moved(
            origin.nodes, step[:-1]
        )

    def _run(self, value: float, nodes: Nodes) -> tuple[Nodes, Shot]:
        dtype = self.reach.dtype
        period = nodes.period if self.period is None else self.period(value)
        nodes = nodes._replace(xs=nodes.xs.astype(dtype), period=np.asarray(period, dtype))
        return nodes, shoot(self.flow_at(value), nodes.legs(self.problem))

    def _matrix(self, value: float, nodes: Nodes, fit: Fit, runs: Shot) -> np.ndarray:
        """The derivative of the defects, over a row that holds the phase or the forced period."""
        gap = float(np.finfo(fit.scale.dtype).eps) ** 0.5 * max(self.width, abs(value))
        # The model may be undefined beyond the bounds.
        gap = gap if value < sum(self.bounds) / 2 else -gap
        change = fit.scaled(self._run(value + gap, nodes)[1].end - runs.end)
        matrix = np.column_stack(
            [fit.matrix(nodes, self.problem.forced), change * self.width / gap]
        )
        row = np.zeros(matrix.shape[1])
        if self.problem.forced:
            row[-2] = 1
        else:
            row[: len(fit.scale)] = _unit(fit.velocities[-1] / fit.scale)
        return np.vstack([matrix, row])

    def _events(self, nodes: Nodes, runs: Shot) -> EventCounts:
        """How often each kind of event happens on each edge.

        Jumps that lead up to a rest count once, since their number depends on the step.
        """
        log, resumed = runs.solution.events, np.roll(runs.solution.on_guard[:, -1], 1)
        genuine = node_placement.genuine_events(nodes.legs(self.problem), runs, resumed)
        events = collections.Counter(
            zip(log.kinds[genuine].tolist(), log.edges[genuine].tolist(), strict=True)
        )
        if any(kind == EventKind.REST for kind, _ in events):
            return collections.Counter(
                {key: 1 if key[0] == EventKind.JUMP else count for key, count in events.items()}
            )
        return events


def rescaled(direction: np.ndarray, old: Fit, new: Fit) -> np.ndarray:
    """The unit vector along `direction`, from the units of one fit to those of another."""
    ratios = np.tile(old.scale / new.scale, len(old.defects))
    return _unit(direction * np.append(ratios, (1, 1)))


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
