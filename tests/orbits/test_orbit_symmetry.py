"""Orbits that close under a map of the state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import kneed_reference
from support.nonsmooth import den_hartog, period_of
from support.orbits import assert_multipliers, assert_no_orbit

import hybrax as hx

pytestmark = pytest.mark.filterwarnings("error::hybrax.AccuracyWarning")


def ring(t, x, u, p):
    """The unit circle, run at the rate w, beside z' = z (a − z²) + bias."""
    growth = 0.1 * (1 - x[0] ** 2 - x[1] ** 2)
    turn = p["w"] * jnp.array([-x[1], x[0]])
    return jnp.append(growth * x[:2] + turn, x[2] * (p["a"] - x[2] ** 2) + p["lean"] * x[0] ** 2)


PARAMS = {"w": 1.0, "a": -0.2, "lean": 0.0}
RUN = {"params": PARAMS, "period": 3.0, "symmetry": jnp.negative, "steps": 100}


@pytest.mark.parametrize("segments", [1, 3])
def test_half_a_turn_closes_at_the_guessed_point(segments):
    rng = np.random.default_rng(segments)
    for angle in rng.uniform(0, 2 * np.pi, 10):
        guess = np.array([np.cos(angle), np.sin(angle), 0]) + rng.uniform(-0.02, 0.02, 3)
        orbit = hx.periodic_orbit(ring, guess, **RUN | {"steps": 100 * segments}, segments=segments)
        assert orbit.stable and orbit.period == pytest.approx(np.pi, abs=1e-6)
        assert abs(orbit.x0 - guess).max() < 0.05
        assert_multipliers(orbit, [1, np.exp(-0.2 * np.pi), -np.exp(-0.2 * np.pi)], 1e-6)
        assert_multipliers(orbit, np.linalg.eigvals(orbit.monodromy), 1e-6)
        phases = np.arctan2(orbit.x0[1], orbit.x0[0]) + orbit.solution.ts
        np.testing.assert_allclose(orbit.solution.xs[:, 0], np.cos(phases), atol=1e-6)


def test_the_period_is_the_shortest_step():
    orbit = hx.periodic_orbit(ring, [1.0, 0.0, 0.0], **RUN | {"period": 9.3})
    assert orbit.period == pytest.approx(np.pi, abs=1e-6)


def test_a_map_that_is_no_symmetry_gives_no_orbit():
    orbit = hx.periodic_orbit(ring, [1.0, 0.0, 0.0], **RUN | {"params": PARAMS | {"lean": 0.1}})
    assert_no_orbit(orbit, "not_symmetric")


@pytest.mark.parametrize(
    ("symmetry", "error", "words"),
    [
        (lambda x: x[:2], ValueError, r"symmetry must return the state's shape \(3,\)"),
        (np.eye(3), TypeError, "symmetry must be a function of the state"),
        (lambda x, p: -x, TypeError, r"symmetry must take the arguments \(x\)"),
    ],
)
def test_a_bad_symmetry_is_refused(symmetry, error, words):
    with pytest.raises(error, match=words):
        hx.periodic_orbit(ring, [1.0, 0.0, 0.0], **RUN | {"symmetry": symmetry})


@pytest.mark.slow
def test_a_step_that_doubles_is_an_orbit_that_loses_its_symmetry():
    run = RUN | {"parameter": "a", "to": 0.2, "switch": 1}
    trunk = hx.continuation(ring, [1.0, 0.0, 0.0], **run)
    ((kind, value, _),), (limp,) = trunk.bifurcations, trunk.branches
    assert kind == "period doubling" and abs(value) < 1e-7 and limp.reason == "bound"
    np.testing.assert_allclose(limp.periods, 2 * np.pi, atol=1e-5)
    np.testing.assert_allclose(limp.x0s[:, 2] ** 2, limp.values, atol=1e-6)
    assert abs(np.r_[trunk.x0s, limp.x0s][:, 0] - 1).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("segments", [1, 2])
def test_derivatives_under_jit(segments):
    def figures(w, a):
        run = RUN | {"params": PARAMS | {"w": w, "a": a}, "segments": segments}
        orbit = hx.periodic_orbit(ring, jnp.array([0.9, 0.45, 0.0]), **run)
        return jnp.r_[orbit.period, orbit.spectral_radius, orbit.monodromy[2, 2]]

    def expected(w, a):
        return jnp.r_[np.pi / w, jnp.exp(a * np.pi / w), -jnp.exp(a * np.pi / w)]

    slopes = jax.jit(jax.jacfwd(figures, (0, 1)))(1.0, -0.1)
    np.testing.assert_allclose(slopes, jax.jacfwd(expected, (0, 1))(1.0, -0.1), atol=2e-5)


