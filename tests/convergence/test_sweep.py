"""`sweep` and its plots, on x' = a − b sign x, whose relaxation has a closed form."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import hybrax as hx
from hybrax.plot._sweeps import convergence, error_map

# Beyond the wall the field is not a number, so a step that overshoots fails.
SYSTEM = hx.SwitchedSystem(
    lambda t, x, u, p, s: p["a"] - p["b"] * s + jnp.where(x > p["wall"], jnp.nan, 0),
    lambda t, x, p: x,
)
CROSSING, SLIDING = {"a": 2.0, "b": 1.0, "wall": 9.0}, {"a": 1.0, "b": 2.0, "wall": 0.05}
EPS = np.array([1e-2, 1e-3, 1e-4])
# The strip takes ε/√3 to cross, where the true system takes ε/6 + ε/2.
LEAD = 2 / 3 - 3**-0.5


def crossing(t, x0):
    return jnp.where(x0 + 3 * t < 0, x0 + 3 * t, t + x0 / 3)


def sweep(params=CROSSING, system=SYSTEM, **more):
    run = {"t1": 1.0, "eps": EPS, "h": [1e-5], "params": params, "save": "final"}
    return hx.sweep(system, [-1.0], **(run | more))


@pytest.fixture(scope="module")
def grid():
    """Sliding, where the coarsest step hits the wall."""
    return sweep(SLIDING, h=[0.3, 1e-3, 1e-5], reference=lambda t, x0: 0.0)


@pytest.fixture(autouse=True)
def no_figures_left():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_errors_against_the_limit_a_formula_a_run_and_a_function():
    relaxed = hx.relax(SYSTEM, 1.0)
    limit = sweep()
    run = hx.simulate(
        SYSTEM,
        [-1.0],
        t1=1.0,
        h=0.1,
        steps=2**17,
        params=CROSSING,
        save=[1.0],
        integrator=hx.Dopri8(),
    )
    for result in (
        limit,
        sweep(reference=crossing),
        sweep(reference=run, save=None),
        sweep(system=relaxed, error=lambda sol: sol.xs[-1, 0] - 2 / 3),
    ):
        assert result.errors.shape == (3, 1)
        np.testing.assert_allclose(result.errors[:, 0], LEAD * EPS, rtol=0.03)
    assert limit.floor < 1e-12 and not limit.failed.any()


def test_failed_cells_spoil_no_other_and_no_rate(grid):
    np.testing.assert_array_equal(grid.failed, [[True, False, False]] * 3)
    assert np.isnan(grid.errors[:, 0]).all() and (grid.results[:, 0] == hx.Result.NONFINITE).all()
    # The state stays where the sign is 1/2, which is ε/6 beyond the surface.
    np.testing.assert_allclose(grid.errors[:, 2], EPS / 6, rtol=1e-6)
    np.testing.assert_allclose(grid.rates("eps")[[0, 2]], [np.nan, 1], atol=1e-6)
    assert np.isnan(grid.rates("h")[0])  # The error is that of ε alone.
    # It enters at speed 3, so ε = 10 h leaves only three steps in the strip.
    np.testing.assert_array_equal(grid.under_resolved[:, 1:], EPS[:, None] < 20 * grid.h[None, 1:])
    assert "nonfinite" in repr(grid) and "1.67e-03" in repr(grid)


def test_a_failure_spoils_no_other_member_of_its_batch():
    result = sweep(SLIDING, eps=[1.0, 1e-2, 1e-3], reference=lambda t, x0: 0.0)
    np.testing.assert_allclose(result.errors[:, 0], [np.nan, 1e-2 / 6, 1e-3 / 6], rtol=1e-6)


def test_each_cell_takes_its_own_steps():
    result = sweep(h=[0.1, 1e-5], error=lambda sol: sol.stats.steps + len(sol.ts))
    np.testing.assert_array_equal(result.errors, [[11, 100_001]] * 3)


def test_paired_values_and_the_derivative(recwarn):
    result = sweep(h=[1e-4, 1e-5, 1e-2], paired=True, reference=crossing, derivative=True)
    assert result.errors.shape == (3,) and result.under_resolved.tolist() == [False, False, True]
    np.testing.assert_allclose(result.errors[:2], LEAD * EPS[:2], rtol=1e-3)
    # A step over the strip misses the saltation term, and gives 1 for 1/3.
    np.testing.assert_allclose(result.derivative_errors, [0, 0, 2 / 3], atol=1e-3)
    assert not recwarn.list and "derivative" in repr(result)
    assert convergence(result, derivative=True).get_ylabel() == "error of the derivative"
    with pytest.raises(ValueError, match="needs a grid"):
        error_map(result)


def test_rounding_has_no_rate():
    result = sweep(eps=None, h=[0.1, 0.01], integrator=hx.Dopri8(), reference=crossing)
    assert result.errors.shape == (2,) and result.errors.max() < 1e-14
    assert np.isnan(result.rates("h"))


def test_a_reference_that_fails_says_so():
    with pytest.raises(hx.SimulationError, match="The reference"):
        sweep(CROSSING | {"wall": 0.5})


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"eps": [1e-3, 0]}, ValueError, "eps must be a vector of positive"),
        ({"h": [[0.1]]}, ValueError, "h must be a vector of positive"),
        ({"h": [1e-12]}, ValueError, "steps"),
        ({"paired": True}, ValueError, "one eps for each"),
        ({"save": "steps"}, ValueError, "save must be"),
        ({"reference": 3}, TypeError, "reference must be"),
        ({"reference": lambda t: t}, TypeError, r"arguments \(t, x0\)"),
        ({"reference": lambda t, x0: [t, t]}, ValueError, "state's shape"),
        ({"reference": crossing, "error": np.sum}, ValueError, "Give one"),
        ({"error": lambda sol: sol.xs}, ValueError, "must return a scalar"),
    ],
)
def test_bad_input(changes, kind, message):
    with pytest.raises(kind, match=message):
        sweep(**changes)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="under jit"):
        jax.eval_shape(lambda t1: sweep(t1=t1), 1.0)


def test_convergence_draws_each_curve_with_its_slope(grid):
    ax = convergence(grid, "eps")
    lines = {line.get_label(): line for line in ax.lines}
    np.testing.assert_allclose(
        lines["h = 1e-05, slope 1.00"].get_xydata(), np.c_[EPS, EPS / 6][::-1], rtol=1e-6
    )
    assert {"h = 0.3, no slope", "failed", "under-resolved"} <= set(lines)
    assert ax.get_xscale() == ax.get_yscale() == "log"
    ax.figure.draw_without_rendering()


def test_the_map_has_eps_upwards_and_h_to_the_right(grid):
    ax = error_map(grid)
    cells = ax.images[0].get_array()
    np.testing.assert_allclose(cells[:, 0], EPS[::-1] / 6, rtol=1e-6)
    assert cells.mask[:, 2].all() and len(ax.patches) == grid.under_resolved.sum()
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["1e-05", "0.001", "0.3"]
    ax.figure.draw_without_rendering()
    with pytest.raises(ValueError, match="derivative=True"):
        error_map(grid, derivative=True)
