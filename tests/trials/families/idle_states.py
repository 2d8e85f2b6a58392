"""A small, quick oscillation beside a huge state that never changes, or that drives it a little.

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


def driven(t, x, u, p):
    load = p["amplitude"] * x[2] / p["idle"] / 10
    return jnp.array([x[1], p["frequency"] ** 2 * (load - x[0]), -x[2] / 100])


def run_driven(p):
    x, status = final_state(driven, jnp.array([p["amplitude"], 0, p["idle"]]), p)
    return x[:1], status


def driven_swing(p):
    """The huge state decays, and is read in units that make its effect small."""
    frequency, t = p["frequency"], p["t1"]
    forced = frequency**2 / (frequency**2 + 1e-4) / 10
    free = (1 - forced) * np.cos(frequency * t) + forced / 100 / frequency * np.sin(frequency * t)
    size = np.array([p["amplitude"]])
    return Answer(size * (forced * np.exp(-t / 100) + free), size)


family(
    "idle/driving",
    lambda rng: draw(rng, 1e18),
    against(driven_swing, run_driven, fixed=("frequency", "t1")),
)
