"""How far a state lies beyond a guard: the quantity that ε measures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax.internals import reads
from .._model.geometry import OfState
from .._model.linalg import divide, unit
from .._model.model import Scalar, Time, Vector


class Gauge(NamedTuple):
    """A guard at one point: the depth beyond it, and the depth's derivatives in x and t.

    `normal` is the unit normal ĝ, or zero for a guard that depends on time alone.
    """

    depth: Scalar
    normal: Vector
    drift: Scalar

    def rate(self, velocity: Vector) -> Scalar:
        """The speed at which a motion goes deeper."""
        return self.drift + jnp.sum(self.normal * velocity)


def steepness(in_t: Scalar, in_x: Vector) -> Scalar:
    """|∇g|, or |∂ₜg| for a guard that depends on time alone."""
    length = jnp.sum(in_x * unit(in_x))
    return jnp.where(length > 0, length, jnp.abs(in_t))


def depth_of(value: Array, slope: Array) -> Array:
    """g over its steepness. A flat guard is very far away, yet near enough to compute with."""
    far = float(jnp.finfo(value.dtype).max) ** 0.25
    return jnp.where(slope > 0, divide(value, slope), jnp.sign(value) * far)


def gauge(guard: OfState, t: Time, x: Vector) -> Gauge:
    """The gauge of `guard` at `(t, x)`."""
    value, (in_t, in_x) = jax.value_and_grad(guard, (0, 1))(t, x)
    slope = steepness(in_t, in_x)
    return Gauge(depth_of(value, slope), unit(in_x), divide(in_t, slope))


def is_constant(function: Callable[[Time, Vector], Any], x: Vector) -> bool:
    """Whether the code of `function` never reads `(t, x)` to make its result."""
    return not any(reads(function, x[0], x))


def is_affine(function: OfState, x: Vector, *, in_time: bool = False) -> bool:
    """Whether the derivative of `function` in x, and on request in t, is the same everywhere."""

    def derivative(t: Time, x: Vector) -> Array:
        if in_time:
            return jax.jvp(function, (t, x), (jnp.ones_like(t), jnp.ones_like(x)))[1]
        return jax.jvp(lambda x: function(t, x), (x,), (jnp.ones_like(x),))[1]

    return is_constant(derivative, x)
