"""The limited-memory BFGS model of the merit, and its minimum within bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.arrays import epsilon, select
from .sample import Flag
from .variables import Flat

# A run costs far more than the algebra, and kinks and penalties each need pairs of their own.
MEMORY = 64
# The most bounds that one step can newly reach, each at the cost of a small linear solve.
MOST_PASSES = 32


class LBFGS(NamedTuple):
    """Steps s and the changes y of the gradient, oldest first, scaled so that s · y = 1.

    Unused rows are zero.
    """

    s: Float[Array, "memory variables"]
    y: Float[Array, "memory variables"]

    @staticmethod
    def unknown(z: Flat) -> "LBFGS":
        """The model that has seen nothing."""
        return LBFGS(*(jnp.zeros((min(MEMORY, 4 * len(z)), len(z)), z.dtype),) * 2)

    @property
    def used(self) -> Bool[Array, " memory"]:
        """The rows that hold a pair."""
        return jnp.any(self.s != 0, 1)

    def learn(self, s: Flat, y: Flat, wanted: Flag) -> "LBFGS":
        """The model with one more pair, if it is `wanted` and curves upwards."""
        product = s @ y
        usable = wanted & (product > epsilon(s) ** 0.75 * jnp.linalg.norm(s) * jnp.linalg.norm(y))
        pair = (v[None] * lax.rsqrt(product) for v in (s, y))
        rows = (jnp.concatenate([old[1:], new]) for old, new in zip(self, pair, strict=True))
        return select(usable, LBFGS(*rows), self)

    def base(self) -> Float[Array, ""]:
        """The curvature θ assumed in the directions that no pair has seen.

        It is the least seen so far. The usual choice, the newest, grows without bound at a kink
        and then freezes every other direction (Asl and Overton, 2021).
        """
        return jnp.min(jnp.where(self.used, jnp.sum(self.y**2, 1), jnp.inf))

    def bounded_step(self, gradient: Flat, base: Array, lower: Flat, upper: Flat) -> Flat:
        """A step between `lower` and `upper` that lowers the model.

        It heads for the minimum over the free variables, and fixes each one that meets a bound.
        """

        def advance(state: tuple[Array, Flat, Array, Flag]) -> tuple[Array, Flat, Array, Flag]:
            count, step, free, _ = state
            change = self._minimum(gradient, base, step, free) - step
            wall = jnp.where(change < 0, lower, upper)
            room = jnp.where(change == 0, jnp.inf, (wall - step) / change)
            fraction = jnp.minimum(jnp.min(room), 1)
            met = room <= fraction
            return (
                count + 1,
                jnp.where(met, wall, step + fraction * change),
                free & ~met,
                ~jnp.any(met),
            )

        free = jnp.where(gradient > 0, lower < 0, upper > 0)
        first = (jnp.int32(0), jnp.zeros_like(gradient), free, jnp.array(False))
        return lax.while_loop(lambda s: (s[0] < MOST_PASSES) & ~s[3], advance, first)[1]

    def _minimum(self, gradient: Flat, base: Array, step: Flat, free: Array) -> Flat:
        """`step`, with the `free` entries that minimise the model.

        The Hessian is θI − W N⁻¹ Wᵀ with W = [θS Y] (Byrd, Nocedal and Schnabel, 1994). Optax has
        only its inverse, which cannot be restricted to some of the variables.
        """
        s, y = self.s * jnp.sqrt(base), self.y / jnp.sqrt(base)  # Now θ = 1.
        s_free, y_free = jnp.where(free[None], s, 0), jnp.where(free[None], y, 0)
        s_held = s - s_free
        coupling = jnp.tril(s_held @ y.T, -1) - jnp.triu(s_free @ y.T)
        identity = jnp.eye(len(s), dtype=s.dtype)
        spare = jnp.where(self.used[None], 0, identity)
        middle = jnp.block(
            [[s_held @ s.T + spare, coupling], [coupling.T, -identity - y_free @ y.T]]
        )
        w = jnp.concatenate([s, y])
        q = jnp.linalg.solve(middle, w @ jnp.where(free, -gradient / base, step))
        return jnp.where(free, q @ w - gradient / base, step)
