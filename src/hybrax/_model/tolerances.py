"""The tolerances of the limit execution.

Each multiplies a sum of the magnitudes that enter the quantity, so none depends on units.
"""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.arrays import epsilon

Values = TypeVar("Values", Array, np.ndarray)

GRAZING = 1e-2  # A guard grazes if it would turn back within this share of a step.


def rounding(like: Any) -> float:
    """A value this small is zero: a few operations, each off by an ulp, can give it."""
    return 16 * epsilon(like)


def loose(like: Any) -> float:
    """A value this small may be zero. A callback can cancel constants whose size is hidden."""
    return epsilon(like) ** 0.6


def negligible(like: Any) -> float:
    """A pivot or a column this small is taken to be a loss of rank."""
    return epsilon(like) ** 0.75


def steepest(like: Any) -> float:
    """What stands for the infinite slope of a root at zero."""
    return float(jnp.finfo(jnp.result_type(like)).tiny) ** -0.4


def or_zero(slopes: Array) -> Array:
    """`slopes`, with zero for those that are NaN or stand for infinity."""
    return jnp.where(jnp.abs(slopes) < steepest(slopes) ** 0.75, slopes, 0)


def least_speed(noise: Values, push: Values, near: Values) -> Values:
    """The rate ġ under which a guard is taken to stand still, where its own rounding is `noise`.

    Against g̈ = `push`, it flies ġ² / 2|g̈| high. That must be over four times the rounding `near` of
    g for a search to tell the landing from the take-off, which takes ġ > √8 √(|g̈| near).
    """
    return noise + 3 * abs(push) ** 0.5 * near**0.5  # A product of the two could underflow.


def shortest_flight(order: int, h: Array, recent_jumps: Array, rtol: Array | None) -> Array:
    """The flight time δ at which a shrinking sequence of bounces is cut short.

    The cut costs about δ³, so methods of higher order wait longer. Euler's own error keeps up
    bounces that last a few steps. δ grows with the jumps in a step, up to h / 8, so that a
    restitution near one does not need thousands of events in each of many steps. It costs
    a derivative about δ², so with a tolerance it is h √rtol, and grows up to h ∛rtol.
    """
    if order == 1:
        return 8 * h
    growth = (1 + recent_jumps.astype(h.dtype) / 24) ** 4
    if rtol is not None:
        return h * jnp.minimum(jnp.sqrt(rtol) * growth, jnp.minimum(jnp.cbrt(rtol), 1 / 8))
    return h * jnp.minimum((1e-2 if order < 4 else 1e-3 if order < 8 else 1e-4) * growth, 1 / 8)
