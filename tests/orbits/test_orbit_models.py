"""The orbits of the built-in models, and their branches."""

import warnings
from typing import NamedTuple

import numpy as np
import pytest
from support.orbits import assert_multipliers, assert_no_orbit

import hybrax as hx

STEPS = 400


class Case(NamedTuple):
    x0: list
    period: float
    multipliers: list
    forced: bool = False


CASES = {
    "rimless_wheel": Case([0.08 - np.pi / 8, 1.0954628396], 1.0345498114, [1, 0.5]),
    "compass_gait": Case(
        [-0.2187746180, 0.3237746180, 1.0928668106, 0.3761345935],
        0.7344606213,
        [1, -0.2022161 + 0.5434150j, -0.2022161 - 0.5434150j, 0.1313867],
    ),
    "relay": Case([0, 1, 3.3525333987], 8.8607064541, [1, 0.00111867, 0]),
    "buck_converter": Case(
        [12.0221650235, 0.6064810248],
        400e-6,
        [-0.82108650 + 0.07079432j, -0.82108650 - 0.07079432j],
        forced=True,
    ),
}


def arguments(name, **changes):
    example, case = getattr(hx.models, name)(), CASES[name]
    run = {"system": example.system, "x0": case.x0, "params": example.params, "steps": STEPS}
    return run | {"period": case.period, "forced": case.forced} | changes


def search(name, **changes):
    return hx.periodic_orbit(**arguments(name, **changes))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_rough_guesses_find_the_orbit_at_the_guessed_point(name):
    case, rng = CASES[name], np.random.default_rng(0)
    for _ in range(6):
        errors = rng.choice([-1, 1], len(case.x0) + 1) * rng.uniform(0.01, 0.03, len(case.x0) + 1)
        guess = case.x0 + errors[1:] * np.where(case.x0, case.x0, 1)
        period = case.period * (1 if case.forced else 1 + errors[0])
        orbit = search(name, x0=guess, period=period)
        assert orbit.ok and orbit.stable and not orbit.undecided
        assert abs(orbit.period - case.period) < 1e-7
        np.testing.assert_allclose(orbit.x0, case.x0, atol=1e-7, rtol=0)
        assert_multipliers(orbit, case.multipliers, 1e-6)
        assert_multipliers(orbit, np.linalg.eigvals(orbit.monodromy), 1e-6)
        assert np.sum(np.asarray(orbit.trivial)) == (not case.forced)


@pytest.mark.parametrize("name", CASES)
def test_the_solution_is_one_closed_period_from_x0(name):
    orbit = search(name, t0=3 * CASES[name].period)
    ts, xs, events = np.asarray(orbit.solution.ts), orbit.solution.xs, orbit.solution.events
    assert orbit.solution.ok and np.all(np.diff(ts) >= 0)
    np.testing.assert_allclose(ts[[0, -1]], np.array([3, 4]) * CASES[name].period, rtol=1e-8)
    assert np.array_equal(xs[0], orbit.x0) and np.array_equal(xs[-1], orbit.x0)
    kinds = [hx.EventKind(int(kind)).name for kind in events.kinds[: events.count]]
    relay = ["SLIDE", "RELEASE", "JUMP"] * 2
    assert kinds == {"relay": relay, "buck_converter": ["JUMP"] * 2}.get(name, ["JUMP"])


def test_the_monodromy_matrix_is_that_of_the_state_after_the_impact():
    # It keeps the field, and the energy ω²/2 + (g/l) cos θ loses half of any excess.
    theta, omega = CASES["rimless_wheel"].x0
    field, energy = (
        np.array([omega, 9.81 * np.sin(theta)]),
        np.array([-9.81 * np.sin(theta), omega]),
    )
    matrix = np.asarray(search("rimless_wheel").monodromy)
    np.testing.assert_allclose(matrix @ field, field, atol=1e-7)
    np.testing.assert_allclose(energy @ matrix, energy / 2, atol=1e-7)


def test_a_guess_before_the_impact_gives_the_state_before_it():
    before = np.array([0.08 + np.pi / 8, 1.0954628396 * np.sqrt(2)])
    for factor in (0.98, 1, 1.02):
        orbit = search("rimless_wheel", x0=factor * before)
        np.testing.assert_allclose(orbit.x0, before, atol=1e-8)
        assert_multipliers(orbit, np.linalg.eigvals(orbit.monodromy), 1e-7)


def test_a_guess_inside_an_arc_keeps_its_fastest_state():
    theta, omega = CASES["rimless_wheel"].x0
    upright = np.sqrt(omega**2 + 2 * 9.81 * (np.cos(theta) - 1))
    orbit = search("rimless_wheel", x0=[0, 1.03 * upright])
    np.testing.assert_allclose(orbit.x0, [0, upright], atol=1e-8)


def test_a_guess_may_lie_in_a_slide():
    orbit = search("relay", x0=[0, 0.1, 3.6], period=9.0, mode="negative")
    assert abs(orbit.period - CASES["relay"].period) < 1e-7
    assert orbit.solution.on_guard[0] and orbit.solution.events.count == 6
    assert_multipliers(orbit, np.linalg.eigvals(orbit.monodromy), 1e-6)


