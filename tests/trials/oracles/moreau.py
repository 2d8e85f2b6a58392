"""Moreau's midpoint scheme (1988) for a mechanism under gravity, with no event and no basis.

It reads only the functions that the user wrote. Each step finds the impulses of the contacts that
touch at its middle, by projected Gauss–Seidel. It then pushes overlaps out, or else two corners
that should land together would miss each other by a step. A body with a quaternion must have the
same moment about every axis, so that it has no gyroscopic force.

Every row yields in proportion to its impulse, as equal springs do, by a speed that vanishes with
the step. Without that, the order of the sweeps would decide how redundant contacts share a load.
"""

import jax
import jax.numpy as jnp
from jax import lax

MOST_SWEEPS = 2000
# The share of its impulse by which a row yields. That of an impact is not small, so there the share
# is the second number over that of the steps.
YIELDING = 0.05, 10
# Half a step may open a closed gap by its free acceleration, which is taken to be less than this.
ACCELERATION = 1e3


def _halves(system, x):
    return jnp.split(x, [(len(x) + len(system.quaternions)) // 2])


def _moved(system, q, move):
    """q after the speeds `move` have acted for a unit of time, to second order."""
    parts, done = [], 0
    for number, start in enumerate(system.quaternions):
        w, axis, half = q[start], q[start + 1 : start + 4], move[start - number :][:3] / 2
        turned = jnp.append(w - axis @ half, axis + w * half + jnp.cross(axis, half))
        parts += [q[done:start] + move[done - number : start - number]]
        parts += [turned / jnp.linalg.norm(turned)]
        done = start + 4
    return jnp.concatenate([*parts, q[done:] + move[done - len(system.quaternions) :]])


def _contacts(system, q, v, p):
    """The gaps, the slips with a column for each tangent, the restitutions and the frictions."""
    rows = []
    for contact in system.contacts:
        gaps = jnp.ravel(contact.gap(0.0, q, p))
        slips = contact.slip(0.0, q, v, p) if contact.slip else 0 * gaps
        own = (c(p) if callable(c) else c for c in (contact.restitution, contact.friction))
        rows.append((gaps, slips.reshape(len(gaps), -1), *(c + 0 * gaps for c in own)))
    return tuple(map(jnp.concatenate, zip(*rows, strict=True)))


def measured(system, x, p):
    """The gaps, the slips, the frictions and the energy at `x`."""
    q, v = _halves(system, x)
    gaps, slips, _, friction = _contacts(system, q, v, p)
    value, momentum = jax.value_and_grad(system.lagrangian, 1)(q, v, p)
    return gaps, slips, friction, momentum @ v - value


def _swept(relax, closed, change, loads, tolerance=1e-7):
    """Sweeps of `relax` over the `closed` contacts, until their `loads` have settled."""
    order = jnp.argsort(~closed)

    def sweep(state):
        end = lax.fori_loop(0, jnp.sum(closed), lambda i, s: relax(order[i], s), (*state[:2], 0.0))
        return *end, state[3] + 1

    def goes_on(state):
        return (state[2] > tolerance * jnp.sum(jnp.abs(state[1]))) & (state[3] < MOST_SWEEPS)

    change, loads, moved, _ = lax.while_loop(goes_on, sweep, (change, loads, jnp.inf, 0))
    # With much friction the sweeps may cycle, and the run then has no answer.
    return jnp.where(moved <= 1e-3 * jnp.sum(jnp.abs(loads)), change, jnp.nan), loads


def run(system, p, steps):
    """The positions at p["t1"], after so many `steps` from p["x0"]."""
    h, momentum = p["t1"] / steps, jax.grad(system.lagrangian, 1)

    def step(_, state):
        q, v, impulses = state
        q, zero = _moved(system, q, h / 2 * v), jnp.zeros_like(v)

        def at_move(function, *rest):
            return lambda move: function(_moved(system, q, move), *rest)

        gaps, _, restitution, friction = _contacts(system, q, v, p)
        normals = jax.jacfwd(at_move(lambda q: _contacts(system, q, v, p)[0]))(zero)
        tangents = jax.jacfwd(lambda v: _contacts(system, q, v, p)[1])(v)
        rows = jnp.concatenate([normals[:, None], tangents], 1)
        inverse = jnp.linalg.inv(jax.jacfwd(momentum, 1)(q, v, p))
        force = jax.grad(at_move(system.lagrangian, v, p))(zero)
        force -= jax.jvp(at_move(momentum, v, p), (zero,), (v,))[1]
        rebounds, mobility = restitution * jnp.minimum(normals @ v, 0), rows @ inverse
        softness = jnp.sum(rows * mobility, 2)
        closed = gaps <= ACCELERATION * h**2
        strikes = jnp.any(closed & (normals @ v < -ACCELERATION * h))
        compliance = jnp.where(strikes, YIELDING[1] / steps, YIELDING[0]) * jnp.min(softness[:, 0])

        def relax(i, state):
            v, impulses, moved = state
            old = impulses[i]
            rising = rows[i, 0] @ v + rebounds[i] + compliance * old[0]
            normal = jnp.maximum(old[0] - rising / softness[i, 0], 0)
            v += (normal - old[0]) * mobility[i, 0]
            slip = rows[i, 1:] @ v + compliance * old[1:]
            rubs = old[1:] - slip / (jnp.sum(softness[i, 1:]) + compliance)
            rubs *= jnp.minimum(1, friction[i] * normal / (jnp.linalg.norm(rubs) + 1e-300))
            new = jnp.append(normal, rubs)
            v += (rubs - old[1:]) @ mobility[i, 1:]
            return v, impulses.at[i].set(new), moved + jnp.sum(jnp.abs(new - old))

        def push_out(i, state):
            move, pushes, moved = state
            new = jnp.maximum(pushes[i] - (left[i] + normals[i] @ move) / softness[i, 0], 0)
            change = new - pushes[i]
            return move + change * mobility[i, 0], pushes.at[i].set(new), moved + jnp.abs(change)

        impulses = jnp.where(closed[:, None], impulses, 0)
        v += h * inverse @ force + jnp.einsum("ij,ijk->k", impulses, mobility)
        v, impulses = _swept(relax, closed, v, impulses, jnp.where(strikes, 1e-7, 1e-4))
        q = _moved(system, q, h / 2 * v)
        left = _contacts(system, q, v, p)[0]
        return _moved(system, q, _swept(push_out, closed, zero, 0 * gaps)[0]), v, impulses

    q, v = _halves(system, p["x0"])
    count, tangents = _contacts(system, q, v, p)[1].shape
    return lax.fori_loop(0, steps, step, (q, v, jnp.zeros((count, 1 + tangents))))[0]
