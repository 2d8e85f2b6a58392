"""A uniform box of unit mass that is thrown on to a rough floor, towards a wall."""

import jax.numpy as jnp
import numpy as np

import hybrax as hx

from ..judging import Status, as_arrays, judge
from ..lawful import judge_by_laws
from ..oracles.laws import Record
from ..references import Answer, reference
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


def simulate(p, **options):
    return hx.simulate(BOX, p["x0"], t1=p["t1"], params=p, throw=False, **options)


def lawful(p):
    def record(xs, forces):
        x, y, angle, u, w, spin = xs.T[:, :, None]
        arms = (ACROSS * p["width"] + 1j * UP * p["height"]) * np.exp(1j * angle)
        places, speeds = x + 1j * y + arms, u + 1j * w + 1j * spin * arms
        return Record(
            gaps=np.hstack([places.imag, p["wall"] - places.real]),
            slips=np.hstack([speeds.real, speeds.imag]),
            normal=forces[..., 0],
            tangential=forces[..., 1],
            friction=p["friction"],
            energy=((u**2 + w**2 + _inertia(p) * spin**2) / 2 + G * y)[:, 0],
            length=np.hypot(p["width"], p["height"]),
            mass=1.0,
            g=G,
        )

    return judge_by_laws(simulate(as_arrays(p)), record)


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


family("box/floor", lambda rng: draw(rng, wall=100.0), lawful, full=100)
family(
    "box/corner",
    draw,
    lawful,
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

# Differences need runs that are as accurate as those of an oracle.
TIGHT = 1e-12
# The impacts at the end of a Zeno sequence, whose number is arbitrary, are softer than this.
SOFT = 1e-3


def tight_run(p):
    sol = simulate(as_arrays(p), rtol=TIGHT)
    xs, log = np.asarray(sol.xs), sol.events
    if not sol.ok:
        return Answer(np.full(6, np.nan), np.ones(6))
    hard = np.abs(np.asarray(log.after) - np.asarray(log.before)).max(axis=1) > SOFT
    return Answer(xs[-1], np.abs(xs).max(axis=0), tuple(np.asarray(log.index)[hard]))


def default_run(p):
    sol = simulate(p)
    return sol.xs[-1], Status.of(sol)


# A relation, since nothing else solves these: the run agrees with a far tighter one, and its
# derivative with the differences of such runs. It ends after the first few impacts.
family(
    "box/differences",
    lambda rng: draw(rng, t1=rng.uniform(0.5, 1)),
    lambda p: judge(default_run, p, reference(tight_run, p)),
    small=0,
    full=60,
)
