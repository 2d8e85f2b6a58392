"""The impact of a mechanism that friction wedges as it moves through a singular pose.

At such a pose, as where two balls span a well, some contacts can carry a *self-stress* σ: forces
within their cones that have no resultant, Jᵀ σ = 0. So σ · w is zero at any speeds, and there is
nothing for an ordinary impact to do. But if the motion gives σ · w a rate, no force can remove it.

A time τ later, the self-stress has the resultant τ J̇ᵀ σ. So impulses σ / τ change the speeds by a
finite amount, and under those the contacts stick whatever else they carry. That is the jam that a
time-stepper finds. Its limit is a plastic impact in which they hold as joints do, with the rows

    J + σ (J̇ᵀ σ)ᵀ

in place of J. The size of the second term does not matter, since both must then give no speed.

If the contacts stay wedged, a free force F along J̇ᵀ σ then takes the self-stress F / τ. That is
too large to solve for while τ is negligible, so the flow is given the search's as a *prestress*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._model.linalg import divide, matvec, unit, vecmat
from ..._model.mechanics import Kinematics, Mechanics, PerRow
from ..._model.model import Time, Vector
from ..._model.switches.lifted import Sides
from ..._model.tolerances import loose, negligible
from ..audit import gross
from ..event_sensitivity import HIGHEST_DERIVATIVE
from .rows import Blocks, Rows, Span
from .state import Basis


class Wedge(NamedTuple):
    """The kinematics `here` for the impact, and the blocks that it has `locked`.

    There are none unless the mechanism's own speeds drive it into a wedge.
    """

    here: Kinematics
    locked: Blocks


def self_stress(rows: Rows, basis: Basis) -> PerRow:
    """About that in the forces of a `basis` whose `rows` have had to yield, in the user's units.

    They yield if the pose is singular to a `gross` share, so any other force is about that share
    of the self-stress. The blocks that carry it are told apart half way, in orders of magnitude.
    """
    scaled = basis.forces * rows.units
    shares = divide(scaled, jnp.max(jnp.abs(scaled)))
    carries = jnp.max(jnp.abs(shares), 1, keepdims=True) > gross(scaled) ** 0.5
    return jnp.where(carries, shares / rows.units, 0)


def prestress(rows: Rows, span: Span, basis: Basis) -> PerRow:
    """The self-stress in the forces of a `basis` that a search has found, if there is a gross one.

    A flow has none of its own, since it takes the held rows to have no more than their `span`.
    """
    forces = basis.forces * rows.units
    stress = _without_resultant(rows, span, basis.held, forces)
    is_gross = jnp.max(jnp.abs(stress)) > gross(forces) * jnp.max(jnp.abs(forces))
    return jnp.where(is_gross, stress / rows.units, 0)


def wedged(
    mechanics: Mechanics, here: Kinematics, stress: PerRow, t: Time, x: Vector, sides: Sides
) -> Wedge:
    """That of the kinematics `here`, whose self-stress is near `stress`. It is zero for none."""
    none = jnp.zeros(mechanics.blocks, bool)
    return lax.cond(
        jnp.any(stress != 0),
        lambda: _wedged(mechanics, here, stress, t, x, sides),
        lambda: Wedge(here, none),
    )


def _wedged(
    mechanics: Mechanics, here: Kinematics, stress: PerRow, t: Time, x: Vector, sides: Sides
) -> Wedge:
    own, locked = mechanics.coordinates, jnp.any(stress != 0, 1)
    rows = Rows.of(here, mechanics.friction, locked)
    rubs = (jnp.arange(mechanics.rows) == 0)[None] | (rows.friction > 0)[:, None]
    # Rows that yield by `loose` give way grossly where a pivot is under `loose` / `gross`.
    held, least = locked[:, None] & rubs, 16 * loose(x) / gross(x)
    span = Span.of(lax.stop_gradient(rows), held, own.dof, least / negligible(x))
    exact = _without_resultant(rows, span, held, stress * rows.units)
    sigma = unit(exact.ravel()).reshape(exact.shape)

    along = jnp.ones_like(t), own.in_state(x, dq=own.rates(own.q(x), own.v(x)))
    rates = jax.jvp(lambda t, x: mechanics.at(t, x, sides), (t, x), along)[1]
    forces = sigma / rows.units
    resultant = vecmat(forces.ravel(), rates.jacobian.reshape(-1, own.dof))
    pattern = sigma * rows.units * divide(1, _length(resultant * rows.per_dof))
    speeds = here.speeds + pattern * jnp.sum(forces * rates.speeds)
    jacobian = here.jacobian + pattern[:, :, None] * resultant[None, None]

    # Surfaces that close in, or that ask for more speed than there is, crush the mechanism instead.
    before, after = (jnp.abs(jnp.sum(forces * each)) for each in (here.speeds, speeds))
    size = _length(own.v(x) / rows.per_dof)
    driven: Bool[Array, ""] = (before <= gross(x) * size) & (after <= 2 * size)
    driven &= (after > 2 * before + loose(x) ** 0.5 * size) & (_length(exact) > 0.5)
    driven &= jnp.any(locked & ~mechanics.bilateral)
    changed = here._replace(
        speeds=jnp.where(driven, speeds, here.speeds),
        jacobian=jnp.where(driven, jacobian, here.jacobian),
    )
    return Wedge(changed, locked & driven)


def _without_resultant(
    rows: Rows, span: Span, held: Bool[Array, "blocks rows"], forces: PerRow
) -> PerRow:
    """What is left of the `forces` on the `held` rows, once springs in their `span` balance them.

    Each pass after the first gives one order of derivative.
    """

    def balanced(now: PerRow, _: None) -> tuple[PerRow, None]:
        springs = rows.stiffness * rows.speeds(matvec(span.inverse, rows.generalised(now)))
        return now - jnp.where(held, springs, 0), None

    return lax.scan(balanced, jnp.where(held, forces, 0), length=1 + HIGHEST_DERIVATIVE)[0]


def _length(values: Array) -> Array:
    """That of all the `values`, as a constant to a derivative."""
    return jnp.sqrt(jnp.sum(lax.stop_gradient(values) ** 2))
