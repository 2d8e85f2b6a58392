"""A stepper keeps the doubts of `simulate`, and tells of each once."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.doubts import heard

import hybrax as hx
from hybrax._jax.internals import equations

slow = pytest.mark.slow
DECAY = hx.HybridSystem({"on": lambda t, x, u, p: -p * x})
BALL = hx.models.bouncing_ball()


def looped(stepper, state, steps):
    for _ in range(steps):
        state = stepper.step(state)
    return state


def scanned(stepper, state, steps):
    return jax.lax.scan(lambda state, _: (stepper.step(state), None), state, length=steps)[0]


def decayed(k, loop=scanned, **options):
    stepper = hx.stepper(DECAY, h=0.1, params=k, **options)
    return loop(stepper, stepper.init(1.0), 20)


def has_callback(function, *args):
    names = [e.primitive.name for e in equations(jax.make_jaxpr(function)(*args).jaxpr)]
    return any(word in name for name in names for word in ("callback", "host_call", "report"))


@pytest.mark.parametrize(
    "last",
    [
        pytest.param(lambda k: decayed(k, looped).x[0], id="loop"),
        pytest.param(jax.jit(lambda k: decayed(k).x[0]), id="scan"),
        pytest.param(
            lambda k: jax.vmap(decayed)(jnp.array([1.0, k, 0.95 * k])).x[1, 0],
            id="vmap",
            marks=slow,
        ),
        pytest.param(
            lambda k: jax.value_and_grad(lambda k: decayed(k).x[0])(k)[0], id="grad", marks=slow
        ),
    ],
)
def test_an_unstable_step_is_told_of_once(last):
    assert heard(last, 1.0) == (pytest.approx(np.exp(-2), rel=1e-5), [])
    x, messages = heard(last, 30.0)
    assert x == pytest.approx(1.375**20)  # RK4's polynomial at −3
    assert ["".join(messages).count(word) for word in ("is unstable", "too coarse")] == [1, 1]


def test_the_state_has_the_doubts_of_simulate_also_if_it_does_not_warn():
    state, messages = heard(lambda: decayed(30.0, looped, warn=False))
    expected = hx.simulate(DECAY, 1.0, t1=2.0, h=0.1, params=30.0, throw=False).stats.doubts
    assert messages == [] and np.isfinite(state.doubts["unstable"])
    assert {k: float(t) for k, t in state.doubts.items()} == pytest.approx(
        {k: float(t) for k, t in expected.items()}
    )
    assert not has_callback(lambda k: decayed(k, warn=False).x, 30.0)


def test_a_state_that_leaves_zero_is_no_cause_for_alarm():
    chain = hx.HybridSystem({"on": lambda t, x, u, p: jnp.append(x[1:], 1.0)})
    stepper = hx.stepper(chain, h=0.01, integrator=hx.Euler())
    state, messages = heard(looped, stepper, stepper.init(np.zeros(4)), 200)
    assert messages == [] and np.isinf([*state.doubts.values()]).all()
    np.testing.assert_allclose(state.x, [16 / 24, 8 / 6, 2, 2], rtol=0.04)


def test_the_derivative_of_a_relaxed_step_warns_and_the_step_itself_has_no_callback():
    system = hx.SwitchedSystem(lambda t, x, u, p, s: 2 - s, lambda t, x, p: x)
    stepper = hx.stepper(hx.relax(system, 1e-5), h=0.01, integrator=hx.Euler())
    start = stepper.init([-0.04])

    def last(x):
        return looped(stepper, dataclasses.replace(start, x=x), 4).x[0]

    assert heard(has_callback, last, start.x) == (False, [])
    (_, slope), (message,) = heard(jax.jvp, last, (start.x,), (jnp.ones(1),))
    assert slope == 1 and "too few steps" in message  # It should be 1/3.


def hidden(t, x, u, p):
    """More jumps than can be watched."""
    return jnp.mean(jnp.sign(x - jnp.arange(300.0)), keepdims=True)


@slow
@pytest.mark.parametrize("relaxed", [False, True])
def test_a_switch_that_is_not_located(relaxed):
    stepper = hx.stepper(hx.relax(hidden, 0.1) if relaxed else hidden, h=0.01)
    for loop in (looped, scanned):
        state, (message,) = heard(loop, stepper, stepper.init([0.5], t0=1.0), 5)
        assert "test_stepper_doubts.py" in message and state.doubts["switch"] == 1
    assert heard(has_callback, stepper.step, stepper.init([0.5]))[0] != relaxed


@slow
def test_the_derivative_of_a_step_over_the_strip_of_a_sign():
    def field(t, x, u, p):
        return 2 - jnp.sign(x)

    def slope(eps, plain_steps=0):
        stepper = hx.stepper(hx.relax(field, eps), h=0.01)
        start = looped(stepper, stepper.init([-1.0]), plain_steps)

        def last(x):
            return scanned(stepper, dataclasses.replace(start, x=x), 60).x[0]

        return jax.jacfwd(last)(start.x)[0]

    # The speed falls from 3 to 1 at t = 1/3, and so does a perturbation.
    assert heard(slope, 0.2) == (pytest.approx(1 / 3, rel=1e-2), [])
    value, (message,) = heard(slope, 1e-5)
    assert value == 1 and "too few steps" in message
    # A strip that was passed before the derivative began does not bear on it.
    assert heard(slope, 1e-5, 40) == (1, [])


@slow
def test_the_derivative_of_a_relaxed_ball_warns_also_after_a_plain_bounce():
    stepper = hx.stepper(hx.relax(BALL.system, 1e-5), h=1e-3, params=BALL.params)

    @jax.grad
    def slope(x, state):
        return scanned(stepper, dataclasses.replace(state, x=x), 2000).x[0]

    start = stepper.init(BALL.x0)
    later, messages = heard(scanned, stepper, start, 2000)
    assert messages == []
    for state in (start, later):
        (message,) = heard(slope, state.x, state)[1]
        assert "too few steps" in message


def test_a_step_can_still_be_exported_and_then_keeps_its_doubts():
    stepper = hx.stepper(lambda t, x, u, p: -30 * x, h=0.1)

    def unstable_from(x0):
        end, _ = jax.lax.scan(lambda s, _: (stepper.step(s), None), stepper.init(x0), length=20)
        return end.x, end.doubts["unstable"]

    x, time = jax.export.export(jax.jit(unstable_from))(1.0).call(1.0)
    assert x[0] == pytest.approx(1.375**20) and time < 1  # RK4's factor at h λ = −3.
