"""`distance` on runs whose distance is known."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx

BALL, P = hx.models.bouncing_ball().system, {"g": 1.0, "c": 0.5}
GRID = np.linspace(0, 1, 201)


def run(system, x0, t1, times=GRID, h=0.01, **more):
    """All runs of one system share a compilation, since they save as many times."""
    return hx.simulate(system, x0, t1=t1, h=h, steps=10**6, save=t1 * times, throw=False, **more)


def ball(height=1.0, t1=6.0, params=P, system=BALL, **more):
    return run(system, [height, 0.0], t1, params=params, **more)


def test_zero_on_equal_runs_and_symmetric():
    assert hx.distance(BALL, ball(), ball()) == 0
    random = np.random.default_rng(0)
    for _ in range(5):
        a, b = (ball(random.uniform(0.5, 2), times=GRID ** random.uniform(1, 2)) for _ in "ab")
        assert hx.distance(BALL, a, b, params=P) == hx.distance(BALL, b, a, params=P) > 0


@pytest.mark.parametrize("delta", [1e-2, 1e-4, 1e-8])
def test_a_late_bounce_costs_its_delay(delta):
    """The lower ball lands δ/√2 earlier, and a row falls between the two impacts."""
    t1 = 2**0.5 * (1 + delta / 4) / GRID[150]
    a, b = ball(t1=t1), ball(1 + delta, t1=t1)
    assert np.abs(a.xs - b.xs).max() > 2
    assert delta <= hx.distance(BALL, a, b) <= 1.5 * delta


def test_a_different_restitution_is_seen():
    gap = hx.distance(BALL, ball(t1=2.5), ball(t1=2.5, params=P | {"c": 0.6}))
    assert gap == pytest.approx(0.1 * 2**0.5 * np.hypot(1, 2.5 - 2**0.5))


def test_other_grids_add_no_error_across_jumps():
    other, order = ball(t1=3.7, times=GRID**1.5, h=0.013), np.random.default_rng(0).permutation(201)
    shuffled = dataclasses.replace(other, ts=other.ts[order], xs=other.xs[order])
    assert hx.distance(BALL, ball(t1=3.9), shuffled) < 1e-12


def test_a_spike_between_the_rows_of_the_coarser_run_is_seen():
    fine, coarse = ball(t1=1.0), ball(t1=1.0, times=np.round(GRID, 1))
    spiked = dataclasses.replace(fine, xs=fine.xs.at[110, 0].add(0.01))
    assert hx.distance(BALL, spiked, coarse) == pytest.approx(0.01)


def test_relaxed_runs_are_within_eps_of_the_limit():
    for eps in (1e-2, 1e-3, 1e-4):
        relaxed = ball(t1=2.5, system=hx.relax(BALL, eps), h=eps / 20, times=GRID**1.2)
        assert 0.3 * eps < hx.distance(hx.relax(BALL, eps), relaxed, ball(t1=2.5)) < 3 * eps


def test_batches_broadcast_and_a_failed_member_is_nan():
    runs = ball(t1=1.0), ball(1.25, t1=1.0), ball(-1.0, t1=1.0)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    np.testing.assert_allclose(hx.distance(BALL, batch, runs[0]), [0, 0.25, np.nan])


# x moves at a speed of its mode, and changes mode at p["up"] and p["down"], with a shift between.
def _speed(name):
    return lambda t, x, u, p: jnp.array([p[name], 1.0])


RELAY = hx.HybridSystem(
    {"low": _speed("low"), "high": _speed("high"), "apart": _speed("low")},
    [
        hx.Edge("low", "high", lambda t, x, p: x[0] - p["up"], lambda t, x, p: x + p["shift"]),
        hx.Edge("high", "low", lambda t, x, p: p["down"] - x[0], lambda t, x, p: x - p["shift"]),
    ],
)
STILL = {"low": 0.0, "high": 0.0, "up": 1.0, "down": -2.0, "shift": np.zeros(2)}


@pytest.mark.slow
def test_the_same_state_in_other_modes_is_as_far_as_the_way_round():
    low, high, apart = (run(RELAY, [0.0, 0.0], 1.0, mode=k, params=STILL) for k in range(3))
    assert hx.distance(RELAY, low, high, params=STILL) == pytest.approx(2)
    assert hx.distance(RELAY, low, apart, params=STILL) == np.inf


def test_opposite_sides_of_a_plain_switch_are_a_straight_line_apart():
    p = STILL | {"down": 1.0}
    a, b = (run(RELAY, x, 1.0, mode=k, params=p) for k, x in enumerate([[0.0, 0.0], [3.0, 4.0]]))
    assert hx.distance(RELAY, a, b, params=p) == pytest.approx(5)


def test_sliding_on_either_side_of_a_reset_is_one_motion():
    p = {"low": 1.0, "high": -1.0, "up": 1.0, "down": 6.0, "shift": np.array([5.0, 2.0])}
    a, b = (run(RELAY, x, 3.0, mode=k, params=p) for k, x in enumerate([[0.9, 0.0], [6.1, 2.0]]))
    assert a.events.kinds[0] == b.events.kinds[0] == hx.EventKind.SLIDE
    assert hx.distance(RELAY, a, b, params=p) == pytest.approx(0.2)
    with pytest.warns(UserWarning, match="Pass params="):
        assert hx.distance(RELAY, a, b) == np.inf


# Two clocks that wrap round, a kick at a given time, and an end.
CLOCKS = hx.HybridSystem(
    {"on": lambda t, x, u, p: jnp.full(2, p["rate"])},
    [
        hx.Edge("on", "on", lambda t, x, p: x[0] - 1, lambda t, x, p: x.at[0].set(0)),
        hx.Edge("on", "on", lambda t, x, p: x[1] - 1, lambda t, x, p: x.at[1].set(0)),
        hx.Edge("on", "on", lambda t, x, p: t - p["kick"], lambda t, x, p: x - 10),
        hx.Edge("on", None, lambda t, x, p: x[0] - p["end"]),
    ],
)


def written_out(ts, xs, jumps, result=hx.Result.SUCCESS):
    """A run of the clocks from its closed form. A jump is (t, edge, before, after)."""
    sol, (times, edges, before, after) = ball(), map(np.array, zip(*jumps, strict=True))
    return dataclasses.replace(
        sol,
        ts=ts,
        xs=xs,
        events=type(sol.events)(np.array(len(jumps)), times, 0 * edges, edges, before, after),
        result=np.array(result),
        stats=dataclasses.replace(sol.stats, t=ts[-1]),
        mode_names=CLOCKS.mode_names,
        edge_names=CLOCKS.edge_names,
    )


def wrapping(lead):
    """The first clock is ahead by `lead`, and the second behind by as much."""
    ts, gap = 0.5 + GRID, abs(2 * lead)
    jumps = [(1 - gap / 2, 0, [1, 1 - gap], [0, 1 - gap]), (1 + gap / 2, 1, [gap, 1], [gap, 0])]
    if lead < 0:
        jumps = [(t, 1 - edge, before[::-1], after[::-1]) for t, edge, before, after in jumps]
    return written_out(ts, np.c_[ts + lead, ts - lead] % 1, jumps)


@pytest.mark.parametrize("lead", [-1e-3, 0.0], ids=["swapped", "together"])
def test_jumps_in_another_order(lead):
    on_the_torus = 2**0.5 * (1e-3 - lead)
    gap = hx.distance(CLOCKS, wrapping(1e-3), wrapping(lead))
    assert on_the_torus * (1 - 1e-9) <= gap < 2.5 * on_the_torus


def test_time_counts_on_a_guard_that_reads_it():
    def kicked(t):
        xs = np.where(GRID[:, None] < t, 0.0, [-10, -10])
        return written_out(GRID, xs, [(t, 2, [0, 0], [-10, -10])])

    gap = hx.distance(CLOCKS, kicked(0.25), kicked(0.5), params={"kick": 0.25, "end": 9.0})
    assert gap == pytest.approx(0.25)


def test_a_run_that_ended_stays_at_its_end():
    def ended(t):
        ts = np.minimum(GRID, t)
        return written_out(ts, np.c_[ts, ts], [(t, 3, [t, t], [t, t])], hx.Result.TERMINATED)

    assert hx.distance(CLOCKS, ended(0.25), ended(0.5)) == pytest.approx(0.25 * 2**0.5)


def test_a_full_log_is_never_interpolated_across():
    def with_full_log(sol):
        log = jax.tree.map(lambda leaf: leaf[:1] if leaf.ndim else leaf, sol.events)
        return dataclasses.replace(sol, events=log)

    a, b = with_full_log(ball(t1=3.9)), ball(t1=3.9, times=GRID**1.5)
    with warnings.catch_warnings(action="error"):
        assert hx.distance(BALL, a, b, params=P) < 1e-12


def test_bad_input():
    with pytest.raises(TypeError, match="needs the Solution"):
        hx.distance(BALL, ball(), ball().xs)
    with pytest.raises(TypeError, match="system must be"):
        hx.distance(ball(), ball(), ball())
    with pytest.raises(ValueError, match="another system"):
        hx.distance(RELAY, ball(), ball())
    with pytest.raises(ValueError, match="cannot be compared"):
        hx.distance(BALL, ball(times=GRID / 10), ball(times=1 - GRID / 10))
