"""Finds the pulses in time that a chosen step would pass over.

A step sees a field only at its stages, so exp(−((t − 37) / 0.001)²) looks like zero to a step from
30 to 40. But the code is at hand. A smooth pulse or edge is made by one of a few functions, such as
an exponential, a `tanh` or a reciprocal, while its argument passes through a range of known width.
Here the exponent rises from −∞ to 0.

So each such function has a *coordinate* of its argument, in which its features are a few units wide
and which is constant where the function is flat. Interval arithmetic bounds the coordinate over a
step, for every argument that depends on time alone. The step is halved until none moves far.

Jumps, such as those of `t % period`, keep the side that they have as the step begins. They are
located, and so the step ends at the first of them. So are kinks, unless there are hundreds. Then
the step is halved until it holds none, or is too short to hide anything.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.arrays import epsilon
from .intervals import Interval, enclosed, magnitude
from .switches.graph import TIME, Graph, Node, Values
from .switches.operations import SIGNED_KINKS
from .switches.search import bounded_kinks

# The most that a coordinate may move in a step. A bell exp(−z²) is then crossed in steps of at most
# 2√8 = 5.7 widths, and neither the stages nor the samples of a guard are two widths apart.
WIDEST_MOVE = 8
# A lower power of a wave, such as cos⁶, has pulses about as wide as the gaps between them.
LEAST_POWER = 8
# A denominator has units, so it is never flat. Its logarithm is followed to that of 10³⁰.
LARGEST_LOGARITHM = 70
# The least change that measures the noise, in roundings. An estimate of the error adds up to six.
NOISE = 32
GOLDEN = (math.sqrt(5) - 1) / 2  # The fractions of its multiples lie as far apart as any can.

# These are within exp(−scale |u|) of their limits, or are that exponential.
_SATURATING = {"exp": 1, "exp2": 1, "expm1": 1, "logistic": 1, "tanh": 2, "erf": 2, "erfc": 2}


def _saturating(scale: float) -> Callable[[Interval], Array]:
    def move(u: Interval) -> Array:
        flat = -math.log(epsilon(u[0]))
        low, high = (jnp.clip(scale * end, -flat, flat) for end in u)
        return high - low

    return move


def _reciprocal(u: Interval) -> Array:
    """Four times the logarithm gives 1 / (1 + z²) steps as long as those of a bell.

    A denominator that reaches zero makes a pole or 0 / 0, and no pulse.
    """
    least, most = magnitude(u)
    low, high = (
        jnp.clip(jnp.log(end), -LARGEST_LOGARITHM, LARGEST_LOGARITHM) for end in (least, most)
    )
    return jnp.where(least > 0, 4 * (high - low), 0)


def _arctangent(u: Interval) -> Array:
    return _reciprocal((1 + magnitude(u)[0] ** 2, 1 + magnitude(u)[1] ** 2))


def _power(u: Interval, power: Array | float) -> Array:
    logarithms = (jnp.abs(power) * jnp.log(end) for end in magnitude(u))
    high = _saturating(1)((next(logarithms), next(logarithms)))
    return jnp.where(power < 0, _reciprocal(u), jnp.where(power >= LEAST_POWER, high, 0))


# How far the coordinate of each function moves while its last argument is in an interval.
_MOVES: dict[str, Callable[[Interval], Array]] = {
    **{name: _saturating(scale) for name, scale in _SATURATING.items()},
    **dict.fromkeys(["div", "rsqrt"], _reciprocal),
    "atan": _arctangent,
}
PULSE_MAKERS = frozenset({*_MOVES, "pow", "integer_pow", *SIGNED_KINKS})

Move = Callable[[Interval, Values], Array]


def pulse_makers(graph: Graph) -> list[tuple[int, Move]]:
    """Each argument in `graph` that could make a pulse in time, with the move of its coordinate."""
    found: list[tuple[int, Move]] = []
    for node in graph.nodes:
        if node.name in _MOVES:
            found.append((node.inputs[-1], lambda u, _, move=_MOVES[node.name]: move(u)))  # type: ignore[misc]
        elif node.name in ("pow", "integer_pow"):
            found += _makers_of_power(graph, node)
    return [
        (value, move)
        for value, move in found
        if np.any(graph.varies[value] == TIME) and graph.types[value].dtype.kind == "f"
    ]


def can_pulse(graph: Graph) -> bool:
    """Whether `is_too_long` has anything to bound."""
    return bool(pulse_makers(graph) or bounded_kinks(graph))


def _makers_of_power(graph: Graph, node: Node) -> list[tuple[int, Move]]:
    base, exponent = node.inputs[0], node.inputs[-1]
    power = node.equation.params["y"] if node.name == "integer_pow" else graph.literal(exponent)
    if power is not None:
        return [] if 0 <= power < LEAST_POWER else [(base, lambda u, _: _power(u, float(power)))]

    def of_base(u: Interval, values: Values) -> Array:
        return _power(u, jnp.asarray(values[exponent]).astype(u[0].dtype))

    def of_exponent(u: Interval, values: Values) -> Array:
        scale = jnp.abs(jnp.log(values[base]))
        return _saturating(1)((scale * u[0], scale * u[1]))

    return [(base, of_base), (exponent, of_exponent)]


def saturating_nodes(graph: Graph) -> list[Node]:
    """The operations on time alone that become flat."""
    return [n for n in graph.nodes if n.name in _SATURATING and graph.variation(n.inputs) == TIME]


def noise(graph: Graph, args: Sequence[Array]) -> Array:
    """The rounding error that its `saturating_nodes` give the result of `graph`.

    Before the edge in 1 + tanh(t − 30), the sum is nothing but the rounding of the tanh, and a
    state that starts from zero could never meet a relative tolerance. The error is measured by
    changing each such value a little, and by a different share, so that they do not cancel.
    """
    nodes, count = {node.outputs for node in saturating_nodes(graph)}, itertools.count()

    def run(node: Node, values: Values) -> list[Array]:
        results = node(*(values[i] for i in node.inputs))
        if node.outputs not in nodes:
            return results
        numbers = np.fromiter(count, float, results[0].size).reshape(results[0].shape)
        shares = NOISE * epsilon(results[0]) * (1 + 3 * (numbers * GOLDEN % 1))
        return [results[0] * jnp.asarray(1 + shares, results[0].dtype)]

    change = jnp.abs(graph.evaluate(args, run)[graph.output] - graph.evaluate(args)[graph.output])
    return jnp.where(jnp.isfinite(change), change, 0)


def is_too_long(graph: Graph, args: Sequence[Array], time: int, dt: Array) -> Array:
    """Whether a step of `dt` could hide a pulse. Its start is number `time` among the `args`."""
    makers, kinks, t = pulse_makers(graph), bounded_kinks(graph), args[time]
    # The move of a power also reads its other argument.
    powers = [node for node in graph.nodes if node.name == "pow"]
    needed = {value for value, _ in makers} | {i for node in kinks + powers for i in node.inputs}
    for node in reversed(graph.nodes):
        if needed.intersection(node.outputs):
            needed.update(node.inputs)

    # A moment into the step, a jump at its very start has the side that the step will have.
    start = t + epsilon(t) ** 0.5 * dt + 16 * epsilon(t) * jnp.abs(t)
    values = (
        graph.constants | dict(zip(graph.inputs, args, strict=True)) | {graph.inputs[time]: start}
    )
    intervals: dict[int, Interval] = {graph.inputs[time]: (t, t + dt)}

    def ranges(node: Node) -> list[Interval]:
        points = [jnp.asarray(values[i]) for i in node.inputs]
        return [intervals.get(i, (x, x)) for i, x in zip(node.inputs, points, strict=True)]

    for node in graph.nodes:
        if not needed.intersection(node.outputs):
            continue
        values.update(zip(node.outputs, node(*(values[i] for i in node.inputs)), strict=True))
        if any(map(graph.varying, node.outputs)) and intervals.keys() & node.inputs:
            intervals.update(zip(node.outputs, enclosed(node, ranges(node)), strict=True))

    too_long = jnp.array(False)
    for value, move in makers:
        in_time = np.broadcast_to(graph.varies[value] == TIME, graph.types[value].shape)
        moves = jnp.broadcast_arrays(move(intervals[value], values), in_time)
        too_long |= jnp.any((moves[0] > WIDEST_MOVE) & moves[1])
    for node in kinks:
        own, other, *_ = *ranges(node), (jnp.zeros((), graph.types[node.outputs[0]].dtype),) * 2
        too_long |= jnp.any((own[0] < other[1]) & (own[1] > other[0]))
    return too_long
