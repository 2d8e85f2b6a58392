"""The shooting equations with parameters as further unknowns.

With one, their solutions form a curve, and with two a surface. The unknowns are those of
`OrbitFit.matrix`, and then each parameter in its own unit. Everything here is NumPy around the
compiled run of a segment.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._jax.arrays import epsilon
from .._model.outcomes import MOST_ACTIVE
from .._shooting.driver import in_python
from . import node_placement, symmetry
from .family import Family
from .floquet import Spectrum, spectrum
from .newton import along_flow, has_closed, inverse
from .segment import Shot, eager_programs, finite, shoot_each
from .sequence import Sequence
from .shooting import Nodes, OrbitFit, OrbitProblem

CORRECTIONS = 10
# A residual of this share of the tolerance is a tenth of the error of a run with chosen steps.
EXACT = 1e-4
# Multipliers that are off by this much may cross the circle by error alone. The trivial one shows
# it, and so does a run with half the step.
LARGEST_MULTIPLIER_ERROR = 0.05


@dataclasses.dataclass(frozen=True)
class Trial:
    """The runs from some `nodes` at these `values` of the parameters. They need not close."""

    values: np.ndarray
    nodes: Nodes
    fit: OrbitFit
    shots: Shot
    sequence: Sequence

    @property
    def value(self) -> float:
        """That of the parameter that is followed."""
        return float(self.values[-1])

    @property
    def gain(self) -> float:
        """The most that a segment amplifies a change. It has no bound beside a grazing impact."""
        return float(abs(self.fit.jacobians * self.fit.ratios).max())


@dataclasses.dataclass(frozen=True)
class Corrected(Trial):
    """An orbit, with a unit tangent for each parameter, in the units of `fit`.

    A step goes along the first, and is corrected across them all.
    """

    tangents: np.ndarray
    floquet: Spectrum

    @property
    def tangent(self) -> np.ndarray:
        """The first."""
        return self.tangents[0]

    def facing(self, tangents: np.ndarray) -> "Corrected":
        """The same orbit with other `tangents`."""
        return dataclasses.replace(self, tangents=np.atleast_2d(tangents))


class Rule(NamedTuple):
    """Which sequences of events a correction may end with, given that of its origin."""

    counts: bool = False  # Those that log as many events on each edge.
    order: bool = False  # Only the same one.
    departs: bool = False  # Only other ones.
    always: bool = False  # Every run on the way must keep to the rule too.

    def allows(self, origin: Sequence, own: Sequence) -> bool:
        if self.order or self.departs:
            return own.matches(origin) != self.departs
        return not self.counts or own.counts == origin.counts


ANY, SAME_COUNTS, SAME, OTHER = Rule(), Rule(counts=True), Rule(order=True), Rule(departs=True)


@dataclasses.dataclass(frozen=True)
class Corrector:
    """Finds orbits of a `family`. Its steps keep to a `rule`."""

    family: Family
    problem: OrbitProblem
    ranges: np.ndarray  # Of the states, on the first orbit.
    rule: Rule
    laps: int = 1  # Of the forcing, in a period of the orbit.
    most_active: int = MOST_ACTIVE  # A run that needs more guards to be active fails.

    @property
    def tolerance(self) -> float:
        """How closely the segments must close."""
        return float(self.problem.tolerance)

    def run(self, values: np.ndarray, nodes: Nodes) -> Trial:
        """The segments from `nodes`."""
        dtype, clock = self.ranges.dtype, self.family.period
        period = nodes.period if clock is None else self.laps * clock(*values.tolist())
        nodes = nodes._replace(xs=nodes.xs.astype(dtype), period=np.asarray(period, dtype))
        runs = shoot_each(nodes.segments(self.problem))
        shots = in_python(runs, eager_programs(self.family.at(values), self.most_active))
        fit = OrbitFit.of(self.problem, nodes, shots, self.ranges)
        sequence = Sequence.of(self.family.flow.system, nodes, shots, self.tolerance / 100)
        return Trial(values, nodes, fit, shots, sequence)

    def moved(self, start: Trial, step: np.ndarray, onto: float | None = None) -> Trial:
        """The segments after a `step` in the unknowns, and the last parameter set `onto`."""
        count = len(start.values)
        values = start.values + step[-count:] * self.family.units
        values[-1] = values[-1] if onto is None else onto
        return self.run(values, start.fit.moved(start.nodes, step[:-count]))

    def correct(
        self, trial: Trial, headings: np.ndarray, origin: Trial, rule: Rule, fixed: bool = False
    ) -> Corrected | Trial | None:
        """Newton's method from `trial`, across the `headings`, along which the tangents then point.

        They are in the units of `origin`. If the last parameter is `fixed`, it is held in place of
        the last of them. Where there is no orbit, or it breaks the `rule`, this gives the last runs
        that had other events than `origin`, if any did.
        """
        previous, other, tolerance = np.inf, None, self.problem.tolerance
        last, step, onto = trial, None, trial.value if fixed else None
        for _ in range(CORRECTIONS):
            fit, allowed = trial.fit, rule.allows(origin.sequence, trial.sequence)
            if rule.departs and not (allowed and fit.completed) and step is not None:
                # Beside a square root, Newton's step overshoots to where the event is gone.
                step = step / 2
                trial = self.moved(last, step, onto)
                continue
            if fit.completed and not (allowed and trial.sequence.matches(origin.sequence)):
                other = trial
            if not fit.completed or (rule.always and not allowed):
                break
            matrix, phase = self.matrix(trial), self.phase(trial)
            along = rescaled(headings, origin.fit, fit)
            held = _orthonormal(np.vstack([phase, along]))
            if fit.residual <= EXACT * tolerance or has_closed(fit, previous, tolerance, 1000):
                floquet = self.floquet(fit, fit.jacobians)
                if not allowed or fit.wrong_modes or floquet.error > LARGEST_MULTIPLIER_ERROR:
                    break
                along = held[1:] - held[1:] @ matrix.T @ inverse(matrix, [*held], tolerance).T
                parts = trial.values, trial.nodes, fit, trial.shots, trial.sequence
                return Corrected(*parts, _orthonormal(along), floquet)
            if fit.residual > 2 * previous:
                break
            if fixed:
                held = _orthonormal(np.vstack([np.eye(len(phase))[-1], held[:-1]]))
            previous, step = fit.residual, -inverse(matrix, [*held], tolerance) @ fit.errors()
            if abs(step).max() > 1:
                break
            last, trial = trial, self.moved(trial, step, onto)
        return other

    def step(
        self, origin: Corrected, length: float, onto: float | None = None
    ) -> Corrected | Trial | None:
        """The point `length` along the tangent, or with `onto` the one at that value near it."""
        trial = self.moved(origin, length * origin.tangent, onto)
        return self.correct(trial, origin.tangents, origin, self.rule, onto is not None)

    def floquet(self, fit: OrbitFit, jacobians: np.ndarray) -> Spectrum:
        """The multipliers that `jacobians` give the orbit of `fit`."""
        return spectrum(self.problem, fit, jacobians, fit.velocities[-1])

    def placed(self, point: Corrected, beside: Trial | None = None) -> Corrected:
        """The same orbit, with other nodes if one is near an event of it or of runs `beside` it."""
        scores = node_placement.clearances(point.nodes, point.shots)
        if beside is not None:
            scores = np.minimum(scores, node_placement.clearances(beside.nodes, beside.shots))
        if not node_placement.is_crowded(scores):
            return point
        here, headings = node_placement.placed(point.nodes, point.shots, scores), []
        # The same rows of a neighbouring orbit carry a tangent over. It is one that was passed.
        length = -(epsilon(self.ranges) ** (1 / 3))
        for tangent in point.tangents:
            near = self.moved(point, length * tangent)
            change = node_placement.placed(near.nodes, near.shots, scores).xs - here.xs
            change = point.fit.scaled(change - point.fit.drift.part(change[:1])) / length
            headings.append(np.append(change, tangent[len(change) :]))
        moved = self.correct(self.run(point.values, here), np.array(headings), point, ANY)
        return moved if isinstance(moved, Corrected) else point

    def crossing(self, point: Corrected, laps: int, along: np.ndarray) -> Corrected:
        """`point` run `laps` times, with the tangent of the branch that crosses `along` there.

        At a branch point the equations have two null directions, and this is the other one.
        """
        nodes, fit = point.nodes, point.fit
        if laps == 2:
            xs, modes = nodes.xs + fit.drift.part(point.shots.end[-1] - nodes.xs[0]), nodes.modes
            if nodes.turns:
                runs = symmetry.next_period(self.problem, nodes, point.shots)
                later = in_python(runs, eager_programs(self.family.at(point.values))).segment
                xs, modes = np.asarray(later.x), np.asarray(later.mode)
            nodes = Nodes(
                np.concatenate([nodes.xs, xs]),
                np.concatenate([nodes.modes, modes]),
                np.append(nodes.phases, nodes.phases + 1) / 2,
                2 * nodes.period,
                2 * nodes.turns,
            )
            # A doubled orbit leaves with no change of the parameter.
            along = np.eye(nodes.xs.size + 2)[-1]
        trial = self.run(point.values, nodes)
        along = rescaled(along, fit._replace(defects=trial.fit.defects), trial.fit)
        parts = trial.values, trial.nodes, trial.fit, trial.shots, trial.sequence
        floquet = self.floquet(trial.fit, trial.fit.jacobians)
        return Corrected(*parts, self.null(trial, along), floquet)

    def null(self, trial: Trial, *across: np.ndarray) -> np.ndarray:
        """For each parameter, a direction that keeps the defects and is `across` some others."""
        matrix = self.matrix(trial)
        leading = np.eye(matrix.shape[1])[np.flatnonzero(trial.fit.drift.leading)]
        rows = np.vstack([matrix, self.phase(trial), *across, leading])
        return np.linalg.svd(rows)[2][-len(trial.values) :]

    def coincide(self, a: Corrected, b: Corrected, laps: int = 1) -> bool:
        """Whether `b` is the orbit `a`, run `laps` times."""
        close, drift = self.tolerance**0.5, a.fit.drift
        first, second = (_middle(point.shots) for point in (a, b))
        return bool(
            np.all(abs(a.values - b.values) <= close * self.family.units)
            and abs(b.nodes.period / (laps * a.nodes.period) - 1) <= close
            # The ranges are read from the rows, so they agree only to about a step.
            and np.all((abs(first - second) <= 0.05 * a.fit.scale) | drift.carried | drift.angles)
        )

    def offset(self, origin: Trial, trial: Trial) -> np.ndarray:
        """The step in the unknowns from `origin` to `trial`."""
        in_period = 0 if self.problem.forced else np.log(trial.nodes.period / origin.nodes.period)
        in_values = (trial.values - origin.values) / self.family.units
        return np.r_[origin.fit.scaled(trial.nodes.xs - origin.nodes.xs), in_period, in_values]

    def phase(self, trial: Trial) -> np.ndarray:
        """The direction that is held to fix the phase: the flow, or the period of a forcing."""
        size = trial.fit.defects.size
        axes = np.eye(size + 1 + len(trial.values))
        return axes[size] if self.problem.forced else along_flow(trial.fit, np.ones(len(axes)))

    def matrix(self, trial: Trial) -> np.ndarray:
        """The derivative of the scaled defects in the unknowns."""
        assert trial.shots.columns is not None
        fit, (ends, levels) = trial.fit, map(finite, trial.shots.columns)
        columns = [fit.changed(ends[..., i], levels[0, :, i]) for i in range(len(trial.values))]
        return np.column_stack([fit.matrix(trial.nodes, self.problem.forced), *columns])


def rescaled(directions: np.ndarray, old: OrbitFit, new: OrbitFit) -> np.ndarray:
    """The unit vector along each of `directions`, from the units of one fit to those of another."""
    ratios = np.ones(directions.shape[-1])
    ratios[: old.defects.size] = np.tile(old.scale / new.scale, len(old.defects))
    directions = directions * ratios
    return directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """`rows` after Gram and Schmidt's process."""
    rows = np.array(rows, float)
    for k, row in enumerate(rows):
        row -= (rows[:k] @ row) @ rows[:k]
        row /= np.linalg.norm(row)
    return finite(rows)


def _middle(shots: Shot) -> np.ndarray:
    """The middle of the range of each state, over the orbit and its image."""
    xs = shots.solution.xs
    xs = xs if shots.images is None else np.concatenate([xs, shots.images.once])
    return (xs.max((0, 1)) + xs.min((0, 1))) / 2
