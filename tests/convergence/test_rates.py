"""The rates that the paper's theorems promise, and the one that its ball really has."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hybrax as hx

# x' = a ± b on the two sides of x = 0, and y' = x − y, which remembers where x has been.
SWITCH = hx.HybridSystem(
    {
        "below": lambda t, x, u, p: jnp.array([p["a"] + p["b"], x[0] - x[1]]),
        "above": lambda t, x, u, p: jnp.array([p["a"] - p["b"], x[0] - x[1]]),
    },
    [
        hx.Edge("below", "above", lambda t, x, p: x[0]),
        hx.Edge("above", "below", lambda t, x, p: -x[0]),
    ],
)
# A ball with a thruster.
BALL = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[1], u - 1])},
    [hx.Edge("air", "air", lambda t, x, p: -x[0], hx.Affine([[1, 0], [0, -0.5]]))],
)


@pytest.mark.parametrize(("a", "b"), [(2.0, 1.0), (1.0, 2.0)], ids=["crossing", "sliding"])
def test_first_order_in_eps(a, b):
    def exact(t, x0):
        speed, late = max(a - b, 0), t - 1 / 3
        if late < 0:
            return [3 * t - 1, 3 * t - 4 + 4 * np.exp(-t)]
        return [speed * late, speed * (late - 1) + (4 * np.exp(-1 / 3) - 3 + speed) * np.exp(-late)]

    result = hx.sweep(
        SWITCH,
        [-1, 0],
        t1=1,
        eps=[1e-2, 1e-3, 1e-4],
        h=1e-5,
        params={"a": a, "b": b},
        reference=exact,
    )
    assert result.rates("eps") == pytest.approx([1], abs=0.05)


def smooth_step(a):
    """A transition with four continuous derivatives, where the sine has one."""
    return a**5 * (126 + a * (-420 + a * (540 + a * (-315 + 70 * a))))


@pytest.mark.parametrize(
    ("integrator", "order"), [(hx.Euler(), 1), (hx.Heun(), 2), (hx.RK4(), 4)], ids=str
)
def test_the_order_of_the_integrator_in_h(integrator, order):
    def field(t, x):
        return 3 - 2 * smooth_step(np.clip(x / 0.5 + 0.5, 0, 1))

    truth = solve_ivp(field, (0, 1), [-1], "DOP853", dense_output=True, rtol=1e-13, max_step=1e-3)
    system = hx.SwitchedSystem(lambda t, x, u, p, s: 2 - s, lambda t, x, p: x)
    result = hx.sweep(
        hx.relax(system, 0.5, phi=smooth_step),
        [-1],
        t1=1,
        eps=None,
        h=np.geomspace(1e-2, 1e-3, 6),
        integrator=integrator,
        reference=lambda t, x0: truth.sol(t),
    )
    assert result.rates("h") == pytest.approx(order, abs=0.3)


def ball(height, thrust, eps):
    control = hx.PiecewiseConstant([0.0], [thrust])
    run = {"t1": 3.3, "h": eps / 50, "steps": 10**7, "save": np.linspace(0, 3.3, 200)}
    return hx.simulate(hx.relax(BALL, eps), [height, 0.0], control=control, **run)


@pytest.mark.parametrize("direction", [(1, 0), (0, 1)], ids=["state", "input"])
def test_lipschitz_in_the_initial_state_and_the_input(direction):
    deltas, nominal = np.array([1e-2, 1e-3, 1e-4, 1e-5]), ball(1.0, 0.0, 1e-3)
    gaps = [
        hx.distance(BALL, nominal, ball(1 + delta * direction[0], delta * direction[1], 1e-3))
        for delta in deltas
    ]
    assert np.polyfit(np.log(deltas), np.log(gaps), 1)[0] == pytest.approx(1, abs=0.15)
    assert np.max(gaps / deltas) < 10


def test_past_zeno_the_height_falls_as_h_and_the_speed_as_its_root():
    h = np.geomspace(1e-3, 1e-6, 4)
    run = {"t1": 5.0, "eps": 0.01 * h, "h": h, "paired": True, "integrator": hx.Euler()}
    run |= {"control": hx.PiecewiseConstant([0.0], [0.0]), "save": np.linspace(4.5, 5, 1001)}
    for state, rate in ((0, 1), (1, 0.5)):
        result = hx.sweep(BALL, [1, 0], error=lambda s, k=state: np.abs(s.xs[:, k]).max(), **run)
        assert result.rates("h") == pytest.approx(rate, abs=0.2)


@pytest.mark.slow
def test_a_belt_has_rates_near_one_or_none():
    def belt(t, x, u, p):
        slip = x[1] - 0.2
        return jnp.array([x[1], -x[0] - jnp.sign(slip) / (1 + 3 * jnp.abs(slip))])

    grid = {"eps": [1e-1, 1e-2, 1e-3], "h": [1e-2, 1e-3, 1e-4]}
    result = hx.sweep(belt, [0.0, 0.0], t1=15.0, derivative=True, **grid)
    for derivative in (False, True):
        rates = result.rates("eps", derivative=derivative)
        assert np.isnan(rates[0]) and rates[1:] == pytest.approx([1, 1], abs=0.2)
        assert np.isnan(result.rates("h", derivative=derivative)).all()


@pytest.mark.parametrize(
    ("errors", "marks", "of_states", "of_derivative"),
    [
        ([1e-1, 1e-2, 1e-3], "...", 1, 1),
        ([1e-1, 1e-2, 1e-3], "***", 1, "unresolved"),
        ([1e150, 1e-2, 1e-3], "*..", 1, 1),
        ([1e150, 1e-2, 1e-3], "**.", "unresolved", "unresolved"),
        ([1e-3, 1e-2, np.nan], "**.", "unresolved", "unresolved"),
        ([1e2, 1e-2, 1e-4], "u..", 2, 2),
        ([1.01e-2, 1e-2, 1e-2], "...", "flat", "flat"),
        ([1e-1, 1e-2, 1e-2], "...", "uneven", "uneven"),
        ([1e-1, 1e-15, 0], "...", "few", "few"),
    ],
)
def test_a_rate_needs_errors_that_support_it(errors, marks, of_states, of_derivative):
    """A run that is marked * is under-resolved, and one that is marked u is unstable."""
    errors, marks = np.array(errors), np.array([*marks])
    doubts = {"unstable": np.where(marks == "u", 0, np.inf)}
    h, results = np.array([1e-1, 1e-2, 1e-3]), np.zeros(3, int)
    result = hx.Sweep(None, h, errors, errors, results, marks == "*", 1e-15, 1e-15, doubts)
    tables = repr(result).split("errors of the derivative")
    for derivative, expected in ((False, of_states), (True, of_derivative)):
        rate = result.rates("h", derivative=derivative)
        if isinstance(expected, str):
            assert np.isnan(rate) and f"nan ({expected})" in tables[derivative]
            assert f"({expected}) No rate: " in tables[1]
        else:
            assert rate == pytest.approx(expected)
