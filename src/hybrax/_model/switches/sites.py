"""The switches of a graph. Each *site* has an integer *side*, and guards that are negative on it.

| Family | Operations                               | Side                | Guards for each entry |
|--------|------------------------------------------|---------------------|-----------------------|
| Sign   | comparisons, `sign`, `abs`, `max`, `min` | ±1, ±TIE or ±HELD   | −σ (a − b)            |
| Count  | `floor`, `round`, casts, `searchsorted`  | 2k + 1              | The two ends of k     |
| Choice | `argmax`, `max` over an axis             | 2k + 1              | aⱼ − aₖ for each j    |

Every guard has a copy of its side. A side of 0 means "as written": it is read from the arguments
at each evaluation, and is not watched.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .graph import Node, Values
from .operations import JUMPS, KINKS

# The side is ±TIE where a = b exactly, and the code then runs as written for as long as that lasts.
# It is ±HELD while the state slides on the switch, so that both branches count.
TIE, HELD = 2, 3
LARGEST_COUNT = 2**29


@dataclasses.dataclass(eq=False)
class Site:
    """A switch, with every node that reads it.

    It is a `jump` or else a kink, and `holds` says that the state could slide on it. One that is
    `tentative` is nearly always a kink, as the knots of a table are unless one is given twice. One
    that is `singular` shields a division by the very value whose sign it reads.
    """

    node: Node
    shape: tuple[int, ...]  # Of its sides, with the guards of an entry last.
    nodes: list[Node] = dataclasses.field(default_factory=list)
    jump: bool = False
    holds: bool = False
    tentative: bool = False
    singular: bool = False
    start: int = 0

    @property
    def size(self) -> int:
        """The number of its guards."""
        return math.prod(self.shape)

    def read(self, values: Values) -> Array:
        """The sides as written."""
        raise NotImplementedError

    def guards(self, values: Values, sides: Array) -> Array:
        """Its guards."""
        raise NotImplementedError

    def frozen(self, node: Node, values: Values, sides: Array) -> tuple[Array, Array]:
        """The result of `node` on `sides`, and where it is as written instead."""
        raise NotImplementedError

    def crossings(self) -> tuple[np.ndarray, np.ndarray]:
        """(a, b) for each guard of an entry, whose crossing takes the side s to a s + b."""
        raise NotImplementedError


@dataclasses.dataclass(eq=False)
class Sign(Site):
    """The sign of a − b, where b may be None for zero. Some nodes read it `reversed`."""

    pair: tuple[int, int | None] = (0, None)
    reversed: set[tuple[int, ...]] = dataclasses.field(default_factory=set)

    def _value(self, values: Values) -> Array:
        a, b = self.pair
        value = values[a] if b is None else lax.sub(values[a], values[b])
        return jnp.broadcast_to(value, self.shape[:-1])[..., None]

    def read(self, values: Values) -> Array:
        value, tie = self._value(values), TIE if self.jump else 1
        strict = (self.node.name in ("gt", "le")) != (self.node.outputs in self.reversed)
        return jnp.where(value == 0, -tie if strict else tie, jnp.where(value < 0, -1, 1))

    def guards(self, values: Values, sides: Array) -> Array:
        return jnp.where(sides > 0, -self._value(values), self._value(values))

    def frozen(self, node: Node, values: Values, sides: Array) -> tuple[Array, Array]:
        sides, (a, *b) = sides[..., 0], (values[i] for i in node.inputs)
        above, written = sides < 0 if node.outputs in self.reversed else sides > 0, sides == 0
        if node.name in KINKS:
            high, low = (
                (a, -a) if node.name == "abs" else (a, *b) if node.name == "max" else (*b, a)
            )
            return jnp.where(above, high, low), written
        written |= (jnp.abs(sides) == TIE) & (self._value(values)[..., 0] == 0)
        if node.name == "sign":
            return jnp.where(above, 1, -1), written
        return above ^ (node.name in ("lt", "le")), written

    def crossings(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([-1]), np.array([0])


class Count(Site):
    """A whole number that a real one is rounded to, or its place in a table."""

    def read(self, values: Values) -> Array:
        (count,) = self.node(*(values[i] for i in self.node.inputs))
        sides = jnp.where(jnp.abs(count) < LARGEST_COUNT, 2 * count.astype(jnp.int32) + 1, 0)
        return jnp.stack([sides, sides], -1)

    def guards(self, values: Values, sides: Array) -> Array:
        name, count, a = self.node.name, sides[..., 0] >> 1, values[self.node.inputs[-1]]
        if name == "searchsorted":
            table = jnp.asarray(values[self.node.inputs[0]]).astype(a.dtype)
            low, high = (table[jnp.clip(i, 0, len(table) - 1)] for i in (count - 1, count))
            return jnp.stack(
                [jnp.where(count > 0, low - a, -1), jnp.where(count < len(table), a - high, -1)], -1
            )
        k = count.astype(a.dtype)
        low = {"floor": k, "ceil": k - 1, "round": k - 0.5}.get(name, jnp.where(k > 0, k, k - 1))
        return jnp.stack(
            [low - a, a - (low + 1 + (jnp.where(k == 0, 1, 0) if name == "trunc" else 0))], -1
        )

    def frozen(self, node: Node, values: Values, sides: Array) -> tuple[Array, Array]:
        return sides[..., 0] >> 1, sides[..., 0] == 0

    def crossings(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([1, 1]), np.array([-2, 2])


class Choice(Site):
    """Which of the entries along some axes is the largest, or the smallest."""

    def _scores(self, values: Values) -> Array:
        a, axes = values[self.node.inputs[0]], tuple(self.node.equation.params["axes"])
        scores = jnp.moveaxis(a, axes, range(-len(axes), 0)).reshape(self.shape)
        return scores if self.node.name.endswith("max") else -scores

    def _chosen(self, sides: Array) -> Array:
        return lax.broadcasted_iota(jnp.int32, self.shape, len(self.shape) - 1) == sides >> 1

    def read(self, values: Values) -> Array:
        best = lax.argmax(self._scores(values), len(self.shape) - 1, jnp.int32)
        return jnp.broadcast_to(2 * best[..., None] + 1, self.shape)

    def guards(self, values: Values, sides: Array) -> Array:
        scores, chosen = self._scores(values), self._chosen(sides)
        return jnp.where(
            chosen, -1, scores - jnp.sum(jnp.where(chosen, scores, 0), -1, keepdims=True)
        )

    def frozen(self, node: Node, values: Values, sides: Array) -> tuple[Array, Array]:
        if node.name in JUMPS:
            return sides[..., 0] >> 1, sides[..., 0] == 0
        best = jnp.sum(jnp.where(self._chosen(sides), self._scores(values), 0), -1)
        return best if node.name.endswith("max") else -best, sides[..., 0] == 0

    def crossings(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.shape[-1], int), 2 * np.arange(self.shape[-1]) + 1
