"""Finds the boundary on which a reset lands, each time a strip is entered.

A blend can hold the state in its strip, which is right only if the target mode would send it
back. So where no edge leads back, a boundary counts only if the target's field leaves it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._model.geometry import estimated_magnitudes
from .._model.model import END, Index, Time, Vector
from .charts import FEW, FIRST_FACE, GIVEN, NOWHERE, ONWARD, Charts
from .depth import Gauge, Scalar

# A landing this near a boundary, as a share of ε, is on it for all that the strip can tell.
NEAR = 1 / 8
# The slope between a boundary and the image of a guard that lies in it, left by rounding.
PARALLEL = 1e-3
# A field that leaves a boundary at less than this share of the incoming speed would keep the
# state in the strip for too long, or for ever.
TRANSVERSAL = 1 / 16


class Landing(NamedTuple):
    """An arrival, and the speeds into the strip under the source's field and the target's."""

    arrival: Index
    incoming: Scalar
    outgoing: Scalar


def find_landing(charts: Charts, edge: Index, t: Time, x: Vector, piece: Index) -> Landing:
    """Where `edge` lands from a state `x` near its guard."""
    model = charts.model

    def project(_: Index, x: Vector) -> Vector:
        depth, normal, _ = charts.gauge(edge, t, x)
        return x - depth * normal

    x = lax.fori_loop(0, 2, project, x)
    here = charts.gauge(edge, t, x)
    source, target = (
        model.of_guard(lambda e: e.source, edge).astype(jnp.int32),
        jnp.maximum(charts.target(edge), 0),
    )
    y, pull = jax.vjp(lambda x: model.reset(edge, t, x), x)
    before, after = lax.map(
        lambda at: model.field(at[0], t, at[1], piece),
        (jnp.stack([source, target]), jnp.stack([x, y])),
    )
    incoming = here.rate(before)
    found = Landing(jnp.int32(NOWHERE), incoming, incoming)
    if not charts.blending:
        return found
    in_space = jnp.any(here.normal != 0)

    def holds_image(boundary: Gauge) -> Bool[Array, ""]:
        """Whether the guard around x lands in `boundary`, and does not merely cut it at y."""
        (slope,) = pull(boundary.normal)
        along = slope - here.normal * jnp.sum(slope * here.normal)
        parallel = jnp.sum(along**2) <= PARALLEL**2 * jnp.maximum(jnp.sum(slope**2), 1)
        near = jnp.abs(boundary.depth) <= NEAR * charts.eps
        return in_space & jnp.any(boundary.normal != 0) & near & parallel

    def prefer(found: Landing, fits: Array, arrival: Array | int, outgoing: Scalar) -> Landing:
        arrival = jnp.where(fits, jnp.asarray(arrival, jnp.int32), found.arrival)
        return Landing(arrival, incoming, jnp.where(fits, outgoing, found.outgoing))

    # Later candidates take precedence over earlier ones.
    if model.faces:
        faces = charts.faces(target, y)
        speeds = -jax.vmap(lambda face: face.rate(after))(faces)
        fits = jax.vmap(holds_image)(faces) & (speeds > TRANSVERSAL * jnp.abs(incoming))
        face = jnp.argmax(fits).astype(jnp.int32)
        found = prefer(found, jnp.any(fits), FIRST_FACE - face, speeds[face])

    onward = here.rate(after)
    no_reset = model.of_guard(lambda e: e.reset is None, edge)
    found = prefer(found, no_reset & (onward > TRANSVERSAL * jnp.abs(incoming)), ONWARD, onward)

    enabled = model.enabled(target, t, y) > 0

    def try_partner(slot: Index, found: Landing) -> Landing:
        partner = model.guards_of(target)[slot]
        there = charts.gauge(partner, t, y)
        returns = jnp.abs(charts.gauge(edge, t, model.reset(partner, t, y)).depth)
        # A walker lands on its own guard and passes on through it, since it is disabled there.
        passes = ~enabled[slot] & (there.rate(after) > PARALLEL * jnp.abs(incoming))
        fits = (partner >= 0) & (charts.target(partner) == source) & holds_image(there)
        fits &= ~charts.passes(partner)
        fits &= (returns <= NEAR * charts.eps) & ~passes & ((found.arrival < 0) | (partner == edge))
        return prefer(found, fits, partner, -there.rate(after))

    def try_if_near(slot: Index, found: Landing) -> Landing:
        return lax.cond(near[slot], try_partner, lambda _, found: found, slot, found)

    if model.slots > FEW:
        slopes = estimated_magnitudes(lambda t, y: model.guard_values(target, t, y), t, y)
        near = jnp.abs(model.guard_values(target, t, y)) <= charts.eps * slopes(0 * t, 0 * y + 16)
    found = lax.fori_loop(0, model.slots, try_if_near if model.slots > FEW else try_partner, found)

    if any(e.arrival for e in model.edges):
        given = model.of_guard(lambda e: e.arrival is not None, edge)
        normal = charts.given_normal(edge, t, y)
        found = prefer(found, given & in_space, GIVEN, -jnp.sum(normal * after))
    return prefer(found, (charts.target(edge) == END) | charts.passes(edge), NOWHERE, incoming)
