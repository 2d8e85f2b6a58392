"""A contact whose gap and slip become one row at a singular pose, against its equations by hand.

The gap is y, which gravity closes, and the slip is k ẏ + x (ż + c ẋ). It passes through zero at
x = 0, where the forces N = k and T = −1 have no resultant. If μ k < 1 it only reverses. Otherwise
those lie inside the cone, and it cannot go on. A jam then stops ż + c ẋ, by an impulse along
(c, 0, 1), and a force along z either keeps the contact wedged or draws it back.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.runs import JUMP, close, differences, kinds, times

import hybrax as hx

G, LEVER, T1 = 9.81, 4.0, 0.4
SYSTEM = hx.MechanicalSystem(
    lambda q, v, p: v @ v / 2 - G * q[1] + p["force"] * q[2],
    [
        hx.Contact(
            lambda t, q, p: q[1],
            slip=lambda t, q, v, p: LEVER * v[1] + q[0] * (v[2] + p["c"] * v[0]),
            friction=lambda p: p["friction"],
        )
    ],
)
# The friction, and the force along z.
CASES = {"idle": (0.5, 0.0), "held": (0.5, 2.0), "drawn back": (0.5, -2.0), "reverses": (0.1, 2.0)}


def exact(numbers, friction, force):
    """The time at which x = 0, and the last x, z, ẋ and ż."""
    c, x, vx, vz = numbers
    row, pull = np.array([c, 1]), np.array([0, force])
    across = np.eye(2) - np.outer(row, row) / (row @ row)

    def slipping(sense):
        rubs = -sense * friction * G / (1 - sense * friction * LEVER)
        return lambda t, s: np.r_[s[2:], pull + rubs * s[0] * row]

    def reached(t, s):
        return s[0]

    reached.terminal = True
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14}
    sol = solve_ivp(slipping(-1), (0, T1), [x, 0, vx, vz], events=reached, **options)
    t, s, field = sol.t[-1], sol.y[:, -1], slipping(1)
    if friction * LEVER > 1:
        s[2:] = across @ s[2:]
        field = slipping(-1) if force < 0 else lambda t, s: np.r_[s[2:], across @ pull]
    return np.r_[t, solve_ivp(field, (t, T1), s, **options).y[:, -1]]


@jax.jit
def run(numbers, friction, force):
    def ends(numbers):
        c, x, vx, vz = numbers
        p, x0 = {"c": c, "friction": friction, "force": force}, jnp.array([x, 0, 0, vx, 0, vz])
        sol = hx.simulate(SYSTEM, x0, t1=T1, params=p, throw=False)
        t = sol.events.ts[jnp.argmax(sol.events.kinds == JUMP)]
        values = jnp.append(t, sol.xs[-1, np.array([0, 2, 3, 5])])
        return values, (values, sol)

    return jax.jacfwd(ends, has_aux=True)(numbers)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", range(20))
def test_a_slip_through_a_singular_pose_jams_or_reverses(seed, case):
    numbers = np.random.default_rng(seed).uniform([-0.3, -0.3, 1.5, 1.5], [0.3, -0.1, 2, 3])
    slopes, (values, sol) = run(numbers, *CASES[case])
    assert sol.ok
    close(values, exact(numbers, *CASES[case]), 1e-7)
    # A held wedge gives way to its force of 2 for up to 1e-4, until the pose is clearly regular.
    allowed = 2 * 1e-4 if case == "held" else 1e-5
    close(slopes, differences(lambda own: exact(own, *CASES[case]), numbers), allowed)
    doubts = {kind: t for kind, t in sol.stats.doubts.items() if np.isfinite(t)}
    jam = times(sol)[kinds(sol).index(JUMP)]
    assert doubts == ({} if case == "reverses" else {"painleve": jam})


def stepped(numbers, friction, force, steps):
    """The last x, z, ẋ and ż by Moreau's midpoint scheme, which tries each basis in each step."""
    c, x, vx, vz = numbers
    h, q, v = T1 / steps, np.array([x, 0, 0]), np.array([vx, 0, vz])
    for _ in range(steps):
        q, v = q + h / 2 * v, v + h * np.array([0, -G, force])
        rows = np.array([[0, 1, 0], [c * q[0], LEVER, q[0]]])
        pushes = [np.array([1, side * friction]) for side in (1, -1)]
        tries = [push * -v[1] / (push @ rows[:, 1]) for push in pushes]
        slipping = [own for own in tries if own[0] > 0 > own[1] * rows[1] @ (v + own @ rows)]
        impulse = slipping[0] if slipping else np.linalg.solve(rows @ rows.T, -rows @ v)
        assert abs(impulse[1]) <= friction * impulse[0] * (1 + 1e-12)
        v = v + impulse @ rows
        q = q + h / 2 * v
    return np.r_[q[::2], v[::2]]


@pytest.mark.parametrize("case", CASES)
def test_a_time_stepper_converges_to_those_equations(case):
    numbers = [0.3, -0.2, 2.0, 2.5]
    for steps in (200, 2000):
        close(stepped(numbers, *CASES[case], steps), exact(numbers, *CASES[case])[1:], 2 / steps)
