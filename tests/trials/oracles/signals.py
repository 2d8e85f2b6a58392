"""Closed forms for models that are driven by a signal: waves, pulses, tables and PWM."""

import cmath
from math import asin, erf, exp, floor, log, pi, sqrt

import numpy as np
from scipy.optimize import brentq

from ..references import Answer


def rises(p) -> Answer:
    """How often sin(frequency t + phase) > level turns true, and when it last did.

    It must be false at the start, and the phase less than one turn before the first rise.
    """
    first = asin(p["level"]) - p["phase"]
    count = floor((p["frequency"] * p["t1"] - first) / (2 * pi)) + 1
    last = (first + 2 * pi * (count - 1)) / p["frequency"]
    return Answer(np.array([count, last]), np.array([count, p["t1"]]), count)


def pwm(p) -> Answer:
    """The integral of a square wave."""
    periods, rest = divmod(p["t1"], p["period"])
    area = np.array([p["height"] * (periods * p["width"] + min(rest, p["width"]))])
    return Answer(area, area, rest < p["width"])


def tents(p) -> Answer:
    """The integral of triangular pulses, all of which lie inside the run."""
    area = np.array([p["width"] * np.sum(p["heights"])])
    return Answer(area, area)


def bell(p) -> Answer:
    """The integral of exp(−((t − centre) / width)²)."""
    ends = erf((p["t1"] - p["centre"]) / p["width"]) + erf(p["centre"] / p["width"])
    area = np.array([p["width"] * sqrt(pi) / 2 * ends])
    return Answer(area, area)


def gate(p) -> Answer:
    """The time for which that pulse is over `level`, all of which lies inside the run."""
    time = np.array([2 * p["width"] * sqrt(-log(p["level"]))])
    return Answer(time, time)


def tables(p) -> Answer:
    """The integrals of a table of positive values that is read in three ways.

    They are of its linear interpolant in time, of its staircase in time, and x' = table(x) from 0.
    The first knot is at zero, and the last value holds beyond the last.
    """
    knots, values, t1 = p["knots"], p["values"], p["t1"]
    ts = np.append(knots[knots < t1], t1)
    linear = np.trapezoid(np.interp(ts, knots, values), ts)
    stairs = np.diff(ts) @ values[: len(ts) - 1]

    # Between two knots the speed grows exponentially in time, at the slope of the table.
    slopes = np.diff(values) / np.diff(knots)
    arrivals = np.append(0, np.cumsum(np.log(values[1:] / values[:-1]) / slopes))
    i = np.searchsorted(arrivals, t1) - 1
    dt = t1 - arrivals[i]
    travel = np.expm1(slopes[i] * dt) / slopes[i] if i < len(slopes) else dt
    result = np.array([linear, stairs, knots[i] + values[i] * travel])
    return Answer(result, result, len(ts))


def boost_converter(p) -> Answer:
    """The current and the voltage of a boost converter, a whole number of periods after rest.

    While the diode conducts, the circuit is a damped oscillator about (source / R, source), and the
    voltage is source + Re(a exp(λ t)). The diode blocks once the current has fallen to zero.
    """
    source, L, C, R = (p[name] for name in ("source", "L", "C", "R"))
    on, off = p["duty"] * p["period"], (1 - p["duty"]) * p["period"]
    decay = 1 / (R * C)
    lam = complex(-decay / 2, sqrt(1 / (L * C) - decay**2 / 4))

    def current(t, a):
        wave = a * cmath.exp(lam * t)
        return C * (lam * wave).real + (source + wave.real) / R

    i = v = peak_i = peak_v = 0.0
    for _ in range(round(p["t1"] / p["period"])):
        i, v = i + source * on / L, v * exp(-decay * on)
        a = complex(v - source, (lam.real * (v - source) - (i - v / R) / C) / lam.imag)
        peak_i, i = max(peak_i, i), current(off, a)
        conducts = off if i > 0 else brentq(current, 0, off, args=(a,), xtol=1e-15 * off)
        v = (source + (a * cmath.exp(lam * conducts)).real) * exp(-decay * (off - conducts))
        assert i > 0 or v > source, "The diode must go on blocking."
        i, peak_v = max(i, 0), max(peak_v, v)
    return Answer(np.array([i, v]), np.array([peak_i, peak_v]), i > 0)
