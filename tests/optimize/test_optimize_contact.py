"""Problems through contact with known optima, solved with the default settings."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hybrax as hx
from hybrax import models

BLOCK = models.friction_block()


def effort(t, x, u, p):
    return jnp.sum(u**2)


def at_rest_at_one(x, p):
    return x - jnp.array([1.0, 0.0])


def push_block(friction=1.0, **options):
    return hx.optimize(
        BLOCK.system,
        [0.0, 0.0],
        t1=2.0,
        h=0.01,
        params={"friction": friction},
        controls=np.zeros((40, 1)),
        running_cost=effort,
        terminal_constraint=at_rest_at_one,
        **options,
    )


@pytest.mark.slow
def test_stewart_anitescu():
    system = hx.SwitchedSystem(lambda t, x, u, p, s: 2 - s, lambda t, x, p: x)
    best = hx.optimize(
        hx.relax(system, 0.2),
        [-1.0],
        t1=2.0,
        h=0.01,
        free_x0=True,
        running_cost=lambda t, x, u, p: x[0] ** 2,
        terminal_cost=lambda x, p: (x[0] - 5 / 3) ** 2,
    )
    x0 = (9 - np.sqrt(417)) / 8
    assert best.ok and best.controls is None
    assert best.x0[0] == pytest.approx(x0, abs=1e-6)
    assert best.cost == pytest.approx(1.5237727754, abs=1e-6)
    # A relaxed system gives the first width. The solution is still the limit execution's.
    assert np.unique(best.history.eps) == pytest.approx([0, 0.0125, 0.05, 0.2])
    assert best.solution.xs[-1] == pytest.approx([2 + x0 / 3], abs=1e-6)


@pytest.mark.slow
def test_two_discs():
    discs = models.two_discs()
    best = hx.optimize(
        discs.system,
        discs.x0,
        t1=1.0,
        h=0.005,
        params=discs.params,
        controls=np.full((200, 2), 3.0),
        running_cost=lambda t, x, u, p: 0.1 * jnp.sum(u**2),
        terminal_cost=lambda x, p: jnp.sum(x[2:4] ** 2),
    )
    assert best.ok, best.message
    assert best.cost == pytest.approx(1.396542, rel=5e-3)
    solution = best.solution
    assert solution.events.count == 1
    assert solution.events.ts[0] == pytest.approx(0.683220, abs=0.01)
    parts = np.sum(solution.xs[-1, 2:4] ** 2) + 0.1 * np.sum(best.controls**2) / 200
    assert best.cost == pytest.approx(float(parts), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("friction", [1.0, 0.3, 1.4])
def test_the_block_breaks_free_from_a_stuck_guess(friction):
    # While it moves forwards, u is the friction plus the control of a block without any.
    best = push_block(friction)
    assert best.ok, best.message
    assert best.cost == pytest.approx(2 * friction**2 + 1.5 / (1 - 1 / 40**2), abs=1e-5)
    assert best.solution.xs[-1] == pytest.approx([1, 0], abs=1e-6)

    eps = np.asarray(best.history.eps)
    assert eps[0] > 0 and eps[-1] == 0 and np.all(np.diff(eps) <= 0)
    assert best.history.violation[0] > 0.9


def test_running_out_of_iterations_is_reported_with_its_size():
    best = push_block(max_iterations=6)
    miss = np.abs(best.solution.xs[-1] - np.array([1.0, 0.0]))
    assert not best.ok and best.iterations <= 6
    assert best.violations == pytest.approx(miss, abs=1e-12)
    assert "iterations ran out" in best.message
    assert f"terminal_constraint[{miss.argmax()}] is violated by {miss.max():.3g}" in best.message


@pytest.mark.slow
def test_the_relaxation_alone_is_judged_on_the_limit_execution():
    best = push_block(execution="relaxed", eps=[0.1, 0.01])
    miss = np.abs(best.solution.xs[-1] - np.array([1.0, 0.0]))
    assert not best.ok and "End on a smaller eps" in best.message
    assert best.violations == pytest.approx(miss, abs=1e-12)
    assert np.unique(best.history.eps) == pytest.approx([0.01, 0.1])
    assert best.cost == pytest.approx(2 + 1.5 / (1 - 1 / 40**2), abs=1e-3)


@pytest.mark.slow
def test_a_path_constraint_that_binds_just_after_an_impact():
    throw = functools.partial(
        hx.optimize,
        models.bouncing_ball().system,
        [1.0, -0.2],
        t1=2.0,
        h=0.05,
        params={"g": 1.0, "c": 0.8},
        free_x0=[False, True],
        terminal_cost=lambda x, p: -x[0],
        path_constraint=lambda t, x, u, p: x[1] - 1.6,
    )
    # It may land at a speed of 1.6 / c = 2, and the fall adds 2 to the square of its speed.
    best = throw(search=hx.Search(starts=0))
    assert best.ok and best.x0[1] == pytest.approx(-np.sqrt(2), abs=1e-6)
    # Thrown upwards, it ends higher still.
    assert throw(search=hx.Search(starts=20)).cost == pytest.approx(-2.2, abs=1e-6)


def heights(ts, g, c):
    """A ball dropped from height one, before its Zeno time."""
    impact, speed, x = np.sqrt(2 / g), np.sqrt(2 * g), 1 - g * ts**2 / 2
    while impact < ts[-1]:
        speed *= c
        x = np.where(ts > impact, (speed - g * (ts - impact) / 2) * (ts - impact), x)
        impact += 2 * speed / g
    return x


@pytest.mark.slow
def test_a_plain_optax_loop_recovers_restitution_and_gravity():
    ball, ts = models.bouncing_ball().system, np.linspace(0, 2, 101)
    samples = heights(ts, 9.81, 0.8) + 0.01 * np.random.default_rng(0).normal(size=ts.shape)

    def loss(p):
        solution = hx.simulate(ball, [1.0, 0.0], t1=2.0, h=0.02, params=p, save=ts)
        return jnp.mean((solution.xs[:, 0] - samples) ** 2)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 400))

    @jax.jit
    def step(p, state):
        updates, state = optimizer.update(jax.grad(loss)(p), state)
        return optax.apply_updates(p, updates), state

    p = {"g": jnp.float64(8.5), "c": jnp.float64(0.7)}
    with jax.numpy_dtype_promotion("standard"):  # For Optax's step counter.
        state = optimizer.init(p)
        for _ in range(400):
            p, state = step(p, state)
    assert p["g"] == pytest.approx(9.81, abs=0.05)
    assert p["c"] == pytest.approx(0.8, abs=0.005)
