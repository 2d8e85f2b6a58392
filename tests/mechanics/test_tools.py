"""Every tool takes a mechanism with cones and a quaternion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation
from support.runs import close, differences

import hybrax as hx

pytestmark = pytest.mark.slow

G, RADIUS = 9.81, 0.03


def slip(t, q, v, p):
    spin = Rotation(jnp.roll(q[3:], -1)).as_matrix() @ v[3:]
    return v[:2] + RADIUS * jnp.array([-spin[1], spin[0]])


def ball(force=None, restitution=0.0):
    return hx.MechanicalSystem(
        lambda q, v, p: (v[:3] @ v[:3] + 0.4 * RADIUS**2 * v[3:] @ v[3:]) / 2 - G * q[2],
        [
            hx.Contact(
                lambda t, q, p: q[2] - RADIUS,
                slip=slip,
                friction=lambda mu: mu,
                restitution=restitution,
            )
        ],
        force=force,
        quaternions=[3],
    )


BALL = ball()
X0 = np.array([0, 0, RADIUS, 1, 0, 0, 0, 2, 0, 0, 50, -20, 30])
# Where it is at t = 2 with μ = 0.2, and the derivative of that in μ.
PLACE, SLOPE = [2.6766425790, -0.7634754352], [-0.81178432, -0.46833711]


def place(mu, system=BALL, x0=X0, **options):
    return hx.simulate(system, x0, t1=2.0, params=mu, save="final", **options).xs[-1, :2]


def test_reverse_mode():
    close(jax.grad(lambda mu: place(mu, adjoint="reverse")[0])(0.2), SLOPE[0], 1e-5)


def test_a_batch_in_float32():
    found = jax.vmap(lambda mu: place(mu, x0=np.float32(X0)))(np.float32([0.2, 0.4]))
    assert found.dtype == np.float32
    close(found, [PLACE, np.add(PLACE, np.multiply(SLOPE, 0.1))], 1e-3)  # It is affine in 1 / μ.


def test_a_stepper():
    stepper = hx.stepper(BALL, h=0.004, params=0.2)
    state = jax.lax.fori_loop(0, 500, lambda _, s: stepper.step(s), stepper.init(X0))
    close(state.x[:2], PLACE, 1e-6)
    close(np.linalg.norm(state.x[3:7]), 1, 1e-14)


def test_the_relaxation_converges_at_first_order():
    coarse, fine = (
        np.abs(place(0.2, hx.relax(BALL, eps), h=1e-4) - np.array(PLACE)).max()
        for eps in (4e-3, 1e-3)
    )
    assert fine < coarse / 3 < 1e-2


def test_the_saltation_matrix_of_a_bounce():
    bouncing, x0 = ball(restitution=0.5), X0 + 0.1 * np.eye(13)[2]
    sol = hx.simulate(bouncing, x0, t1=0.2, params=0.2)
    before, moves = np.asarray(sol.events.before[0]), np.delete(np.eye(13), [3, 4, 5, 6], 1)

    def across(move):
        """From just before the bounce to just after it."""
        start = before + moves @ move + 1e-7 * np.eye(13)[2]
        return hx.simulate(bouncing, start, t1=2e-7, params=0.2, save="final").xs[-1]

    found = hx.saltation(bouncing, sol, 0, params=0.2) @ moves
    np.testing.assert_allclose(found, differences(across, np.zeros(9), 1e-8), 1e-3, 1e-3)


def test_a_spinning_body_has_no_multiplier_off_the_unit_sphere():
    """It spins about its largest axis, and its nutation has the rate ω √((C − A)(C − B) / AB)."""
    body = hx.MechanicalSystem(
        lambda q, v, p: jnp.array([2.0, 3, 4]) @ v**2 / 2,
        force=lambda t, q, v, u, p: jnp.array([0, 0, 2 - v[2]]),
        quaternions=[0],
    )
    orbit = hx.periodic_orbit(body, [1.0, 0, 0, 0, 0, 0, 2.1], period=6.0)
    close(orbit.period, 2 * np.pi, 1e-7)
    nutation = np.exp(4j * np.pi / 3**0.5)
    wanted = [1, 1, 1, nutation, np.conj(nutation), np.exp(-np.pi / 2)]
    found = np.asarray(orbit.multipliers)
    close(np.poly(found[np.abs(found) > 1e-9]), np.poly(wanted), 1e-5)


def test_optimize_rolls_a_ball_to_a_goal():
    """A push u accelerates it by 5 u / 7, so the least ∫u² on four intervals is known."""
    pushed = ball(lambda t, q, v, u, p: jnp.append(u, jnp.zeros(4)))
    goal, x0 = np.array([0.3, 0.4]), np.r_[X0[:7], np.zeros(6)]
    best = hx.optimize(
        pushed,
        x0,
        controls=np.zeros((4, 2)),
        h=0.05,
        t1=1.0,
        params=0.8,
        running_cost=lambda t, x, u, p: u @ u,
        terminal_constraint=lambda x, p: x[:2] - goal,
    )
    reach = 5 / 7 * (1 - (np.arange(4) + 0.5) / 4) / 4
    assert best.ok
    close(best.cost, goal @ goal / (4 * reach @ reach), 1e-4)
