"""The shooting equations with a parameter λ as one more unknown. Their solutions form a curve.

The unknowns are those of `OrbitFit.matrix`, and then λ in units of its range. Everything here is
NumPy around the compiled segment of `periodic_orbit`. The column in λ is a difference of two runs,
which only steers: the points and their multipliers do not depend on it.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax.arrays import epsilon
from .._model.outcomes import EventKind
from .._shooting.driver import in_python
from . import node_placement
from .floquet import Spectrum, spectrum
from .newton import along_flow, has_closed, inverse
from .segment import Shot, Simulator, finite, programs_of, shoot_each, strongly_typed
from .shooting import Nodes, OrbitFit, OrbitProblem

CORRECTIONS = 10
# Multipliers that are off by this much may cross the circle by error alone. The trivial one shows
# it, and so does a run with half the step.
LARGEST_MULTIPLIER_ERROR = 0.05

EventCounts = collections.Counter[tuple[int, int]]
# A step that finds no point gives the other events that it met, if any.
Miss = EventCounts | None


class Corrected(NamedTuple):
    """An orbit on the curve, with the unit tangent there, in the units of `fit`."""

    value: float
    nodes: Nodes
    fit: OrbitFit
    shots: Shot
    tangent: np.ndarray
    floquet: Spectrum
    events: EventCounts


@dataclasses.dataclass(frozen=True)
class Corrector:
    """`params` and, if it is forced, `period` give the system at each λ between `bounds`."""

    flow: Simulator
    problem: OrbitProblem
    params: Callable[[float], PyTree]
    period: Callable[[float], ArrayLike] | None
    bounds: tuple[float, float]
    ranges: np.ndarray  # Of the states, on the first orbit.
    laps: int = 1  # Of the forcing, in a period of the orbit.

    @property
    def width(self) -> float:
        """The unit of λ."""
        return self.bounds[1] - self.bounds[0]

    def flow_at(self, value: float) -> Simulator:
        """The system at `value`."""
        options = self.flow.options | {"params": self.params(value)}
        return strongly_typed(dataclasses.replace(self.flow, options=options), self.ranges.dtype)

    def correct(
        self, value: float, nodes: Nodes, heading: np.ndarray, origin: Corrected | None, fixed: bool
    ) -> Corrected | Miss:
        """Newton's method, across `heading` or with λ `fixed`. The tangent points along it.

        `heading` is in the units of `origin`, whose events the point must have.
        """
        previous, other, tolerance = np.inf, None, self.problem.tolerance
        for _ in range(CORRECTIONS):
            nodes, shots = self._run(value, nodes)
            fit = OrbitFit.of(self.problem, nodes, shots, self.ranges)
            if not fit.completed:
                break
            events = _counted(shots)
            differs = origin is not None and events != origin.events
            other = events if differs else other
            matrix = self._matrix(value, nodes, fit, shots)
            axes = np.eye(matrix.shape[1])
            phase = self._phase(fit)
            along = heading if origin is None else rescaled(heading, origin.fit, fit)
            along = _unit(along - (along @ phase) * phase)
            if has_closed(fit, previous, tolerance, roundings=1000):
                floquet = self.floquet(fit, fit.jacobians)
                if differs or fit.wrong_modes or floquet.error > LARGEST_MULTIPLIER_ERROR:
                    break
                tangent = along - inverse(matrix, [phase, along], tolerance) @ (matrix @ along)
                return Corrected(value, nodes, fit, shots, _unit(tangent), floquet, events)
            if fit.residual > 2 * previous:
                break
            previous, held = fit.residual, [phase, axes[-1] if fixed else along]
            step = -inverse(matrix, held, tolerance) @ fit.errors()
            if abs(step).max() > 1:
                break
            nodes = fit.moved(nodes, step[:-1])
            value = value if fixed else value + float(step[-1]) * self.width
        return other

    def step(self, origin: Corrected, length: float, onto: float | None = None) -> Corrected | Miss:
        """The point `length` along the tangent, or with `onto` the one at that value near it."""
        value, nodes = self._predicted(origin, length)
        fixed = onto is not None
        return self.correct(value if onto is None else onto, nodes, origin.tangent, origin, fixed)

    def floquet(self, fit: OrbitFit, jacobians: np.ndarray) -> Spectrum:
        """The multipliers that `jacobians` give the orbit of `fit`."""
        return spectrum(self.problem, fit, jacobians, fit.velocities[-1])

    def placed(self, point: Corrected) -> Corrected:
        """The same orbit, with other nodes if an event has come near one."""
        scores = node_placement.clearances(point.nodes, point.shots)
        if not node_placement.is_crowded(scores):
            return point
        # The same rows of a neighbouring orbit carry the tangent over.
        here = node_placement.placed(point.nodes, point.shots, scores)
        length = epsilon(self.ranges) ** (1 / 3)
        near, shots = self._run(*self._predicted(point, length))
        there = node_placement.placed(near, shots, scores)
        change = there.xs - here.xs
        change = change - point.fit.drift.part(change[:1])
        heading = np.append(point.fit.scaled(change) / length, point.tangent[-2:])
        moved = self.correct(point.value, here, heading, point, fixed=False)
        return moved if isinstance(moved, Corrected) else point

    def crossing(self, point: Corrected, laps: int, along: np.ndarray) -> Corrected:
        """`point` run `laps` times, with the tangent of the branch that crosses `along` there.

        At a branch point the equations have two null directions, and this is the other one.
        """
        nodes, fit, turns = point.nodes, point.fit, np.arange(laps)[:, None]
        gained = fit.drift.part(point.shots.end[-1] - nodes.xs[0])
        nodes = Nodes(
            np.concatenate([nodes.xs + lap * gained for lap in range(laps)]),
            np.tile(nodes.modes, laps),
            ((nodes.phases[None] + turns) / laps).ravel().astype(gained.dtype),
            laps * nodes.period,
        )
        nodes, shots = self._run(point.value, nodes)
        fit = OrbitFit.of(self.problem, nodes, shots, self.ranges)
        along = np.append(np.tile(along[:-2], laps), along[-2:])
        along = rescaled(along, point.fit._replace(defects=fit.defects), fit)
        leading = np.eye(len(along))[np.flatnonzero(fit.drift.leading)]
        rows = [self._matrix(point.value, nodes, fit, shots), self._phase(fit), along, leading]
        tangent = np.linalg.svd(np.vstack(rows))[2][-1]
        floquet = self.floquet(fit, fit.jacobians)
        return Corrected(point.value, nodes, fit, shots, tangent, floquet, _counted(shots))

    def coincide(self, a: Corrected, b: Corrected, laps: int = 1) -> bool:
        """Whether `b` is the orbit `a`, run `laps` times."""
        close, drift = float(self.problem.tolerance) ** 0.5, a.fit.drift
        first, second = (p.shots.solution.xs.max((0, 1)) - p.fit.extent / 2 for p in (a, b))
        return bool(
            abs(a.value - b.value) <= close * self.width
            and abs(b.nodes.period / (laps * a.nodes.period) - 1) <= close
            # The ranges are read from the rows, so they agree only to about a step.
            and np.all((abs(first - second) <= 0.05 * a.fit.scale) | drift.carried | drift.angles)
        )

    def _phase(self, fit: OrbitFit) -> np.ndarray:
        """The phase is held by the flow, or by the forcing, which also gives the period."""
        axes = np.eye(fit.defects.size + 2)
        return axes[-2] if self.problem.forced else along_flow(fit, np.ones(len(axes)))

    def _predicted(self, origin: Corrected, length: float) -> tuple[float, Nodes]:
        step = length * origin.tangent
        nodes = origin.fit.moved(origin.nodes, step[:-1])
        return origin.value + float(step[-1]) * self.width, nodes

    def _run(self, value: float, nodes: Nodes) -> tuple[Nodes, Shot]:
        dtype = self.ranges.dtype
        period = nodes.period if self.period is None else self.laps * self.period(value)
        nodes = nodes._replace(xs=nodes.xs.astype(dtype), period=np.asarray(period, dtype))
        runs = shoot_each(nodes.segments(self.problem))
        return nodes, in_python(runs, programs_of(self.flow_at(value)))

    def _matrix(self, value: float, nodes: Nodes, fit: OrbitFit, shots: Shot) -> np.ndarray:
        """The derivative of the scaled defects in the unknowns."""
        gap = epsilon(fit.scale) ** 0.5 * max(self.width, abs(value))
        # The model may be undefined beyond the bounds.
        gap = gap if value < sum(self.bounds) / 2 else -gap
        other = self._run(value + gap, nodes)[1]
        change = fit.changed(other.end - shots.end, other.levels[0, 0] - fit.levels)
        in_value = finite(change * self.width / gap)
        return np.column_stack([fit.matrix(nodes, self.problem.forced), in_value])


def _counted(shots: Shot) -> EventCounts:
    """How often each kind of event happens on each edge.

    Jumps that lead up to a rest count once, since their number depends on the step.
    """
    log = shots.solution.events
    kept = node_placement.genuine(shots, log)
    pairs = zip(log.kinds[kept].tolist(), log.edges[kept].tolist(), strict=True)
    events = collections.Counter(pairs)
    if any(kind == EventKind.REST for kind, _ in events):
        events.subtract({key: n - 1 for key, n in events.items() if key[0] == EventKind.JUMP})
    return events


def rescaled(direction: np.ndarray, old: OrbitFit, new: OrbitFit) -> np.ndarray:
    """The unit vector along `direction`, from the units of one fit to those of another."""
    ratios = np.tile(old.scale / new.scale, len(old.defects))
    return _unit(direction * np.append(ratios, (1, 1)))


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
