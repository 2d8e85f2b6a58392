"""Random planar bodies, and classical problems of rigid bodies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image
from scipy.optimize import least_squares
from support.runs import JUMP, RELEASE, close, kinds, times
from support.stepping import stepped
from trials.families.stacks import BOXES
from trials.families.walkers import BEFORE_STRIKE, BODIES, KNEED
from trials.registry import TRIALS

import hybrax as hx

G = 9.81


def arms(q, p):
    cos, sin = jnp.cos(q[2]), jnp.sin(q[2])
    return (p["points"] @ jnp.array([[cos, sin], [-sin, cos]])).T


def kinetic(v, p):
    return (v[..., 0] ** 2 + v[..., 1] ** 2 + p["inertia"] * v[..., 2] ** 2) / 2


def heights(t, q, p):
    return q[1] + arms(q, p)[1]


BODY = hx.MechanicalSystem(
    lambda q, v, p: kinetic(v, p) + p["gravity"] @ q[:2],
    [
        hx.Contact(
            heights,
            slip=lambda t, q, v, p: v[0] - v[2] * arms(q, p)[1],
            restitution=lambda p: p["e"],
            friction=lambda p: p["mu"],
        )
    ],
)


def run(x0, p, t1):
    return hx.simulate(BODY, np.array(x0, float), t1=t1, params=p, throw=False, max_events=5000)


def thrown(seed):
    random = np.random.default_rng(seed)
    angles = np.pi / 2 * (np.arange(4) + random.uniform(-0.3, 0.3, 4))
    slope = random.uniform(-0.3, 0.3)
    p = {
        "points": np.c_[np.cos(angles), np.sin(angles)] * random.uniform(0.3, 0.6, (4, 1)),
        "inertia": random.uniform(0.06, 0.2),
        "gravity": -G * np.array([np.sin(slope), np.cos(slope)]),
        "e": float(random.choice([0, random.uniform(0, 0.7)])),
        "mu": random.uniform(0, 0.9),
    }
    return np.r_[0, 0.8, random.uniform(-3, 3), random.normal(size=3) * [2, 1, 4]], p


@pytest.mark.parametrize("seed", range(30))
def test_a_thrown_body_obeys_the_laws_of_contact(seed):
    x0, p = thrown(seed)
    sol = jax.tree.map(np.asarray, run(x0, p, 4.0))
    assert sol.ok, sol.message
    normal, tangential = sol.forces.transpose(2, 0, 1)
    gaps = jax.vmap(heights, (None, 0, None))(0, sol.xs[:, :3], p)
    assert gaps.min() > -1e-9 and np.abs(gaps * normal).max() < 1e-8
    assert normal.min() > -1e-9 and np.all(np.abs(tangential) <= p["mu"] * normal + 1e-9)
    energy = kinetic(sol.xs[:, 3:], p) - sol.xs[:, :2] @ p["gravity"]
    gains = sol.ts[1:][np.diff(energy) > 1e-6]
    assert not len(gains) or sol.stats.doubts["energy"] <= gains[0]


def test_a_time_stepper_converges_to_the_motion():
    """Its error is of first order, with a factor that depends on where in a step each impact is."""

    def errors(x0, p):
        ours = run(x0, p, 1.0).xs[-1]
        return [np.abs(stepped(x0, **p, t1=1.0, h=h) - ours).max() for h in (4e-3, 1e-4)]

    coarse, fine = np.transpose([errors(*thrown(seed)) for seed in range(5)])
    assert fine.max() < 0.02 and np.prod(coarse / fine) ** (1 / 5) > 10


def block(width, height, **others):
    points = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * [width, height] / 2
    plain = {"inertia": (width**2 + height**2) / 12, "gravity": np.array([0, -G]), "e": 0.0}
    return plain | {"points": points} | others


def test_housners_block_rocks_to_rest():
    height = 0.15 * np.sin(0.2) + 0.5 * np.cos(0.2)
    sol = run([0, height, 0.2, 0, 0, 0], block(0.3, 1.0, mu=1.0), 5.0)
    first = kinds(sol).index(JUMP)
    close(sol.events.after[first, 5] / sol.events.before[first, 5], 1 - 1.5 * 0.09 / 1.09, 1e-12)
    close(sol.xs[-1, 1:], [0.5, 0, 0, 0, 0], 1e-12)
    close(sol.forces[-1, :, 0], [G / 2, G / 2, 0, 0], 1e-9)


def test_a_block_that_lands_flat_stays_flat():
    sol = run([0, 1.5, 0, 0, 0, 0], block(0.3, 1.0, mu=1.0, e=0.5), 5.0)
    close(sol.xs[:, np.array([0, 2, 3, 5])], 0, 1e-12)
    assert 0 < 3 * (2 / G) ** 0.5 - times(sol)[-1] < 1e-4


def test_a_block_on_a_slope_sticks_or_slides_whatever_share_each_corner_takes():
    for slope, expected in (0.46, 0), (0.47, G * (np.sin(0.47) - 0.5 * np.cos(0.47)) / 2):
        gravity = G * np.array([np.sin(slope), -np.cos(slope)])
        sol = run([0, 0.2, 0, 0, 0, 0], block(1.0, 0.4, mu=0.5, gravity=gravity), 1.0)
        close(sol.xs[-1, 0], expected, 1e-12)
        close(sol.forces[-1].sum(0), [-gravity[1], 2 * expected - gravity[0]], 1e-12)


def rod(**others):
    return block(2.0, 0.0, **others) | {"points": np.array([[-1.0, 0], [1, 0], [0, 0], [0, 0]])}


@pytest.mark.parametrize(("angle", "rate"), [(1.1, 0.0), (0.6, 3.0)])
def test_painleves_rod_jams_and_goes_on(angle, rate):
    sol = run([0, np.sin(angle), angle, -8, rate * np.cos(angle), rate], rod(mu=2.0), 0.6)
    jam = kinds(sol).index(JUMP)
    assert sol.ok and sol.stats.doubts["painleve"] == times(sol)[jam]
    # It jams where the normal force no longer lifts the tip, or at once if that is past.
    before, after = sol.events.before[jam], sol.events.after[jam]
    close(before[2], max(angle, (np.arctan(1 / 2) + np.arcsin(5 / 45**0.5)) / 2), 1e-4)
    # The tip stops, and the impulse on it has no moment about it.
    sin, cos = np.sin(before[2]), np.cos(before[2])
    spin = (before[5] / 3 - sin * before[3] + cos * before[4]) / (4 / 3)
    close(after[3:], [-sin * spin, cos * spin, spin], 1e-9)


def test_an_impact_that_gains_energy_says_so():
    """Newton's law with friction that reverses the slip, as Kane found."""
    x0, p = np.array([0, np.sin(0.8), 0.8, 0.5, -1.0, 0]), rod(mu=2.0, e=1.0)
    with pytest.warns(hx.AccuracyWarning, match="gains energy"):
        sol = hx.simulate(BODY, x0, t1=0.01, params=p, max_events=5000)
    assert kinetic(sol.events.after[0, 3:], p) > kinetic(x0[3:], p)


