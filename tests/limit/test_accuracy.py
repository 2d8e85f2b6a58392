"""Steep, stiff and singular problems: right with a tolerance, and right or warned of on a grid."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import close

import hybrax as hx


def single(field, *edges):
    return hx.HybridSystem({"a": field}, edges)


def source(t):
    return 10 * jnp.sin(100 * jnp.pi * t)


def neuron(t, v, u, current):
    return (-(v + 70) + 2 * jnp.exp((v + 50) / 2) + current) / 20


def tank(root):
    return single(lambda t, y, u, c: -c * root(y), hx.Edge("a", None, lambda t, y, c: -y[0]))


RECTIFIER = hx.HybridSystem(
    {
        "off": lambda t, v, u, R: -10 * v,
        "on": lambda t, v, u, R: 1000 * (source(t) - v) / R - 10 * v,
    },
    [
        hx.Edge("off", "on", lambda t, v, R: source(t) - v[0]),
        hx.Edge("on", "off", lambda t, v, R: v[0] - source(t)),
    ],
)
TANKS = hx.SwitchedSystem(
    lambda t, x, u, p, s: p * s[0] * jnp.sqrt(jnp.abs(x[0] - x[1])) * jnp.array([-1.0, 1.0]),
    lambda t, x, p: x[0] - x[1],
)
FULLER = hx.SwitchedSystem(
    lambda t, x, u, p, s: jnp.array([x[1], -s[0]]), lambda t, x, p: x[0] + p * x[1] * jnp.abs(x[1])
)
STIFF = single(lambda t, x, u, k: -k * (x - jnp.cos(t)))
SPIKE = single(neuron, hx.Edge("a", None, lambda t, v, p: v[0]))
DRAINED = 4 * 2**0.5, -8 * 2**0.5

# The system, x0, t1, the parameter, a coarse step, the end and its derivative, and their accuracy.
# A run that an edge ends gives its time.
CASES = {
    "stiff": (STIFF, [1.0], 2.0, 300.0, 0.01, (-0.4131112550, -1.01338e-5), 1e-6),
    "neuron": (SPIKE, [-70.0], 30.0, 50.0, 0.01, (14.0741614447, -0.3538090485), 1e-6),
    "rectifier": (RECTIFIER, [0.0], 0.1, 0.03, 1e-4, (8.61105786, -0.025505), 1e-6),
    "tank": (tank(jnp.sqrt), [2.0], 9.0, 0.5, 0.1, DRAINED, 1e-3),
    "clipped tank": (
        tank(lambda y: jnp.sqrt(jnp.maximum(y, 0))),
        [2.0],
        9.0,
        0.5,
        0.1,
        DRAINED,
        1e-3,
    ),
    "two tanks": (TANKS, [2.0, 1.0], 5.0, 0.45, 0.1, (1.5, 0), 1e-3),
    "switching curve": (FULLER, [1.0, 0.0], 5.0, 0.6, 0.01, (0, 0), 1e-3),
}


def cases(*quick, but=None):
    marks = {name: () if name in quick else pytest.mark.slow for name in CASES if name != but}
    return pytest.mark.parametrize("name", [pytest.param(n, marks=m) for n, m in marks.items()])


def end(name, **run):
    system, x0, t1, p, *_ = CASES[name]

    def result(p):
        sol = hx.simulate(system, x0, t1=t1, params=p, save="final", **run)
        return jnp.where(sol.result == hx.Result.TERMINATED, sol.ts[-1], sol.xs[-1, 0])

    return jax.block_until_ready(jax.jvp(result, (p,), (1.0,)))


@cases("stiff", "neuron", "tank")
@pytest.mark.filterwarnings("error")
def test_right_with_a_tolerance(name):
    close(end(name), *CASES[name][5:])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_switching_curve_is_right_on_a_coarse_grid():
    close(end("switching curve", h=0.01), 0, 1e-12)


@cases("stiff", "neuron", "tank", but="switching curve")
def test_warned_of_on_a_coarse_grid(name):
    with pytest.warns(hx.AccuracyWarning, match="t = .* give rtol"):
        end(name, h=CASES[name][4])


@pytest.mark.parametrize("name", ["stiff", pytest.param("rectifier", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("error")
def test_right_with_the_implicit_method(name):
    close(end(name, integrator=hx.Kvaerno5()), *CASES[name][5:])


def test_each_member_has_its_own_doubts_and_throw_false_is_silent():
    def run(k, throw):
        return hx.simulate(STIFF, [1.0], t1=2.0, h=0.01, params=k, save="final", throw=throw).stats

    rates = jnp.array([3.0, 300.0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stats = jax.vmap(lambda k: run(k, False))(rates)
    assert stats.stiff.tolist() == np.isfinite(stats.doubts["unstable"]).tolist() == [False, True]
    assert stats.error[0] < 1e-7 and stats.error[1] > 1
    with pytest.warns(hx.AccuracyWarning, match=r"1 of 2 runs.*member \[1\].*Kvaerno5"):
        jax.block_until_ready(jax.vmap(lambda k: run(k, True))(rates))


CEILING = single(
    lambda t, x, u, p: jnp.array([x[1], -1.0]),
    hx.Edge("a", "a", lambda t, x, p: x[0] - p, lambda t, x, p: x.at[1].multiply(-1)),
)


@pytest.mark.parametrize(
    ("gap", "grazes"), [(0, True), (1e-12, True), (-1e-12, True), (0.01, False), (-0.01, False)]
)
def test_a_derivative_at_grazing_warns(gap, grazes):
    def height(ceiling):
        return hx.simulate(CEILING, [0.0, 1.0], t1=2.0, h=0.07, params=ceiling, save="final").xs[
            0, 0
        ]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        height(0.5 + gap)
        assert not caught
        jax.block_until_ready(jax.grad(height)(0.5 + gap))
    assert ["grazes" in str(warning.message) for warning in caught] == [True] * grazes


def test_the_derivative_of_a_relaxed_bounce_to_rest_warns():
    ball = hx.models.bouncing_ball()

    def height(x0):
        return ball.simulate(system=hx.relax(ball.system, 0.01), x0=x0, h=5e-4, save="final").xs[
            0, 0
        ]

    with pytest.warns(hx.AccuracyWarning, match="comes to rest"):
        jax.block_until_ready(jax.jacfwd(height)(jnp.array([1.0, 0.0])))


def test_a_graze_is_doubted_however_far_chosen_steps_close_in_on_it():
    # x = sin t comes to a wall at 1 + gap. An idle `sign` puts the run on the constrained path.
    wall = hx.Edge(
        "m", "m", lambda t, x, gap: x[0] - 1 - gap, lambda t, x, gap: x.at[1].multiply(-0.8)
    )
    system = hx.HybridSystem(
        {"m": lambda t, x, u, p: jnp.array([x[1], -x[0] * jnp.sign(x[0] + 5)])}, [wall]
    )

    def doubt(gap):
        return hx.simulate(
            system, [0.0, 1.0], t1=3.0, params=gap, rtol=1e-10, save="final"
        ).stats.doubts["grazing"]

    for gap in np.outer([1, -1], 10.0 ** np.arange(-13, -6.9, 0.5)).ravel():
        assert doubt(gap) == pytest.approx(np.pi / 2, abs=0.01), gap
    assert doubt(0.01) == doubt(-0.01) == np.inf
