"""Interval arithmetic on the operations of a graph (Moore, 1966).

An interval is a pair of arrays, the least and the largest that a value can be. Each rule gives one
that holds every result of its operation. An operation without a rule is taken to be monotone in
all its arguments together, as sums, `max`, `exp` and anything that only moves entries are.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from .switches.graph import Node

Interval = tuple[Array, Array]


def enclosed(node: Node, args: Sequence[Interval]) -> list[Interval]:
    """Intervals for the results of `node`, given those for its arguments."""
    if node.name in _RULES:
        return [_RULES[node.name](node, *args)]
    lows, highs = (node(*ends) for ends in zip(*args, strict=True))
    return [
        _hull(low, high) if jnp.issubdtype(low.dtype, jnp.floating) else (low, high)
        for low, high in zip(lows, highs, strict=True)
    ]


def magnitude(a: Interval) -> Interval:
    """That of |a|."""
    low, high = _hull(jnp.abs(a[0]), jnp.abs(a[1]))
    return jnp.where((a[0] < 0) & (a[1] > 0), 0, low), high


def _hull(*values: Array) -> Interval:
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def _corners(node: Node, *args: Interval) -> Interval:
    """For an operation of two arguments that is monotone in each while the other is fixed."""
    return _hull(*(node(a, b)[0] for a in args[0] for b in args[1]))


def _unless_pole(result: Interval, divisor: Interval) -> Interval:
    pole = (divisor[0] < 0) & (divisor[1] > 0)
    return jnp.where(pole, -jnp.inf, result[0]), jnp.where(pole, jnp.inf, result[1])


def _even(node: Node, a: Interval) -> Interval:
    return _hull(*(node(end)[0] for end in magnitude(a)))


def _integer_power(node: Node, a: Interval) -> Interval:
    power = node.equation.params["y"]
    if power % 2 == 0:
        return _even(node, a)
    ends = _hull(*(node(end)[0] for end in a))
    return ends if power > 0 else _unless_pole(ends, a)


def _power(node: Node, a: Interval, b: Interval) -> Interval:
    """A base that changes sign has a whole exponent, and passes zero on its way."""
    return _hull(*(node(x, y)[0] for x in (*a, jnp.clip(0 * a[0], *a)) for y in b))


def _wave(node: Node, a: Interval) -> Interval:
    crest = math.pi / 2 if node.name == "sin" else 0.0

    def passes(phase: float) -> Array:
        low, high = (jnp.floor((end - phase) / math.tau) for end in a)
        return high > low

    low, high = _hull(*(node(end)[0] for end in a))
    return jnp.where(passes(crest + math.pi), -1, low), jnp.where(passes(crest), 1, high)


def _bilinear(node: Node, a: Interval, b: Interval) -> Interval:
    """By midpoints and radii, for a product of matrices."""
    (x, dx), (y, dy) = (((high + low) / 2, (high - low) / 2) for low, high in (a, b))
    middle, radius = node(x, y)[0], node(jnp.abs(x), dy)[0] + node(dx, jnp.abs(y) + dy)[0]
    return middle - radius, middle + radius


_RULES: dict[str, Callable[..., Interval]] = {
    "sub": lambda node, a, b: (node(a[0], b[1])[0], node(a[1], b[0])[0]),
    "mul": lambda node, a, b: (
        # The two factors of a square are not independent.
        _hull(*(node(end, end)[0] for end in magnitude(a)))
        if node.inputs[0] == node.inputs[1]
        else _corners(node, a, b)
    ),
    "div": lambda node, a, b: _unless_pole(_corners(node, a, b), b),
    "integer_pow": _integer_power,
    "pow": _power,
    "dot_general": _bilinear,
    **dict.fromkeys(["abs", "square", "cosh"], _even),
    **dict.fromkeys(["sin", "cos"], _wave),
}
