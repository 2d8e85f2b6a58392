"""Bounds on the values of a graph that hold whatever its arguments, by interval arithmetic."""

import math

from .graph import Graph, Node

Interval = tuple[float, float]
UNBOUNDED: Interval = (-math.inf, math.inf)

_SAME = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"}


def bounds(graph: Graph) -> Interval:
    """The least and the largest that any entry of the result of `graph` can be."""
    found: dict[int, Interval] = {}

    def read(value: int) -> Interval:
        number = graph.literal(value)
        return found.get(value, UNBOUNDED) if number is None else (number, number)

    for node in graph.nodes:
        if len(node.outputs) == 1:
            low, high = _result(graph, node, *map(read, node.inputs))
            found[node.outputs[0]] = UNBOUNDED if math.isnan(low + high) else (low, high)
    return read(graph.output)


def _result(
    graph: Graph, node: Node, a: Interval = UNBOUNDED, b: Interval = UNBOUNDED, *_: Interval
) -> Interval:
    name = node.name
    if name in _SAME:
        return a
    if name in ("sin", "cos"):
        return -1, 1
    if name in ("abs", "sqrt") or graph.disguises.squared(node.outputs[0]) is not None:
        return 0, math.inf
    if name == "neg":
        return -a[1], -a[0]
    if name == "add":
        return a[0] + b[0], a[1] + b[1]
    if name == "sub":
        divisor = _divisor_of_remainder(graph, node)
        if divisor is not None:  # One that is not known is taken to be positive, as a period is.
            period = graph.literal(divisor) or math.inf
            return min(period, 0), max(period, 0)
        return a[0] - b[1], a[1] - b[0]
    if name == "div" and b[0] == b[1] != 0:
        name, b = "mul", (1 / b[0], 1 / b[0])
    if name == "mul":
        corners = [x * y if x and y else 0 for x in a for y in b]
        return min(corners), max(corners)
    return UNBOUNDED


def _divisor_of_remainder(graph: Graph, node: Node) -> int | None:
    """b, if `node` is the difference a − b ⌊a / b⌋."""
    product = graph.made_by.get(node.inputs[1])
    count = graph.made_by.get(product.inputs[1]) if product and product.name == "mul" else None
    ratio = graph.made_by.get(count.inputs[0]) if count and count.name == "floor" else None
    if product and ratio and ratio.name == "div":
        return ratio.inputs[1] if ratio.inputs == (node.inputs[0], product.inputs[0]) else None
    return None
