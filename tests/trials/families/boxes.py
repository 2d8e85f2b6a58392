"""A uniform box of unit mass that is thrown on to a rough floor, towards a wall."""

import jax.numpy as jnp
import numpy as np

import hybrax as hx

from ..lawful import Bodies
from ..registry import family

G = 9.81
ACROSS, UP = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) / 2


def _arms(q, p):
    across, up, cos, sin = ACROSS * p["width"], UP * p["height"], jnp.cos(q[2]), jnp.sin(q[2])
    return cos * across - sin * up, sin * across + cos * up


def _gaps(t, q, p):
    across, up = _arms(q, p)
    return jnp.concatenate([q[1] + up, p["wall"] - q[0] - across])


def _slips(t, q, v, p):
    across, up = _arms(q, p)
    return jnp.concatenate([v[0] - v[2] * up, v[1] + v[2] * across])


def _inertia(p):
    return (p["width"] ** 2 + p["height"] ** 2) / 12


BOX = hx.MechanicalSystem(
    lambda q, v, p: (v[0] ** 2 + v[1] ** 2 + _inertia(p) * v[2] ** 2) / 2 - G * q[1],
    [
        hx.Contact(
            _gaps,
            slip=_slips,
            restitution=lambda p: p["restitution"],
            friction=lambda p: p["friction"],
        )
    ],
)


BODIES = Bodies(BOX, lambda p: (np.hypot(p["width"], p["height"]), 1.0), G)


def draw(rng, wall=1.5, t1=8.0):
    return {
        "x0": rng.uniform([0, 0.7, -1, 1, -1, -4], [0, 1.3, 1, 5, 1, 4]),
        "width": rng.uniform(0.3, 0.8),
        "height": rng.uniform(0.3, 0.8),
        "restitution": rng.uniform(0, 0.6),
        "friction": rng.uniform(0.1, 0.9),
        "wall": wall,
        "t1": t1,
    }


family("box/floor", lambda rng: draw(rng, wall=100.0), BODIES.lawful, full=100)
family(
    "box/corner",
    draw,
    BODIES.lawful,
    first={
        "x0": np.array(
            [0, 0.9834805730008896, -0.2537577017202013]
            + [3.2495363862035114, -0.2102551028096422, -0.17185919882431477]
        ),
        "width": 0.31901120978599834,
        "height": 0.798579420064996,
        "restitution": 0.05463726451019904,
        "friction": 0.7398358172309134,
    },
)

# It ends after the first few impacts.
family(
    "box/differences",
    lambda rng: draw(rng, t1=rng.uniform(0.5, 1)),
    BODIES.by_differences,
    small=0,
    full=60,
)
