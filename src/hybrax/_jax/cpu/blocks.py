"""Runs a batch in the SIMD lanes of a kernel, one block of members after another."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..internals import ClosedJaxpr, Equation, Jaxpr, aval_of, equations
from ..lanes import ELEMENTWISE, LARGEST_ARRAY, in_lanes
from .safety import obstacles

LANES = 64  # Enough to hide the cost of starting a loop, and few enough to stay in the cache.
FEWEST_MEMBERS = 16
# These make a copy for every lane: of their results, or for a product, of its factors.
_SPREADING = ELEMENTWISE | {"concatenate", "cond", "dot_general", "stack"}


def fits(jaxpr: Jaxpr) -> bool:
    """Whether `jaxpr` gains by lanes."""

    def fit(equation: Equation) -> bool:
        name = equation.primitive.name
        spread = equation.invars if name == "dot_general" else equation.outvars
        return name not in _SPREADING or all(aval_of(v).size <= LARGEST_ARRAY for v in spread)

    return not jaxpr.effects and not obstacles(jaxpr) and all(map(fit, equations(jaxpr)))


def in_blocks(closed: ClosedJaxpr, mask: Sequence[bool], *args: Array) -> list[Array]:
    """A closed jaxpr for each member. The `mask`ed arguments and the results have them in front."""
    count = len(next(arg for arg, own in zip(args, mask, strict=True) if own))
    blocks = -(-count // LANES)
    lanes = 8 * -(-count // (8 * blocks))

    def laid_out(members: Array) -> Array:
        filler = jnp.repeat(members[-1:], blocks * lanes - count, 0)
        members = jnp.concatenate([members, filler]).reshape(blocks, lanes, *members.shape[1:])
        return jnp.moveaxis(members, 1, -1)

    def block(members: list[Array]) -> list[Array]:
        supply = iter(members)
        values = [next(supply) if own else arg for arg, own in zip(args, mask, strict=True)]
        return in_lanes(closed, mask, *values, in_kernel=True)

    results = lax.map(block, [laid_out(a) for a, own in zip(args, mask, strict=True) if own])
    return [jnp.moveaxis(x, -1, 1).reshape(blocks * lanes, *x.shape[1:-1])[:count] for x in results]
