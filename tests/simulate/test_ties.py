"""Times that differ by rounding are one instant, and a state with no rate never moves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import JUMP, SLIDE, close, final, kinds, times

import hybrax as hx


def decay(t, x, u, p):
    return -0.2 * x


DOSED = hx.HybridSystem(
    {"before": decay, "after": decay},
    [hx.Edge("before", "after", lambda t, x, when: t - when, lambda t, x, p: x + 100)],
)


@pytest.mark.parametrize(("when", "h"), [(0.3, 0.1), (0.7, 0.1), (0.9, 0.3), (0.35, 0.1)])
def test_a_row_at_the_time_of_a_jump_comes_after_it(when, h):
    save = [np.nextafter(when, 0), when, when - 1e-9]
    sol = hx.simulate(DOSED, [0.0], t1=1.2, h=h, params=when, save=save)
    close(sol.xs[:, 0], [100, 100, 0], 1e-12)


def test_timers_that_tie_fire_in_list_order():
    system = hx.HybridSystem(
        {"a": lambda t, x, u, p: jnp.array([1.0, 1.0, 0.0, 0.0])},
        [
            hx.Edge(
                "a", "a", lambda t, x, p: x[0] - 1e-3, lambda t, x, p: x.at[0].set(0).at[2].add(1)
            ),
            hx.Edge(
                "a",
                "a",
                lambda t, x, p: x[1] - 1e-2,
                lambda t, x, p: x.at[1].set(0).at[3].set(x[2]),
            ),
        ],
    )
    sol = hx.simulate(system, np.zeros(4), t1=3.0, h=1e-3)
    assert sol.xs[10::10, 3].tolist() == list(range(10, 3001, 10))


@pytest.mark.parametrize("t0", [0.0, 0.3])
def test_a_breakpoint_at_the_start_has_its_derivative(t0):
    system = hx.HybridSystem(
        {"a": lambda t, x, u, p: u - x / 2}, [hx.Edge("a", None, lambda t, x, p: x[0] - 9)]
    )

    def end(lag):
        pulse = hx.PiecewiseConstant(jnp.array([-1, lag, lag + 1]), [0.0, 1.0, 0.0])
        return final(system, [0.0], t0 + 3, 0.01, control=pulse, t0=t0).xs[-1, 0]

    close(jax.grad(end)(3 * (t0 / 3 + 0.1) - 3 * 0.1), np.exp(-1) - np.exp(-1.5), 1e-10)


@pytest.mark.slow
def test_a_latched_sign_slides():
    def latch(sign):
        return hx.Edge(
            "a",
            "a",
            lambda t, x, p: sign * x[0],
            lambda t, x, p: x.at[1].set(sign),
            enabled=lambda t, x, p: sign * x[1] < 0,
        )

    field = {"a": lambda t, x, u, p: jnp.array([0.5 - x[1], 0.0])}
    sol = hx.simulate(hx.HybridSystem(field, [latch(1), latch(-1)]), [1.0, 1.0], t1=4.0, h=0.3)
    assert kinds(sol) == [SLIDE]
    close(times(sol), [2], 1e-14)
    close(sol.xs[-1], [0, 1], 1e-15)
    close(sol.weights[-1], [0, 0.25], 1e-14)  # ¾ (0.5 − 1) + ¼ (0.5 + 1) = 0


def test_a_state_with_no_rate_is_never_moved():
    system = hx.HybridSystem(
        {"a": lambda t, x, u, p: jnp.array([1 + x[0] ** 2, 0.0])},
        [hx.Edge("a", "a", lambda t, x, p: x[0] + t - x[1], lambda t, x, p: x.at[0].add(-1.0))],
    )
    sol = hx.simulate(system, [0.0, 0.7], t1=3.0, h=0.07)
    assert kinds(sol).count(JUMP) > 5 and np.all(sol.xs[:, 1] == 0.7)
