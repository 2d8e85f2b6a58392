"""No tolerance follows an unrelated state or the horizon, and a run that stalls says so at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybrax as hx
from hybrax._model.coupling import Coupling

MATRIX = np.array([[0, 1, 0], [-100, 0, 0], [0, 0, 0]])
BESIDE = {
    "a constant in a matrix": lambda t, x, u, p: MATRIX.astype(x.dtype) @ x,
    "a state that decays": lambda t, x, u, p: jnp.array([x[1], -100 * x[0], -x[2] / 100]),
    "a state that drives it weakly": lambda t, x, u, p: jnp.array(
        [x[1], 1e-30 * x[2] - 100 * x[0], -x[2] / 100]
    ),
}


@pytest.mark.parametrize("field", BESIDE.values(), ids=BESIDE)
@pytest.mark.parametrize(
    ("dtype", "huge", "rtol"),
    [(np.float32, 101325, 1e-2), pytest.param(np.float64, 1e16, 1e-6, marks=pytest.mark.slow)],
)
def test_a_small_oscillation_beside_a_huge_state(field, dtype, huge, rtol):
    sol = hx.simulate(field, np.array([1e-3, 0, huge], dtype), t1=10.0, save="final")
    assert_allclose(sol.xs[-1, 0], 1e-3 * np.cos(100), rtol=rtol)


@pytest.mark.slow
def test_a_small_oscillation_beside_a_huge_state_and_a_ball_at_rest():
    def field(t, x, u, p):
        return jnp.array([x[1], -100 * x[0], -x[2] / 100, x[4], -1])

    floor = hx.Edge("air", "air", lambda t, x, p: -x[3], lambda t, x, p: x.at[4].multiply(-0.5))
    system, x0 = hx.HybridSystem({"air": field}, [floor]), np.float32([1e-3, 0, 101325, 0, 0])
    sol = hx.simulate(system, x0, t1=10.0, save="final")
    assert sol.on_guard[-1]
    assert_allclose(sol.xs[-1, 0], 1e-3 * np.cos(100), rtol=1e-2)


ROUNDING = {
    "a sum that cancels": lambda t, x: (x[0] + x[1]) - x[0] - x[1],
    "an identity": lambda t, x: jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2 - 1 + 1e-25 * x[1],
    "a twin": lambda t, x: x[0] - x[2] / 3,
}


@pytest.mark.parametrize("rounding", ROUNDING.values(), ids=ROUNDING)
def test_states_that_are_only_rounding_cost_no_steps(rounding):
    def field(t, x, u, p):
        return jnp.array([x[1], -x[0], x[3], -x[2], p * rounding(t, x), x[4], x[5]])

    x0 = [1.0, 0.3, 3.0, 0.9, 0, 0, 0]
    noisy, quiet = (hx.simulate(field, x0, t1=20.0, params=p, save="final") for p in (1.0, 0.0))
    assert noisy.xs[-1, 6] != 0
    assert noisy.stats.steps <= 2 * quiet.stats.steps


@pytest.mark.slow
def test_the_regular_path_hands_over_a_state_that_is_only_rounding():
    def field(t, x, u, p):
        return jnp.array([x[1], -x[0], (x[0] + x[1]) - x[0] - x[1]])

    system = hx.HybridSystem({"on": field}, [hx.Edge("on", None, lambda t, x, p: x[0] - 2)])
    sol = hx.simulate(system, [1.0, 0.3, 0], t1=20.0, save="final")
    assert_allclose(sol.xs[-1, 0], np.cos(20) + 0.3 * np.sin(20), atol=1e-7)
    assert sol.stats.steps < 100


def test_a_state_at_zero_passes_a_jump_that_is_not_located():
    def field(t, x, u, p):
        return jnp.array([1.0, hx.assume_smooth(lambda s: jnp.where(s > 0, 1.0, 0.0))(x[0])])

    for s in np.random.default_rng(0).uniform(-0.6, -0.4, 20):
        sol = hx.simulate(field, [s, 0.0], t1=1.0, save="final")
        assert_allclose(sol.xs[-1, 1], s + 1, rtol=1e-7)


@pytest.mark.parametrize("n", [1, 5, 16, 40])
def test_coupling_holds_every_path_of_the_jacobian(n):
    rng = np.random.default_rng(n)
    for _ in range(10):
        reads = rng.integers(n, size=n)

        def field(t, x, reads=reads):
            return jnp.stack([jnp.sin(x[j] + t) for j in reads.tolist()])

        coupling = Coupling.of([jax.make_jaxpr(field)(0.0, np.zeros(n)).jaxpr], [], n)
        paths = np.linalg.matrix_power(np.eye(n) + np.eye(n)[reads], n) > 0
        sizes = rng.uniform(size=n)
        exact, found = np.where(paths, sizes, 0).max(1), coupling.sources(sizes)
        assert np.all(found >= exact) if n > 16 else np.all(found == exact)


def test_a_run_that_stalls_fails_early_with_the_cause():
    def field(t, v, u, p):
        return -v / jnp.linalg.norm(v)

    sol = hx.simulate(field, [3.0, 4.0], t1=1000.0, save="final", throw=False)
    assert sol.result == hx.Result.MAX_STEPS
    assert sol.stats.steps < 50_000
    assert_allclose(sol.stats.t, 5, rtol=1e-2)
    assert "no progress" in sol.message and "Contact" in sol.message


def test_a_stiff_run_that_cannot_end_fails_early_and_one_that_can_ends():
    def run(t1):
        return hx.simulate(lambda t, x, u, p: 1e6 * (1 - x), 0.0, t1=t1, save="final", throw=False)

    hopeless = run(1e3)
    assert hopeless.result == hx.Result.MAX_STEPS and hopeless.stats.steps < 50_000
    assert "Kvaerno5" in hopeless.message
    assert run(1.0).ok


@pytest.mark.slow
def test_a_square_wave_that_starts_late_is_not_taken_for_chatter():
    def field(t, x, u, p):
        return jnp.where((t > 50) & (t % 1e-3 < 3e-4), 1.0, 0.0)[None]

    assert_allclose(hx.simulate(field, 0.0, t1=60.0, save="final").xs[-1], 3, rtol=1e-8)
