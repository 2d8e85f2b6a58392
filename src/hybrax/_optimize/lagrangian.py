"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, and its update between rounds.

A constraint value c with multiplier λ and penalty ρ adds w (λ + ρ w / 2) to the cost, where w = c
for an equality and w = max(c, −λ/ρ) for an inequality.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from .._shooting.driver import Numeric
from .problem import A, ConstraintRows
from .sample import Sample, Vector
from .variables import SHRINK

# A violation as large as its constraint's size first costs between these times the cost's scale.
FIRST_STIFFNESS, STIFFEST = 30.0, 1e5
# A penalty grows by STIFFEN in each round that does not cut its violation to IMPROVEMENT.
STIFFEN, IMPROVEMENT = 10.0, 0.25
# The cost keeps this much of its scale between stages. Far below that it may be all rounding.
COST_SHRINK = 1e-4
# A gradient shorter than this much of its constraint's value may be rounding too.
LEAST_REACH = 1e-6


class Weights(NamedTuple):
    """The merit function, for NumPy or JAX. `floors` are the least values of w."""

    cost: Numeric | float  # Its factor in a gradient.
    multipliers: Numeric
    penalties: Numeric
    margins: Numeric
    floors: Numeric

    def excess(self, rows: Numeric) -> Numeric:
        """The values w."""
        return rows.__array_namespace__().maximum(rows + self.margins, self.floors)

    def merit(self, cost: Numeric | float, rows: Numeric) -> Numeric:
        """The function that a round minimises."""
        w = self.excess(rows)
        return cost + w @ (self.multipliers + self.penalties * w / 2)

    def forces(self, rows: A) -> A:
        """The derivative of the merit in `rows`, which is also the next multiplier."""
        xp, w = rows.__array_namespace__(), self.excess(rows)
        return xp.where(w > self.floors, self.multipliers + self.penalties * w, 0)

    @staticmethod
    def summing(cost: float, rows: Vector) -> "Weights":
        """Those whose gradient is that of `cost` times the cost, plus `rows` times the rows."""
        return Weights(cost, rows, 0 * rows, 0 * rows, np.where(rows != 0, -np.inf, 0))


@dataclasses.dataclass(frozen=True)
class Lagrangian:
    """`scale` and `sizes` say how much the cost and each constraint change with the variables.

    They are zero until measured. `margins` tighten the nodes beside a peak that lies between
    nodes, and `errors` are each constraint's largest |w| in the last round. No stage starts with
    penalties below the `softest`.
    """

    multipliers: Vector
    margins: Vector
    stiffness: Vector
    errors: Vector
    scale: float
    sizes: Vector
    softest: Vector
    layout: ConstraintRows

    @staticmethod
    def unknown(layout: ConstraintRows) -> "Lagrangian":
        """The Lagrangian before any run."""
        rows, each = np.zeros(len(layout.owner)), np.zeros(layout.components)
        return Lagrangian(rows, rows, each, each, 0.0, each, each, layout)

    def reopened(self, stiffness: float) -> "Lagrangian":
        """For a new stage. The multipliers carry over if their constraints were nearly met."""
        trusted = np.all(self.errors <= SHRINK * self.sizes)
        return dataclasses.replace(
            self,
            multipliers=self.multipliers if trusted else np.zeros_like(self.multipliers),
            stiffness=np.full_like(self.stiffness, stiffness),
            errors=np.full_like(self.errors, np.inf),
        )

    @property
    def penalties(self) -> Vector:
        """The ρ of each constraint."""
        return self.stiffness * self.scale / self.sizes**2

    @functools.cached_property
    def weights(self) -> Weights:
        """The merit function of this round."""
        owner = self.layout.owner
        equality = owner < self.layout.equalities
        # A path constraint is violated in anything from one place to all of them.
        share = np.where(equality, 1, max(self.layout.places, 1) ** -0.5)
        penalties = self.penalties[owner] * share
        floors = np.where(equality, -np.inf, -self.multipliers / penalties)
        return Weights(1.0, self.multipliers, penalties, self.margins, floors)

    def means(self, rows: Vector) -> np.ndarray:
        """For each constraint, the weights that average its rows."""
        own = self.layout.owner[None] == np.arange(self.layout.components)[:, None]
        own &= np.isfinite(rows)[None]
        return own / np.maximum(own.sum(1, keepdims=True), 1)

    def measured(self, sample: Sample, cost_reach: float, reach: Vector) -> "Lagrangian":
        """With the sizes at `sample`, given the lengths of the gradients of the `means`."""
        scale = max(cost_reach, abs(sample.cost))
        value = self.means(sample.rows) @ np.nan_to_num(abs(sample.rows), posinf=0)
        value = np.maximum(reach, value)
        # With this mean, a constraint that is far out of reach still pulls harder than the cost.
        # If it did not, the cost could run into a dead end first, such as a final time of zero.
        size = np.where(reach > 0, np.sqrt(np.maximum(reach, LEAST_REACH * value) * value), value)
        # A constraint that sticking or symmetry holds at zero shows only its rounding error.
        real = size > sample.rounding**0.75 * sample.findings.magnitude
        scale = float(_revised(self.scale, scale, scale > 0, COST_SHRINK))
        sizes = _revised(self.sizes, size, real, SHRINK)
        stiffness = np.maximum(
            self.stiffness, np.minimum(self.softest * sizes**2 / scale, STIFFEST)
        )
        return dataclasses.replace(self, scale=scale, sizes=sizes, stiffness=stiffness)

    def error(self, rows: Vector) -> Vector:
        """How far each constraint is from being met with a complementary multiplier."""
        return self.layout.largest(np.abs(self.weights.excess(rows)))

    def improving(self, rows: Vector) -> np.ndarray:
        """Which constraints this round has served well."""
        return self.error(rows) <= IMPROVEMENT * self.errors

    def updated(self, sample: Sample, targets: Vector) -> "Lagrangian":
        """For the next round. A constraint whose error is within `targets` gets no stiffer."""
        error, findings = self.error(sample.rows), sample.findings
        soft = (error > targets) & ~self.improving(sample.rows)
        # Once the nodes are nearly met, what is left of a violation lies between them.
        between = findings.violation > np.maximum(2 * self.layout.largest(sample.rows), targets)
        shortfall = np.where(between[self.layout.owner], sample.shortfall, 0)
        return dataclasses.replace(
            self,
            multipliers=self.weights.forces(sample.rows),
            margins=np.maximum(self.margins, shortfall),
            stiffness=np.where(soft, STIFFEN, 1) * self.stiffness,
            errors=error,
        )

    def is_too_stiff(self, rounding: float) -> bool:
        """Whether a penalty has grown until the cost is nearly lost in its rounding."""
        return bool(np.any(self.stiffness > rounding**-0.85))

    @property
    def pull(self) -> float:
        """How hard the constraints pull against the cost."""
        return float(abs(self.multipliers) @ self.sizes[self.layout.owner])


def _revised(
    previous: Vector | float, size: Vector | float, real: np.ndarray | bool, shrink: float
) -> Vector:
    """A newly measured `size`, where it is `real`, but no less than `shrink` times the previous."""
    unknown = np.where(previous > 0, previous, 1)
    return np.where(real & np.isfinite(size), np.maximum(size, shrink * previous), unknown)
