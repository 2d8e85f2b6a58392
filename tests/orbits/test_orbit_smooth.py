"""Orbits and branches of a system without events, all in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.orbits import (
    RING_PARAMS,
    RINGS,
    assert_multipliers,
    assert_no_orbit,
    ring,
    ring_multipliers,
)

import hybrax as hx
from hybrax._orbits.arguments import OrbitOptions

STEPS = 300
GUESS = [1.05, 0.0, 0.02, -0.03]
# R = 1 ± √(1 + 10 a): a fold at a = −0.1, and a Hopf point at a = 0.
FOLDED = RING_PARAMS | {"a": -0.05, "b": 0.2, "c": -0.1}


def search(x0=GUESS, period=5.2, steps=STEPS, params=RING_PARAMS, **options):
    return hx.periodic_orbit(RINGS, x0, period=period, steps=steps, params=params, **options)


def follow(x0=GUESS, period=5.2, **options):
    return hx.continuation(RINGS, x0, period=period, steps=STEPS, **options)


def test_random_stable_and_unstable_circles():
    rng = np.random.default_rng(1)
    for _ in range(12):
        square, b = rng.uniform(0.3, 3), rng.choice([-1, 1]) * rng.uniform(0.01, 0.05)
        p = RING_PARAMS | {"a": -b * square, "b": b, "s": rng.uniform(-0.3, 0.2)}
        period, radial, size, _ = ring(square, p)
        angle, (far, late) = rng.uniform(0, 7), 1 + rng.uniform(-0.05, 0.05, 2)
        guess = [*(far * square**0.5 * np.array([np.cos(angle), np.sin(angle)])), 0.02, 0.01]
        orbit = search(guess, late * period, params=p)
        assert abs(orbit.period - period) < 1e-6
        assert_multipliers(orbit, ring_multipliers(square, p), 1e-6)
        assert orbit.spectral_radius == pytest.approx(max(radial, size), rel=1e-6)
        assert bool(orbit.stable) == (max(radial, size) < 1) and not orbit.undecided
        assert np.linalg.norm(orbit.x0 - np.array(guess)) < 0.1 * square**0.5 + 0.03


def test_a_guess_near_the_equilibrium_inside_settles_onto_the_orbit():
    assert abs(search([0.05, 0, 0, 0], 6.0).period - 2 * np.pi / 1.25) < 1e-7


def test_a_very_unstable_orbit_needs_segments():
    p = RING_PARAMS | {"a": -2.0, "b": 2.0}
    angles = 2 * np.pi * np.arange(8) / 8
    guess = 1.02 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles, 0 * angles])
    assert not search(guess[0], params=p).ok
    orbit = search(guess, params=p, steps=8 * STEPS)
    assert orbit.spectral_radius > 5e8 and not orbit.stable and not orbit.undecided
    assert_multipliers(orbit, ring_multipliers(1, p), 1e-6)
    np.testing.assert_allclose(np.hypot(*orbit.solution.xs[:, :2].T), 1, atol=1e-9)


def test_a_conservative_family_gives_a_nearby_member_and_no_verdict():
    p = RING_PARAMS | {"a": 0.0, "b": 0.0}
    orbit = search(params=p)
    square = float(orbit.x0[0] ** 2 + orbit.x0[1] ** 2)
    assert abs(square**0.5 - 1.05) < 0.02 and abs(orbit.period - ring(square, p)[0]) < 1e-7
    assert_multipliers(orbit, ring_multipliers(square, p), 1e-7)
    assert orbit.ok and orbit.undecided and not orbit.stable
    assert "too near the unit circle" in orbit.message


@pytest.mark.parametrize("s", [-1e-4, 1e-4])
def test_a_multiplier_near_one_is_not_taken_for_the_trivial_one(s):
    orbit = search(params=RING_PARAMS | {"s": s, "nu": 0.0})
    assert not orbit.undecided and bool(orbit.stable) == (s < 0)
    assert orbit.spectral_radius == pytest.approx(np.exp(s * 2 * np.pi / 1.25), abs=1e-8)


@pytest.mark.parametrize(
    ("changes", "x0"),
    [
        ({"a": -0.1, "b": 0.0}, GUESS),
        ({"a": 0.1, "b": 0.0}, GUESS),
        ({"a": 0.0, "b": -0.1}, GUESS),
        ({"a": -1e-5, "b": 0.0}, GUESS),
        ({}, [0, 0, 0, 0]),
    ],
)
def test_a_spiral_is_no_orbit(changes, x0):
    orbit = search(x0, params=RING_PARAMS | changes)
    assert_no_orbit(orbit, "equilibrium", "not_converged")


def test_the_ghost_beyond_a_fold_is_no_orbit():
    assert_no_orbit(search(params=FOLDED | {"a": -0.1001}), "not_converged", "equilibrium")


def test_an_orbit_made_by_the_integrator_is_no_orbit():
    # Euler's method adds to the radius at about h w²/2, which the cubic damping balances.
    p = RING_PARAMS | {"a": 0.0, "b": -0.01, "k": 0.0}
    assert_no_orbit(search(period=6.3, params=p, integrator=hx.Euler()), "unresolved")


def test_a_failed_simulation_is_reported_with_its_cause():
    orbit = search([30, 0, 0, 0], params=RING_PARAMS | {"b": 1.0})
    assert_no_orbit(orbit, "simulation_failed")
    assert "non-finite" in orbit.message and not orbit.solution.ok


def forced_response(p, t0, xp=np):
    """The state at `t0` of z' = (a + i w) z + F exp(i ω t)."""
    gap, angle = p["omega"] - p["w"], p["omega"] * t0
    cos, sin = xp.cos(angle), xp.sin(angle)
    z = xp.array([gap * sin - p["a"] * cos, -gap * cos - p["a"] * sin])
    return p["F"] * z / (p["a"] ** 2 + gap**2)


