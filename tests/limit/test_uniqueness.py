"""A motion that is not unique is warned of, and one that only seems so is not."""

import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import close

import hybrax as hx

slow = pytest.mark.slow


def doubted(kind, system, x0, params=None, t1=1.5, **run):
    """The time at which a doubt of this kind arose."""
    sol = hx.simulate(system, x0, t1=t1, params=params, save="final", throw=False, **run)
    assert sol.ok, sol.message
    return float(sol.stats.doubts[kind])


def two_modes(p_gap=0.0):
    return hx.HybridSystem(
        {"above": lambda t, x, u, p: p + 1, "below": lambda t, x, u, p: p - 1},
        [
            hx.Edge("above", "below", lambda t, x, p: -x[0]),
            hx.Edge("below", "above", lambda t, x, p: x[0] - p_gap),
        ],
    )


@pytest.mark.parametrize(
    "system",
    [
        hx.SwitchedSystem(lambda t, x, u, p, s: p + s, lambda t, x, p: x),
        pytest.param(lambda t, x, u, p: p + jnp.sign(x), marks=slow),
        pytest.param(two_modes(), marks=slow),
    ],
)
def test_a_start_on_a_guard_that_repels(system):
    for drift in (0.0, 0.5, -0.9):
        assert doubted("ambiguous", system, [0.0], drift) == 0
        assert doubted("ambiguous", system, [1e-3], drift) == np.inf
    for x0, drift in ((0.0, 1.5), (0.0, -1.5), (0.3, -2.0)):  # The motion crosses it.
        assert doubted("ambiguous", system, [x0], drift) == np.inf


@slow
def test_hysteresis_is_unique():
    assert doubted("ambiguous", two_modes(0.1), [0.0], 0.0) == np.inf


@slow
def test_a_reset_onto_a_guard_that_repels():
    edge = hx.Edge("run", "run", hx.At(1.0), lambda t, x, p, i: 0 * x)
    system = hx.HybridSystem({"run": lambda t, x, u, p: jnp.sign(x)}, [edge])
    with pytest.warns(hx.AccuracyWarning, match="from t = 1 is not unique"):
        hx.simulate(system, [1.0], t1=2.0)


@slow
def test_a_slide_on_jumps_that_multiply():
    def field(t, x, u, p):
        a, b = jnp.sign(x[:2])
        return jnp.array([-a, -b, a + b + p * a * b])

    close(doubted("ambiguous", field, [0.3, 0.5, 0.0], 1.0), 0.5, 1e-9)
    assert doubted("ambiguous", field, [0.3, 0.5, 0.0], 0.0) == np.inf


@pytest.mark.ci
@slow
def test_resets_that_do_not_commute():
    """Two timers run out. The first adds 1 to a total, and the second multiplies it by p."""
    system = hx.HybridSystem(
        {"run": lambda t, x, u, p: jnp.array([1.0, 1.0, 0.0])},
        [
            hx.Edge("run", "run", lambda t, x, p: x[0] - 1, lambda t, x, p: [0, None, x[2] + 1]),
            hx.Edge("run", "run", lambda t, x, p: x[1] - 1, lambda t, x, p: [None, 0, p * x[2]]),
        ],
    )
    close(doubted("order", system, [0.0, 0.0, 1.0], 2.0), 1, 1e-9)
    assert doubted("order", system, [0.0, 0.0, 1.0], 1.0) == np.inf
    assert doubted("order", system, [0.0, 1e-3, 1.0], 2.0) == np.inf


@slow
def test_a_ball_struck_from_both_sides():
    """Equal elastic balls exchange speeds, and three exchanges end alike in either order."""

    def bounce(t, x, e, i):
        change = (1 + e) / 2 * (x[3 + i] - x[4 + i])
        return x.at[3 + i].add(-change).at[4 + i].add(change)

    edge = hx.Edge("run", "run", lambda t, x, e: x[:2] - x[1:3], bounce)
    system = hx.HybridSystem({"run": lambda t, x, u, e: jnp.append(x[3:], jnp.zeros(3))}, [edge])
    start = [-1.0, 0, 2, 1, 0, -2]
    assert doubted("order", system, start, 1.0) == np.inf
    close(doubted("order", system, start, 0.5), 1, 1e-9)


@slow
def test_a_corner_of_four_modes_has_one_outcome():
    def east(source, target):
        return hx.Edge(source, target, lambda t, x, p: x[0])

    def north(source, target):
        return hx.Edge(source, target, lambda t, x, p: x[1])

    modes = dict.fromkeys(["sw", "se", "nw", "ne"], lambda t, x, u, p: jnp.ones(2))
    edges = [east("sw", "se"), north("sw", "nw"), north("se", "ne"), east("nw", "ne")]
    assert doubted("order", hx.HybridSystem(modes, edges), [-1.0, -1.0]) == np.inf
    close(doubted("order", hx.HybridSystem(modes, edges[:3]), [-1.0, -1.0]), 1, 1e-9)


@slow
def test_a_rod_that_may_lift_off_or_push():
    """Painlevé's rod, of half-length 1, at the angle θ. The tip's gap accelerates as A N + b, with
    A = 1 + 3 cos θ (cos θ − μ sin θ) and b = θ'² sin θ − g. For A < 0 < b, both N = 0 and
    N = −b / A are solutions.
    """
    tip = hx.Contact(
        lambda t, q, mu: q[1] - jnp.sin(q[2]),
        slip=lambda t, q, v, mu: v[0] + jnp.sin(q[2]) * v[2],
        friction=lambda mu: mu,
    )
    rod = hx.MechanicalSystem(
        lambda q, v, mu: (v[0] ** 2 + v[1] ** 2 + v[2] ** 2 / 3) / 2 - 9.81 * q[1], [tip]
    )
    start = [0.0, np.sin(1.0), 1.0, -10.0, 5 * np.cos(1.0), 5.0]
    for mu in (0.5, 1.3, 1.45, 3.0):
        jams = 1 + 3 * np.cos(1) * (np.cos(1) - mu * np.sin(1)) < 0
        assert doubted("ambiguous", rod, start, mu, t1=1e-3) == (0 if jams else np.inf)
