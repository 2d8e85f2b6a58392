"""The path of a GPU or a TPU: run on the CPU beside the usual one, and lowered for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.lockstep import off_the_cpu
from support.runs import close

import hybrax as hx
from hybrax._jax import devices

BALL = hx.models.bouncing_ball().system
HEIGHTS = np.linspace(0.5, 1.5, 5)


def dropped(height, c=0.6, system=BALL, **options):
    """The lower ones come to rest."""
    x0, params = jnp.array([height, 0.0]), {"g": 1.0, "c": c}
    return hx.simulate(system, x0, t1=5.0, params=params, throw=False, **options)


def agree(function, *args):
    usual = jax.jit(function)(*args)
    with off_the_cpu():
        other = jax.jit(function)(*args)
    jax.tree.map(lambda a, b: close(a, b, 1e-11), other, usual)
    return usual


def test_rows_and_logs_of_a_batch():
    sol = agree(jax.vmap(dropped), HEIGHTS)
    assert sol.ok.all() and sol.on_guard[:, -1].any() and not sol.on_guard[:, -1].all()


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("adjoint", ["forward", "reverse"])
@pytest.mark.parametrize(
    "system", [BALL, hx.relax(BALL, 0.05, warn=False)], ids=["limit", "relaxed"]
)
def test_gradients_of_a_batch(system, adjoint):
    def loss(height):
        return jnp.sum(dropped(height, 0.8, system, steps=400, adjoint=adjoint).xs ** 2)

    assert np.all(agree(jax.vmap(jax.value_and_grad(loss)), HEIGHTS)[1] != 0)


@pytest.mark.slow
def test_batches_within_batches():
    def end(height, c):
        return dropped(height, c, steps=50, save="final").xs

    agree(jax.vmap(jax.vmap(end, (0, None)), (None, 0)), HEIGHTS, np.array([0.5, 0.7, 0.9]))


@pytest.mark.slow
def test_a_batch_of_mechanisms():
    box = hx.models.tumbling_box()

    def end(friction):
        return box.simulate(params={"friction": friction}, save="final", throw=False).xs

    agree(jax.vmap(end), np.array([0.3, 0.5]))


def for_cuda(function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def test_for_cuda_no_iteration_selects_a_whole_buffer():
    """That would make the time grow with the square of the rows. Only the end fills them."""
    text = for_cuda(jax.vmap(lambda height: dropped(height, steps=800).xs), np.ones(64))
    assert "custom_call" not in text
    assert "tensor<801x2x64xf64>" in text and not re.search(r"select .*<801x(\d+x)?64x", text)


def test_products_ask_for_full_precision():
    def end(A):
        sol = hx.simulate(lambda t, x, u, p: p @ x, jnp.ones(40), t1=1.0, params=A, throw=False)
        return sol.xs[-1, 0]

    products = re.findall(r"dot_general .*", for_cuda(jax.value_and_grad(end), np.eye(40)))
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)


def test_a_small_run_is_told_once_how_to_stay_on_the_cpu(caplog):
    def end(k):
        return hx.simulate(lambda t, x, u, p: -p * x, 1.0, t1=1.0, h=0.1, params=k, throw=False).xs

    devices._advise_cpu.cache_clear()
    for_cuda(jax.vmap(end), np.ones(2**16))
    assert not caplog.text
    for members in (8, 9):
        for_cuda(jax.vmap(end), np.ones(members))
    assert caplog.text.count("jax.default_device") == 1


def test_the_platform_is_that_of_the_default_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert devices.default_platform() == "gpu"
    with jax.default_device(jax.devices("cpu")[0]):
        assert devices.default_platform() == "cpu"
