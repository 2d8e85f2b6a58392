"""Systems whose periodic orbits have closed forms."""

import jax.numpy as jnp
import numpy as np

import hybrax as hx


def _rings(t, x, u, p):
    square = x[0] ** 2 + x[1] ** 2
    growth = p["a"] + p["b"] * square + p["c"] * square**2
    turn, across = p["w"] + p["k"] * square, p["s"] + p["d"] * square
    return jnp.array(
        [
            growth * x[0] - turn * x[1] + p["F"] * jnp.cos(p["omega"] * t),
            turn * x[0] + growth * x[1] + p["F"] * jnp.sin(p["omega"] * t),
            across * x[2] - p["nu"] * x[3],
            p["nu"] * x[2] + across * x[3],
        ]
    )


# r' = r (a + b R + c R²) and θ' = w + k R, where R = r², beside a spiral that grows at s + d R.
# Without the forcing F, each root R of the bracket is a circular orbit.
RINGS = hx.HybridSystem({"flow": _rings})
RING_PARAMS = {"a": 0.1, "b": -0.1, "c": 0.0, "w": 1.0, "k": 0.25, "s": -0.1, "d": 0.0, "nu": 0.3}
RING_PARAMS |= {"F": 0.0, "omega": 1.0}


def ring(square, p, xp=np):
    """The period of the circle with R = `square`, and its other three multipliers."""
    period = 2 * np.pi / (p["w"] + p["k"] * square)
    radial = xp.exp(2 * period * square * (p["b"] + 2 * p["c"] * square))
    size, angle = xp.exp(period * (p["s"] + p["d"] * square)), period * p["nu"]
    return period, radial, size, angle


def ring_multipliers(square, p):
    _, radial, size, angle = ring(square, p)
    return [1, radial, size * np.exp(1j * angle), size * np.exp(-1j * angle)]


def assert_multipliers(orbit, expected, tolerance):
    """They are all there, largest modulus first."""
    found = np.asarray(orbit.multipliers)
    assert np.all(np.diff(abs(found)) <= 0)
    remaining = list(found)
    assert len(remaining) == len(expected)
    for value in expected:
        nearest = remaining.pop(np.argmin(abs(np.array(remaining) - value)))
        assert abs(nearest - value) <= tolerance * max(1, abs(value)), (found, expected)


def assert_no_orbit(orbit, *reasons):
    assert orbit.reason in reasons, orbit
    assert not (orbit.ok or orbit.stable or orbit.undecided)
    assert np.isnan(orbit.period) and np.isnan(np.asarray(orbit.multipliers)).all()
    assert "none found" in repr(orbit)
