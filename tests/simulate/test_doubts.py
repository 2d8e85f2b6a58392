"""Every tool tells of each doubt of its run, under every transformation, at the user's own line."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.doubts import heard

import hybrax as hx
from hybrax._model import outcomes
from hybrax._simulate.doubts import doubts_of, report_doubts

slow = pytest.mark.slow


def thrown(t, x, u, p):
    """A ball that rises to 1/2, beside a state that decays at the rate `k`."""
    return jnp.array([x[1], -1.0, -p["k"] * x[2]])


CEILING = hx.HybridSystem(
    {"air": thrown},
    [hx.Edge("air", "air", lambda t, x, p: x[0] - p["top"], lambda t, x, p: x.at[1].multiply(-1))],
)
RUN = {"t1": 2.0, "h": 0.07, "save": "final"}
X0 = np.array([0.0, 1.0, 1.0])
# RK4 is stable up to k h = 2.785, and the ball grazes a ceiling at 1/2.
SOUND, BAD = {"k": 1.0, "top": 0.4}, {"k": 45.0, "top": 0.5}


def run(params, **options):
    return hx.simulate(CEILING, X0, params=params, **RUN, **options)


def height(params):
    return run(params).xs[0, 0]


def batched(function):
    return lambda p: jax.vmap(function)(jax.tree.map(lambda *v: jnp.array(v), SOUND, p))


def scanned(function):
    return lambda p: jax.lax.scan(lambda p, _: (p, function(p)), p, length=1)[1]


def kinds(messages):
    words = {"unstable": "is unstable", "coarse": "too coarse:", "grazing": "grazes"}
    lines = "\n".join(messages).splitlines()
    return sorted(kind for line in lines for kind, word in words.items() if word in line)


@pytest.mark.parametrize(
    ("function", "differentiates"),
    [
        pytest.param(height, False, id="plain"),
        pytest.param(jax.jit(lambda p: run(p).xs[0, 0]), False, id="jit", marks=slow),
        pytest.param(batched(height), False, id="vmap", marks=slow),
        pytest.param(scanned(height), False, id="scan", marks=slow),
        pytest.param(jax.grad(height), True, id="grad"),
        pytest.param(jax.jacfwd(height), True, id="jacfwd", marks=slow),
        pytest.param(jax.jit(batched(jax.grad(height))), True, id="all three", marks=slow),
        pytest.param(jax.grad(lambda p: scanned(height)(p)[0]), True, id="of a scan", marks=slow),
    ],
)
def test_each_kind_is_told_once_and_none_hides_another(function, differentiates):
    assert heard(function, SOUND)[1] == []
    expected = ["coarse", *["grazing"] * differentiates, "unstable"]
    assert kinds(heard(function, BAD)[1]) == expected


def test_throw_false_is_silent_and_keeps_the_doubts():
    solution, messages = heard(lambda: run(BAD, throw=False))
    assert messages == []
    assert solution.stats.doubts.keys() == {*outcomes.VALUE_DOUBTS, *outcomes.DERIVATIVE_DOUBTS}
    assert solution.stats.doubts["grazing"] == pytest.approx(1, abs=RUN["h"])


@pytest.mark.parametrize("function", [run, pytest.param(batched(run), marks=slow)])
def test_a_warning_is_at_the_line_of_the_call_also_from_a_compiled_run(function):
    with pytest.warns(hx.AccuracyWarning) as caught:
        jax.block_until_ready(function(BAD))
    assert [(w.filename, w.lineno) for w in caught] == [(__file__, run.__code__.co_firstlineno + 1)]


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, batched], ids=["plain", "jit", "vmap"])
def test_sensitivity(transform):
    jacobian = transform(lambda p: hx.sensitivity(CEILING, X0, params=p, **RUN))
    assert heard(jacobian, SOUND)[1] == []
    assert kinds(heard(jacobian, BAD)[1]) == ["coarse", "grazing", "unstable"]


@slow
@pytest.mark.parametrize("tool", [hx.linearize, hx.sensitivity])
def test_the_jacobian_of_a_relaxed_ball_at_rest(tool):
    ball = hx.models.bouncing_ball()

    def jacobian(h, t1, warn=True):
        relaxed = hx.relax(ball.system, 0.01, warn=warn)
        return tool(relaxed, ball.x0, t1=t1, h=h, steps=2**14, params=ball.params, save="final")

    # The ball comes to rest at 3√2, and crosses the strip in 0.007.
    assert heard(jacobian, 5e-4, 2.0)[1] == heard(jacobian, 5e-3, 6.0, False)[1] == []
    resting, unresolved = heard(jacobian, 5e-3, 6.0)[1]
    assert "comes to rest" in resting and "too few steps" in unresolved


@slow
def test_saltation_tells_of_the_doubts_before_its_event():
    def matrix(top):
        params = {"k": 45.0, "top": top}
        return hx.saltation(CEILING, run(params, throw=False), 0, params=params)

    assert heard(matrix, 0.01)[1] == []  # The bounce is in the first step.
    assert kinds(heard(matrix, 0.45)[1]) == ["unstable"]


def test_a_new_kind_takes_a_row(monkeypatch):
    row = outcomes.Doubt("at t = {t}, something is amiss.")
    monkeypatch.setitem(outcomes.DOUBTS, "new", row)
    stats = run(SOUND).stats
    stats = dataclasses.replace(
        stats,
        doubts=stats.doubts | {"new": np.float64(1.5)},
    )
    messages = heard(report_doubts, None, doubts_of(stats), stats)[1]
    assert messages == ["At t = 1.5, something is amiss."]


@slow
@pytest.mark.parametrize("transform", [jax.jit, lambda f: lambda k: jax.vmap(f)(jnp.array([k]))])
def test_optimize_under_a_transformation(transform):
    @transform
    def best(k):
        return hx.optimize(
            hx.HybridSystem({"on": lambda t, x, u, p: u - p * x}),
            [0.0],
            t1=1.0,
            h=0.5,
            params=k,
            controls=[[0.0]],
            terminal_cost=lambda x, p: (x[0] - 1) ** 2,
        ).controls

    u, messages = heard(best, 0.5)
    assert messages == [] and u.item() == pytest.approx(0.5 / (1 - np.exp(-0.5)), rel=1e-3)
    assert kinds(heard(best, 5.0)[1]) == ["coarse"]


def hopf(t, x, u, p):
    """A circle of radius √a and period 2π, beside a state that decays at the rate `k`."""
    growth = p["a"] - x[0] ** 2 - x[1] ** 2
    return jnp.array([growth * x[0] - x[1], growth * x[1] + x[0], p["k"] * (x[0] - x[2])])


def test_every_orbit_of_a_branch_counts():
    def follow(to):
        options = {"period": 6.3, "steps": 48, "params": {"a": 1.0, "k": 1.0}}
        return hx.continuation(hopf, [1.0, 0.0, 0.5], parameter="k", to=to, **options)

    assert heard(follow, 3.0)[1] == []
    branch, (message,) = heard(follow, 21.0)
    doubts = [orbit.solution.stats.doubts for orbit in branch.orbits]
    for kind in ("unstable", "coarse"):
        values = branch.values[np.isfinite([own[kind] for own in doubts])]
        lines = [line for line in message.splitlines() if kinds([line]) == [kind]]
        assert len(lines) == bool(len(values))
        for line in lines:
            assert line.startswith(f"{len(values)} of {len(doubts)} orbits")
            ends = re.search(r"at k = (\S+) to (\S+)\. ", line).groups()
            assert list(map(float, ends)) == pytest.approx([values.min(), values.max()], rel=1e-5)
    assert "unstable" in message


@slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_the_derivative_of_an_orbit_that_was_not_found(transform):
    def size(a):
        params = {"a": a, "k": 1.0}
        orbit = hx.periodic_orbit(hopf, [1.0, 0.0, 0.5], period=6.3, steps=48, params=params)
        return jnp.sum(orbit.x0[:2] ** 2)

    slope = transform(jax.grad(size))
    assert heard(slope, 1.0) == (pytest.approx(1, abs=1e-3), [])
    assert heard(size, -1.0)[1] == []
    value, (message,) = heard(slope, -1.0)
    assert value == 0 and message.startswith("No orbit was found")


def test_a_sweep_tells_of_its_reference_and_of_its_finest_step():
    def errors(h, **options):
        return hx.sweep(CEILING, X0, t1=2.0, eps=None, h=h, params=BAD | {"top": 1.0}, **options)

    last = {"error": lambda run: run.xs[-1, 2], "save": "final"}
    assert heard(lambda: errors([0.07, 0.001], **last))[1] == []
    (message,) = heard(lambda: errors([0.08, 0.07], **last))[1]
    assert "At the sweep's smallest step, h = 0.07, the step is unstable" in message
    reference = run(BAD | {"top": 1.0}, throw=False)
    (message,) = heard(lambda: errors([0.07, 0.001], reference=reference, save="final"))[1]
    assert "In the reference of the sweep, the step is unstable" in message


def test_max_events_enlarges_the_log_of_switches_and_does_not_limit_them():
    def switches(**options):
        def square(t, x, u, p):
            return jnp.where(jnp.sin(100 * t + 1) > 0, 1.0, -1.0) + 0 * x

        return hx.simulate(square, [0.0], t1=10.0, h=0.01, save="final", **options).switches

    zeros = (np.pi * np.arange(1, 319) - 1) / 100
    large, small = switches(max_events=5000), switches(max_events=0)
    np.testing.assert_allclose(large.ts[: large.count], zeros, rtol=1e-12)
    assert small.count == 318 and len(small.ts) == 256
