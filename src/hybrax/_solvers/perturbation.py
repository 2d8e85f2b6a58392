"""A change of the run that chosen steps must resolve too, if the run is differentiated.

Steps that are accurate for the motion need not be so for its derivative. At an equilibrium, for
one, any step is exact. So one direction is carried through each step by forward differentiation,
and its error is judged as that of the state is.

No step resolves it where the field has an infinite slope, as √x has at zero, although the run has a
derivative there. The steps then close in on that place, and the derivative *skips* the last piece,
which is as short as the time can resolve: it leaves that step as it came in.
Nothing here is differentiated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._jax.arrays import epsilon
from .._model.model import Scalar, Time, Vector
from .._model.tolerances import loose, rounding

# The state may resolve the place more coarsely than the time does, as 1000 + x does that of x. So
# what may be skipped grows with each step that fails near it. Closing in on a root takes about
# sixteen of those. It grows faster while skips do not get the state off the place itself.
GROWTH_NEAR, GROWTH_ON = 2 ** (1 / 16), 4
# A skip loses the change Δf of the field, times the shift of its time. For a perturbation of unit
# size that shift is a few of the longest steps, and the error of a whole run may be a hundred
# tolerances. So Δf times such a step may be this many. With the defaults a square root stays under
# it, and a cube root does not.
MOST_LOST = 30


class Perturbation(NamedTuple):
    """Its `direction` now, and the largest `size` of each entry so far.

    While it is not resolved, `time_scale` is the longest step before that, and a step of up to
    `patience` roundings of that is skipped. Otherwise they are 0 and 1. What the skips have `lost`
    is given as the size of a state whose tolerance it equals. The first was at the time `skipped`.
    """

    direction: Vector
    size: Vector
    time_scale: Scalar
    patience: Scalar
    lost: Vector
    skipped: Time

    @staticmethod
    def new(size: Vector) -> "Perturbation":
        """That of states of this `size`."""
        direction, zero = random_direction(size, 0), jnp.zeros((), size.dtype)
        return Perturbation(direction, jnp.abs(direction), zero, zero + 1, 0 * size, zero + jnp.inf)

    def reseeded(self, size: Vector) -> "Perturbation":
        """With a new direction. An event may bring back some that the flow had damped."""
        new = Perturbation.new(size)
        return self._replace(direction=new.direction, size=new.size)

    def moved(self, direction: Vector) -> "Perturbation":
        """With the `direction` that a step has given it."""
        return self._replace(direction=direction, size=jnp.maximum(self.size, jnp.abs(direction)))

    def near_root(
        self, ratio: Scalar, t: Time, dt: Scalar, longest: Scalar
    ) -> tuple["Perturbation", Scalar, Bool[Array, ""]]:
        """Judges a step of `dt` from `t` that is good for the state, and gives this error `ratio`.

        Returns the new account, the ratio that counts, and whether the step is skipped. One that
        is still not finite when patience has run out is left to be so. The place is then no single
        point, and the direction may be one that nobody asks for, such as p in √p at p = 0.
        """
        # An error that is finite may be that of an ordinary step, and tells nothing of the scale.
        finite, most = jnp.isfinite(ratio), loose(t) / rounding(t)
        scale = jnp.maximum(jnp.maximum(self.time_scale, longest), jnp.where(finite, 0, dt))
        # The shortest step is a rounding of t, give or take the last digit of t + dt.
        # Only what is beyond that may grow, since late in a run an ordinary step is few of those.
        beyond = (dt - 17 / 16 * rounding(t) * jnp.abs(t)) / rounding(t)
        fails = (ratio > 1) & (finite | (self.patience < most))
        skips, near = fails & (beyond <= self.patience * scale), beyond <= most * scale
        growth = jnp.where(skips & ~finite, GROWTH_ON, jnp.where(fails & near, GROWTH_NEAR, 1))
        calm = (ratio <= 1) & ~near
        after = self._replace(
            time_scale=jnp.where(calm, 0, scale),
            patience=jnp.where(calm, 1, jnp.minimum(growth * self.patience, most)),
        )
        return after, jnp.where(skips | ~(finite | fails), 0, ratio), skips

    def after_skip(self, t: Time, change: Vector, rtol: Scalar) -> "Perturbation":
        """With a skip at `t`, over this `change` of the field. No later step need be more exact."""
        lost = change * self.time_scale / jnp.maximum(rtol, rounding(t))
        size, first = jnp.maximum(self.size, lost), jnp.minimum(self.skipped, t)
        return self._replace(size=size, lost=self.lost + lost, skipped=first)

    def doubted(self, size: Vector) -> Time:
        """The time from which the skips have lost too much for states of this `size`, if any."""
        size += epsilon(size) ** 0.5 * jnp.max(size)  # A state that is only rounding loses nothing.
        return jnp.where(jnp.any(self.lost > MOST_LOST * size), self.skipped, jnp.inf)


def random_direction(like: Array, seed: int) -> Array:
    """A fixed direction with no pattern, in the units of `like` where that is not zero."""
    random = np.random.default_rng(seed)
    factors = random.uniform(0.5, 1, like.shape) * random.choice([-1, 1], like.shape)
    return jnp.asarray(factors, like.dtype) * jnp.where(like == 0, 1, like)
