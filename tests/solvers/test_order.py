"""Each integrator shows its order, on the grid and between its points."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybrax as hx

# Nonlinear, coupled and time-dependent, so that no order condition is idle. From x₁ = e^(sin t²)
# and x₂ = cos t² by differentiation.
SYSTEM = hx.HybridSystem(
    {"flow": lambda t, x, u, p: jnp.array([2 * t * x[0] * x[1], -2 * t * jnp.log(x[0])])}
)
# The order, then the numbers of steps on [0.5, 2] for which the global and the local error are
# asymptotic and still well above rounding.
STEPS = {
    hx.Euler: (1, [256, 512, 1024], [256, 512, 1024]),
    hx.Heun: (2, [128, 256, 512], [128, 256, 512]),
    hx.RK4: (4, [128, 256, 512], [128, 256, 512]),
    hx.Tsit5: (5, [64, 128, 256], [48, 64, 96]),
    hx.Dopri8: (8, [24, 32, 48], [8, 12, 16]),
}
EPS = np.finfo(float).eps
each_integrator = pytest.mark.parametrize("integrator", STEPS)


def exact(t):
    return np.stack([np.exp(np.sin(t**2)), np.cos(t**2)], -1)


def error(integrator, times, **grid):
    sol = hx.simulate(
        SYSTEM, exact(0.5), t0=0.5, t1=2.0, integrator=integrator(), save=times, **grid
    )
    return np.max(np.abs(sol.xs - exact(times)))


def slope(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@each_integrator
def test_global_order(integrator):
    order, steps, _ = STEPS[integrator]
    errors = [error(integrator, np.linspace(0.875, 2.0, 4), h=1.5 / n) for n in steps]
    assert integrator.order == order
    assert slope(steps, errors) == pytest.approx(order, abs=0.3)


@each_integrator
def test_dense_output_has_the_local_error_of_a_step(integrator):
    order, _, steps = STEPS[integrator]
    inside_first_step = np.array([0.3, 0.5, 0.7, 0.9])
    errors = [error(integrator, 0.5 + inside_first_step * 1.5 / n, h=1.5 / n) for n in steps]
    assert slope(steps, errors) == pytest.approx(order + 1, abs=0.3)


def rooted_trees(A, order):
    """For each tree of `order` nodes, with repeats, its weight at each stage and its density."""
    if order == 1:
        return [(np.ones(len(A)), 1)]
    return [
        (trunk * (A @ branch), order * trunk_density * branch_density / size)
        for size in range(1, order)
        for trunk, trunk_density in rooted_trees(A, size)
        for branch, branch_density in rooted_trees(A, order - size)
    ]


@each_integrator
def test_tableau_meets_butchers_conditions_up_to_its_order_only(integrator):
    b = np.array(integrator.b)
    A = np.array([(*row, *[0] * (len(b) - len(row))) for row in ((), *integrator.a)])

    def residuals(order):
        """In roundings of the terms summed, each a product of `order` rounded coefficients."""
        trees = zip(rooted_trees(A, order), rooted_trees(abs(A), order), strict=True)
        return [
            abs(b @ weights - 1 / density) / (order * EPS * (1 + abs(b) @ sizes))
            for (weights, density), (sizes, _) in trees
        ]

    for order in range(1, integrator.order + 1):
        assert max(residuals(order)) < 1
    assert max(residuals(integrator.order + 1)) > 1e6


@pytest.mark.parametrize("integrator", [hx.Euler, hx.RK4])
def test_a_known_first_stage_changes_nothing(integrator):
    def field(t, x):
        return t - x

    t, x, dt = jnp.array(0.5), jnp.array([2.0]), jnp.array(0.1)
    # x − t + 1 decays linearly, so a step multiplies it by a Taylor polynomial of exp(−dt).
    taylor = np.cumsum([1, -0.1, 0.1**2 / 2, -(0.1**3) / 6, 0.1**4 / 24])[integrator.order]
    assert_allclose(integrator().step(field, t, x, dt, field(t, x)), 2.5 * taylor - 0.4, rtol=1e-14)
