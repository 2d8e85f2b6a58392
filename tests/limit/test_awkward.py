"""Kinds of event that trip other simulators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import JUMP, REST, Derived, close, final, kinds, times

import hybrax as hx


def constant(*velocity):
    return lambda t, x, u, p: jnp.array(velocity)


ALARMS = hx.HybridSystem(
    {"a": constant(1.0)},
    [hx.Edge("a", None, lambda t, x, p: t - p[0]), hx.Edge("a", None, lambda t, x, p: t - p[1])],
)


@pytest.mark.parametrize(("p", "edge"), [((1.0, 0.5), 1), ((0.5, 1.0), 0), ((0.5, 0.5), 0)])
def test_the_earliest_of_two_guards_in_a_step_wins(p, edge):
    sol = final(ALARMS, [0.0], 2.0, 2.0, p)
    assert sol.result == hx.Result.TERMINATED and sol.events.count == 1
    assert sol.events.edges[0] == sol.stats.edge == edge
    close([sol.ts[-1], sol.xs[-1, 0]], 0.5, 1e-14)


def bump(t, x, p):
    shape, centre, width = p
    d = x[0] - centre
    tooth = jnp.mod(x[0] / (centre + width), 1) * (centre + width) - (centre - width)
    wave = jnp.cos(5 * d) - jnp.cos(5 * width)
    hill = jnp.exp(-((d / 0.07) ** 2)) - jnp.exp(-((width / 0.07) ** 2))
    return jnp.array([width**2 - d**2, width - abs(d), tooth, wave, hill])[shape.astype(int)]


BUMP = hx.HybridSystem({"a": constant(1.0)}, [hx.Edge("a", None, bump)])


@pytest.mark.parametrize("shape", np.arange(5.0), ids=["parabola", "tent", "tooth", "wave", "hill"])
@pytest.mark.parametrize(("centre", "width"), [(0.5, 0.1), (0.37, 1e-5), (0.61, 1e-3)])
def test_a_guard_that_rises_and_falls_within_a_step(shape, centre, width):
    sol = final(BUMP, [0.0], 1.0, 1.0, (shape, centre, width))
    assert sol.result == hx.Result.TERMINATED
    close(sol.ts[-1], centre - width, 1e-10)


def test_a_guard_that_just_misses():
    assert final(BUMP, [0.0], 1.0, 1.0, (1.0, 0.4, -1e-9)).result == hx.Result.SUCCESS


@pytest.mark.slow
def test_simultaneous_edges():
    edges = [
        hx.Edge("a", "a", lambda t, x, p, i=i: x[i] - 1, lambda t, x, p, i=i: x.at[i].set(0))
        for i in range(2)
    ]
    system = hx.HybridSystem({"a": constant(1.0, 1.0)}, edges)
    for h in (0.25, 0.4):
        run = Derived(system, [0, 0], 1.5, h)
        assert run.sol.events.edges[:3].tolist() == [0, 1, -1]
        close(run.x, 0.5, 1e-14)
        close(run.dx_dx0, np.eye(2), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("save", ["steps", pytest.param((0.0, 0.75, 1.0), marks=pytest.mark.slow)])
def test_an_event_on_a_grid_or_save_point(save):
    wall = hx.Edge("a", "a", lambda t, x, p: -x[0], lambda t, x, p: x.at[1].multiply(-1))
    system = hx.HybridSystem({"a": lambda t, x, u, p: jnp.array([x[1], 0.0])}, [wall])

    def run(x0):
        sol = hx.simulate(system, [x0, -4.0], t1=1.0, h=0.25, save=save)
        return sol.xs[:, 0], sol

    _, derivative, sol = jax.jit(lambda x0: jax.jvp(run, (x0,), (1.0,), has_aux=True))(3.0)
    assert kinds(sol) == [JUMP]
    close(sol.xs[-2:], [[0, 4], [1, 4]], 1e-14)
    close(derivative[np.array([0, -2, -1])], [1, -1, -1], 1e-13)


@pytest.mark.slow
def test_a_parameter_in_the_guard():
    edge = hx.Edge("a", "a", lambda t, x, p: x[0] - p, lambda t, x, p: 0 * x)
    run = Derived(hx.HybridSystem({"a": constant(1.0)}, [edge]), [0], 1.0, 0.1, 0.7)
    close([run.x, run.dx_dp], [[0.3], [-1]], 1e-13)


@pytest.mark.slow
def test_a_parameter_as_a_switching_time():
    modes = {"on": constant(1.0), "off": constant(0.0)}
    system = hx.HybridSystem(modes, [hx.Edge("on", "off", lambda t, x, p: t - p)])
    for h in (0.1, 0.49):
        run = Derived(system, [0], 2.0, h, 0.98)
        close([run.x, run.dx_dp], [[0.98], [1]], 1e-13)


@pytest.mark.slow
def test_the_derivative_of_the_end_time_in_a_batch():
    drop = hx.HybridSystem(
        {"air": lambda t, x, u, p: jnp.array([x[1], -8.0])},
        [hx.Edge("air", None, lambda t, x, p: -x[0])],
    )
    heights = np.array([1.0, 3.0, 10.0])
    end = jax.value_and_grad(lambda height: hx.simulate(drop, [height, 0.0], t1=5.0, h=0.1).ts[-1])
    close(jax.jit(jax.vmap(end))(heights), [np.sqrt(heights) / 2, 1 / np.sqrt(heights) / 4], 1e-13)


@pytest.mark.slow
def test_a_reset_that_is_nan_off_its_guard():
    edge = hx.Edge("a", "a", lambda t, x, p: jnp.sum(x) - 50, lambda t, x, p: jnp.sqrt(x - 50))
    system = hx.HybridSystem({"a": lambda t, x, u, p: -x}, [edge])
    # Nine states, so that the gradient comes from the backward sweep.
    gradient = jax.jit(jax.grad(lambda x0: final(system, x0, 1.0, 0.005).xs.sum()))(jnp.ones(9))
    close(gradient, np.exp(-1), 1e-11)


def test_free_motion_past_zeno():
    bounce = hx.Edge("a", "a", lambda t, x, p: -x[1], lambda t, x, p: x.at[3].multiply(-0.5))
    system = hx.HybridSystem({"a": lambda t, x, u, p: jnp.array([x[2], x[3], 0, -1])}, [bounce])
    sol = final(system, [0.0, 1.0, 1.0, 0.0], 6.0, 0.01)
    assert kinds(sol)[-1] == REST
    close(sol.xs[-1], [6, 0, 1, 0], 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("steps_a_period", [20, 7.3])
def test_the_buck_converter_stays_on_its_orbit(steps_a_period):
    model, orbit = hx.models.buck_converter(), [12.0221650235, 0.6064810248]
    period = model.params["T"]
    sol = final(
        model.system,
        orbit,
        1e4 * period,
        period / steps_a_period,
        model.params,
        integrator=hx.Dopri8(),
    )
    assert sol.ok and abs(int(sol.events.count) - 20_000) <= 1
    close(sol.xs[-1], orbit, 1e-9)


@pytest.mark.slow
def test_the_tick_of_a_clock_has_a_derivative():
    """A modulator is on for the fraction x₂ of each period p, so x₁ = x₂ p for each whole one."""

    def ramp(t, x, p):
        return t / p % 1 - x[1]

    system = hx.HybridSystem(
        {"on": constant(1.0, 0.0), "off": constant(0.0, 0.0)},
        [hx.Edge("on", "off", ramp), hx.Edge("off", "on", lambda *args: -ramp(*args))],
    )
    for h in (0.1, 0.37, 0.9):
        run = Derived(system, [0, 0.25], 3.1, h, 1.0)
        close([run.x[0], run.dx_dx0[0, 1], run.dx_dp[0]], [0.85, 3, 0.75 - 3], 1e-12)


def test_a_step_that_overshoots_into_a_blow_up():
    """x' = exp(x) reaches 3 at 1 − exp(−3), just before it becomes infinite."""
    spike = hx.HybridSystem(
        {"a": lambda t, x, u, p: jnp.exp(x)}, [hx.Edge("a", None, lambda t, x, p: x[0] - 3)]
    )
    for h in (0.09, 0.13, 0.23, 0.31):
        sol = final(spike, [0.0], 2.0, h)
        close(sol.xs[-1], 3, 1e-12)
        close(sol.ts[-1], 1 - np.exp(-3), h / 20)


