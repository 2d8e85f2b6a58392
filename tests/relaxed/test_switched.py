"""The relaxation of sign terms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx

SCALAR = hx.SwitchedSystem(lambda t, x, u, p, s: p[0] + p[1] * s + p[2] * t, lambda t, x, p: 7 * x)
TWO = hx.SwitchedSystem(
    lambda t, x, u, p, s: jnp.array([-2 * s[0] + s[1], -s[0] - 2 * s[1], 1 + s[0]]),
    lambda t, x, p: x[:2],
)


@jax.jit
def scalar(x0, p, t1, eps, h, side=1.0):
    def end(x0):
        run = {"t1": t1, "h": h, "steps": 2**20, "params": p, "mode": side, "save": "final"}
        sol = hx.simulate(hx.relax(SCALAR, eps, warn=False), x0, **run)
        return sol.xs[-1, 0], sol

    return jax.grad(end, has_aux=True)(x0)


@pytest.mark.parametrize(
    ("x0", "p", "t1", "end", "slope", "sign", "events"),
    [
        (-1.0, (2.0, -1.0, 0.0), np.pi / 4, np.pi / 4 - 1 / 3, 1 / 3, 1, 1),
        (-1.0, (1.0, -2.0, 0.0), 1.0, 0, 0, 0.5, 0),
        (1.0, (0.0, -1.0, 0.4), 5.0, 1.25, 0, 1, 0),
        (0.0, (0.5, -1.0, 0.0), 1.0, 0, 0, 0.5, 0),
    ],
)
def test_one_surface(x0, p, t1, end, slope, sign, events):
    for eps in (1e-2, 1e-3):
        derivative, sol = scalar(x0, p, t1, eps, eps / 40, 1.0)
        assert sol.xs[-1, 0] == pytest.approx(end, abs=eps)
        assert derivative == pytest.approx(slope, abs=1e-3)
        assert sol.signs[-1, 0] == pytest.approx(sign) and sol.on_guard[-1] == (sign < 1)
        assert sol.events.count == events and not sol.stats.under_resolved


@pytest.mark.parametrize("side", [-1.0, 1.0])
def test_a_start_on_a_repelling_surface_follows_the_starting_sign(side):
    _, sol = scalar(0.0, (0.0, 1.0, 0.0), 1.0, 1e-3, 1e-4, side)
    assert sol.xs[-1, 0] == pytest.approx(side)


@pytest.mark.filterwarnings("error")  # The runs have warn=False.
@pytest.mark.parametrize(("p", "slope"), [((2.0, -1.0, 0.0), 1 / 3), ((-48.0, -50.0, 0.0), 0)])
def test_the_resolving_step_resolves_a_crossing_and_a_stiff_slide(p, slope):
    _, coarse = scalar(-1.0, p, 1.0, 1e-3, 7e-3, 1.0)
    derivative, sol = scalar(-1.0, p, 1.0, 1e-3, 0.9 * float(coarse.stats.resolving_h), 1.0)
    assert coarse.stats.under_resolved and not sol.stats.under_resolved
    assert derivative == pytest.approx(slope, abs=1e-2)


def order(system, x0, t1, expected, **run):
    def error(eps):
        relaxed = hx.relax(system, eps)
        sol = hx.simulate(relaxed, x0, t1=t1, h=eps / 50, steps=2**20, save="final", **run)
        assert not sol.stats.under_resolved
        return np.abs(sol.xs[-1] - np.array(expected)).max()

    coarse, fine = error(1e-2), error(1e-3)
    assert fine < 2e-3
    return np.log10(coarse / fine)


def test_three_masses_converge_at_first_order():
    masses = hx.models.three_masses()
    end = [0.1792634346, 0.2270226214, -0.7912021601, 0, -0.2649091316, 1.2393923284]
    assert order(masses.system, masses.x0, 10, end, params=masses.params) == pytest.approx(
        1, abs=0.2
    )


def test_two_surfaces_hold_the_state_together():
    sol = hx.simulate(hx.relax(TWO, 1e-3), [1, 1, 0], t1=2.0, h=5e-5, save=[0.5, 2.0])
    np.testing.assert_allclose(sol.xs, [[0.25, 0, 1], [0, 0, 2.6]], atol=1e-3)
    np.testing.assert_allclose(sol.signs, [[1, -0.5], [0, 0]], atol=1e-9)


def test_two_surfaces_converge_at_first_order():
    # During the first slide. Once both surfaces hold the state, the error is zero for every ε.
    assert order(TWO, [1, 1, 0], 0.5, [0.25, 0, 1]) == pytest.approx(1, abs=0.05)


def test_a_batch_over_the_state_params_eps_step_and_mode():
    x0, side = np.array([0.0, 0.0, -1.0]), np.array([-1.0, 1.0, -1.0])
    p = np.array([[0.0, 1.0, 0.0], [0.0, 2.0, 0.0], [2.0, -1.0, 0.0]])
    eps, h = np.array([1e-2, 1e-3, 1e-4]), np.array([1e-4, 2e-5, 2e-6])

    def end(x0, p, eps, h, side):
        run = {"t1": 1.0, "h": h, "steps": 2**20, "params": p, "mode": side, "save": "final"}
        return hx.simulate(hx.relax(SCALAR, eps), x0, **run).xs[-1, 0]

    np.testing.assert_array_less(
        np.abs(jax.vmap(end)(x0, p, eps, h, side) - np.array([-1, 2, 2 / 3])), eps
    )
