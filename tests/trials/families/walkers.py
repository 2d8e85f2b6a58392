"""Heel strikes: the compass gait beside SciPy, and one with knees and real feet by its laws."""

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx

from ..judging import against, as_arrays, final_state
from ..lawful import judge_by_laws
from ..oracles import compass
from ..oracles.laws import Record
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


def _points(xs):
    """The places and velocities of the rows of LINKS, as complex numbers, for each state."""
    links = -1j * np.exp(1j * xs[:, 2:6])
    places = xs[:, :1] + 1j * xs[:, 1:2] + links @ LINKS.T
    return places, xs[:, 6:7] + 1j * xs[:, 7:8] + (1j * xs[:, 8:] * links) @ LINKS.T


def lawful(p):
    def record(xs, forces):
        places, speeds = _points(xs)
        # Heights are measured from the ground under the start.
        heights = ((places - p["x0"][0]) * np.exp(-1j * SLOPE)).imag
        return Record(
            gaps=np.hstack([places[:, 5:].imag, xs[:, 2:6:2] - xs[:, 3:6:2] + OVERSTRETCH]),
            slips=np.hstack([speeds[:, 5:].real, np.zeros((len(xs), 2))]),
            normal=forces[..., 0],
            tangential=forces[..., 1],
            friction=p["friction"] * np.array([1, 1, 0, 0]),
            energy=(np.abs(speeds) ** 2 / 2 + G * heights)[:, :5] @ MASSES,
            length=1.0,
            mass=MASSES.sum(),
            g=G,
        )

    q = as_arrays(p)
    return judge_by_laws(hx.simulate(KNEED, q["x0"], t1=q["t1"], params=q, throw=False), record)


def draw_strike(rng, friction):
    """Starts that differ by next to nothing, from which the foot and the knee strike together."""
    k, x0 = rng.uniform(0, 300), BEFORE_STRIKE.copy()
    x0[:2] += [0.05 * k, 1e-9 * k]
    x0[6:] *= 1 + 1e-12 * k
    return {"x0": x0, "friction": friction, "t1": 0.3}


def draw_rough(rng):
    """A stumble from just above the ground, with bent knees. Most of these fall."""
    x0 = BEFORE_STRIKE + np.append(np.zeros(6), rng.normal(0, 0.3, 6))
    x0[2:6:2] += rng.normal(0, 0.05, 2)
    x0[3:6:2] = x0[2:6:2] + OVERSTRETCH - rng.uniform(0.01, 0.2, 2)
    x0[1] += rng.uniform(0, 0.02) - _points(x0[None])[0][0, 5:].imag.min()
    return {"x0": x0, "friction": rng.uniform(0.3, 1), "t1": 3.0}


family("kneed/strike-0.4", lambda rng: draw_strike(rng, 0.4), lawful, full=300)
family("kneed/strike-0.5", lambda rng: draw_strike(rng, 0.5), lawful, full=300)
family("kneed/rough", draw_rough, lawful, small=15, full=100)