def test_a_field_undefined_past_its_guard():
    tank = hx.HybridSystem(
        {"draining": lambda t, x, u, p: -1 - jnp.sqrt(x)},
        [hx.Edge("draining", None, lambda t, x, p: -x[0])],
    )
    sol = final(tank, [1.0], 2.0, 0.001)
    assert sol.result == hx.Result.TERMINATED
    close(sol.ts[-1], 2 - 2 * np.log(2), 1e-5)


GATED = hx.HybridSystem(
    {"a": lambda t, x, u, p: jnp.array([x[1], -x[0]])},
    [hx.Edge("a", None, lambda t, x, p: x[0], enabled=lambda t, x, p: t > p)],
    domains={"a": hx.Polytope([[1.0, 0.0], [-1.0, 0.0]], [2.0, 2.0])},
)


@pytest.mark.slow
def test_a_guard_crossed_while_disabled_must_rise_again():
    run = Derived(GATED, [-1, 0], 10.0, 0.01, 2.0)
    close(run.ts, [2.5 * np.pi], 1e-8)
    close(run.dt_dx0[0], [0, -1], 1e-8)


def test_leaving_a_domain():
    sol = final(GATED, [0.0, -4.0], 10.0, 0.01, 2.0)
    assert sol.result == hx.Result.LEFT_DOMAIN and not sol.ok
    close([sol.ts[-1], sol.xs[-1, 0]], [np.pi / 6, -2], 1e-9)
    outside = final(GATED, [-3.0, 0.0], 10.0, 0.01, 2.0)
    assert outside.result == hx.Result.LEFT_DOMAIN and outside.ts[-1] == 0


def test_a_guard_on_a_face_of_the_domain_is_no_exit():
    ball = hx.models.bouncing_ball()
    domains = {"air": hx.Polytope([[-1.0, 0.0]], [0.0])}
    system = hx.HybridSystem(ball.system.modes, ball.system.edges, domains=domains)
    sol = final(system, [1.0, 0.0], 6.0, 0.01, ball.params)
    assert sol.ok and sol.on_guard[-1]


def test_a_zeno_point_without_a_continuation_is_a_failure():
    """The two water tanks of Johansson, Egerstedt, Lygeros and Sastry (1999)."""
    tanks = hx.HybridSystem(
        {"left": constant(2.0, -3.0), "right": constant(-2.0, 1.0)},
        [
            hx.Edge("left", "right", lambda t, x, p: 1 - x[1], name="fill right"),
            hx.Edge("right", "left", lambda t, x, p: 1 - x[0], name="fill left"),
        ],
    )
    sol = final(tanks, [2.0, 2.0], 5.0, 0.01)
    assert sol.result == hx.Result.ENDLESS_JUMPS
    assert "fill right" in sol.message and "fill left" in sol.message
    close([sol.ts[-1], times(sol)[0]], [2, 1 / 3], 1e-9)
