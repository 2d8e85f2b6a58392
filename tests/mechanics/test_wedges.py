"""A contact whose gap and slip become one row at a singular pose, against a closed form.

The gap is y, which gravity closes, and the slip is k ẏ + x (ż + c ẋ). With μ k > 1, the forces
N = k and T = −1 lie inside the cone, and at x = 0 they have no resultant. The slip passes through
zero there, and cannot go on. The jam stops ż + c ẋ, by an impulse along (c, 0, 1).
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.runs import JUMP, close, differences, kinds, times

import hybrax as hx

G, LEVER, FRICTION, T1 = 9.81, 4.0, 0.5, 1.0
SYSTEM = hx.MechanicalSystem(
    lambda q, v, p: v @ v / 2 - G * q[1],
    [
        hx.Contact(
            lambda t, q, p: q[1],
            slip=lambda t, q, v, p: LEVER * v[1] + q[0] * (v[2] + p["c"] * v[0]),
            friction=FRICTION,
        )
    ],
)


def inputs(numbers):
    c, x, vx, vz = numbers
    return {"c": c, "x0": jnp.array([x, 0, 0, vx, 0, vz]), "t1": T1}


def exact(numbers):
    """The time of the jam, and the last x, z, ẋ and ż. Until the jam, N = g / (1 + μ k)."""
    c, x, vx, vz = numbers
    row = np.array([c, 1])

    def field(t, s):
        return np.r_[s[2:], FRICTION * G / (1 + FRICTION * LEVER) * s[0] * row]

    def reached(t, s):
        return s[0]

    reached.terminal = True
    sol = solve_ivp(
        field, (0, T1), [x, 0, vx, vz], "DOP853", events=reached, rtol=1e-13, atol=1e-14
    )
    t, (q, v) = sol.t[-1], np.split(sol.y[:, -1], 2)
    v -= row * (row @ v) / (row @ row)
    return np.r_[t, q + (T1 - t) * v, v]


@jax.jit
def run(numbers):
    def ends(numbers):
        p = inputs(numbers)
        sol = hx.simulate(SYSTEM, p["x0"], t1=T1, params=p, throw=False)
        t = sol.events.ts[jnp.argmax(sol.events.kinds == JUMP)]
        return jnp.append(t, sol.xs[-1, np.array([0, 2, 3, 5])]), sol

    def with_values(numbers):
        values, sol = ends(numbers)
        return values, (values, sol)

    return jax.jacfwd(with_values, has_aux=True)(numbers)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_a_wedge_is_a_jam_with_its_derivative(seed):
    numbers = np.random.default_rng(seed).uniform([-0.3, -0.5, 1.5, 1.5], [0.3, -0.1, 3, 3])
    slopes, (values, sol) = run(numbers)
    assert sol.ok and kinds(sol).count(JUMP) == 1
    doubts = {kind: t for kind, t in sol.stats.doubts.items() if np.isfinite(t)}
    assert doubts == {"painleve": times(sol)[kinds(sol).index(JUMP)]}
    close(values, exact(numbers), 1e-7)
    close(slopes, differences(exact, numbers), 1e-5)


def stepped(numbers, steps):
    """The last x, z, ẋ and ż by Moreau's midpoint scheme, which tries each basis in each step."""
    c, x, vx, vz = numbers
    h, q, v = T1 / steps, np.array([x, 0, 0]), np.array([vx, 0, vz])
    for _ in range(steps):
        q, v = q + h / 2 * v, v - np.array([0, h * G, 0])
        rows = np.array([[0, 1, 0], [c * q[0], LEVER, q[0]]])
        pushes = [np.array([1, side * FRICTION]) for side in (1, -1)]
        tries = [push * -v[1] / (push @ rows[:, 1]) for push in pushes]
        slipping = [own for own in tries if own[0] > 0 > own[1] * rows[1] @ (v + own @ rows)]
        impulse = slipping[0] if slipping else np.linalg.solve(rows @ rows.T, -rows @ v)
        assert abs(impulse[1]) <= FRICTION * impulse[0] * (1 + 1e-12)
        v = v + impulse @ rows
        q = q + h / 2 * v
    return np.r_[q[::2], v[::2]]


def test_a_time_stepper_converges_to_the_closed_form():
    numbers = [0.3, -0.4, 2.0, 2.5]
    for steps in (300, 3000):
        close(stepped(numbers, steps), exact(numbers)[1:], 5 / steps)
