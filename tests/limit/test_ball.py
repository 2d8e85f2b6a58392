import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import JUMP, REST, Derived, close, final, kinds, times

import hybrax as hx

BALL = hx.models.bouncing_ball().system
P = {"g": 1.0, "c": 0.5}
ROOT2 = np.sqrt(2)


def exact(x0, t, g=1.0, c=0.5):
    x, v = x0
    speed = np.sqrt(v**2 + 2 * g * x)
    flight = (v + speed) / g
    while t > flight > 1e-16:
        t, x, v = t - flight, 0.0, c * speed
        speed, flight = v, 2 * v / g
    return np.array([x + v * t - g * t**2 / 2, v - g * t]) if t <= flight else np.zeros(2)


def one_bounce(x0, g, c, t):
    speed = jnp.sqrt(x0[1] ** 2 + 2 * g * x0[0])
    s = t - (x0[1] + speed) / g
    return c * speed * s - g * s**2 / 2


def test_jacobian_and_impact_time():
    run = Derived(BALL, [1, 0], 2.0, 0.01, P)
    close(run.dx_dx0, [[0.12132034, -0.12132034], [1.06066017, 1]], 1e-8)
    close(run.ts, [ROOT2], 1e-13)
    close(run.dt_dx0[0], [1 / ROOT2, 1], 1e-12)
    close(run.dt_dp["g"][0], -1 / ROOT2, 1e-12)


@pytest.mark.parametrize("c", [0.0, 1e-9, 0.5])
@pytest.mark.parametrize("h", [0.001, 0.01, 0.7, 6.0])
def test_rests_past_zeno_with_zero_derivatives(c, h):
    run = Derived(BALL, [1, 0], 6.0, h, {"g": 1.0, "c": c})
    close(run.x, 0, 1e-12)
    close(run.dx_dx0, 0, 1e-9)
    close(run.dx_dp["c"], 0, 1e-9)
    assert run.kinds == [JUMP] * (len(run.kinds) - 1) + [REST] and run.sol.on_guard[-1]
    close(run.ts[-1], ROOT2 * (1 + c) / (1 - c), h / 50)


def test_starts_on_the_guard():
    flies, bounces = (final(BALL, [0.0, v], 0.5, 0.01, P) for v in (1.0, -1.0))
    assert kinds(flies) == [] and kinds(bounces) == [JUMP] and times(bounces)[0] == 0
    close(flies.xs[-1], [0.375, 0.5], 1e-14)
    close(bounces.xs[-1], [0.125, 0], 1e-14)
    for x0 in ([0.0, 0.0], [-1e-37, -3e-18]):
        rests = final(BALL, x0, 0.5, 0.01, P)
        assert rests.ok and kinds(rests) == [REST]
        close(rests.xs[-1], 0, 1e-20)


def test_an_impact_at_the_start_has_its_saltation():
    expected = jax.grad(one_bounce)(jnp.array([0.0, -1.0]), 1.0, 0.5, 0.5)
    close(Derived(BALL, [0, -1], 0.5, 0.01, P).dx_dx0[0], expected, 1e-12)


@pytest.mark.parametrize("v", [-1.0, 0.0, 1.0])
def test_start_beyond_the_guard_names_the_edge(v):
    assert final(BALL, [-1.0, v], 1.0, 0.01, P).result == hx.Result.ENDLESS_JUMPS
    with pytest.raises(hx.SimulationError, match="bounce"):
        hx.simulate(BALL, [-1.0, v], t1=1.0, h=0.01, params=P, save="final")


@pytest.mark.parametrize(("c", "h"), [(0.99, 0.01), (0.99, 1.0), (0.999, 1.0)])
def test_very_many_bounces(c, h):
    zeno = ROOT2 * (1 + c) / (1 - c)
    sol = final(BALL, [1.0, 0.0], 1.06 * zeno, h, {"g": 1.0, "c": c})
    assert sol.ok and sol.on_guard[-1] and sol.events.count > len(sol.events.ts)
    close(sol.xs[-1], 0, 1e-12)
    close(
        final(BALL, [1.0, 0.0], 250.0, h, {"g": 1.0, "c": c}).xs[-1], exact([1, 0], 250, c=c), 1e-8
    )


def test_an_elastic_ball_never_rests():
    sol = final(BALL, [1e-6, 0.0], 1.0, 0.1, {"g": 1.0, "c": 1.0})
    assert sol.ok and not sol.on_guard[-1] and sol.events.count == 354
    close(sol.xs[-1], exact([1e-6, 0], 1.0, c=1.0), 1e-9)


