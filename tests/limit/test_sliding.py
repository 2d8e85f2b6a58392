import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support.runs import JUMP, RELEASE, SLIDE, Derived, close, final, kinds, times

import hybrax as hx

# x' = a + bt below zero, and c + bt above.
SCALAR = hx.HybridSystem(
    {
        "below": lambda t, x, u, p: jnp.array([p[0] + p[2] * t]),
        "above": lambda t, x, u, p: jnp.array([p[1] + p[2] * t]),
    },
    [
        hx.Edge("below", "above", lambda t, x, p: x[0]),
        hx.Edge("above", "below", lambda t, x, p: -x[0]),
    ],
)


def scalar(below, above, drift, x0, t1, h=0.1):
    return Derived(SCALAR, [x0], t1, h, np.array([below, above, drift], float))


def test_crossing():
    run = scalar(3, 1, 0, -1, np.pi / 4)
    assert run.kinds == [JUMP]
    close([run.x[0], run.dx_dx0[0, 0]], [np.pi / 4 - 1 / 3, 1 / 3], 1e-14)


def test_sticking():
    run = scalar(3, -1, 0, -1, 1.0)
    assert run.kinds == [SLIDE] and run.sol.on_guard[-1]
    close([run.ts[0], run.dt_dx0[0, 0], run.x[0], run.dx_dx0[0, 0]], [1 / 3, -1 / 3, 0, 0], 1e-14)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("h", [0.1, 0.37, 5.0])
def test_leaving_a_slide_to_either_side(side, h):
    run = scalar(1, -1, 0.4 * side, -1 if side < 0 else 1, 5.0, h)
    assert run.kinds[-2:] == [SLIDE, RELEASE]
    close([run.ts[-1], run.x[0]], [2.5, 1.25 * side], 1e-12)
    close(run.dt_dp[len(run.ts) - 1, 2], -6.25 * side, 1e-8)


def test_leaving_a_slide_through_its_edge():
    run = scalar(1, -1, 0.4, -0.5, 5.0)
    assert run.kinds == [SLIDE, RELEASE, JUMP] and run.sol.modes[-1] == 1
    close([*run.ts[1:], run.x[0]], [2.5, 2.5, 1.25], 1e-12)
    close(run.dx_dp[0], [0, 2.5, 9.375], 1e-10)


def test_never_moving():
    run = scalar(1.5, -0.5, 0, 0, 1.0)
    assert run.kinds == [SLIDE] and run.x[0] == 0 and run.dx_dx0[0, 0] == 0


def test_escaping_follows_the_starting_mode():
    p = np.array([-1.0, 1.0, 0.0])
    ends = [final(SCALAR, [0.0], 1.0, 0.1, p, mode=mode).xs[-1, 0] for mode in ("below", "above")]
    close(ends, [-1, 1], 1e-14)


@pytest.mark.slow
def test_the_relay_orbit():
    relay, period, x0 = hx.models.relay(), 8.8607064541, [0, 1, 3.3525333987]
    start = Derived(relay.system, x0, 0.5, 0.005, relay.params).sol
    run = Derived(relay.system, start.xs[-1], period, 0.005, relay.params)
    assert run.kinds.count(SLIDE) == run.kinds.count(RELEASE) == 2
    close(run.x, start.xs[-1], 1e-8)
    close(np.sort(np.abs(np.linalg.eigvals(run.dx_dx0))), [0, 0.00111867, 1], 1e-6)


@pytest.mark.slow
def test_sliding_along_a_guard_with_a_reset():
    """Above the line the state is kept in other coordinates, and slides as if it were not."""

    def there(t, x, p):
        return jnp.array([x[0] + 1, 2 * x[1] + x[1] ** 3 * p + t])

    def back(t, z, p):
        return jnp.array([z[0] - 1, (z[1] - t) / 2])

    def upper(t, z, u, p):
        return jnp.array([-2 + t, 2 * -back(t, z, p)[1] + 1])

    system = hx.HybridSystem(
        {"low": lambda t, x, u, p: jnp.array([1.0, 3 * x[1]]), "high": upper},
        [
            hx.Edge("low", "high", lambda t, x, p: x[0], there),
            hx.Edge("high", "low", lambda t, z, p: 5 * (1 - z[0]), back),
        ],
    )
    run = Derived(system, [0, 1], 2.5, 0.005, 0.0)
    assert run.kinds == [SLIDE, RELEASE, JUMP]
    # The far side has the weight 1 / (3 − t), so y' / y = 3 − 4 / (3 − t) until t = 2.
    y = np.exp(6 - 0.5) / 81
    close(run.x, [1.125, 2 * y + 2.5], 1e-7)
    close(run.dx_dx0[1, 1], 2 * y, 1e-7)


