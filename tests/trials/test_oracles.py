"""The oracles agree with values that were found in other ways."""

import numpy as np
import pytest

from trials.oracles import arcs, compass, filippov, signals
from trials.references import reference

BALL = {"x0": np.array([1.0, 0, 0]), "g": 1.0, "c": 0.8, "ceiling": 2.0}
THERMOSTAT = {"x0": np.ones(1), "rate": 10.0, "low": 0.5, "high": 1.5, "source": 3.0, "t1": 3600.0}
CONVERTER = {"source": 12.0, "L": 1e-5, "C": 4.7e-4, "R": 50.0, "duty": 0.4, "period": 1e-5}
ROOF = {"slope": 0.3, "speed": 5.0, "distance": 1.0, "g": 9.8, "t1": 0.5}
FULLER = {"k": 0.3, "x0": 1.0, "t1": 6.0}
THROW = {"x0": [0, 1, 5, 0], "g": 9.81, "restitution": 0.5, "friction": 0.3, "t1": 3.0}
FREE_BLOCK = {"stiffness": 1.0, "damping": 0.0, "force": 0.0, "frequency": 1.0, "friction": 0.1}
PULSE = {"centre": 37.0, "width": 1e-3, "level": 0.5, "t1": 100.0}
TABLE = {"knots": np.array([0.0, 1, 3]), "values": np.array([1.0, 2, 4]), "t1": 1.0}


@pytest.mark.parametrize(
    ("oracle", "inputs", "entry", "value"),
    [
        (arcs.thermostat_cycles, THERMOSTAT, 0, (3600 - np.log(2) / 10) * 10 / np.log(5)),
        (arcs.neurons, {"drive": np.array([2, 3]), "threshold": 1, "t1": 3}, 1, 0.44802378),
        (arcs.fuller, FULLER, 2, 0.8054653467),
        (arcs.roof, ROOF, 1, -0.0236561971),
        (arcs.thrown_point, THROW, 0, 4.5473666327),
        (filippov.block, FREE_BLOCK | {"x0": [1.05, 0], "t1": 20.0}, 0, -0.05),
        (signals.rises, {"frequency": 10, "phase": 0, "level": 0.5, "t1": 100}, 0, 160),
        (signals.pwm, {"period": 1e-3, "width": 3e-4, "height": 1, "t1": 10}, 0, 3),
        (signals.bell, PULSE, 0, 1.772453851e-3),
        (signals.gate, PULSE, 0, 1.665109222e-3),
        (signals.tables, TABLE, 2, np.e - 1),
        (signals.boost_converter, CONVERTER | {"t1": 0.05}, 1, 30.78380794),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_value(oracle, inputs, entry, value):
    assert oracle(inputs).values[entry] == pytest.approx(value, rel=2e-8)


def test_the_ball_and_the_thermostat():
    assert arcs.ball(BALL | {"t1": 7.5}).values[0] == pytest.approx(0.16767, abs=5e-6)
    before, after = (arcs.ball(BALL | {"t1": 9 * 2**0.5 + dt}) for dt in (-1e-3, 1e-3))
    assert after.events == (0, "rest") != before.events
    assert before.values[2] == pytest.approx(after.values[2], abs=1e-9)
    assert arcs.thermostat(THERMOSTAT).events == 44_736


@pytest.mark.parametrize(
    ("oracle", "inputs", "name", "entry", "slope"),
    [(arcs.fuller, FULLER, "k", 2, -0.7591230), (arcs.roof, ROOF, "speed", 1, 0.0260023)],
    ids=["fuller", "roof"],
)
def test_slope(oracle, inputs, name, entry, slope):
    truth = reference(oracle, inputs, fixed=tuple(set(inputs) - {name}))
    assert truth.slope.true[entry] / truth.direction[name] == pytest.approx(slope, abs=1e-7)


def test_a_slide_ends_where_one_field_turns_away():
    """x' = t − sign x from 0.375 arrives at t = 0.5, leaves at 1, and is then (t − 1)² / 2."""
    answer = filippov.solve(
        lambda t, x, side: t - side + 0 * x, lambda x: x[0], np.ones_like, [0.375], 3.0
    )
    assert answer.events == (1, 0, 1) and answer.values == pytest.approx([2], rel=1e-10)


def test_the_compass_gait_keeps_its_energy_until_a_heel_strikes():
    def energy(x):
        stance, swing, spin, rate = x  # With m = 5, mh = 10 and a = b = 0.5.
        kinetic = 16.25 * spin**2 + 1.25 * rate**2 - 5 * spin * rate * np.cos(stance - swing)
        return kinetic / 2 + 9.81 * (17.5 * np.cos(stance) - 2.5 * np.cos(swing))

    p = {"m": 5, "mh": 10, "a": 0.5, "b": 0.5, "g": 9.81, "gamma": 0.0525}
    x0 = [-0.2, 0.33, 1.06, 0.2]
    before, after = (compass.walk(p | {"x0": x0, "t1": t1}) for t1 in (0.5, 1.0))
    assert "strike" not in before.events and after.events.count("strike") == 1
    assert energy(before.values) == pytest.approx(energy(x0), rel=1e-10)
    # Heights are from the stance foot. In a gait, a strike takes the 5.5 J that the slope gave.
    assert energy(after.values) == pytest.approx(energy(x0), abs=1)
