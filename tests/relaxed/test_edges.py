"""Firing rules and saltation, on small systems that share one compilation as islands of modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx
from hybrax import Edge, Result

EPS = 1e-4


def steady(*velocity):
    return lambda t, x, u, p: jnp.array(velocity, float)


def above(index, level):
    return lambda t, x, p: x[index] - level


def below(index, level):
    return lambda t, x, p: level - x[index]


def zero(index):
    return lambda t, x, p: x.at[index].set(0.0)


def ramp(t, x, p):
    return x[0] - t % 1


class Islands:
    def __init__(self, modes, edges, domains=None):
        self.system = hx.HybridSystem(modes, edges, domains=domains)

        def run(x0, mode, t1, h, p):
            options = {"mode": mode, "params": p, "steps": 2**20, "save": "final", "throw": False}
            sol = hx.simulate(hx.relax(self.system, EPS, warn=False), x0, t1=t1, h=h, **options)
            return jnp.append(sol.xs[-1], sol.ts[-1]), sol

        self.plain = jax.jit(lambda *args: (None, run(*args)[1]))
        self.varied = jax.jit(jax.jacfwd(run, (0, 4), has_aux=True))

    def __call__(self, mode, x0, t1, h=EPS / 50, p=1.0, varied=False):
        run = self.varied if varied else self.plain
        return run(np.array(x0, float), self.system.mode_names.index(mode), float(t1), float(h), p)


TIMED = Islands(
    {
        "slow": steady(1, 0),
        "middle": steady(7, 7),
        "fast": steady(3, 1),
        "teeth": steady(1, 2),
        "heating": steady(2, 0),
        "cooling": steady(-1, 1),
        "left": steady(3, 1),
        "right": steady(-1, 5),
        "early": steady(1, 0),
        "falling": lambda t, x, u, p: jnp.array([x[1], -8.0]),
        "off": steady(0, 0),
        "on": steady(0, 1),
        "chained": steady(1, 0),
    },
    [
        Edge("slow", "fast", lambda t, x, p: 100 * x[0]),
        Edge("chained", "middle", above(0, 0), lambda t, x, p: x + 1),
        Edge("middle", "fast", above(0, 0.5), lambda t, x, p: 2 * x),
        Edge("teeth", "teeth", lambda t, x, p: x[0] - p, zero(0)),
        Edge("teeth", "teeth", above(1, 2), zero(1)),
        Edge("heating", "cooling", above(0, 1)),
        Edge("cooling", "heating", below(0, 0)),
        Edge("left", "right", above(0, 0)),
        Edge("right", "left", below(0, 0)),
        Edge("early", "off", lambda t, x, p: 5 * (t - p), name="timer"),
        Edge("falling", None, below(0, 0)),
        Edge("on", "off", lambda t, x, p: -ramp(t, x, p), enabled=lambda t, x, p: t < 9),
        Edge("off", "on", ramp, enabled=lambda t, x, p: x[0] < 0.5),
    ],
)


@pytest.mark.parametrize(
    ("mode", "x0", "t1", "end", "in_x0", "in_p", "events"),
    [
        ("slow", [-0.5, 0], 1, [1.5, 0.5, 1], [[3, 0], [1, 1], [0, 0]], [0, 0, 0], 1),
        ("chained", [-0.5, 0], 1, [3.5, 2.5, 1], [[3, 0], [1, 2], [0, 0]], [0, 0, 0], 2),
        ("teeth", [0, 0], 1.5, [0.5, 1, 1.5], [[1, 0], [0, 1], [0, 0]], [-1, 0, 0], 2),
        ("heating", [0, 0], 1.75, [0.5, 1, 1.75], [[1, 0], [0, 1], [0, 0]], [0, 0, 0], 2),
        ("left", [-1.5, 0], 1, [0, 2.5, 1], [[0, 0], [1, 1], [0, 0]], [0, 0, 0], 0),
        ("early", [0, 0], 2, [1, 0, 2], [[1, 0], [0, 1], [0, 0]], [1, 0, 0], 1),
        ("falling", [1, 0], 1, [0, -4, 0.5], [[0, 0], [-2, 0], [0.25, 0.125]], [0, 0, 0], 1),
        ("on", [0.25, 0], 1.9, [0.25, 0.5, 1.9], [[1, 0], [2, 1], [0, 0]], [0, 0, 0], 3),
    ],
    ids=["one-way", "chain", "simultaneous", "hysteresis", "sliding", "timer", "terminal", "ramp"],
)
def test_values_and_saltation(mode, x0, t1, end, in_x0, in_p, events):
    derivatives, sol = TIMED(mode, x0, t1, varied=True)
    assert sol.ok and sol.events.count == events and not sol.stats.under_resolved
    np.testing.assert_allclose([*sol.xs[-1], sol.ts[-1]], end, atol=6 * EPS)
    np.testing.assert_allclose(derivatives[0], in_x0, atol=2e-3)
    np.testing.assert_allclose(derivatives[1], in_p, atol=2e-3)


def test_several_edges_fire_in_one_step():
    _, sol = TIMED("teeth", [0, 0], 2.0, h=2.0, p=0.3, varied=True)
    assert list(sol.events.edges[:8]) == [3, 3, 3, 4, 3, 3, 3, -1]
    np.testing.assert_allclose(sol.xs[-1], [0.2, 2], atol=10 * EPS)


def test_a_start_in_the_wrong_mode_jumps_at_once_by_the_plain_reset():
    _, sol = TIMED("middle", [2, 1], 1.0, h=0.1, varied=True)
    assert sol.events.ts[0] == 0
    np.testing.assert_allclose(sol.xs[-1], [7, 3], atol=1e-12)


def test_sliding_reports_the_step_that_keeps_it_stable():
    _, sol = TIMED("left", [-1.5, 0], 1.0, h=EPS, varied=True)
    assert sol.stats.under_resolved
    assert sol.stats.resolving_h < 2 * EPS / (np.pi / 2 * 4)


def bounce(t, x, p):
    return x.at[1].multiply(-0.5)


def drop(t, x, u, p):
    return jnp.array([x[1], -1.0])


def floor(mode):
    return Edge(mode, mode, below(0, 0), bounce, enabled=lambda t, x, p: x[1] < 0)


RULES = Islands(
    {
        "gated": steady(1, 1),
        "racing": steady(1, 0),
        "boxed": lambda t, x, u, p: jnp.array([1.0, p]),
        "draining": lambda t, x, u, p: jnp.array([-1.0, jnp.sqrt(x[0])]),
        "doubled": drop,
        "before": drop,
        "after": drop,
    },
    [
        Edge("gated", None, above(0, 1), enabled=lambda t, x, p: x[1] > 1.5),
        Edge("racing", None, lambda t, x, p: t - 1),
        Edge("racing", None, lambda t, x, p: t - 0.5),
        Edge("boxed", "boxed", above(0, 1), zero(0)),
        floor("doubled"),
        floor("doubled"),
        floor("before"),
        Edge("before", "after", lambda t, x, p: t - p),
        floor("after"),
    ],
    {"boxed": hx.Polytope([[1, 0], [-1, 0], [0, 10]], [1, 0, 10])},
)


@pytest.mark.parametrize(
    ("mode", "x0", "p", "result", "end"),
    [
        ("gated", [0, 0], 0.0, Result.SUCCESS, 3),
        ("gated", [0, 1], 0.0, Result.TERMINATED, 1),
        ("boxed", [0, 0], 0.0, Result.SUCCESS, 3),
        ("boxed", [0, 0], 0.4, Result.LEFT_DOMAIN, 2.5),
        ("draining", [1, 0], 0.0, Result.NONFINITE, 1),
    ],
)
def test_how_a_run_ends(mode, x0, p, result, end):
    _, sol = RULES(mode, x0, 3, h=EPS / 3, p=p)
    assert sol.result == result and np.all(np.isfinite(sol.xs))
    assert sol.ts[-1] == pytest.approx(end, abs=3 * EPS)


def test_the_earliest_edge_in_a_step_wins():
    _, sol = RULES("racing", [0, 0], 2, h=2)
    assert sol.stats.edge == 2 and sol.ts[-1] == pytest.approx(0.5 + EPS)


@pytest.mark.parametrize("h", [EPS / 5, 100 * EPS])
@pytest.mark.parametrize("mode", ["doubled", "before"])
def test_a_ball_at_rest_is_held_whatever_its_condition_reads_in_the_strip(mode, h):
    for p in np.linspace(4.5, 4.53, 4):
        _, sol = RULES(mode, [1, 0], 6, h=h, p=float(p))
        assert sol.ok and abs(sol.xs[-1, 0]) < 5 * EPS
        assert sol.events.ts[1] == pytest.approx(2 * np.sqrt(2), abs=3 * h + 5 * EPS)
