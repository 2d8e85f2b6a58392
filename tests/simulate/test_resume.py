"""A run that is stopped and resumed from `sol.state` is the run that was never stopped."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybrax as hx

BALL = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[1], -p["g"]])},
    [
        hx.Edge(
            "air", "air", lambda t, x, p: p["floor"] - x[0], lambda t, x, p: x.at[1].multiply(-0.5)
        )
    ],
)
EARTH = {"g": 1.0, "floor": 0.0}


def height(t):
    """Of the ball that is dropped from 0.5. It lands at 1, 2, 2.5, ..., and rests from 3."""
    if t < 1 or t >= 3:
        return max(0.5 - t**2 / 2, 0)
    bounce = np.floor(-np.log2((3 - t) / 2))
    start, flight = 3 - 2 * 0.5**bounce, 0.5**bounce
    return (t - start) * (start + flight - t) / 2


def ball(x0, t1, params=EARTH):
    return hx.simulate(BALL, x0, t1=t1, params=params, save="final")


def logged(*runs):
    return [int(kind) for run in runs for kind in run.events.kinds[: run.events.count]]


def test_a_ball_goes_on_from_anywhere():
    cuts = [1.0, 2.0, 3.0, *np.random.default_rng(0).uniform(0, 4, 100)]
    for cut, end in zip(cuts, cuts + np.random.default_rng(1).uniform(0, 2, 103), strict=True):
        first = ball([0.5, 0.0], cut)
        second = ball(first.state, end)
        assert (first.state.t, second.state.t) == (cut, end)
        assert_allclose(second.state.x[0], height(end), atol=1e-8)
        assert logged(first, second).count(hx.EventKind.REST) == (end >= 3), cut
        assert second.on_guard[-1] == (end >= 3)


def test_a_resting_ball_falls_when_its_floor_is_lowered():
    resting = ball([0.5, 0.0], 4.0).state
    sol = ball(resting, 5.0, EARTH | {"floor": -2.0})
    assert logged(sol) == [hx.EventKind.RELEASE]
    assert_allclose(sol.xs[-1], [-0.5, -1], atol=1e-12)


def test_a_replaced_state_or_time_counts_as_a_reset():
    resting = ball([0.5, 0.0], 4.0).state
    lifted = dataclasses.replace(resting, x=jnp.array([0.5, 0.0]), t=jnp.array(10.0))
    assert_allclose(ball(lifted, 11.7).xs[-1, 0], height(1.7), atol=1e-12)


COUNTER = hx.HybridSystem(
    {"run": lambda t, x, u, p: {"x": jnp.cos(t), "crossings": None, "ticks": None}},
    [
        hx.Edge(
            "run",
            "run",
            hx.When(lambda t, x, p: x["x"] > 0.5),
            lambda t, x, p: x | {"crossings": x["crossings"] + 1},
        ),
        hx.Edge("run", "run", hx.Every(0.25), lambda t, x, p, i: x | {"ticks": x["ticks"] + 1}),
    ],
)
ZEROS = {"x": 0.0, "crossings": 0, "ticks": 0}


def test_triggers_stay_spent_and_ticks_fire_once():
    state = ZEROS
    for end in np.arange(1, 41) / 2:  # Each end is on a tick, and many are where x > 0.5.
        state = hx.simulate(COUNTER, state, t1=end, save="final").state
    assert (state.x["crossings"], state.x["ticks"]) == (4, 81)
    assert_allclose(state.x["x"], np.sin(20), atol=1e-8)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("system", [COUNTER, hx.relax(COUNTER, 1e-2)], ids=["limit", "relaxed"])
def test_simulate_and_a_stepper_take_turns(system):
    stepper = hx.stepper(system, h=0.01)
    state = hx.simulate(system, ZEROS, t1=1.0, h=0.01, save="final").state
    state = jax.lax.scan(lambda s, _: (stepper.step(s), None), state, length=100)[0]
    state = hx.simulate(system, state, t1=8.0, h=0.01, save="final").state
    assert (state.x["crossings"], state.x["ticks"]) == (2, 33)
    assert_allclose(state.x["x"], np.sin(8), atol=1e-8)


def test_the_wrong_state_is_refused_with_its_cause():
    state = ball([0.5, 0.0], 0.5).state
    with pytest.raises(ValueError, match="its own time and mode"):
        hx.simulate(BALL, state, t0=0.2, t1=1.0, params=EARTH)
    with pytest.raises(ValueError, match="another system"):
        hx.simulate(lambda t, x, u, p: -x, state, t1=1.0)
    with pytest.raises(ValueError, match="relaxed one of the same system"):
        hx.simulate(hx.relax(BALL, 0.1), state, t1=1.0, h=0.1, params=EARTH)
    system = hx.HybridSystem({"air": lambda t, x, u, p: -x}, BALL.edges)
    with pytest.raises(ValueError, match="has 3 entries"):
        hx.simulate(system, dataclasses.replace(state, x=jnp.zeros(3)), t1=1.0, params=EARTH)
    with pytest.raises(TypeError, match=r"Pass state\.x"):
        hx.sensitivity(BALL, state, t1=1.0, params=EARTH)


def test_the_state_keeps_the_doubts_of_earlier_runs():
    def decay(x0, t1, h):
        return hx.simulate(lambda t, x, u, p: -30 * x, x0, t1=t1, h=h, save="final", throw=False)

    second = decay(decay(1.0, 1.0, 0.1).state, 1.1, 0.001)
    assert second.stats.doubts["unstable"] == np.inf
    assert second.state.doubts["unstable"] < 1


@pytest.mark.slow
def test_a_slide_goes_on_with_its_weights():
    block = hx.SwitchedSystem(
        lambda t, x, u, p, s: 0.25 * t - s, lambda t, x, p: x[0]
    )  # It sticks from 4 − √8 to 4.
    first = hx.simulate(block, 1.0, t1=2.0, h=0.1)
    second = hx.simulate(block, first.state, t1=6.0, h=0.1)
    assert logged(first, second)[:2] == [hx.EventKind.SLIDE, hx.EventKind.RELEASE]
    assert second.on_guard[0]
    assert_allclose(2 * second.weights[:20, 0] - 1, second.ts[:20] / 4, atol=1e-12)
    assert_allclose(second.xs[-1], 0.5, atol=1e-9)


@pytest.mark.slow
def test_friction_in_the_code_stays_stuck():
    def block(x0, t1):
        return hx.simulate(lambda t, v, u, p: 0.25 * t - jnp.sign(v), x0, t1=t1, save="final")

    second = block(block(1.0, 2.0).state, 6.0)
    assert second.switches.kinds[0] == hx.EventKind.RELEASE
    assert_allclose(second.xs[-1], 0.5, atol=1e-9)


@pytest.mark.slow
def test_a_mechanism_keeps_its_contacts():
    point = hx.MechanicalSystem(
        lambda q, v, p: v @ v / 2 - q[1],
        [hx.Contact(lambda t, q, p: q[1], slip=lambda t, q, v, p: v[0], friction=0.5)],
    )
    first = hx.simulate(point, [0.0, 0.0, 1.0, 0.0], t1=1.0, h=0.25)
    second = hx.simulate(point, first.state, t1=3.0, h=0.25)
    assert logged(second) == [hx.EventKind.SLIDE]  # The slip stops at t = 2.
    assert_allclose(second.forces[0], [[1, -0.5]], atol=1e-12)
    assert_allclose(second.xs[-1], [1, 0, 0, 0], atol=1e-12)


@pytest.mark.slow
def test_a_batch_of_chained_runs_has_the_derivative_of_the_whole():
    def end(g, cut):
        params = EARTH | {"g": g}
        return ball(ball(jnp.array([0.5, 0.0]), cut, params).state, 1.7, params).state.x[0]

    cuts = np.linspace(0.1, 1.6, 8)
    slopes = jax.vmap(jax.grad(end, (0, 1)), (None, 0))(1.0, cuts)
    # Gravity g only changes the unit of time, by √g.
    assert_allclose(slopes[0], -0.2 * 1.7 / 2, atol=1e-9)
    assert_allclose(slopes[1], 0, atol=1e-9)


@pytest.mark.slow
def test_a_relaxed_run_can_be_cut_inside_a_strip():
    def run(x0, t1):
        return hx.simulate(hx.relax(BALL, 0.05), x0, t1=t1, h=0.001, params=EARTH, save="final")

    first = run([0.5, 0.0], 1.02)
    assert first.on_guard[-1]
    assert_allclose(run(first.state, 1.7).xs, run([0.5, 0.0], 1.7).xs, atol=1e-12)


def test_a_stepper_refuses_a_replaced_mode_that_does_not_exist():
    stepper = hx.stepper(lambda t, x, u, p: -x, h=0.1)
    after = stepper.step(dataclasses.replace(stepper.init(1.0), mode=3))
    assert after.result == int(hx.Result.INVALID_INPUT) and after.x[0] == 1


def test_an_example_with_a_mode_of_its_own_goes_on_from_a_state():
    system = hx.HybridSystem({"up": lambda t, x, u, p: x, "down": lambda t, x, u, p: -x})
    example = hx.models.Example(system, x0=[1.0], t1=2.0, mode="down")
    end = example.simulate(x0=example.simulate(t1=1.0).state)
    assert_allclose(end.xs[-1], np.exp(-2), rtol=1e-7)
