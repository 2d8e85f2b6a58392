"""`sensitivity` against closed forms, for a ball with a thruster and a relaxed switch."""

import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx

BALL = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[1], u[p["axis"]] - p["g"]])},
    [hx.Edge("air", "air", lambda t, x, p: -x[0], lambda t, x, p: x.at[1].multiply(-p["c"]))],
)
PARAMS = {"g": 1.0, "c": np.float64(0.5), "axis": 0, "name": "ball", "sizes": np.arange(3)}
OFF = hx.PiecewiseConstant([0.0], [[0.0]])
RUN = {"t1": 2.0, "params": PARAMS, "control": OFF, "save": [1.0, 2.0]}
AFTER_ONE_BOUNCE = [[0.12132034, -0.12132034], [1.06066017, 1]]


def exact(height, speed, g, c, t=2.0):
    impact = np.sqrt(speed**2 + 2 * g * height)
    flight = t - (speed + impact) / g
    return np.array([c * impact * flight - g * flight**2 / 2, c * impact - g * flight])


def test_in_state_params_and_control_from_one_run():
    in_x0, in_params, in_control = hx.sensitivity(
        BALL, [1, 0], h=0.1, wrt=("x0", "params", "control"), **RUN
    )
    np.testing.assert_allclose(in_x0, [[[1, 1], [0, 1]], AFTER_ONE_BOUNCE], atol=1e-8)
    # Derivatives by the complex step are exact to rounding.
    in_g, in_c = (
        exact(1, 0, 1 + 1e-30j, 0.5).imag / 1e-30,
        exact(1, 0, 1, 0.5 + 1e-30j).imag / 1e-30,
    )
    np.testing.assert_allclose(in_params["g"], [[-0.5, -1], in_g], atol=1e-12)
    np.testing.assert_allclose(in_params["c"], [[0, 0], in_c], atol=1e-12)
    assert [in_params[name] for name in ("axis", "name", "sizes")] == [None] * 3
    assert in_control.values.shape == (2, 2, 1, 1)
    np.testing.assert_allclose(in_control.values[-1, :, 0, 0], -in_g, atol=1e-12)


# x' = 2 − sign x, until a time after which it is not a number.
SWITCH = hx.relax(
    hx.SwitchedSystem(lambda t, x, u, p, s: jnp.where(t < p, 2 - s, jnp.nan), lambda t, x, p: x),
    1e-3,
)
CROSSING = {"t1": 1.0, "h": 1e-5, "save": [0.25, 1.0]}


def test_relaxed_gives_one_array_by_default():
    jacobians = hx.sensitivity(SWITCH, [-1.0], params=2.0, **CROSSING)
    np.testing.assert_allclose(jacobians, [[[1]], [[1 / 3]]], atol=1e-4)


def test_a_failure_raises_or_leaves_nan_from_its_time():
    with pytest.raises(hx.SimulationError):
        hx.sensitivity(SWITCH, [-1.0], params=0.5, **CROSSING)
    jacobians = hx.sensitivity(SWITCH, [-1.0], params=0.5, throw=False, **CROSSING)
    np.testing.assert_array_equal(jacobians, [[[1]], [[np.nan]]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wrt": "eps"}, "wrt must be"),
        ({"wrt": ()}, "wrt must be"),
        ({"wrt": "params", "params": {"g": 1}}, "nothing to differentiate in params"),
        ({"wrt": "control", "control": lambda t, x: x}, "nothing to differentiate in control"),
    ],
)
def test_bad_requests(changes, message):
    with pytest.raises(ValueError, match=message):
        hx.sensitivity(BALL, [1.0, 0.0], h=0.1, **(RUN | changes))
