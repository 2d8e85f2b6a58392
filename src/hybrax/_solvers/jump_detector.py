"""Notices, from the steps alone, that a run has crossed a jump of its field that was not located.

Step control gets the motion across such a jump right, but the derivative lacks the shift of its
time. So this is the last defence against any jump that the search of the code has missed.

Call the change of the field over a step, divided by the step's length h, its *curvature*. On a
smooth solution that is about |ẍ|, and so alike in neighbouring steps. At a kink it lies between the
values on the two sides. At a jump J it is J / h, a spike that stands above both neighbours. Chosen
steps make the spike taller still, because they collapse until h J is within the tolerance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.arrays import epsilon
from .._model.linalg import divide
from .._model.model import Index, Time, Vector
from .._model.tolerances import rounding

# How many times a spike exceeds both neighbours. Steps that resolve the solution stay under 3. The
# factor for fixed steps finds a jump that is as large as the change over so many of them. That for
# chosen steps allows for neighbours of very different lengths, and at rtol = 1e-8 finds a jump of a
# thousandth of the field.
FIXED_SPIKE, CHOSEN_SPIKE = 10, 100
# Wherever in a step a jump lies, the estimate of the error is at least this share of h J. The least
# sum of the last weights of an estimate is 1.8e-3 for Tsit5, and 1.2e-2 for Dopri8.
LEAST_RESPONSE = 1e-3


class JumpDetector(NamedTuple):
    """The `curvature` of each state in the last step, and the same where it was a `spike` beside
    the step before, or else zero. `found` is the time of the first spike that was confirmed.
    """

    curvature: Vector
    spike: Vector
    longest: Float[Array, ""]  # The longest step so far, as the time scale of the motion.
    piece: Index  # Of the control in the last step, or −1 if there has been an event since.
    found: Time

    @staticmethod
    def new(x: Vector) -> "JumpDetector":
        """Before any step."""
        zeros, never = jnp.zeros(x.shape, x.dtype), jnp.full((), jnp.inf, x.dtype)
        return JumpDetector(zeros, zeros, jnp.zeros_like(never), jnp.int32(-1), never)

    def after(
        self,
        change: Vector,
        error: Vector,
        t: Time,
        dt: Array,
        size: Vector,
        piece: Index,
        chosen: bool,
    ) -> "JumpDetector":
        """With a step of `dt` from `t`, which has this `error`, and this `change` of the field.

        `size` is the largest magnitude of each state so far.
        """
        # Across an event or a breakpoint the curvature may change in any way.
        factor, continues = CHOSEN_SPIKE if chosen else FIXED_SPIKE, piece == self.piece
        curvature, longest = divide(change, dt), jnp.maximum(self.longest, dt)
        confirmed = continues & jnp.any(self.spike > factor * curvature)

        # A jump counts if it would move its state visibly within a step. That leaves out rounding,
        # and with chosen steps, which are the longer, the rounding of a part in float32 too.
        least = epsilon(size) ** (1 / 3 if chosen else 1 / 2) * size
        visible = longest * change > least + 64 * rounding(size) * jnp.max(size)
        # A chosen step whose error is small has followed the change, however abrupt that looks.
        unexplained = error > LEAST_RESPONSE * dt * change if chosen else continues
        spike = (curvature > factor * self.curvature) & visible & unexplained
        return JumpDetector(
            curvature=curvature,
            spike=jnp.where(spike, curvature, 0),
            longest=longest,
            piece=piece,
            found=jnp.where(confirmed, jnp.minimum(self.found, t), self.found),
        )
