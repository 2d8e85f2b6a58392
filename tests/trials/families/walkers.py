"""Heel strikes: the compass gait beside SciPy, and one with knees and real feet by its laws."""

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx

from ..judging import against, final_state
from ..lawful import Bodies
from ..oracles import compass
from ..registry import family

G = 9.81
COMPASS = hx.models.compass_gait().system


def draw_compass(rng):
    """It starts early in a step, near the stable gait, and makes three or four."""
    gamma, m, mh, a, b = np.array([0.0525, 5, 10, 0.5, 0.5]) * rng.uniform(0.97, 1.03, 5)
    x0 = np.array([gamma - 0.25, gamma + 0.275, 1.06, 0.2]) * rng.uniform(0.99, 1.01, 4)
    body = {"m": m, "mh": mh, "a": a, "b": b, "g": G, "gamma": gamma}
    return body | {"x0": x0, "t1": rng.uniform(2, 3)}


family(
    "compass/gait",
    draw_compass,
    against(compass.walk, lambda p: final_state(COMPASS, p["x0"], p)),
    small=15,
    full=100,
)

# The kneed walker. Its q is the place of the hip, along the slope and above it, and then the angles
# of the thigh and the shank of each leg from the slope's normal. A knee locks when its shank is
# OVERSTRETCH ahead of its thigh.
SLOPE, OVERSTRETCH = 0.0504, 0.1
MASSES = np.array([0.5, 0.5, 0.05, 0.5, 0.05])
# A row for the hip, for the mass of each thigh and shank, and for each foot. It holds the lengths
# of the four links that lead there from the hip.
LINKS = np.array(
    [
        [0, 0, 0, 0],
        [0.325, 0, 0, 0],
        [0.5, 0.125, 0, 0],
        [0, 0, 0.325, 0],
        [0, 0, 0.5, 0.125],
        [0.5, 0.5, 0, 0],
        [0, 0, 0.5, 0.5],
    ]
)
BEFORE_STRIKE = np.array(
    [0.0, 0.9745297602304963]
    + [0.17067833219286901, 0.270678332192869, -0.27067833219286874, -0.1706783321928687]
    + [1.4408686183514252, -0.3232326252392287]
    + [-2.7870748384683686, -2.7870748384683686, -1.4785270569988878, -1.4785270569988878]
)


def _places(q):
    return q[0] + LINKS @ jnp.sin(q[2:]), q[1] - LINKS @ jnp.cos(q[2:])


def _lagrangian(q, v, p):
    (x, z), (u, w) = jax.tree.map(lambda rows: rows[:5], jax.jvp(_places, (q,), (v,)))
    return MASSES @ ((u**2 + w**2) / 2 + G * (x * np.sin(SLOPE) - z * np.cos(SLOPE)))


KNEED = hx.MechanicalSystem(
    _lagrangian,
    [
        hx.Contact(
            lambda t, q, p: _places(q)[1][5:],
            slip=lambda t, q, v, p: jax.jvp(_places, (q,), (v,))[1][0][5:],
            friction=lambda p: p["friction"],
            name="foot",
        ),
        hx.Contact(lambda t, q, p: q[2::2] - q[3::2] + OVERSTRETCH, name="knee"),
    ],
)


BODIES = Bodies(KNEED, lambda p: (1.0, MASSES.sum()), G)


def draw_strike(rng, friction):
    """Starts that differ by next to nothing, from which the foot and the knee strike together."""
    k, x0 = rng.uniform(0, 300), BEFORE_STRIKE.copy()
    x0[:2] += [0.05 * k, 1e-9 * k]
    x0[6:] *= 1 + 1e-12 * k
    return {"x0": x0, "friction": friction, "t1": 0.3}


def draw_rough(rng, t1=3.0):
    """A stumble from just above the ground, with bent knees. Most of these fall."""
    x0 = BEFORE_STRIKE + np.append(np.zeros(6), rng.normal(0, 0.3, 6))
    x0[2:6:2] += rng.normal(0, 0.05, 2)
    x0[3:6:2] = x0[2:6:2] + OVERSTRETCH - rng.uniform(0.01, 0.2, 2)
    x0[1] += rng.uniform(0, 0.02) - np.min(x0[1] - LINKS[5:] @ np.cos(x0[2:6]))
    return {"x0": x0, "friction": rng.uniform(0.3, 1), "t1": t1}


family("kneed/strike-0.4", lambda rng: draw_strike(rng, 0.4), BODIES.lawful, full=300)
family("kneed/strike-0.5", lambda rng: draw_strike(rng, 0.5), BODIES.lawful, full=300)
family("kneed/rough", draw_rough, BODIES.lawful, small=15, full=1000)
family("kneed/stepped", lambda rng: draw_rough(rng, 0.5), BODIES.by_time_steps, small=0, full=40)
family(
    "kneed/differences", lambda rng: draw_rough(rng, 0.5), BODIES.by_differences, small=0, full=40
)
