"""Contact with friction, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import JUMP, RELEASE, REST, SLIDE, close, kinds, times

import hybrax as hx

G = 9.81
FLOOR = hx.Contact(
    lambda t, q, p: q[1],
    slip=lambda t, q, v, p: v[0] - p["radius"] * v[2],
    restitution=lambda p: p["e"],
    friction=lambda p: p["mu"],
    name="floor",
)
# A point, or with a radius a uniform disc.
DISC = hx.MechanicalSystem(
    lambda q, v, p: p["m"] * ((v[0] ** 2 + v[1] ** 2 + v[2] ** 2 / 2) / 2 - G * q[1]),
    [FLOOR],
    force=lambda t, q, v, u, p: jnp.array([p["push"] * t + p["pull"], p["lift"] * t, 0]),
)
PLAIN = {"m": 1, "radius": 0, "e": 0.5, "mu": 0.3, "push": 0, "pull": 0, "lift": 0, "z": 0, "v": 0}


def run(p, system=DISC, h=0.01):
    x0 = jnp.array([0, p["z"], 0, p["v"], 0, 0])
    return hx.simulate(system, x0, t1=4.0, h=h, params=p, throw=False)


@jax.jit
@lambda f: jax.jacfwd(f, has_aux=True)
def _derived(p):
    sol = run(p)
    return {"x": sol.xs[-1], "ts": sol.events.ts, "forces": sol.forces[:, 0]}, sol


def derived(**changes):
    slopes, sol = _derived(jax.tree.map(float, PLAIN | changes))
    assert sol.ok and not np.isfinite([*sol.stats.doubts.values()]).any(), sol.message
    return sol, slopes


def test_a_point_slides_to_a_stop():
    sol, d = derived(v=5)
    close(sol.xs[-1], [4.2473666327, 0, 0, 0, 0, 0], 1e-9)
    close(
        [d["x"]["v"][0], d["x"]["mu"][0], d["x"]["m"][0]], [1.6989466531, -14.1578887756, 0], 1e-9
    )
    close(sol.forces[np.array([0, 50, -1]), 0], [[G, -0.3 * G], [G, -0.3 * G], [G, 0]], 1e-12)
    close([d["forces"]["mu"][50], d["forces"]["m"][50]], [[0, -G], [G, -0.3 * G]], 1e-12)
    assert kinds(sol) == [REST, SLIDE] and sol.edge_names == ("floor", "floor: slip")
    close(d["ts"]["v"][1], 1 / (0.3 * G), 1e-12)


def test_a_point_bounces_past_zeno_and_slides_to_a_stop():
    sol, d = derived(v=5, z=1)
    close(sol.xs[-1], [4.5473666327, 0, 0, 0, 0, 0], 1e-8)
    close([d["x"][name][0] for name in ("mu", "z", "e")], [-13.1578887756, 0.3, 0], 1e-8)
    assert kinds(sol)[-3:] == [JUMP, REST, SLIDE]


@pytest.mark.slow
def test_so_it_does_with_chosen_steps_and_in_reverse_mode():
    def stop(p):
        x0 = jnp.array([0, p["z"], 0, p["v"], 0, 0])
        return hx.simulate(DISC, x0, t1=4.0, params=p, adjoint="reverse").xs[-1, 0]

    x, d = jax.value_and_grad(stop)(jax.tree.map(float, PLAIN | {"v": 5, "z": 1}))
    close([x, d["mu"], d["z"], d["e"]], [4.5473666327, -13.1578887756, 0.3, 0], 1e-8)


def test_a_pushed_point_breaks_away():
    sol, d = derived(push=1)
    close(sol.forces[:290, 0, 1], -sol.ts[:290], 1e-12)
    assert kinds(sol) == [REST, SLIDE, RELEASE]
    close([times(sol)[-1], d["ts"]["mu"][2]], [2.943, G], 1e-9)
    close([sol.xs[-1, 0], d["x"]["mu"][0]], [1.057**3 / 6, -G * 1.057**2 / 2], 1e-9)


def test_a_disc_comes_to_roll():
    sol, d = derived(v=3, radius=1)
    close([times(sol)[-1], sol.xs[-1, 3], sol.xs[-1, 5]], [1 / (0.3 * G), 2, 2], 1e-12)
    close([d["x"]["v"][3], d["ts"]["radius"][1]], [2 / 3, -4 / (0.9 * G)], 1e-12)


def exact_reversal(p):
    braking, gain = -p["pull"] + p["mu"] * G, -p["pull"] - p["mu"] * G
    return p["v"] ** 2 / (2 * braking) - gain * (4 - p["v"] / braking) ** 2 / 2


def test_a_slip_reverses():
    sol, d = derived(v=5, pull=-5)
    x, slopes = jax.value_and_grad(exact_reversal)({"v": 5.0, "pull": -5.0, "mu": 0.3})
    assert kinds(sol) == [REST, JUMP]
    close([sol.xs[-1, 0], *(d["x"][name][0] for name in slopes)], [x, *slopes.values()], 1e-10)


def test_a_point_is_lifted_off():
    sol, d = derived(lift=G / 2)
    assert kinds(sol)[-1] == RELEASE
    close([times(sol)[-1], sol.xs[-1, 1], d["x"]["m"][1]], [2, G * 8 / 12, -G * 8 / 3], 1e-9)


@pytest.mark.slow
def test_the_saltation_matrices_of_an_impact_a_reversal_and_a_stop():
    def matrix(event, **changes):
        p = jax.tree.map(float, PLAIN | {"v": 5} | changes)
        return hx.saltation(DISC, run(p), event, params=p)

    speed = (2 * G) ** 0.5
    bounce = matrix(0, z=1)[np.ix_([0, 1, 3, 4], [1, 4])]
    close(bounce, [[0.45, 0], [-0.5, 0], [-0.45 * G / speed, 0.45], [1.5 * G / speed, -0.5]], 1e-10)
    close(matrix(1, pull=-5)[3, 3], (5 - 0.3 * G) / (5 + 0.3 * G), 1e-12)
    close(np.diag(matrix(1))[::3], [1, 0], 1e-12)


@pytest.mark.slow
def test_a_stepper_gives_the_same_motion():
    p = jax.tree.map(float, PLAIN | {"v": 5, "z": 1})
    stepper = hx.stepper(DISC, h=0.01, params=p)
    state = jax.lax.fori_loop(
        0, 400, lambda _, s: stepper.step(s), stepper.init([0, 1, 0, 5, 0, 0])
    )
    close(state.x, [4.5473666327, 0, 0, 0, 0, 0], 1e-8)


@pytest.mark.slow
def test_a_switch_in_the_force_is_located():
    def stop(until):
        system = hx.MechanicalSystem(
            DISC.lagrangian,
            [hx.Contact(FLOOR.gap, slip=FLOOR.slip, friction=0.3)],
            force=lambda t, q, v, u, p: jnp.where(t < until, jnp.array([0.6 * G, 0, 0]), 0),
        )
        return run(jax.tree.map(float, PLAIN), system)

    close(
        jax.jvp(lambda t: stop(t).xs[-1, 0], (0.777,), (1.0,)),
        [0.3 * G * 0.777**2, 0.6 * G * 0.777],
        1e-10,
    )


def test_a_negative_gap_names_its_contact():
    sol = _derived(jax.tree.map(float, PLAIN | {"z": -0.1}))[1]
    assert sol.result == hx.Result.NEGATIVE_GAP and "The gap of 'floor' is negative" in sol.message


def test_no_mass_is_a_named_failure_and_so_is_a_bad_coefficient():
    assert _derived(jax.tree.map(float, PLAIN | {"m": 0}))[1].result == hx.Result.SINGULAR_MASS
    assert "between 0 and 1" in _derived(jax.tree.map(float, PLAIN | {"e": 2}))[1].message


@pytest.mark.slow
@pytest.mark.parametrize("e", [0.0, 0.5])
def test_the_relaxation_converges_at_first_order(e):
    @jax.jit
    @jax.value_and_grad
    def stop(mu, eps, e):
        p = jax.tree.map(float, PLAIN) | {"v": 5.0, "z": 1.0, "mu": mu, "e": e}
        return run(p, hx.relax(DISC, eps), 1e-4).xs[-1, 0]

    coarse, fine = (
        np.subtract(stop(0.3, eps, e), [4.5473666327, -13.1578887756]) for eps in (1e-2, 1e-3)
    )
    assert np.all(np.abs(fine) < [2e-3, 2e-2]) and abs(fine[0]) < abs(coarse[0]) / 5


STACK = hx.MechanicalSystem(
    lambda q, v, p: jnp.sum(v**2 / 2 - p["g"] * q),
    [hx.Contact(lambda t, q, p: jnp.diff(q, prepend=-1.0) - 1, restitution=lambda p: p["e"])],
)


def stack(q, v, g, e):
    return hx.simulate(STACK, np.r_[q, v], t1=20.0, h=0.01, params={"g": g, "e": e}, save="final")


@pytest.mark.slow
def test_one_ball_strikes_nine():
    sol = stack(np.r_[0.5, 2 + np.arange(9)], np.eye(10)[0], 0.0, 0.0)
    close(sol.xs[-1, 10:], 0.1, 1e-13)
    assert kinds(sol) == [JUMP]


@pytest.mark.parametrize("e", [0.0, 0.5, 0.8])
@pytest.mark.parametrize("spacing", [1.0, 1.1])
def test_ten_balls_come_to_rest_in_a_stack(e, spacing):
    sol = stack(0.3 + spacing * np.arange(10), np.zeros(10), G, e)
    close(sol.xs[-1], np.r_[np.arange(10), np.zeros(10)], 1e-10)
    close(sol.forces[-1], np.c_[G * np.arange(10, 0, -1), np.zeros(10)], 1e-10)


def rods(q, v, p):
    m22, coupling = 1 / 3, jnp.cos(q[1])
    kinetic = (5 / 3 + coupling) * v[0] ** 2 + (2 * m22 + coupling) * v[0] * v[1] + m22 * v[1] ** 2
    return (kinetic + 3 * jnp.cos(q[0]) + jnp.cos(q[0] + q[1])) / 2


PENDULUM = hx.MechanicalSystem(rods, [hx.Contact(lambda t, q, p: q[1], restitution=lambda c: c)])


@pytest.mark.parametrize(
    ("angles", "c", "events", "last"),
    [
        (
            (25, 35),
            0.5,
            (1.0978970747, 4.0969894, 5.61038664),
            (-0.3064464204, 0.0260789636, -0.3032809925, -0.4003659886),
        ),
        (
            (25, 35),
            0.0,
            (1.0978970747, 2.4666703, 5.62101911),
            (-0.2975654505, 0, -0.4407943909, 0),
        ),
        (
            (20, 2),
            0.0,
            (1.9402436466, 1.9402436466, 5.50231933),
            (-0.220327056, 0, -0.232763337, 0),
        ),
    ],
)
def test_the_double_pendulum_from_its_lagrangian(angles, c, events, last):
    sol = hx.simulate(PENDULUM, [*np.radians(angles), 0, 0], t1=10.0, params=c, rtol=1e-11)
    ts, found = times(sol), np.array(kinds(sol))
    close([ts[0], ts[found == RELEASE][0]], events[::2], 1e-8)
    close(ts[found == REST][0], events[1], 1e-5)
    close(sol.xs[-1], last, 1e-8)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: hx.Contact(FLOOR.gap, friction=0.3), ValueError, "needs slip="),
        (lambda: hx.Contact(FLOOR.gap, restitution=1.5), ValueError, "between 0 and 1"),
        (lambda: hx.Contact(FLOOR.gap, slip=FLOOR.slip, friction=-1), ValueError, "not negative"),
        (lambda: hx.Contact(1.0), TypeError, "gap of a contact must be a function"),
        (lambda: hx.MechanicalSystem(rods, FLOOR), TypeError, "list of contacts"),
        (lambda: hx.simulate(PENDULUM, [1.0, 0, 0], t1=1.0), ValueError, "x0 has 3 entries"),
        (lambda: pendulum(slip=lambda t, q, v, p: abs(v[0])), ValueError, "affine in v"),
        (
            lambda: pendulum(slip=lambda t, q, v, p: v[None]),
            ValueError,
            "2 entries, but its gap has 1",
        ),
        (lambda: pendulum(slip=lambda t, q, p: q), TypeError, r"arguments \(t, q, v, p\)"),
    ],
)
def test_bad_mechanisms_are_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()


def pendulum(**contact):
    system = hx.MechanicalSystem(rods, [hx.Contact(FLOOR.gap, **contact)])
    return hx.simulate(system, np.ones(4), t1=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("mass", [30.0, 1e2, 1e5])
def test_an_inelastic_collapse_ends_as_a_plastic_impact(mass):
    """A light ball rattles between two heavy ones, infinitely often before they meet."""
    row = hx.MechanicalSystem(
        lambda q, v, m: jnp.array([m, 1, m]) @ v**2 / 2,
        [hx.Contact(lambda t, q, p: jnp.diff(q), restitution=0.3)],
    )
    sol = hx.simulate(row, [-1.0, 0, 2, 1, 0, 0], t1=9.0, params=mass)
    close(sol.xs[-1, 3:], mass / (2 * mass + 1), 1e-9)
