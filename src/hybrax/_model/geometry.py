"""The paper's geometry of an edge, for nonlinear and time-dependent guards and resets."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .linalg import divide, unit
from .model import Time, Vector

OfState = Callable[[Time, Vector], Array]


def rate(function: OfState, t: Time, x: Vector, velocity: Vector) -> tuple[Array, Array]:
    """The value of `function`, and its derivative along a motion: ∂ₜg + ∇g · velocity."""
    return jax.jvp(function, (t, x), (jnp.ones_like(t), velocity))


def depth_and_normal(guard: OfState, t: Time, x: Vector) -> tuple[Float[Array, ""], Vector]:
    """The distance g / |∇g| beyond the guard, to first order, and the unit normal ĝ."""
    value, gradient = jax.value_and_grad(guard, 1)(t, x)
    normal = unit(gradient)
    return divide(value, jnp.sum(gradient * normal)), normal


def linearise(function: OfState, t: Time, x: Vector) -> tuple[Array, Array, Array]:
    """The value of a vector-valued `function`, its derivative in time, and its Jacobian."""

    def twice(t: Time, x: Vector) -> tuple[Array, Array]:
        return (function(t, x),) * 2

    few_outputs = jax.eval_shape(function, t, x).size < len(x)
    (in_t, in_x), value = (jax.jacrev if few_outputs else jax.jacfwd)(twice, (0, 1), has_aux=True)(
        t, x
    )
    return value, in_t, in_x
