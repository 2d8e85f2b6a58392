"""The operations that have an infinite slope at the edge of their domain, as √x has at zero.

A `clip` holds the argument on that edge for whole arcs of a run, where JAX's derivative is 0 × ∞.
So exactly there the slope is taken to be huge but finite, and a change of zero gives zero.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._jax.arrays import tangent_only
from ..._jax.internals import Equation, apply
from ..tolerances import steepest
from .library import Smoothness


class Root(NamedTuple):
    """The slope in argument `place` is infinite, with this `sign`, if the arguments are `on_edge`.

    The number `inside` is in the domain.
    """

    on_edge: Callable[..., Array]
    place: int = 0
    sign: int = 1
    inside: float = 0.5


ROOTS = {
    "sqrt": Root(lambda x: x == 0),
    "cbrt": Root(lambda x: x == 0),
    "pow": Root(lambda x, y: (x == 0) & (y > 0) & (y < 1)),
    "asin": Root(lambda x: jnp.abs(x) == 1),
    "acos": Root(lambda x: jnp.abs(x) == 1, sign=-1),
    "acosh": Root(lambda x: x == 1, inside=2),
    "igamma": Root(lambda a, x: (x == 0) & (a < 1), place=1),
    "igammac": Root(lambda a, x: (x == 0) & (a < 1), place=1, sign=-1),
    "regularized_incomplete_beta": Root(
        lambda a, b, x: ((x == 0) & (a < 1)) | ((x == 1) & (b < 1)), place=2
    ),
}


def with_finite_slope(name: str, equation: Equation, args: Sequence[Array]) -> Array:
    """The result of `equation`, which is the operation `name`."""
    root = ROOTS[name]
    x = args[root.place]

    def at(x: Array, others: Sequence[Array]) -> Array:
        own = [*others[: root.place], x, *others[root.place + 1 :]]
        return jnp.sqrt(x) if name == "sqrt" else apply(equation, *own)[0]  # It may be x ** 0.5.

    with jax.named_scope(Smoothness.SMOOTH.scope):  # So that a later search finds no switch here.
        on_edge, fixed = root.on_edge(*args), lax.stop_gradient(args)
        change = root.sign * steepest(x) * tangent_only(x)
    edge = change if name == "sqrt" else at(fixed[root.place], fixed) + change
    return jnp.where(on_edge, edge, at(jnp.where(on_edge, root.inside, x), args))
