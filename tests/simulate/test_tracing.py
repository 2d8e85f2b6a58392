"""What a run accepts, when it compiles again, and what it can be differentiated by."""

import dataclasses
import functools
import subprocess
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.smooth import BREAKS, decay, rk4_factor

import hybrax as hx
from hybrax._jax.compiled import compiled

RUN = {"t1": 1.0, "h": 0.005, "save": "final"}


@pytest.mark.parametrize(
    "x0", [[2.0], (2,), 2, 2.0, np.array([2]), np.float64(2), jnp.array([2]), [jnp.array(2.0)]]
)
def test_lists_integers_and_numpy(x0):
    sol = decay(x0, t0=np.int8(0), t1=2, h=jnp.array(1), steps=np.int64(2))
    assert sol.xs.dtype == np.float64
    assert_allclose(sol.xs, [[2 * rk4_factor(-1) ** 2]], rtol=1e-15)


def test_dtype_follows_x0():
    control = hx.PiecewiseLinear(np.array([0.0, 1.0]), np.array([0.0, 1.0]))
    system = hx.HybridSystem({"lag": lambda t, x, u, p: u - p * x})
    sol = hx.simulate(
        system,
        np.ones(1, np.float32),
        t1=np.float64(1),
        h=0.05,
        params=1.0,
        control=control,
        save=np.array([0.33, 1.0]),
    )
    floats = {leaf.dtype.name for leaf in jax.tree.leaves(sol) if leaf.dtype.kind == "f"}
    assert floats == {"float32"}
    assert_allclose(sol.xs[:, 0], sol.ts - 1 + 2 * np.exp(-sol.ts), rtol=1e-6)


@pytest.mark.parametrize(("mode", "end"), [(None, 1), ("rising", 2), (1, 2), (jnp.int32(0), 1)])
def test_mode_by_name_or_index_and_the_first_by_default(mode, end):
    sol = hx.simulate(BREAKS, [1.0], mode=mode, params=9.0, **RUN)
    assert sol.mode_names[sol.modes[-1]] == ["idle", "rising"][end - 1]
    assert_allclose(sol.xs, [[end]], rtol=1e-14)


def test_changing_a_number_does_not_trace_again():
    traces = []

    def field(t, x, u, p):
        traces.append(None)
        return u - p["k"] * x

    def run(x0, k, t0, t1, h, u, mode):
        system = hx.HybridSystem({"a": field, "b": field})
        control, save = hx.PiecewiseConstant([t0], [u]), [(t0 + t1) / 2, t1]
        sol = hx.simulate(
            system, [x0], t0=t0, t1=t1, h=h, mode=mode, params={"k": k}, control=control, save=save
        )
        assert_allclose(sol.xs[-1, 0], u / k + (x0 - u / k) * np.exp(-k * (t1 - t0)), rtol=1e-8)

    run(1.0, 1.0, 0.0, 1.0, 0.01, 0.0, "a")
    first = len(traces)
    run(3, 0.5, -1, 2, 0.004, 2, "b")
    assert len(traces) == first > 0


def test_callbacks_may_close_over_tracers():
    def end(k, push):
        system = hx.HybridSystem({"lag": lambda t, x, u, p: u - k * x})
        return hx.simulate(system, [0.0], control=lambda t, x: push, **RUN).xs[-1, 0]

    ks = np.array([0.5, 2.0])
    actual, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1)), (0, None)))(ks, 3.0)
        for f in (end, lambda k, push: push / k * (1 - jnp.exp(-k)))
    )
    assert_allclose(jax.tree.leaves(actual), jax.tree.leaves(expected), rtol=1e-8)


class Damping(eqx.Module):
    rates: jax.Array
    activation: object = jnp.negative

    def __call__(self, t, x, u, p):
        return self.activation(self.rates * x)


def test_gradient_in_the_leaves_of_a_module():
    rates = jnp.linspace(0.1, 1.0, 10)

    @eqx.filter_jit
    @eqx.filter_grad
    def gradient(system):
        return hx.simulate(system, np.ones(10), **RUN).xs.sum()

    system = hx.HybridSystem({"damped": Damping(rates)})
    assert_allclose(gradient(system).modes["damped"].rates, -np.exp(-rates), rtol=1e-9)


def test_integers_and_strings_in_params_are_static():
    system = hx.HybridSystem({"m": lambda t, x, u, p: jnp.ones(p["n"]) * len(p["word"])})
    sol = hx.simulate(system, [0, 0], params={"n": 2, "word": "abc"}, **RUN)
    assert_allclose(sol.xs, [[3, 3]], rtol=1e-14)


class Plain:
    def __init__(self, k):
        self.k = k

    def read(self):
        return self.k


@dataclasses.dataclass(slots=True)
class Record:
    k: object


@dataclasses.dataclass(frozen=True)
class Frozen:
    k: np.ndarray


@pytest.mark.parametrize(
    ("holder", "wrap"),
    [
        (Plain, lambda holder: holder),
        (Plain, lambda holder: holder.read),
        (Plain, lambda holder: functools.partial(Plain.read, holder)),
        (Record, lambda holder: holder),
        (Frozen, lambda holder: holder),
        (types.SimpleNamespace, lambda holder: holder),
    ],
    ids=["object", "method", "partial", "dataclass", "frozen", "namespace"],
)
def test_an_object_changed_in_place_is_not_read_from_the_cache(holder, wrap):
    traces = []

    @compiled
    def read(leaf):
        traces.append(None)
        return jnp.asarray(leaf() if callable(leaf) else leaf.k)

    held = holder(k=np.array([1.0]))
    leaf = wrap(held)
    assert (read(leaf), read(leaf), len(traces)) == (1, 1, 1)
    held.k[0] = 2
    assert read(leaf) == 2
    for k in (3.0, 4, jnp.array(5.0), jnp.array(6.0)):
        object.__setattr__(held, "k", k)
        assert read(leaf) == k


def test_an_object_that_holds_itself_is_a_leaf_too():
    held = Plain(2.0)
    held.me = held
    assert compiled(lambda leaf: jnp.asarray(leaf.me.k))(held) == 2


def test_importing_changes_no_setting_and_needs_no_matplotlib():
    script = """
import sys, jax
before = dict(jax.config.values)
sys.modules["matplotlib"] = None
import hybrax, hybrax.models
assert all(jax.config.values[name] == value for name, value in before.items())
try:
    import hybrax.plot
except ImportError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "`plot` extra" in done.stdout


def test_a_batch_over_the_mode():
    ends = jax.vmap(lambda mode: hx.simulate(BREAKS, [1.0], mode=mode, params=9.0, **RUN).xs[-1, 0])
    assert_allclose(ends(jnp.array([1, 0, 1])), [2, 1, 2], rtol=1e-14)
