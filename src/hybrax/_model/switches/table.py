"""The switches of all the callbacks of each mode, side by side in slots of their own."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..model import BoundEdge, Index, Mode, Model, Surfaces, Time, Vector, choose, lookup
from .lifted import Lifted, Sides, crossed

_PADDING = {"entry": -1, "factor": 1, "offset": 0, "line": "unknown"}


def table(model: Model, fact: str) -> np.ndarray:
    """One of `Switching.facts`, with a row for each mode and a column for each switch.

    The further fact "guarded" says that a switch is in a guard or a surface, and not in the field.
    """

    def row(mode: int) -> list[object]:
        entries: list[object] = []
        for part, owner in model.parts(mode):
            own = part.switching.facts.get(fact, np.full(part.count, owner is not None))
            if fact == "entry":  # It is an index, which counts from the start of the row.
                own = own + len(entries)
            elif fact == "holds":  # Only a switch of the field can be slid on.
                own = own & (owner is None)
            entries += own.tolist()
        return entries + [_PADDING.get(fact, False)] * (model.switches - len(entries))

    return np.array([*map(row, range(len(model.fields)))], type(_PADDING.get(fact, False)))


def sources(model: Model) -> tuple[str, ...]:
    """The lines of source that hold switches."""
    resets = [
        edge.lifted_reset.switching.facts["line"] for edge in model.edges if edge.lifted_reset
    ]
    return tuple(dict.fromkeys(map(str, np.concatenate([table(model, "line").ravel(), *resets]))))


def lines(model: Model) -> np.ndarray:
    """For each mode and switch, its line among the `sources`."""
    return np.vectorize(sources(model).index, [np.int32])(table(model, "line"))


def across(model: Model, mode: Mode, switch: Index) -> Sides:
    """The sides once `switch` is crossed."""
    names = ("entry", "factor", "offset", "sign", "dependent")
    return crossed(
        mode.sides, switch, {name: lookup(table(model, name), mode.number) for name in names}
    )


def gathered(
    model: Model,
    mode: Mode,
    t: Time,
    x: Vector,
    piece: Index,
    function: Callable[..., Array],
    padding: Array,
) -> Array:
    """`function(lifted, own, owner, *args)` of each part of `mode`, joined.

    `own` picks the part's entries from a vector of switches, and `args` are its arguments.
    """

    def result(number: int, part: Lifted, owner: BoundEdge | Surfaces | None) -> Array:
        args = (t, x) if owner else (t, x, piece, mode.signs.astype(x.dtype))
        return function(part, lambda vector: model.sides_of(number, owner, vector), owner, *args)

    def row(number: int) -> Array:
        parts = [result(number, *pair) for pair in model.parts(number)]
        return jnp.concatenate([*parts, jnp.full(model.switches - sum(map(len, parts)), padding)])

    return choose(mode.number, [lambda j=j: row(j) for j in range(len(model.fields))])
