"""Splits a guard that is the largest of several, as −min(heights) or |x| − 1 is, into those.

The state can then rest on some while the others still fire.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .graph import CONSTANT, Graph, Node
from .library import Smoothness
from .operations import COMPARISONS, KINKS

MOST_PIECES = 4096


class _Extreme(NamedTuple):
    """A value that is the largest of its `pieces`, or for a `sense` of −1 the smallest."""

    sense: int
    pieces: Array  # Along the first axis.


def pieces(graph: Graph, args: Sequence[Array]) -> Array:
    """Rows, of which the result of `graph` is the largest in each entry."""
    values = graph.evaluate(args)
    found: dict[int, _Extreme] = {}

    def rows(value: int, sense: int, shape: tuple[int, ...]) -> Array:
        own = found.get(value)
        stack = own.pieces if own and own.sense == sense else jnp.asarray(values[value])[None]
        return jnp.broadcast_to(
            stack.reshape(len(stack), *(stack.shape[1:] or [1] * len(shape))), (len(stack), *shape)
        )

    def extreme(node: Node) -> _Extreme | None:
        name, shape, inputs = node.name, graph.types[node.outputs[0]].shape, node.inputs
        sense = _chooses(graph, node) if name == "select_n" else {"max": 1, "min": -1}.get(name)
        if sense:
            return _Extreme(sense, jnp.concatenate([rows(i, sense, shape) for i in inputs[-2:]]))
        if name == "abs":
            return _Extreme(
                1, jnp.concatenate([rows(inputs[0], 1, shape), -rows(inputs[0], -1, shape)])
            )
        if name in ("reduce_max", "reduce_min"):
            sense, axes = (
                1 if name == "reduce_max" else -1,
                np.add(node.equation.params["axes"], 1).tolist(),
            )
            stack = rows(inputs[0], sense, graph.types[inputs[0]].shape)
            return _Extreme(sense, jnp.moveaxis(stack, axes, range(len(axes))).reshape(-1, *shape))
        places = [place for place, i in enumerate(inputs) if i in found]
        if not places:
            return None
        sense, stack = found[inputs[places[0]]]
        if name in ("squeeze", "reshape", "broadcast_in_dim") and stack[0].size == np.prod(shape):
            return _Extreme(sense, stack.reshape(-1, *shape))
        if name in ("add", "sub"):
            sign = 1 if name == "add" else -1
            sense *= sign if places[0] else 1
            sums = (
                rows(inputs[0], sense, shape)[:, None]
                + sign * rows(inputs[1], sign * sense, shape)[None]
            )
            return _Extreme(sense, sums.reshape(-1, *shape))
        factor: float | None = -1 if name == "neg" else None
        if name == "mul" or (name == "div" and places == [0]):
            factor = graph.literal(inputs[1 - places[0]])
        if factor:
            stack = rows(inputs[places[0]], sense, shape)
            return _Extreme(
                sense * int(np.sign(factor)), stack / factor if name == "div" else stack * factor
            )
        return None

    for node in graph.nodes:
        hidden = node.name in KINKS | {"select_n"} and node.origin.smoothness == Smoothness.SMOOTH
        if node.outputs and not hidden and graph.variation(node.inputs) > CONSTANT:
            if (own := extreme(node)) and own.pieces.size <= MOST_PIECES:
                found[node.outputs[0]] = own
    return rows(graph.output, 1, graph.types[graph.output].shape)


def _chooses(graph: Graph, node: Node) -> int | None:
    """1 if a selection is a maximum, as `where(a > b, a, b)` is, and −1 if it is a minimum."""
    test = graph.made_by.get(node.inputs[0])
    if test is None or test.name not in COMPARISONS:
        return None
    sense = 1 if test.name[0] == "g" else -1

    def negated(value: int) -> int | None:
        maker = graph.made_by.get(value)
        return maker.inputs[0] if maker and maker.name == "neg" else None

    (a, b), (otherwise, then) = test.inputs, node.inputs[1:]
    # With b = 0, the other branch may be −a.
    others = {b, *(i for i in (then, otherwise) if graph.literal(b) == 0 and negated(i) == a)}
    for sign, first, second in ((1, then, otherwise), (-1, negated(then), negated(otherwise))):
        if first == a and second in others:
            return sign * sense
        if second == a and first in others:
            return -sign * sense
    return None
