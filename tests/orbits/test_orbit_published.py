"""Well-known orbits with impacts, friction and hysteresis, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.nonsmooth import BALL, IMPACTS, on_the_table
from support.orbits import assert_multipliers, assert_no_orbit

import hybrax as hx

CLOCK = {"period": 2 * np.pi, "forced": True, "steps": 200}


@pytest.mark.slow
@pytest.mark.parametrize(("side", "change"), [(1, {}), (-1, {}), (1, {"c": 0.0, "A": 3.3})])
def test_a_ball_on_a_vibrating_table(side, change):
    p = BALL | change
    x0, multipliers = on_the_table(p, side)
    orbit = hx.periodic_orbit(IMPACTS, x0 * [1.03, 0.98], params=p, **CLOCK)
    np.testing.assert_allclose(orbit.x0, x0, atol=1e-9)
    assert_multipliers(orbit, multipliers, 1e-9)
    assert bool(orbit.stable) == (side == 1) and not orbit.undecided


def test_its_fold_and_its_period_doubling():
    x0, c = on_the_table(BALL, -1)[0], BALL["c"]
    run = {"parameter": "A", "to": 0.9, "bounds": (0.9, 1.7), "max_step": 0.2}
    branch = hx.continuation(IMPACTS, x0, params=BALL, **run, **CLOCK)
    fold = np.pi * (1 - c) / (1 + c)
    doubling = np.hypot(fold, 2 * (1 + c**2) / (1 + c) ** 2)
    assert [point.kind for point in branch.bifurcations] == ["fold", "period doubling"]
    np.testing.assert_allclose([b.value for b in branch.bifurcations], [fold, doubling], atol=1e-8)
    assert branch.ok and branch.values[-1] == 1.7


def test_a_branch_stops_where_the_oscillator_grazes():
    p = BALL | {"A": 0.0, "g": -2.0, "k": 2.0, "d": 0.5, "F": 0.5}  # It swings about x = 1.
    branch = hx.continuation(IMPACTS, [1, 0], params=p, parameter="F", to=2, max_step=1, **CLOCK)
    assert branch.reason == "grazing" and "gains a jump on 'table'" in branch.message
    assert abs(branch.values[-1] - np.hypot(p["k"] - 1, p["d"])) < 1e-5
    assert not branch.ok and branch.bifurcations == ()


def test_a_ball_on_a_fixed_floor_has_an_orbit_only_if_it_is_elastic():
    run = {"period": 2.8, "steps": 200}
    orbit = hx.periodic_orbit(IMPACTS, [0, 1.4], params=BALL | {"A": 0.0, "c": 1.0}, **run)
    assert abs(orbit.period - 2 * orbit.x0[1]) < 1e-9 and orbit.undecided
    assert_multipliers(orbit, [1, 1], 1e-8)
    for c in (0.0, 0.5, 0.99):
        orbit = hx.periodic_orbit(IMPACTS, [0, 1.4], params=BALL | {"A": 0.0, "c": c}, **run)
        assert_no_orbit(orbit, "equilibrium" if c < 0.9 else "not_converged")


def test_a_ball_that_rides_the_table_never_leaves_its_guard():
    orbit = hx.periodic_orbit(IMPACTS, [0.01, 0.5], params=BALL | {"A": 0.5}, **CLOCK)
    np.testing.assert_allclose(orbit.x0, [0, 0.5], atol=1e-9)
    assert_multipliers(orbit, [0, 0], 1e-8)
    assert orbit.stable and orbit.solution.on_guard.all()


@pytest.mark.slow
def test_stick_slip_on_a_belt():
    speed, weakening = 0.2, 3.0

    def field(t, x, u, p, s):
        return jnp.array([x[1], -x[0] - s[0] / (1 + weakening * s[0] * (x[1] - speed))])

    # The block breaks loose at x = 1, slips until it has the belt's speed again, and rides back.
    def caught(t, x):
        return x[1] - speed

    caught.terminal, caught.direction = True, 1
    slip = solve_ivp(
        lambda t, x: [x[1], -x[0] + 1 / (1 + weakening * (speed - x[1]))],
        (0, 20),
        [1, speed - 1e-15],
        "DOP853",
        events=caught,
        rtol=1e-13,
        atol=1e-13,
    )
    period = slip.t[-1] + (1 - slip.y[0, -1]) / speed

    belt = hx.SwitchedSystem(field, lambda t, x, p: x[1] - speed)
    for guess in ([0.3, speed], [1.02, 0.21], [0.0, -0.8]):
        orbit = hx.periodic_orbit(belt, guess, period=1.05 * period, steps=1000)
        assert abs(orbit.period - period) < 1e-7 and orbit.stable
        assert_multipliers(orbit, [1, 0], 1e-6)
    errors = []
    for eps in (1.2e-2, 3e-3):
        relaxed = hx.periodic_orbit(hx.relax(belt, eps), [0.3, speed], period=period, steps=40_000)
        assert relaxed.stable
        errors.append(abs(relaxed.period - period))
    assert abs(np.log(errors[0] / errors[1]) / np.log(4) - 1) < 0.3
    with pytest.warns(hx.UnderResolvedWarning):
        hx.periodic_orbit(hx.relax(belt, 3e-4), [0.3, speed], period=period, steps=40_000)


def _spike(source, target, trace=lambda x, p: x[1]):
    return hx.Edge(source, target, lambda t, x, p: x[0] - 1, lambda t, x, p: [0, trace(x, p)])


# A neuron that integrates and fires, whose every third spike also kicks a leaky trace.
NEURON = hx.HybridSystem(
    dict.fromkeys("abc", lambda t, x, u, p: jnp.array([p["I"] - x[0], -x[1]])),
    [
        _spike("a", "b"),
        _spike("b", "c"),
        _spike("c", "a", lambda x, p: p["keep"] * x[1] + p["kick"]),
    ],
)


def spiking(p):
    """The period, the spectral radius, and the state after the kick."""
    fade = (1 - 1 / p["I"]) ** 3
    return jnp.array([-jnp.log(fade), p["keep"] * fade, 0, p["kick"] / (1 - p["keep"] * fade)])


@pytest.mark.slow
def test_an_orbit_must_close_in_its_mode():
    p = {"I": 2.0, "keep": 1.0, "kick": 0.0}
    run = {"params": p, "steps": 200, "mode": "b"}
    assert_no_orbit(hx.periodic_orbit(NEURON, [0, 0], period=np.log(2), **run), "wrong_mode")
    orbit = hx.periodic_orbit(NEURON, [0, 0], period=2.1, **run)
    assert abs(orbit.period - np.log(8)) < 1e-8 and orbit.mode == 1


@pytest.mark.slow
def test_derivatives_through_events():
    def found(p):
        orbit = hx.periodic_orbit(NEURON, [0, 1.13], period=2.1, steps=200, params=p)
        return jnp.array([orbit.period, orbit.spectral_radius, *orbit.x0])

    p = {"I": 2.0, "keep": 0.9, "kick": 1.0}
    np.testing.assert_allclose(found(p), spiking(p), atol=1e-8)
    slopes, expected = jax.jacrev(found)(p), jax.jit(jax.jacfwd(spiking))(p)
    for name in p:
        np.testing.assert_allclose(slopes[name], expected[name], atol=1e-7)


def test_van_der_pol_and_its_unstable_reverse():
    def field(t, x, u, p):
        return p * jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]])

    def with_divergence(t, x):
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0], 1 - x[0] ** 2]

    def turns(t, x):
        return x[1]

    turns.direction = -1
    run = solve_ivp(
        with_divergence, (0, 45), [2, 0, 0], "DOP853", events=turns, rtol=1e-12, atol=1e-12
    )
    period, exponent = np.diff(run.t_events[0])[-1], np.diff(run.y_events[0][:, 2])[-1]
    system = hx.HybridSystem({"flow": field})
    for sense in (1.0, -1.0):
        orbit = hx.periodic_orbit(
            system, [1.97, 0], period=6.5, steps=1000, params=sense, segments=8
        )
        assert abs(orbit.period - period) < 1e-7 and bool(orbit.stable) == (sense > 0)
        assert orbit.spectral_radius == pytest.approx(np.exp(sense * exponent), rel=1e-6)
