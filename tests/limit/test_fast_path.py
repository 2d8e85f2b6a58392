"""The tight loop that takes a small model's plain steps misses no event and changes no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import close

import hybrax as hx
from hybrax._jax.cpu import blocks
from hybrax._limit import execution
from hybrax._limit.fast_path import FreeFlow
from hybrax._model import model


@pytest.fixture
def glides(monkeypatch, request):
    """Has an entry for each time that the loop is traced, on the constrained path by default."""
    monkeypatch.setattr(execution, "has_regular_path", lambda *_: getattr(request, "param", False))
    monkeypatch.setattr(blocks, "FEWEST_MEMBERS", 10**6)
    traces, glide = [], FreeFlow.step
    monkeypatch.setattr(FreeFlow, "step", lambda *args: traces.append(1) or glide(*args))
    return traces


@pytest.mark.slow
@pytest.mark.parametrize("glides", [False, True], indirect=True, ids=["constrained", "regular"])
def test_narrow_bumps_between_grid_points_are_found(glides):
    def bump(t, x, p):
        centre, width, sharp = p
        distance = jnp.abs(x[0] - centre)
        return sharp * (width - distance) + (1 - sharp) * (width**2 - distance**2)

    system = hx.HybridSystem({"a": lambda t, x, u, p: jnp.ones(1)}, [hx.Edge("a", None, bump)])
    rng = np.random.default_rng(0)
    centres, widths = rng.uniform(1, 8, 400), 10 ** rng.uniform(-5, -0.5, 400)
    centres[:8] = np.arange(1, 9) + widths[:8]  # These rise on a grid point.
    run = jax.vmap(lambda p: hx.simulate(system, [0.0], t1=10.0, h=1.0, params=p, save="final"))
    sol = run((centres, widths, np.arange(400.0) % 2))
    close(sol.ts[:, -1], centres - widths, 1e-9)
    assert glides


@pytest.mark.ci
@pytest.mark.slow
def test_rows_events_and_derivatives_are_those_of_the_full_search(glides, monkeypatch):
    rng = np.random.default_rng(1)
    points = rng.uniform([0.1, -1, 0.2], [1, 1, 0.9], (32, 3))
    control = hx.PiecewiseConstant([0.0, 1.23, 4.0], [[-1.0], [-0.5], [0.3]])

    def runs():
        system = hx.HybridSystem(
            {"a": lambda t, x, u, p: jnp.array([x[1], u[0] - x[0]])},
            [hx.Edge("a", "a", lambda t, x, p: -x[0], lambda t, x, c: x.at[1].multiply(-c))],
        )

        def run(z):
            sol = hx.simulate(system, z[:2], t1=6.0, h=0.05, params=z[2], control=control)
            return sol.xs, sol

        return jax.jit(jax.vmap(jax.jacfwd(run, has_aux=True)))(points)

    slopes, sol = runs()
    assert glides and np.any(sol.on_guard)
    glides.clear()
    monkeypatch.setattr(model, "SMALL_MODEL", 0)
    full_slopes, full = runs()
    assert not glides
    assert np.array_equal(sol.ts, full.ts) and np.array_equal(sol.events.kinds, full.events.kinds)
    close(sol.xs, full.xs, 1e-11)
    close(slopes, full_slopes, 1e-8)
