"""Friction cones and quaternions, against closed forms and values from independent solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial import transform
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from support.runs import JUMP, RELEASE, REST, SLIDE, close, kinds, times

import hybrax as hx

G = 9.81
VALUES, SLOPES = 1e-7, 1e-5


def derived(system, x0, t1, p, along, **options):
    """The run, and the derivatives of its last state and its event times `along` a parameter."""

    def run(value):
        own = jax.tree.map(jnp.float64, p) | {along: value}
        start = x0(own) if callable(x0) else jnp.array(x0, float)
        sol = hx.simulate(system, start, t1=t1, params=own, throw=False, save="final", **options)
        return (sol.xs[-1], sol.events.ts), sol

    _, (dx, dt), sol = jax.jvp(run, (jnp.float64(p[along]),), (jnp.float64(1),), has_aux=True)
    assert sol.ok and not np.isfinite([*sol.stats.doubts.values()]).any(), sol.message
    return sol, dx, dt


# A point on a plane. The mass along y, and the forces, are parameters.
POINT = hx.MechanicalSystem(
    lambda q, v, p: (v[0] ** 2 + p["m"] * v[1] ** 2 + v[2] ** 2) / 2 - p["weight"] * q[2],
    [hx.Contact(lambda t, q, p: q[2], slip=lambda t, q, v, p: v[:2], friction=lambda p: p["mu"])],
    force=lambda t, q, v, u, p: jnp.array([p["x"], p["y"] + p["rate"] * t, 0]),
)
PLAIN = {"m": 1, "weight": 1, "mu": 1, "x": 0, "y": 0, "rate": 0}


def test_a_point_stops_along_a_straight_line():
    sol, dx, _ = derived(POINT, [0, 0, 0, 3, 4, 0], 6.0, PLAIN, "mu")
    close([*sol.xs[-1], times(sol)[-1]], [7.5, 10, 0, 0, 0, 0, 5], VALUES)
    close(dx[:2], [-7.5, -10], SLOPES)
    assert kinds(sol) == [REST, SLIDE]
    close(sol.forces[-1], [[1, 0, 0]], 1e-12)


@pytest.mark.parametrize(
    ("mu", "stop", "slopes"),
    [
        (0.6, (0.3898332961, 0.3564190136, 0.0649722160), (-0.81215270, -0.62797636, -0.24364581)),
        (0.25, (2.3101232364, 0.9900528156, 0.9240492946), (-42.095579, -5.4688632, -20.534429)),
    ],
)
def test_a_point_that_is_thrown_across_a_slope_curls_to_a_stop(mu, stop, slopes):
    p = PLAIN | {"mu": mu, "weight": G / 1.04**0.5, "y": 0.2 * G / 1.04**0.5}
    sol, dx, dt = derived(POINT, [0, 0, 0, 2, 0, 0], 3.0, p, "mu")
    assert kinds(sol) == [REST, SLIDE]
    close([times(sol)[1], *sol.xs[-1]], [*stop, 0, 0, 0, 0], VALUES)
    close([dt[1], *dx[:2]], slopes, SLOPES)


def test_a_slip_from_rest_need_not_follow_the_force():
    sol, dx, _ = derived(POINT, np.zeros(6), 1.0, PLAIN | {"m": 4, "x": 1, "y": 1}, "mu")
    close(sol.xs[-1, :2], [0.0837578632, 0.0557439156], VALUES)
    close(dx[:2], [-0.27561527, -0.12208071], SLOPES)


def test_a_point_breaks_away_under_a_force_that_turns():
    sol, dx, _ = derived(POINT, np.zeros(6), 2.0, PLAIN | {"x": 0.8, "rate": 1}, "mu")
    assert kinds(sol) == [REST, SLIDE, RELEASE]
    wanted = [0.6, 0.1638418724, 0.2969789623, 0, 0.3195095784, 0.6871285106, 0]
    close([times(sol)[-1], *sol.xs[-1]], wanted, VALUES)
    close(dx[:2], [-0.53574890, -0.81346369], SLOPES)


@pytest.mark.slow
def test_a_ball_slides_along_a_parabola_until_it_rolls():
    ball = hx.models.billiard_ball(length=20.0, width=20.0)
    x0 = [0, 0, 0.03, 1, 0, 0, 0, 2, 0, 0, 50, -20, 30]
    sol, dx, _ = derived(ball.system, x0, 2.0, ball.params, "friction")
    assert kinds(sol) == [REST, SLIDE]
    close([times(sol)[1], *sol.xs[-1, :2]], [0.4371146358, 2.6766425790, -0.7634754352], VALUES)
    close(dx[:2], [-0.81178432, -0.46833711], SLOPES)


@pytest.mark.slow
def test_a_cube_strikes_on_a_corner():
    die = hx.models.die(edge=0.1048, inertia=8.1e-4 / 0.37 / 0.1048**2, restitution=0.5, g=0.0)
    turn = Rotation.from_rotvec([0.3, 0.5, 0])
    height = 0.0524 * np.abs(turn.as_matrix()[2]).sum()
    x0 = [0, 0, height, *np.roll(turn.as_quat(), 1), 1, 0.5, -2, *turn.inv().apply([0, 0, 5])]
    sol, dx, _ = derived(die.system, x0, 1e-3, die.params | {"friction": 0.18}, "friction")
    assert kinds(sol) == [JUMP]
    close(sol.xs[-1, 7:10], [0.6935303328, 0.7515885724, 0.2028353409], VALUES)
    close(turn.apply(np.array(sol.xs[-1, 10:])), [-22.06383024, -5.91711761, 2.60616900], VALUES)
    close(dx[7:10], [-1.8839524, 1.7800564, 2.1264549], SLOPES)


@pytest.mark.slow
def test_four_feet_share_their_load_as_equal_springs_do():
    angles = np.radians([45, 135, 225, 315])
    feet = 0.1 * np.c_[np.cos(angles), np.sin(angles), np.zeros(4)]

    def turned(q, vectors):
        return transform.Rotation(jnp.roll(q[3:], -1)).as_matrix() @ vectors.T

    table = hx.MechanicalSystem(
        lambda q, v, p: (v[:3] @ v[:3] + 0.0025 * v[3:] @ v[3:]) / 2 - G * q[2],
        [
            hx.Contact(
                lambda t, q, p: q[2] + turned(q, feet)[2],
                slip=lambda t, q, v, p: v[None, :2] + turned(q, jnp.cross(v[None, 3:], feet))[:2].T,
                friction=0.3,
            )
        ],
        quaternions=[3],
    )
    sol = hx.simulate(table, [0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 8], t1=1.0)
    x = sol.xs[-1]
    found = times(sol)[-1], x[0], x[1], 2 * np.arctan2(x[6], x[3])
    close(found, [0.3575098476, 0.1840327000, -0.0013883955, 0.8946112863], VALUES)
    close(sol.forces[:, :, 0], G / 4, 1e-7)


def test_a_free_body_tumbles_about_its_middle_axis():
    body = hx.MechanicalSystem(lambda q, v, p: jnp.arange(1.0, 4) @ v**2 / 2, quaternions=[0])
    sol, dx, _ = derived(
        body, lambda p: jnp.array([1, 0, 0, 0, p["w"], 2, 0]), 10.0, {"w": 0.1}, "w"
    )
    close(sol.xs[-1, :4], [0.1779204685, -0.9794743216, -0.0776914762, 0.0542069625], VALUES)
    close(sol.xs[-1, 4:], [0.7841358010, -1.8425881378, 0.4490244813], VALUES)
    close(dx[:4], [5.1671246, 1.1313414, -2.4554410, -0.0366037], SLOPES)


def ball(slip, gap=lambda t, q, p: q[2] - 0.1, friction=0.5):
    """A solid ball of radius 0.1. `slip` gets the time, the place, the velocity and the spin."""

    def in_world(t, q, v, p):
        return slip(t, q[:3], v[:3], transform.Rotation(jnp.roll(q[3:], -1)).as_matrix() @ v[3:])

    return hx.MechanicalSystem(
        lambda q, v, p: (v[:3] @ v[:3] + 0.004 * v[3:] @ v[3:]) / 2 - G * q[2],
        [hx.Contact(gap, slip=in_world, friction=friction)],
        quaternions=[3],
    )


@pytest.mark.slow
def test_a_ball_on_a_turntable_goes_round_at_two_sevenths_of_its_rate():
    def slip(t, place, velocity, spin):
        return (velocity - jnp.cross(0.1 * spin - 3.5 * place, jnp.array([0.0, 0, 1])))[:2]

    sol = hx.simulate(ball(slip), [0.2, 0, 0.1, 1, 0, 0, 0, 0, 0.2, 0, 5, 0, 0], t1=7.0)
    close(sol.xs[:, :2], 0.2 * np.c_[np.cos(sol.ts), np.sin(sol.ts)], VALUES)
    close(np.linalg.norm(sol.xs[:, 3:7], axis=1), 1, 1e-14)


@pytest.mark.slow
def test_a_gap_that_is_listed_with_each_tangent_is_warned_of():
    twice = hx.Contact(
        lambda t, q, p: q[2] * jnp.ones(2), slip=POINT.contacts[0].slip, friction=0.3
    )
    with pytest.warns(hx.AccuracyWarning, match="For a cone, list the gap once"):
        system = hx.MechanicalSystem(POINT.lagrangian, [twice])
        hx.simulate(system, [0.0, 0, 0, 3, 4, 0], t1=1.0, params=PLAIN)


FREE = hx.MechanicalSystem(lambda q, v, p: v @ v / 2, quaternions=[0])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: hx.simulate(FREE, np.zeros(7), t1=1.0), "length near 1"),
        (lambda: hx.simulate(FREE, np.r_[1.5, np.zeros(6)], t1=1.0), "length near 1"),
        (lambda: hx.simulate(FREE, np.r_[1.0, np.zeros(7)], t1=1.0), "one entry less than q"),
        (lambda: hx.MechanicalSystem(FREE.lagrangian, quaternions=[0, 2]), "at least 4 apart"),
        (
            lambda: hx.simulate(ball(lambda t, x, v, spin: v), np.eye(13)[3], t1=1.0),
            r"or \(2,\) for a cone, and not \(3,\)",
        ),
    ],
)
def test_bad_bodies_are_refused(make, words):
    with pytest.raises((ValueError, hx.SimulationError), match=words):
        make()


@pytest.mark.slow
def test_a_cube_is_recovered_from_a_simulated_toss():
    die, names = (
        hx.models.die(friction=0.18, restitution=0.125),
        ("friction", "restitution", "edge"),
    )

    @jax.jit
    def places(values):
        params = dict(zip(names, values, strict=True))
        return (
            die.simulate(t1=0.35, h=None, params=params, save=np.linspace(0, 0.35, 30))
            .xs[:, :3]
            .ravel()
        )

    true = np.array([die.params[name] for name in names])
    fit = least_squares(
        lambda values: places(values) - places(true), true * [1.1, 0.9, 1.05], jax.jacfwd(places)
    )
    close(fit.x, true, 1e-6)


@pytest.mark.parametrize("t1", [1e2, 1e5, 1e8])
def test_a_far_horizon_does_not_move_a_stop(t1):
    p = PLAIN | {"mu": 0.6, "weight": G / 1.04**0.5, "y": 0.2 * G / 1.04**0.5}
    sol, dx, _ = derived(POINT, [0, 0, 0, 2, 0, 0], t1, p, "mu")
    close([times(sol)[1], *sol.xs[-1, :2]], [0.3898332961, 0.3564190136, 0.0649722160], VALUES)
    close(dx[:2], [-0.62797636, -0.24364581], SLOPES)
