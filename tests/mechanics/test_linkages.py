"""Constraints, edges on a mechanism, and gaps with kinks, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ellipj, ellipk
from support.doubts import heard
from support.runs import JUMP, close, differences, kinds, times

import hybrax as hx

G = 9.81


def point(q, v, p):
    return v @ v / 2 - G * jnp.sum(q[1::2])


def swing(length, angle, t):
    """The angle of a pendulum that is let go at `angle`."""
    m = np.sin(angle / 2) ** 2
    return 2 * np.arcsin(np.sin(angle / 2) * ellipj(ellipk(m) - (G / length) ** 0.5 * t, m)[0])


def on_circle(length, angle):
    return length * jnp.array([jnp.sin(angle), -jnp.cos(angle), 0, 0])


BOB = hx.MechanicalSystem(
    point,
    [hx.Contact(lambda t, q, p: q[0] - p["wall"], restitution=0.5)],
    constraints=lambda t, q, p: q @ q - p["length"] ** 2,
)


@jax.jit
def bob(length, wall, t1):
    def run(length):
        p = {"length": length, "wall": wall}
        sol = hx.simulate(BOB, on_circle(length, 2.0), t1=t1, params=p, throw=False)
        return sol.xs[-1], sol

    return jax.jvp(run, (length,), (1.0,), has_aux=True)


def test_a_constraint_makes_a_pendulum():
    x, slope, sol = bob(1.3, -9.0, 5.0)

    def exact(length):
        return np.asarray(on_circle(length[0], swing(length[0], 2.0, 5.0))[:2])

    close(x[:2], exact([1.3]), 1e-7)
    close(slope[:2], differences(exact, [1.3])[:, 0], 1e-5)
    close(np.hypot(*sol.xs[:, :2].T), 1.3, 1e-12)
    assert kinds(sol) == [] and sol.forces.shape == (1001, 1, 2)


def test_an_impact_keeps_the_constraint():
    sol = bob(1.3, -0.65, 2.0)[2]
    before, after = sol.events.before[0], sol.events.after[0]
    assert kinds(sol)[0] == JUMP
    close(before[2:] @ before[2:] / 2, G * 1.3 * (3**0.5 / 2 - np.cos(2.0)), 1e-6)
    close(after[2:], -0.5 * before[2:], 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x0", "words"), [([1.1, 0, 0, 0], "off by 0.21,"), ([1, 0, 0.25, 0], "rate by 0.5.")]
)
def test_a_start_that_breaks_a_constraint_says_by_how_much(x0, words):
    p = {"length": 1.0, "wall": -9.0}
    sol = hx.simulate(BOB, np.array(x0, float), t1=1.0, params=p, throw=False)
    assert sol.result == hx.Result.BROKEN_CONSTRAINT and words in sol.message


@pytest.mark.slow
def test_a_parallelogram_with_a_link_too_many_swings_as_a_pendulum():
    pivots = np.array([[0.0, 0], [1, 0], [2, 0]])

    def links(t, q, p):
        points = q.reshape(3, 2)
        rods = jnp.concatenate([points - pivots, points[1:] - points[:2]])
        return jnp.append(jnp.sum(rods**2, 1) - 1, points[0] + points[2] - 2 * points[1])

    x0 = np.append(pivots + on_circle(1.0, 1.0)[None, :2], np.zeros(6))
    sol = hx.simulate(hx.MechanicalSystem(point, constraints=links), x0, t1=3.0)
    close(sol.xs[:, 0], np.sin(swing(1.0, 1.0, np.asarray(sol.ts))), 1e-7)


def height(t, q, p):
    return q[1]


def slip(t, q, v, p):
    return v[0]


@pytest.mark.slow
def test_a_sampled_controller_pushes_a_block_until_an_edge_ends_the_run():
    """The held push is 2 μ g, 0, 2 μ g and so on, so the block stops at each second tick."""

    def flip(t, x, p, i):
        return x | {"push": 2 * p * G - x["push"], "ticks": x["ticks"] + 1}

    block = hx.MechanicalSystem(
        point,
        [hx.Contact(height, slip=slip, friction=lambda p: p)],
        force=lambda t, q, v, u, p: jnp.array([u, 0]),
        edges=[
            hx.Edge("motion", "motion", hx.Every(0.5, start=0.5), reset=flip, name="tick"),
            hx.Edge("motion", None, lambda t, x, p: x["q"][0] - 1.6, name="goal"),
        ],
    )

    def end(mu):
        x0 = {"q": jnp.zeros(2), "v": jnp.zeros(2), "push": 2 * mu * G, "ticks": 0}
        sol = hx.simulate(
            block, x0, t1=9.0, params=mu, control=lambda t, x: x["push"], save="final"
        )
        return sol.stats.t, sol

    def exact(mu):
        return 2 + (2 * (1.6 - mu * G / 2) / (mu * G)) ** 0.5

    t, slope, sol = jax.jvp(end, (0.3,), (1.0,), has_aux=True)
    assert sol.result == hx.Result.TERMINATED and sol.xs["ticks"][-1] == 4
    close([t, slope], jax.jvp(exact, (0.3,), (1.0,)), 1e-8)


@pytest.mark.slow
def test_a_trigger_kicks_a_resting_point_into_the_air():
    kick = hx.Edge(
        "motion",
        "motion",
        hx.When(lambda t, x, p: x[0] > 1),
        reset=lambda t, x, p: x.at[3].set(G / 2),
    )
    system = hx.MechanicalSystem(point, [hx.Contact(height)], edges=[kick])
    sol = hx.simulate(system, [0.0, 0, 2, 0], t1=2.0)
    close(times(sol)[np.array(kinds(sol)) == JUMP], [0.5, 1.5], 1e-9)
    close([sol.xs[500, 1], *sol.forces[np.array([100, 500, 900]), 0, 0]], [G / 8, G, 0, G], 1e-9)


@pytest.mark.slow
def test_a_gap_with_a_maximum_is_a_floor_and_a_ramp():
    def ground(t, q, p):
        return q[1] - jnp.maximum(p * (q[0] - 1), 0)

    def top(slope):
        system = hx.MechanicalSystem(point, [hx.Contact(ground)])
        return hx.simulate(system, [0.0, 0, 4, 0], t1=0.6, params=slope).xs[-1, 0]

    def exact(slope):
        return 1 + (4 * 0.35 - G * slope * 0.35**2 / 2) / (1 + slope**2)

    close(jax.jvp(top, (0.5,), (1.0,)), jax.jvp(exact, (0.5,), (1.0,)), 1e-8)


@pytest.mark.slow
def test_a_point_slides_off_the_round_end_of_a_capsule():
    def clearance(t, q, p):
        return jnp.hypot(q[0] - jnp.clip(q[0], -1, 1), q[1]) - 0.5

    def leaves(speed):
        system = hx.MechanicalSystem(point, [hx.Contact(clearance)])
        sol = hx.simulate(system, jnp.array([0, 0.5, speed, 0]), t1=2.0)
        return sol.events.after[1, 1], sol

    (y, slope, sol), warnings = heard(lambda: jax.jvp(leaves, (1.0,), (1.0,), has_aux=True))
    assert not warnings and sol.events.count == 2
    close([y, slope], [(G + 1) / (3 * G), 2 / (3 * G)], 1e-7)


def test_an_overlap_at_the_start_is_told_with_its_size():
    p = {"length": 1.0, "wall": 9e-7}
    sol = bob(1.0, float(np.sin(2.0)) + p["wall"], 1.0)[2]
    assert sol.result == hx.Result.NEGATIVE_GAP and "by 9e-07. Move the start" in sol.message


@pytest.mark.slow
def test_a_point_between_closing_walls_is_crushed():
    walls = hx.Contact(lambda t, q, p: jnp.array([q[0] - t, 2 - q[0]]), restitution=0.0)
    sol = hx.simulate(hx.MechanicalSystem(point, [walls]), [1.0, 0], t1=3.0, throw=False)
    assert sol.result == hx.Result.PAINLEVE and "crushed" in sol.message
    close(sol.stats.t, 2, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "doubted"), [(0.0, True), (1e-12, True), (1e-3, False)])
def test_two_balls_that_strike_a_third_together_are_a_doubt(offset, doubted):
    row = hx.MechanicalSystem(
        lambda q, v, p: jnp.array([1.0, 2, 3]) @ v**2 / 2,
        [hx.Contact(lambda t, q, p: jnp.diff(q), restitution=0.9)],
    )
    sol = hx.simulate(row, [-1.0, 0, 1 + offset, 1, 0, -1], t1=2.0, throw=False)
    assert np.isfinite(sol.stats.doubts["order"]) == doubted


@pytest.mark.slow
def test_a_light_body_carries_a_heavy_one_up_to_a_limit_that_is_told():
    stack = hx.MechanicalSystem(
        lambda q, v, p: jnp.array([1, p]) @ (v**2 / 2 - 9.81 * q),
        [hx.Contact(lambda t, q, p: jnp.diff(q, prepend=0.0))],
    )
    held, crushed = (
        hx.simulate(stack, [0.0, 0.1, 0, 0], t1=1.0, params=mass, throw=False)
        for mass in (1e5, 1e9)
    )
    close(held.forces[-1, :, 0] / 9.81, [1e5 + 1, 1e5], 1e-4)
    assert crushed.result == hx.Result.PAINLEVE and "a million times heavier" in crushed.message
