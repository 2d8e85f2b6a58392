"""The ball of the README, started at rest on its floor, so that every state stays zero."""

import jax.numpy as jnp
import numpy as np

import hybrax as hx

from ..judging import against, final_state
from ..references import Answer
from ..registry import family

BALL = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[1], -1.0])},
    [hx.Edge("air", "air", lambda t, x, p: -x[0], lambda t, x, p: x.at[1].multiply(-p["c"]))],
)


def lies_still(p):
    """It is measured against the fall that the floor prevents."""
    return Answer(np.zeros(2), np.array([p["t1"] ** 2 / 2, p["t1"]]))


family(
    "resting/ball",
    lambda rng: {"c": rng.uniform(0, 0.9), "t1": rng.uniform(1, 10)},
    against(lies_still, lambda p: final_state(BALL, jnp.zeros(2), p)),
    first={"c": 0.5, "t1": 6.0},
    small=0,
    full=1,
)
