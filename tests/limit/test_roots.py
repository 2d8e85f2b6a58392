"""Derivatives of runs that pass a place where the field has an infinite slope.

For x' = (v, g(x₀)) from (s, 0), the second state at t = 1 has the derivative (g(s + v) − g(s)) / v
in s, however steep g is in between.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx

ROOTS = {
    "clipped square root": lambda s: jnp.sqrt(jnp.maximum(s, 0)),
    "clipped power": lambda s: jnp.maximum(s, 0) ** 0.7,
    "branch": lambda s: jnp.where(s > 0, s**0.7, 0),
    "clipped angle": lambda s: jnp.arccos(jnp.clip(s + 1, -1, 1)),
    "distribution": lambda s: jax.scipy.stats.chi2.cdf(s, 1.4),
    "entropy": lambda s: jnp.where(s > 0, s * jnp.log(s), 0),
}
PASSAGES = [(-0.45, 1.0), (0.55, -1.0), (0.0, 1.0)]


def integral_of(g, **options):
    def field(t, x, u, v):
        return jnp.stack([v, g(x[0])])

    def integral(s, v):
        sol = hx.simulate(field, jnp.array([s, 0.0]), t1=1.0, params=v, **options)
        return sol.xs[-1, 1]

    return integral


def exact(g, s, v):
    return (g(jnp.array(s + v)) - g(jnp.array(s))) / v


@pytest.mark.parametrize(
    "name",
    [name if "square" in name else pytest.param(name, marks=pytest.mark.slow) for name in ROOTS],
)
def test_a_root_is_entered_left_and_started_on(name):
    slope = jax.grad(integral_of(ROOTS[name], save="final"))
    for s, v in PASSAGES:
        np.testing.assert_allclose(slope(s, v), exact(ROOTS[name], s, v), atol=1e-6)


@pytest.mark.slow
def test_a_step_that_ends_a_rounding_short_of_a_division_by_zero_has_its_derivative():
    g = jax.grad(lambda s: jax.scipy.stats.gennorm.cdf(s, 1.4))
    slope = jax.jacfwd(integral_of(g, save="final"))
    for s in np.random.default_rng(0).uniform(-0.9, -0.1, 100):
        np.testing.assert_allclose(slope(s, 1.0), exact(g, s, 1.0), atol=1e-6)


@pytest.mark.slow
def test_the_backward_sweep_and_the_first_row_skip_a_root_too():
    g = ROOTS["branch"]

    def total(starts):
        def field(t, x, u, p):
            return jnp.stack([jnp.ones(20), g(x[0])])

        return jnp.sum(hx.simulate(field, jnp.stack([starts, 0 * starts]), t1=1.0).xs[-1, 1])

    starts = jnp.linspace(0.0, 1.0, 20).at[1].set(-0.3)
    np.testing.assert_allclose(jax.grad(total)(starts), g(starts + 1) - g(starts), atol=1e-6)


def test_a_cube_root_costs_digits_and_says_so():
    with pytest.warns(hx.AccuracyWarning, match=r"infinite slope at t = 0\.45"):
        slope = jax.grad(integral_of(jnp.cbrt, save="final"))(-0.45, 1.0)
    np.testing.assert_allclose(slope, exact(jnp.cbrt, -0.45, 1.0), atol=1e-4)


def test_a_direction_that_never_has_a_derivative_does_not_hold_up_the_others():
    def end(x0):
        sol = hx.simulate(lambda t, x, u, p: -x + p**0.4, x0[None], t1=1.0, params=0.0)
        return sol.xs[-1, 0], sol.stats.steps

    slope, steps = jax.grad(end, has_aux=True)(jnp.array(2.0))
    np.testing.assert_allclose(slope, np.exp(-1), rtol=1e-7)
    assert steps < 100


@pytest.mark.slow
def test_late_in_float32_an_ordinary_step_is_not_taken_for_one_at_a_root():
    """At an equilibrium only the derivative holds the steps down, to few roundings of t."""

    def end(x0):
        def field(t, x, u, p):
            return jnp.stack([x[1], 25 * (1 - (1 + x[0]) ** 2.0) / 2])

        run = {"t0": 4096.0, "t1": 4196.0, "save": "final"}
        return hx.simulate(field, jnp.stack([x0, 0 * x0]), **run).xs[-1, 0]

    np.testing.assert_allclose(jax.grad(end)(np.float32(0)), np.cos(500), atol=2e-2)


@pytest.mark.slow
def test_a_fixed_step_warns_of_a_root_and_not_of_a_kink():
    with pytest.warns(hx.AccuracyWarning, match=r"infinite slope at t = 0\.453"):
        jax.grad(integral_of(ROOTS["clipped square root"], h=0.01))(-0.453, 1.0)

    def g(s):
        return jnp.sqrt(1 + jnp.maximum(s, 0))

    slope = jax.grad(integral_of(g, h=0.01))(-0.453, 1.0)
    np.testing.assert_allclose(slope, exact(g, -0.453, 1.0), atol=1e-8)


@pytest.mark.slow
def test_a_guard_that_is_all_rounding_at_its_double_root_does_not_stall_the_steps():
    def g(s):
        return jnp.sqrt(jnp.maximum(s * s - 0.6 * s + 0.09, 0) + 1e-4)

    def primitive(y):
        return (y * np.hypot(y, 1e-2) + 1e-4 * np.arcsinh(y / 1e-2)) / 2

    value = integral_of(g, save="final")(-0.2, 1.0)
    np.testing.assert_allclose(value, primitive(0.5) - primitive(-0.5), rtol=1e-6)
