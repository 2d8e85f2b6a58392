import contextlib
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import ensembles
from support.ensembles import DECAY, ONE_BAD, STARTS, assert_close, ends, factor, run

import hybrax as hx
from hybrax._jax.internals import equations
from hybrax._jax.primitive import call
from hybrax._jax.program import Program


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(("count", "chunk_size"), [(0, 3), (1, None), (6, 3), (7, 3), (7, 100)])
def test_any_batch_gives_what_vmap_gives(count, chunk_size, traced):
    def member(item):
        first, second = jax.random.split(item["key"])
        noise = jax.random.normal(first, (2,))
        return {"x": noise * item["x"], "rest": (second, None, 3, item["x"] > 4, noise[:0])}

    def chunked(batch):
        return hx.ensemble(member, batch, chunk_size=chunk_size)

    batch = {"key": jax.random.split(jax.random.key(0), 7)[:count], "x": STARTS[:count]}
    actual = (jax.jit(chunked) if traced else chunked)(batch)
    expected = jax.jit(jax.vmap(member))(batch)
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    assert_close(actual["x"], expected["x"])
    for a, b in zip(*(jax.tree.leaves(x["rest"]) for x in (actual, expected)), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype) and jnp.all(a == b)


def test_each_member_keeps_its_own_solution():
    solutions = hx.ensemble(lambda x0: run(x0, throw=False), ONE_BAD, chunk_size=3)
    assert isinstance(solutions, hx.Solution)
    np.testing.assert_array_equal(solutions.ok, np.arange(7) != 3)
    assert_close(solutions.xs[:, -1], factor() * ONE_BAD)


def test_a_failure_names_its_cause_and_its_chunk():
    with pytest.raises(Exception, match="(?s)x0 must be finite.*members 2 to 3"):
        ends(ONE_BAD)


def test_other_numbers_and_further_chunks_compile_nothing():
    rate = 1.0

    def member(x0):
        return 2.0 * rate * run(x0, rate).xs[-1]

    with compilations() as seen:
        hx.ensemble(member, STARTS[:2], chunk_size=2)
        assert seen
        seen.clear()
        rate = 3.0
        assert_close(hx.ensemble(member, STARTS, chunk_size=2), 6 * factor(3.0) * STARTS)
        assert not seen


def test_other_operations_are_not_mistaken_for_the_same():
    for function in (jnp.sin, jnp.cos, lambda x: x**2, lambda x: x**3, lambda x: x[::-1] - x):
        assert_close(hx.ensemble(function, STARTS), jax.vmap(function)(STARTS))


def test_gradients_in_the_batch_and_in_what_is_closed_over():
    in_starts, in_rate = jax.grad(lambda *args: jnp.sum(ends(*args) ** 2), (0, 1))(STARTS, 1.0)
    assert_close(in_starts, 2 * factor() ** 2 * STARTS)
    assert_close(in_rate, -2 * 0.9**19 * np.sum(STARTS**2))


def test_vmap_and_forward_mode_around_it():
    def cubes(scale):
        return hx.ensemble(lambda x: (scale * x) ** 3, STARTS, chunk_size=2)

    scales = np.array([1.0, 2.0])
    assert_close(jax.vmap(jax.jacfwd(cubes))(scales), 3 * scales[:, None, None] ** 2 * STARTS**3)


def test_memory_is_bounded_in_reverse_mode():
    def total(batch):
        def member(x):
            return jnp.sum(jnp.cumsum(jnp.sin(x * jnp.arange(1000.0))) ** 2)

        return hx.ensemble(member, batch, chunk_size=10).sum()

    compiled = jax.jit(jax.grad(total)).lower(np.ones(10_000)).compile()
    # One array of intermediates for the whole batch would take 80 MB.
    assert compiled.memory_analysis().temp_size_in_bytes < 4e6


def spectrum(x):
    """It takes megabytes, and returns one number."""
    return jnp.sum(jnp.cumsum(jnp.sin(x * jnp.arange(1e5))) ** 2)


def long_run(rate):
    return hx.simulate(DECAY, [1.0], t1=1.0, steps=10**5, params=rate, throw=False).xs.max()


def batch_in_a_kernel(x):
    # Members that differ only in a linear input run together, each with its own large arrays.
    return call(Program(lambda order, args: [spectrum(*args)], [x], linear=1), [x])[0]


HIDDEN = {
    "jit": jax.jit(spectrum),
    "checkpoint": jax.checkpoint(spectrum),
    "scan": lambda x: lax.scan(lambda x, _: (spectrum(x), None), x, length=2)[0],
    "while": lambda x: lax.while_loop(lambda x: x < 2, spectrum, x),
    "cond": lambda x: lax.cond(x > 0, spectrum, jnp.sin, x),
    "kernel": batch_in_a_kernel,
    "run": jax.jit(long_run),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_memory_is_bounded_wherever_the_arrays_are(name):
    compiled = jax.jit(lambda x: hx.ensemble(HIDDEN[name], x)).lower(np.ones(20_000)).compile()
    # Nor are the chunks much smaller than they might be.
    assert 2**23 < compiled.memory_analysis().temp_size_in_bytes < 2**27


def test_a_shared_table_does_not_shrink_the_chunks():
    table = jnp.arange(2.0**21)
    traced = jax.make_jaxpr(lambda i: hx.ensemble(lambda i: table[i], i))(np.arange(4000))
    (scan,) = (e for e in equations(traced.jaxpr) if e.primitive.name == "scan")
    assert scan.params["length"] == 1


@pytest.mark.parametrize("traced", [False, True])
def test_progress_bar(traced, capfd):
    def chunked(batch):
        return hx.ensemble(jnp.sqrt, batch, chunk_size=2, progress=True)

    assert_close((jax.jit(chunked) if traced else chunked)(STARTS), np.sqrt(STARTS))
    jax.effects_barrier()
    assert "7/7" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fn": 3}, "fn must be a function"),
        ({"batch": [1.0, 2.0]}, r"batch\[0\] must be an array"),
        ({"batch": {"a": STARTS, "b": STARTS[1:]}}, r"one length.*\['b'\]\": 6"),
        ({"batch": ()}, "one length"),
        ({"chunk_size": 0}, "chunk_size must be a positive integer"),
        ({"chunk_size": 2.5}, "chunk_size must be a positive integer"),
        ({"devices": []}, "devices must be a list"),
        ({"devices": 2}, "devices must be a list"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hx.ensemble(**{"fn": jnp.sqrt, "batch": STARTS} | arguments)


def run_scripts(*commands):
    env = os.environ | {"JAX_PLATFORMS": "cpu", "no_grpc_proxy": "127.0.0.1"}
    scripts = [
        subprocess.Popen(
            [sys.executable, "-P", ensembles.__file__, *arguments],
            env=env,
            stderr=subprocess.PIPE,
            text=True,
        )
        for arguments in commands
    ]
    try:
        for script in scripts:
            _, errors = script.communicate(timeout=300)
            assert script.returncode == 0, errors
    finally:
        for script in scripts:
            script.kill()


def test_two_devices():
    run_scripts([])


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_scripts([address, "0"], [address, "1"])
