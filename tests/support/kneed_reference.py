"""One step of the kneed walker by SciPy, with its foot pinned and its modes written by hand."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

# q is the hip's place and the angles of the two thighs and the two shanks. A point is the hip plus
# so much of each of those four links.
MASSES = np.array(
    [[0, 0, 0, 0], [0.325, 0, 0, 0], [0, 0.325, 0, 0], [0.5, 0, 0.125, 0], [0, 0.5, 0, 0.125]]
)
FEET = np.array([[0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5]])
KNEES = np.array([[0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 0, -1]], float)
SWAP = [0, 1, 3, 2, 5, 4]


def _jacobian(links, q):
    return np.c_[np.eye(2), links * np.array([np.cos(q[2:]), np.sin(q[2:])])]


def _centripetal(links, q, v):
    return np.array([-np.sin(q[2:]), np.cos(q[2:])]) @ (links * v[2:] ** 2)


def _height(links, q):
    return q[1] - links @ np.cos(q[2:])


def _mass_and_force(p, q, v):
    weights = [p["hip_mass"], *[p["thigh_mass"]] * 2, *[p["shank_mass"]] * 2]
    gravity, mass, force = p["g"] * np.array([np.sin(p["slope"]), -np.cos(p["slope"])]), 0, 0
    for weight, links in zip(weights, MASSES, strict=True):
        rows = _jacobian(links, q)
        mass = mass + weight * rows.T @ rows
        force = force + weight * rows.T @ (gravity - _centripetal(links, q, v))
    return mass, force


def _held(mass, load, q, foot, wanted, locked):
    """The solution of M a = load + Aᵀλ with the foot's A a as `wanted`, and the knees' λ."""
    rows = np.r_[_jacobian(FEET[foot], q), KNEES[list(locked)]]
    matrix = np.block([[mass, -rows.T], [rows, np.zeros((len(rows),) * 2)]])
    solution = np.linalg.solve(matrix, np.r_[load, wanted, np.zeros(len(locked))])
    return solution[:6], solution[8:]


def _unilateral(mass, load, q, foot, wanted, closed):
    """The same for the set of `closed` knees in which none pulls and no other closes further."""
    sets = (itertools.combinations(closed, k) for k in range(len(closed), -1, -1))
    for locked in itertools.chain(*sets):
        motion, forces = _held(mass, load, q, foot, wanted, locked)
        if np.all(forces >= 0) and np.all(KNEES[list(closed)] @ motion >= -1e-13):
            return motion, locked
    raise AssertionError("No set of knees obeys the laws.")


def step(p, y, level):
    """The next `y`, with the legs swapped, and the time until the stance thigh is at `level` again.

    `y` has the swing leg's two angles and their rates, and the rate of the straight stance leg.
    """
    angles, rates = np.array([y[0], level, y[1], level + p["overstretch"]]), y[[2, 4, 3, 4]]
    q = np.r_[0, FEET[1] @ np.cos(angles), angles]
    v = np.r_[-_jacobian(FEET[1], q)[:, 2:] @ rates, rates]
    t, foot, locked = 0.0, 1, (1,)

    def motion(x):
        q, v = x[:6], x[6:]
        return _held(*_mass_and_force(p, q, v), q, foot, -_centripetal(FEET[foot], q, v), locked)

    def knee(k):
        """Its force while it is locked, and else its gap. One that has just opened starts at 0."""
        if k in locked:
            return lambda t, x: motion(x)[1][locked.index(k)]
        start = min(KNEES[k] @ q + p["overstretch"], 0) - 1e-15
        return lambda t, x: KNEES[k] @ x[:6] + p["overstretch"] - start

    def last(x):
        """The height of the swing foot until it lands, and then the way left to the section."""
        return _height(FEET[0], x[:6]) if foot else x[2] - level

    while True:
        ends = [knee(0), knee(1), lambda t, x: last(x)]
        for end in ends:
            end.terminal, end.direction = True, -1
        run = solve_ivp(
            lambda t, x: np.r_[x[6:], motion(x)[0]],
            (t, 2),
            np.r_[q, v],
            "DOP853",
            events=ends,
            rtol=1e-12,
            atol=1e-13,
            first_step=1e-9,
        )
        t, q, v = run.t[-1], run.y[:6, -1], run.y[6:, -1]
        (which,) = [k for k, times in enumerate(run.t_events) if len(times)]
        if which == 2 and foot == 0:
            return np.r_[q[SWAP][[2, 4]], v[SWAP][[2, 4, 3]]], t
        if which in locked:
            locked = tuple(k for k in locked if k != which)
            continue
        foot = 0 if which == 2 else foot
        # The knees unlock each other ever faster. That is cut once their gaps are rounding.
        closed = [k for k in (0, 1) if KNEES[k] @ q + p["overstretch"] < 1e-12]
        mass, force = _mass_and_force(p, q, v)
        v = _unilateral(mass, mass @ v, q, foot, np.zeros(2), closed)[0]
        still = [k for k in closed if KNEES[k] @ v < 1e-7]
        v = _held(mass, mass @ v, q, foot, np.zeros(2), still)[0]
        force = _mass_and_force(p, q, v)[1]
        locked = _unilateral(mass, force, q, foot, -_centripetal(FEET[foot], q, v), still)[1]


def gait(p, x):
    """The period and the multipliers of the gait near the state `x`, by central differences."""
    y, level = np.asarray(x)[[2, 4, 8, 10, 9]], float(x[3])
    for _ in range(2):
        after, period = step(p, y, level)
        slopes = [
            (step(p, y + d, level)[0] - step(p, y - d, level)[0]) / 2e-5 for d in 1e-5 * np.eye(5)
        ]
        y = y - np.linalg.solve(np.transpose(slopes) - np.eye(5), after - y)
    return period, np.linalg.eigvals(slopes)
