"""Whole runs against closed forms. `make test-short` runs them with the compiler optimising."""

import math
import os
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybrax as hx

pytestmark = pytest.mark.slow
BALL = hx.models.bouncing_ball()
LANDING = math.sqrt(2)


def height(c, **run):
    """Of the ball at t = 2, after one bounce."""
    return BALL.simulate(t1=2.0, params={"c": c}, save="final", **run).xs[-1, 0]


def exact_height(c):
    return c * LANDING * (2 - LANDING) - (2 - LANDING) ** 2 / 2


def test_a_ball_comes_to_rest_at_its_zeno_time():
    solution = BALL.simulate()
    last = int(solution.events.count) - 1
    assert solution.events.kinds[last] == hx.EventKind.REST
    assert_allclose(solution.events.ts[:3], LANDING * np.array([1, 2, 2.5]), rtol=1e-12)
    assert_allclose(solution.events.ts[last], 3 * LANDING, rtol=1e-4)
    assert_allclose(solution.xs[-1], 0, atol=1e-12)


@pytest.mark.parametrize("adjoint", ["auto", "reverse"])
def test_gradients_of_a_batch_through_a_bounce(adjoint):
    cs = np.array([0.5, 0.7, 0.9])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda c: height(c, adjoint=adjoint))))(cs)
    assert_allclose(values, exact_height(cs), rtol=1e-12)
    assert_allclose(slopes, LANDING * (2 - LANDING), rtol=1e-12)


def test_a_block_sticks_under_shard_map():
    block = hx.SwitchedSystem(
        lambda t, x, u, p, s: jnp.array([x[1], -p * s[0]]), lambda t, x, p: x[1:]
    )

    def stop(friction):
        return hx.simulate(block, [0.0, 1.0], t1=3.0, h=0.07, params=friction).xs[-1]

    mesh, frictions = jax.sharding.Mesh(jax.devices(), "i"), np.array([0.5, 2.0])
    ends = jax.shard_map(jax.vmap(stop), mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    assert_allclose(jax.jit(ends)(frictions), [[1, 0], [0.25, 0]], atol=1e-12)


def test_the_relaxation_is_within_its_width_of_the_limit():
    eps = 1e-3
    relaxed = hx.relax(BALL.system, eps)
    value, slope = jax.value_and_grad(lambda c: height(c, system=relaxed, h=1e-5))(0.5)
    assert_allclose([value, slope], [exact_height(0.5), LANDING * (2 - LANDING)], atol=5 * eps)


def test_an_ensemble_and_its_failure():
    cs = np.linspace(0.5, 0.9, 7)
    assert_allclose(hx.ensemble(height, cs, chunk_size=4), exact_height(cs), rtol=1e-12)
    with pytest.raises(Exception, match="finite"):
        hx.ensemble(height, cs * np.nan, chunk_size=4)


def test_the_orbit_of_a_sawtooth():
    # x' = 2 − x from 0 to 1, beside y' = −y.
    reset = hx.Edge("m", "m", hx.Plane([1, 0], 1), hx.Affine(np.eye(2), [-1, 0]))
    saw = hx.HybridSystem({"m": lambda t, x, u, p: jnp.array([2.0, 0.0]) - x}, [reset])
    orbit = hx.periodic_orbit(saw, [0.3, 0.1], period=0.7, steps=200)
    assert_allclose([orbit.period, orbit.spectral_radius], [math.log(2), 0.5], rtol=1e-8)


DECAY = """
import jax, hybrax as hx
decay = hx.HybridSystem({"m": lambda t, x, u, p: -jax.numpy.sin(x)})
def run(steps, **options):
    return hx.simulate(decay, [1.0], t1=1.0, steps=steps, save="final", **options).xs
"""


def test_a_second_process_finds_the_run_in_the_persistent_cache(tmp_path):
    script = DECAY + "run(10); jax.jit(lambda: run(10, throw=False))()"
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    entries = []
    for _ in range(2):
        subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
        entries.append(sorted(path.name for path in tmp_path.glob("*-cache")))
    assert entries[0] == entries[1]
    assert {"jit_hybrax", "jit__lambda"} <= {name.split("-")[0] for name in entries[0]}


def test_ctrl_c_ends_the_wait_for_a_run():
    script = f"""{DECAY}
import os, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
run(10)
print(flush=True)
try:
    run(5 * 10**8)
except KeyboardInterrupt:
    os._exit(7)
"""
    command, settings = [sys.executable, "-c", script], os.environ | {"JAX_ENABLE_X64": "1"}
    with subprocess.Popen(command, env=settings, stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(5) == 7
        finally:
            process.kill()


@pytest.mark.filterwarnings("error")
def test_switches_are_found_inside_the_functions_of_jax():
    def field(t, x, u, p):
        ramp = jnp.interp(t, jnp.array([0.0, p]), jnp.array([0.0, 1.0]))
        late = jax.lax.cond(t > 1, lambda: jax.nn.relu(t - 1.5), lambda: 0.0)
        total = jax.lax.scan(lambda total, k: (total + jnp.abs(t - k), None), 0.0, jnp.ones(2))[0]
        return jnp.array([ramp, t % p, late, total, jax.nn.softplus(0 * t)])

    def end(p):
        return hx.simulate(field, np.zeros(5), t1=2.0, h=0.3, params=p, save="final").xs[0]

    value, slope = jax.jvp(end, (0.8,), (1.0,))
    np.testing.assert_allclose(value, [1.6, 0.72, 0.125, 2, 2 * np.log(2)], atol=1e-12)
    np.testing.assert_allclose(slope, [-0.5, 0.8, 0, 0, 0], atol=1e-12)
