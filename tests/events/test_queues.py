"""A discrete leaf that is padded with infinity: a queue of the times of delayed events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hybrax as hx


def decay(t, x, u, p):
    return {"level": -x["level"] + (0 if u is None else jnp.sum(u)), "due": None}


def dose(t, x, p):
    return {"level": x["level"] + 1, "due": jnp.append(x["due"][1:], jnp.inf)}


def queue(field=decay):
    edge = hx.Edge("on", "on", lambda t, x, p: t - jnp.min(x["due"]), dose)
    return hx.HybridSystem({"on": field}, [edge])


QUEUE = queue()


def level(due, t1=2.0):
    return np.sum(np.exp(due[due <= t1] - t1), -1)


def test_schedules_of_unequal_length_and_their_gradients():
    rng = np.random.default_rng(0)
    dues = np.sort(np.where(rng.random((100, 4)) < 0.6, rng.uniform(0, 1.9, (100, 4)), np.inf))

    def end(due):
        sol = hx.simulate(QUEUE, {"level": 0.0, "due": due}, t1=2.0, save="final")
        return sol.xs["level"][-1], sol.xs["due"][-1]

    (levels, left), slopes = jax.vmap(jax.value_and_grad(end, has_aux=True))(dues)
    assert_allclose(levels, [*map(level, dues)], atol=1e-7)
    assert_allclose(slopes, np.where(dues < 2, np.exp(np.minimum(dues, 2) - 2), 0), atol=1e-7)
    assert np.all(np.asarray(left) == np.inf)


def test_the_padding_is_kept_in_rows_logs_and_a_resumed_run():
    due = np.array([0.5, 1.5, np.inf])
    first = hx.simulate(QUEUE, {"level": 0.0, "due": due}, t1=1.0, dense=True)
    for found in (first.xs["due"][0], first.events.before["due"][0], first.evaluate(0.2)["due"]):
        assert_array_equal(found, due)
    assert np.isfinite(hx.saltation(QUEUE, first, 0)["level"]["level"])
    stepper = hx.stepper(QUEUE, h=0.02)
    last, _ = jax.lax.scan(lambda s, _: (stepper.step(s), None), first.state, length=50)
    assert_allclose(last.x["level"], level(due), atol=1e-7)
    assert np.all(last.x["due"] == np.inf)


@pytest.mark.slow
def test_the_costs_of_an_optimisation_see_the_padding():
    def cost(t, x, u, p):
        return jnp.sum((u - jnp.sum(jnp.isinf(x["due"]), dtype=float)) ** 2)

    x0, guess = {"level": 0.0, "due": np.array([0.5, np.inf])}, jnp.zeros((2, 1))
    best = hx.optimize(QUEUE, x0, t1=1.0, controls=guess, running_cost=cost)
    assert_allclose(np.ravel(best.controls), [1, 2], atol=1e-4)


def test_a_stepper_whose_field_needs_u_takes_padding_only_in_a_discrete_leaf():
    def pushed(t, x, u, p):
        return {"level": u - x["level"], "due": None}

    stepper = hx.stepper(queue(pushed), h=0.1)
    state = stepper.step(stepper.init({"level": 1.0, "due": jnp.array([0.05, jnp.inf])}), u=1.0)
    assert_allclose(state.x["level"], 1 + np.exp(-0.05), atol=1e-7)
    with pytest.raises(ValueError, match="gives a rate to the leaf 'level', which holds inf"):
        stepper.step(stepper.init({"level": np.inf, "due": jnp.ones(2)}), u=1.0)
    with pytest.raises(ValueError, match="x0 must be finite"):
        hx.simulate(QUEUE, {"level": np.inf, "due": np.ones(2)}, t1=1.0)
