"""Runs of some 1e5 events, in which a threshold that grows with the time shows.

Each is judged by the number of cycles that it made, with the fraction of the last. Unlike the
state, that is a smooth function of the inputs, so its differences converge. In float32 the
errors of so many cycles may add up to the whole of a derivative, so only the value is judged.
"""

import jax.numpy as jnp
import numpy as np

import hybrax as hx

from ..judging import Status, against, final_state
from ..oracles import arcs
from ..references import Answer
from ..registry import family
from .relations import THERMOSTAT


def thermostat_cycles(p):
    sol = hx.simulate(THERMOSTAT.system, p["x0"], t1=p["t1"], params=p, save="final", throw=False)
    x, low, high, source = sol.xs[-1], p["low"], p["high"], p["source"]
    heating = jnp.log((source - low) / (source - high))
    since = jnp.where(
        sol.modes[-1] == 1, jnp.log((source - low) / (source - x)), heating + jnp.log(high / x)
    )
    whole = ((sol.events.count - 1) // 2).astype(x.dtype)
    return whole + since / (heating + jnp.log(high / low)), Status.of(sol)


def draw_thermostat(rng):
    p = THERMOSTAT.draw(rng)
    cycle = 1 / np.diff([arcs.thermostat_cycles(p | {"t1": t}).values[0] for t in (0, 1)])[0]
    return p | {"t1": cycle * rng.uniform(2e4, 5e4)}


HOUR = {"x0": np.ones(1), "rate": 10.0, "low": 0.5, "high": 1.5, "source": 3.0, "t1": 3600.0}

# By its end, a step is only a few times the shortest that float32 can resolve.
LATE = HOUR | {"rate": 4.0, "low": 0.36, "t1": 23000.0}
family(
    "long/thermostat-late",
    draw_thermostat,
    against(arcs.thermostat_cycles, thermostat_cycles, dtype="float32"),
    first=LATE,
    small=1,
    full=1,
)

for _dtype in ("float64", "float32"):
    family(
        f"long/thermostat-{_dtype}",
        draw_thermostat,
        against(arcs.thermostat_cycles, thermostat_cycles, dtype=_dtype),
        first=HOUR,
        small=2,
        full=10,
    )

ELASTIC = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[1], -p["g"]])},
    [hx.Edge("air", "air", lambda t, x, p: -x[0], lambda t, x, p: x.at[1].multiply(-1))],
)


def flights(p):
    x0 = jnp.array([p["height"], 0])
    sol = hx.simulate(ELASTIC, x0, t1=p["t1"], params=p, save="final", throw=False)
    height, speed = sol.xs[-1]
    fraction = -speed / jnp.sqrt(2 * p["g"] * p["height"]) / 2
    apex = height + speed**2 / (2 * p["g"])
    return jnp.array([sol.events.count + fraction, apex]), Status.of(sol)


def true_flights(p):
    values = np.array([p["t1"] / np.sqrt(8 * p["height"] / p["g"]), p["height"]])
    return Answer(values, values, cycles=values[0])


def draw_ball(rng):
    g, height = rng.uniform(1, 10), rng.uniform(0.5, 2)
    return {"g": g, "height": height, "t1": np.sqrt(8 * height / g) * rng.uniform(0.5e5, 1e5)}


family("long/elastic-ball", draw_ball, against(true_flights, flights), small=2, full=10)

SAWTOOTH = hx.HybridSystem(
    {"on": lambda t, x, u, p: jnp.array([0, p["rate"]])},
    [
        hx.Edge(
            "on",
            "on",
            hx.When(lambda t, x, p: x[1] > p["level"]),
            lambda t, x, p: jnp.array([x[0] + 1, 0]),
        )
    ],
)


def teeth(p):
    x, status = final_state(SAWTOOTH, jnp.zeros(2), p)
    return x[:1] + x[1] / p["level"], status


def true_teeth(p):
    values = np.array([p["rate"] * p["t1"] / p["level"]])
    return Answer(values, values, cycles=values[0])


def draw_sawtooth(rng):
    rate, level = 10 ** rng.uniform(-1, 1, 2)
    return {"rate": rate, "level": level, "t1": level / rate * rng.uniform(0.5e5, 1e5)}


family("long/trigger", draw_sawtooth, against(true_teeth, teeth), small=2, full=10)
