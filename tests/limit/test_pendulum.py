import jax
import numpy as np
import pytest
from support.pendulum_reference import pendulum
from support.runs import JUMP, RELEASE, REST, Derived, close, differences, final, slope

import hybrax as hx

MODEL = hx.models.double_pendulum()
START = np.radians([25, 0, 35, 0])
CASES = [
    ((25, 35), 0.5, (1.0978970747, 4.0969894, 5.61038664),
     (-0.3064464204, -0.3032809925, 0.0260789636, -0.4003659886)),
    ((25, 35), 0.0, (1.0978970747, 2.4666703, 5.62101911), (-0.2975654505, -0.4407943909, 0, 0)),
    ((20, 2), 0.0, (1.9402436466, 1.9402436466, 5.50231933), (-0.220327056, -0.232763337, 0, 0)),
]  # fmt: skip


@pytest.mark.parametrize(("angles", "c", "events", "end"), CASES)
def test_locks_and_releases(angles, c, events, end):
    x0 = np.radians([angles[0], 0, angles[1], 0])
    run = Derived(MODEL.system, x0, 10.0, 0.01, MODEL.params | {"c": c})
    close(run.x, end, 5e-8)
    impact, lock, release = (run.ts[run.kinds.index(kind)] for kind in (JUMP, REST, RELEASE))
    close([impact, release], [events[0], events[2]], 5e-8)
    close(lock, events[1], 3e-5)  # The log has the time at which the tail was cut.
    close(run.dx_dx0, differences(lambda x: pendulum(x, 10.0, c), x0, 2e-6), 1e-6)


@pytest.mark.parametrize("c", [0.5, 0.0])
def test_order_through_lock_and_release(c):
    hs, p, expected = [0.1, 0.05, 0.025, 0.0125], MODEL.params | {"c": c}, pendulum(START, 7.0, c)
    errors = [np.abs(Derived(MODEL.system, START, 7.0, h, p).x - expected).max() for h in hs]
    assert slope(hs, errors) >= 3.7


@pytest.mark.parametrize(
    ("integrator", "order", "hs"),
    [
        (hx.Heun(), 2, np.geomspace(0.02, 0.002, 8)),
        (hx.Tsit5(), 5, np.geomspace(0.1, 0.02, 8)),
        (hx.Dopri8(), 8, np.geomspace(0.7, 0.25, 8)),
    ],
)
def test_order_across_impacts(integrator, order, hs):
    expected = pendulum(START, 3.4, 0.5)
    runs = [final(MODEL.system, START, 3.4, h, MODEL.params, integrator=integrator) for h in hs]
    assert slope(hs, [np.abs(sol.xs[-1] - expected).max() for sol in runs]) >= order - 0.3


@pytest.mark.slow
def test_second_derivatives_through_lock_and_release():
    def end(x0):
        return final(MODEL.system, x0, 7.0, 0.01, MODEL.params).xs[-1]

    def jacobian(x0):
        return Derived(MODEL.system, x0, 7.0, 0.01, MODEL.params).dx_dx0

    close(jax.jit(jax.hessian(end))(START), differences(jacobian, START, 1e-5), 1e-4)
