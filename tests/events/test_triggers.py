"""`When`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import close, times

import hybrax as hx

BOTH = pytest.mark.parametrize(
    "made", [lambda s: s, lambda s: hx.relax(s, 0.1)], ids=["limit", "relaxed"]
)

NEURON = hx.HybridSystem(
    {"cell": lambda t, x, u, p: {"v": (p["drive"] - x["v"]) / 10, "last": None}},
    [
        hx.Edge(
            "cell",
            "cell",
            hx.When(lambda t, x, p: (x["v"] > 1) & (t - x["last"] >= p["pause"])),
            lambda t, x, p: {"v": 0.0, "last": t},
        )
    ],
)


@pytest.mark.slow
@BOTH
def test_a_refractory_neuron_spikes_through_either_part_of_its_condition(made):
    system = made(NEURON)

    def spikes(p):
        sol = hx.simulate(system, {"v": 0.0, "last": -100.0}, t1=22.0, h=0.01, params=p)
        return sol.events.ts[:5], sol.events.ts[:5]

    slopes, ts = jax.jacfwd(spikes, has_aux=True)({"drive": 3.0, "pause": 5.0})
    close(ts[:4], 10 * np.log(1.5) + 5 * np.arange(4), 1e-9)
    assert ts[4] == np.inf
    close(slopes["drive"][:4], -10 / 6, 1e-6)
    close(slopes["pause"][:4], np.arange(4), 1e-6)


def conditions(t, x, p):
    wave, flag = x["wave"], x["flag"]
    return jnp.array(
        [
            wave[0] > 0.5,  # Up through it once a period.
            t >= 0,  # True at the start.
            (flag >= 1) & (t > 2),  # A tie that is true, from t = 1 on.
            (flag > 1) & (t > 2),  # A tie that is false.
            flag == 1,  # Through the reset of another edge.
            (x["still"] >= 0) & (t > 3),
            (x["still"] > 0) & (t > 3),
            (t < 0.25) | ~(wave[1] > -0.5),
            t % 4 >= 3.5,
            t >= 10,  # At the very end.
        ]
    )


MANY = hx.HybridSystem(
    {
        "on": lambda t, x, u, p: {
            "wave": jnp.array([x["wave"][1], -x["wave"][0]]),
            "still": -x["still"],
            "flag": None,
        }
    },
    [
        hx.Edge("on", "on", hx.When(conditions)),
        hx.Edge("on", "on", hx.At([1.0]), lambda t, x, p, i: x | {"flag": 1.0}),
    ],
)


@BOTH
def test_each_kind_of_condition_fires_once_each_time_it_turns_true(made):
    x0 = {"wave": np.array([0.0, 1.0]), "still": 0.0, "flag": 0.0}
    sol = hx.simulate(made(MANY), x0, t1=10.0, h=0.01)
    log, pi = sol.events, np.pi
    expected = [[pi / 6, 13 * pi / 6], [0], [2], [], [1], [3], []]
    expected += [[0, 2 * pi / 3, 8 * pi / 3], [3.5, 7.5], [10]]
    for i, ts in enumerate(expected):
        found = log.ts[(log.edges == 0) & (log.index == i)]
        assert len(found) == len(ts), (i, found)
        close(found, ts, 1e-7)
    close(sol.xs["wave"][-1], [np.sin(10), np.cos(10)], 1e-8)
    assert not sol.on_guard.any()


def test_a_reset_may_turn_the_state_back_and_arm_the_trigger_again():
    ball = hx.models.bouncing_ball()
    edge = hx.Edge("air", "air", hx.When(lambda t, x, p: x[0] <= 0), ball.system.edges[0].reset)
    system = hx.HybridSystem(ball.system.modes, [edge])
    sol = ball.simulate(system=system, t1=4.0, save="final")
    close(times(sol), np.sqrt(2) * np.array([1, 2, 2.5, 2.75]), 1e-12)
    matrix = hx.saltation(system, sol, 0, params=ball.params)
    close(matrix, [[-0.5, 0], [1.5 / np.sqrt(2), -0.5]], 1e-12)


@pytest.mark.parametrize(
    ("guard", "remedy"), [(lambda t, x, p: t - 0.5, "At"), (lambda t, x, p: x[0] - 0.5, "When")]
)
def test_endless_jumps_point_to_what_was_meant(guard, remedy):
    edge = hx.Edge("a", "a", guard, lambda t, x, p: x + 1)
    system = hx.relax(hx.HybridSystem({"a": lambda t, x, u, p: 1.0}, [edge]), 1e-3)
    with pytest.raises(hx.SimulationError, match=rf"write the guard as {remedy}\("):
        hx.simulate(system, 0.0, t1=1.0, h=0.1)


def waiting(at_start):
    """It counts each time x > 0.5 turns true in mode "b", which is entered at t = 1."""
    above = hx.When(lambda t, x, p: x[0] > 0.5, at_start=at_start)
    return hx.HybridSystem(
        dict.fromkeys("ab", lambda t, x, u, p: jnp.array([jnp.cos(t), 0])),
        [
            hx.Edge("a", "b", lambda t, x, p: t - 1),
            hx.Edge("b", "b", above, lambda t, x, p: x.at[1].add(1)),
        ],
    )


@pytest.mark.parametrize(
    "path",
    ["regular", *(pytest.param(p, marks=pytest.mark.slow) for p in ("constrained", "relaxed"))],
)
def test_a_trigger_can_wait_until_its_condition_has_been_false(path):
    def counts(at_start):
        system = waiting(at_start)
        system = hx.relax(system, 1e-3) if path == "relaxed" else system

        def count(t0, mode):
            x0 = np.array([np.sin(t0), 0])
            if path != "constrained":
                return hx.simulate(system, x0, t0=t0, t1=8.0, steps=800, mode=mode).xs[-1, 1]
            stepper = hx.stepper(system, h=(8 - t0) / 800)
            state = stepper.init(x0, t0, mode)
            return jax.lax.fori_loop(0, 800, lambda _, s: stepper.step(s), state).x[1]

        # The condition is true on entry, true at the start, and false at the start.
        return [count(0.0, "a"), count(1.5, "b"), count(0.0, "b")]

    assert counts(False) == [1, 1, 2]
    assert counts(True) == [2, 2, 2]
