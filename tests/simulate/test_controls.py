"""Steps land on the breakpoints of a control, so integrals of piecewise polynomials are exact."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.smooth import DRIVEN, rk4_factor

import hybrax as hx

VALUES = np.array([1.0, -2.0, 4.0, 0.5])


def integral(control, **run):
    run = {"t1": 1.0, "h": 0.25, "save": "final"} | run
    return hx.simulate(DRIVEN, [0.0], control=control, **run)


def area_of_steps(ts, t0, t1):
    return VALUES @ np.diff(np.clip([-np.inf, *ts[1:], np.inf], t0, t1))


@pytest.mark.parametrize(
    "ts",
    [
        [0, 0.1, 0.6, 0.9],
        [0, 0.25, 0.5, 1],
        [0, 0.3, 0.31, 0.32],
        [0, 0.4, 0.4, 0.7],
        [-3, -1, 0, 5],
        [0.5, 0.6, 2, 3],
    ],
    ids=["off the grid", "on it", "in one step", "repeated", "beyond the run", "late"],
)
def test_piecewise_constant(ts):
    sol = integral(hx.PiecewiseConstant(ts, VALUES))
    assert_allclose(sol.xs, [[area_of_steps(ts, 0, 1)]], atol=1e-15)
    assert (sol.stats.steps, sol.events.count) == (4, 0)


def test_piecewise_linear_from_any_start():
    random = np.random.default_rng(0)
    for _ in range(30):
        ts, t0 = np.sort(random.uniform(-0.5, 1.5, 4)), random.uniform(-1, 0.9)
        corners = np.clip([t0, *ts, 1], t0, 1)
        area = np.trapezoid(np.interp(corners, ts, VALUES), corners)
        assert_allclose(integral(hx.PiecewiseLinear(ts, VALUES), t0=t0).xs, [[area]], atol=1e-13)


@pytest.mark.parametrize("save", ["steps", [0, 0.25, 0.5, 0.75, 1]])
def test_breakpoints_add_no_rows(save):
    ts = [0, 0.1, 0.5, 0.9]
    sol = integral(hx.PiecewiseConstant(ts, VALUES), save=save)
    assert sol.ts.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert_allclose(sol.xs[:, 0], [area_of_steps(ts, 0, t) for t in sol.ts.tolist()], atol=1e-15)


def test_gradient_in_values_and_breakpoints_on_and_off_the_grid():
    ts = np.array([0, 0.1, 0.5, 0.9, 1])
    gradient = jax.jit(jax.grad(lambda u: integral(u).xs[-1, 0]))(hx.PiecewiseConstant(ts, VALUES))
    assert_allclose(gradient.values, np.diff(ts), atol=1e-15)
    assert_allclose(gradient.ts, [0, *-np.diff(VALUES), 0], atol=1e-14)


def test_feedback_is_evaluated_at_every_stage():
    sol = integral(lambda t, x: 1 - x)
    assert_allclose(sol.xs, [[1 - rk4_factor(-0.25) ** 4]], rtol=1e-14)