@pytest.mark.parametrize("length", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("time", [1e-6, 1.0, 1e6])
def test_units_do_not_matter(length, time):
    p, unit = {"g": length / time**2, "c": 0.5}, np.array([length, length / time])
    early, late = (Derived(BALL, [length, 0], t * time, 0.01 * time, p) for t in (4.0, 6.0))
    close(early.x / unit, exact([1, 0], 4.0), 1e-12)
    close(late.x / unit, 0, 1e-12)
    close(late.dx_dx0 * unit[None] / unit[:, None], 0, 1e-9)


@pytest.mark.slow
def test_float32():
    def run(x0, t1):
        sol = final(BALL, x0, t1, 0.01, P, steps=1000)
        return sol.xs[-1], sol

    differentiated = jax.jit(jax.jacfwd(run, has_aux=True))
    jacobian, sol = differentiated(jnp.array([1, 0], jnp.float32), 2.0)
    assert sol.xs.dtype == sol.events.ts.dtype == jacobian.dtype == jnp.float32
    close(sol.xs[-1], exact([1, 0], 2.0), 1e-5)
    close(jacobian, [[0.12132034, -0.12132034], [1.06066017, 1]], 1e-4)
    jacobian, sol = differentiated(jnp.array([1, 0], jnp.float32), 6.0)
    assert sol.ok and sol.on_guard[-1]
    close(np.append(jacobian, sol.xs[-1]), 0, 1e-7)


@pytest.mark.slow
def test_dense_output_and_the_members_of_a_batch():
    rng = np.random.default_rng(0)
    x0 = rng.uniform([0, -2], [2, 2], (40, 2))
    x0[7, 0] = -1
    cs, ts = rng.uniform(0, 0.8, 40), np.sort(rng.uniform(0, 5, 30))

    def run(x0, c):
        return hx.simulate(BALL, x0, t1=5.0, h=0.3, params={"g": 1.0, "c": c}, save=ts, throw=False)

    batch = jax.vmap(run)(x0, cs)
    assert np.flatnonzero(~batch.ok).tolist() == [7]
    for i in np.flatnonzero(batch.ok):
        expected = np.array([exact(x0[i], t, c=cs[i]) for t in ts])
        flying = expected[:, 0] > 1e-5
        close(batch.xs[i][flying], expected[flying], 1e-11)
        close(batch.xs[i], expected, 1e-3)


def test_running_out_of_events_fails_and_keeps_the_trajectory():
    sol = hx.simulate(BALL, [1.0, 0.0], t1=6.0, h=0.5, params=P, max_events=3, throw=False)
    assert sol.result == hx.Result.MAX_EVENTS and "max_events" in sol.message
    close(sol.xs[:8], [exact([1, 0], t) for t in np.arange(8) / 2], 1e-13)


@pytest.mark.slow
def test_second_derivatives_in_everything():
    def simulated(z):
        p = {"g": z[2], "c": z[3]}
        sol = hx.simulate(BALL, z[:2], t0=z[4], t1=z[5], steps=7, params=p, save="final")
        return sol.xs[-1, 0]

    z = jnp.array([1.0, 0.2, 1.1, 0.6, 0.1, 2.3])
    expected = jax.hessian(lambda z: one_bounce(z[:2], z[2], z[3], z[5] - z[4]))(z)
    close(jax.jit(jax.hessian(simulated))(z), expected, 1e-11)


def test_euler_converges_and_rests():
    errors = [
        np.abs(final(BALL, [1.0, 0], 2.0, h, P, integrator=hx.Euler()).xs[-1] - exact([1, 0], 2.0))
        for h in (1e-2, 1e-4)
    ]
    assert 50 < errors[0].max() / errors[1].max() < 200
    sol = final(BALL, [1.0, 0.0], 6.0, 1e-3, P, integrator=hx.Euler())
    assert sol.ok and sol.on_guard[-1]
    close(sol.xs[-1], 0, 1e-12)


def test_a_start_at_rest_at_the_origin_takes_few_steps():
    for c in (0.0, 0.5, 0.9):
        sol = hx.simulate(BALL, [0.0, 0.0], t1=6.0, params={"g": 9.81, "c": c})
        assert sol.stats.steps < 20 and np.abs(sol.xs).max() < 1e-15


def test_a_far_horizon_cuts_no_bounce():
    sol = hx.simulate(BALL, [1.0, 0.0], t1=1e7, params={"g": 1.0, "c": 0.8}, save=[7.5])
    flight = 7.5 - 2**0.5 * (1 + 2 * (0.8 + 0.8**2 + 0.8**3))
    close(sol.xs[0, 0], 2**0.5 * 0.8**4 * flight - flight**2 / 2, 1e-7)
