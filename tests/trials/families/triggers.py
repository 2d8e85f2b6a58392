"""`When`: on a wave in time, on an oscillating state, on any of several states, at the start."""

import jax.numpy as jnp
import numpy as np

import hybrax as hx

from ..judging import against, final_state
from ..oracles import arcs, signals
from ..references import Answer
from ..registry import family


def counting(field, condition):
    """A system whose first two states are the number of firings, and the time of the last."""

    def count(t, x, p):
        return x.at[0].add(1).at[1].set(t)

    return hx.HybridSystem({"on": field}, [hx.Edge("on", "on", hx.When(condition), count)])


WAVE = counting(
    lambda t, x, u, p: jnp.zeros(2),
    lambda t, x, p: jnp.sin(p["frequency"] * t + p["phase"]) > p["level"],
)
OSCILLATOR = counting(
    lambda t, x, u, p: p["frequency"] * jnp.array([0, 0, x[3], -x[2]]),
    lambda t, x, p: x[2] > p["level"],
)


def draw_wave(rng):
    level = rng.uniform(-0.95, 0.95)
    return {
        "frequency": rng.uniform(1, 10),
        "level": level,
        "phase": np.arcsin(level) - rng.uniform(0.05, 0.5),
        "t1": rng.uniform(20, 100),
    }


def count_swings(p):
    x, status = final_state(
        OSCILLATOR, jnp.array([0, 0, jnp.sin(p["phase"]), jnp.cos(p["phase"])]), p
    )
    return x[:2], status


family(
    "triggers/wave",
    draw_wave,
    against(signals.rises, lambda p: final_state(WAVE, jnp.zeros(2), p)),
    first={"frequency": 10.0, "level": 0.5, "phase": 0.0, "t1": 100.0},
)
family("triggers/oscillator", draw_wave, against(signals.rises, count_swings))

NEURONS = hx.HybridSystem(
    {"on": lambda t, v, u, p: p["drive"] - v},
    [
        hx.Edge(
            "on",
            "on",
            hx.When(lambda t, v, p: jnp.any(v > p["threshold"])),
            lambda t, v, p: jnp.where(v > p["threshold"], 0, v),
        )
    ],
)

family(
    "triggers/any",
    lambda rng: {"drive": rng.uniform(1.5, 4, 2), "threshold": rng.uniform(0.8, 1.2), "t1": 3.0},
    against(arcs.neurons, lambda p: final_state(NEURONS, jnp.zeros(2), p)),
    first={"drive": np.array([2.0, 3.0]), "threshold": 1.0},
)

FALLING = counting(
    lambda t, x, u, p: jnp.array([0, 0, -p["rate"]]), lambda t, x, p: x[2] >= p["level"]
)


def fall_from_above(p):
    return final_state(FALLING, jnp.array([0, -1, p["level"] + p["above"]]), p)


def fired_at_once(p):
    start, fall = p["level"] + p["above"], p["rate"] * p["t1"]
    return Answer(np.array([1, 0, start - fall]), np.array([1, p["t1"], start + fall]))


def draw_start(rng, above):
    return {"level": rng.uniform(0.5, 2), "above": above, "rate": rng.uniform(0.5, 2), "t1": 1.0}


family(
    "triggers/true-at-start",
    lambda rng: draw_start(rng, 10 ** rng.uniform(-9, 0)),
    against(fired_at_once, fall_from_above),
)
family(
    "triggers/equal-at-start",
    lambda rng: draw_start(rng, 0.0),
    against(fired_at_once, fall_from_above),
    first={"level": 1.0, "rate": 1.0},
)
