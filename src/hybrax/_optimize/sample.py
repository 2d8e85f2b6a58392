"""What a descent works with: evaluated points, and the goal of the present round."""

import enum
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .problem import RunFindings

Vector = np.ndarray

# The merit is off by this many roundings, from the sum over a run's steps.
ROUNDINGS = 32


class Status(enum.IntEnum):
    """How a descent, or the whole optimisation, ended."""

    CONVERGED = 0
    STALLED = 1
    MAX_ITERATIONS = 2
    INFEASIBLE = 3
    FAILED = 4
    UNRESOLVED = 5
    BIASED = 6
    UNSTABLE = 7  # A stage gives way to multiple shooting.


@dataclass(frozen=True)
class Slopes:
    """The derivatives of the cost, the rows and the points of `Values`, with the variables last.

    `hessians` are those of the cost in the points. `growth` is how much the run amplifies a change
    of its start.
    """

    cost: Vector
    rows: np.ndarray
    points: np.ndarray
    hessians: np.ndarray | None
    growth: float

    @functools.cached_property
    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows r for which Σ r rᵀ is the convex part of each Hessian, and the point of each."""
        assert self.hessians is not None
        values, vectors = np.linalg.eigh(np.where(np.isfinite(self.hessians), self.hessians, 0))
        point, column = np.nonzero(values > 1e-12 * values[:, -1:].clip(0))
        return vectors[point, :, column] * np.sqrt(values[point, column])[:, None], point

    @functools.cached_property
    def factor(self) -> np.ndarray:
        """The matrix R for which RᵀR is the Gauss–Newton Hessian of the cost."""
        roots, point = self.roots
        return np.nan_to_num(np.einsum("rk,rkv->rv", roots, self.points[point]), False, 0, 0, 0)


class Mesh(NamedTuple):
    """How multiple shooting cut a run. The nodes are numbered from 1, as the cuts are.

    Attributes:
        passed: The nodes that the run passed through without a cut.
        idle: Those of them that have no event near, and so could serve again.
        gaps: The size of the defect at each node.
        tangents: For each node that is held on a guard, the projector onto its directions along it.
    """

    passed: frozenset[int]
    idle: frozenset[int]
    gaps: np.ndarray
    tangents: dict[int, np.ndarray]


class Sample(NamedTuple):
    """The run at `z`, and the merit function there, which is the augmented Lagrangian.

    `rounding` is the spacing of the run's floats. `gradient` is None until it is asked for.
    """

    z: Vector
    cost: float
    rows: Vector
    points: np.ndarray
    shortfall: Vector
    findings: RunFindings[np.ndarray]
    rounding: float
    slopes: Slopes | None = None
    gradient: Vector | None = None
    merit: float = 0.0
    mesh: Mesh | None = None  # Of multiple shooting.

    @property
    def ok(self) -> bool:
        """Whether the run succeeded and everything is finite."""
        total = self.merit + (0 if self.gradient is None else self.gradient.sum())
        return bool(self.findings.ok and np.isfinite(total))

    @property
    def linear(self) -> Slopes:
        """The `slopes`, of a sample that is known to have them."""
        assert self.slopes is not None
        return self.slopes

    @property
    def merit_gradient(self) -> Vector:
        """The `gradient`, of a sample that is known to have one."""
        assert self.gradient is not None
        return self.gradient

    @property
    def noise(self) -> float:
        """The rounding error of the merit."""
        return ROUNDINGS * self.rounding * (abs(self.merit) + abs(self.cost))


class Candidate(NamedTuple):
    """A candidate for the answer."""

    z: Vector
    cost: float
    violation: Vector
    doubted: bool = False

    @staticmethod
    def of(sample: Sample) -> "Candidate":
        """The point of `sample`. If its run failed, every other point is better."""
        violation, doubted = np.asarray(sample.findings.violation), bool(sample.findings.doubted)
        if not sample.ok:
            return Candidate(sample.z, np.inf, np.full_like(violation, np.inf))
        return Candidate(sample.z, sample.cost, violation, doubted)

    def excess(self, tolerances: Vector) -> float:
        """The worst violation, in tolerances. It is one for any feasible point."""
        return (self.violation / tolerances).max(initial=1)

    def beats(self, other: "Candidate", tolerances: Vector) -> bool:
        """Whether this point is nearer to feasible, or as near and cheaper."""
        return (self.excess(tolerances), self.cost) < (other.excess(tolerances), other.cost)


class Goal(NamedTuple):
    """Where to look, and how hard.

    Steps are measured in `unit` and the merit in `scale`. In those terms the descent ends at a
    gradient of `aim`, or at a stationarity of `tolerance` once it gains less than `gain`. It
    also ends if a few iterations gain less than is `enough`.
    """

    lower: Vector
    upper: Vector
    unit: Vector
    scale: float
    aim: float
    tolerance: float
    gain: float
    enough: float = 0.0

    def clip(self, z: Vector, rounding: float) -> Vector:
        """The nearest point within the bounds. What rounding leaves short of one lands on it."""
        slack = 4 * rounding * (abs(z) + self.unit)
        z = np.where(z <= self.lower + slack, self.lower, z)
        return np.where(z >= self.upper - slack, self.upper, z)

    def open(self, z: Vector, direction: Vector) -> np.ndarray:
        """Which variables the bounds allow to move from `z` along `direction`."""
        return np.where(direction < 0, z > self.lower, z < self.upper)

    def projected(self, z: Vector, gradient: Vector) -> Vector:
        """`gradient`, without the entries whose descent a bound prevents."""
        return np.where(self.open(z, -gradient), gradient, 0)

    def room(self, z: Vector) -> tuple[Vector, Vector]:
        """The bounds on a step from `z`, in units."""
        return (self.lower - z) / self.unit, (self.upper - z) / self.unit
