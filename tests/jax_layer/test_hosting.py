"""Kernels that the host compiles once a run needs them, or shares among the cores."""

import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import close

import hybrax as hx
from hybrax._jax import hosting
from hybrax._jax.primitive import call
from hybrax._jax.program import Program
from hybrax._jax.threads import thread_map


@pytest.fixture
def compilations(monkeypatch):
    seen, executable = set(), hosting._Kernel.executable

    def noted(kernel):
        seen.add(executable(kernel))
        assert "xla_cpu_small_call" in executable(kernel).as_text()
        return executable(kernel)

    monkeypatch.setattr(hosting._Kernel, "executable", noted)
    monkeypatch.setattr("hybrax._model.model.LARGE_MODEL", 0)
    return seen


def doubled(wanted, x):
    program = Program(
        lambda order, args: [2 * args[1]],
        [wanted, x],
        wanted=0,
        hosting=hosting.Hosting(deferred=True),
    )
    return call(program, [wanted, x])[0]


def test_a_kernel_is_compiled_once_and_only_if_it_is_wanted(compilations):
    # Arrays this large occupy every thread of JAX's own client.
    function, x = jax.jit(lambda wanted, x: doubled(wanted, jnp.cos(x))), np.zeros(2**22)
    assert not function(False, x).any() and not compilations
    assert all(np.all(function(True, x) == 2) for _ in range(3)) and len(compilations) == 1


@pytest.mark.parametrize("x", [np.float32(0.1), np.float64(0.1)])
def test_a_precision_that_holds_for_one_thread_is_kept(compilations, x, request):
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", True))
    jax.config.update("jax_enable_x64", x.dtype != np.float64)
    with jax.enable_x64(x.dtype == np.float64):
        # With so large an array the program runs, and calls the host, on another thread.
        result = jax.jit(lambda x: doubled(jnp.array(True), x))(np.full(2**16, x))
        np.testing.assert_array_equal(result, np.full(2**16, 2 * x), strict=True)
    assert len(compilations) == 1


def test_a_thread_may_outlive_the_main_one():
    script = """
import threading
import jax, numpy as np, hybrax as hx
from hybrax._jax import hosting
from hybrax._jax.compiled import compiled
from hybrax._jax.primitive import call
from hybrax._jax.program import Program
hosting.cores = hx._ensemble.ensemble.cores = lambda: 2
def doubled(x):
    threaded = hosting.Hosting(threaded=True)
    return call(Program(lambda order, args: [2 * args[0]], [x], hosting=threaded), [x])[0]
def work():
    threading.main_thread().join()
    x = np.ones(64)
    ahead, _ = compiled(lambda x: 2 * x).ahead(x, options={})
    print(jax.vmap(doubled)(x).sum(), hx.ensemble(doubled, x).sum(), ahead(x).sum())
threading.Thread(target=work).start()
"""
    done = subprocess.run([sys.executable, "-c", script], timeout=300, capture_output=True)
    assert done.stdout.split() == [b"128.0"] * 3, done.stderr.decode()


def relay(**options):
    """x' = a + 1 below zero and a − 1 above, from −1. It slides on zero if a < 1."""
    system = hx.HybridSystem(
        {"low": lambda t, x, u, a: a + jnp.ones(1), "high": lambda t, x, u, a: a - jnp.ones(1)},
        [
            hx.Edge("low", "high", lambda t, x, a: x[0]),
            hx.Edge("high", "low", lambda t, x, a: -x[0]),
        ],
    )

    def outcome(a):
        run = hx.simulate(system, [-1.0], t1=1.0, h=0.25, params=a, save="final", **options)
        return run.xs[-1, 0] + run.events.ts[0]

    return outcome


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["forward", pytest.param("reverse", marks=pytest.mark.slow)])
def test_members_that_slide_get_their_derivatives_later(compilations, adjoint):
    function = jax.jit(jax.vmap(jax.value_and_grad(relay(adjoint=adjoint))))
    for a in (np.array([2.0, 4.0]), np.array([0.5, 2.0])):
        assert not compilations
        value, slope = function(a)
        close(value, 1 / (a + 1) + np.maximum(a - 1, 0) * a / (a + 1), 1e-13)
        close(slope, (np.where(a > 1, a**2 + 2 * a - 1, 0) - 1) / (a + 1) ** 2, 1e-13)
    assert compilations


def test_without_throw_the_program_does_not_call_the_host(compilations):
    assert "callback" not in jax.jit(relay(throw=False)).lower(0.5).as_text()


@pytest.mark.parametrize(("members", "cores", "threads"), [(7, 3, 3), (2, 8, 2), (1, 4, 0)])
def test_a_batch_is_dealt_to_the_cores(members, cores, threads, monkeypatch):
    seen, run = [], hosting._Kernel.__call__
    all_at_once = threading.Barrier(max(threads, 1), timeout=60)

    def noted(*args):
        seen.append(threading.get_ident())
        all_at_once.wait()
        return run(*args)

    monkeypatch.setattr(hosting, "cores", lambda: cores)
    monkeypatch.setattr(hosting._Kernel, "__call__", noted)

    def function(order, args):
        return [args[0] * args[1], args[0].sum()]

    def scaled(*args):
        return call(Program(function, args, hosting=hosting.Hosting(threaded=True)), args)

    x, factor = np.random.default_rng(0).normal(size=(members, 4, 3)), np.arange(3.0)
    products, sums = jax.vmap(jax.vmap(scaled, (0, None)), (0, None))(x, factor)
    close(products, x * factor, 1e-15)
    close(sums, x.sum(2), 1e-15)
    assert len(seen) == len(set(seen)) == threads


def test_threads_keep_the_order_and_take_items_only_as_needed():
    items = iter(range(100))
    sums = thread_map(lambda n: sum(thread_map(abs, range(n + 1), 2)), items, 2)
    assert [next(sums) for _ in range(5)] == [0, 1, 3, 6, 10]
    assert next(items) <= 5 + 2
