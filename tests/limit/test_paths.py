"""The regular path alone, the weights of a slide, and fields that call out of JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import REST, close, kinds, times

import hybrax as hx
from hybrax._limit import multipliers

BOUNCE = hx.Edge("air", "air", lambda t, x, p: -x[0], lambda t, x, p: x.at[1].multiply(-0.5))


def on_the_host(function, x):
    return jax.pure_callback(function, x, x, vmap_method="sequential")


@pytest.mark.slow
def test_a_field_that_is_a_callback_bounces_and_rests():
    def fall(t, x, u, p):
        return on_the_host(lambda x: np.array([x[1], -1.0]), x)

    sol = hx.simulate(hx.HybridSystem({"air": fall}, [BOUNCE]), [1.0, 0.0], t1=5.0, h=0.5)
    close(times(sol)[:3], np.sqrt(2) * np.array([1, 2, 2.5]), 1e-13)
    assert kinds(sol)[-1] == REST
    close(sol.xs[-1], 0, 1e-12)


def test_a_guard_that_is_a_callback_is_refused():
    edge = hx.Edge("air", None, lambda t, x, p: on_the_host(np.negative, x)[0], name="floor")
    system = hx.HybridSystem({"air": lambda t, x, u, p: -x}, [edge])
    with pytest.raises(TypeError, match="guard of edge 'floor' cannot be differentiated"):
        hx.simulate(system, [1.0], t1=1.0, h=0.5)


@pytest.mark.slow
def test_the_weights_of_a_slide_and_their_derivative():
    system = hx.SwitchedSystem(lambda t, x, u, p, s: p * t - s, lambda t, x, p: x)
    ts = np.array([0.5, 1.9, 2.3, 3.0])

    def weights(p):
        return hx.simulate(system, [1.0], t1=5.0, h=0.1, params=p, save=ts).weights[:, 0]

    sliding = np.array([0, 1, 1, 0])
    value, slope = jax.jvp(weights, (0.4,), (1.0,))
    close(value, np.where(sliding, (1 + 0.4 * ts) / 2, 1), 1e-13)
    close(slope, sliding * ts / 2, 1e-13)


def test_the_constrained_path_is_compiled_only_when_a_run_needs_it(monkeypatch):
    traces, solve = [], multipliers._solve
    monkeypatch.setattr(multipliers, "_solve", lambda *args: traces.append(1) or solve(*args))

    def relay(t, x, u, p):
        return jnp.where(x > 0, p - 1, p + 1)

    close(hx.simulate(relay, [-1.0], t1=1.0, h=0.1, params=2.0).xs[-1], 2 / 3, 1e-14)
    assert not traces
    sliding = hx.simulate(relay, [-1.0], t1=1.0, h=0.1, params=0.5)
    close(sliding.xs[-1], 0, 1e-14)
    assert traces and sliding.on_guard[-1]
