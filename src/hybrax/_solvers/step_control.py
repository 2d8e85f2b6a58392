"""Chooses steps from a tolerance.

A step is tried, and `Tolerances.ratio` compares the estimate of its error with what is allowed. The
`Controller` makes the next try longer or shorter by that ratio, and says when the run is hopeless.
Nothing here is differentiated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.tree import Tree
from .._model.linalg import divide
from .._model.model import Index, Scalar, Time, Vector
from .._model.tolerances import rounding
from .perturbation import Perturbation

SAFETY = 0.85  # The share that is taken of the step that would just meet the tolerance.
LEAST_FACTOR, MOST_FACTOR = 0.1, 10.0
STRETCH = 1.05  # A step is stretched by up to this factor to reach its target.
# Without an atol, a state's tolerance stops shrinking at this share of its largest value so far,
# or at this value, so that a state may grow from zero as any power of the time.
LEAST_SHARE, LEAST_VALUE = 1e-2, 1e-20
# A step whose guards stray this far from a cubic has passed over oscillations: see `Trial`. It is
# twice what a guard that jumps gives.
MOST_MISFIT = 8

# The most steps in a run, and in one whose steps are held down by stability or a switch.
MOST_STEPS, MOST_STIFF_STEPS = 10**7, 10**6
# A step across a jump J of the field has an error of at least a thousandth of its change h J (see
# `jump_detector.py`). So steps that chatter move no state by more than this many tolerances.
STALLED_MOVE = 1e3
# So many of those in a row are a stall. Closing in on one jump takes a few dozen.
STALLED_STEPS = 2**14


class Tolerances(Tree):
    """What a chosen step must meet. An `atol` of None follows the size of each state.

    `noise` is an error that rounding in the field gives any step, and so is allowed.
    """

    rtol: Scalar
    atol: Vector | None
    max_step: Scalar
    noise: Vector | None = None

    def allowed(self, x: Vector, y: Vector, size: Vector) -> Vector:
        """The error that each state may have in a step from `x` to `y`, for its own sake.

        `size` is the largest magnitude of each state so far.
        """
        now = jnp.maximum(jnp.abs(x), jnp.abs(y))
        allowed = (self.rtol + rounding(x)) * now + (0 if self.noise is None else self.noise)
        if self.atol is None:
            return allowed + self.rtol * (LEAST_SHARE * jnp.maximum(size, now) + LEAST_VALUE)
        return allowed + self.atol + jnp.finfo(x.dtype).tiny

    def ratio(self, error: Vector, x: Vector, y: Vector, size: Vector, inherited: Vector) -> Scalar:
        """The `error` of that step, as a multiple of what is allowed.

        A state has also `inherited` rounding from those that drive it, and no step could be more
        exact than that. An `atol` is the user's word on it.
        """
        allowed = self.allowed(x, y, size) + (inherited if self.atol is None else 0)
        return jnp.where(jnp.all(jnp.isfinite(error + y)), jnp.max(error / allowed), jnp.inf)


class Trial(NamedTuple):
    """A step of some `length`, and the `ratio` of its error to what is allowed.

    The guards are read from a cubic through their ends, so a step must resolve them too. `misfit`
    says how far they are from that cubic, and falls as the fourth power of the step.
    """

    length: Scalar
    ratio: Scalar
    misfit: Scalar

    @property
    def fails(self) -> Bool[Array, ""]:
        """Whether it is too long."""
        return (self.ratio > 1) | (self.misfit > MOST_MISFIT)


class Controller(NamedTuple):
    """The state of the step-size controller."""

    dt: Scalar  # The next step to try.
    ideal: Scalar  # What the error of the last step asked for, or zero if that was cut short.
    unhurried: Scalar  # The step from which a run has lately closed in on a guard, or zero.
    accepted: Index
    rejected: Index
    stalled: Index  # The steps in a row that have hardly moved the state...
    stalled_for: Scalar  # ...and the time that they took.
    inherited: Vector  # The most rounding that each rate has shown: see `inherited.py`.
    perturbation: Perturbation

    @staticmethod
    def new(x: Vector, dt: Scalar) -> "Controller":
        """That at the start of a run."""
        zero = jnp.int32(0)
        return Controller(dt, 0 * dt, 0 * dt, zero, zero, zero, 0 * dt, 0 * x, Perturbation.new(x))

    def reseeded(self, size: Vector) -> "Controller":
        """After an event, among states of this `size`."""
        return self._replace(unhurried=0 * self.dt, perturbation=self.perturbation.reseeded(size))

    def reaches(self, room: Scalar) -> Bool[Array, ""]:
        """Whether the next step ends on a target that is `room` away."""
        return STRETCH * self.dt >= room

    def adapted(self, trial: Trial, order: int) -> "Controller":
        """With the step that `trial` asks for, where the error falls as this power of the step."""
        # A kink or a jump of a guard looks alike at any length, so it may only halve a good step.
        resolving = jnp.maximum(_factor(trial.misfit, 4), jnp.where(trial.fails, 0, 0.5))
        factor = jnp.minimum(_factor(jnp.maximum(trial.ratio, 0), order), resolving)
        # A step that the target or an event cut short is no reason to shorten the next.
        dt = jnp.maximum(factor * trial.length, jnp.where(factor >= 1, self.dt, 0))
        # Whole steps that have been shrinking go on so (Gustafsson, 1994).
        whole = ~trial.fails & (trial.length > 0.99 * self.dt)
        trend = jnp.where(whole & (self.ideal > 0), jnp.clip(divide(dt, self.ideal), 0.3, 1), 1)
        return self._replace(dt=dt * trend, ideal=jnp.where(whole, dt, 0))

    def limited(self, tolerances: Tolerances, longest: Scalar) -> "Controller":
        """With a step that is not far beyond the `longest` that the run has taken.

        What counts as a negligible bounce is a share of the next step. Where events cut every step
        short, that would otherwise keep its first value, which follows from the horizon.
        """
        most = jnp.where(longest > 0, MOST_FACTOR * longest, jnp.inf)
        return self._replace(dt=jnp.minimum(self.dt, jnp.minimum(tolerances.max_step, most)))

    def after_step(self, length: Scalar, move: Scalar) -> "Controller":
        """Once a step is taken, whose largest change of a state is `move` times its tolerance."""
        stalls = move < STALLED_MOVE
        return self._replace(
            accepted=self.accepted + 1,
            stalled=jnp.where(stalls, self.stalled + 1, 0),
            stalled_for=jnp.where(stalls, self.stalled_for + length, 0),
        )

    @property
    def is_stalled(self) -> Bool[Array, ""]:
        """Whether the state has stood still for many steps."""
        return self.stalled > STALLED_STEPS

    def runs_out(self, t: Time, target: Time, budget: Index | int) -> Bool[Array, ""]:
        """Whether a `budget` of steps is spent, or is sure to be before the `target`.

        That is foreseen only in a stall, since steps that move the state may yet grow. A run with
        no end has no distance to go, and stops where the square of a guard's rate might overflow.
        """
        left = (budget - self.accepted - self.rejected).astype(t.dtype)
        reach = left * divide(self.stalled_for, self.stalled.astype(t.dtype))
        foreseen = self.is_stalled & (reach < target - t) & jnp.isfinite(target)
        return (left < 0) | foreseen | (t > jnp.finfo(t.dtype).max ** 0.25)


def shortest_step(t: Time) -> Scalar:
    """The least step that the time can resolve."""
    return rounding(t) * jnp.abs(t) + jnp.finfo(t.dtype).tiny ** 0.75


def _factor(ratio: Scalar, order: int) -> Scalar:
    """What to multiply a step by, whose error falls as its power `order`."""
    return jnp.clip(SAFETY * ratio ** (-1 / order), LEAST_FACTOR, MOST_FACTOR)
