"""Chosen steps pass over no pulse in time, however narrow."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybrax as hx
from hybrax._model.intervals import enclosed
from hybrax._model.switches.graph import TIME
from hybrax._model.traced import Traced

# Each is a function of z = (t − centre) / width, with its integral over z.
SHAPES = {
    "bell": (lambda z: jnp.exp(-(z**2)), math.pi**0.5),
    "density": (jax.scipy.stats.norm.pdf, 1),
    "two edges": (lambda z: jnp.tanh(z + 1) - jnp.tanh(z - 1), 4),
    "two sigmoids": (
        lambda z: jax.nn.sigmoid(z + 9) * jax.nn.sigmoid(9 - z),
        18 / (1 - math.exp(-18)),
    ),
    "error functions": (lambda z: jax.lax.erf(z) - jax.lax.erf(z - 3), 6),
    "rational": (lambda z: (1 + z * z) ** -4, 5 * math.pi / 16),
    "power of ten": (lambda z: 10.0 ** -(z**2), (math.pi / math.log(10)) ** 0.5),
}


def test_every_shape_is_met_wherever_it_lies():
    def field(t, x, u, p):
        zs = (t - p[0]) / p[1]
        return jnp.stack([shape(z) for (shape, _), z in zip(SHAPES.values(), zs, strict=True)])

    rng, areas = np.random.default_rng(0), np.array([area for _, area in SHAPES.values()])
    for _ in range(100):
        centres, widths = rng.uniform(20, 80, len(areas)), 10 ** rng.uniform(-6, -1, len(areas))
        sol = hx.simulate(field, 0 * areas, t1=100.0, params=(centres, widths), save="final")
        assert_allclose(sol.xs[-1] / widths, areas, rtol=1e-6)


TENTS = {
    "by abs": lambda z: jnp.maximum(0, 1 - jnp.abs(z)),
    "by ramps": lambda z: jax.nn.relu(z + 1) - 2 * jax.nn.relu(z) + jax.nn.relu(z - 1),
}


@pytest.mark.parametrize("tent", TENTS.values(), ids=TENTS)
def test_more_tents_than_can_be_located(tent):
    def field(t, x, u, p):
        return jnp.sum(tent((t - p[0]) / p[1]))

    rng = np.random.default_rng(0)
    centres, widths = rng.uniform(1, 99, 150), 10 ** rng.uniform(-2.5, -1, 150)
    sol = hx.simulate(field, 0.0, t1=100.0, params=(centres, widths), save="final")
    assert_allclose(sol.xs[-1], widths.sum(), rtol=1e-7)


def test_the_kinks_of_a_network_in_time_are_left_to_step_control():
    network = eqx.nn.MLP(1, 1, 160, 2, key=jax.random.key(0))
    sol = hx.simulate(lambda t, x, u, p: p(t[None]) - x, 0.0, t1=3.0, params=network, save="final")
    assert sol.stats.steps < 1000  # Bisecting for each kink takes over 30,000.


def test_a_guard_meets_each_pulse_of_a_train():
    counter = hx.HybridSystem(
        {"run": lambda t, x, u, p: 0 * x},
        [
            hx.Edge(
                "run", "run", hx.When(lambda t, x, p: jnp.sin(t) ** p > 0.5), lambda t, x, p: x + 1
            )
        ],
    )
    for power in 2 * np.round(10 ** np.random.default_rng(0).uniform(1, 8, 50)):
        sol = hx.simulate(counter, 0.0, t1=100 * np.pi, params=power, save="final")
        assert sol.xs[-1, 0] == 100, power


def test_a_state_at_zero_waits_for_a_smooth_edge():
    def field(t, x, u, p):
        return 1 + jnp.tanh((t - 30) / p)

    for width in np.logspace(-6, 0, 20):
        sol = hx.simulate(field, 0.0, t1=100.0, params=width, save="final")
        assert_allclose(sol.xs[-1], 140, rtol=1e-8)
        assert sol.stats.steps < 200


def test_a_smooth_signal_costs_no_steps():
    def steps(wrap):
        def field(t, x, u, p):
            return jnp.exp(jnp.sin(wrap(t, x))) / (2 + jnp.cos(wrap(t, x))) - x

        return hx.simulate(field, 0.0, t1=50.0, save="final").stats.steps

    # What reads the state is not a function of time alone, and so is not bounded.
    assert steps(lambda t, x: t) == steps(lambda t, x: t + 1e-300 * x[0])


@pytest.mark.slow
def test_a_synapse_opens_after_each_reset():
    def field(t, x, u, p):
        s = (t - x["last"]) / p
        return {"charge": s * jnp.exp(-s), "last": None}

    spikes = hx.Edge("on", "on", hx.At([10.0, 30.0, 70.0]), lambda t, x, p, i: x | {"last": t})

    def charge(tau):
        x0, system = {"charge": 0.0, "last": 0.0}, hx.HybridSystem({"on": field}, [spikes])
        return hx.simulate(system, x0, t1=100.0, params=tau, save="final").xs["charge"][-1]

    assert_allclose(jax.value_and_grad(charge)(1e-5), [4e-5, 4], rtol=1e-6)


WEIGHTS = np.array([[1.0, -2.0], [0.5, 3.0]])


@pytest.mark.parametrize(
    "function",
    [
        lambda t: jnp.sin(3 * t) * jnp.cos(t) - t,
        lambda t: (t - 1) ** 2 + (t + 1) ** 3 + (t * t + 1) ** -1 - jnp.abs(t),
        lambda t: jnp.cosh(t) / (2 + jnp.sin(t)) + jnp.square(t) ** 1.5 + t**4.0 + 0.5**t,
        lambda t: WEIGHTS @ jnp.stack([t, -jnp.exp(t)]),
        lambda t: jnp.maximum(-t, jnp.tanh(t)).sum() + 1 / t,
    ],
)
def test_an_interval_holds_every_value(function):
    graph = Traced(function, jax.ShapeDtypeStruct((), float)).graph((TIME,))

    def bounds(low, high):
        intervals = {i: (jnp.asarray(c),) * 2 for i, c in graph.constants.items()}
        intervals[graph.inputs[0]] = low, high
        for node in graph.nodes:
            results = enclosed(node, [intervals[i] for i in node.inputs])
            intervals.update(zip(node.outputs, results, strict=True))
        return *intervals[graph.output], jax.vmap(function)(jnp.linspace(low, high, 50))

    rng = np.random.default_rng(0)
    starts = rng.uniform(-4, 4, 300)
    low, high, values = jax.jit(jax.vmap(bounds))(starts, starts + 10 ** rng.uniform(-3, 1, 300))
    slack = 1e-12 * np.abs(values).max(1)
    assert np.all((low <= values.min(1) + slack) & (high >= values.max(1) - slack))
    assert np.median(high - low) < 10 * np.median(np.ptp(values, axis=1))