@pytest.mark.slow
def test_a_ladder_leaves_the_wall_at_two_thirds_of_its_height():
    ladder = hx.MechanicalSystem(
        lambda q, v, p: kinetic(v, {"inertia": 1 / 3}) - G * q[1],
        [hx.Contact(lambda t, q, p: jnp.array([q[1] - jnp.sin(q[2]), q[0] - jnp.cos(q[2])]))],
    )
    sol = hx.simulate(ladder, [np.cos(1), np.sin(1), 1, 0, 0, 0], t1=0.6, rtol=1e-11)
    assert kinds(sol)[2] == RELEASE and sol.events.index[2] == 1
    close(sol.events.before[2, 1], 2 / 3 * np.sin(1), 1e-9)


@pytest.mark.slow
def test_a_moving_table_drags_a_point_and_then_throws_it():
    table = hx.Contact(
        lambda t, q, p: q[1] - p * jnp.sin(10 * t), slip=lambda t, q, v, p: v[0] - 1, friction=0.2
    )
    system = hx.MechanicalSystem(lambda q, v, p: v @ v / 2 - G * q[1], [table])

    def thrown(size):
        log = hx.simulate(
            system, jnp.array([0, 0, 0, 10 * size]), t1=0.2, h=1e-3, params=size
        ).events
        return jnp.array([log.ts[1], log.before[1, 2]])

    def exact(size):
        t = jnp.arcsin(G / (100 * size)) / 10
        return jnp.array([t, 0.2 * (G * t + 10 * size * (jnp.cos(10 * t) - 1))])

    close(*(jax.jvp(f, (0.2,), (1.0,)) for f in (thrown, exact)), 1e-9)


