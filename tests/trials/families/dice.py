"""A brick of unit mass that is thrown on to a rough floor, or into the corner of a room."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation

import hybrax as hx

from ..lawful import Bodies
from ..registry import family

G = 9.81
CORNERS = np.array([*itertools.product((-0.5, 0.5), repeat=3)])
TANGENTS = np.array([[1, 2], [2, 0], [0, 1]])


def turned(quaternion, vectors):
    return vectors @ Rotation(jnp.roll(quaternion, -1)).as_matrix().T


def _gaps(t, q, p):
    """The walls are x = 0 and y = 0, and the floor is z = 0."""
    return (q[None, :3] + turned(q[3:], CORNERS * p["edges"][None])).T


def _slips(t, q, v, p):
    speeds = v[None, :3] + turned(q[3:], jnp.cross(v[None, 3:], CORNERS * p["edges"][None]))
    return jnp.swapaxes(speeds[:, TANGENTS], 0, 1)


DIE = hx.MechanicalSystem(
    lambda q, v, p: (v[:3] @ v[:3] + p["inertia"] * v[3:] @ v[3:]) / 2 - G * q[2],
    [
        hx.Contact(
            _gaps,
            slip=_slips,
            restitution=lambda p: p["restitution"],
            friction=lambda p: p["friction"],
        )
    ],
    quaternions=[3],
)
BODIES = Bodies(DIE, lambda p: (np.linalg.norm(p["edges"]), 1.0), G)


def draw(rng, away=0.3, t1=3.0):
    """It starts this far `away` from both walls. One in four is a cube, and one in four plastic."""
    edges = rng.uniform(0.08, 0.14, 1 if rng.uniform() < 0.25 else 3) * np.ones(3)
    turn = rng.normal(size=4)
    place = rng.uniform([-0.1, -0.1, 0.15], [0.1, 0.1, 0.4]) + [away, away, 0]
    speeds = np.append(rng.uniform([-2.5, -2.5, -1], [-0.5, -0.5, 1]), rng.normal(0, 8, 3))
    return {
        "x0": np.concatenate([place, turn / np.linalg.norm(turn), speeds]),
        "edges": edges,
        "inertia": edges @ edges / 18,
        "restitution": max(rng.uniform(-0.2, 0.6), 0),
        "friction": rng.uniform(0.1, 0.9),
        "t1": t1,
    }


def draw_short(rng):
    """It ends after the first few impacts."""
    return draw(rng, t1=rng.uniform(0.3, 0.6))


family("die/floor", lambda rng: draw(rng, away=10.0), BODIES.lawful, small=15, full=1000)
family("die/corner", draw, BODIES.lawful, small=15, full=1000)
family("die/stepped", draw_short, BODIES.by_time_steps, small=0, full=40)
family("die/differences", draw_short, BODIES.by_differences, small=0, full=40)