LINEAR = RING_PARAMS | {"a": -0.2, "b": 0.0, "k": 0.0, "F": 0.3, "omega": 1.4}


@pytest.mark.parametrize("t0", [0.0, 1.0, 1e3])
def test_a_forced_orbit_keeps_the_phase_of_t0(t0):
    orbit = search([0, 0, 0, 0], 2 * np.pi / 1.4, params=LINEAR, forced=True, t0=t0)
    np.testing.assert_allclose(orbit.x0[:2], forced_response(LINEAR, t0), atol=1e-8)
    assert orbit.stable and not orbit.trivial.any()


def test_float32():
    orbit = search(np.float32(GUESS))
    assert orbit.x0.dtype == orbit.period.dtype == np.float32 and orbit.stable
    assert_multipliers(orbit, ring_multipliers(1, RING_PARAMS), 1e-4)


def test_new_numbers_and_continuation_trace_nothing_again():
    calls = []

    def field(t, x, u, p):
        calls.append(t)
        return RINGS.fields[0](t, x, u, p)

    run = {"system": hx.HybridSystem({"flow": field}), "steps": STEPS}
    hx.periodic_orbit(**run, x0=GUESS, period=5.2, params=RING_PARAMS)
    calls.clear()
    p = RING_PARAMS | {"a": jnp.array(0.11), "b": np.float64(-0.1)}
    assert hx.periodic_orbit(**run, x0=jnp.array([1, 0, 0, 0]), period=5, params=p, t0=1).ok
    assert hx.continuation(
        **run, x0=GUESS, period=5.2, params=p, parameter="a", to=0.12, max_step=1
    ).ok
    assert calls == []


def summary(period, radius, x0):
    return jnp.concatenate([jnp.stack([period, radius]), x0[:2]])


