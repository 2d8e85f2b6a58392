"""`optimize` in a compiled program, with a first guess that is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybrax as hx
from hybrax._optimize.variables import Variables


def steer(guess, target=1.0):
    """The effort u² and the miss (x − target)² are least in sum for u = target / 2."""
    return hx.optimize(
        lambda t, x, u, p: u,
        [0.0],
        t1=1.0,
        h=0.5,
        controls=guess,
        running_cost=lambda t, x, u, p: u @ u,
        terminal_cost=lambda x, p: (x[0] - target) ** 2,
    ).controls


def test_real_leaves_are_freed_whether_or_not_they_are_traced():
    def freed(x):
        guess = {"params": {"a": x, "b": 2.0, "c": np.float64(3), "n": 4, "m": x.astype(int)}}
        return Variables.of(guess, {"params": True}, np.float64).guess

    assert jax.jit(freed)(1.0).tolist() == freed(jnp.array(1.0)).tolist() == [1, 2, 3]


def test_a_batch_of_guesses_with_float64_for_one_thread(request):
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", True))
    jax.config.update("jax_enable_x64", False)
    with jax.enable_x64():
        controls = np.asarray(jax.jit(jax.vmap(steer))(jnp.arange(4.0).reshape(2, 2, 1)))
    assert controls.dtype == np.float64
    assert_allclose(controls, 0.5, rtol=1e-6)


@pytest.mark.slow
def test_a_guess_that_is_made_under_jit():
    assert_allclose(jax.jit(lambda: steer(jnp.zeros((2, 1))))(), 0.5, rtol=1e-6)


def test_a_cost_may_close_over_a_batch():
    controls = jax.vmap(lambda target: steer(np.zeros((2, 1)), target))(np.array([1.0, 3.0]))
    assert_allclose(np.mean(controls, (1, 2)), [0.5, 1.5], rtol=1e-6)


@pytest.mark.slow
def test_a_derivative_is_refused():
    with pytest.raises(ValueError, match="optimize cannot be differentiated"):
        jax.grad(lambda target: steer(np.zeros((2, 1)), target).sum())(1.0)