@pytest.mark.slow
def test_a_forced_half_period_and_its_derivative():
    def start(w):
        run = {"params": {"w": w, "S": 0.3}, "forced": True, "segments": 2}
        half = hx.periodic_orbit(
            den_hartog, [-0.6, 0.5], period=np.pi / w, symmetry=jnp.negative, **run
        )
        return half.x0, half

    def exact(w):
        """Den Hartog's motion from its peak, at the time at which the forcing has its own."""
        V, U = 1 / (1 - w**2), jnp.tan(np.pi / (2 * w)) / w
        peak = jnp.sqrt(V**2 - (0.3 * U) ** 2)
        lead = jnp.arctan2(-0.3 * U / V, peak / V) % np.pi

        def x(t):
            return 0.3 * (jnp.cos(t) + w * U * jnp.sin(t) - 1) - V * jnp.cos(w * t + lead)

        return jnp.array(jax.value_and_grad(x)((np.pi - lead) / w))

    slope, half = jax.jacfwd(start, has_aux=True)(1.5)
    whole = hx.periodic_orbit(
        den_hartog, [-0.6, 0.5], period=period_of(1.5), forced=True, params={"w": 1.5, "S": 0.3}
    )
    np.testing.assert_allclose(half.x0, whole.x0, atol=1e-8)
    assert_multipliers(whole, np.asarray(half.multipliers) ** 2, 1e-7)
    np.testing.assert_allclose(half.x0, exact(1.5), atol=1e-8)
    np.testing.assert_allclose(slope, jax.jacfwd(exact)(1.5), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("segments", [1, 3])
def test_a_symmetry_may_swap_the_modes(segments):
    relay = hx.models.relay()
    run = {"period": 4.4, "params": relay.params, "symmetry": jnp.negative, "segments": segments}
    orbit = hx.periodic_orbit(relay.system, [0, 1, 3.35], **run)
    assert orbit.period == pytest.approx(8.8607064541 / 2, abs=1e-7)
    np.testing.assert_allclose(orbit.x0, [0, 1, 3.3525333987], atol=1e-7)
    assert orbit.spectral_radius**2 == pytest.approx(0.00111867, abs=1e-8)
    again = hx.simulate(relay.system, orbit.x0, mode=orbit.mode, t1=2.0, params=relay.params)
    assert again.modes[-1] == orbit.solution.modes[np.searchsorted(orbit.solution.ts, 2.0)]


def _legs_swapped(x):
    return x[np.r_[kneed_reference.SWAP, 6 + np.array(kneed_reference.SWAP)]]


def _step(params):
    walker = hx.models.kneed_walker()
    run = {"period": 0.6, "symmetry": _legs_swapped, "drifting": [0]}
    return hx.periodic_orbit(walker.system, walker.x0, params=walker.params | params, **run)


@pytest.mark.slow
def test_the_kneed_walker_has_the_multipliers_of_an_independent_code():
    gait = _step({})
    period, multipliers = kneed_reference.gait(hx.models.kneed_walker().params, gait.x0)
    assert gait.stable and gait.period == pytest.approx(period, abs=1e-8)
    # The reference's differences are good to five digits. Contact removes the other directions.
    assert_multipliers(gait, [1, 1, *multipliers, *np.zeros(5)], 2e-5)


@pytest.mark.slow
def test_the_gradient_of_the_spectral_radius_leads_to_a_more_stable_gait():
    def radius(mass):
        return _step({"hip_mass": mass}).spectral_radius

    before, slope = map(float, jax.value_and_grad(radius)(0.5))
    assert slope == pytest.approx(float(radius(0.5005) - radius(0.4995)) / 0.001, rel=1e-3)
    assert radius(0.5 - 0.01 * np.sign(slope).item()) < before - 0.005 * abs(slope)


@pytest.mark.slow
def test_a_curve_of_symmetric_orbits_whose_state_is_a_tree():
    def field(t, x, u, p):
        rates = ring(t, jnp.append(x["xy"], x["z"]), u, p | {"a": p["a"] - p["w"] ** 2})
        return {"xy": rates[:2], "z": rates[2]}

    def opposite(x):
        return jax.tree.map(jnp.negative, x)

    run = {"params": PARAMS | {"a": 0.9}, "parameter": "a", "symmetry": opposite}
    branch = hx.continuation(
        field, {"xy": jnp.array([1.0, 0]), "z": 0.0}, period=3.0, to=1.13, **run
    )
    curve = hx.bifurcation_curve(field, branch.bifurcations[0], along="w", to=1.5, **run)
    assert curve.ok and abs(curve.x0s["xy"][:, 0] - 1).max() < 0.01
    np.testing.assert_allclose(curve.critical, curve.values**2, atol=1e-7)
    np.testing.assert_allclose(curve.periods, np.pi / curve.values, atol=1e-8)
