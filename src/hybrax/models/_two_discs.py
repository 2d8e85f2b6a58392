"""The two-disc control problem of Zhong, Han and Brikis."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

import hybrax as hx

from ._example import Example, Params, overridden

PARAMS = {"radius": 0.2, "c": 1.0}


def _glide(t: Array, x: Array, u: Array, p: Params) -> Array:
    return jnp.concatenate([x[4:], u, jnp.zeros_like(u)])


def _overlap(t: Array, x: Array, p: Params) -> Array:
    return 2 * p["radius"] - jnp.sqrt(jnp.sum((x[2:4] - x[:2]) ** 2))


def _collide(t: Array, x: Array, p: Params) -> Array:
    apart, v1, v2 = x[2:4] - x[:2], x[4:6], x[6:]
    impulse = (1 + p["c"]) / 2 * jnp.sum((v1 - v2) * apart) / jnp.sum(apart**2) * apart
    return jnp.concatenate([x[:4], v1 - impulse, v2 + impulse])


SYSTEM = hx.HybridSystem(
    {"free": _glide}, [hx.Edge("free", "free", _overlap, _collide, name="collision")]
)


def two_discs(**params: ArrayLike) -> Example:
    """A controlled disc that strikes another.

    Two equal discs in the plane. The control is the acceleration of the first.

    The state is both positions, then both velocities. Parameters: `radius` and restitution `c`.
    The published problem minimises |p₂(1)|² + 0.1 ∫|u|², from the guess u = (3, 3) used here.
    """
    return Example(
        SYSTEM,
        params=overridden(PARAMS, params),
        x0=[-2.0, -2.0, -1.0, -1.0, 0.0, 0.0, 0.0, 0.0],
        t1=1.0,
        h=0.005,
        mode="free",
        control=hx.PiecewiseConstant([0.0], [[3.0, 3.0]]),
        labels=("x1", "y1", "x2", "y2", "vx1", "vy1", "vx2", "vy2"),
    )
