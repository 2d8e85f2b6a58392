"""Calls to the host happen once for a batch, and only where they are wanted."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hybrax._jax.callbacks import on_host, tied, when_differentiated


class Calls:
    def __init__(self):
        self.seen = []

    def __call__(self, x):
        assert type(x) is np.ndarray
        self.seen.append(x.tolist())


def test_known_values_are_reported_at_once():
    calls = Calls()
    assert on_host(jnp.array(False), calls, jnp.array(1.0)) is None
    assert on_host(jnp.array(True), calls, jnp.array(2.0)) is None
    assert calls.seen == [2.0]


def test_a_batch_is_reported_once_if_any_member_asks():
    calls = Calls()
    batched = jax.jit(jax.vmap(lambda x: tied(x, on_host(x < 0, calls, x))))
    for xs in ([1.0, 2.0], [3.0, -4.0]):
        assert_array_equal(batched(np.array(xs)), xs)
    assert calls.seen == [[3.0, -4.0]]


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_derivative_alone_keeps_the_call(derivative):
    calls = Calls()
    assert jax.jit(derivative(lambda x: 3 * tied(x, on_host(x < 0, calls, x))))(-1.0) == 3
    assert calls.seen == [-1.0]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it must keep to one core")
def test_a_large_batch_reaches_the_host_on_one_core():
    script = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
from hybrax._jax.callbacks import on_host, tied
member = lambda x: tied(x, on_host(x == 0, lambda y: print(y.sum()), jax.numpy.cos(x)))
jax.jit(jax.vmap(member))(np.zeros(10**6)).block_until_ready()
"""
    assert float(subprocess.check_output([sys.executable, "-c", script], timeout=300)) == 10**6


def test_any_leaf_can_be_tied():
    tree = [jnp.array(True), jnp.int32(3), jnp.array(complex(np.inf, 1)), "name", 1.5]
    assert tied(tree, jnp.int32(1)) == tree


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_only_a_derivative_is_reported(wrap):
    calls = Calls()

    def function(x):
        return when_differentiated((x**2, jnp.int32(1)), x, x < 0, calls, x)[0]

    assert (wrap(function)(-1.0), wrap(jax.grad(function))(2.0)) == (1, 4)
    assert wrap(jax.grad(function))(-3.0) == -6
    assert calls.seen == [-3.0]
    slopes = wrap(jax.grad(lambda x: jax.vmap(function)(x).sum()))(np.array([1.0, -2.0]))
    assert slopes.tolist() == [2, -4] and len(calls.seen) == 2
