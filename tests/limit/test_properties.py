"""Seeded random impacting and piecewise-linear systems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import REST, SLIDE, close, final, slope

import hybrax as hx

MEMBERS = 24


def _rebound(t, x, p):
    impulse = p["normal"] / p["mass"] / jnp.sum(p["normal"] ** 2 / p["mass"])
    return x.at[2:].add(-(1 + p["c"]) * jnp.sum(p["normal"] * x[2:]) * impulse)


def _gap(t, x, p):
    return jnp.sum(p["normal"] * x[:2])


# Two masses on springs, which a constant force presses against a wall.
IMPACTING = hx.HybridSystem(
    {"a": lambda t, x, u, p: jnp.append(x[2:], (p["force"] - p["K"] @ x[:2]) / p["mass"])},
    [hx.Edge("a", "a", _gap, _rebound)],
)
SWITCHING = hx.HybridSystem(
    {side: lambda t, x, u, p, i=i: p["A"][i] @ x + p["b"][i] for i, side in enumerate("ab")},
    [hx.Edge("a", "b", _gap), hx.Edge("b", "a", lambda *args: -_gap(*args))],
)


def impacting():
    rng = np.random.default_rng(1)
    normal, root = rng.normal(size=(MEMBERS, 2)), rng.normal(size=(MEMBERS, 2, 2))
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    p = {
        "normal": normal,
        "K": root @ root.mT / 2 + 0.2 * np.eye(2),
        "mass": rng.uniform(0.5, 2, (MEMBERS, 2)),
        "force": normal + 0.5 * rng.normal(size=(MEMBERS, 2)),
        "c": rng.choice([0, 0.3, 0.5, 0.7], MEMBERS),
    }
    return IMPACTING, np.hstack([-0.3 * normal, rng.normal(size=(MEMBERS, 2)) / 2]), p


def switching():
    rng = np.random.default_rng(2)
    normal = rng.normal(size=(MEMBERS, 2))
    inwards = np.pad(normal, ((0, 0), (0, 1)))[:, None] * np.array([[0.5], [-0.5]])
    p = {
        "normal": normal,
        "A": 0.6 * rng.normal(size=(MEMBERS, 2, 3, 3)) - np.eye(3),
        "b": 0.5 * rng.normal(size=(MEMBERS, 2, 3)) + inwards,
    }
    return SWITCHING, np.hstack([-0.2 * normal, rng.normal(size=(MEMBERS, 1))]), p


def member(tree, i):
    return jax.tree.map(lambda leaf: leaf[i], tree)


@pytest.fixture(scope="module", params=[impacting, pytest.param(switching, marks=pytest.mark.slow)])
def family(request):
    system, x0, p = request.param()
    runs = [hx.simulate(system, x0[i], t1=5.0, h=0.01, params=member(p, i)) for i in range(MEMBERS)]
    return system, x0, p, jax.tree.map(lambda *leaves: np.stack(leaves), *runs)


def test_no_penetration_and_no_energy_gained(family):
    system, _, p, runs = family
    held = np.isin(runs.events.kinds, [REST, SLIDE]).any(1)
    assert MEMBERS / 4 < held.sum() < MEMBERS
    q, v = runs.xs[..., :2], runs.xs[..., 2:]
    gaps = np.sum(p["normal"][:, None] * q, 2) * (1 - 2 * runs.modes)
    assert gaps.max() < 1e-14
    if system is IMPACTING:
        forces = p["force"][:, None] - q @ p["K"] / 2
        energy = np.sum(p["mass"][:, None] * v**2 / 2 - forces * q, 2)
        assert np.diff(energy).max() < 1e-12


@pytest.mark.ci
@pytest.mark.slow
def test_a_batch_equals_its_members_and_reverse_mode_equals_forward(family):
    system, x0, p, runs = family

    def loss(x0, p):
        sol = final(system, x0, 5.0, 0.01, p)
        return jnp.sum(jnp.sin(sol.xs)) + jnp.minimum(sol.events.ts[0], 5), sol

    rng = np.random.default_rng(3)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), (x0, p))
    # A restitution below zero means nothing, so there is no derivative at zero to compare.
    if system is IMPACTING:
        direction[1]["c"] *= p["c"] > 0
    push = jax.vmap(lambda point, change: jax.jvp(loss, point, change, has_aux=True))
    _, forward, batch = jax.jit(push)((x0, p), direction)
    close(batch.xs[:, -1], runs.xs[:, -1], 1e-11)
    assert batch.events.count.tolist() == runs.events.count.tolist()

    gradient, _ = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True)))(x0, p)
    products = jax.tree.map(lambda a, b: (a * b).reshape(MEMBERS, -1).sum(1), gradient, direction)
    close(sum(jax.tree.leaves(products)), forward, 1e-9)

    def shifted(delta):
        moved = jax.tree.map(lambda a, b: a + delta * b, (x0, p), direction)
        return jax.jit(push)(moved, direction)[0]

    close((shifted(1e-6) - shifted(-1e-6)) / 2e-6, forward, 1e-5)


@pytest.mark.slow
def test_the_relaxation_converges_to_it(family):
    system, x0, p, runs = family

    @jax.jit
    @jax.vmap
    def relaxed(x0, p, eps):
        return final(hx.relax(system, eps), x0, 5.0, eps / 10, p, steps=10**6).xs[-1, :2]

    widths = [1e-2, 2e-3, 4e-4]
    errors = [np.abs(relaxed(x0, p, np.full(MEMBERS, eps)) - runs.xs[:, -1, :2]) for eps in widths]
    # A resting state oscillates in its strip, and that energy decays as a lower power of ε.
    assert slope(widths, np.mean(errors, (1, 2))) > (0.5 if system is IMPACTING else 0.8)
    assert errors[-1].max() < 0.02
