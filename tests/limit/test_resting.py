"""Zeno points beyond the ball's: pairs of edges, curved and moving guards, and conditions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from support.runs import JUMP, RELEASE, REST, Derived, close, differences, final, kinds, times

import hybrax as hx

WHEEL = hx.models.rimless_wheel()
BEHIND = WHEEL.params["gamma"] - WHEEL.params["alpha"]


@pytest.mark.slow
def test_the_rimless_wheel_rolls():
    run = Derived(WHEEL.system, [BEHIND, 1.0954628396], 1.5, 0.002, WHEEL.params)
    assert run.kinds == [JUMP]
    close([run.ts[0], run.sol.events.after[0, 1]], [1.0345498114, 1.0954628396], 1e-9)


@pytest.mark.slow
def test_the_rimless_wheel_rocks_to_rest_between_two_edges():
    run = Derived(WHEEL.system, [BEHIND, 0.5], 3.0, 0.002, WHEEL.params)
    assert run.kinds[-1] == REST and set(run.sol.events.edges[:2].tolist()) == {0, 1}
    close(run.ts[-1], 1.02084035, 2e-5)
    close([np.abs(run.x[0] - WHEEL.params["gamma"]), run.x[1]], [np.pi / 8, 0], 1e-12)
    close(run.dx_dx0, 0, 1e-9)


def fall(t, x, u, p):
    return jnp.array([x[1], -1 + p["lift"] * t])


def floor(t, x, p):
    return -x[0]


def bounce(t, x, p):
    return x.at[1].multiply(-p["c"])


BALLS = {
    "alternating": hx.HybridSystem(
        {"odd": fall, "even": fall},
        [hx.Edge("odd", "even", floor, bounce), hx.Edge("even", "odd", floor, bounce)],
    ),
    "up and down": hx.HybridSystem(
        {"down": fall, "up": fall},
        [hx.Edge("down", "up", floor, bounce), hx.Edge("up", "down", lambda t, x, p: -x[1])],
    ),
    "kinked": hx.HybridSystem(
        {"air": fall},
        [
            hx.Edge(
                "air",
                "air",
                lambda t, x, p: jnp.exp(-x[0]) - 1,
                lambda t, x, p: jnp.array([0, x[1] - (1 + p["c"]) * jnp.minimum(x[1], 0)]),
                enabled=lambda t, x, p: x[1] < 0,
            )
        ],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("c", [0.5, 0.0])
@pytest.mark.parametrize("name", BALLS)
def test_other_ways_to_write_a_ball(name, c):
    """It rests until the lift overcomes gravity at t = 10."""
    p = {"c": c, "lift": 0.1}
    sol = final(BALLS[name], [0.5, 0.0], 9.0, 0.01, p)
    assert sol.ok and sol.on_guard[-1]
    close(sol.xs[-1], 0, 1e-12)
    for x0 in ([0.5, 0.0], [0.0, 0.0]):
        close(final(BALLS[name], x0, 12.0, 0.01, p).xs[-1], [0.8 / 6, 0.2], 1e-10)


ROCKER = hx.HybridSystem(
    {
        "right": lambda t, x, u, p: jnp.array([x[1], -1 + p["shake"] * t]),
        "left": lambda t, x, u, p: jnp.array([x[1], 1 + p["shake"] * t]),
    },
    [
        hx.Edge("right", "left", floor, lambda t, x, p: x.at[1].multiply(p["r"])),
        hx.Edge("left", "right", lambda t, x, p: x[0], lambda t, x, p: x.at[1].multiply(p["r"])),
    ],
)


@pytest.mark.slow
@pytest.mark.parametrize("r", [0.6, 0.0])
@pytest.mark.parametrize("side", [1, -1])
def test_a_rocking_block_rests_and_tips_to_either_side(r, side):
    run = Derived(ROCKER, [0.1, 0], 12.0, 0.01, {"r": r, "shake": 0.1 * side})
    close(run.ts[run.kinds.index(RELEASE)], 10, 1e-10)
    close(run.x, side * np.array([0.8 / 6, 0.2]), 1e-10)
    close(run.dx_dp["shake"], [64 / 3, 22], 1e-7)


def off_the_dome(t, x, p):
    normal = x[:2] / jnp.sqrt(jnp.sum(x[:2] ** 2))
    return x.at[2:].add(-(1 + p) * jnp.sum(x[2:] * normal) * normal)


DOME = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[2], x[3], 0, -1])},
    [hx.Edge("air", "air", lambda t, x, p: 1 - x[0] ** 2 - x[1] ** 2, off_the_dome)],
)


@pytest.mark.slow
def test_states_that_only_the_floor_moves():
    """A ball on a slope has no horizontal rate of its own, and nor has the sum of its impulses."""
    normal = np.array([0.6, 0.8])

    def bounce(t, x, p):
        impulse = -1.5 * normal @ x[2:4]
        return x.at[2:].add(impulse * np.append(normal, 1))

    system = hx.HybridSystem(
        {"air": lambda t, x, u, g: jnp.array([x[2], x[3], 0, -g, 0])},
        [
            hx.Edge("air", "air", lambda t, x, p: -normal @ x[:2], bounce),
            hx.Edge("air", "air", hx.When(lambda t, x, p: x[2] > 0.5)),
            hx.Edge("air", None, lambda t, x, p: x[4] - 2),
        ],
    )
    run = Derived(system, np.zeros(5), 3.0, 0.1, 1.0)
    assert run.kinds == [REST, JUMP, JUMP]
    times = np.array([0, 0.5 / 0.48, 2 / 0.8])
    close(run.ts, times, 1e-12)
    close(run.dt_dp[:3], -times, 1e-11)
    close(run.x[:2], 0.6 * np.array([0.8, -0.6]) * times[2] ** 2 / 2, 1e-12)


@pytest.mark.slow
def test_a_field_switches_on_a_speed_that_only_the_floor_moves():
    """A ball slides up a slope, and the last state times its ascent."""
    normal = np.array([-0.6, 0.8])

    def bounce(t, x, p):
        return x.at[2:4].add(-1.5 * (normal @ x[2:4]) * normal)

    system = hx.HybridSystem(
        {"air": lambda t, x, u, g: jnp.array([x[2], x[3], 0, -g, jnp.where(x[2] > 0, 1.0, 0.0)])},
        [hx.Edge("air", "air", lambda t, x, p: -normal @ x[:2], bounce)],
    )
    run = Derived(system, [0, 0, 0.8, 0.6, 0], 3.0, 0.1, 1.0)
    close(run.x[4], 1 / 0.6, 1e-12)
    close(run.dx_dp[4], -1 / 0.6, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("c", [0.5, 0.0])
def test_a_bead_slides_off_a_dome(c):
    """From rest at the angle a, it leaves where cos θ = ⅔ cos a."""
    a = 0.2
    run = Derived(DOME, [np.sin(a), np.cos(a), 0, 0], 3.0, 0.01, c)
    assert run.kinds == [REST, RELEASE]
    height = 2 / 3 * np.cos(a)

    def slowness(s):  # With θ = a + s², which removes the singularity.
        return s / np.sqrt(np.sin(a + s**2 / 2) * np.sin(s**2 / 2))

    time, _ = quad(slowness, 0, np.sqrt(np.arccos(height) - a))
    close([run.ts[1], run.sol.events.before[1, 1]], [time, height], 1e-8)


@pytest.mark.slow
def test_a_bead_bounces_to_rest_on_a_dome():
    x0 = np.array([0.05, 1.02, 0, 0])
    run = Derived(DOME, x0, 4.0, 0.01, 0.3)
    assert run.kinds[-3:] == [JUMP, REST, RELEASE]
    close(run.x, Derived(DOME, x0, 4.0, 0.001, 0.3).x, 1e-8)
    close(run.dx_dx0, differences(lambda x: Derived(DOME, x, 4.0, 0.01, 0.3).x, x0), 1e-6)


@pytest.mark.slow
def test_a_ball_rides_a_table_and_is_thrown():
    def rebound(t, x, p):
        return x.at[1].add(-1.5 * (x[1] - p * jnp.cos(t)))

    table = hx.HybridSystem(
        {"air": lambda t, x, u, p: jnp.array([x[1], -1])},
        [hx.Edge("air", "air", lambda t, x, p: p * jnp.sin(t) - x[0], rebound)],
    )

    def thrown(amplitude):
        t = np.arcsin(1 / amplitude[0])
        speed = amplitude[0] * np.cos(t)
        return np.array([1 + speed * (2 - t) - (2 - t) ** 2 / 2, speed - (2 - t)])

    run = Derived(table, [1e-4, 1.2], 2.0, 0.005, 1.2)
    assert run.kinds[-3:] == [JUMP, REST, RELEASE]
    close(run.x, thrown([1.2]), 1e-9)
    close(run.dx_dp, differences(thrown, [1.2])[:, 0], 1e-7)


@pytest.mark.slow
def test_a_ball_rolls_off_the_end_of_a_table():
    edge = hx.Edge(
        "air",
        "air",
        lambda t, x, p: -x[1],
        lambda t, x, p: x.at[3].multiply(-0.5),
        enabled=lambda t, x, p: (x[0] < p) & (x[3] < 0),
    )
    table = hx.HybridSystem({"air": lambda t, x, u, p: jnp.array([x[2], x[3], 0, -1])}, [edge])
    run = Derived(table, [0, 0.1, 1, 0], 4.0, 0.07, 2.0)
    assert run.kinds[-2:] == [REST, RELEASE]
    close(run.x, [4, -2, 1, -2], 1e-10)
    close(run.dx_dp, [0, 2, 0, 1], 1e-8)
    close(run.dx_dx0[1], [-2, 0, -4, 0], 1e-8)


def test_a_reset_that_never_settles_is_no_rest():
    counting = hx.Edge(
        "air", "air", floor, lambda t, x, p: jnp.array([x[0], -x[1] / 2, x[2] + 1]), name="count"
    )
    system = hx.HybridSystem({"air": lambda t, x, u, p: jnp.array([x[1], -1, 0])}, [counting])
    sol = final(system, [1.0, 0.0, 0.0], 6.0, 0.1)
    assert not sol.ok and "count" in sol.message and REST not in kinds(sol)
    close([sol.ts[-1], times(sol)[0]], [3 * np.sqrt(2), np.sqrt(2)], 1e-3)
