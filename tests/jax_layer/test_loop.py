"""The kernel on a loop of its own, against closed forms."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import Array
from numpy.testing import assert_allclose

from hybrax._jax import backward
from hybrax._jax.backward import BLOCK
from hybrax._jax.cpu import fusion
from hybrax._jax.loop import Loop, Write, run
from hybrax._jax.program import FEW_INPUTS

ROWS = 6
FEW = np.array([0.9, -1.1])
MANY = np.linspace(0.8, 1.2, FEW_INPUTS + 1)
both_reverse_paths = pytest.mark.parametrize("x0", [FEW, MANY], ids=["jacobian", "sweep"])


class Geometric(Loop):
    """Multiplies x0 by `ratio`, `count` times. Row k holds the state after 2k of them."""

    x0: Array
    ratio: Array
    count: Array
    unused: tuple = ()
    detour: bool = eqx.field(static=True, default=False)

    def start(self):
        return jnp.int32(0), self.x0

    def buffers(self):
        return (jnp.full((ROWS, len(self.x0)), -1.0),)

    def running(self, carry):
        return carry[0] < self.count

    def step(self, carry, order):
        k, x = carry
        write = Write((k % 2 == 0) & (k < 2 * ROWS), k // 2, x)
        if self.detour:  # The identity, by an operation that only XLA's runtime can do.
            x = jnp.fft.irfft(jnp.fft.rfft(x), len(x))
        return (k + 1, self.ratio * x), (write,)

    def finish(self, carry):
        return carry


def geometric(x0, ratio, count, *unused, detour=False):
    (k, x), (rows,) = run(Geometric(x0, ratio, jnp.asarray(count, jnp.int32), unused, detour))
    return k, x, rows


def exact(x0, ratio, count):
    k = 2.0 * np.arange(ROWS)[:, None]
    return ratio ** jnp.asarray(count, float) * x0, jnp.where(k < count, ratio**k * x0[None], -1)


def loss(x, rows):
    return jnp.sum(x**2) + jnp.sum(jnp.arange(1.0, ROWS + 1)[:, None] * jnp.sin(rows))


def computed_loss(*args, **options):
    return loss(*geometric(*args, **options)[1:])


def exact_loss(x0, ratio, count):
    return loss(*exact(x0, ratio, count * 1.0))


def assert_same(actual, expected):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-12, atol=1e-13), actual, expected)


def kernels(function, *args):
    return jax.jit(function).lower(*args).as_text().count("xla_cpu_small_call")


jitted = jax.jit(geometric)


@pytest.mark.parametrize("count", [0, 1, 7, 23])
def test_values(count):
    assert_same(jitted(FEW, 0.9, count), (count, *exact(FEW, 0.9, count)))


def test_without_jit():
    assert_same(geometric(FEW, 0.9, 7), (7, *exact(FEW, 0.9, 7)))


@both_reverse_paths
def test_jvp(x0):
    def pushed(function):
        return jax.jit(lambda: jax.jvp(function, (x0, 0.9), (np.cos(x0), 0.3)))()

    assert_same(pushed(lambda *a: geometric(*a, 7)[1:]), pushed(lambda *a: exact(*a, 7)))


@pytest.mark.slow
@both_reverse_paths
def test_gradient_wherever_the_run_ends_in_its_checkpoint_blocks(x0):
    actual, expected = (jax.jit(jax.value_and_grad(f, (0, 1))) for f in (computed_loss, exact_loss))
    edges = (0, BLOCK, 3 * BLOCK, BLOCK**2, 2 * BLOCK**2 + BLOCK)
    for count in (edge + offset for edge in edges for offset in (0, 1, 7, BLOCK - 1)):
        ratio = 1 - 1 / (count + 2)
        both = (
            jax.tree.leaves(f(x0, ratio, n)) for f, n in ((actual, count), (expected, 1.0 * count))
        )
        # Each multiplication rounds, so the error grows with their number.
        assert_allclose(*map(np.hstack, both), rtol=1e-15 * (count + 100))


@pytest.mark.parametrize(("budget", "expected"), [(0, 2**30), (7000, 2**30), (2**20, 16)])
def test_gradient_with_a_short_tape(budget, expected, monkeypatch):
    monkeypatch.setattr(Geometric, "expected", expected)
    monkeypatch.setattr(backward, "TAPE_BYTES", budget)
    gradient = jax.jit(jax.grad(lambda x0, count: geometric(x0, 0.999, count)[1].sum()))
    for count in (*range(70), 511, 512, 513, 4097):
        assert_allclose(gradient(MANY, count), 0.999**count, rtol=1e-12)


def test_the_number_of_inputs_picks_the_reverse_path():
    def calls(x0):
        return str(jax.make_jaxpr(jax.grad(computed_loss))(x0, 0.9, 7)).count("hybrax_kernel")

    assert (calls(FEW), calls(MANY)) == (1, 2)


@both_reverse_paths
def test_gradient_through_nested_vmap_of_members_of_different_lengths(x0):
    starts, ratios = np.stack([x0, 2 * x0, -x0], 1), np.array([0.7, 1.1])

    def total(function, counts):
        inner = jax.vmap(function, (1, None, 0))
        outer = jax.vmap(inner, (None, 0, None))

        def weighted(starts, ratios):
            losses = outer(starts, ratios, counts)
            return jnp.sum(losses * np.arange(1.0, 7).reshape(2, 3)), losses

        return jax.jit(jax.grad(weighted, (0, 1), has_aux=True))(starts, ratios)

    counts = np.array([12, 0, 3])
    assert_same(total(computed_loss, counts), total(exact_loss, counts.astype(float)))


@both_reverse_paths
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_hessian(x0, outer):
    def hessian(function):
        return jax.jit(outer(jax.grad(lambda z: function(z[1:], z[0], 7))))(np.append(0.9, x0))

    assert_same(hessian(computed_loss), hessian(exact_loss))


def test_jacobian_of_one_output_by_sweeps():
    jacobian = jax.jit(jax.jacrev(lambda x0: geometric(x0, 0.9, 7)[2][2]))(MANY)
    assert_same(jacobian, 0.9**4 * np.eye(len(MANY)))


def test_an_unread_buffer_is_never_stored():
    def holds_rows(output):
        lowered = jax.jit(lambda x0: geometric(x0, 0.9, 7)[output]).lower(FEW)
        return f"f64[{ROWS},2]" in lowered.compile().as_text()

    assert holds_rows(2) and not holds_rows(1)


def test_unused_and_empty_inputs():
    gradient = jax.jit(jax.grad(computed_loss, (0, 3, 4)))(FEW, 0.9, 7, MANY, np.zeros(0))
    assert_same(gradient, (jax.grad(exact_loss)(FEW, 0.9, 7), 0 * MANY, np.zeros(0)))


def test_derivative_in_nothing_but_an_empty_input():
    gradient = jax.jit(jax.grad(computed_loss, 3))(FEW, 0.9, 7, np.zeros(0))
    assert gradient.shape == (0,)


def test_empty_batch():
    _, x, rows = jax.jit(jax.vmap(lambda x0: geometric(x0, 0.9, 7)))(np.zeros((0, 2)))
    assert (x.shape, rows.shape) == ((0, 2), (0, ROWS, 2))


def test_an_input_in_two_places_has_both_derivatives():
    def twice(x):
        return run(Geometric(x, x, jnp.int32(3)))[0][1].sum()

    assert_same(jax.jit(jax.grad(twice))(FEW), 4 * FEW**3)


def test_a_loop_with_an_obstacle_runs_outside_the_kernels():
    def detoured(x0):
        return computed_loss(x0, 0.9, 7, detour=True)

    text = jax.jit(detoured).lower(MANY).compile().as_text()
    inside = "".join(re.findall(r"^%hybrax_kernel.*?^}", text, re.DOTALL | re.MULTILINE))
    assert inside and all(name in text and name not in inside for name in (" fft(", " while("))
    assert kernels(lambda x0: computed_loss(x0, 0.9, 7), MANY) == 1
    expected = jax.value_and_grad(exact_loss)(MANY, 0.9, 7)
    assert_same(jax.jit(jax.value_and_grad(detoured))(MANY), expected)


def test_fusion_can_be_switched_off(monkeypatch, request):
    monkeypatch.setenv("HYBRAX_FUSE", "0")
    fusion._available.cache_clear()
    request.addfinalizer(fusion._available.cache_clear)
    assert kernels(lambda x0: geometric(x0, 0.9, 7), FEW) == 0
    assert_same(jax.jit(lambda x0: geometric(x0, 0.9, 7)[1:])(FEW), exact(FEW, 0.9, 7))
