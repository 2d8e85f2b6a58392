"""The equations of the built-in models, integrated by SciPy and checked against known figures."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support.smooth import DECAY, rk4_factor

import hybrax as hx
from hybrax import models
from hybrax._model.binding import bind
from hybrax._model.systems import described
from hybrax._simulate.states import flattened

NAMES = [name for name in models.__all__ if name != "Example"]


@pytest.mark.parametrize("name", NAMES)
def test_a_model_survives_pickling(name):
    example = getattr(models, name)()
    copy = pickle.loads(pickle.dumps(example))

    def callbacks(example):
        leaves = jax.tree.leaves((example.system, example.control, example.params, example.x0))
        return [repr(leaf) for leaf in leaves]

    assert callbacks(copy) == callbacks(example)


def flow(example, mode, x, t1, t0=0.0, **options):
    field = jax.jit(example.system.modes[mode])
    control = jax.jit(example.control.__call__) if example.control else lambda t: None
    options |= {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}
    return solve_ivp(lambda t, x: field(t, x, control(t), example.params), (t0, t1), x, **options)


def next_jump(example, x, t1, edge=0):
    """The time at which `edge` first fires from `x`, and the state after it."""
    edge, p = example.system.edges[edge], example.params

    def guard(t, x):
        return float(edge.guard(t, x, p))

    guard.direction = 1
    run = flow(example, edge.source, x, t1, events=guard)
    for t, x in zip(run.t_events[0], run.y_events[0], strict=True):
        if edge.enabled is None or edge.enabled(t, x, p):
            return t, np.asarray(x if edge.reset is None else edge.reset(t, x, p))
    raise AssertionError(f"{edge.name} does not fire.")


@pytest.mark.parametrize("name", NAMES)
def test_example_is_complete(name):
    example, again = getattr(models, name)(), getattr(models, name)()
    assert example.system is again.system and example.params is not again.params
    assert all(type(value) in (float, np.ndarray) for value in example.params.values())
    system, x0, layout = flattened(example.system, example.x0, example.params, example.control)
    assert len(set(example.labels or layout.labels)) == len(x0) and 0 < example.h < example.t1
    assert all(edge.name for edge in getattr(example.system, "edges", ()))
    for dtype in (np.float32, np.float64):
        model = bind(described(system), x0.astype(dtype), example.params, example.control)
        assert example.mode in (None, *model.mode_names)
    with pytest.raises(TypeError, match="Unknown parameter 'nonsense'. The parameters are"):
        getattr(models, name)(nonsense=1)


def test_bouncing_ball():
    t, x = next_jump(models.bouncing_ball(g=2, c=0.25), [4, 0], 3)
    assert_allclose([t, *x], [2, 0, 1], atol=1e-11)


def test_double_pendulum_first_impact():
    example = models.double_pendulum()
    assert next_jump(example, example.x0, 1.2)[0] == pytest.approx(1.0978970747, abs=1e-10)


def rod_energy(x, p):
    """From the motion of each rod's centre, and its spin about it."""
    (upper, lower), (w1, w2) = (x[0], x[0] + x[2]), (x[1], x[1] + x[3])
    centre = p["L1"] * w1 * np.exp(1j * upper) + p["L2"] / 2 * w2 * np.exp(1j * lower)
    kinetic = p["m1"] * (p["L1"] * w1) ** 2 / 3
    kinetic += p["m2"] * (abs(centre) ** 2 + (p["L2"] * w2) ** 2 / 12)
    depth = (p["m1"] / 2 + p["m2"]) * p["L1"] * np.cos(upper)
    depth += p["m2"] * p["L2"] / 2 * np.cos(lower)
    return kinetic / 2 - p["g"] * depth


def test_elastic_double_pendulum_keeps_its_energy_for_any_rods():
    example = models.double_pendulum(m1=2, m2=0.7, L1=0.8, L2=1.3, g=3, c=1)
    _, x = next_jump(example, example.x0, 2)
    assert x[3] > 0.1
    assert_allclose(rod_energy(x, example.params), rod_energy(example.x0, example.params), 1e-10)


def test_rimless_wheel_rolls_on_tedrakes_orbit_and_mirrors_uphill():
    start = np.array([0.08 - math.pi / 8, 1.0954628396])
    for sign, edge in ((1, 0), (-1, 1)):
        t, x = next_jump(models.rimless_wheel(gamma=sign * 0.08), sign * start, 1.2, edge)
        assert_allclose([t, *x], [1.0345498114, *sign * start], atol=1e-9)


def test_compass_gait_walks_on_its_orbit():
    start = [-0.2187746180, 0.3237746180, 1.0928668106, 0.3761345935]
    t, x = next_jump(models.compass_gait(), start, 0.8)
    assert_allclose([t, *x], [0.7344606213, *start], atol=5e-9)


def test_relay_is_its_matrices():
    example, x = models.relay(), np.array([0.3, -0.7, 1.1])
    A = np.array([[-3, 1, 0], [-3, 0, 1], [-1, 0, 0]])
    for edge, sign in zip(example.system.edges, (1, -1), strict=True):
        field = example.system.modes[edge.source](0.0, x, None, example.params)
        assert_allclose(field, A @ x - sign * np.array([1, -2, 1]), rtol=1e-14)
        assert edge.guard(0.0, x, example.params) == -sign * x[0]


