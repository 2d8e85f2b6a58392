"""`dense=True` and `Solution.evaluate`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hybrax as hx

BALL = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[1], -1.0])},
    [hx.Edge("air", "air", lambda t, x, p: -x[0], lambda t, x, c: x.at[1].multiply(-c))],
)


def ball(c, t1=2.4, **options):
    """Dropped from a half, so that it lands at t = 1 with unit speed."""
    options = {"save": "final", "dense": 64} | options
    return hx.simulate(BALL, jnp.array([0.5, 0.0]), t1=t1, params=c, **options)


def flight(c, t):
    """Up to the second impact."""
    s = t - 1
    return jnp.where(t < 1, jnp.array([0.5 - t**2 / 2, -t]), jnp.array([c * s - s**2 / 2, c - s]))


def spring(t, x, u, w):
    return jnp.array([x[1], -(w**2) * x[0]])


def test_any_time_is_as_accurate_as_the_run():
    rng = np.random.default_rng(0)
    for w in rng.uniform(0.1, 20, 50):
        sol = hx.simulate(spring, [1.0, 0.0], t1=3.0, params=w, save="final", dense=True)
        ts = np.append(rng.uniform(0, 3, 198), [0, 3])
        assert_allclose(sol.evaluate(ts)[:, 0], np.cos(w * ts), atol=2e-7)


@pytest.mark.parametrize("integrator", [hx.Euler(), hx.RK4(), hx.Kvaerno5()], ids=repr)
def test_a_fixed_step_keeps_its_order(integrator):
    ts = np.random.default_rng(1).uniform(0, 1, 50)

    def error(steps):
        run = {"steps": steps, "save": "final", "dense": 100, "throw": False}
        sol = hx.simulate(spring, [1.0, 0.0], t1=1.0, params=2.0, integrator=integrator, **run)
        return np.abs(sol.evaluate(ts)[:, 0] - np.cos(2 * ts)).max()

    assert abs(np.log2(error(40) / error(80)) - integrator.order) < 0.3


def test_the_time_of_an_event_comes_after_it_and_shapes_follow_the_times():
    sol = ball(0.8)
    assert_allclose(sol.evaluate(sol.events.ts[0]), [0, 0.8], atol=1e-12)
    assert_allclose(sol.evaluate(1 - 1e-9), [1e-9, -1], atol=2e-9)
    assert sol.evaluate(np.zeros((3, 5))).shape == (3, 5, 2)


@pytest.mark.parametrize("adjoint", ["forward", pytest.param("reverse", marks=pytest.mark.slow)])
def test_derivatives_in_the_time_and_the_parameters(adjoint):
    ts = jnp.array([0.0, 0.3, 1.2, 2.4])

    def total(states):
        return lambda c, ts: jnp.sum(states(c, ts) ** 2 * jnp.array([[1.0, 0.3]]))

    found = jax.grad(total(lambda c, ts: ball(c, adjoint=adjoint).evaluate(ts)), (0, 1))(0.8, ts)
    exact = jax.grad(total(jax.vmap(flight, (None, 0))), (0, 1))(0.8, ts)
    assert_allclose(np.append(*found), np.append(*exact), atol=1e-10)


@pytest.mark.slow
def test_a_batch_under_jit_with_members_that_come_to_rest():
    cs, ts = jnp.linspace(0.1, 0.9, 20), jnp.array([0.5, 1.1, 6.0])
    sols = jax.jit(jax.vmap(lambda c: ball(c, 6.0, dense=True)))(cs)
    xs = sols.evaluate(ts)
    exact = jax.vmap(jax.vmap(flight, (None, 0)), (0, None))(cs, ts[:2])
    assert_allclose(xs[:, :2], exact, atol=1e-12)
    assert_allclose(xs[:, 2], sols.xs[:, -1], atol=1e-12)
    assert_array_equal(xs[0, 2], 0)


def test_a_tree_with_a_counter_a_last_tick_and_an_early_end():
    def field(t, x, u, p):
        return {"level": 1.0, "count": None}

    def tick(t, x, p, i):
        return {"level": None, "count": x["count"] + 1}

    edges = [hx.Edge("on", "on", hx.Every(0.5), tick)]
    edges += [hx.Edge("on", None, lambda t, x, p: x["level"] - p)]
    system, x0 = hx.HybridSystem({"on": field}, edges), {"level": 0.0, "count": 0}
    ts = np.array([0.0, 0.4, 0.5, 0.9, 1.0])
    x = hx.simulate(system, x0, t1=1.0, params=2.0, dense=True).evaluate(ts)
    assert_array_equal(x["count"], [1, 1, 2, 2, 3])
    assert x["count"].dtype.kind == "i"
    x = hx.simulate(system, x0, t1=1.0, params=0.7, dense=True).evaluate(ts)
    assert_allclose(x["level"], np.minimum(ts, 0.7), atol=1e-12)


def test_a_relaxed_run_agrees_with_its_saved_rows():
    relaxed, ts = hx.relax(BALL, 1e-2), np.linspace(0, 2, 77)
    sol = hx.simulate(relaxed, [0.5, 0.0], t1=2.0, h=1e-3, params=0.8, save=ts, dense=True)
    assert_allclose(sol.evaluate(ts), sol.xs, atol=1e-7)


def test_a_run_that_needs_more_room_says_so_and_keeps_what_fits():
    with pytest.warns(hx.AccuracyWarning, match="room for dense output ran out"):
        sol = hx.simulate(spring, [1.0, 0.0], t1=30.0, params=2.0, save="final", dense=10)
    full = float(sol.stats.doubts["dense"])
    assert_allclose(sol.evaluate(full / 2)[0], np.cos(full), atol=1e-7)
    assert_array_equal(sol.evaluate(30.0), sol.xs[-1])
    with pytest.raises(ValueError, match=f"Pass dense={sol.stats.steps} or more"):
        sol.evaluate(15.0)
    assert np.isnan(jax.jit(hx.Solution.evaluate)(sol, 15.0)).all()


def test_bad_input():
    with pytest.raises(ValueError, match=r"from t0 = 0\.0 to t1 = 2\.4"):
        ball(0.8).evaluate([1.0, 2.5])
    with pytest.raises(ValueError, match="Pass dense=True"):
        hx.simulate(spring, [1.0, 0.0], t1=1.0, params=1.0).evaluate(0.5)
    with pytest.raises(ValueError, match="dense must be between 1 and"):
        ball(0.8, dense=-3)
    with pytest.raises(ValueError, match="saved dense output needs at least"):
        ball(0.8, dense=2**29)


@pytest.mark.parametrize("rows", [pytest.param(40, marks=pytest.mark.slow), 3000])
def test_rows_are_as_accurate_however_many_a_step_holds(rows):
    """The spring bounces elastically, so its height is that of a free one, without the sign."""
    wall = hx.Edge("a", "a", lambda t, x, p: -x[0], lambda t, x, p: x.at[1].multiply(-1))
    spring = hx.HybridSystem({"a": lambda t, x, u, p: jnp.array([x[1], -(p**2) * x[0]])}, [wall])
    ts = np.sort(np.random.default_rng(rows).uniform(0, 3, rows))

    def heights(rate, ts):
        return hx.simulate(spring, [1.0, 0.0], t1=3.0, params=rate, save=ts).xs[:, 0]

    found, slopes = jax.jvp(heights, (1.3, ts), (1.0, ts))
    np.testing.assert_allclose(found, np.abs(np.cos(1.3 * ts)), 0, 1e-8)
    np.testing.assert_allclose(
        slopes, -np.sign(np.cos(1.3 * ts)) * np.sin(1.3 * ts) * 2.3 * ts, 0, 1e-7
    )
