"""Which states drive which, read from the code of the fields.

A state inherits the rounding of the states that its rate reads, and of no others. So the tolerance
of a small oscillation must not be set by a large state that has nothing to do with it.

Each entry of each value carries a set of states, as the bits of an integer. A large state is taken
in blocks of neighbours, one for each bit.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.internals import Equation, Jaxpr, Literal, Var
from .switches.operations import ELEMENTWISE
from .zeros import MOVES

MOST_BLOCKS = 16  # Each step compares every pair of them.

Relation = tuple[tuple[bool, ...], ...]


class Coupling(NamedTuple):
    """Entry (i, j) of `drives` is whether block j reaches the rates of block i, however indirectly.

    While a guard holds the state, its force carries rounding further, as `links` says: against the
    direction of the coupling too, and from what any guard reads to every state. Each block has
    `width` states.
    """

    drives: Relation
    links: Relation
    width: int

    @staticmethod
    def of(fields: Sequence[Jaxpr], guards: Sequence[Jaxpr], n: int) -> "Coupling":
        """That of `fields` and `guards`, whose second argument is a vector of `n` states."""
        width = -(-n // MOST_BLOCKS)
        blocks = np.arange(n) // width
        count = blocks[-1] + 1

        def read(function: Jaxpr) -> np.ndarray:
            args = [np.array(0)] * len(function.invars)
            args[1] = 1 << blocks
            (results,) = _sets(function, args)
            return (np.ravel(results)[:, None] >> np.arange(count) & 1) > 0

        drives = np.eye(count, dtype=bool)
        for field in fields:
            np.logical_or.at(drives, blocks, np.broadcast_to(read(field), (n, count)))
        links = drives | drives.T
        for guard in guards:
            links |= read(guard).any(0, keepdims=True)
        return Coupling(_closure(drives), _closure(links), width)

    def sources(self, sizes: Float[Array, " n"], held: bool = False) -> Float[Array, " n"]:
        """For each state, the largest of the `sizes` that reach it, free or `held`."""
        reaches, n = np.array(self.links if held else self.drives), len(sizes)
        if reaches.all():
            return jnp.full_like(sizes, jnp.max(sizes))
        blocks = jnp.pad(sizes, (0, -n % self.width)).reshape(-1, self.width).max(1)
        largest = jnp.max(jnp.where(reaches, blocks[None], 0), 1)
        return jnp.broadcast_to(largest[:, None], (len(reaches), self.width)).ravel()[:n]


def _closure(relation: np.ndarray) -> Relation:
    """Warshall's transitive closure."""
    for j in range(len(relation)):
        relation = relation | (relation[:, j, None] & relation[None, j])
    return tuple(map(tuple, relation.tolist()))


def _sets(jaxpr: Jaxpr, args: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The sets of the results, given those of the arguments. One number stands for an array."""
    sets = dict(zip(jaxpr.invars, args, strict=True))

    def read(v: Var | Literal) -> np.ndarray:
        return np.array(0) if isinstance(v, Literal) else sets.get(v, np.array(0))

    for equation in jaxpr.eqns:
        results = _results(equation, [*map(read, equation.invars)])
        sets.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _results(equation: Equation, sets: list[np.ndarray]) -> list[np.ndarray]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return _sets(params["jaxpr"].jaxpr, sets)
    if name in ELEMENTWISE:
        return [functools.reduce(np.bitwise_or, sets)]
    if name in MOVES or name in ("split", "unstack"):
        shapes = (getattr(v.aval, "shape", ()) for v in equation.invars)
        each = [np.broadcast_to(own, shape) for own, shape in zip(sets, shapes, strict=True)]
        if name == "split":
            return np.split(each[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        if name == "unstack":
            return [*np.moveaxis(each[0], params["axis"], 0)]
        return [MOVES[name](*each, **params)]
    # Any other operation may mix all its inputs.
    mixed = np.bitwise_or.reduce(np.concatenate([[0], *map(np.ravel, sets)]))
    return [np.array(mixed)] * len(equation.outvars)
