"""Switches that are written as something else.

| As written                          | What it is                                  |
|-------------------------------------|---------------------------------------------|
| `sqrt(v * v)`, the norm of a scalar | `abs(v)`                                    |
| `c * v / abs(v)`                    | `c * sign(v)`, which is not 0 / 0 at v = 0  |
| `a == maximum(a, b)`                | `a >= b`: this is how JAX differentiates it |
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._jax.internals import Equation
from .expansions import Expansion
from .operations import result_types

if TYPE_CHECKING:
    from .graph import Graph

# A function, and the values of the graph that are its arguments.
Plain = tuple[Expansion, Sequence[int]]

_RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "slice", "reduce_sum", "reduce_max"}


class Product(NamedTuple):
    """The `sign`, which is ±1, times each value of a graph to one of the `powers`."""

    sign: int
    powers: dict[int, int]

    def times(self, other: "Product", power: int) -> "Product":
        """Its product with a `power` of the `other`."""
        powers = dict(self.powers)
        for value, own in other.powers.items():
            powers[value] = powers.get(value, 0) + power * own
        sign = self.sign * other.sign ** abs(power)
        return Product(sign, {value: own for value, own in powers.items() if own})


class Disguises:
    """Recognises disguised switches among the values of a `graph`, as that is being built."""

    def __init__(self, graph: "Graph") -> None:
        self.graph = graph
        self._products: dict[int, Product] = {}

    def removed(self, name: str, equation: Equation, inputs: Sequence[int]) -> Plain | None:
        """What to put in place of an operation on these `inputs`, if it is in disguise."""
        if name == "eq":
            return self._tie_with_extreme(*inputs)
        if name not in ("sqrt", "rsqrt", "mul", "div"):
            return None
        (result,) = result_types(equation)

        def fitted(x: Array) -> Array:
            x = x.reshape(()) if x.size == 1 else x
            return jnp.broadcast_to(x.astype(result.dtype), result.shape)

        if name in ("sqrt", "rsqrt"):
            base = self.squared(inputs[0])
            if base is None:
                return None
            return (lambda v: fitted(abs(v) if name == "sqrt" else 1 / abs(v))), [base]

        found = self._cancelled(self._combined(name, inputs))
        if found is None:
            return None
        argument, (sign, powers) = found

        def product(argument: Array, *factors: Array) -> Array:
            value = sign * fitted(lax.sign(argument))
            for factor, power in zip(factors, powers.values(), strict=True):
                own = lax.integer_pow(fitted(factor), abs(power))
                value = value * own if power > 0 else value / own
            return value

        return product, [argument, *powers]

    def core(self, value: int) -> int:
        """`value`, or the single number that it has been reshaped or broadcast from."""
        node = self.graph.made_by.get(value)
        if node and node.name in _RESHAPES and self.graph.types[node.inputs[0]].size == 1:
            return self.core(node.inputs[0])
        return value

    def product(self, value: int) -> Product:
        """`value` in factors, as far as it was made by multiplying and dividing."""
        value = self.core(value)
        if value not in self._products:
            node = self.graph.made_by.get(value)
            if node and node.name in ("mul", "div"):
                own = self._combined(node.name, node.inputs)
            elif node and node.name in ("neg", "square", "integer_pow"):
                power = node.equation.params.get("y", 2 if node.name == "square" else 1)
                own = Product(-1 if node.name == "neg" else 1, {})
                own = own.times(self.product(node.inputs[0]), power)
            else:
                own = Product(1, {value: 1})
            self._products[value] = own
        return self._products[value]

    def squared(self, value: int) -> int | None:
        """What `value` is the square of, if it is one."""
        node = self.graph.made_by.get(self.core(value))
        if node is None:
            return None
        twice = node.name == "mul" and node.inputs[0] == node.inputs[1]
        square = node.name == "integer_pow" and node.equation.params["y"] == 2
        power = node.name == "pow" and self.graph.literal(node.inputs[1]) == 2
        return node.inputs[0] if twice or square or power or node.name == "square" else None

    def _combined(self, name: str, inputs: Sequence[int]) -> Product:
        return self.product(inputs[0]).times(self.product(inputs[1]), 1 if name == "mul" else -1)

    def _cancelled(self, whole: Product) -> tuple[int, Product] | None:
        """A value v of which `whole` has v / |v| or |v| / v, and the rest of `whole`."""
        for value, power in whole.powers.items():
            node = self.graph.made_by.get(value)
            if node is None or node.name != "abs" or not self.graph.varying(value):
                continue
            inside, side = self.product(node.inputs[0]), int(math.copysign(1, power))
            # Each factor of v that can reach zero must be on the other side of the fraction.
            vanishing = [(i, own) for i, own in inside.powers.items() if self.graph.varying(i)]
            if vanishing and all(-side * whole.powers.get(i, 0) / own >= 1 for i, own in vanishing):
                return node.inputs[0], whole.times(Product(1, {value: 1}), -side).times(
                    inside, side
                )
        return None

    def _tie_with_extreme(self, *pair: int) -> Plain | None:
        for operand, extreme in (pair, pair[::-1]):
            node = self.graph.made_by.get(extreme)
            if node is None or node.name not in ("max", "min"):
                continue
            for own, other in (node.inputs, node.inputs[::-1]):
                if self.core(own) == self.core(operand):
                    return (lax.ge if node.name == "max" else lax.le), [own, other]
        return None
