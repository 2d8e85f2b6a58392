"""Transition functions: the weight φ of the far side's field, across a strip."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import is_traced
from .._jax.tree import Tree
from .._model.traced import Traced, call_user

# The Taylor series of sin(πu) / 2u in u². The first term left out is below 1e-18 for |u| ≤ ½.
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) / 2 for k in range(11))
# XLA runs a loop that touches an array of over 512 bytes on several threads, which would triple the
# time of a scan of the stepper.
_SAMPLES = 64
# A miss at an end is a jump in the blended field of this relative size, which no derivative sees.
_END_TOLERANCE = 1e-4


def sine(a: Float[Array, ""]) -> Float[Array, ""]:
    """The paper's φ(a) = ½ + ½ sin(πa − π/2), as a polynomial, which is far cheaper."""
    u = a - 0.5
    square, series = u * u, _SINE[-1]
    for coefficient in _SINE[-2::-1]:
        series = series * square + coefficient
    return 0.5 + u * series


class Transition(Tree):
    """A function φ on [0, 1], continued by 0 and 1, and its greatest slope."""

    inside: Traced
    slope: Float[Array, ""]

    def __init__(self, phi: Callable[..., Any], dtype: Any) -> None:
        self.inside = Traced(lambda a: _scalar(phi, a), jax.ShapeDtypeStruct((), dtype))
        values = jax.vmap(self.inside)(jnp.linspace(0, 1, _SAMPLES, dtype=dtype))
        self.slope = jax.lax.stop_gradient(jnp.max(jnp.diff(values)) * (_SAMPLES - 1))

    def __call__(self, a: Float[Array, ""]) -> Float[Array, ""]:
        within = (a > 0) & (a < 1)
        return jnp.where(within, self.inside(jnp.where(within, a, 0.5)), (a >= 1).astype(a.dtype))


def require_transition(phi: Any) -> None:
    """Raises an error unless `phi` rises from 0 to 1, as far as its values are known."""
    if not callable(phi):
        raise TypeError(f"phi must be a function from [0, 1] to [0, 1], but is {phi!r}.")
    if phi is sine:
        return
    with jax.ensure_compile_time_eval():
        values = jax.vmap(lambda a: _scalar(phi, a))(jnp.linspace(0, 1, _SAMPLES))
    if is_traced(values):
        return
    samples = np.asarray(values)
    if not max(abs(samples[0]), abs(samples[-1] - 1)) <= _END_TOLERANCE:
        raise ValueError(
            f"phi must have phi(0) = 0 and phi(1) = 1, but has {samples[0]} and {samples[-1]}."
        )
    if not np.all(np.diff(samples) >= -_END_TOLERANCE):
        raise ValueError("phi must be finite and increasing on [0, 1].")


def _scalar(phi: Callable[..., Any], a: Array) -> Array:
    value = jnp.asarray(call_user("phi", phi, a=a))
    if value.shape != ():
        raise ValueError(f"phi must return a scalar, but returned shape {value.shape}.")
    return value.astype(a.dtype)