def ring(sign):
    return lambda t, x, u, p: jnp.array([-x[1], x[0]]) - sign * x


RING = hx.HybridSystem(
    {"in": ring(-1), "out": ring(1)},
    [
        hx.Edge("in", "out", lambda t, x, p: x[0] ** 2 + x[1] ** 2 - jnp.exp(t**2 / 2)),
        hx.Edge("out", "in", lambda t, x, p: jnp.exp(t**2 / 2) - x[0] ** 2 - x[1] ** 2),
    ],
)


@pytest.mark.slow
def test_sliding_on_a_curved_and_moving_guard():
    """The circle grows at the rate t / 2, and outruns the state at t = 2."""
    run = Derived(RING, [0.9, 0], 3.0, 0.01)
    assert run.kinds == [SLIDE, RELEASE]
    close(run.ts[1], 2, 1e-8)
    close(run.x, np.exp(2) * np.array([np.cos(3), np.sin(3)]), 1e-7)
    close(run.dx_dx0, np.exp(2) / 0.9 * np.array([[0, -np.sin(3)], [0, np.cos(3)]]), 1e-7)


@pytest.mark.slow
def test_euler_leaves_a_curved_guard():
    sol = final(RING, [0.9, 0.0], 3.0, 1e-3, integrator=hx.Euler())
    assert sol.ok and not sol.on_guard[-1]
    close(sol.xs[-1], np.exp(2) * np.array([np.cos(3), np.sin(3)]), 0.05)


@pytest.mark.slow
def test_an_edge_of_the_far_mode_ends_a_slide():
    system = hx.HybridSystem(
        SCALAR.modes | {"off": lambda t, x, u, p: jnp.array([5.0])},
        [*SCALAR.edges, hx.Edge("above", "off", lambda t, x, p: t - p[3])],
    )
    run = Derived(system, [-0.5], 2.0, 0.3, np.array([1, -1, 0, 1.25]))
    close([run.x[0], run.dx_dp[0, 3]], [3.75, -5], 1e-8)


TRACKING = hx.SwitchedSystem(
    lambda t, x, u, p, s: -s, lambda t, x, p: x - jnp.where(t > p[1], p[0], 0)
)


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.5, -0.5])
def test_a_surface_that_leaps_leaves_the_state_behind(step):
    """The reference of a sliding-mode controller steps at the time p₂."""
    run = Derived(TRACKING, [0.3], 1.3, 0.07, np.array([step, 1.1]))
    close([run.x[0], run.dx_dp[0, 1]], np.sign(step) * np.array([0.2, -1]), 1e-12)
    run = Derived(TRACKING, [0.3], 2.0, 0.07, np.array([step, 1.1]))
    assert run.kinds.count(SLIDE) == 2
    close([run.x[0], *run.dx_dp[0]], [step, 1, 0], 1e-12)


@pytest.mark.slow
def test_controls_that_stick_and_slip():
    """Gradients in many controls, their times and t1, by the backward sweep."""
    block = hx.models.friction_block()

    def distance(values, ts, t1):
        control = hx.PiecewiseConstant(ts, values[:, None])
        run = {"t1": t1, "steps": 8, "params": block.params, "control": control}
        return hx.simulate(block.system, [0.0, 0.0], **run).xs[-1, 0]

    def exact(u, ts, t1):
        speed, back = (u[1] - 1) * (ts[2] - ts[1]), t1 - ts[3]
        return speed * (ts[2] - ts[1]) / 2 + speed**2 / (2 - 2 * u[2]) + (u[3] + 1) * back**2 / 2

    args = jnp.array([0.5, 2.0, -0.5, -3.0]), jnp.array([0.0, 0.5, 1.1, 1.75]), 2.0
    actual = jax.jit(jax.value_and_grad(distance, (0, 1, 2)))(*args)
    expected = jax.value_and_grad(exact, (0, 1, 2))(*args)
    close(np.hstack(jax.tree.leaves(actual)), np.hstack(jax.tree.leaves(expected)), 1e-12)


def test_a_continuous_field_crosses_from_rest():
    def spring(k):
        return lambda t, x, u, p: jnp.array([x[1], 1 - k * x[0]])

    system = hx.HybridSystem({"below": spring(0.0), "above": spring(4.0)}, SCALAR.edges)
    sol = final(system, [0.0, 0.0], 1.0, 0.005)
    assert kinds(sol) == [JUMP] and times(sol)[0] == 0
    close(sol.xs[-1], expm(np.array([[0, 1, 0], [-4, 0, 1], [0, 0, 0]]))[:2, 2], 1e-9)
