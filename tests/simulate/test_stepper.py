"""A scan of `stepper` is `simulate`, under every transformation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import close

import hybrax as hx
from hybrax._jax.internals import equations

BALL = hx.HybridSystem(
    {"air": lambda t, x, u, p: jnp.array([x[1], u[0] - 1])},
    [hx.Edge("air", "air", lambda t, x, p: -x[0], lambda t, x, c: x.at[1].multiply(-c))],
)
BLOCK = hx.SwitchedSystem(
    lambda t, x, u, p, s: jnp.array([x[1], u[0] - p * s[0]]), lambda t, x, p: x[1]
)
STEPS = 400
PUSHES = 0.3 * np.sin(np.arange(STEPS) / 50)[:, None]
X0 = np.array([0.3, 0.5])


def scanned(system, x0, p, h):
    stepper = hx.stepper(system, h=h, params=p)

    def step(state, u):
        state = stepper.step(state, u)
        return state, state.x

    return jax.lax.scan(step, stepper.init(x0, t0=0.5), PUSHES)[1]


def simulated(system, x0, p, h):
    control = hx.PiecewiseConstant(0.5 + h * np.arange(STEPS, dtype=float), PUSHES)
    run = {"t0": 0.5, "t1": 0.5 + STEPS * h, "steps": STEPS, "params": p, "control": control}
    return hx.simulate(system, x0, **run).xs[1:]


CASES = pytest.mark.parametrize(
    ("system", "relaxed"),
    [
        pytest.param(BALL, True, marks=pytest.mark.slow),
        pytest.param(BALL, False, marks=pytest.mark.slow),
        (BLOCK, True),
        pytest.param(BLOCK, False, marks=pytest.mark.slow),
    ],
    ids=["relaxed ball", "ball", "relaxed block", "block"],
)


def batch(run, system, relaxed):
    def member(z):
        return run(hx.relax(system, z[4], warn=False) if relaxed else system, z[:2], z[2], z[3])

    return member, np.array([[*X0, 0.5, 0.01, 0.05], [*X0, 0.4, 0.012, 0.08]])


@pytest.mark.ci
@pytest.mark.slow
@CASES
def test_states_and_gradients_of_a_batch_over_eps_and_h(system, relaxed):
    def results(run, derivative):
        member, z = batch(run, system, relaxed)

        def loss(z):
            xs = member(z)
            return jnp.sum(xs[::20] ** 2), xs

        return jax.jit(jax.vmap(derivative(loss, has_aux=True)))(z)

    (slopes, xs), (expected_slopes, expected) = (
        results(scanned, jax.grad),
        results(simulated, jax.jacfwd),
    )
    close(xs, expected, 1e-11)
    np.testing.assert_allclose(slopes, expected_slopes, rtol=1e-7, atol=1e-9)


def test_a_relaxed_step_has_only_operations_of_jax():
    stepper = hx.stepper(hx.relax(BALL, 0.05), h=0.01, params=0.5)
    jaxpr = jax.make_jaxpr(stepper.step)(stepper.init(X0), PUSHES[0])
    names = {equation.primitive.name for equation in equations(jaxpr.jaxpr)}
    assert "scan" in names and not [
        n for n in names if "hybrax" in n or "callback" in n or n == "while"
    ]


def test_a_state_that_is_moved_leaves_its_rest_and_one_that_failed_stays():
    stepper, u = hx.stepper(BALL, h=0.1, params=0.5), np.zeros(1)
    resting = stepper.step(stepper.init([0.0, 0.0]), u)
    assert resting.x.tolist() == [0, 0] and resting.t == 0.1
    thrown = stepper.step(dataclasses.replace(resting, x=jnp.array([0.0, 1.0])), u)
    close(thrown.x, [0.095, 0.9], 1e-15)
    lost = stepper.step(dataclasses.replace(resting, x=jnp.array([-1.0, 0.0])), u)
    assert lost.result == hx.Result.ENDLESS_JUMPS
    assert jax.tree.all(jax.tree.map(np.array_equal, stepper.step(lost, u), lost))


def test_bad_input():
    with pytest.raises(ValueError, match="h must be positive"):
        hx.stepper(BALL, h=0.0)
    with pytest.raises(TypeError, match="system must be"):
        hx.stepper("ball", h=0.1)
    stepper = hx.stepper(BALL, h=0.1, params=0.5)
    with pytest.raises(ValueError, match="use vmap"):
        stepper.step(jax.vmap(stepper.init)(jnp.ones((3, 2))))
    assert jax.jit(stepper.init)(jnp.array([np.nan, 0])).result == hx.Result.INVALID_INPUT
