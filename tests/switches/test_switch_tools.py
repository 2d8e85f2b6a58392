"""Found switches equal declared ones, in both executions and in the tools."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import close, differences

import hybrax as hx


def affine(p, k, x):
    return p["A"][k] @ x + p["b"][k]


def program(t, x, u, p):
    """Three regions: two planes, of which the second matters only below the first."""
    first, second = p["n"] @ x - p["c"]
    inner = jnp.where(second > 0, affine(p, 1, x), affine(p, 2, x))
    return jnp.where(first > 0, affine(p, 0, x), inner) - 0.3 * jnp.clip(x, -0.4, 0.4)


def declared(t, x, u, p, s):
    first, second = (s[:2] + 1) / 2
    inner = second * affine(p, 1, x) + (1 - second) * affine(p, 2, x)
    clipped = (s[2:4] * (x + 0.4) - s[4:] * (x - 0.4)) / 2
    return first * affine(p, 0, x) + (1 - first) * inner - 0.3 * clipped


DECLARED = hx.SwitchedSystem(
    declared, lambda t, x, p: jnp.concatenate([p["n"] @ x - p["c"], x + 0.4, x - 0.4])
)


@pytest.mark.ci
@pytest.mark.slow
def test_random_programs_equal_their_declared_form_and_their_differences():
    def end(system, x0, p):
        sol = hx.simulate(system, x0, t1=3.0, params=p, rtol=1e-11, save="final", throw=False)
        return sol.xs[0], sol

    jacobian = jax.jit(jax.jacfwd(lambda x0, p: end(program, x0, p), has_aux=True))
    random, kinds = np.random.default_rng(0), set()
    for _ in range(12):
        normal = random.normal(size=2)
        # The planes are parallel, so that no corner makes the motion ambiguous.
        p = {"A": random.normal(size=(3, 2, 2)) / 2, "b": random.normal(size=(3, 2))}
        p |= {"n": np.stack([normal, normal]), "c": np.array([0.2, -0.3])}
        x0 = random.normal(size=2) / 2
        slope, sol = jacobian(x0, p)
        assert sol.ok, sol.message
        close(sol.xs[0], end(DECLARED, x0, p)[0], 1e-8)
        close(slope, differences(lambda x0, p=p: jacobian(x0, p)[1].xs[0], x0, 1e-5), 1e-5)
        kinds |= set(sol.switches.kinds.tolist())
    assert kinds >= {hx.EventKind.JUMP, hx.EventKind.SLIDE, hx.EventKind.RELEASE}


def block(t, x, u, p):
    return jnp.array([x[1], u[0] - jnp.sign(x[1])])


PUSH = hx.PiecewiseConstant([0.0, 0.5, 1.0], [[3.0], [-0.5], [-2.0]])
FRICTION = hx.SwitchedSystem(
    lambda t, x, u, p, s: jnp.array([x[1], u[0] - s[0]]), lambda t, x, p: x[1]
)


def test_a_relaxed_jump_is_a_relaxed_surface():
    found, known = (
        hx.simulate(hx.relax(system, 0.02), [0.0, -0.2], t1=2.0, h=0.01, control=PUSH)
        for system in (block, FRICTION)
    )
    close(found.xs, known.xs, 1e-12)
    assert found.switches.count == known.events.count == 2 and found.events.count == 0
    close(found.switches.ts[:2], known.events.ts[:2], 1e-12)
    assert np.array_equal(found.on_guard, known.on_guard) and found.stats.under_resolved
    close(found.stats.resolving_h, known.stats.resolving_h, 1e-4)


@pytest.mark.slow
def test_a_step_of_a_reference_ends_a_slide_in_the_stepper_too():
    def track(t, x, u, p):
        return jnp.sign(u - x)

    reference = np.repeat([0.25, 0.2501, -1.0], 10)
    control = hx.PiecewiseConstant(np.arange(30) / 10, reference)
    sol = hx.simulate(track, [0.0], t1=3.0, h=0.1, control=control)
    close(sol.xs[[10, 11, 25], 0], [0.25, 0.2501, -0.2499], 1e-12)
    stepper = hx.stepper(track, h=0.1)
    _, xs = jax.lax.scan(
        lambda s, u: (s := stepper.step(s, u), s.x), stepper.init([0.0]), reference
    )
    close(xs, sol.xs[1:], 1e-12)


@pytest.mark.slow
def test_the_relay_has_its_orbit():
    A, b = np.array([[-3.0, 1, 0], [-3, 0, 1], [-1, 0, 0]]), np.array([1.0, -2, 1])
    orbit = hx.periodic_orbit(
        lambda t, x, u, p: A @ x - b * jnp.sign(x[0]), [0.5, 1.0, 3.0], period=9.0
    )
    assert orbit.ok, orbit.message
    close([orbit.period, orbit.spectral_radius], [8.8607064541, 0.00111867], 1e-7)
    assert orbit.solution.switches.count == 6
    axes = hx.plot.time_series(orbit.solution)
    assert "slide" in [line.get_label() for line in axes[0].lines]


@pytest.mark.slow
def test_a_stuck_block_is_optimised_through_its_relaxation():
    best = hx.optimize(
        block,
        [0.0, 0.0],
        t1=2.0,
        h=0.05,
        controls=np.zeros((10, 1)),
        running_cost=lambda t, x, u, p: u[0] ** 2,
        terminal_constraint=lambda x, p: x - jnp.array([1.0, 0.0]),
    )
    assert best.ok, best.message
    close(best.cost, 2 + 1.5 / 0.99, 1e-3)


@pytest.mark.slow
def test_a_sweep_converges_in_eps():
    result = hx.sweep(
        lambda t, x, u, p: 2 - jnp.sign(x), [-1.0], t1=1.0, eps=[0.1, 0.05, 0.025], h=[1e-3]
    )
    close(np.polyfit(np.log(result.eps), np.log(result.errors[:, 0]), 1)[0], 1, 0.1)
