"""Measures the rounding that a step hands on from one state to another.

In ẋ₂ = x₀ − x₁ with x₀ = x₁, the rate is nothing but rounding, and so is x₂. No step could hold it
to a tolerance that follows its own size, so it must be allowed the rounding of x₀. But in
ẋ₂ = 10⁻²⁰ x₀ − x₂ that would switch its error control off. Only the field can tell the two apart,
so it is evaluated at states that differ by rounding. Nothing here is differentiated.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax.arrays import at, epsilon
from .._model.model import Scalar, Time, Vector
from .integrator import Field
from .perturbation import random_direction

# Each round hands the rounding on to the next states, as from a speed to its position. A state that
# is further along integrates it so often that a hundred steps resolve it.
ROUNDS = 4
# Each state is changed by two to four units of rounding, so that it does change. An estimate of the
# error adds up to three times the rounding of the stages, and steps grow only if it is under a
# quarter of what is allowed.
UNITS, MARGIN = 4, 4


def inherited_rounding(field: Field, t: Time, x: Vector, dt: Scalar, size: Vector) -> Vector:
    """What a step of `dt` near `(t, x)` inherits, among states of this `size`."""
    unit, one, most = UNITS * epsilon(x), jnp.ones_like(x), epsilon(x) * jnp.max(size)
    shares = jnp.stack([0 * one, *(random_direction(one, seed) for seed in range(ROUNDS))])

    def measure(number: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        exact, found = carry
        share = at(shares, number)
        f = field(t * (1 + unit * share[0]), x + share * jnp.maximum(unit * size, found))
        exact = jnp.where(number == 0, f, exact)
        change = jnp.where(jnp.isfinite(f), dt * jnp.abs(f - exact), most)
        return exact, jnp.minimum(jnp.maximum(found, change), most)

    return MARGIN * lax.fori_loop(0, ROUNDS + 1, measure, (x, 0 * one))[1]
