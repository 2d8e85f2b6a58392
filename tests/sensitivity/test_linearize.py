"""The linearized difference equation against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx


def assert_agrees(relaxed, x0, **run):
    x0 = np.array(x0)
    matrices = hx.linearize(relaxed, x0, **run)
    expected = jax.jacfwd(lambda x0: hx.simulate(relaxed, x0, **run).xs)(x0)
    assert matrices.shape == expected.shape
    assert np.abs(expected[-1] - np.eye(len(x0))).max() > 0.1
    np.testing.assert_allclose(matrices, expected, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("c", [0.0, 0.5])
def test_the_papers_pendulum_through_lock_and_release(c):
    pendulum = hx.models.double_pendulum(c=c)
    run = {"t1": 7.0, "h": 5e-5, "params": pendulum.params, "integrator": hx.Euler()}
    assert_agrees(hx.relax(pendulum.system, 1e-3), np.radians([20, 0, 2, 0]), **run)


@pytest.mark.slow
def test_several_modes_with_a_timer_a_located_reset_and_saved_times():
    system = hx.HybridSystem(
        {
            "rise": lambda t, x, u, p: jnp.array([1 + x[1] ** 2, jnp.sin(t) - x[0]]),
            "sink": lambda t, x, u, p: jnp.array([x[1] - 1, t * x[0]]),
        },
        [
            hx.Edge("rise", "sink", lambda t, x, p: x[0] - 1, lambda t, x, p: x * x[0] / 2),
            hx.Edge("sink", "rise", lambda t, x, p: t - 1.5, enabled=lambda t, x, p: t < 2),
        ],
    )
    assert_agrees(hx.relax(system, 1e-2), [0.0, 0.3], t1=3.5, h=1e-3, save=[0.0, 1.2005, 3.5])


def test_a_sign_term_gives_its_saltation_and_warns_when_stepped_over():
    relaxed = hx.relax(hx.SwitchedSystem(lambda t, x, u, p, s: 2 - s, lambda t, x, p: x), 1e-3)
    run = {"t1": 1.0, "steps": 2**16, "save": "final", "integrator": hx.Heun()}
    assert hx.linearize(relaxed, [-1.0], h=2e-5, **run)[0, 0, 0] == pytest.approx(1 / 3, abs=1e-3)
    with pytest.warns(UserWarning, match="too few steps"):
        hx.linearize(relaxed, [-1.0], h=1e-2, **run)


def test_it_needs_a_relaxed_system():
    with pytest.raises(TypeError, match="result of relax"):
        hx.linearize(hx.models.bouncing_ball().system, [1.0, 0.0], t1=1.0, h=0.1)
