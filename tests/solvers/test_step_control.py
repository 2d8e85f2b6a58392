"""Chosen steps: their error follows the tolerance, and their failures have names."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from support.runs import REST, close, differences, kinds, slope, times

import hybrax as hx


def smooth(field):
    return hx.HybridSystem({"a": field})


def test_a_call_needs_no_step_and_passes_zeno():
    ball = hx.models.bouncing_ball()
    sol = hx.simulate(ball.system, [1.0, 0.0], t1=6.0, params=ball.params)
    close(sol.ts, np.linspace(0, 6, 1001), 1e-15)
    close(sol.xs[:200, 0], 1 - sol.ts[:200] ** 2 / 2, 1e-13)
    assert kinds(sol)[-1] == REST and sol.stats.steps < 100
    close(times(sol)[-1], 3 * 2**0.5, 1e-3)
    close(sol.xs[-1], 0, 1e-12)


@pytest.mark.slow
def test_an_edge_ends_a_run_with_no_end_for_each_member():
    edge = hx.Edge("a", None, lambda t, x, p: -x[0])
    drop = hx.HybridSystem({"a": lambda t, x, u, g: jnp.array([x[1], -g])}, [edge])

    def landing(height, g):
        sol = hx.simulate(drop, [height, 0.0], t1=np.inf, params=g, save="final", throw=False)
        return sol.ts[-1], sol.result

    heights, gs = np.array([1e-6, 3.0, 1e6, 1.0]), np.array([8.0, 8.0, 8.0, 0.0])
    (ts, results), slopes = jax.vmap(jax.value_and_grad(landing, has_aux=True))(heights, gs)
    assert results.tolist() == [hx.Result.TERMINATED] * 3 + [hx.Result.MAX_STEPS]
    np.testing.assert_allclose(ts[:3], np.sqrt(heights[:3]) / 2, rtol=1e-12)
    np.testing.assert_allclose(slopes[:3], 0.25 / np.sqrt(heights[:3]), rtol=1e-12)


def test_steps_resolve_a_guard_where_the_field_would_let_them_grow():
    still = dict.fromkeys("ab", lambda t, x, u, p: jnp.ones(1))
    up = hx.Edge("a", "b", lambda t, x, p: jnp.sin(40 * x[0]) - 0.99)
    down = hx.Edge("b", "a", lambda t, x, p: -jnp.sin(40 * x[0]) - 0.5)
    sol = hx.simulate(hx.HybridSystem(still, [up, down]), [0.0], t1=20 * np.pi, save="final")
    assert sol.events.count == 800


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["forward", "reverse"])
def test_only_the_sensitivity_moves(adjoint):
    system = smooth(lambda t, x, u, p: jnp.array([x[1], -900 * x[0] + p * jnp.sin(50 * t)]))

    def end(x0, p):
        return hx.simulate(system, x0, t1=3.0, params=p, save="final", adjoint=adjoint).xs[0, 0]

    in_x0, in_p = jax.grad(end, (0, 1))(np.zeros(2), 0.0)
    close(in_x0, [np.cos(90), np.sin(90) / 30], 1e-7)
    close(in_p, (np.sin(150) - 5 / 3 * np.sin(90)) / -1600, 1e-10)


def test_a_grid_beside_a_tolerance_only_places_the_rows():
    control = hx.PiecewiseConstant([0.0, 0.77], [1.0, -2.0])
    run = {"t1": 2.0, "h": 0.9, "rtol": 1e-10, "control": control}
    sol = hx.simulate(smooth(lambda t, x, u, p: u - 9 * x), [0.0], **run)
    assert sol.ts.tolist() == [0, 0.9, 1.8, 2]
    after = sol.ts[1:]
    close(sol.xs[1:, 0], (-2 + 3 * np.exp(-9 * (after - 0.77)) - np.exp(-9 * after)) / 9, 1e-10)


def robertson(t, y, u, k):
    a, b, c = k * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.array([b - a, a - b - c, c])


def test_failures_have_names_and_keep_the_trajectory():
    blown = hx.simulate(smooth(lambda t, x, u, p: x**2), [1.0], t1=2.0, throw=False)
    assert blown.result == hx.Result.STEP_UNDERFLOW and "blow up" in blown.message
    close(blown.xs[:400, 0], 1 / (1 - blown.ts[:400]), 1e-6)
    with pytest.raises(hx.SimulationError, match=r"too many steps.*Kvaerno5"):
        hx.simulate(smooth(robertson), [1.0, 0.0, 0.0], t1=1e6, params=0.04, save="final")
    with pytest.raises(ValueError, match="keeps the paper's fixed step"):
        hx.simulate(hx.relax(smooth(robertson), 0.1), [1.0, 0.0, 0.0], t1=1.0, h=0.1, rtol=1e-6)


@pytest.mark.slow
def test_robertsons_kinetics_and_their_gradient():
    system, y0 = smooth(robertson), np.array([1.0, 0.0, 0.0])

    def ours(k):
        run = {"integrator": hx.Kvaerno5(), "save": "final", "adjoint": "reverse"}
        return hx.simulate(system, y0, t1=1e5, params=k, **run).xs[0, 0]

    def radau(k):
        def field(t, y):
            a, b, c = k * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
            return b - a, a - b - c, c

        return solve_ivp(field, (0, 1e5), y0, "Radau", rtol=1e-10, atol=1e-16).y[0, -1]

    expected = radau(0.04), (radau(0.04 + 1e-6) - radau(0.04 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.value_and_grad(ours)(0.04), expected, rtol=2e-6)


@pytest.mark.slow
def test_the_implicit_method_has_order_five_and_slides():
    relay = hx.SwitchedSystem(
        lambda t, x, u, p, s: jnp.array([-s[0] + 0.4 * t, x[1] * jnp.cos(t)]), lambda t, x, p: x[0]
    )
    hs = [0.2, 0.1, 0.05]
    run = {"t1": 5.0, "integrator": hx.Kvaerno5(), "save": "final"}
    ends = np.array([hx.simulate(relay, [1.0, 1.0], h=h, **run).xs[0] for h in hs])
    close(ends[:, 0], 1.25, 1e-12)
    assert slope(hs, abs(ends[:, 1] - np.exp(np.sin(5)))) == pytest.approx(5, abs=0.4)


def flight(A, b, x, t):
    return (expm(np.block([[A, b[:, None]], [np.zeros(len(b) + 1)]]) * t) @ [*x, 1])[:-1]


def exact(p, x, t1, switching):
    """A linear field with a wall at x₀ = 0, or with a kick that changes sign there."""
    (k, c, push), t, side = p, 0.0, 1.0
    while True:
        A, b = np.array([[0, 1], [-k, -c]]), np.array([0, -push * side])
        grid = np.linspace(1e-6, t1 - t, 40)
        crossed = [side * flight(A, b, x, s)[0] < 0 for s in grid]
        if not any(crossed):
            return flight(A, b, x, t1 - t)
        low, high = grid[np.argmax(crossed) - 1], grid[np.argmax(crossed)]
        s = brentq(lambda s, A=A, b=b, x=x: flight(A, b, x, s)[0], low, high, xtol=1e-15)
        t, x = t + s, flight(A, b, x, s) * [0, 1 if switching else -0.9]
        side = -side if switching else side


@pytest.mark.parametrize("switching", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_errors_of_states_and_jacobians_follow_the_tolerance(switching):
    def field(t, x, u, p, s=(1,)):
        return jnp.array([x[1], -p[0] * x[0] - p[1] * x[1] - p[2] * s[0]])

    wall = hx.Edge("a", "a", lambda t, x, p: -x[0], lambda t, x, p: x.at[1].multiply(-0.9))
    system = (
        hx.SwitchedSystem(field, lambda t, x, p: x[0])
        if switching
        else hx.HybridSystem({"a": field}, [wall])
    )

    @jax.jit
    def run(x0, p, rtol):
        def end(x0):
            options = {"rtol": rtol, "integrator": hx.Tsit5(), "max_step": 9.0, "save": "final"}
            return (hx.simulate(system, x0, t1=3.0, params=p, **options).xs[0],) * 2

        return end(x0)[0], jax.jacfwd(end, has_aux=True)(x0)[0]

    random, rtols, errors = np.random.default_rng(0), [1e-4, 1e-6, 1e-8], []
    for _ in range(4):
        x0, p = random.uniform([0.5, -1], [1, 1]), random.uniform([4, 0, 0], [9, 0.3, 1])
        x = exact(p, x0, 3.0, switching)
        J = differences(lambda x0, p=p: exact(p, x0, 3.0, switching), x0, 1e-5)
        errors.append(
            [
                [
                    abs(a - b).max() / abs(b).max()
                    for a, b in zip(run(x0, p, r), (x, J), strict=True)
                ]
                for r in rtols
            ]
        )
    assert np.all(np.array(errors) < 100 * np.array(rtols)[None, :, None])
    for column in np.exp(np.log(errors).mean(0)).T:
        assert slope(rtols, column) == pytest.approx(1, abs=0.3)
