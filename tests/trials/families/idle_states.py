"""A small, quick oscillation beside a huge state that never changes.

The models of `relations` have few turns in a run, so the longest step is accurate for them even if
the idle state has switched error control off. This one needs it.
"""

import jax.numpy as jnp
import numpy as np

from ..judging import against, final_state
from ..references import Answer
from ..registry import family


def spring(t, x, u, p):
    return jnp.array([x[1], -(p["frequency"] ** 2) * x[0], 0])


def run(p):
    x, status = final_state(spring, jnp.array([p["amplitude"], 0, p["idle"]]), p)
    return x[:2], status


def swing(p):
    sizes, phase = p["amplitude"] * np.array([1, p["frequency"]]), p["frequency"] * p["t1"]
    return Answer(sizes * [np.cos(phase), -np.sin(phase)], sizes)


def draw(rng, largest):
    return {
        "amplitude": 10 ** rng.uniform(-4, 0),
        "frequency": rng.uniform(5, 10),
        "idle": largest ** rng.uniform(),
        "t1": 10.0,
    }


# Moving the phase of 100 radians by 100 rtol would leave nothing to judge in float32. Holding it
# fixed only makes the allowance smaller.
for _dtype, _idle in (("float64", 1e16), ("float32", 101325.0)):
    family(
        f"idle/{_dtype}",
        lambda rng, idle=_idle: draw(rng, 100 * idle),
        against(swing, run, fixed=("frequency", "t1"), dtype=_dtype),
        first={"amplitude": 1e-3, "frequency": 10.0, "idle": _idle},
    )