@pytest.mark.slow
def test_derivatives_under_jit_and_vmap_beside_a_failed_member():
    def found(a, s):
        orbit = search(params=RING_PARAMS | {"a": a, "s": s}, steps=2 * STEPS)
        return summary(orbit.period, orbit.spectral_radius, orbit.x0), orbit

    def exact(a, s):
        period, radial, size, _ = ring(10 * a, RING_PARAMS | {"s": s}, jnp)
        return summary(period, jnp.maximum(radial, size), jnp.array([jnp.sqrt(10 * a), 0]))

    # The largest multiplier is complex in the first, and real in the second.
    a, s = jnp.array([0.1, 0.12, -0.1]), jnp.array([-0.1, -0.4, -0.1])
    slopes, orbits = jax.jit(jax.vmap(jax.jacrev(found, (0, 1), has_aux=True)))(a, s)
    expected = jax.jit(jax.vmap(jax.jacfwd(exact, (0, 1))))(a[:2], s[:2])
    np.testing.assert_allclose(np.array(slopes)[:, :2], expected, atol=1e-5)
    assert np.all(np.array(slopes)[:, 2] == 0)
    assert list(orbits.reason) == ["converged", "converged", "equilibrium"]
    assert "1 of 3 searches failed" in repr(orbits)
    np.testing.assert_allclose(orbits.monodromy[0], search(steps=2 * STEPS).monodromy, atol=1e-9)


@pytest.mark.slow
def test_a_forced_orbit_has_derivatives_in_its_clock_and_in_closed_over_values():
    def found(omega, t0):
        system = hx.HybridSystem(
            {"flow": lambda t, x, u, p: RINGS.fields[0](t, x, u, LINEAR | {"omega": omega})}
        )
        run = {"period": 2 * np.pi / omega, "t0": t0, "steps": 100, "segments": 2}
        orbit = hx.periodic_orbit(system, GUESS, forced=True, **run)
        return summary(orbit.period, orbit.spectral_radius, orbit.x0)

    def exact(omega, t0):
        period = 2 * np.pi / omega
        x0 = forced_response(LINEAR | {"omega": omega}, t0, jnp)
        return summary(period, jnp.exp(LINEAR["s"] * period), x0)

    slopes = jax.jacfwd(found, (0, 1))(1.4, 0.7)
    np.testing.assert_allclose(slopes, jax.jit(jax.jacfwd(exact, (0, 1)))(1.4, 0.7), atol=1e-5)


def test_bad_values_in_a_batch_fail_alone():
    x0s, periods = np.tile(GUESS, (5, 1)), np.array([5.2, 5.2, np.nan, -1, np.inf])
    x0s[1, 0] = np.nan
    orbits, alone = jax.vmap(search)(x0s, periods), search()
    assert list(orbits.reason) == ["converged"] + 4 * ["simulation_failed"]
    for batch, leaf in zip(jax.tree.leaves(orbits), jax.tree.leaves(alone), strict=True):
        assert batch.dtype == leaf.dtype and batch.shape[1:] == leaf.shape
    np.testing.assert_allclose(orbits.multipliers[0], alone.multipliers, atol=1e-9)
    np.testing.assert_allclose(orbits.solution.xs[0], alone.solution.xs, atol=1e-9)


def test_a_branch_has_the_defaults_of_a_search():
    assert vars(OrbitOptions()) == hx.periodic_orbit.__kwdefaults__