@pytest.mark.slow
def test_friction_and_restitution_are_recovered_from_noisy_samples_of_the_box():
    box, ts = hx.models.tumbling_box(), np.linspace(0.05, 1.5, 60)

    @jax.jit
    @lambda f: jax.jacfwd(f, has_aux=True)
    def poses(z):
        sol = box.simulate(params={"friction": z[0], "restitution": z[1]}, save=ts, throw=False)
        return (sol.xs[:, :3].ravel(),) * 2

    seen = poses(np.array([0.5, 0.3]))[1] + 0.005 * np.random.default_rng(0).normal(size=180)
    fit = least_squares(lambda z: poses(z)[1] - seen, [0.35, 0.2], lambda z: poses(z)[0], (0, 1))
    close(fit.x, [0.5, 0.3], 0.01)


def test_an_animation_plays_in_a_notebook_and_saves_as_a_gif(tmp_path):
    box = hx.models.tumbling_box()
    sol = run(box.x0, block(0.6, 0.4, mu=0.5, e=0.3), 2.0)
    film = hx.plot.animate(sol, box.draw, fps=2)
    film.save(tmp_path / "box.gif")
    assert Image.open(tmp_path / "box.gif").n_frames == 4 and "<script" in film._repr_html_()
    with pytest.raises(TypeError, match=r"function \(ax, t, x\)"):
        hx.plot.animate(sol, None)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 150, 299])
def test_a_heel_that_strikes_together_with_a_knee_is_a_doubt(k):
    x0 = BEFORE_STRIKE * np.repeat([1, 1 + 1e-12 * k], 6)
    x0[:2] += [0.05 * k, 1e-9 * k]
    sol = hx.simulate(KNEED, x0, t1=0.3, params={"friction": 0.4}, throw=False)
    assert sol.ok and sol.stats.doubts["order"] < 1e-6


@pytest.mark.slow
def test_a_step_that_ends_on_the_pole_of_a_jam_is_refused():
    """The forces there are 1e19, and their rounding is no excuse for the step's error."""
    p = TRIALS["kneed/rough"].inputs(3, 825)
    assert "gains energy" not in BODIES.lawful(p).reasons


@pytest.mark.parametrize("name", ["die", "billiard_ball", "kneed_walker"])
def test_each_model_in_contact_is_animated(name, tmp_path):
    model = getattr(hx.models, name)()
    size = len(model.x0)
    drift = hx.simulate(lambda t, x, u, p: np.eye(size)[0] + 0 * x, model.x0, t1=0.5, steps=2)
    hx.plot.animate(drift, model.draw, fps=1).save(tmp_path / "film.gif")
    assert Image.open(tmp_path / "film.gif").n_frames == 2  # Equal frames would be merged.


@pytest.mark.slow
def test_a_clatter_on_several_corners_is_followed_as_far_as_one_on_a_single_corner():
    """A box strikes this stack just before that ends. An earlier cut changes its spin by 0.03."""
    p = TRIALS["boxes/differences"].inputs(5, 39)
    with jax.numpy_dtype_promotion("standard"):  # Its corners are complex numbers.
        usual, tight = (BOXES.simulate(p, rtol=rtol).xs[-1] for rtol in (1e-8, 1e-12))
    close(usual, tight, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("member", "doubted"), [(20, False), (109, False), (324, True)])
def test_a_hard_clatter_does_not_depend_on_the_tolerance_or_says_so(member, doubted):
    """In the first a hard impact falls among the last bounces. The others are near a collapse."""
    p = TRIALS["boxes/differences"].inputs(0, member)
    with jax.numpy_dtype_promotion("standard"):
        usual, tight = (BOXES.simulate(p, rtol=rtol) for rtol in (1e-8, 1e-12))
    if doubted:
        assert np.isfinite(usual.stats.doubts["order"])
    else:
        close(usual.xs[-1], tight.xs[-1], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("member", [203, 870])
def test_a_soft_impact_on_a_fast_slip_has_its_friction_against_that(member):
    """The search starts from a corner that sticks, with impulses that are far too large."""
    _, found = next(TRIALS["die/floor"].members(8, "full", member))
    assert found.value.value == "right", found
