"""What the descent is told: evaluated points, and the goal of the present round."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.arrays import epsilon
from .problem import Findings, Rows, Scalar
from .variables import Flat

Flag = Bool[Array, ""]

# The merit is off by this many roundings, from the sum over a run's steps.
ROUNDINGS = 32


class Sample(NamedTuple):
    """The merit function, which is the augmented Lagrangian, at `z`, and its parts."""

    z: Flat
    merit: Scalar
    gradient: Flat
    cost: Scalar
    rows: Rows
    findings: Findings

    @property
    def ok(self) -> Flag:
        """Whether the run succeeded and everything is finite."""
        return self.findings.ok & jnp.isfinite(self.merit + jnp.sum(self.gradient))

    @property
    def noise(self) -> Scalar:
        """The rounding error of the merit."""
        return ROUNDINGS * epsilon(self.z) * (jnp.abs(self.merit) + jnp.abs(self.cost))


class Goal(NamedTuple):
    """Where to look, and how hard.

    Steps are measured in `unit` and the merit in `scale`. In those terms the descent ends at a
    gradient of `aim`, or at a stationarity of `tolerance` once it gains less than `gain`.
    """

    lower: Flat
    upper: Flat
    unit: Flat
    scale: Scalar
    aim: Scalar
    tolerance: Scalar
    gain: Scalar

    def clip(self, z: Flat) -> Flat:
        """The nearest point within the bounds. What rounding leaves short of one lands on it."""
        slack = 4 * epsilon(z) * (jnp.abs(z) + self.unit)
        z = jnp.where(z <= self.lower + slack, self.lower, z)
        return jnp.where(z >= self.upper - slack, self.upper, z)

    def open(self, z: Flat, direction: Flat) -> Bool[Array, " variables"]:
        """Which variables the bounds allow to move from `z` along `direction`."""
        return jnp.where(direction < 0, z > self.lower, z < self.upper)

    def projected(self, z: Flat, gradient: Flat) -> Flat:
        """`gradient`, without the entries whose descent a bound prevents."""
        return jnp.where(self.open(z, -gradient), gradient, 0)


def optax_promotion() -> Any:
    """A context for calls into Optax, which mixes dtypes and so fails under strict promotion."""
    return jax.numpy_dtype_promotion("standard")
