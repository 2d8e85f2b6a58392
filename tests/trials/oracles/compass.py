"""The compass gait: two stiff legs on a slope, whose heel strikes swap them.

The state is the angles of the stance and swing legs from the vertical, and their rates. A leg's
mass m lies a from its foot and b from the hip, whose mass is mh. Places in the plane are complex
numbers, and the equations come from balances of angular momentum, with no Lagrangian.
"""

import cmath

import numpy as np

from ..references import Answer
from .flows import Motion


def _up(angle):
    return 1j * cmath.exp(-1j * angle)


def _cross(u, v):
    return (u.conjugate() * v).imag


def _places(p, stance, swing):
    """The stance leg's mass, the hip and the swing leg's mass, given each leg's unit vector.

    They are linear in those vectors, so their rates and accelerations have the same formula.
    """
    hip = (p["a"] + p["b"]) * stance
    return p["a"] * stance, hip, hip - p["b"] * swing


def _moments(p, places, vectors):
    """The moment of mass × vector: of all about the stance foot, of the swing leg about the hip."""
    masses = (p["m"], p["mh"], p["m"])
    total = sum(m * _cross(r, w) for m, r, w in zip(masses, places, vectors, strict=True))
    return total, p["m"] * _cross(places[2] - places[1], vectors[2])


def _rates_for(p, stance, swing, moments):
    """The rates of the two angles that give these angular momenta."""
    places = _places(p, stance, swing)
    a, c = _moments(p, places, _places(p, -1j * stance, 0))
    b, d = _moments(p, places, _places(p, 0, -1j * swing))
    det = a * d - b * c
    return (d * moments[0] - b * moments[1]) / det, (a * moments[1] - c * moments[0]) / det


def _field(p, x):
    x = x.tolist()
    stance, swing = _up(x[0]), _up(x[1])
    centripetal = _places(p, -(x[2] ** 2) * stance, -(x[3] ** 2) * swing)
    torques = _moments(p, _places(p, stance, swing), [-1j * p["g"] - w for w in centripetal])
    return np.array([x[2], x[3], *_rates_for(p, stance, swing, torques)])


def _strike(p, x):
    """The momenta about the new foot, and of the trailing leg about the hip, are conserved."""
    stance, swing = _up(x[0]), _up(x[1])
    speeds = _places(p, -1j * stance * x[2], -1j * swing * x[3])[::-1]
    momenta = _moments(p, _places(p, swing, stance), speeds)
    return np.array([x[1], x[0], *_rates_for(p, swing, stance, momenta)])


def walk(p) -> Answer:
    """The state at `t1`. A foot that passes the ground strikes it only when it is in front."""

    def depth(t, x):
        return x[0] + x[1] - 2 * p["gamma"]

    motion = Motion(p["x0"], p["t1"])
    side = np.sign(depth(0, motion.x))
    while motion.flow(side, lambda t, x: _field(p, x), lambda t, x, s=side: s * depth(t, x)) == 0:
        if side < 0 and motion.x[0] > motion.x[1]:
            motion.x = _strike(p, motion.x)
            motion.modes.append("strike")
        side = np.sign(motion.x[2] + motion.x[3])
    return Answer(motion.x, motion.sizes, tuple(motion.modes))
