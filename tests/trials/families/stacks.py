"""Small stacks: three boxes that are dropped on each other, and three balls in a narrow well."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx

from ..lawful import Bodies
from ..registry import family
from .dice import turned

G = 9.81
COEFFICIENTS = {"restitution": lambda p: p["restitution"], "friction": lambda p: p["friction"]}


def _feet(q, p):
    """The lower corners of each box, along and above the top of what is under it."""
    x, z, angle = q.reshape(3, 3).T
    centres, turns = (x + 1j * z)[:, None], jnp.exp(1j * angle)[:, None]
    feet = centres + turns * (p["widths"][:, None] * jnp.array([[-0.5, 0.5]]) - 0.5j * p["height"])
    tops = jnp.concatenate([jnp.zeros((1, 1)), (centres + 0.5j * p["height"] * turns)[:2]])
    feet = (feet - tops) / jnp.concatenate([jnp.ones((1, 1)), turns[:2]])
    return feet.real, feet.imag


def _boxes_lagrangian(q, v, p):
    u, w, spin = v.reshape(3, 3).T
    inertia = (p["widths"] ** 2 + p["height"] ** 2) / 12
    return p["masses"] @ ((u**2 + w**2 + inertia * spin**2) / 2 - G * q[1::3])


BOXES = Bodies(
    hx.MechanicalSystem(
        _boxes_lagrangian,
        [
            hx.Contact(
                lambda t, q, p: _feet(q, p)[1],
                slip=lambda t, q, v, p: jax.jvp(lambda q: _feet(q, p)[0], (q,), (v,))[1],
                **COEFFICIENTS,
            )
        ],
    ),
    lambda p: (1.0, p["masses"].sum()),
    G,
)


def draw_boxes(rng, t1=3.0):
    """Each is narrower than the one under it, and lands well within that."""
    heights = np.cumsum(0.2 + rng.uniform(0.07, 0.15, 3)) - 0.1
    q = np.c_[rng.uniform(-0.03, 0.03, 3), heights, rng.uniform(-0.05, 0.05, 3)]
    return {
        "x0": np.append(q, rng.uniform(-0.3, 0.3, 9)),
        "widths": np.array([1.2, 0.8, 0.45]) * rng.uniform(0.9, 1.1, 3),
        "height": 0.2,
        "masses": np.exp(rng.uniform(-1, 1, 3)),
        "restitution": max(rng.uniform(-0.2, 0.5), 0),
        "friction": rng.uniform(0.2, 0.9),
        "t1": t1,
    }


RADIUS = 0.1
FIRST, SECOND = np.array([*itertools.combinations(range(3), 2)]).T


def _across(normals):
    """Two tangents for each, which vary smoothly unless it points straight down."""
    x, y, z = normals.T
    first = [1 - x * x / (1 + z), -x * y / (1 + z), -x]
    return jnp.array([first, [first[1], 1 - y * y / (1 + z), -y]]).transpose(2, 0, 1)


def _touches(q, p):
    """The gaps to the floor, to the well's round wall and between the balls, and their normals.

    The wall touches no ball near its middle, but must be smooth there.
    """
    centres = q.reshape(3, 7)[:, :3]
    off = jnp.sqrt(jnp.sum(centres[:, :2] ** 2, 1) + 1e-30)
    apart = centres[SECOND] - centres[FIRST]
    distances = jnp.linalg.norm(apart, axis=1)
    up, inward = np.tile([0.0, 0, 1], (3, 1)), -centres * np.array([[1.0, 1, 0]]) / off[:, None]
    wall = (p["room"] ** 2 - off**2) / (2 * p["room"])
    gaps = jnp.concatenate([centres[:, 2] - RADIUS, wall, distances - 2 * RADIUS])
    return gaps, jnp.concatenate([up, inward, apart / distances[:, None]])


def _slips(t, q, v, p):
    normals, speeds = _touches(q, p)[1], v.reshape(3, 6)
    spins = jax.vmap(turned)(q.reshape(3, 7)[:, 3:], speeds[:, 3:])
    own = np.r_[0:3, 0:3, SECOND]
    slips = speeds[own, :3] - RADIUS * jnp.cross(spins[own], normals)
    under = speeds[FIRST, :3] + RADIUS * jnp.cross(spins[FIRST], normals[6:])
    return jnp.sum(_across(normals) * (slips - jnp.pad(under, ((6, 0), (0, 0))))[:, None], 2)


def _balls_lagrangian(q, v, p):
    squares = v.reshape(3, 6) ** 2
    kinetic = squares[:, :3].sum(1) + 0.4 * RADIUS**2 * squares[:, 3:].sum(1)
    return p["masses"] @ (kinetic / 2 - G * q[2::7])


BALLS = Bodies(
    hx.MechanicalSystem(
        _balls_lagrangian,
        [hx.Contact(lambda t, q, p: _touches(q, p)[0], slip=_slips, **COEFFICIENTS)],
        quaternions=[3, 10, 17],
    ),
    lambda p: (6 * RADIUS, p["masses"].sum()),
    G,
)


def draw_balls(rng, t1=0.4):
    """A centre has the `room` to move off the axis, which is too little for two to pass."""
    room, angles = rng.uniform(0.03, 0.08), rng.uniform(0, 2 * np.pi, 3)
    off = room * rng.uniform(0.3, 0.9, 3)
    heights = np.cumsum(2 * RADIUS + rng.uniform(0.01, 0.05, 3)) - RADIUS
    q = np.c_[off * np.cos(angles), off * np.sin(angles), heights, np.tile([1, 0, 0, 0], (3, 1))]
    return {
        "x0": np.append(q, np.c_[rng.normal(0, 0.1, (3, 3)), rng.normal(0, 1, (3, 3))]),
        "room": room,
        "masses": np.exp(rng.uniform(-1, 1, 3)),
        "restitution": max(rng.uniform(-0.2, 0.5), 0),
        "friction": rng.uniform(0.1, 0.6),
        "t1": t1,
    }


family("boxes/stack", draw_boxes, BOXES.lawful, small=0, full=1000)
family("boxes/stepped", lambda rng: draw_boxes(rng, 0.5), BOXES.by_time_steps, small=0, full=40)
family(
    "boxes/differences", lambda rng: draw_boxes(rng, 0.3), BOXES.by_differences, small=0, full=40
)
family("balls/stack", draw_balls, BALLS.lawful, small=0, full=50)
family("balls/stepped", lambda rng: draw_balls(rng, 0.2), BALLS.by_time_steps, small=0, full=10)
