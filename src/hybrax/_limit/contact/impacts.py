"""Newton's law of impact: the impulses of a known basis, with their derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._model.mechanics import Mechanics, PerRow
from ..._model.model import Time, Vector
from ..._model.switches.lifted import Sides
from ..._model.tolerances import loose
from ..audit import gross
from ..event_sensitivity import HIGHEST_DERIVATIVE
from .flow import largest, magnitudes_in
from .forces import Equations, forces_of, solve
from .rows import Blocks, Rows, joined
from .state import ContactSet
from .wedges import wedged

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
    basis, own = contacts.basis, mechanics.coordinates
    here = wedged(mechanics, mechanics.at(t, x, sides), contacts.stress, t, x, sides).here
    rows = Rows.of(here, mechanics.friction, basis.pushes)
    equations = Equations(
        rows, basis, with_restitution(mechanics, here.speeds, contacts.bounces) / rows.units
    )
    if mechanics.cones.any():
        equations = equations._replace(turn=basis.slips & mechanics.cones, lead=0 * basis.headings)
    rough = contacts.kick / rows.per_dof
    solution, _, converged = solve(equations, own.dof, HIGHEST_DERIVATIVE, rough)
    size = largest(magnitudes_in(here, here.speeds, own.v(x)) / rows.units, basis.pushes)
    allowed = AGREEMENT * jnp.max(jnp.abs(rough)) + loose(x) ** 0.5 * size
    exact = converged & (jnp.max(jnp.abs(solution.change - rough)) <= allowed)
    change = jnp.where(exact, solution.change, rough)
    # The work of the impulses, as seen from the surfaces.
    impulses = forces_of(equations, solution)
    work = jnp.sum(impulses * (here.speeds / rows.units + rows.speeds(change) / 2))
    gains = work > loose(x) * jnp.sum(jnp.abs(impulses)) * size
    return Impact(x + own.in_state(x, dv=rows.per_dof * change), gains, exact)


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
