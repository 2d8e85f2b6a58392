"""The shooting equations: each segment must end where the next begins.

The unknowns are the nodes x₀ … x_{K−1} and, if the system is autonomous, the period T. The
defects are dₖ = Φ(xₖ, aₖT) − xₖ₊₁, where aₖ is the segment's share of the period. Whoever solves
them fixes the phase, by moving x₀ only across the flow. The last defect leaves out any drift, and a
constraint adds the equations c(x₀) = 0. With a symmetry S, the last defect is S(Φ) − x₀.
"""

from typing import NamedTuple

import numpy as np

from .._jax.tree import Tree, static
from .._shooting.driver import Numeric
from .drift import Drift
from .segment import Segment, Shot, finite

# A state is measured against its range along the orbit, plus these shares of its magnitude, of
# the rounding that a segment amplifies, and of its range near the guess. The last lets a state that
# vanishes on the orbit converge.
OF_MAGNITUDE = 1e-3
OF_AMPLIFIED = 1e-6
OF_GUESS = 1e-2
# A state this many roundings of the largest one is noise, and has no scale of its own.
NOISE = 100
# An orbit that another grid would move by this part of its range comes from the discretisation.
LARGEST_ERROR = 0.2


class OrbitProblem(Tree):
    """What stays the same during a search. Each of the `segments` takes `steps` steps."""

    t0: Numeric
    tolerance: Numeric
    max_iterations: np.ndarray
    segments: int = static()
    steps: int = static()
    forced: bool = static()
    relaxed: bool = static()
    drifting: tuple[int, ...] = static()
    whole: tuple[int, ...] = static()  # The entries that hold integers.


class Nodes(NamedTuple):
    """Points of the orbit. `phases` are their times after `t0`, in periods.

    The orbit closes under so many `turns` of its symmetry: one, unless its period has doubled.
    """

    xs: np.ndarray
    modes: np.ndarray
    phases: np.ndarray
    period: np.ndarray
    turns: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """The part of the period that each segment takes."""
        return np.diff(self.phases, append=self.phases[:1] + 1)

    def segments(self, problem: OrbitProblem) -> Segment:
        """The segments between the nodes. Those of an autonomous system all start at `t0`."""
        starts = problem.t0 + (1 if problem.forced else 0) * self.period * self.phases
        durations = self.shares * self.period
        turns = np.append(0 * self.modes[1:], self.turns)
        return Segment(starts, durations, durations / problem.steps, self.xs, self.modes, turns)


class OrbitFit(NamedTuple):
    """The equations at some nodes, linearised."""

    defects: np.ndarray
    jacobians: np.ndarray
    velocities: np.ndarray
    wrong_modes: int  # How many segments end in another mode than the next begins in.
    extent: np.ndarray  # The range of each state.
    size: np.ndarray  # Its largest magnitude.
    scale: np.ndarray  # The unit in which it is measured.
    ranges: np.ndarray  # Its range near the guess.
    completed: bool
    drift: Drift
    levels: np.ndarray  # The constraint at the first node.
    normals: np.ndarray  # Its gradients there.

    @staticmethod
    def of(problem: OrbitProblem, nodes: Nodes, shots: Shot, ranges: np.ndarray) -> "OrbitFit":
        """The fit of `shots`, the segments from `nodes`. `ranges` are those near the guess."""
        xs, jacobians = finite(shots.solution.xs), finite(shots.jacobian)
        extent, size = xs.max((0, 1)) - xs.min((0, 1)), abs(xs).max((0, 1))
        amplified = (abs(jacobians) @ size).max(0)
        scale = extent + OF_MAGNITUDE * size + OF_AMPLIFIED * amplified + OF_GUESS * ranges
        info = np.finfo(xs.dtype)
        largest = np.maximum(scale.max(), float(info.tiny) ** 0.5)
        scale = np.where(scale > NOISE * float(info.eps) * largest, scale, largest)
        drift = Drift.of(problem.drifting, shots.sensitivities(problem.whole), scale)
        defects = finite(shots.end) - np.roll(nodes.xs, -1, 0)
        wrong = shots.solution.modes[:, -1] != np.roll(nodes.modes, -1)
        return OrbitFit(
            defects=np.concatenate([defects[:-1], drift.without(defects[-1:])]),
            jacobians=jacobians,
            velocities=finite(shots.velocity),
            wrong_modes=int(np.sum(wrong & (shots.segment.turns == 0))),  # A turn may swap modes.
            extent=extent,
            size=size,
            scale=scale,
            ranges=ranges,
            completed=bool(shots.completed.all()),
            drift=drift,
            levels=finite(shots.levels[0, 0]),
            normals=finite(shots.normals[0]),
        )

    def scaled(self, defects: Numeric) -> np.ndarray:
        """`defects` as one vector, in units of each state's scale."""
        return np.ravel(defects / self.scale)

    @property
    def ratios(self) -> np.ndarray:
        """The factors that put a Jacobian in those units."""
        return self.scale / self.scale[:, None]

    @property
    def heading(self) -> np.ndarray:
        """The velocity at the first node, less its drift."""
        return self.velocities[-1] - self.drift.projector @ self.velocities[-1]

    @property
    def level_scale(self) -> np.ndarray:
        """How much each constraint changes with the states."""
        change = abs(self.normals) @ self.scale
        return np.where(change > 0, change, 1)

    def errors(self, other: "OrbitFit | None" = None) -> np.ndarray:
        """All the equations, of this fit or an `other`, in the units of this one."""
        other = self if other is None else other
        parts = self.scaled(other.defects), other.levels / self.level_scale
        return np.concatenate(parts)

    def changed(self, ends: Numeric, levels: Numeric) -> np.ndarray:
        """The change of `errors` for a small change of the segments' `ends` and of the `levels`."""
        last = ends[-1:] - ends[-1:] @ self.drift.projector.T
        defects = np.concatenate([ends[:-1], last])
        return self.errors(self._replace(defects=defects, levels=np.asarray(levels)))

    @property
    def residual(self) -> float:
        """The largest of the `errors`."""
        return abs(self.errors()).max() if self.completed else np.inf

    def matrix(self, nodes: Nodes, forced: bool) -> np.ndarray:
        """The derivative of the `errors` in the scaled nodes, and last in log T.

        The leading states of a drift stay as they are at the first node, so they have no column.
        """
        (count, n), ratios = nodes.xs.shape, self.ratios
        blocks = np.zeros((count, n, count, n), ratios.dtype)
        for k, jacobian in enumerate(self.jacobians):
            blocks[k, :, k] = jacobian * ratios
            blocks[k, :, (k + 1) % count] -= np.eye(n)
        stretch = self.velocities * (nodes.shares * nodes.period)[:, None]
        matrix = np.zeros((count * n + len(self.levels), count * n + 1), ratios.dtype)
        matrix[: count * n, :-1] = blocks.reshape(count * n, -1)
        matrix[: count * n, -1] = 0 if forced else self.scaled(stretch)
        last = matrix[(count - 1) * n : count * n]
        last -= (self.drift.projector * ratios) @ last
        matrix[count * n :, :n] = self.normals * self.scale / self.level_scale[:, None]
        matrix[:, np.flatnonzero(self.drift.leading)] = 0
        return matrix

    def moved(self, nodes: Nodes, step: np.ndarray) -> Nodes:
        """`nodes` after a `step` in the unknowns of `matrix`."""
        return nodes._replace(
            xs=nodes.xs + step[:-1].reshape(nodes.xs.shape) * self.scale,
            period=nodes.period * np.exp(step[-1]),
        )
