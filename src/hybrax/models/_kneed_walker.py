"""A passive walker with knees, whose feet are real contacts."""

import functools
import operator
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Values = TypeVar("Values", Array, np.ndarray)

# The masses and lengths are those of Hsu Chen (2007).
PARAMS = {
    "hip_mass": 0.5,
    "thigh_mass": 0.5,
    "shank_mass": 0.05,
    "g": 9.81,
    "slope": 0.0504,
    "overstretch": 0.1,
    "friction": 0.8,
}
NAMES = ("x", "z", "thigh_1", "thigh_2", "shank_1", "shank_2")
# The lengths of the two thighs and shanks that lead from the hip to each point.
_LEGS = np.eye(2)
MASSES = np.r_[np.zeros((1, 4)), np.kron([[0.325, 0]], _LEGS), np.kron([[0.5, 0.125]], _LEGS)]
JOINTS = np.r_[np.kron([[0.5, 0.5]], _LEGS), np.kron([[0.5, 0]], _LEGS), np.zeros((1, 4))]


def _places(links: np.ndarray, q: Values, xp: ModuleType = jnp) -> tuple[Values, Values]:
    """Those of the points that `links` lead to, along the slope and above it."""
    links = links.astype(q.dtype)
    return q[0] + links @ xp.sin(q[2:]), q[1] - links @ xp.cos(q[2:])


def _lagrangian(q: Array, v: Array, p: Params) -> Array:
    (x, z), (u, w) = jax.jvp(functools.partial(_places, MASSES), (q,), (v,))
    masses = jnp.array([p["hip_mass"], *[p["thigh_mass"]] * 2, *[p["shank_mass"]] * 2], q.dtype)
    heights = z * jnp.cos(p["slope"]) - x * jnp.sin(p["slope"])
    return masses @ ((u**2 + w**2) / 2 - p["g"] * heights)


def _heights(t: Array, q: Array, p: Params) -> Array:
    return _places(JOINTS, q)[1]


def _slips(t: Array, q: Array, v: Array, p: Params) -> Array:
    return jax.jvp(functools.partial(_places, JOINTS), (q,), (v,))[1][0]


def _bends(t: Array, q: Array, p: Params) -> Array:
    return q[2:4] - q[4:] + p["overstretch"]


SYSTEM = hx.MechanicalSystem(
    _lagrangian,
    [
        hx.Contact(_heights, slip=_slips, friction=operator.itemgetter("friction"), name="ground"),
        hx.Contact(_bends, name="knee"),
    ],
)


def _draw(p: Params, ax: "Axes", t: float, x: np.ndarray) -> None:
    along, above = _places(JOINTS, x[:6], np)
    points = (along + 1j * above) * np.exp(-1j * float(p["slope"]))
    ax.axline((0, 0), slope=-np.tan(float(p["slope"])), color="#777777", linewidth=2, zorder=0)
    for leg, colour in enumerate(("#C0392B", "#2C6FAD")):
        own = points[[leg, leg + 2, 4]]
        ax.plot(own.real, own.imag, "o-", color=colour, linewidth=3, markersize=5)
    ax.plot(points[4].real, points[4].imag, "o", color="#333333", markersize=11)


def _mid_swing(p: Params) -> list[ArrayLike]:
    """A state of the gait, in which the second leg stands with its knee locked."""
    thigh, rate = 0.0655, -0.43
    shank = thigh + p["overstretch"]
    xp = jnp if isinstance(shank, Array) else np
    height, ahead = (0.5 * (f(thigh) + f(shank)) for f in (xp.cos, xp.sin))
    q = [0.0, height, 0.018, thigh, -0.894, shank]
    return [*q, -rate * height, -rate * ahead, 2.576, rate, -0.834, rate]


def kneed_walker(**params: ArrayLike) -> Example:
    """A passive walker with knees, on feet that may slip, scuff and lift off.

    State: the place of the hip along the slope and above it, the angles of the two thighs and of
    the two shanks from the slope's normal, and then their rates. The contact "ground" has the two
    feet, the two knees and the hip, so it can fall and lie. Every impact is plastic.

    Parameters: `hip_mass`, `thigh_mass`, `shank_mass`, gravity `g`, the `slope`, the ground's
    `friction`, and the `overstretch` at which a knee locks.
    """
    p = overridden(PARAMS, params)
    return Example(
        SYSTEM,
        params=p,
        x0=_mid_swing(p),
        t1=4.0,
        h=0.005,
        labels=(*NAMES, *(f"{name}_rate" for name in NAMES)),
        draw=functools.partial(_draw, p),
    )
