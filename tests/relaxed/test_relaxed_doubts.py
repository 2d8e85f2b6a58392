"""Where the derivative of a relaxed run is wrong at any step, it says so, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.doubts import heard

import hybrax as hx

slow = pytest.mark.slow
EPS = 1e-2


def slowed(guard, kind):
    """x' = 2 until `guard` is positive, and then x' = 1."""
    if kind == "surface":
        return hx.SwitchedSystem(lambda t, x, u, p, s: 1.5 - s / 2, guard)
    modes = {"fast": lambda t, x, u, p: 2 + 0 * x, "slow": lambda t, x, u, p: 1 + 0 * x}
    return hx.HybridSystem(modes, [hx.Edge("fast", "slow", guard)])


def end(system, x0, p):
    run = {"t1": 1.0, "h": EPS / 20, "params": p, "save": "final"}
    return hx.simulate(hx.relax(system, EPS), x0, **run).xs[0, 0]


KINDS = pytest.mark.parametrize("kind", ["edge", pytest.param("surface", marks=slow)])


@KINDS
def test_a_guard_that_jumps_at_a_state(kind):
    # The jump is at x = 1 if p = 1. If p = 0 the guard is x − 0.5, and rises through zero instead.
    system = slowed(lambda t, x, p: x[0] - 0.5 + jnp.where(x[0] > 1, p, -p), kind)
    slope = jax.grad(lambda x0, p: end(system, x0, p))
    assert heard(slope, 0.0, 0.0) == (pytest.approx(0.5, abs=0.02), [])
    value, (message,) = heard(slope, 0.0, 1.0)
    assert value == 1 and "guard jumps in the step to t = 0.50" in message  # It should be 0.5.


def test_an_edge_fires_beyond_the_jump_of_its_guard():
    modes = {"fast": lambda t, x, u, p: 2 + p * x, "slow": lambda t, x, u, p: 1 + 0 * x}
    edge = hx.Edge("fast", "slow", lambda t, x, p: x[0] - jnp.where(x[0] > 1, -0.5, 1.5))
    system, x0 = hx.HybridSystem(modes, [edge]), np.linspace(0, 0.1, 41)
    for p in (-1.0, 1.0):
        reached = np.log((2 + p) / (2 + p * x0)) / p
        np.testing.assert_allclose([end(system, x, p) for x in x0], 2 - reached, atol=1e-6)


@slow
@KINDS
def test_a_jump_in_time_matters_only_if_that_time_is_differentiated(kind):
    system = slowed(lambda t, x, p: x[0] + jnp.where(t > p["time"], p["size"], -3.0), kind)

    def last(time, size, x0):
        return end(system, x0, {"time": time, "size": size})

    assert heard(jax.grad(last, (1, 2)), 0.3, 1.0, 0.0) == ((0, 1), [])
    (message,) = heard(jax.grad(last), 0.3, 1.0, 0.0)[1]
    assert "guard jumps" in message


def pushed(force):
    block, control = hx.models.friction_block(), hx.PiecewiseConstant([0.0], force[None, None])
    run = {"h": EPS / 20, "control": control, "save": "final"}
    return block.simulate(system=hx.relax(block.system, EPS), **run)


def test_a_stuck_block_creeps_against_the_force_and_a_sliding_one_does_not():
    stuck, messages = heard(pushed, jnp.array(0.5))
    assert stuck.xs[0, 0] < 0 and stuck.stats.doubts["creep"] < EPS and messages == []
    assert [pushed(jnp.array(force)).stats.doubts["creep"] for force in (-2.0, 2.0)] == [np.inf] * 2


@slow
def test_the_derivative_of_a_stuck_block_warns():
    slope = jax.jacfwd(lambda force: pushed(force).xs[0, 0])
    assert heard(slope, jnp.array(2.0)) == (pytest.approx(2), [])  # x = (u − 1) t²/2
    for force in (0.0, 0.5):
        value, (message,) = heard(slope, jnp.array(force))
        assert value < 0 and "creeps against the force" in message


@slow
@pytest.mark.parametrize(
    ("name", "eps", "h"),
    [("relay", 1e-2, 2e-4), ("friction_block", 1e-2, 5e-4), ("buck_converter", 1e-3, 1e-8)],
)
def test_the_built_in_models_that_slide_or_have_a_sawtooth_are_in_no_doubt(name, eps, h):
    model = getattr(hx.models, name)()

    def last(x0):
        run = model.simulate(system=hx.relax(model.system, eps), x0=x0, h=h, save="final")
        return run.xs[0], run.stats.doubts

    (_, doubts), messages = heard(jax.jacfwd(last, has_aux=True), jnp.asarray(model.x0))
    assert messages == [] and np.isinf([*doubts.values()]).all()
