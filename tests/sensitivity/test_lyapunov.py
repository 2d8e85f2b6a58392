"""Lyapunov exponents, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import nonsmooth

import hybrax as hx

pytestmark = pytest.mark.filterwarnings("error::hybrax.AccuracyWarning")


def linear(t, x, u, p):
    return p @ x


def _latch(t, x, p):
    return x | {"s": jnp.sign(x["u"]).astype(int)}


# After Corron, Blakely and Stahl (2010). It has the exponents b and 0.
CORRON = hx.HybridSystem(
    {
        "m": lambda t, x, u, b: {
            "u": x["v"],
            "v": 2 * b * x["v"] - (4 * np.pi**2 + b**2) * (x["u"] - x["s"].astype(float)),
            "s": None,
        }
    },
    [
        hx.Edge("m", "m", hx.When(lambda t, x, p: x["v"] > 0, at_start=False), _latch),
        hx.Edge("m", "m", hx.When(lambda t, x, p: x["v"] < 0, at_start=False), _latch),
    ],
)


def test_the_saltation_of_a_latch_in_a_batch_of_chaotic_runs():
    rates, x0 = np.array([0.3, 0.5, 0.6]), {"u": 0.3, "v": 0.0, "s": 1}
    found = jax.vmap(lambda b: hx.lyapunov(CORRON, x0, t1=1000.0, params=b))(rates)
    misses = abs(found.exponents - np.c_[rates, 0 * rates])
    assert found.ok.all() and misses.max() < 1e-3 and np.all(misses < 4 * found.error)
    assert found.state.x["s"].dtype.kind == "i" and np.all(found.state.t == 1000)


@pytest.mark.slow
def test_linear_systems_in_any_units_have_the_real_parts_of_their_eigenvalues():
    rng = np.random.default_rng(0)
    rates = -np.cumsum(10 ** rng.uniform(-0.7, 1.3, (200, 3)), 1) + 0.5
    axes = (np.eye(3) + rng.uniform(-0.4, 0.4, (200, 3, 3))) * 10 ** rng.uniform(-3, 3, (200, 3, 1))
    matrices = axes * rates[:, None] @ np.linalg.inv(axes)
    run = {"t1": 120.0, "transient": 60.0}
    found = jax.jit(jax.vmap(lambda p: hx.lyapunov(linear, jnp.ones(3), params=p, **run)))(matrices)
    np.testing.assert_allclose(found.exponents, rates, atol=1e-4)


@pytest.mark.slow
def test_a_sudden_strong_contraction_removes_no_direction():
    def field(t, x, u, p):
        return jnp.array([-x[0], jnp.where(t % 1 < 0.1, -2000, 0) * x[1]])

    found = hx.lyapunov(field, [1.0, 1.0], t1=100.0)
    np.testing.assert_allclose(found.exponents, [-1, -200], rtol=1e-3)
    assert hx.lyapunov(field, [1.0, 1.0], t1=100.0, count=1).exponents == pytest.approx(
        [-1], abs=1e-3
    )


@pytest.mark.slow
def test_an_orbit_with_an_impact_has_the_exponents_of_its_multipliers():
    def exponents(e):
        params = nonsmooth.IMPACTOR_PARAMS | {"A": 1.0, "e": e}
        return hx.lyapunov(
            nonsmooth.IMPACTOR, [0.0, 0.0], t1=4000.0, transient=200.0, params=params
        ).exponents

    # The product of the multipliers is e² exp(−d T), and they are a complex pair.
    np.testing.assert_allclose(exponents(0.8), np.log(0.8) / (2 * np.pi) - 0.05, atol=1e-3)
    assert jax.jacfwd(lambda e: exponents(e).sum())(0.8) == pytest.approx(
        1 / (0.8 * np.pi), abs=1e-3
    )


@pytest.mark.slow
def test_a_slide_removes_a_direction_unless_it_is_in_the_transient():
    run = {"t1": 600.0, "transient": 200.0}
    sticking = hx.lyapunov(nonsmooth.belt, [0.0, 0.0], params={"b": 0.5, "c": 0.1}, **run)
    assert abs(sticking.exponents[0]) < 1e-3 and sticking.exponents[1] == -np.inf
    # With more damping the block sticks once, and then settles where the belt slips under it.
    settling = hx.lyapunov(nonsmooth.belt, [0.0, 2.0], params={"b": 2.0, "c": 0.5}, **run)
    np.testing.assert_allclose(settling.exponents, (3 / 49 - 0.5) / 2, atol=1e-3)


@pytest.mark.slow
def test_a_plastic_impact_removes_a_direction_that_led():
    stop = hx.Edge("m", "m", hx.At([40.0]), lambda t, x, p, i: x.at[0].set(0))
    system = hx.HybridSystem({"m": lambda t, x, u, p: jnp.array([0.1, -1.0]) * x}, [stop])
    assert hx.lyapunov(system, [1.0, 1.0], t1=50.0).exponents[1] == -np.inf
    assert np.isfinite(hx.lyapunov(system, [1.0, 1.0], t1=50.0, count=1).exponents[0])


@pytest.mark.slow
def test_fixed_steps_and_a_relaxation():
    system = hx.relax(nonsmooth.IMPACTOR, 1e-2)
    run = {"t1": 100.0, "transient": 10.0, "h": 0.01, "params": nonsmooth.IMPACTOR_PARAMS}
    np.testing.assert_allclose(hx.lyapunov(system, [0.0, 0.0], **run).exponents, -0.05, atol=1e-3)


@pytest.mark.slow
def test_a_run_that_ends_or_fails_has_none():
    end = hx.Edge("m", None, lambda t, x, p: x[0] - p)
    system = hx.HybridSystem({"m": lambda t, x, u, p: x**2}, [end])
    with pytest.warns(hx.AccuracyWarning, match="ends the run at t = 0.5,"):
        ended = hx.lyapunov(system, [1.0], t1=2.0, params=2.0)
    assert not ended.ok and np.isnan(ended.exponents).all()
    with pytest.raises(hx.SimulationError):
        hx.lyapunov(system, [1.0], t1=2.0, params=1e300)
    late = jax.jit(
        lambda t: hx.lyapunov(system, [0.1], t1=2.0, transient=t, params=2.0, throw=False)
    )
    assert late(3.0).result == hx.Result.INVALID_INPUT and late(1.0).ok


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"transient": 2.0}, "shorter than the run"),
        ({"transient": -1.0}, "at least 0"),
        ({"t1": np.inf}, "must be finite"),
        ({"count": 3}, "only 2 directions"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(ValueError, match=words):
        hx.lyapunov(linear, [1.0, 0.0], params=np.eye(2), **{"t1": 1.0} | change)


@pytest.mark.slow
def test_a_batch_in_which_one_member_comes_to_rest():
    def exponents(amplitude):
        params = nonsmooth.IMPACTOR_PARAMS | {"A": amplitude, "w": 0.05, "e": 0.3}
        return hx.lyapunov(nonsmooth.IMPACTOR, jnp.zeros(2), t1=600.0, params=params).exponents

    found = jax.vmap(exponents)(np.array([0.3, 3.0]))
    np.testing.assert_allclose(found, [[-0.05, -0.05], [-np.inf, -np.inf]], atol=1e-3)


@pytest.mark.slow
def test_a_quaternion_adds_no_direction_and_a_contact_has_its_saltation():
    def lagrangian(q, v, p):
        return (v @ v - q[4] ** 2) / 2

    def force(t, q, v, u, p):
        return jnp.append(-0.5 * v[:3], jnp.cos(t) - 0.1 * v[3])

    wall = hx.Contact(lambda t, q, p: 1 - q[4], restitution=0.8)
    system = hx.MechanicalSystem(lagrangian, [wall], force=force, quaternions=[0])
    found = hx.lyapunov(system, [1.0, 0, 0, 0, 0, 0.3, 0.2, 0.1, 0], t1=2000.0, transient=200.0)
    impacting = np.log(0.8) / (2 * np.pi) - 0.05
    np.testing.assert_allclose(found.exponents, [0] * 3 + [impacting] * 2 + [-0.5] * 3, atol=1e-3)


@pytest.mark.slow
def test_lorenz_in_float32():
    def lorenz(t, x, u, p):
        return jnp.array(
            [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
        )

    found = hx.lyapunov(lorenz, np.ones(3, np.float32), t1=3000.0, transient=20.0)
    # The sum is the field's divergence, and the first has a well-known value.
    assert found.exponents.dtype == np.float32
    assert float(found.exponents.sum()) == pytest.approx(-41 / 3, abs=1e-2)
    np.testing.assert_allclose(found.exponents[:2], [0.9056, 0], atol=0.02)
