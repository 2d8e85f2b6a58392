"""Saves the rows at given times that an advance has passed.

Each row is a shorter step from where the advance began. Where a step of free flight holds more rows
than its table would have nodes, it is tabulated as for dense output, and the rows are read from
that in blocks. The forces of a guard are less smooth than the state, so they are never tabulated.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._jax.arrays import at
from .._jax.loop import Write, store
from .._model.execution import Execution, Point
from .._model.model import Index, Time
from .dense import has_length, nodes, series, summed

# The rows that are read from a table at once. A buffer has so many to spare, since the last block
# of a step also fills rows that are not due, which are written again later.
BLOCK = 16

Times = Float[Array, " rows"]


def entry_or_inf(times: Times, index: Index) -> Time:
    """`times[index]`, or infinity beyond the last."""
    if len(times) == 0:
        return jnp.full((), jnp.inf, times.dtype)
    return jnp.where(index < len(times), at(times, index), jnp.inf)


class Passed(NamedTuple):
    """An advance from `state` to the time `end`, on a `piece` of the control."""

    execution: Execution
    state: PyTree
    piece: Index
    end: Time
    order: int

    def saved(
        self, times: Times, horizon: Time, row: Index, points: Point, degree: int | None
    ) -> tuple[Index, Point]:
        """The next row and the `points`, once the `times` from `row` up to `horizon` are saved.

        A table would have this `degree`. With None there is none. It has no reverse mode.
        """
        origin = self.execution.point(self.state)
        start, end = lax.stop_gradient((origin.t, self.end))
        shares, tabulates = jnp.asarray(nodes(degree or 1), start.dtype), jnp.array(False)

        def is_due(row: Index) -> Array:
            return entry_or_inf(times, row) < horizon

        if degree is not None:
            tabulates = is_due(row + len(shares)) & ~origin.on_guard & has_length(start, end)

        # The nodes and the rows are sampled in one place, so that the step is compiled once. The
        # first node needs a step only for its derivative, since the time of `state` may have one.
        def sample(loop: tuple[Index, Array, Index, Point]) -> tuple[Index, Array, Index, Point]:
            node, xs, row, points = loop
            share = at(shares, node)
            t = jnp.where(tabulates, (1 - share) * start + share * end, entry_or_inf(times, row))
            point = self.execution.sample(self.state, t, self.piece, self.order)
            points = store(points, Write(~tabulates, row, point))
            xs = jnp.concatenate([xs[1:], point.x[None]])
            return node + 1, xs, jnp.where(tabulates, row, row + 1), points

        _, xs, row, points = lax.while_loop(
            lambda loop: jnp.where(tabulates, loop[0] < len(shares), is_due(loop[2])),
            sample,
            (jnp.int32(self.order == 0), jnp.tile(origin.x, (len(shares), 1)), row, points),
        )
        if degree is None:
            return row, points
        terms = lax.cond(tabulates, series, lambda xs: xs, xs)
        padded = jnp.pad(times, (0, BLOCK), constant_values=jnp.inf)

        def read(loop: tuple[Index, Point]) -> tuple[Index, Point]:
            row, points = loop
            ts = lax.dynamic_slice_in_dim(padded, row, BLOCK, allow_negative_indices=False)
            due = ts < horizon

            def point_at(t: Time) -> Point:
                return replace(origin, t=t, x=summed(terms, (t - start) / (end - start)))

            def into(rows: Array, block: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(
                    rows, block, row, 0, allow_negative_indices=False
                )

            block = jax.vmap(point_at)(jnp.where(due, ts, start))
            return row + jnp.sum(due, dtype=jnp.int32), jax.tree.map(into, points, block)

        return lax.while_loop(lambda loop: is_due(loop[0]), read, (row, points))
