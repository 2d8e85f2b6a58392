"""Impacts on curved, moving and meeting guards, and the walkers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hybrax as hx


def fall(t, x, u, p):
    return jnp.array([x[2], x[3], 0, -1.0])


def offset(t, x, xp):
    return xp.array([x[0] - 0.2 * xp.sin(t), x[1]])


def rebound(t, x, c, xp):
    normal = offset(t, x, xp) / xp.sqrt(xp.sum(offset(t, x, xp) ** 2))
    closing = normal[0] * (x[2] - 0.2 * xp.cos(t)) + normal[1] * x[3]
    return xp.concatenate([x[:2], x[2:] - (1 + c) * closing * normal])


def in_shaken_bowl(x0):
    def rim(t, x):
        return np.sum(offset(t, x, np) ** 2) - 1

    def flight(span, x, **events):
        return solve_ivp(
            lambda t, x: [x[2], x[3], 0, -1], span, x, rtol=1e-12, atol=1e-12, **events
        )

    rim.terminal = True
    down = flight((0, 2), x0, events=rim, max_step=0.1)
    return flight((down.t[-1], 2), rebound(down.t[-1], down.y[:, -1], 0.8, np)).y[:, -1]


def jacobian_and_end(system, x0, **run):
    def end(x0):
        return (hx.simulate(hx.relax(system, 1e-4), x0, save="final", **run).xs[-1],) * 2

    return jax.jit(jax.jacfwd(end, has_aux=True))(np.array(x0))


@pytest.mark.slow
def test_saltation_on_a_curved_and_moving_guard():
    rim = hx.Edge(
        "in",
        "in",
        lambda t, x, p: jnp.sum(offset(t, x, jnp) ** 2) - 1,
        lambda t, x, p: rebound(t, x, 0.8, jnp),
    )
    x0 = np.array([0.5, 0, 0, 0])
    jacobian, end = jacobian_and_end(hx.HybridSystem({"in": fall}, [rim]), x0, t1=2.0, h=4e-6)
    columns = [(in_shaken_bowl(x0 + d) - in_shaken_bowl(x0 - d)) / 2e-5 for d in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(end, in_shaken_bowl(x0), atol=3e-4)
    np.testing.assert_allclose(jacobian, np.transpose(columns), atol=1e-3)


@pytest.mark.slow
def test_the_compass_gait_walks_with_the_multipliers_of_its_orbit():
    gait, period = hx.models.compass_gait(), 0.7344606213
    start = [-0.2187746180, 0.3237746180, 1.0928668106, 0.3761345935]
    relaxed = hx.relax(gait.system, 1e-6)

    def walk(x0):
        sol = gait.simulate(system=relaxed, x0=x0, t1=3.0, h=1e-3, save=0.2 + period * np.arange(4))
        return sol.xs, sol

    jacobians, sol = jax.jit(jax.jacfwd(walk, has_aux=True))(np.array(start))
    assert sol.events.count == 4
    np.testing.assert_allclose(sol.xs[-1], sol.xs[0], atol=1e-4)
    multipliers = np.linalg.eigvals(jacobians[1] @ np.linalg.inv(jacobians[0]))
    expected = [-0.2022161 - 0.5434150j, -0.2022161 + 0.5434150j, 0.1313867, 1]
    np.testing.assert_allclose(np.sort_complex(multipliers), expected, atol=1e-3)


@pytest.mark.slow
def test_the_rimless_wheel_rocks_to_rest_between_two_edges():
    wheel = hx.models.rimless_wheel()
    stance = 0.08 - np.pi / 8
    run = {"x0": [stance, 0.5], "t1": 2.0, "h": 1e-6, "integrator": hx.Heun(), "save": "final"}
    angle, speed = wheel.simulate(system=hx.relax(wheel.system, 1e-5), **run).xs[-1]
    assert abs(angle - 0.08) == pytest.approx(np.pi / 8, abs=2e-5) and abs(speed) < 2e-2


def wall(side):
    normal = np.array([side, 1]) / np.sqrt(2)
    return hx.Edge(
        "air",
        "air",
        lambda t, x, p: -side * x[0] - x[1],
        lambda t, x, p: x.at[2:].add(-(1 + p) * (x[2:] @ normal) * normal),
    )


VEE = hx.HybridSystem({"air": fall}, [wall(-1), wall(1)])


@pytest.mark.parametrize("c", [0.5, 0.0])
@pytest.mark.parametrize(("eps", "h"), [(1e-3, 1e-4), (1e-4, 1e-5), (1e-7, 1e-4)])
def test_a_ball_in_a_vee_comes_to_rest_in_both_strips(eps, h, c):
    run = {"t1": 8.0, "h": h, "steps": 2**20, "params": c, "save": "final", "integrator": hx.Heun()}
    end = np.abs(hx.simulate(hx.relax(VEE, eps), [0.3, 1, 0, 0], **run).xs[-1])
    assert end[:2].max() < 2 * eps + 10 * h**2 and end[2:].max() < 2 * np.sqrt(eps) + 10 * h
