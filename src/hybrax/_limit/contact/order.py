"""Whether the outcome of impacts that are nearly simultaneous depends on their order.

The contacts in question are those that strike within a short window of time, and those that are
open by so little that the first impact could close them far sooner. They are struck all at once,
one at a time in the order of the list, and one at a time in the opposite order.

Contacts that held rows have tied together are not in question. A die that tips over an edge lands
on two corners at once, and bounces on pairs of them, and no change of its start would part those.
Nothing here is differentiated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._jax.arrays import first, only
from ..._model.mechanics import Mechanics, PerRow
from ..._model.model import Index, Scalar
from ..._model.tolerances import loose, rounding
from ..audit import gross
from .complementarity import Problem, search
from .flow import largest
from .impacts import with_restitution
from .rows import Blocks, Change, Rows, Span, joined
from .state import Basis, ContactSet
from .touch import Touch

# A sequence of single impacts is followed this far. What is then left to do counts as its error.
MOST_IMPACTS = 64
# Two outcomes differ if they do so by this share of what the impacts change.
DIFFERENT = 1e-3
# The share of the window in which the first impact must close an open gap. The last bounces of a
# Zeno sequence are that low for long, and an impact among them is no coincidence.
SLIVER = 1e-3
AT_ONCE, FORWARDS, BACKWARDS = range(3)


class _Sequence(NamedTuple):
    """The `speeds` of the rows after so many `impacts`, which have changed v by `change`."""

    speeds: PerRow
    change: Change
    closed: Blocks
    impacts: Index


def order_matters(
    mechanics: Mechanics,
    touch: Touch,
    rows: Rows,
    contacts: ContactSet,
    window: Scalar,
    elastic: Array,
) -> Bool[Array, ""]:
    """Whether it does within this `window`, after a flow with these `contacts`.

    The impact of all at once has its restitution if it is `elastic`.
    """
    speeds, gaps = touch.here.speeds / rows.units, touch.here.gaps / rows.units[:, 0]
    lasting = (contacts.basis.pushes | contacts.unloaded) & touch.touching
    near = touch.touching | (gaps <= -window * speeds[:, 0])
    # Softer impacts than this are the end of a Zeno sequence, and change nothing that shows.
    soft = gross(window) * largest(touch.size / rows.units, near)
    strikes = near & (speeds[:, 0] < -soft) & ~mechanics.bilateral
    hardest = largest(speeds[:, :1], strikes)
    near |= gaps <= SLIVER * window * hardest
    involved = strikes | (near & ~lasting & (speeds[:, 0] <= soft))

    def due(speeds: PerRow) -> Blocks:
        return near & (speeds[:, 0] < -DIFFERENT / MOST_IMPACTS * hardest)

    def outcome(order: Index) -> _Sequence:
        def next_impact(now: _Sequence) -> _Sequence:
            closing = due(now.speeds)
            last = len(closing) - 1 - first(closing[::-1])
            own = only(jnp.where(order == BACKWARDS, last, first(closing)), len(closing))
            own = jnp.where(order == AT_ONCE, closing, own)
            used = now.closed & (jnp.abs(now.speeds[:, 0]) <= loose(soft) ** 0.5 * hardest)
            used |= own | (near & (order == AT_ONCE)) | mechanics.bilateral
            b = with_restitution(mechanics, now.speeds, own & (elastic | (order != AT_ONCE)))
            problem = Problem.of(mechanics, rows, b, hardest, used)
            change = search(problem, contacts.basis._replace(pushes=used, sticks=used)).change
            after = now.speeds + rows.speeds(change)
            return _Sequence(after, now.change + change, used, now.impacts + 1)

        return lax.while_loop(
            lambda now: jnp.any(due(now.speeds)) & (now.impacts < MOST_IMPACTS),
            next_impact,
            _Sequence(speeds, jnp.zeros_like(rows.per_dof), lasting, jnp.int32(0)),
        )

    def differ() -> Array:
        ends = lax.map(outcome, jnp.arange(3, dtype=jnp.int32))
        unfinished = jnp.max(jnp.where(near[None], -ends.speeds[:, :, 0], 0))
        allowed = DIFFERENT * jnp.max(jnp.abs(ends.change)) + MOST_IMPACTS**0.5 * unfinished + soft
        return jnp.max(jnp.ptp(ends.change, 0)) > allowed

    def test() -> Array:
        tied = contacts.basis._replace(pushes=contacts.tied[:, 0], sticks=contacts.tied[:, 1])
        held = tied.held | (contacts.basis.held & lasting[:, None])
        both = jnp.stack([held, joined(held[:, 0] | involved, held[:, 1:])])
        ranks = lax.map(lambda own: Span.of(rows, own, len(rows.mass)).rank, both)
        return lax.cond(ranks[1] > ranks[0] + 1, differ, lambda: jnp.array(False))

    return lax.cond(jnp.any(strikes) & (jnp.sum(involved) > 1), test, lambda: jnp.array(False))


def merges_clatter(
    mechanics: Mechanics, touch: Touch, rows: Rows, basis: Basis, since: Scalar
) -> Bool[Array, ""]:
    """Whether an impact with this `basis` takes some impacts of a clatter for one, but not all.

    A gap that it counts as touching would strike later if it is over its rounding, and not small
    beside its travel `since` the last impact. With friction the outcome then keeps a trace of the
    order, which shows if another gap is almost as small, and the clatter goes on.
    """
    gaps, extent = touch.here.gaps, touch.extent
    least = jnp.maximum(4 * rounding(since) * extent, -gross(since) * since * touch.rising)
    merged = touch.closing & ~mechanics.bilateral & (gaps > least)
    left_out = ~touch.touching & (gaps < loose(since) * extent)
    rubs = basis.pushes & mechanics.rough & (rows.friction > 0)
    return jnp.any(merged) & jnp.any(left_out) & jnp.any(rubs)
