"""The bouncing ball: accuracy, derivatives, the warning, and bad input."""

import re
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx

BALL = hx.models.bouncing_ball().system
START = np.array([1.0, 0.0])
ROOT2 = np.sqrt(2)
JACOBIAN = [[0.12132034, -0.12132034], [1.06066017, 1]]


def run(x0, eps, h, t1=2.0, c=0.5, **options):
    options = {"steps": 2**21, "save": "final", "params": {"g": 1.0, "c": c}} | options
    return hx.simulate(hx.relax(BALL, eps), x0, t1=t1, h=h, **options)


@jax.jit
def jacobians(starts, eps, h):
    return jax.vmap(jax.jacrev(lambda x0: run(x0, eps, h, throw=False).xs[-1]))(starts)


def jacobian(eps, h):
    return np.asarray(jacobians(np.stack([START, START]), eps, h)[0])


def test_it_stays_near_rest_past_zeno_while_stepping_over_the_strip():
    sol = run(START, 1e-7, 1e-5, t1=6.0, integrator=hx.Euler(), save="steps", steps=None)
    height, speed = np.abs(np.asarray(sol.xs)[np.asarray(sol.ts) > 3 * ROOT2]).max(0)
    assert height < 5e-7 and speed < 2e-3
    assert sol.stats.under_resolved
    np.testing.assert_allclose(sol.events.ts[:2], [ROOT2, 2 * ROOT2], atol=1e-4)


def test_the_state_converges_at_first_order_in_eps():
    flight = 2 - ROOT2
    exact = [flight / ROOT2 - flight**2 / 2, 1 / ROOT2 - flight]
    errors = [
        np.abs(run(START, eps, eps / 20).xs[-1] - np.array(exact)).max() for eps in (1e-2, 1e-4)
    ]
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.1)


def test_the_jacobian_is_right_in_reverse_mode_and_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(jacobian(1e-3, 1e-5), JACOBIAN, atol=1e-3)
        assert run(START, 1e-6, 1e-3).stats.under_resolved


def test_a_batch_warns_once_and_names_a_step_that_does():
    with pytest.warns(UserWarning, match="2 of 2 relaxed runs") as caught:
        assert np.abs(jacobian(1e-4, 1e-3) - JACOBIAN).max() > 0.1
    assert len(caught) == 1
    h = float(re.search(r"h = (\S+)", str(caught[0].message)).group(1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(jacobian(1e-4, h), JACOBIAN, atol=2e-2)


def test_forward_mode_is_right_and_warns_without_jit():
    def final(x0, relaxed, h):
        params = {"g": 1.0, "c": 0.5}
        return hx.simulate(relaxed, x0, t1=2.0, h=h, steps=2**21, params=params, save="final").xs[
            -1
        ]

    with pytest.warns(UserWarning, match="derivative of a relaxed run"):
        jax.jacfwd(final)(START, hx.relax(BALL, 1e-6), 1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        wider = eqx.tree_at(lambda relaxed: relaxed.eps, hx.relax(BALL, 1e-6), jnp.float64(1e-3))
        np.testing.assert_allclose(jax.jacfwd(final)(START, wider, 1e-5), JACOBIAN, atol=1e-3)


@pytest.mark.slow
def test_a_backward_sweep_over_a_million_steps_is_right_and_small():
    pushed = hx.HybridSystem({"air": lambda t, x, u, p: jnp.array([x[1], u - 1])}, BALL.edges)

    def speed(pushes):
        control = hx.PiecewiseConstant(np.arange(10) / 5, pushes)
        options = {"params": {"c": 0.5}, "control": control, "integrator": hx.Euler()}
        sol = hx.simulate(hx.relax(pushed, 1e-3), START, t1=2.0, h=2e-6, save="final", **options)
        return sol.xs[-1, 1]

    gradient = jax.jit(jax.grad(speed)).lower(np.zeros(10)).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 2**27
    # v(2) = (1 + c) √(2g) − 2g, and the same push throughout lowers g.
    assert gradient(np.zeros(10)).sum() == pytest.approx(2 - 1.5 / ROOT2, abs=2e-3)


@pytest.mark.parametrize(
    ("x0", "height", "bounces"),
    [([0, 1], 0.5, 0), ([0, -2], 0.5, 1), ([0, 0], 0, None), ([-1e-37, -3e-18], 0, None)],
)
def test_starts_on_the_guard(x0, height, bounces):
    sol = run(x0, 1e-5, 1e-6, t1=1.0)
    assert sol.xs[-1, 0] == pytest.approx(height, abs=3e-5)
    assert bounces is None or sol.events.count == bounces


def test_a_start_beyond_the_guard_names_the_edge():
    with pytest.raises(hx.SimulationError, match=f"endless chain.*{BALL.edge_names[0]}"):
        run([-1.0, 0.0], 1e-3, 1e-4)


def test_float32_with_a_transition_function_of_ones_own_and_a_full_log():
    relaxed = hx.relax(BALL, 1e-3, phi=lambda a: a * a * (3 - 2 * a))
    times, options = np.array([1.0, 2.0, 3.0]), {"params": {"g": 1.0, "c": 0.5}, "max_events": 1}
    sol = hx.simulate(relaxed, np.float32(START), t1=3.0, h=1e-4, save=times, **options)
    assert sol.xs.dtype == np.float32 and sol.events.count == 2
    np.testing.assert_allclose(sol.xs[:, 0], [0.5, 0.24264069, 0.04594155], atol=2e-3)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: hx.relax(BALL, 0.0), ValueError, "eps must be positive"),
        (lambda: hx.relax(BALL, np.nan), ValueError, "eps must be positive"),
        (lambda: hx.relax(BALL, [1e-3, 1e-2]), ValueError, "eps must be a scalar"),
        (lambda: hx.relax(BALL, "small"), TypeError, "eps must be a real number"),
        (lambda: hx.relax(hx.relax(BALL, 1), 1), TypeError, r"\.system"),
        (lambda: hx.relax(BALL, 1, phi=jnp.tanh), ValueError, r"phi\(1\) = 1"),
        (lambda: hx.relax(BALL, 1, phi=lambda a: 3 * a - 2 * a * a), ValueError, "increasing"),
        (lambda: hx.relax(BALL, 1, phi=lambda a, b: a), TypeError, "phi must take"),
        (lambda: hx.relax(BALL, 1).field(0, START, mode="sea"), ValueError, "Unknown mode 'sea'"),
        (lambda: run(np.float32(START), 1e-9, 1e-3), ValueError, "eps is too small"),
    ],
)
def test_bad_input(make, error, words):
    with pytest.raises(error, match=words):
        make()
