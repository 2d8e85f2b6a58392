"""Fields that read a signal in time: square waves, narrow pulses and tables."""

import jax.numpy as jnp
import numpy as np

from ..judging import against, final_state
from ..oracles import signals
from ..registry import family


def integral(field, states=1):
    return lambda p: final_state(field, jnp.zeros(states), p)


def square_wave(t, x, u, p):
    return jnp.where(t % p["period"] < p["width"], p["height"], 0)[None]


def draw_pwm(rng, fewest, most):
    period = 10 ** rng.uniform(-4, 0)
    return {
        "period": period,
        "width": period * rng.uniform(0.05, 0.95),
        "height": rng.uniform(0.5, 2),
        "t1": period * fewest * (most / fewest) ** rng.uniform(),
    }


family("pwm/tens", lambda rng: draw_pwm(rng, 3, 100), against(signals.pwm, integral(square_wave)))
family(
    "pwm/thousands",
    lambda rng: draw_pwm(rng, 1e3, 1e4),
    # Differences in these two would move the end by a whole period, and so would not converge.
    against(signals.pwm, integral(square_wave), fixed=("period", "t1")),
    first={"period": 1e-3, "width": 3e-4, "height": 1.0, "t1": 10.0},
    small=5,
    full=30,
)


def boost_converter(t, x, u, p):
    current, voltage = x
    closed = t % p["period"] < p["duty"] * p["period"]
    conducts = ~closed & ((current > 0) | (voltage < p["source"]))
    across = jnp.where(closed, p["source"], jnp.where(conducts, p["source"] - voltage, 0))
    charging = jnp.where(conducts, current, 0) - voltage / p["R"]
    return jnp.array([across / p["L"], charging / p["C"]])


def draw_converter(rng):
    return {
        "source": rng.uniform(10, 14),
        "L": 1e-5 * rng.uniform(0.8, 1.2),
        "C": 4.7e-4 * rng.uniform(0.8, 1.2),
        "R": rng.uniform(30, 60),
        "duty": rng.uniform(0.3, 0.5),
        "period": 1e-5,
        "t1": 1e-5 * round(10 ** rng.uniform(1, 3)),
    }


family(
    "pwm/boost",
    draw_converter,
    against(signals.boost_converter, integral(boost_converter, 2), fixed=("period", "t1")),
    first={"source": 12.0, "L": 1e-5, "C": 4.7e-4, "R": 50.0, "duty": 0.4, "t1": 0.05},
    small=6,
    full=40,
)


def tents(t, x, u, p):
    centres = p["first"] + p["spacing"] * jnp.arange(len(p["heights"]))
    return (p["heights"] @ jnp.maximum(0, 1 - jnp.abs(t - centres) / p["width"]))[None]


def draw_tents(rng, count):
    return {
        "heights": rng.uniform(0.5, 2, count),
        "first": rng.uniform(2, 10),
        "spacing": rng.uniform(3, 5),
        "width": 10 ** rng.uniform(-3, 0),
        "t1": 100.0,
    }


family("pulses/5-tents", lambda rng: draw_tents(rng, 5), against(signals.tents, integral(tents)))
family(
    "pulses/17-tents",
    lambda rng: draw_tents(rng, 17),
    against(signals.tents, integral(tents)),
    first={"heights": np.ones(17), "first": 3.0, "spacing": 5.0, "width": 0.1},
)


def bell(t, x, u, p):
    return jnp.exp(-(((t - p["centre"]) / p["width"]) ** 2))[None]


def gate(t, x, u, p):
    return jnp.where(bell(t, x, u, p) > p["level"], 1.0, 0.0)


def draw_pulse(rng, narrowest, widest):
    return {
        "centre": rng.uniform(20, 80),
        "width": narrowest * (widest / narrowest) ** rng.uniform(),
        "level": rng.uniform(0.2, 0.8),
        "t1": 100.0,
    }


for _field, _oracle in ((bell, signals.bell), (gate, signals.gate)):
    _judge = against(_oracle, integral(_field))
    family(f"pulses/wide-{_field.__name__}", lambda rng: draw_pulse(rng, 2, 10), _judge)
    family(
        f"pulses/narrow-{_field.__name__}",
        lambda rng: draw_pulse(rng, 1e-3, 2),
        _judge,
        first={"centre": 37.0, "width": 1e-3, "level": 0.5},
    )


def tables(t, x, u, p):
    knots, values = p["knots"], p["values"]
    stair = values[jnp.searchsorted(knots, t, side="right") - 1]
    return jnp.array([jnp.interp(t, knots, values), stair, jnp.interp(x[2], knots, values)])


def draw_table(rng):
    knots = np.append(0, np.cumsum(10 ** rng.uniform(-1.5, 0, 11)))
    return {
        "knots": knots,
        "values": rng.uniform(0.3, 3, 12),
        "t1": knots[-1] * rng.uniform(0.5, 1.2),
    }


family("pulses/tables", draw_table, against(signals.tables, integral(tables, 3)), small=0)
