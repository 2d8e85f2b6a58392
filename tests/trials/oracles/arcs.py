"""Motions that are a chain of arcs, each of which has a closed form."""

from math import exp, floor, inf, log, sqrt

import numpy as np

from ..references import Answer


def ball(p) -> Answer:
    """The height, the speed and the integral of the height of a ball under a ceiling.

    Once it no longer reaches the ceiling, a flight that starts at the speed v lasts 2v/g and adds
    2v³/3g² to the integral. Those are geometric series, which give the state past the Zeno time.
    """
    (y, v, area), g, c, left = p["x0"], p["g"], p["c"], p["t1"]
    # A ball that starts at rest is measured against the fall that the floor prevents.
    top = y + v * v / (2 * g) or g * left**2 / 2
    sizes = np.array([top, sqrt(2 * g * top), top * left])
    ceilings = floors = 0
    while True:
        at_ceiling = v * v - 2 * g * (p["ceiling"] - y)
        rises = v > 0 and at_ceiling > 0
        if y == 0 and v >= 0 and not rises and 2 * v / g / (1 - c) <= left:
            area += 2 * v**3 / (3 * g * g) / (1 - c**3)
            return Answer(np.array([0, 0, area]), sizes, (ceilings, "rest"))
        arrival = sqrt(at_ceiling) if rises else -sqrt(v * v + 2 * g * y)
        flight = (v - arrival) / g
        dt = min(flight, left)
        area += y * dt + v * dt**2 / 2 - g * dt**3 / 6
        if flight > left:
            values = np.array([y + v * dt - g * dt**2 / 2, v - g * dt, area])
            return Answer(values, sizes, (ceilings, floors))
        y, v, left = p["ceiling"] if rises else 0.0, -c * arrival, left - dt
        ceilings, floors = ceilings + rises, floors + (not rises)


def _thermostat_times(p) -> tuple[float, float, float]:
    """The time of the first switch, and the lengths of a spell of heating and of cooling."""
    first = log(max(p["x0"][0] / p["low"], 1)) / p["rate"]
    heating = log((p["source"] - p["low"]) / (p["source"] - p["high"])) / p["rate"]
    return first, heating, log(p["high"] / p["low"]) / p["rate"]


def thermostat(p) -> Answer:
    """x' = −rate x down to `low`, then rate (source − x) up to `high`, and so on.

    Its `events` is the number of switches. A start below `low` switches at once.
    """
    first, heating, cooling = _thermostat_times(p)
    [x0], rate, source = p["x0"], p["rate"], p["source"]
    sizes = np.array([max(x0, p["high"])])
    if p["t1"] < first:
        return Answer(np.array([x0 * exp(-rate * p["t1"])]), sizes, 0)
    # From below `low` it heats along the usual curve, and so reaches `low` late.
    first += log((source - min(x0, p["low"])) / (source - p["low"])) / rate
    cycles = max(floor((p["t1"] - first) / (heating + cooling)), 0)
    dt = p["t1"] - first - cycles * (heating + cooling)
    if dt < heating:
        x = source - (source - p["low"]) * exp(-rate * dt)
        return Answer(np.array([x]), sizes, 2 * cycles + 1)
    return Answer(np.array([p["high"] * exp(-rate * (dt - heating))]), sizes, 2 * cycles + 2)


def thermostat_cycles(p) -> Answer:
    """The number of cycles since the first switch, with the fraction of the last."""
    first, heating, cooling = _thermostat_times(p)
    cycles = np.array([(p["t1"] - first) / (heating + cooling)])
    return Answer(cycles, cycles, cycles=cycles[0])


def neurons(p) -> Answer:
    """v' = drive − v from 0, where each entry returns to 0 on reaching the threshold."""
    periods = np.log(p["drive"] / (p["drive"] - p["threshold"]))
    spikes, since = np.divmod(p["t1"], periods)
    sizes = np.full(len(periods), p["threshold"])
    return Answer(p["drive"] * -np.expm1(-since), sizes, tuple(spikes))


def fuller(p) -> Answer:
    """The final state, and the integral of x², of x'' = −sign(x + k x' |x'|) from rest at x0 > 0.

    For 1/4 < k < 1/2 it switches infinitely often on its way to the origin, which it must reach
    before `t1`. Each arc after the first is the one before, mirrored and shrunk in time by
    r = √((1 − 2k) / (1 + 2k)), so its integral is r⁵ times as large.
    """
    k, x0 = p["k"], p["x0"]
    speed, r = sqrt(x0 / (k + 0.5)), sqrt((1 - 2 * k) / (1 + 2 * k))
    assert speed + speed * (1 + r) / (1 - r) < p["t1"]
    first = (np.polynomial.Polynomial([x0, 0, -0.5]) ** 2).integ()(speed)
    second = (np.polynomial.Polynomial([k * speed**2, -speed, 0.5]) ** 2).integ()(speed * (1 + r))
    cost = first + second / (1 - r**5)
    return Answer(np.array([0, 0, cost]), np.array([x0, speed, cost]))


def collapse(p) -> Answer:
    """The time at which r' = −k/r reaches zero."""
    time = np.array([p["r0"] ** 2 / (2 * p["k"])])
    return Answer(time, time)


def roof(p) -> Answer:
    """(x, y, x', y') of a point that slides up the roof y = −slope |x| and flies off its ridge."""
    slope, g = p["slope"], p["g"]
    slowing = g * slope / (1 + slope**2)
    across = sqrt(p["speed"] ** 2 - 2 * slowing * p["distance"])
    dt = p["t1"] - (p["speed"] - across) / slowing
    assert 0 < dt < 4 * slope * across / g, "It must be in the air."
    values = [across * dt, slope * across * dt - g * dt**2 / 2, across, slope * across - g * dt]
    length = max(p["distance"], across * dt)
    return Answer(np.array(values), np.array([length, length, p["speed"], p["speed"]]))


def thrown_point(p) -> Answer:
    """(x, y, x', y') of a point that is thrown on to a rough floor at y = 0, once it lies still.

    Each impact takes friction × (1 + e) × the closing speed from the level speed, or all of it.
    """
    (x, y, u, w), g, e, mu = p["x0"], p["g"], p["restitution"], p["friction"]
    closing = sqrt(w * w + 2 * g * y)
    sizes = np.array([inf, closing**2 / (2 * g), u, closing])
    t = (w + closing) / g
    x, impacts = x + u * t, 0
    while u > 0 and closing > 1e-18:
        u, closing = max(u - mu * (1 + e) * closing, 0), e * closing
        x, t, impacts = x + u * 2 * closing / g, t + 2 * closing / g, impacts + 1
    assert t + u / (mu * g) + 2 * closing / g / (1 - e) < p["t1"], "It must have stopped."
    x += u * u / (2 * mu * g)
    sizes[0] = max(abs(x), abs(p["x0"][0]))
    return Answer(np.array([x, 0, 0, 0]), sizes, "slides" if u > 0 else impacts)
