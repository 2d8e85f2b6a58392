"""Stationarity at a kink, where no single gradient is small.

A point is stationary if some convex combination of the gradients around it vanishes (Clarke). The
trials of the last few iterations supply those gradients.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import epsilon
from .sample import Flag, Goal, Sample, optax_promotion
from .variables import Flat

# A minimum where k kinks meet needs k + 1 gradients, and many trials land on the same side.
SIZE = 128
MOST_ITERATIONS = 2000


class Bundle(NamedTuple):
    """The last samples of one merit function, in a ring. Unused rows have an infinite merit."""

    zs: Float[Array, "size variables"]
    merits: Float[Array, " size"]
    gradients: Float[Array, "size variables"]
    count: Any

    @staticmethod
    def empty(z: Flat) -> "Bundle":
        """A bundle of points like `z`."""
        rows = jnp.zeros((SIZE, len(z)), z.dtype)
        return Bundle(rows, jnp.full(SIZE, jnp.inf, z.dtype), rows, jnp.int32(0))

    def add(self, sample: Sample, fresh: Flag) -> "Bundle":
        """The bundle with `sample`, and with no other if the merit function is `fresh`."""
        row = self.count % SIZE
        merits = jnp.where(fresh, jnp.inf, self.merits)
        return Bundle(
            self.zs.at[row].set(sample.z),
            merits.at[row].set(jnp.where(sample.ok, sample.merit, jnp.inf)),
            self.gradients.at[row].set(sample.gradient),
            self.count + 1,
        )

    def shortest(self, here: Sample, goal: Goal, wanted: Flag) -> tuple[Flat, Array]:
        """The shortest combination of gradients near `here`, in units, and its rounding error.

        Unless it is `wanted`, no time is spent on it: under `vmap` a branch would not save that.
        """
        gradients = self.gradients * goal.unit[None]
        own = here.gradient * goal.unit
        distances = jnp.linalg.norm((self.zs - here.z[None]) / goal.unit[None], axis=1)
        steepness = jnp.maximum(jnp.linalg.norm(gradients, axis=1), jnp.linalg.norm(own))
        # A gradient from beyond a jump says nothing about this side of it.
        allowed = 2 * steepness * distances + goal.tolerance**2 * goal.scale
        near = (distances <= goal.tolerance) & (jnp.abs(self.merits - here.merit) <= allowed)
        gradients = jnp.concatenate([own[None], jnp.where(near[:, None], gradients, own[None])])

        # Gradients differ greatly in length, so their directions are combined.
        lengths = jnp.linalg.norm(gradients, axis=1)
        lengths = jnp.maximum(lengths, jnp.finfo(own.dtype).tiny ** 0.5)
        directions = gradients / lengths[:, None]
        usable = jnp.concatenate([jnp.ones(1, bool), near])

        def combined(weights: Array) -> Flat:
            return goal.projected(here.z, weights @ directions)

        def shortest(weights: Array) -> Flat:
            return combined(weights) / jnp.sum(weights / lengths)

        def onto_simplex(weights: Array) -> Array:
            # Weights stay within a few units of zero, so this one is always dropped.
            weights = jnp.where(usable, weights, -SIZE)
            with optax_promotion():
                return optax.projections.projection_simplex(weights).astype(weights.dtype)

        def descend(state: tuple[Array, ...]) -> tuple[Array, ...]:
            """Accelerated projected gradients, with restarts (O'Donoghue and Candès, 2015)."""
            count, weights, ahead, run = state
            after = onto_simplex(ahead - directions @ combined(ahead) / lipschitz)
            run = jnp.where((ahead - after) @ (after - weights) > 0, 0, run + 1)
            return count + 1, after, after + run / (run + 3) * (after - weights), run

        def unsettled(state: tuple[Array, ...]) -> Flag:
            count, weights = state[:2]
            long = jnp.linalg.norm(shortest(weights)) > goal.tolerance * goal.scale / 2
            # Once every gradient leans the way of the combination, zero is not among them.
            vector = combined(weights)
            leaning = jnp.min(directions @ vector) > 0.9 * vector @ vector
            return wanted & (count < MOST_ITERATIONS) & long & ~leaning

        # Only the spread of the directions matters, since the weights sum to one.
        weights = onto_simplex(jnp.zeros_like(lengths))
        spread = directions - (weights @ directions)[None]
        lipschitz = jnp.sum(jnp.where(usable[:, None], spread, 0) ** 2) + epsilon(own)
        first: tuple[Array, ...] = (jnp.int32(0), weights, weights, jnp.zeros((), own.dtype))
        weights = lax.while_loop(unsettled, descend, first)[1]
        return shortest(weights), epsilon(own) ** 0.6 * jnp.max(lengths)
