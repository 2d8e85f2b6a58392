"""The regular path: alone, in lanes, and beside the constrained path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import REST, SLIDE, close

import hybrax as hx
from hybrax._jax.cpu import blocks
from hybrax._limit import execution, multipliers
from hybrax._simulate.escalation import allowing


def rattle():
    """An oscillator with dry friction, between a wall that it bounces off and one that ends it."""

    def field(sign):
        return lambda t, x, u, p: jnp.array([x[1], jnp.cos(t) / 3 - x[0] - p[2] - sign * p[1]])

    def bounce(t, x, p):
        return x.at[1].multiply(-p[0])

    return hx.HybridSystem(
        {"up": field(1), "down": field(-1)},
        [
            hx.Edge("up", "down", lambda t, x, p: -x[1]),
            hx.Edge("down", "up", lambda t, x, p: x[1]),
            hx.Edge("down", "up", lambda t, x, p: -x[0] - 0.5, bounce),
            hx.Edge("up", None, lambda t, x, p: x[0] - 2),
        ],
    )


def members(count):
    return np.random.default_rng(0).uniform([0, 0.5, 0.5, 0, 0], [1, 2, 1, 0.3, 0.3], (count, 5))


@pytest.mark.slow
def test_each_member_of_a_mixed_batch_gets_what_it_gets_alone(monkeypatch):
    traces, in_lanes, system = [], blocks.in_blocks, rattle()
    monkeypatch.setattr(blocks, "in_blocks", lambda *args: traces.append(1) or in_lanes(*args))
    batch = members(75)
    batch[3, 0], batch[70, 2:] = np.nan, [0.3, 0, 3]

    def run(z):
        return hx.simulate(system, z[:2], t1=8.0, h=0.1, params=z[2:], throw=False)

    together = jax.tree.map(np.asarray, jax.vmap(run)(batch))
    assert traces and {*together.result} == {0, 1, hx.Result.INVALID_INPUT}
    held = np.isin(together.events.kinds, (SLIDE, REST)).any(1)
    assert 10 < held.sum() < 65 and REST in together.events.kinds[70]
    for i in np.delete(np.arange(75), 3):
        alone = run(batch[i])
        assert together.result[i] == alone.result
        assert np.array_equal(together.events.edges[i], alone.events.edges)
        close(together.xs[i], alone.xs, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "tolerance"),
    [pytest.param({"h": 0.1}, 1e-10, marks=pytest.mark.ci), ({"rtol": 1e-11}, 1e-7)],
)
def test_it_gives_the_runs_and_derivatives_of_the_constrained_path(steps, tolerance, monkeypatch):
    def runs():
        def run(z):
            sol = hx.simulate(system, z[:2], t1=8.0, params=z[2:], throw=False, **steps)
            return (sol.xs[-1], sol.events.ts[:3]), sol

        system = rattle()
        return jax.tree.map(
            np.asarray, jax.jit(jax.vmap(jax.jacfwd(run, has_aux=True)))(members(200))
        )

    with allowing((0,)):
        slopes, sol = runs()
    monkeypatch.setattr(execution, "has_regular_path", lambda *_: False)
    full_slopes, full = runs()
    regular = sol.result != hx.Result.MAX_ACTIVE
    free = ~np.isin(full.events.kinds, (SLIDE, REST)).any(1)
    assert not np.any(regular & ~free) and regular.sum() > 0.8 * free.sum() > 20
    assert np.array_equal(sol.events.edges[regular], full.events.edges[regular])
    for ours, theirs in zip((sol.xs, *slopes), (full.xs, *full_slopes), strict=True):
        np.testing.assert_allclose(ours[regular], theirs[regular], tolerance, tolerance)


@pytest.mark.slow
def test_narrow_bumps_are_found_or_left_to_the_constrained_path():
    def bump(t, x, p):
        return jnp.square(p[1]) - (x[0] - p[0]) ** 2

    system = hx.HybridSystem({"a": lambda t, x, u, p: jnp.ones(1)}, [hx.Edge("a", None, bump)])
    random = np.random.default_rng(0)
    centres, widths = random.uniform(1, 8, 400), 10 ** random.uniform(-5, -0.5, 400)
    with allowing((0,)):
        sol = jax.vmap(
            lambda p: hx.simulate(
                system, [0.0], t1=10.0, h=1.0, params=p, save="final", throw=False
            )
        )((centres, widths))
    found = sol.result != hx.Result.MAX_ACTIVE
    assert np.all(found[widths > 0.05])
    close(sol.ts[found, -1], (centres - widths)[found], 1e-12)


@pytest.mark.slow
def test_a_gradient_without_jit_compiles_no_constrained_path(monkeypatch):
    monkeypatch.setattr(multipliers, "_solve", None)
    ball = hx.models.bouncing_ball()
    system = hx.HybridSystem(
        {"flying": ball.system.fields[0]},
        [hx.Edge("flying", "flying", ball.system.edges[0].guard, ball.system.edges[0].reset)],
    )

    def height(c):
        return hx.simulate(system, ball.x0, t1=2.0, params={"g": 1.0, "c": c}).xs[-1, 0]

    close(jax.grad(height)(0.5), 2 * 2**0.5 - 2, 1e-12)


def test_a_batch_that_throws_keeps_no_log_that_nobody_reads():
    def end(z):
        return hx.simulate(rattle(), z[:2], t1=1.0, h=0.1, params=z[2:], save="final").xs

    with allowing((0,)):
        assert "tensor<75x256" not in jax.jit(jax.vmap(end)).lower(members(75)).as_text()


def saturated(t, x, u, p):
    """A clip, a drag with a kink, a jump in the state, and a square wave in time."""
    spring = jnp.clip(p[0] * x[0], -0.8, 0.6) + jnp.where(x[0] > 0.3, p[1], 0)
    drive = jnp.where(t % 1.7 < p[2], 0.3, -0.1)
    return jnp.array([x[1], drive + u - spring - 0.1 * x[1] * jnp.abs(x[1])])


@pytest.mark.slow
@pytest.mark.ci
def test_both_paths_cross_switches_alike():
    wall = hx.Edge("a", "a", lambda t, x, p: -x[0] - 0.7, lambda t, x, p: x.at[1].multiply(-0.9))
    system = hx.HybridSystem({"a": saturated}, [wall])
    control = hx.PiecewiseConstant(np.array([0.0, 2.5]), np.array([0.0, 0.1]))

    def on(actives):
        def end(z):
            run = {"t0": 0.05, "t1": 6.0, "h": 0.02, "save": "final", "throw": False}
            sol = hx.simulate(system, z[:2], params=z[2:], control=control, **run)
            return sol.xs[-1], sol

        starts = np.random.default_rng(0).uniform(
            [0, 0.5, 1, 0, 0.2], [1, 2, 3, 0.2, 1.5], (200, 5)
        )
        with allowing(actives):
            return jax.device_get(jax.vmap(jax.jacfwd(end, has_aux=True))(starts))

    (slopes, regular), (expected, constrained) = on((0,)), on((14,))
    own = regular.result == hx.Result.SUCCESS
    assert constrained.ok.all() and own.mean() > 0.9 and regular.switches.count[own].min() > 0
    assert np.array_equal(regular.switches.count[own], constrained.switches.count[own])
    close(regular.xs[own], constrained.xs[own], 1e-10)
    # The constrained path gives the time of a kink no derivative, which costs a step's error.
    close(slopes[own], expected[own], 1e-5)
