"""Reads a smooth function off a condition, so that the time at which it changes has a derivative.

The condition `(x[0] < 1) & (t > 2)` has the margin `min(1 − x[0], t − 2)`. On its boundary, a
comparison has the smallest float of either sign. One that no flow changes has ±1.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .switches.graph import CONSTANT, Graph, Node
from .switches.library import assume_smooth
from .switches.operations import COMPARISONS
from .zeros import MOVES

_REARRANGEMENTS = MOVES.keys() | {"dynamic_slice", "gather", "rev", "split", "unstack"}


def margin(graph: Graph, args: Sequence[Any], dtype: Any) -> Array:
    """Numbers that are positive where the boolean result of `graph` holds, and else negative."""
    values, tiny = graph.evaluate(args), jnp.finfo(dtype).tiny
    found: dict[int, Array] = {}

    def read(value: int) -> Array:
        return found[value] if value in found else jnp.where(values[value], 1, -1).astype(dtype)

    def compared(node: Node) -> Array:
        left, right = (jnp.asarray(values[i]).astype(dtype) for i in node.inputs)
        own = left - right if node.name[0] == "g" else right - left
        # XLA would fold a constant that is simply added into those of the comparison.
        tied = assume_smooth(lambda own: own == 0)(own).astype(dtype)
        own += tied * (tiny if node.name[1] == "e" else -tiny)
        varies = np.broadcast_to(np.maximum(*(graph.varies[i] for i in node.inputs)), own.shape)
        if np.any(varies == CONSTANT):
            return jnp.where(varies == CONSTANT, assume_smooth(jnp.sign)(own), own)
        return own

    def margins(node: Node) -> list[Array]:
        if node.name in COMPARISONS:
            return [compared(node)]
        if not any(i in found for i in node.inputs):
            return []
        a = [read(i) for i in node.inputs if graph.types[i].dtype == bool]
        params = node.equation.params
        if node.name in _REARRANGEMENTS:
            params = params | ({"fill_value": None} if node.name == "gather" else {})
            indices = [values[i] for i in node.inputs[len(a) :]]
            return node._replace(equation=node.equation.replace(params=params))(*a, *indices)
        both, either = jnp.minimum, jnp.maximum
        rules = {
            "and": lambda: both(*a),
            "or": lambda: either(*a),
            "not": lambda: -a[0],
            "xor": lambda: either(both(a[0], -a[1]), both(-a[0], a[1])),
            "select_n": lambda: either(both(-a[0], a[1]), both(a[0], a[2])),
            "reduce_and": lambda: jnp.min(a[0], params["axes"]),
            "reduce_or": lambda: jnp.max(a[0], params["axes"]),
        }
        complete = len(a) == len(node.inputs) and a[0].size > 0
        return [rules[node.name]()] if node.name in rules and complete else []

    for node in graph.nodes:
        if node.outputs and graph.types[node.outputs[0]].dtype == bool:
            with node.origin.kept():
                found.update(zip(node.outputs, margins(node), strict=False))
    return read(graph.output)
