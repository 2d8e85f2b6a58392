"""Newton's law of impact: its impulses, and whether the order of simultaneous ones matters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._jax.arrays import first, only
from ..._model.mechanics import Mechanics, PerRow
from ..._model.model import Index, Scalar, Time, Vector
from ..._model.switches.lifted import Sides
from ..._model.tolerances import loose
from ..audit import gross
from ..event_sensitivity import HIGHEST_DERIVATIVE
from .complementarity import Problem, search
from .flow import largest, magnitudes_in
from .forces import Equations, forces_of, solve
from .rows import Blocks, Rows, Span, joined
from .state import Basis, ContactSet
from .touch import Touch

# A sequence of single impacts is followed this far. What is then left to do counts as its error.
MOST_IMPACTS = 32
# Two outcomes differ if they do so by this share of what the impacts change.
DIFFERENT = 1e-2
# The exact impulses must agree with those of the search to this share, which a jam may cost.
AGREEMENT = 0.1


class Impact(NamedTuple):
    """The state `x` after one, whether it `gains` energy, and whether its impulses are `exact`."""

    x: Vector
    gains: Bool[Array, ""]
    exact: Bool[Array, ""]


def with_restitution(mechanics: Mechanics, speeds: PerRow, bounces: Blocks) -> PerRow:
    """The term b of an impact: each contact that `bounces` must leave at e times its speed."""
    rebound = jnp.where(bounces, mechanics.restitution * speeds[:, 0], 0)
    return joined(speeds[:, 0] + rebound, speeds[:, 1:])


def impact(mechanics: Mechanics, contacts: ContactSet, t: Time, x: Vector, sides: Sides) -> Impact:
    """That whose basis is in `contacts`, with its derivatives."""
    here, basis, own = mechanics.at(t, x, sides), contacts.basis, mechanics.coordinates
    rows = Rows.of(here, mechanics.friction, basis.pushes)
    equations = Equations(
        rows, basis, with_restitution(mechanics, here.speeds, contacts.bounces) / rows.units
    )
    if mechanics.cones.any():
        equations = equations._replace(turn=basis.slips & mechanics.cones, lead=0 * basis.headings)
    solution = solve(equations, own.dof, HIGHEST_DERIVATIVE)[0]
    rough = contacts.kick / rows.per_dof
    size = largest(magnitudes_in(here, here.speeds, own.v(x)) / rows.units, basis.pushes)
    allowed = AGREEMENT * jnp.max(jnp.abs(rough)) + loose(x) ** 0.5 * size
    exact = jnp.max(jnp.abs(solution.change - rough)) <= allowed
    change = jnp.where(exact, solution.change, rough)
    # The work of the impulses, as seen from the surfaces.
    impulses = forces_of(equations, solution)
    work = jnp.sum(impulses * (here.speeds / rows.units + rows.speeds(change) / 2))
    gains = work > loose(x) * jnp.sum(jnp.abs(impulses)) * size
    return Impact(x + own.in_state(x, dv=rows.per_dof * change), gains, exact)


class _Sequence(NamedTuple):
    speeds: PerRow
    change: Array
    count: Index


def order_matters(
    mechanics: Mechanics, touch: Touch, rows: Rows, lasting: Basis, window: Scalar
) -> Bool[Array, ""]:
    """Whether contacts strike within a `window` of time, and the outcome depends on which is first.

    It takes them one at a time, in the order of the list and in the opposite one. Those that the
    `lasting` contacts make strike together, as two corners of a box that tips over an edge, are not
    in doubt: no change of the start would part them. Nothing here is differentiated.
    """
    speeds, still = touch.here.speeds / rows.units, (touch.still / rows.units)[:, 0]
    near = touch.touching | (touch.here.gaps <= -window * touch.rising)
    # Softer impacts than this are the end of a Zeno sequence, and change nothing that shows.
    soft = gross(window) * largest(touch.size / rows.units, near)
    strike = near & (speeds[:, 0] < -soft) & ~mechanics.bilateral
    scale, rough = largest(speeds, near), jnp.asarray(mechanics.rough)

    def due(speeds: PerRow) -> Blocks:
        return near & (speeds[:, 0] < -(DIFFERENT**2) * scale)

    def outcome(backwards: Array) -> _Sequence:
        def next_impact(now: _Sequence) -> _Sequence:
            closing = due(now.speeds)
            last = len(closing) - 1 - first(closing[::-1])
            own = only(jnp.where(backwards, last, first(closing)), len(closing))
            used = own | (
                touch.resting & (jnp.abs(now.speeds[:, 0]) <= still + loose(scale) ** 0.5 * scale)
            )
            used |= mechanics.bilateral
            b = with_restitution(mechanics, now.speeds, own)
            problem = Problem(rows, b, scale, used, jnp.asarray(mechanics.bilateral), rough)
            change = search(problem, lasting._replace(pushes=used, sticks=used)).change
            return _Sequence(now.speeds + rows.speeds(change), now.change + change, now.count + 1)

        return lax.while_loop(
            lambda now: jnp.any(due(now.speeds)) & (now.count < MOST_IMPACTS),
            next_impact,
            _Sequence(speeds, jnp.zeros_like(rows.per_dof), jnp.int32(0)),
        )

    def differ() -> Array:
        ends = lax.map(outcome, jnp.array([False, True]))
        unfinished = jnp.max(jnp.where(near[None], -ends.speeds[:, :, 0], 0))
        allowed = DIFFERENT * jnp.max(jnp.abs(ends.change)) + MOST_IMPACTS**0.5 * unfinished + soft
        return jnp.max(jnp.abs(ends.change[0] - ends.change[1])) > allowed

    def test() -> Array:
        held = lasting.held & touch.resting[:, None]
        both = jnp.stack([held, held | joined(strike, held[:, 1:])])
        ranks = lax.map(lambda own: Span.of(rows, own, len(rows.mass)).rank, both)
        return lax.cond(ranks[1] > ranks[0] + 1, differ, lambda: jnp.array(False))

    return lax.cond(jnp.sum(strike) > 1, test, lambda: jnp.array(False))


@jax.jit
def lists_gap_twice(mechanics: Mechanics, t: Time, x: Vector) -> Bool[Array, ""]:
    """Whether two contacts with one tangent each have the same gap, and tangents that differ."""
    here, dof = mechanics.at(t, x), mechanics.coordinates.dof
    # Rows that agree in one oblique direction agree in all.
    oblique = jnp.sqrt(jnp.arange(2, dof + 2, dtype=x.dtype) + 0.5)
    normals, tangents = here.jacobian[:, 0], here.jacobian[:, 1]
    marks = jnp.stack([here.gaps, normals @ oblique])
    sizes = jnp.stack([jnp.abs(here.gaps), jnp.abs(normals) @ oblique])
    same = jnp.all(jnp.abs(marks[:, None] - marks[:, :, None]) <= loose(x) * sizes[:, None], 0)
    slopes = jnp.abs(tangents @ oblique) / jnp.sqrt(jnp.sum(tangents**2, 1))
    planar = mechanics.rough & ~mechanics.cones & (mechanics.friction > 0)
    turned = jnp.abs(slopes[None] - slopes[:, None]) > gross(x)
    return jnp.any(same & turned & planar[None] & planar[:, None])
