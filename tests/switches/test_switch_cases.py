"""Models written with `jax.numpy` alone, against closed forms."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import JUMP, SLIDE, close

import hybrax as hx

E = np.e


def friction(t, x, u, p):
    return jnp.array([x[1], -x[0] - p * jnp.sign(x[1])])


def stairs(t, x, u, p):
    return jnp.array([1.0, 3.0, 5.0])[(x / p).astype(int)]


def branches(t, x, u, p):
    below = jax.jit(lambda x: jax.lax.cond(x < p, lambda: jnp.sqrt(p / (p + 0 * x)), lambda: 2.0))
    return jax.lax.cond(t < 5, lambda: below(x[0]), lambda: jnp.sign(jnp.log(x[0] - 50)))


# The field, x0, the parameter, t1, and the first state there with its derivative.
CASES = {
    "sign": (
        lambda t, x, u, p: p - jnp.sign(x),
        [-1.0],
        2.0,
        np.pi / 4,
        np.pi / 4 - 1 / 3,
        np.pi / 4 - 2 / 9,
    ),
    "time": (
        lambda t, x, u, T: jnp.where(t < T, 1.0, 0.0) - x / 2,
        [0.0],
        1.0,
        3.0,
        2 * (1 / E - E**-1.5),
        1 / E,
    ),
    "time at the start": (lambda t, x, u, T: jnp.where(t >= T, 1.0, 0.0), [0.0], 0.0, 3.0, 3, -1),
    "clip": (lambda t, x, u, p: -jnp.clip(p * x, -1, 1), [2.0], 2.0, 2.0, 0.5 / E, -0.25 / E),
    "nested": (
        lambda t, x, u, p: jnp.where(jnp.abs(x) > p, -jnp.sign(x), -x),
        [2.0],
        0.5,
        2.0,
        0.5 * E**-0.5,
        0.5 * E**-0.5,
    ),
    "friction": (friction, [1.05, 0.0], 0.1, 20.0, -0.05, 10),
    "floor": (lambda t, x, u, p: p + jnp.floor(x), [0.0], 1.0, 2.0, 11 / 3, 101 / 18),
    "table": (stairs, [0.0], 0.6, 1.0, 2.2, 2 - 20 / 3),
    "cond": (branches, [0.0], 0.7, 2.0, 3.3, -1),
    "remainder": (lambda t, x, u, p: t % p, [0.0], 0.8, 2.0, 0.72, 0.8),
    "interp": (
        lambda t, x, u, p: jnp.interp(t, jnp.array([0, p, 2]), jnp.array([0.0, 1, 4])),
        [0.0],
        0.5,
        3.0,
        8,
        -2,
    ),
    "relu": (lambda t, x, u, p: 1 + jax.nn.relu(x - p), [0.0], 1.0, 2.0, E, 1 - E),
    "argmax": (
        lambda t, x, u, p: jnp.argmax(jnp.array([p, t, 2 * t - 2])).astype(float),
        [0.0],
        0.5,
        3.0,
        3.5,
        -1,
    ),
    "tie": (lambda t, x, u, p: jnp.array([p + jnp.sign(x[1]), -x[1]]), [0.0, 0.0], 1.0, 2.0, 2, 2),
}
QUICK = {"sign", "time at the start", "clip", "friction"}


def ends(system, x0, p, t1, **run):
    def end(p):
        sol = hx.simulate(system, x0, t1=t1, params=p, save="final", **run)
        return sol.xs[-1], sol

    slope, sol = jax.block_until_ready(jax.jacfwd(end, has_aux=True)(p))
    return sol, slope


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in CASES]
)
@pytest.mark.filterwarnings("error")
def test_value_and_derivative(name):
    field, x0, p, t1, *expected = CASES[name]
    sol, slope = ends(field, x0, p, t1, rtol=1e-10)
    close([sol.xs[-1, 0], slope[0]], expected, 1e-8)
    assert sol.events.count == 0


def test_the_log_has_times_and_lines_and_no_budget():
    sol = hx.simulate(friction, [1.05, 0.0], t1=20.0, h=0.01, params=0.1, max_events=0)
    assert sol.switches.kinds[:6].tolist() == [JUMP] * 4 + [SLIDE, -1]
    close(sol.switches.ts[:5], np.pi * np.arange(1, 6), 1e-8)
    line = inspect.getsourcelines(friction)[1] + 1
    assert sol.switches.lines == [f"test_switch_cases.py:{line}"] * 5 and sol.on_guard[-1]
    # At the first turn the acceleration goes from 0.95 to 0.75.
    jump = hx.saltation(friction, sol, 0, params=0.1, switches=True)
    close(jump, np.diag([1, 0.75 / 0.95]), 1e-7)


@pytest.mark.slow
def test_a_kink_keeps_the_order_of_the_derivative():
    close(ends(*CASES["clip"][:4], h=0.1)[1], -0.25 / E, 1e-4)


def fall(t, x, u, p):
    return jnp.array([x[1], -9.8, x[3], -9.8])


def bounce_lowest(t, x, p):
    return x.at[2 * jnp.argmin(x[::2]) + 1].multiply(-0.5)


LOWEST = hx.Edge("air", "air", lambda t, x, p: -jnp.min(x[::2]), bounce_lowest)


@pytest.mark.slow
@pytest.mark.parametrize("heights", [(0.1, 5.0), (1.0, 1.0)])
@pytest.mark.filterwarnings("error")
def test_two_balls_on_one_guard(heights):
    system = hx.HybridSystem({"air": fall}, [LOWEST])
    sol = hx.simulate(system, [heights[0], 0.0, heights[1], 0.0], t1=5.0, save=[1.2, 5.0])
    landing = np.sqrt(2 * heights[1] / 9.8)
    if heights[1] == 5:
        close(sol.xs[0, 3], 9.8 * (1.5 * landing - 1.2), 1e-8)
    close(sol.xs[-1], 0, 1e-8)
    assert np.all(sol.events.edges[: sol.events.count] == 0)


@pytest.mark.slow
def test_a_wall_is_struck_from_rest_on_the_floor():
    def reset(t, x, p):
        return jnp.where(x[0] - 3 > -x[2], x.at[1].multiply(-0.5), x.at[3].multiply(-0.5))

    edge = hx.Edge("air", "air", lambda t, x, p: jnp.maximum(x[0] - 3, -x[2]), reset)
    system = hx.HybridSystem({"air": lambda t, x, u, p: jnp.array([x[1], 0, x[3], -9.8])}, [edge])
    close(hx.simulate(system, [0.0, 1.0, 1.0, 0.0], t1=5.0).xs[-1], [2, -0.5, 0, 0], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("ledge", ["min", pytest.param("where", marks=pytest.mark.slow)])
def test_a_block_slides_off_a_table(ledge):
    def guard(t, x, p):
        return jnp.minimum(-x[2], p - x[0]) if ledge == "min" else jnp.where(x[0] < p, 0, -9) - x[2]

    edge = hx.Edge("air", "air", guard, lambda t, x, p: x.at[3].set(0))
    system = hx.HybridSystem({"air": lambda t, x, u, p: jnp.array([x[1], 0, x[3], -2])}, [edge])
    sol, slope = ends(system, [0.0, 1.0, 0.0, 0.0], 0.55, 2.0, h=0.1)
    close([sol.xs[-1, 2], slope[2]], [-(1.45**2), 2.9], 1e-8)


def test_drag_from_rest_has_a_derivative():
    def field(t, x, u, k):
        return jnp.concatenate([x[2:], jnp.array([0, -9.8]) - k * jnp.linalg.norm(x[2:]) * x[2:]])

    system = hx.HybridSystem({"air": field}, [hx.Edge("air", None, lambda t, x, k: -x[1])])

    def landing(k):
        run = {"t1": 9.0, "params": k, "save": "final", "adjoint": "reverse"}
        return hx.simulate(system, [0.0, 10.0, 0.0, 0.0], **run).ts[-1]

    exact = jax.grad(lambda k: jnp.arccosh(jnp.exp(10 * k)) / jnp.sqrt(9.8 * k))(0.1)
    close(jax.grad(landing)(0.1), exact, 1e-8)


def stiction(t, v, u, p):
    return t - jnp.where(v == 0, 1.5, 1) * jnp.sign(v)


def looped(t, x, u, p):
    return jax.lax.while_loop(lambda y: y > 1, lambda y: y - 1, x[0] + t)


@pytest.mark.parametrize(
    ("field", "text"),
    [
        (stiction, "an equality of floats"),
        (looped, "a switch in a data-dependent loop"),
        (lambda t, x, u, p: jnp.sum(jnp.sign(x - jnp.arange(300.0))), "one of 300 jumps"),
    ],
)
def test_what_is_not_handled_is_named(field, text):
    with pytest.warns(hx.AccuracyWarning, match=rf"test_switch_cases.py:\d+ has {text}"):
        hx.simulate(field, [0.0], t1=0.01, h=0.001)


@pytest.mark.slow
def test_friction_in_an_impact_law_is_warned_of():
    def impact(t, x, mu):
        return jnp.array([x[0], x[1] - jnp.clip(x[1], mu * x[3], -mu * x[3]), x[2], 0])

    edge = hx.Edge("air", "air", lambda t, x, p: -x[2], impact)
    system = hx.HybridSystem({"air": lambda t, x, u, p: jnp.array([x[1], 0, x[3], -9.81])}, [edge])
    with pytest.warns(hx.AccuracyWarning, match="switch in a reset"):
        hx.simulate(system, [0.0, 5.0, 0.0, 0.0], t1=3.0, h=0.01, params=0.3)


@pytest.mark.parametrize(
    "field",
    [
        hx.assume_smooth(stiction),
        lambda t, x, u, p: (
            jax.nn.softplus(x) + jax.nn.logsumexp(x) + jnp.sinc(x) + jax.nn.softmax(x)
        ),
        lambda t, x, u, p: jnp.linalg.solve(jnp.eye(2) + x[0], x) * jnp.hypot(t, x[0]) * jnp.abs(p),
        lambda t, x, u, p: jnp.array([jnp.where(x[1] == 1, x[0], jnp.sign(x[1])), 0]),
        lambda t, x, u, p: jnp.sum(jax.nn.relu(x[0] * jnp.arange(256.0))) * x,
    ],
)
def test_what_is_not_a_switch(field):
    def run(p):
        return hx.simulate(field, [1.0, 2.0], t1=1.0, h=0.1, params=p, throw=False)

    sol = jax.eval_shape(run, 1.0)
    assert sol.switches.ts.shape == (0,) and not sol.stats._unhandled


@pytest.mark.slow
def test_a_kink_in_the_field_leaves_the_events_as_they_were():
    def drag(t, x, u, p):
        return jnp.array([x[1], -1 - 0.2 * x[1] * jnp.abs(x[1])])

    edge = hx.Edge("a", "a", lambda t, x, p: -x[0], lambda t, x, p: x.at[1].multiply(-0.5))
    found, hidden = (
        hx.simulate(hx.HybridSystem({"a": field}, [edge]), [1.0, 0.0], t1=6.0, h=0.01)
        for field in (drag, hx.assume_smooth(drag))
    )
    assert found.switches.count > 0 and np.array_equal(found.events.kinds, hidden.events.kinds)
    close(found.events.ts, hidden.events.ts, 1e-6)
