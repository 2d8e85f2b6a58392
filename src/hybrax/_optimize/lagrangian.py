"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, and its update between rounds.

A constraint value c with multiplier λ and penalty ρ adds w (λ + ρ w / 2) to the cost, where w = c
for an equality and w = max(c, −λ/ρ) for an inequality.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._jax.arrays import epsilon
from .problem import Components, Layout, Rows, Scalar
from .sample import Flag, Sample
from .variables import SHRINK

# A violation as large as its constraint's size first costs this many times the cost's scale.
FIRST_STIFFNESS = 30.0
# A penalty grows by STIFFEN in each round that does not cut its violation to IMPROVEMENT.
STIFFEN, IMPROVEMENT = 10.0, 0.25
# The cost keeps this much of its scale between stages. Far below that it may be all rounding.
COST_SHRINK = 1e-4
# A gradient shorter than this much of its constraint's value may be rounding too.
LEAST_REACH = 1e-6


class Lagrangian(eqx.Module):
    """`scale` and `sizes` say how much the cost and each constraint change with the variables.

    They are zero until measured. `margins` tighten the nodes beside a peak that lies between
    nodes, and `errors` are each constraint's largest |w| in the last round.
    """

    multipliers: Rows
    margins: Rows
    stiffness: Components
    errors: Components
    scale: Scalar
    sizes: Components
    layout: Layout = eqx.field(static=True)

    @staticmethod
    def unknown(layout: Layout, dtype: np.dtype) -> "Lagrangian":
        """The Lagrangian before any run."""
        rows, each = jnp.zeros(len(layout.owner), dtype), jnp.zeros(layout.components, dtype)
        return Lagrangian(rows, rows, each, each, jnp.zeros((), dtype), each, layout)

    def reopened(self) -> "Lagrangian":
        """For a new stage. The multipliers carry over if their constraints were nearly met."""
        trusted = jnp.all(self.errors <= SHRINK * self.sizes)
        return dataclasses.replace(
            self,
            multipliers=jnp.where(trusted, self.multipliers, 0),
            stiffness=jnp.full_like(self.stiffness, FIRST_STIFFNESS),
            errors=jnp.full_like(self.errors, jnp.inf),
        )

    def merit(self, cost: Scalar, rows: Rows) -> Scalar:
        """The function that a round minimises."""
        w = self._excess(rows)
        return cost + jnp.sum(w * (self.multipliers + self._penalties() * w / 2))

    def forces(self, rows: Rows) -> Rows:
        """The derivative of the merit in `rows`, which is also the next multiplier."""
        force = self.multipliers + self._penalties() * (rows + self.margins)
        return jnp.where(self._is_equality(), force, jnp.maximum(force, 0))

    def mean_of(self, component: Array, rows: Rows) -> Rows:
        """The weights that average the rows of one constraint."""
        own = ((self.layout.owner == component) & jnp.isfinite(rows)).astype(rows.dtype)
        return own / jnp.maximum(jnp.sum(own), 1)

    def measured(self, component: Array, sample: Sample, reach: Scalar) -> "Lagrangian":
        """With the size of a constraint, or for −1 of the cost, whose gradient is `reach` long."""
        scale = jnp.maximum(reach, jnp.abs(sample.cost))
        scale = _revised(self.scale, scale, scale > 0, COST_SHRINK)
        weights = self.mean_of(component, sample.rows)
        value = jnp.maximum(reach, weights @ jnp.where(weights > 0, jnp.abs(sample.rows), 0))
        # With this mean, a constraint that is far out of reach still pulls harder than the cost.
        # If it did not, the cost could run into a dead end first, such as a final time of zero.
        size = jnp.where(
            reach > 0, jnp.sqrt(jnp.maximum(reach, LEAST_REACH * value) * value), value
        )
        # A constraint that sticking or symmetry holds at zero shows only its rounding error.
        real = size > epsilon(size) ** 0.75 * sample.findings.magnitude
        chosen = jnp.arange(self.layout.components, dtype=jnp.int32) == component
        return dataclasses.replace(
            self,
            scale=jnp.where(component < 0, scale, self.scale),
            sizes=jnp.where(chosen, _revised(self.sizes, size, real, SHRINK), self.sizes),
        )

    def error(self, rows: Rows) -> Components:
        """How far each constraint is from being met with a complementary multiplier."""
        return self.layout.largest(jnp.abs(self._excess(rows)))

    def improving(self, rows: Rows) -> Bool[Array, " components"]:
        """Which constraints this round has served well."""
        return self.error(rows) <= IMPROVEMENT * self.errors

    def updated(self, sample: Sample, targets: Components) -> "Lagrangian":
        """For the next round. A constraint whose error is within `targets` gets no stiffer."""
        error, findings = self.error(sample.rows), sample.findings
        soft = (error > targets) & ~self.improving(sample.rows)
        # Once the nodes are nearly met, what is left of a violation lies between them.
        between = findings.violation > jnp.maximum(2 * self.layout.largest(sample.rows), targets)
        shortfall = jnp.where(between[self.layout.owner], findings.shortfall, 0)
        return dataclasses.replace(
            self,
            multipliers=self.forces(sample.rows),
            margins=jnp.maximum(self.margins, shortfall),
            stiffness=jnp.where(soft, STIFFEN, 1) * self.stiffness,
            errors=error,
        )

    @property
    def hopeless(self) -> Flag:
        """Whether a penalty has grown until the cost is nearly lost in its rounding."""
        return jnp.any(self.stiffness > epsilon(self.scale) ** -0.85)

    @property
    def pull(self) -> Scalar:
        """How hard the constraints pull against the cost."""
        return jnp.sum(jnp.abs(self.multipliers) * self.sizes[self.layout.owner])

    def _is_equality(self) -> np.ndarray:
        return self.layout.owner < self.layout.equalities

    def _penalties(self) -> Rows:
        # A path constraint is violated in anything from one place to all of them.
        share = np.where(self._is_equality(), 1, max(self.layout.places, 1) ** -0.5)
        each = self.stiffness * self.scale / self.sizes**2
        return each[self.layout.owner] * share.astype(each.dtype)

    def _excess(self, rows: Rows) -> Rows:
        rows = rows + self.margins
        slack = -self.multipliers / self._penalties()
        return jnp.where(self._is_equality(), rows, jnp.maximum(rows, slack))


def _revised(previous: Array, size: Scalar, real: Flag, shrink: float) -> Array:
    unknown = jnp.where(previous > 0, previous, 1)
    return jnp.where(real & jnp.isfinite(size), jnp.maximum(size, shrink * previous), unknown)
