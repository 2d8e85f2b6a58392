"""Finds where the derivative of a relaxed run is wrong however short its steps are."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.differentiated import is_differentiated
from .._jax.tree import Tree
from .._model.linalg import divide
from .._model.model import Index, Model, Time, Vector
from .._model.tolerances import negligible
from .charts import Charts

# A guard that jumps by less than this share of ε moves the state by less than the strip itself
# does, so the time of such a jump adds only O(ε) to a derivative.
LEAST_LEAP = 1 / 8

Doubts = dict[str, Time]  # The first time of each kind that the model can have, or infinity.


def none_yet(t: Time, **possible: bool) -> Doubts:
    """The doubts at the start, of the kinds that are `possible`."""
    return {kind: jnp.full_like(t, jnp.inf) for kind, can in possible.items() if can}


def raised(doubts: Doubts, kind: str, flag: Bool[Array, ""], t: Time) -> Doubts:
    """`doubts` with `kind` from the time `t` on, if `flag` holds."""
    earliest = jnp.minimum(doubts[kind], lax.stop_gradient(t))
    return doubts | {kind: jnp.where(flag, earliest, doubts[kind])}


class Leaps(Tree):
    """The jumps in the guards of `model`. The scheme reads guards at the ends of steps, so the time
    of a jump has no derivative.

    That is right for a jump at a fixed time, such as that of a sawtooth. It is wrong if the time
    depends on the state, or on a parameter that is differentiated, which `retimed` says.
    """

    model: Model
    retimed: Bool[Array, ""]

    @staticmethod
    def of(model: Model, x: Vector) -> "Leaps | None":
        """None if no guard can jump."""
        discontinuities = [
            owner.discontinuities
            for owner in (*model.edges, model.surfaces)
            if owner and owner.discontinuities
        ]
        if not discontinuities:
            return None
        x = lax.stop_gradient(x)
        return Leaps(
            model,
            is_differentiated(
                [discontinuity(jnp.zeros_like(x[0]), x) for discontinuity in discontinuities]
            ),
        )

    def missed(
        self,
        guards: Callable[[Model, Time, Vector], Array],
        mode: Index,
        start: tuple[Time, Vector],
        end: tuple[Time, Vector],
        changes: Float[Array, " guards"],
    ) -> Bool[Array, ""]:
        """Whether one of `guards` jumps in a step, at a time that ought to have a derivative.

        `changes` are those of their depths, in units of ε, and zero where they have no effect.
        """
        model, start, end = lax.stop_gradient((self.model, start, end))
        suspects, chord = jnp.abs(changes) > LEAST_LEAP, (end[0] - start[0], end[1] - start[1])

        def look() -> Bool[Array, ""]:
            (before, early), (after, late) = (
                jax.jvp(lambda t, x: guards(model, t, x), point, chord) for point in (start, end)
            )
            # Over one step a continuous guard changes by no more than its steeper end says, even
            # at a kink. Twice that leaves room for its curvature.
            jumps = jnp.abs(after - before) > 2 * jnp.maximum(jnp.abs(early), jnp.abs(late))
            here, there = (model.discontinuity_values(mode, end[0], x) for x in (start[1], end[1]))
            return jnp.any(suspects & jumps) & (self.retimed | jnp.any(here != there))

        return lax.cond(jnp.any(suspects), look, lambda: jnp.array(False))


def can_creep(model: Model) -> bool:
    """Whether it has a pair of edges without resets, between which the state could stick."""
    return any(
        edge.reset is None and back.reset is None
        for edge in model.edges
        for back in model.returns(edge)
    )


def creeps(charts: Charts, edge: Index, t: Time, x: Vector, piece: Index) -> Bool[Array, ""]:
    """Whether a state that slides on the guard of `edge` from `x` has an entry that only creeps.

    Such an entry has no rate on the guard, but has one a strip's width away, as the position of a
    stuck block does. The blend reads its two fields on opposite sides of the guard, and gives that
    entry a rate of O(ε) whose sign is opposite to that of the force.
    """
    model, here = charts.model, charts.gauge(edge, t, x)
    source = model.of_guard(lambda edge: edge.source, edge).astype(jnp.int32)
    modes, x = (
        jnp.stack([source, jnp.maximum(charts.target(edge), 0)]),
        x - here.depth * here.normal,
    )

    def sliding(t: Time, x: Vector) -> tuple[Vector, Vector, Time]:
        """Filippov's field, the size of its terms, and the time in which a strip settles."""
        near, far = lax.map(lambda mode: model.field(mode, t, x, piece), modes)
        gap = here.rate(near) - here.rate(far)
        field = near + divide(here.rate(near), gap) * (far - near)
        return field, jnp.abs(near) + jnp.abs(far), divide(charts.eps, gap)

    def visit(
        point: tuple[Time, Vector], offset: Array
    ) -> tuple[tuple[Time, Vector], tuple[Vector, Vector]]:
        field, size, delay = sliding(point[0], point[1] + offset * charts.eps * here.normal)
        return (point[0] + delay, point[1] + delay * field), (field, size)

    # The second point on the guard tells a rate that stays zero from one that passes through it.
    fields, sizes = lax.scan(visit, (t, x), jnp.array([0, 0, 1], x.dtype))[1]
    now, later, beside = fields
    still = jnp.maximum(jnp.abs(now), jnp.abs(later)) <= negligible(x) ** 0.5 * jnp.abs(beside)
    return jnp.any(still & (jnp.abs(beside) > negligible(x) * sizes[-1]))
