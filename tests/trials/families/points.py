"""A point mass between two rough walls, which make a groove, or a floor if they are level."""

import jax.numpy as jnp
import numpy as np

import hybrax as hx

from ..judging import against, final_state
from ..oracles import arcs
from ..references import Answer
from ..registry import family

G = 9.81


def _gaps(t, q, p):
    x, y = q - p["vertex"]
    return y * jnp.cos(p["angles"]) - x * jnp.sin(p["angles"]) + p["lowered"]


def _slips(t, q, v, p):
    return v[0] * jnp.cos(p["angles"]) + v[1] * jnp.sin(p["angles"])


POINT = hx.MechanicalSystem(
    lambda q, v, p: p["mass"] * (v @ v / 2 - p["g"] * q[1]),
    [
        hx.Contact(
            _gaps,
            slip=_slips,
            restitution=lambda p: p["restitution"],
            friction=lambda p: p["friction"],
        )
    ],
    force=lambda t, q, v, u, p: jnp.array([p["push"] * jnp.sin(t), 0]),
)


def run(p):
    return final_state(POINT, p["x0"], p)


def draw_floor(rng):
    """The second wall lies below the first, out of reach."""
    return {
        "x0": rng.uniform([-1, 0.3, 1, -2], [1, 1.5, 6, 2]),
        "vertex": np.zeros(2),
        "angles": np.zeros(2),
        "lowered": np.array([0.0, 1.0]),
        "mass": rng.uniform(0.5, 2),
        "g": G,
        "restitution": rng.uniform(0, 0.7),
        "friction": rng.uniform(0.2, 0.8),
        "push": 0.0,
        "t1": 12.0,
    }


def draw_groove(rng):
    """Both walls are steeper than the angle of friction, so it can rest only at the vertex."""
    p, vertex = draw_floor(rng), rng.uniform(-1, 1, 2)
    return p | {
        "x0": np.append(vertex, [0, 0]) + rng.uniform([-0.15, 0.8, -1, -1], [0.15, 1.2, 1, 1]),
        "vertex": vertex,
        "lowered": np.zeros(2),
        "restitution": rng.uniform(0, 0.6),
        "friction": rng.uniform(0.1, 0.5),
    }


def draw_wide(rng):
    return draw_groove(rng) | {"angles": rng.uniform(0.6, 0.75, 2) * [1, -1]}


def draw_narrow(rng):
    return draw_groove(rng) | {"angles": rng.uniform(0.8, 1.3, 2) * [1, -1]}


def at_the_vertex(p):
    """Every impact and slide loses a share of the energy, so it is there long before `t1`."""
    fall = p["x0"][1] - p["vertex"][1] + p["x0"][2:] @ p["x0"][2:] / (2 * p["g"])
    length, speed = fall + np.abs(p["vertex"]).max(), np.sqrt(2 * p["g"] * fall)
    return Answer(np.append(p["vertex"], [0, 0]), np.array([length, length, speed, speed]))


def draw_pushed(rng, place):
    p = draw_floor(rng)
    holds = p["friction"] * p["mass"] * G
    return p | {"x0": np.array([place, 0, 0, 0]), "push": holds * rng.uniform(0.1, 0.9)}


def stays(p):
    """It is measured against how far the push would move it without friction in a unit of time."""
    return Answer(p["x0"], np.full(4, p["push"] / p["mass"]))


family("point/floor", draw_floor, against(arcs.thrown_point, run))
family("point/wide-groove", draw_wide, against(at_the_vertex, run))
family(
    "point/narrow-groove",
    draw_narrow,
    against(at_the_vertex, run),
    first={
        "x0": np.array([0.1, 1, 0, 0]),
        "vertex": np.zeros(2),
        "angles": np.array([1.2, -1.2]),
        "restitution": 0.5,
        "friction": 0.5,
    },
)
family("point/pushed", lambda rng: draw_pushed(rng, rng.uniform(0.5, 2)), against(stays, run))
family(
    "point/pushed-at-origin",
    lambda rng: draw_pushed(rng, 0.0),
    against(stays, run),
    first={"mass": 1.3, "friction": 0.3, "push": 0.5},
)
