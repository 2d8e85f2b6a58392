"""Watches the steps that a run takes: their error, their stability, and jumps of the field."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.arrays import epsilon
from .._model.linalg import divide
from .._model.model import Index, Scalar, Time, Vector
from .._model.tolerances import rounding
from .integrator import Estimate, Step
from .jump_detector import JumpDetector

# One step can look unstable by chance, as at a kink. This many more than look stable cannot.
UNSTABLE_STEPS = 4
# The controller holds an explicit method near its limit of stability on a stiff field.
STIFF_SHARE, STIFF_STEPS = 0.75, 15


class StepError(NamedTuple):
    """The error of a step in each state, (h |λ|)² for the eigenvalue λ that dominates it, and the
    size of the change of the field over the step.
    """

    error: Vector
    stiffness: Scalar
    change: Vector

    @staticmethod
    def of(estimate: Estimate, step: Step, f: Vector, dt: Scalar) -> "StepError":
        """That of a `step` of `dt` that ends with slope `f`. A nudge of rounding tells nothing."""
        x, first = step.x, step.first
        assert first is not None
        nudge = jnp.where(
            jnp.abs(estimate.nudge) > 64 * rounding(x) * (jnp.abs(x) + jnp.abs(dt * f)),
            estimate.nudge,
            0,
        )
        stiffness = divide(jnp.sum((dt * estimate.response) ** 2), jnp.sum(nudge**2))
        return StepError(estimate.error, stiffness, jnp.abs(f - first))

    @staticmethod
    def none(x: Vector) -> "StepError":
        """That of no step."""
        return StepError(jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.zeros_like(x))


class Monitor(NamedTuple):
    """The largest `error` of a step in each state, and `when` that step began.

    `strain` rises with each step at the limit of stability, and falls with each other one.
    `strained` is the first time at which it was high. `jumps` looks for those not located.
    """

    error: Vector
    when: Vector
    strain: Index
    strained: Time
    jumps: JumpDetector

    @staticmethod
    def new(x: Vector) -> "Monitor":
        """Before any step."""
        zeros = jnp.zeros(x.shape, x.dtype)
        never = jnp.full((), jnp.inf, x.dtype)
        return Monitor(zeros, zeros, jnp.int32(0), never, JumpDetector.new(x))

    @property
    def stiff(self) -> Bool[Array, ""]:
        """Whether stability, and not accuracy, is what holds down the chosen steps."""
        return self.strain >= STIFF_STEPS

    @property
    def longest(self) -> Scalar:
        """The longest step so far."""
        return self.jumps.longest

    def interrupted(self) -> "Monitor":
        """After an event."""
        return self._replace(jumps=self.jumps._replace(piece=jnp.int32(-1)))

    def after(
        self,
        step: StepError,
        t: Time,
        dt: Scalar,
        size: Vector,
        piece: Index,
        stability: float,
        chosen: bool,
    ) -> "Monitor":
        """With a step of `dt` from `t`, on a `piece` of the control, among states of this `size`.

        The method is stable up to h |λ| = `stability`.
        """
        share, most = (STIFF_SHARE, STIFF_STEPS) if chosen else (1, UNSTABLE_STEPS)
        change = jnp.where(step.stiffness > (share * stability) ** 2, 2 if chosen else 1, -1)
        strain, worse = jnp.clip(self.strain + change, 0, 2 * most), step.error > self.error
        return Monitor(
            error=jnp.where(worse, step.error, self.error),
            when=jnp.where(worse, t, self.when),
            strain=strain,
            strained=jnp.where(strain >= most, jnp.minimum(self.strained, t), self.strained),
            jumps=self.jumps.after(step.change, step.error, t, dt, size, piece, chosen),
        )

    def worst(self, size: Vector) -> tuple[Scalar, Time]:
        """The largest error relative to the `size` of its state, and when it was made."""
        # A state that is only the rounding of the others has no error of its own.
        relative = divide(self.error, size + epsilon(size) ** 0.5 * jnp.max(size))
        return jnp.max(relative), jnp.min(
            jnp.where(relative == jnp.max(relative), self.when, jnp.inf)
        )
