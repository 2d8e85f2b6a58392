"""Phase responses, against closed forms and against kicks that are followed for many periods."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import nonsmooth

import hybrax as hx

pytestmark = pytest.mark.filterwarnings("error::hybrax.AccuracyWarning")

NEURON = hx.HybridSystem(
    {"m": lambda t, x, u, p: jnp.array([p["I"] - x[0] - x[1], -x[1] / 5])},
    [hx.Edge("m", "m", lambda t, x, p: x[0] - 1, lambda t, x, p: jnp.array([0, x[1] + 0.3]))],
)
PARAMS = {"I": 2.0}


@functools.cache
def spiking():
    return hx.periodic_orbit(NEURON, [0.0, 1.0], period=1.8, params=PARAMS)


def exact(t):
    return 0.2748166249 * np.c_[np.exp(t), 1.25 * np.exp(t) - 14.4505367435 * np.exp(t / 5)]


def test_a_neuron_with_adaptation_from_one_spike_to_just_before_the_next():
    times = np.linspace(0, spiking().period, 9)
    assert spiking().period == pytest.approx(1.7850974980, abs=1e-9)
    response = hx.phase_response(NEURON, spiking(), times, params=PARAMS)
    np.testing.assert_allclose(response, exact(times), atol=1e-6)


def test_times_beyond_the_period_repeat_it():
    times, period = np.linspace(0.1, 1.7, 9), float(spiking().period)
    response = hx.phase_response(
        NEURON, spiking(), times + period * np.arange(-4, 5), params=PARAMS
    )
    np.testing.assert_allclose(response, exact(times), atol=1e-6)


def test_an_orbit_of_other_params_is_refused():
    with pytest.raises(ValueError, match="does not return after the period"):
        hx.phase_response(NEURON, spiking(), np.zeros(9), params={"I": 2.1})
    with pytest.raises(ValueError, match="times must be finite"):
        hx.phase_response(NEURON, spiking(), [np.nan], params=PARAMS)
    with pytest.raises(TypeError, match="one result of periodic_orbit"):
        hx.phase_response(NEURON, [0.0, 1.0], [0.0], params=PARAMS)
    with pytest.raises(ValueError, match="forced orbit has no phase response"):
        hx.phase_response(NEURON, spiking(), [0.0], params=PARAMS, forced=True)


def spiral(t, x, u, p):
    """The unit circle, whose phase is θ − (k / c) log r. Without c every circle is an orbit."""
    excess = 1 - x @ x
    return p["c"] * excess * x + (1 - p["k"] * excess) * jnp.array([-x[1], x[0]])


@pytest.mark.slow
@pytest.mark.parametrize("symmetry", [None, jnp.negative])
def test_jit_vmap_and_grad(symmetry):
    times = np.linspace(0.0, 3.0, 4)

    def response(k):
        run = {"params": {"c": 0.5, "k": k}, "symmetry": symmetry}
        orbit = hx.periodic_orbit(
            spiral, jnp.array([1.0, 0.0]), period=3.1 if symmetry else 6.2, **run
        )
        return hx.phase_response(spiral, orbit, times, **run)

    outward, onward = np.c_[np.cos(times), np.sin(times)], np.c_[-np.sin(times), np.cos(times)]
    ks = np.array([-0.2, 0.3])
    expected = onward[None] + 2 * ks[:, None, None] * outward[None]
    np.testing.assert_allclose(jax.jit(jax.vmap(response))(ks), expected, atol=1e-7)
    slope = jax.grad(lambda k: response(k).sum())(0.3)
    assert slope == pytest.approx(2 * outward.sum(), abs=1e-6)


@pytest.mark.slow
def test_a_member_of_a_family_has_none():
    params = {"c": 0.0, "k": 0.3}
    orbit = hx.periodic_orbit(spiral, [1.0, 0.0], period=6.2, params=params)
    with pytest.warns(hx.AccuracyWarning, match="second multiplier is 1"):
        hx.phase_response(spiral, orbit, [0.0], params=params)


@pytest.mark.slow
def test_kicks_to_a_block_that_sticks_and_slips():
    params = {"b": 0.5, "c": 0.1}
    orbit = hx.periodic_orbit(nonsmooth.belt, [0.5, 0.5], period=8.0, params=params)
    times = np.linspace(0.01, 0.97, 12) * orbit.period  # None so near a release as to cause it.
    along = hx.simulate(
        nonsmooth.belt, orbit.x0, t1=orbit.period, params=params, save=times, rtol=1e-11
    )
    assert 0 < along.on_guard.sum() < 12

    def release(x):
        """Sticking forgets everything but the phase, which the time of a later release shows."""
        log = hx.simulate(
            nonsmooth.belt, x, t1=3 * orbit.period, params=params, rtol=1e-11
        ).switches
        return log.ts[(log.kinds == hx.EventKind.RELEASE) & (log.ts > orbit.period)][0]

    expected = [
        [(release(x - d) - release(x + d)) / 2e-5 for d in 1e-5 * np.eye(2)] for x in along.xs
    ]
    response = hx.phase_response(nonsmooth.belt, orbit, times, params=params)
    np.testing.assert_allclose(response, expected, atol=1e-4)


@pytest.mark.slow
def test_a_drift_does_not_move_the_phase():
    def rolling(t, x, u, p):
        return jnp.append(spiral(t, x[:2], u, p), 1 + x[0] ** 2)

    params, times = {"c": 0.5, "k": 0.0}, np.array([0.5, 2.0])
    orbit = hx.periodic_orbit(rolling, [1.0, 0.0, 0.0], period=6.2, params=params, drifting=[2])
    expected = np.c_[-np.sin(times), np.cos(times), 0 * times]
    np.testing.assert_allclose(
        hx.phase_response(rolling, orbit, times, params=params), expected, atol=1e-7
    )