@pytest.mark.parametrize("factor", [0.7, 1.4, 2, 3])
def test_the_period_is_the_shortest_whatever_its_guess(factor):
    period = CASES["compass_gait"].period
    assert abs(search("compass_gait", period=factor * period).period - period) < 1e-7


@pytest.mark.parametrize("name", CASES)
def test_multiple_shooting_finds_the_same_orbit(name):
    case = CASES[name]
    orbit = search(name, x0=1.01 * np.array(case.x0), segments=3, steps=3 * STEPS)
    assert abs(orbit.period - case.period) < 1e-7
    np.testing.assert_allclose(orbit.x0, case.x0, atol=1e-7)
    assert_multipliers(orbit, case.multipliers, 1e-6)
    np.testing.assert_allclose(orbit.monodromy, search(name).monodromy, atol=1e-5)


@pytest.mark.slow
def test_a_wheel_that_rocks_to_rest_has_no_orbit():
    params = hx.models.rimless_wheel(gamma=0.02).params
    orbit = search("rimless_wheel", x0=[0.02 - np.pi / 8, 0.5], params=params)
    assert_no_orbit(orbit, "equilibrium")


@pytest.mark.parametrize("changes", [{"forced": False}, {"period": 410e-6}])
def test_a_run_that_closes_only_once_is_no_orbit(changes):
    assert_no_orbit(search("buck_converter", **changes), "not_periodic")


@pytest.mark.parametrize(
    ("name", "parameter", "to", "expected", "digits"),
    [
        ("compass_gait", "gamma", 0.08, np.radians(4.39090), np.radians(5e-6)),
        ("buck_converter", "Vin", 25.0, 24.516573, 1e-6),
    ],
)
def test_period_doubling(name, parameter, to, expected, digits):
    branch = hx.continuation(**arguments(name), parameter=parameter, to=to, max_step=to)
    ((kind, value, orbit),) = branch.bifurcations
    assert kind == "period doubling" and abs(value - expected) < digits
    assert orbit.undecided and abs(np.asarray(orbit.multipliers) + 1).min() < 1e-7
    assert branch.ok and branch.values[-1] == to
    assert np.array_equal(branch.stable, branch.values < value)


@pytest.mark.slow
def test_one_call_follows_the_cascade_to_period_eight():
    to = np.radians(5.025)
    run = {"parameter": "gamma", "to": to, "max_step": 0.01, "switch": 3}
    trunk = hx.continuation(**arguments("compass_gait"), **run)
    family = (trunk, *trunk.branches)
    assert [int(branch.orbits[-1].solution.events.count) for branch in family] == [1, 2, 4, 8]
    assert all(branch.reason == "bound" for branch in family)
    assert [bool(branch.stable[-1]) for branch in family] == [False, False, False, True]
    # Eight plain runs from strike to strike, all different, close the gait.
    gait, walker = family[-1].orbits[-1], hx.models.compass_gait(gamma=to)
    x, times = np.asarray(gait.x0), []
    for _ in range(8):
        run = {"t1": 1.0, "h": 1e-3, "params": walker.params}
        events = hx.simulate(walker.system, x, **run).events
        x, times = np.asarray(events.after[0]), [*times, float(events.ts[0])]
    assert abs(x - gait.x0).max() < 1e-7 and abs(sum(times) - gait.period) < 1e-7
    assert np.diff(np.sort(times)).min() > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("to", [0.07, 0.0766, 0.04])
def test_the_limping_gait_merges_into_the_regular_one(to):
    params = hx.models.compass_gait(gamma=np.radians(4.49)).params
    regular = search("compass_gait", x0=[-0.23, 0.39, 1.15, 0.13], params=params)
    values, vectors = np.linalg.eig(regular.monodromy)
    guess = regular.x0 + 0.15 * vectors[:, values.real.argmin()].real
    run = arguments("compass_gait", x0=guess, period=2 * regular.period, params=params)
    branch = hx.continuation(**run, parameter="gamma", to=to)
    assert branch.orbits[0].stable and branch.orbits[0].solution.events.count == 2
    assert branch.reason == "merged" and abs(np.degrees(branch.values[-1]) - 4.39090) < 1e-4


def test_a_branch_into_a_saddle_has_no_false_bifurcation():
    # The wheel just clears the top where cos(γ − α) + ω²/(2g) = 1, with a period without bound.
    branch = hx.continuation(**arguments("rimless_wheel"), parameter="gamma", to=0.0)
    gamma, alpha = branch.values[-1], np.pi / 8
    assert abs(np.cos(gamma - alpha) + 2 * np.sin(alpha) * np.sin(gamma) - 1) < 1e-5
    assert not branch.ok and branch.bifurcations == ()


@pytest.mark.slow
def test_the_relaxed_gait_converges_to_the_limit_one():
    case, system = CASES["compass_gait"], hx.models.compass_gait().system
    widths, errors = [1.6e-2, 4e-3, 1e-3], []
    for eps in widths:
        with warnings.catch_warnings(action="error"):
            orbit = search("compass_gait", system=hx.relax(system, eps), steps=8000)
        assert orbit.stable
        errors.append(abs(np.asarray(orbit.multipliers) - case.multipliers).max())
    assert abs(np.polyfit(np.log(widths), np.log(errors), 1)[0] - 1) < 0.3
    assert errors[-1] < 1e-2
