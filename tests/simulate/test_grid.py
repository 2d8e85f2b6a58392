"""Which steps a run takes, and which points it keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.smooth import breaks, decay, rk4_factor

import hybrax as hx


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-14)


def test_the_last_step_is_shortened_to_end_on_t1():
    sol = decay(h=0.3, save="steps")
    assert sol.ts.tolist() == [0, 0.3, 2 * 0.3, 3 * 0.3, 1]
    close(sol.xs[:, 0], np.cumprod([1, *rk4_factor(-np.array([0.3, 0.3, 0.3, 0.1]))]))


def test_steps_divide_the_interval_from_t0():
    sol = decay(t0=-1.0, steps=4, save="steps")
    assert sol.ts.tolist() == [-1, -0.5, 0, 0.5, 1]
    close(sol.xs[:, 0], rk4_factor(-0.5) ** np.arange(5))


def test_rounding_of_t1_over_h_adds_no_sliver_of_a_step():
    random = np.random.default_rng(0)
    traced = jax.jit(lambda t0, t1, h: decay(t0=t0, t1=t1, h=h, steps=10**4))
    for _ in range(200):
        n, h = int(random.integers(1, 1000)), round(random.uniform(0.001, 0.1), 3)
        t0 = round(random.choice([0, 1, -30, 1e5]) * random.random(), 3)
        t1 = round(t0 + n * h, 3)
        for sol in (decay(t0=t0, t1=t1, h=h), traced(t0, t1, h)):
            assert (sol.stats.steps, sol.ts[-1]) == (n, t1)


def test_a_step_longer_than_the_run():
    close(decay(h=7.0).xs, [[rk4_factor(-1.0)]])


@pytest.mark.parametrize("grid", [{"h": 0.1}, {"steps": 3}])
def test_a_run_of_no_length(grid):
    sol = decay(t0=1.0, **grid)
    assert sol.ok and (sol.ts.tolist(), sol.xs.tolist()) == ([1], [[1]])


def test_steps_beside_h_is_a_cap_for_each_member():
    batch = jax.jit(jax.vmap(lambda h: decay(h=h, steps=4, save="steps", throw=False)))(
        np.array([0.5, 0.25, 0.125])
    )
    assert batch.ts.tolist() == [
        [0, 0.5, 1, 1, 1],
        [0, 0.25, 0.5, 0.75, 1],
        [0, 0.125, 0.25, 0.375, 0.5],
    ]
    assert batch.result.tolist() == [0, 0, hx.Result.MAX_STEPS]
    close(batch.xs[:, -1, 0], rk4_factor(-np.array([0.5, 0.25, 0.125])) ** np.array([2, 4, 4]))


def test_derivatives_in_t0_and_t1():
    slopes = jax.jit(jax.grad(lambda t: decay(t0=t[0], t1=t[1], steps=200).xs[-1, 0]))
    assert_allclose(slopes(np.array([0.5, 1.5])), [np.exp(-1), -np.exp(-1)], rtol=1e-9)


def between_steps(t, h=0.25):
    """Dense output is a shorter step from the last grid point."""
    return rk4_factor(-h) ** (np.asarray(t) // h) * rk4_factor(-(np.asarray(t) % h))


@pytest.mark.parametrize(
    "times",
    [
        [0, 0.25, 0.6, 1],
        [0.3, 0.31, 0.32, 0.33],
        [0, 0, 1, 1],
        [1, 0.1, 0.6, 0],
        [0.6, 0.1, 0.9, 0.6],
        np.array([1, 0, 1, 0], np.uint8),
    ],
)
def test_rows_follow_the_save_times_as_given(times):
    sol = decay(h=0.25, save=times)
    assert sol.ts.tolist() == list(times)
    close(sol.xs[:, 0], between_steps(np.asarray(times, float)))
    assert (sol.stats.t, sol.stats.steps) == (1, 4)


def test_float32_save_times_may_round_beyond_t1():
    sol = decay(t1=0.1, h=0.25, save=np.linspace(0, 0.1, 4, dtype=np.float32))
    assert sol.ok and sol.ts[-1] == 0.1


def test_traced_save_times_are_sorted_and_differentiated():
    def total(times):
        xs = decay(h=2**-9, save=times).xs[:, 0]
        return xs.sum(), xs

    times = np.array([0.7, 0.1, 0.5, 1.0, 0.0])
    slopes, xs = jax.jit(jax.grad(total, has_aux=True))(times)
    assert_allclose(xs, np.exp(-times), rtol=1e-11)
    assert_allclose(slopes, -np.exp(-times), rtol=1e-10)


def test_save_times_after_a_failure_repeat_the_last_point():
    sol = breaks(0.6, save=[0.1, 0.4, 0.55, 0.9], throw=False)
    assert sol.ts.tolist() == [0.1, 0.4, 0.5, 0.5]
    close(sol.xs[:, 0], 1 + sol.ts**2)


def test_memory_does_not_follow_the_steps():
    def bytes_used(steps):
        compiled = jax.jit(lambda x0: decay(x0, steps=steps).xs).lower(jnp.ones(1)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert bytes_used(10**8) < 10**5


def test_progress_bar_counts_every_step_and_changes_nothing(capsys):
    for steps in (250, 120):
        sol = decay(steps=steps, progress=True)
        assert_allclose(sol.xs, [[rk4_factor(-1 / steps) ** steps]], rtol=1e-13)
        assert f"{steps}/{steps}" in capsys.readouterr().err
    decay(steps=250)
    assert capsys.readouterr().err == ""


def test_progress_bar_under_vmap_and_grad():
    slope = jax.grad(lambda k: decay(k=k, steps=200, progress=True).xs[-1, 0])
    ks = np.array([0.5, 1.0])
    assert_allclose(jax.jit(jax.vmap(slope))(ks), -np.exp(-ks), rtol=1e-9)