def test_a_second_derivative_is_refused():
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(lambda a: search(params=RING_PARAMS | {"a": a}).period)(0.1)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"period": 0}, ValueError, "period must be positive"),
        ({"period": [1, 2]}, ValueError, "period must be a scalar"),
        ({"steps": 3}, ValueError, "steps must be between 4"),
        ({"segments": 0}, ValueError, "segments must be between"),
        ({"x0": [GUESS] * 3, "segments": 2}, ValueError, "3 rows, but there are 2 segments"),
        ({"x0": [GUESS] * 3, "mode": ["flow"] * 2}, ValueError, "2 modes for 3"),
        ({"x0": [[GUESS]]}, ValueError, "use vmap"),
        ({"x0": [np.nan, 0, 0, 0]}, ValueError, "x0 must be finite"),
        ({"mode": "air"}, ValueError, "Unknown mode 'air'"),
        ({"tolerance": -1}, ValueError, "tolerance must be positive"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        search(**options)


def test_a_branch_goes_round_a_fold_and_ends_in_an_equilibrium():
    p = FOLDED | {"s": -0.15, "d": 0.1}  # The spiral is neutral at R = 1.5, where a = −0.075.
    branch = follow([1.3, 0, 0, 0], 4.4, params=p, parameter="a", to=-0.2, bounds=(-0.2, 0.1))
    assert [point.kind for point in branch.bifurcations] == ["Neimark-Sacker", "fold"]
    values = [point.value for point in branch.bifurcations]
    np.testing.assert_allclose(values, [-0.075, -0.1], atol=1e-7, rtol=0)
    squares = (branch.x0s**2).sum(1)
    np.testing.assert_allclose(branch.values, 0.1 * squares**2 - 0.2 * squares, atol=1e-7)
    np.testing.assert_allclose(branch.periods, ring(squares, p)[0], atol=1e-6)
    assert np.array_equal(branch.stable, abs(squares - 1.25) < 0.25 - 1e-5)
    assert np.all(np.diff(squares) < 0) and abs(np.diff(branch.values)).max() <= 0.3 / 20 * 1.1
    assert branch.reason == "equilibrium" and not branch.ok and abs(branch.values[-1]) < 1e-5


@pytest.mark.slow
def test_a_closed_branch_is_followed_once():
    # (R − 1)² + λ² = 1/4
    branch = follow(
        [1.2, 0, 0, 0],
        4.6,
        parameter=lambda value: FOLDED | {"a": -0.075 - 0.1 * value**2},
        start=0.1,
        to=1,
        bounds=(-1, 1),
    )
    assert branch.reason == "closed" and branch.values[-1] == 0.1
    assert [point.kind for point in branch.bifurcations] == ["fold", "fold"]
    np.testing.assert_allclose([b.value for b in branch.bifurcations], [0.5, -0.5], atol=1e-7)


def test_a_multiplier_through_one_without_a_turn_is_a_branch_point():
    branch = follow(params=RING_PARAMS | {"nu": 0.0}, parameter="s", to=0.13, max_step=0.1)
    ((kind, value, _),) = branch.bifurcations
    assert kind == "branch point" and abs(value) < 1e-8 and branch.ok


def test_the_period_of_a_forced_branch_may_follow_the_parameter():
    run = {"params": LINEAR, "parameter": "omega", "to": 0.8, "forced": True}
    branch = follow(period=lambda omega: 2 * np.pi / omega, **run)
    assert branch.ok and branch.bifurcations == ()
    exact = forced_response(LINEAR | {"omega": branch.values}, 0).T
    np.testing.assert_allclose(branch.x0s[:, :2], exact, atol=1e-7)
    assert follow(period=2 * np.pi / 1.4, **run).reason == "not_periodic"


def test_a_branch_that_cannot_start_or_finish_says_so():
    empty = follow(params=RING_PARAMS | {"a": -0.1}, parameter="a", to=0.1)
    assert empty.reason == "no_orbit" and "equilibrium" in empty.message and empty.orbits == ()
    short = follow(params=RING_PARAMS, parameter="a", to=0.2, max_points=3)
    assert short.reason == "max_points" and len(short.values) == 3 and not short.ok


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"parameter": "q"}, ValueError, "Unknown parameter 'q'"),
        ({"to": 0.1}, ValueError, "to must differ"),
        ({"to": np.inf}, ValueError, "to must be finite"),
        ({"bounds": (0.15, 1)}, ValueError, "must hold both"),
        ({"params": (1.0,)}, TypeError, "params must be a dict"),
        ({"parameter": lambda a: RING_PARAMS}, TypeError, "give start"),
        ({"force": True}, TypeError, "unexpected keyword argument 'force'"),
    ],
)
def test_bad_input_to_continuation(options, error, words):
    with pytest.raises(error, match=words):
        follow(**{"params": RING_PARAMS, "parameter": "a", "to": 0.2} | options)
