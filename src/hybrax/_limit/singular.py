"""Holds the state at the two kinds of place where Filippov's rule reads 0 / 0.

Two tanks level in finite time, because their flow is a *root* of the difference. Both fields are
zero on the guard, and point to it from any distance. The state slides there under the fields of a
negligible distance to each side, and so is held to within that distance.

A slide along a switching curve such as x + v |v| *stalls* at the kink, where neither field moves
the guard. The state rests there, and its constraint is the rate under the mean of the two fields.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax.arrays import at, epsilon, first, only, select
from .._model.geometry import linearise
from .._model.linalg import divide, matvec
from .._model.model import Index, Mode, Time, Vector
from .._model.tolerances import loose, rounding
from .guard_jet import GuardJet, guard_jet
from .guard_model import GuardModel, Rows
from .state import ACTIVE, ActiveSet, Flags

# A root grows by at least this share over the first sixteenth of a distance, and a line by 1/16.
ROOT_SHARE = 0.1


def offsets(g_x: Rows, size: Vector) -> Rows:
    """For each guard, a negligible change of state that raises it."""
    distance = loose(size) * matvec(jnp.abs(g_x), size)
    return lax.stop_gradient(g_x * divide(distance, jnp.sum(g_x**2, 1))[:, None])


def rooted(active_set: ActiveSet) -> Flags:
    """The guards that hold the state at a root."""
    assert active_set.singular is not None
    return active_set.singular & active_set.active & ~active_set.tangent


def active_jet(
    model: GuardModel, active_set: ActiveSet, t: Time, x: Vector, curved: Array | bool
) -> GuardJet:
    """`guard_jet`, with the fields that singular guards are held by."""
    mode, size = active_set.mode, active_set.size
    if active_set.singular is None or size is None:
        return guard_jet(model, mode, t, x, curved)
    shift = None
    if model.capabilities.roots:
        g_x = model.moving(linearise(lambda t, x: model.guards(mode, t, x), t, x)[2])
        shift = -jnp.sum(jnp.where(rooted(active_set)[:, None], offsets(g_x, size), 0), 0)
    stalled = active_set.singular & active_set.active & active_set.tangent
    other = (
        (jnp.any(stalled), model.far_mode(mode, first(stalled)))
        if model.capabilities.kinks
        else None
    )
    return guard_jet(model, mode, t, x, curved, shift, other)


def far_point(active_set: ActiveSet, jet: GuardJet, slot: Index) -> Vector:
    """Where the far field of `slot` is read."""
    if active_set.singular is None or active_set.size is None:
        return jet.x
    sides = jnp.where(rooted(active_set), jnp.where(only(slot, len(jet.g)), 1, -1), 0)
    return jet.x + jnp.sum(
        sides.astype(jet.x.dtype)[:, None] * offsets(jet.g_x, active_set.size), 0
    )


def is_root(
    model: GuardModel, active_set: ActiveSet, jet: GuardJet, slot: Index, size: Vector
) -> Array:
    """Whether the two fields of `slot` meet on its guard, as a root of the distance to it."""
    mode, far = active_set.mode, model.far_mode(active_set.mode, slot)
    offset, normal = at(offsets(jet.g_x, size), slot), at(jet.g_x, slot)

    def field(share: Array) -> Vector:
        return model.field(select(share > 0, far, mode), jet.t, jet.x + share * offset)

    fields = lax.map(field, jnp.array([-1, -1 / 16, -1 / 256, 1 / 256], jet.x.dtype))
    whole, part = (
        jnp.sum(normal * (fields[0] - fields[1])),
        jnp.sum(normal * (fields[1] - fields[2])),
    )
    meet = jnp.max(jnp.abs(fields[3] - fields[2])) < jnp.max(jnp.abs(fields[0] - fields[2]))
    noise = 64 * rounding(size) * jnp.sum(jnp.abs(normal * fields[0]))
    return meet & (part > noise) & (part > ROOT_SHARE * whole)


def passes_root(model: GuardModel, mode: Mode, slot: Index, t: Time, x: Vector) -> Array:
    """Whether the field is a root of the time before or after the switch in `slot`.

    Two shares are read, since a smooth field can give one of them by chance, near an extremum.
    """
    far, velocity = model.far_mode(mode, slot), model.field(mode, t, x)

    def field(dt: Array) -> Vector:
        return model.field(select(dt > 0, far, mode), t + dt, x + dt * velocity)

    shares = jnp.asarray(np.outer([-1, 1], 16.0 ** -np.arange(1, 5)).ravel(), x.dtype)
    fields = lax.map(field, model.h * shares).reshape(2, 4, -1)
    changes = jnp.abs(jnp.diff(fields, axis=1))
    plain = changes[:, 1:] > 64 * rounding(x) * jnp.abs(fields[:, :1])
    steep = (changes[:, 1:] > ROOT_SHARE * changes[:, :-1]) & (changes[:, 1:] < changes[:, :-1])
    return jnp.any(jnp.all(plain & steep, 1))


def stalls(active_set: ActiveSet, jet: GuardJet, directions: Rows, size: Vector) -> Flags:
    """The sliding guards that neither field moves any longer."""
    assert active_set.singular is not None
    sliding = (active_set.status == ACTIVE) & ~active_set.tangent & ~active_set.singular
    speeds = jnp.abs(jet.rate) + jnp.abs(jnp.sum(jet.g_x * directions, 1))
    return sliding & (speeds < epsilon(size) ** 0.45 * matvec(jnp.abs(jet.rate_x), size))