def test_buck_converter_returns_to_its_orbit_on_the_clock():
    example, start = models.buck_converter(), [12.0221650235, 0.6064810248]
    t, x = next_jump(example, start, 0.99 * example.period)
    assert_allclose(flow(example, "on", x, example.period, t).y[:, -1], start, atol=1e-9)
    switch_off = example.system.edges[1].guard
    before, after = (switch_off(k * example.period, start, example.params) for k in (0.999, 1.001))
    assert before < 0 < after


def test_three_masses_is_stewarts_equations():
    example, (x, s) = models.three_masses(), np.split(np.random.default_rng(0).normal(size=9), [6])
    K = np.array([[-2, 1, 0], [1, -2, 1], [0, 1, -1]])
    force = K @ x[:3] - x[3:] - 0.3 * s + [0, 0, 10 * math.cos(0.4 * math.pi)]
    assert_allclose(example.system.field(0.4, x, None, example.params, s), [*x[3:], *force])
    assert_allclose(example.system.surfaces(0.4, x, example.params), x[3:])


def test_two_discs_exchange_their_normal_velocities():
    example = models.two_discs()
    t, x = next_jump(example, example.x0, 0.75)
    assert t == pytest.approx(math.sqrt((1 - 0.4 / math.sqrt(2)) / 1.5), abs=1e-11)
    assert_allclose(x[4:], [0, 0, 3 * t, 3 * t], atol=1e-11)
    glancing = example.system.edges[0].reset(
        t, np.array([0, 0, 0.4, 0, 1, 2, -3, 4]), example.params
    )
    assert_allclose(glancing[4:], [-3, 2, 1, 4])


def test_friction_block_comes_to_rest_at_one():
    example = models.friction_block()
    assert_allclose(flow(example, "forward", example.x0, 2).y[:, -1], [1, 0], atol=1e-11)
    assert example.system.modes["backward"](0.0, [0, -2], [0.25], example.params)[1] == 1.25


def test_overrides_become_floats_and_may_be_traced():
    assert type(models.bouncing_ball(c=1).params["c"]) is float
    assert jax.grad(lambda gamma: models.rimless_wheel(gamma=gamma).x0[0])(0.1) == 1


def test_arguments_of_simulate_replace_the_examples_own():
    example = models.Example(DECAY, x0=[1], t1=1.0, h=0.5, params={"k": 1.0, "spare": 0.0})
    assert_allclose(example.simulate().xs[:, 0], rk4_factor(-0.5) ** np.arange(3))
    sol = example.simulate(x0=[3], t1=4.0, steps=2, params={"k": 0.1})
    assert isinstance(sol, hx.Solution) and example.params["k"] == 1
    assert_allclose(sol.xs[:, 0], 3 * rk4_factor(-0.2) ** np.arange(3))
    with pytest.raises(TypeError, match="Unknown parameter 'K'"):
        example.simulate(params={"K": 2.0})


def test_sampled_control():
    example, x = models.sampled_control(), np.array([0.6, 0.0])
    for _ in range(30):
        torque = np.clip(-4 * x[0] - 2 * x[1], -0.8, 0.8)
        x = solve_ivp(
            lambda t, x, torque=torque: [x[1], np.sin(x[0]) + torque],
            (0, 0.1),
            x,
            rtol=1e-12,
            atol=1e-13,
        ).y[:, -1]
    sol = example.simulate(t1=3.0)
    assert_allclose([sol.xs["angle"][-1], sol.xs["rate"][-1]], x, atol=1e-8)
    assert sol.xs["torque"].min() == -0.8


def spike_times(p, t1):
    """Each neuron's spikes, by SciPy."""
    crossings = [lambda t, x, i=i: x[i] - 1 for i in range(3)]
    for crossing in crossings:
        crossing.terminal, crossing.direction = True, 1

    def leak(t, x):
        return np.append((p["drive"] + x[3:] - x[:3]) / p["membrane"], -x[3:] / p["synapse"])

    t, x, spikes = 0, np.zeros(6), [[], [], []]
    while (
        arc := solve_ivp(leak, (t, t1), x, "DOP853", events=crossings, rtol=1e-12, atol=1e-13)
    ).status:
        t, x = arc.t[-1], arc.y[:, -1]
        i = x[:3].argmax()
        spikes[i].append(t)
        x[i], x[3:] = 0, x[3:] + p["weights"][i]
    return spikes


@pytest.mark.slow
def test_the_weights_of_a_spiking_network_are_fitted_to_its_spike_times():
    example, synapses = models.spiking_network(), ([0, 1, 2], [1, 2, 0])
    wanted = np.ravel([ts[:2] for ts in spike_times(example.params, 40.0)])

    def misses(w):
        log = example.simulate(params={"weights": jnp.zeros((3, 3)).at[synapses].set(w)}).events
        own = [jnp.nonzero(log.index == i, size=2)[0] for i in range(3)]
        return (log.ts[jnp.concatenate(own)] - wanted,) * 2

    w, linearised = np.array([1.8, 2.4, -0.2]), jax.jit(jax.jacfwd(misses, has_aux=True))
    for _ in range(10):
        w = w - np.linalg.lstsq(*linearised(w))[0]
    assert_allclose(w, example.params["weights"][synapses], atol=1e-6)


@pytest.mark.slow
def test_the_hopper_hops_forwards():
    sol = models.hopper().simulate()
    assert np.sum(sol.events.kinds == 0) >= 6 and 4 < sol.xs[-1, 0] < 6
    assert sol.xs[:, 1].min() > 0.6 and np.abs(sol.xs[:, 2]).max() < 0.3
