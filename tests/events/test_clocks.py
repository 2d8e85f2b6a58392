"""`At` and `Every`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import close, times

import hybrax as hx


def dose(t, x, p, i):
    return x + p["doses"][i]


DOSED = hx.HybridSystem(
    {"body": lambda t, x, u, p: -0.2 * x}, [hx.Edge("body", "body", hx.At(lambda p: p["at"]), dose)]
)
DOSES = {"at": jnp.array([2.0, 12.0]), "doses": jnp.array([100.0, 50.0])}
HELD = hx.HybridSystem(
    {"run": lambda t, x, u, p: {"x": x["u"], "u": None}},
    [
        hx.Edge(
            "run",
            "run",
            hx.Every(lambda p: p["T"], lambda p: p["start"]),
            lambda t, x, p, i: {"x": x["x"], "u": -p["k"] * x["x"]},
        )
    ],
)


def held(t1, h, **params):
    params = {"T": 0.1, "k": 2.0, "start": 0.0} | params
    return hx.simulate(HELD, {"x": 1.0, "u": 0}, t1=t1, h=h, params=params, save="final")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "h"), [(DOSED, None), (hx.relax(DOSED, 0.1), 0.01)], ids=["limit", "relaxed"]
)
def test_doses_and_the_derivative_in_their_times(system, h):
    def last(p):
        sol = hx.simulate(system, 0.0, t1=20.0, h=h, params=p, save="final")
        return sol.xs[-1, 0], sol

    (x, sol), slope = jax.value_and_grad(last, has_aux=True)(DOSES)
    close([x, slope["at"][1]], [12.8271981445, 2.0189651799], 1e-9)
    assert times(sol).tolist() == [2, 12]
    assert sol.events.index[:3].tolist() == [0, 1, -1]


def test_a_sampled_controller():
    sol = held(1.0, 0.07)
    close(sol.xs["x"], 0.8**10, 1e-14)
    close(sol.events.before["x"][:11], 0.8 ** np.arange(11), 1e-14)  # Both ends are ticks.
    close(hx.saltation(HELD, sol, 3, params={"T": 0.1, "k": 2.0, "start": 0.0})["u"]["x"], -2, 0)


def test_a_million_ticks_do_not_drift():
    sol = held(1000.0005, 500.0, T=1e-3, k=1e-3)
    assert sol.events.count == 10**6 + 1
    close(sol.xs["x"], (1 - 1e-6) ** 10**6 * (1 - 5e-7), 1e-9)
    assert times(held(1000.0, 500.0, T=1e-3, start=999.9))[50] == 999.9 + 50 * 1e-3


@pytest.mark.slow
def test_the_period_has_a_derivative():
    slope = jax.grad(lambda T: held(1.05, 0.07, T=T).xs["x"][0])(0.1)
    exact = jax.grad(lambda T: (1 - 2 * T) ** 10 * (1 - 2 * (1.05 - 10 * T)))(0.1)
    close(slope, exact, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("relaxed", [False, True])
def test_coinciding_clocks_fire_in_list_order_in_their_mode_while_enabled(relaxed):
    system = hx.HybridSystem(
        {"on": lambda t, x, u, p: 0 * x, "off": lambda t, x, u, p: 0 * x},
        [
            hx.Edge("on", "on", hx.Every(1e-3, 1e-3), lambda t, x, p, i: x.at[0].add(1)),
            hx.Edge(
                "on",
                "on",
                hx.Every(1e-2, 1e-2),
                lambda t, x, p, i: x.at[1].set(x[0]),
                enabled=lambda t, x, p: x[0] != 40,
            ),
            hx.Edge("on", "off", hx.At(0.05)),
            hx.Edge("off", None, hx.At([0.02, 0.07])),
        ],
    )
    system = hx.relax(system, 1e-2) if relaxed else system
    sol = hx.simulate(system, [0.0, 0.0], t1=0.1, h=1e-3)
    assert sol.xs[10:70:10, 1].tolist() == [10, 20, 30, 30, 50, 50]
    assert (sol.result, sol.stats.t, sol.xs[-1, 0]) == (hx.Result.TERMINATED, 0.07, 50)

    stepper = hx.stepper(system, h=1e-3)
    state = jax.lax.fori_loop(0, 30, lambda _, s: stepper.step(s), stepper.init([0.0, 0.0]))
    assert state.x.tolist() == [30, 30]


@pytest.mark.slow
def test_a_kick_lifts_a_ball_from_rest():
    ball = hx.models.bouncing_ball()
    kick = hx.Edge("air", "air", hx.At([5.0]), lambda t, x, p, i: x.at[1].add(1.0))
    system = hx.HybridSystem(ball.system.modes, [*ball.system.edges, kick])
    close(ball.simulate(system=system, save="final").xs[-1], [0.5, 0], 1e-12)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: hx.At([2.0, 1.0]), ValueError, "in increasing order"),
        (lambda: hx.At([1.0, np.nan]), ValueError, "must be finite"),
        (lambda: hx.At([[1.0]]), ValueError, "must be a vector"),
        (lambda: hx.At("noon"), TypeError, "must be real"),
        (lambda: hx.Every(0), ValueError, "period must be positive"),
        (lambda: hx.Every(np.nan), ValueError, "period must be positive"),
        (lambda: hx.Every([1.0, 2.0]), ValueError, "must be a scalar"),
        (lambda: hx.When(True), TypeError, "When takes a function"),
        (lambda: held(1.0, 0.07, T=-1.0), hx.SimulationError, "period of Every positive"),
    ],
)
def test_bad_clocks_are_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_schedules_of_unequal_length_are_padded_with_infinity():
    doses = hx.Edge("body", "body", hx.At(lambda p: p), lambda t, x, p, i: x + 1)
    system = hx.HybridSystem({"body": lambda t, x, u, p: -x}, [doses])

    def level(times):
        return hx.simulate(system, 0.0, t1=4.0, params=times, save="final").xs[-1, 0]

    times = np.array([[1, 2, 3], [0.5, np.inf, np.inf], [np.inf] * 3])
    levels, slopes = jax.vmap(jax.value_and_grad(level))(times)
    each = np.where(times < np.inf, np.exp(np.minimum(times, 4) - 4), 0)
    np.testing.assert_allclose(levels, each.sum(1), rtol=1e-7)
    np.testing.assert_allclose(slopes, each, rtol=1e-7)
    with pytest.raises(ValueError, match="increasing order"):
        hx.At([np.inf, 1.0])
