"""The float64 sine and cosine of a kernel.

XLA takes them for cheap, and computes them again for every entry of every array that they reach,
which makes a Jacobian several times slower. The branch here stops that, and its polynomial is at
least as fast as XLA's own. Large and non-finite angles take the other branch.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..internals import Equation, Jaxpr, aval_of
from ..rewrite import trace_like
from .safety import LARGEST_REDUCTION

# Cody and Waite's reduction, with fdlibm's parts of π/2. The first two have 33 bits, so their
# products with a count of quarter turns below 2²⁰ are exact.
_QUARTER_TURN = (1.57079632673412561417, 6.07710050630396597660e-11, 2.02226624879595063154e-21)
LARGEST_ANGLE = 1e6
# On [−π/4, π/4] the terms left out are below a fiftieth of a rounding.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)]


def computed_once(equation: Equation) -> Jaxpr | None:
    """A rule for `rewritten`, which replaces each sine and cosine of a small float64 array."""
    name = equation.primitive.name
    if name not in ("sin", "cos"):
        return None
    angle = aval_of(equation.invars[0])
    if angle.dtype != jnp.float64 or not 0 < angle.size <= LARGEST_REDUCTION:
        return None
    return trace_like(equation, functools.partial(_sine, cosine=name == "cos"))


@functools.partial(jax.jit, static_argnames="cosine")
def _sine(x: Array, *, cosine: bool) -> Array:
    def by_polynomial(x: Array) -> Array:
        turns = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
        for part in _QUARTER_TURN:
            x = x - turns * part
        quadrant, square = turns.astype(jnp.int32) + int(cosine), x * x
        even = 1 + square * _polynomial(_COSINE, square)
        odd = x + x * square * _polynomial(_SINE, square)
        value = lax.select(quadrant & 1 == 1, even, odd)
        return lax.select(quadrant & 2 == 2, -value, value)

    moderate = jnp.all(jnp.abs(x) < LARGEST_ANGLE)
    return lax.cond(moderate, by_polynomial, lax.cos if cosine else lax.sin, x)


def _polynomial(terms: Sequence[float | Array], z: Array) -> float | Array:
    """Estrin's scheme, whose chain of dependent operations is shorter than Horner's."""
    while len(terms) > 1:
        terms, z = [a + b * z for a, b in zip(terms[::2], terms[1::2], strict=True)], z * z
    return terms[0]
