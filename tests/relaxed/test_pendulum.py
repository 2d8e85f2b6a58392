"""The paper's double pendulum, through lock and release."""

import jax
import numpy as np
import pytest
from support.pendulum_reference import pendulum

import hybrax as hx

PENDULUM = hx.models.double_pendulum()
ANGLES = {0.5: [-0.3064464204, 0.0260789636], 0.0: [-0.2975654505, 0.0]}


def angles(relaxed, c, h, t1=10.0):
    options = {"params": {"c": c}, "h": h, "integrator": hx.Euler(), "save": "final"}
    return PENDULUM.simulate(system=relaxed, t1=t1, **options).xs[-1, ::2]


@pytest.mark.slow
def test_a_batch_in_which_the_reset_loses_rank_is_right_at_the_papers_step():
    relaxed = hx.relax(PENDULUM.system, 1e-6)
    bouncing, plastic = jax.vmap(lambda c: angles(relaxed, c, 1e-6))(np.array([0.5, 0.0]))
    np.testing.assert_allclose(bouncing, ANGLES[0.5], atol=5e-5)
    np.testing.assert_allclose(plastic, ANGLES[0.0], atol=2e-3)


def test_the_literal_scheme_winds_up_only_where_the_reset_loses_rank():
    literal = hx.relax(PENDULUM.system, 1e-5, literal=True)
    np.testing.assert_allclose(angles(literal, 0.5, 1e-5), ANGLES[0.5], atol=5e-4)
    error = angles(literal, 0.0, 1e-5, t1=7.0)[0] - pendulum(PENDULUM.x0, 7.0, 0.0)[0]
    assert abs(error) > 0.1
