"""Motion on a set of guards: the multipliers, the field, and the projection that stops drift."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import at, only
from .._model.geometry import linearise
from .._model.linalg import divide, matvec, vecmat
from .._model.model import Time, Vector
from .._model.tolerances import loose, negligible, rounding
from .guard_jet import GuardJet
from .guard_model import GuardModel, Rows
from .partners import directions
from .singular import active_jet
from .state import ACTIVE, ActiveSet, Flags, Values

MOST_NEWTON_STEPS = 60
# A field that is this much flatter in λ than its chord gives Newton's method no direction.
FLAT = 1e-3


class Constrained(NamedTuple):
    """The motion f + Σ λᵢ dᵢ that keeps cᵢ = 0 for each active guard, where cᵢ is gᵢ or ġᵢ.

    `near` is ċᵢ if guard i alone lets go, and `far` is −ċᵢ if the state passes to its far side.
    They are multiples of λᵢ and 1 − λᵢ without their poles, and both are positive while it holds.
    """

    velocity: Vector
    multipliers: Values
    near: Values
    far: Values
    noise: Values  # The rounding error of `near` and `far`.
    projected: Vector


def constrained_at(
    model: GuardModel, active_set: ActiveSet, t: Time, x: Vector
) -> tuple[Constrained, GuardJet]:
    """The constrained motion at a point, which is first lifted onto the guards it rests on."""
    resting = active_set.tangent & active_set.active

    def lifted() -> Vector:
        # No direction dᵢ moves a resting state across its guard, so this goes along the normals.
        g, _, g_x = linearise(lambda t, x: model.guards(active_set.mode, t, x), t, x)
        normals = jnp.where(resting[:, None], model.moving(g_x), 0)
        table, kept = eliminate(normals @ normals.T, [g], resting, resting, jnp.sum(normals**2, 1))
        return x - vecmat(jnp.where(kept, table[:, -1], 0), normals)

    if model.capabilities.pairs:
        curved = jnp.any(resting)
        jet = active_jet(model, active_set, t, lax.cond(curved, lifted, lambda: x), curved)
    else:
        jet = active_jet(model, active_set, t, lifted(), True)
    return constrained(model, active_set, jet, directions(model, active_set, jet)), jet


def constrained(
    model: GuardModel, active_set: ActiveSet, jet: GuardJet, directions: Rows
) -> Constrained:
    """The constrained motion, given the directions dᵢ."""
    if model.capabilities.affine:
        return _solve(active_set, jet, jet.f, directions)
    return _equivalent_control(model, active_set, jet, directions)


def _solve(active_set: ActiveSet, jet: GuardJet, f: Vector, directions: Rows) -> Constrained:
    active, tangent, slots = active_set.active, active_set.tangent, len(jet.g)
    held = active_set.status == ACTIVE
    normals = jnp.where(active[:, None], jnp.where(tangent[:, None], jet.rate_x, jet.g_x), 0)
    in_time = jnp.where(active, jnp.where(tangent, jet.rate_t, jet.g_t), 0)
    size = matvec(jnp.abs(normals), jnp.abs(f)) + jnp.abs(in_time)
    reach = jnp.sum(jnp.abs(normals * directions), 1)
    drift = jnp.where(active, jnp.where(tangent, jet.rate, jet.g), 0)

    table, kept = eliminate(
        normals @ directions.T,
        [in_time + matvec(normals, f), drift],
        active,
        held,
        reach + jnp.where(active_set.impact, 0, size),
    )
    multipliers = jnp.where(kept, -table[:, slots], 0)
    # A guard that the others already determine has no multiplier, and keeps its residual ċ.
    residual = jnp.where(kept, 0, table[:, slots])
    diagonal = jnp.sum(jnp.where(jnp.eye(slots, dtype=bool), table[:, :slots], 0), 1)
    stiffness = jnp.where(kept, divide(-1, diagonal), 0)
    far = (1 - multipliers) * stiffness - residual
    velocity = f + vecmat(multipliers, directions)
    return Constrained(
        velocity=velocity,
        multipliers=multipliers,
        near=multipliers * stiffness + residual,
        far=jnp.where(active_set.impact & (stiffness > 0), jnp.inf, far),
        noise=rounding(f) * (size + matvec(jnp.abs(normals), jnp.abs(velocity - f))),
        projected=jet.x - vecmat(jnp.where(kept, table[:, slots + 1], 0), directions),
    )


def eliminate(
    matrix: Float[Array, "slots slots"],
    sides: list[Values],
    active: Flags,
    senior: Flags,
    scale: Values,
) -> tuple[Array, Flags]:
    """Gauss–Jordan elimination in place, on the active diagonal entries that are not negligible.

    In the rows kept, the table holds the inverse of their block and the solutions for `sides`.
    In the other rows it holds what is left of `sides`. The `senior` rows go first, so that among
    redundant guards those already held stay so. The rest, and any that were passed over, follow.
    """
    slots = len(matrix)
    table = jnp.concatenate([matrix, jnp.stack(sides, 1)], 1)
    least = negligible(matrix) * lax.stop_gradient(scale)

    def pivot(k: Array, table: Array, kept: Flags) -> tuple[Array, Flags]:
        row, column = (lax.dynamic_index_in_dim(table, k, axis, False) for axis in (0, 1))
        value = lax.dynamic_index_in_dim(row, k, 0, False)
        usable = jnp.any(only(k, slots) & active & (jnp.abs(value) > least))
        in_row, in_column = only(k, slots), only(k, table.shape[1])
        row = jnp.where(in_column, 1, row) / jnp.where(usable, value, 1)
        rest = jnp.where(in_column[None], 0, table) - column[:, None] * row[None]
        swept = jnp.where(in_row[:, None], row[None], rest)
        return jnp.where(usable, swept, table), kept | (in_row & usable)

    kept = jnp.zeros(slots, bool)
    if slots == 1:
        return pivot(jnp.int32(0), table, kept)

    def step(state: tuple[Array, Flags], slot: tuple[Array, Array]) -> tuple[tuple, None]:
        due = slot[1] & ~at(state[1], slot[0])
        return lax.cond(due, lambda: pivot(slot[0], *state), lambda: state), None

    turns = jnp.tile(jnp.arange(slots, dtype=jnp.int32), 2), jnp.concatenate([senior, active])
    return lax.scan(step, (table, kept), turns)[0]


def _equivalent_control(
    model: GuardModel, active_set: ActiveSet, jet: GuardJet, chords: Rows
) -> Constrained:
    """Newton's method on λ, for a field that is not affine in the signs.

    Outside [0, 1] the field is continued along its tangent. If no λ is found the motion is NaN,
    so that the run fails.
    """

    def linearised(
        model: GuardModel, jet: GuardJet, chords: Rows, multipliers: Values
    ) -> Constrained:
        f, slopes = model.blend(active_set.mode, jet.t, jet.x, multipliers)
        normals = jnp.where(active_set.tangent[:, None], jet.rate_x, jet.g_x)
        slope, chord = jnp.sum(normals * slopes, 1), jnp.sum(normals * chords, 1)
        steep = active_set.active & (slope * chord >= FLAT * chord**2)
        slopes = jnp.where(steep[:, None], slopes, chords)
        blended = jnp.where(np.arange(len(multipliers)) < model.bound.signs, multipliers, 0)
        return _solve(active_set, jet, f - vecmat(blended, slopes), slopes)

    fixed = lax.stop_gradient((model, jet, chords))

    def newton(state: tuple[Array, Values, Values, Values]) -> tuple[Array, Values, Values, Values]:
        count, multipliers, last, radius = state
        step = jnp.clip(linearised(*fixed, multipliers).multipliers, 0, 1) - multipliers
        radius = jnp.where(step * last < 0, radius / 2, radius)
        return count + 1, multipliers + jnp.clip(step, -radius, radius), step, radius

    def unconverged(state: tuple[Array, Values, Values, Values]) -> Array:
        return (state[0] < MOST_NEWTON_STEPS) & (jnp.max(jnp.abs(state[2])) > loose(jet.x))

    half = jnp.where(active_set.active, 0.5, 0).astype(jet.x.dtype)
    _, multipliers, step, _ = lax.while_loop(unconverged, newton, (jnp.int32(0), half, half, half))

    # Two more steps, this time differentiated, give the first three derivatives.
    def polish(multipliers: Values, _: None) -> tuple[Values, Constrained]:
        motion = linearised(model, jet, chords, multipliers)
        inside = (motion.multipliers >= 0) & (motion.multipliers <= 1)
        return jnp.where(inside, motion.multipliers, multipliers), motion

    motion = Constrained(*(rows[-1] for rows in lax.scan(polish, multipliers, length=2)[1]))
    found = jnp.max(jnp.abs(step)) < FLAT
    return motion._replace(velocity=jnp.where(found, motion.velocity, jnp.nan))
