"""Multiple shooting: long unstable runs, through impacts and along slides."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import minimize

import hybrax as hx


def toppling(t, x, u, p):
    return jnp.array([x[1], 9 * x[0] + u[0]])


def upright(t, x, u, p):
    return jnp.sum(x**2) + u[0] ** 2


def riccati(dt):
    """The cost-to-go of `toppling` under a control that is held for `dt` (Van Loan, 1978)."""
    F = np.array([[0, 1, 0], [9, 0, 1], [0, 0, 0.0]])
    E = expm(dt * np.block([[-F.T, np.eye(3)], [0 * F, F]]))
    step, W = E[3:, 3:], E[3:, 3:].T @ E[:3, 3:]
    W = (W + W.T) / 2
    return solve_discrete_are(step[:2, :2], step[:2, 2:], W[:2, :2], W[2:, 2:], s=W[:2, 2:])


def balance(**options):
    run = {"t1": 10.0, "h": 0.0125, "controls": np.zeros((40, 1)), "running_cost": upright}
    return hx.optimize(toppling, [1.0, 0.0], **run | options)


@pytest.mark.slow
def test_a_long_unstable_run_is_shot_in_segments():
    # One run amplifies a rounding by exp(30).
    with pytest.warns(hx.AccuracyWarning, match="joined from 32 segments"):
        best = balance()
    assert best.ok and best.segments == 32 and "track it with feedback" in best.message
    assert best.cost == pytest.approx(riccati(0.25)[0, 0], rel=1e-6)
    ts, xs = np.asarray(best.solution.ts), np.asarray(best.solution.xs)
    assert ts == pytest.approx(np.linspace(0, 10, 801)) and abs(xs[600:]).max() < 1e-6


@pytest.mark.slow
def test_segments_keep_a_path_constraint_and_a_terminal_one():
    limits = {
        "path_constraint": lambda t, x, u, p: -x[1] - 1,
        "terminal_constraint": lambda x, p: x - jnp.array([0.1, 0.0]),
    }
    short = {"t1": 2.0, "h": 0.05, "controls": np.zeros((20, 1))} | limits
    one, several = (balance(search=hx.Search(segments=k), **short) for k in (1, 5))
    assert one.ok and several.ok and several.cost == pytest.approx(float(one.cost), rel=1e-5)
    best = balance(search=hx.Search(segments=20), h=0.05, **limits)
    assert best.ok and best.segments == 20
    assert best.solution.xs[:, 1].min() == pytest.approx(-1, abs=1e-5)
    assert best.solution.xs[-1] == pytest.approx([0.1, 0], abs=1e-6)


def followed(t, x, u, p):
    """`toppling`, with a third state that slides along x[2] = x[0]."""
    return jnp.append(toppling(t, x, u, p), -10 * jnp.sign(x[2] - x[0]))


def upright_follower(t, x, u, p):
    return upright(t, x[:0:-1], u, p)


def rebound(t, x, p):
    return x.at[1].multiply(-0.8)


# The wall breaks at its first impact, so there is no leaning on it.
BRITTLE = hx.HybridSystem(
    {"whole": followed, "broken": followed},
    [hx.Edge("whole", "broken", lambda t, x, p: x[0] - p, rebound)],
)


def near_a_wall(wall, most, **options):
    run = {"t1": 8.0, "h": 0.025, "controls": np.zeros((32, 1)), "bounds": (-most, most)}
    run |= {"params": wall, "running_cost": upright_follower, "execution": "limit"}
    with pytest.warns(hx.AccuracyWarning, match="joined from"):
        return hx.optimize(BRITTLE, [0.3, 1.0, 0.3], **run | options)


def cost_with_a_rebound(us):
    """That of the first controls `us`, by SciPy, and of the best from then on."""

    def wall(t, y, u):
        return y[0] - 1

    def field(t, y, u):
        return [y[1], 9 * y[0] + u, y[0] ** 2 + y[1] ** 2 + u**2]

    wall.terminal, y, events = True, np.array([0.3, 1.0, 0.0]), [wall]
    for u in us:
        t = 0.0
        while t < 0.25:
            run = solve_ivp(field, (t, 0.25), y, "DOP853", events=events, args=(u,), rtol=1e-11)
            t, y = run.t[-1], run.y[:, -1]
            if run.status == 1:
                y, events = y * [1, -0.8, 1], None
    return y[2] + y[:2] @ riccati(0.25) @ y[:2]


@pytest.mark.slow
def test_nodes_keep_to_a_slide():
    best, x0 = near_a_wall(1e30, 100.0), np.array([0.3, 1.0])
    assert best.ok and best.segments == 32 and best.solution.on_guard[1:].all()
    assert best.cost == pytest.approx(x0 @ riccati(0.25) @ x0, rel=1e-5)


@pytest.mark.slow
def test_a_long_unstable_run_through_an_impact():
    # The control is too weak to keep off the wall.
    best = near_a_wall(1.0, 3.0)
    expected = minimize(cost_with_a_rebound, np.zeros(3), method="Nelder-Mead", tol=1e-6)
    assert best.ok and best.solution.events.count == 1
    assert best.cost == pytest.approx(expected.fun, rel=1e-5)
