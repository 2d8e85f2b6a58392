"""Failures and warnings in programs that span two devices.

A process fixes its devices when JAX starts, so `run(name)` makes a check in a process of its own.
A check that goes wrong hangs or aborts, which XLA is told to do after a short wait.
"""

import os
import subprocess
import sys
import unittest
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import hybrax as hx
from hybrax._jax.callbacks import on_host, tied, when_differentiated

FAILS, WARNS, WARNS_IN_GRAD = -1.0, -2.0, -3.0


def run(*arguments):
    flags = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_collective_call_terminate_timeout_seconds=30"
    )
    done = subprocess.run(
        [sys.executable, "-P", __file__, *arguments],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr[-5000:]


def complain(x):
    if np.any(x == FAILS):
        raise ValueError(f"{np.sum(x == FAILS)} failed")
    warnings.warn(f"{np.sum(x < 0)} in doubt", hx.AccuracyWarning, stacklevel=1)


def square(x):
    """Reports as a run does, and compiles much faster."""
    y = tied(x**2, on_host((x == FAILS) | (x == WARNS), complain, x))
    return when_differentiated(y, x, x == WARNS_IN_GRAD, complain, x)


def mesh(kind=jax.sharding.AxisType.Auto):
    return jax.make_mesh((2,), ("m",), (kind,))


def spread(values, over=None):
    return jax.device_put(values, jax.NamedSharding(over or mesh(), jax.P("m")))


def shard_map(function, **options):
    specs = {"in_specs": jax.P("m"), "out_specs": jax.P("m")}
    return jax.shard_map(function, mesh=mesh(), **specs, **options)


def in_mesh(function):
    def call(x):
        with jax.set_mesh(mesh()):
            return function(x)

    return call


def batchings(member, count):
    """The ways to run `member` on two devices."""
    batch = jax.vmap(member)
    return {
        "vmap": batch,
        "shard_map": shard_map(batch),
        "unchecked": shard_map(batch, check_vma=False),
        "ensemble": lambda x: hx.ensemble(member, x, chunk_size=count // 4),
    }


def check_outcomes(function, count, usual, doubts, failure, message, expected, over=None):
    """`function` of a batch whose last member is each of `doubts` in turn, and then a `failure`."""

    def call(value):
        # The sum is an exchange, at which a device would wait for one that has raised.
        batch = spread(np.append(np.full(count - 1, usual), value), over)
        return float(jnp.sum(function(batch)))

    for doubt in doubts:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call(doubt)
        assert [w.category for w in caught] == [hx.AccuracyWarning], caught
        with pytest.raises(Exception, match="in doubt"):  # Warnings are errors here.
            call(doubt)
    with pytest.raises(Exception, match=message):
        call(failure)
    # A failure leaves nothing behind. The tolerance is for the oscillator's long steps.
    assert_allclose(call(usual), count * expected, rtol=1e-5)


def with_gradient(function):
    def both(x):
        # The gradient of a shared factor needs an exchange of its own.
        value, (slopes, _) = jax.value_and_grad(lambda x, k: function(k * x).sum(), (0, 1))(x, 1.0)
        return slopes + 0 * value

    return both


def check_reports():
    outcomes = {"count": 8, "usual": 3.0, "failure": FAILS, "message": "1 failed"}
    for name, function in batchings(square, 8).items():
        print(name, file=sys.stderr)
        check_outcomes(jax.jit(function), doubts=[WARNS], expected=9, **outcomes)
        gradient = jax.jit(with_gradient(function))
        check_outcomes(gradient, doubts=[WARNS, WARNS_IN_GRAD], expected=6, **outcomes)
    for function in (jax.vmap(square), shard_map(jax.vmap(square))):
        with pytest.warns(hx.AccuracyWarning, match="8 in doubt") as caught:
            jax.jit(function)(spread(np.full(8, WARNS))).block_until_ready()
        assert len(caught) == 1
    check_loops_of_unequal_length()


def check_reports_outside_jit():
    outcomes = {"count": 8, "usual": 3.0, "failure": FAILS, "message": "1 failed"}
    batch = jax.vmap(square)
    others = {
        "pmap": lambda x: jax.pmap(batch)(np.reshape(x, (2, -1))),
        "set_mesh": in_mesh(jax.jit(batch)),
    }
    for name, function in (batchings(square, 8) | others).items():
        print(name, file=sys.stderr)
        check_outcomes(function, doubts=[WARNS], expected=9, **outcomes)
    for name, function in batchings(square, 8).items():
        print("grad of", name, file=sys.stderr)
        check_outcomes(with_gradient(function), doubts=[WARNS_IN_GRAD], expected=6, **outcomes)


def check_one_core():
    """Arrays this large are copied on XLA's threads by JAX's own callback."""
    outcomes = {"count": 400_000, "usual": 3.0, "failure": FAILS, "message": "1 failed"}
    functions = batchings(square, 400_000)
    for function in (*map(jax.jit, functions.values()), functions["ensemble"]):
        check_outcomes(function, doubts=[WARNS], expected=9, **outcomes)


def check_loops_of_unequal_length():
    """Devices that reach a report a different number of times must not wait for each other."""
    jitted = jax.jit(square)

    def member(x):
        return lax.while_loop(lambda y: y < 100, lambda y: jitted(y) + 2, jitted(x) - 10)

    starts = np.array([4.0, 20.0])
    for name in ("shard_map", "ensemble"):
        function = jax.jit(batchings(member, 4)[name])
        assert_allclose(function(spread(starts)), [1446, 390])
        with pytest.raises(Exception, match="1 failed"):
            function(spread(np.array([3.0, 20.0]))).block_until_ready()
    # The sum is an exchange, which the device that fails must still join.
    with unittest.TestCase().assertLogs("hybrax") as logs:
        total = jax.jit(lambda x: shard_map(jax.vmap(member))(x).sum())
        assert float(total(spread(np.array([3.0, 20.0])))) == 123 + 390
    assert "1 failed" in logs.output[0]
    with pytest.raises(Exception, match="1 failed"):
        float(jax.jit(lambda x: hx.ensemble(member, x).sum())(np.array([3.0, 20.0])))


def oscillator(c):
    field = lambda t, x, u, p: jnp.array([x[1], -p * x[0]])  # noqa: E731
    return hx.simulate(field, [1.0, 0.0], t1=4.0, h=1.0, params=c, save="final").xs[-1, 0]


def check_runs(*names):
    outcomes = {"count": 8, "usual": 0.01, "doubts": [4.0], "failure": np.nan}
    for name in names:
        function = batchings(oscillator, 8)[name.removeprefix("grad_")]
        gradient = name.startswith("grad_")
        function = jax.jit(with_gradient(function) if gradient else function)
        expected = -20 * np.sin(0.4) if gradient else np.cos(0.4)
        check_outcomes(function, message="became non-finite", expected=expected, **outcomes)


def check_explicit_axes():
    explicit = mesh(jax.sharding.AxisType.Explicit)
    cs = spread(np.ones(8), explicit)
    fall = hx.MechanicalSystem(lambda q, v, g: v @ v / 2 - g * q[0])
    for function in (
        jax.jit(jax.vmap(oscillator)),
        jax.vmap(jax.jit(oscillator)),
        jax.vmap(lambda c: hx.simulate(lambda t, x, u, p: -c * x, [1.0], t1=1.0, steps=1).xs),
        jax.vmap(lambda g: hx.simulate(fall, [1.0, 0.0], t1=1.0, steps=1, params=g).xs),
    ):
        with pytest.raises(Exception, match="Make the mesh with axis_types="):
            function(cs)

    def total(k, x):
        return hx.ensemble(jax.jit(lambda x: square(k * x)), x, chunk_size=2).sum()

    assert jax.jit(jax.grad(total))(1.0, cs) == 16


def check_the_remedies_for_explicit_axes():
    explicit, ball = mesh(jax.sharding.AxisType.Explicit), hx.models.bouncing_ball()
    cs = np.linspace(0.5, 0.9, 32)

    def height(c):
        return ball.simulate(t1=2.0, params={"c": c}).xs[-1, 0]

    specs = {"mesh": explicit, "in_specs": jax.P("m"), "out_specs": jax.P("m")}
    expected = jax.vmap(height)(cs)
    for function in (jax.shard_map(jax.vmap(height), **specs), lambda c: hx.ensemble(height, c)):
        assert_allclose(jax.jit(function)(spread(cs, explicit)), expected, rtol=1e-12)


def check_a_mesh_of_two_axes():
    grid = jax.make_mesh((2, 2), ("m", "n"), (jax.sharding.AxisType.Auto,) * 2)
    outcomes = {"count": 8, "usual": 3.0, "failure": FAILS, "message": "1 failed", "over": grid}
    specs = {"mesh": grid, "in_specs": jax.P(("m", "n")), "out_specs": jax.P(("m", "n"))}
    partly = {"mesh": grid, "in_specs": jax.P("m"), "out_specs": jax.P("m"), "axis_names": {"m"}}
    batch = jax.vmap(square)
    sharded = [jax.shard_map(batch, **options) for options in (specs, partly)]
    for function in (batch, *sharded, lambda x: hx.ensemble(square, x)):
        check_outcomes(jax.jit(function), doubts=[WARNS], expected=9, **outcomes)


def check_optimize():
    def cost(x0):
        problem = {"t1": 1.0, "h": 0.5, "controls": np.zeros((2, 1))}
        miss = lambda x, p: (x[0] - 1) ** 2  # noqa: E731
        return hx.optimize(lambda t, x, u, p: u, x0[None], terminal_cost=miss, **problem).controls

    for name in ("vmap", "ensemble"):
        controls = jax.jit(batchings(cost, 4)[name])(spread(np.array([0.0, 3.0])))
        assert_allclose(np.mean(controls, (1, 2)), [1, -2], rtol=1e-6)


if __name__ == "__main__":
    if sys.argv[1] == "one_core":
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    jax.config.update("jax_num_cpu_devices", 4 if sys.argv[1] == "a_mesh_of_two_axes" else 2)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", hx.AccuracyWarning)
    globals()["check_" + sys.argv[1]](*sys.argv[2:])
