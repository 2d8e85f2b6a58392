"""Branches that go on where their sequence of events changes, and curves of such places."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from support import nonsmooth
from support.nonsmooth import IMPACTOR, IMPACTOR_PARAMS, grazing_amplitude, one_impact, period_of
from support.orbits import assert_multipliers
from trials.families.signals import boost_converter

import hybrax as hx

pytestmark = pytest.mark.filterwarnings("error::hybrax.AccuracyWarning")
CLOCK = {"period": 2 * np.pi, "forced": True}


def kinds(branch):
    return [point.kind for point in branch.bifurcations]


def places(branch):
    return [point.value for point in branch.bifurcations]


def impactor(p, to, x0=None, **options):
    run = {"params": p, "period": period_of(p["w"]), "forced": True, "through": True} | options
    x0 = nonsmooth.free_start(p) if x0 is None else x0
    return hx.continuation(IMPACTOR, x0, parameter="A", to=to, **run)


@functools.cache
def at_resonance():
    return impactor(IMPACTOR_PARAMS, 1.0)


def test_a_branch_turns_back_at_grazing_and_then_folds():
    branch = impactor(IMPACTOR_PARAMS | {"w": 1.5, "A": 1.0}, 1.5, bounds=(0.1, 1.5))
    assert kinds(branch) == ["grazing", "fold"] and branch.ok and branch.values[-1] == 1.5
    np.testing.assert_allclose(places(branch), [1.2589678312, 0.3911171710], atol=1e-8)
    grazing, fold = (branch.values.tolist().index(value) for value in places(branch))
    assert branch.stable[:grazing].all() and branch.stable[fold + 1 :].all()
    assert not branch.stable[grazing + 1 : fold].any()


def test_a_fold_right_beside_grazing_is_found():
    branch = at_resonance()
    assert kinds(branch) == ["grazing", "fold"]
    np.testing.assert_allclose(places(branch), [0.1, 0.0999707536], atol=1e-9)
    pair = -0.5842953143 + 0.0056003515j * np.array([1, -1])
    assert_multipliers(branch.orbits[-1], pair, 1e-6)


def test_the_same_places_are_found_from_the_side_with_the_square_root():
    branch = impactor(IMPACTOR_PARAMS | {"A": 1.0}, 0.05, at_resonance().orbits[-1].x0)
    assert kinds(branch) == ["fold", "grazing"] and branch.ok
    np.testing.assert_allclose(places(branch), [0.0999707536, 0.1], atol=1e-9)


def test_without_through_a_branch_ends_at_grazing():
    branch = impactor(IMPACTOR_PARAMS, 1.0, through=False)
    assert branch.reason == "grazing" and branch.bifurcations == ()
    assert "Grazing at A = 0.1: the orbit gains a jump on 'wall'" in branch.message


@pytest.mark.parametrize("count", [2, pytest.param(40, marks=pytest.mark.slow)])
def test_random_oscillators_keep_to_their_closed_form(count):
    rng = np.random.default_rng(count)
    for _ in range(count):
        p = {"w": rng.uniform(0.7, 1.9), "d": rng.uniform(0.03, 0.4), "e": rng.uniform(0.3, 0.95)}
        grazing = grazing_amplitude(p)
        bounds = 0.02 * grazing, 1.3 * grazing
        branch = impactor(p | {"A": 0.8 * grazing}, bounds[1], bounds=bounds)
        assert branch.ok and kinds(branch)[0] == "grazing", (p, branch)
        assert places(branch)[0] == pytest.approx(grazing, rel=1e-7)
        for value, orbit in zip(branch.values, branch.orbits, strict=True):
            if orbit.solution.events.count == 1:
                speed = float(orbit.solution.events.before[0, 1])
                assert value == pytest.approx(one_impact(p, speed), rel=1e-6), p
        least = minimize_scalar(functools.partial(one_impact, p), bounds=(0, 10), method="bounded")
        if least.fun < (1 - 1e-6) * grazing:
            assert places(branch)[kinds(branch).index("fold")] == pytest.approx(least.fun, rel=1e-6)


def test_a_far_bound_at_which_params_are_undefined_is_not_tried():
    run = CLOCK | {"parameter": lambda value: IMPACTOR_PARAMS | {"A": 1 / value}, "start": 20.0}
    branch = hx.continuation(IMPACTOR, nonsmooth.free_start(IMPACTOR_PARAMS), to=0.0, **run)
    assert branch.reason == "grazing" and branch.values[-1] == pytest.approx(10, abs=1e-6)


def test_a_parameter_may_be_a_function_that_cannot_be_traced():
    def params(value):
        return IMPACTOR_PARAMS | {"A": float(np.exp(value))}

    run = CLOCK | {"parameter": params, "start": -3.0, "to": -2.0, "through": True}
    branch = hx.continuation(IMPACTOR, nonsmooth.free_start(params(-3.0)), **run)
    np.testing.assert_allclose(np.exp(places(branch)), [0.1, 0.0999707536], atol=1e-9)


@pytest.mark.slow
def test_a_sweep_of_the_frequency_passes_grazing_twice():
    p = IMPACTOR_PARAMS | {"A": 0.2, "w": 0.8}
    run = {"params": p, "period": period_of, "forced": True, "through": True}
    branch = hx.continuation(IMPACTOR, nonsmooth.free_start(p), parameter="w", to=1.8, **run)
    found = [point.value for point in branch.bifurcations if point.kind == "grazing"]
    expected = np.sqrt(np.sort(np.roots([1, p["d"] ** 2 - 2, 1 - p["A"] ** 2])))
    np.testing.assert_allclose(found, expected, atol=1e-8)
    assert branch.ok


@pytest.mark.slow
def test_a_contact_grazes_as_an_edge_does():
    wall = hx.Contact(lambda t, q, p: 1 - q[0], restitution=0.8)
    system = hx.MechanicalSystem(
        lambda q, v, p: (v @ v - q @ q) / 2,
        [wall],
        force=lambda t, q, v, u, p: p["A"] * jnp.cos(t) - 0.1 * v,
    )
    run = CLOCK | {"params": {"A": 0.05}, "parameter": "A", "to": 0.2, "through": True}
    branch = hx.continuation(system, [0.0, 0.5], **run)
    assert kinds(branch) == ["grazing", "fold"] and branch.ok
    np.testing.assert_allclose(places(branch), [0.1, 0.0999707536], atol=1e-8)


@pytest.mark.slow
def test_the_start_of_sticking_and_its_curve():
    p = {"w": 1.5, "S": 0.3}
    run = {"params": p, "parameter": "S", "to": 0.7, "period": period_of(1.5), "forced": True}
    branch = hx.continuation(nonsmooth.den_hartog, [-0.6, 0.5], **run, through=True)
    assert kinds(branch) == ["crossing-sliding"] and branch.ok
    assert places(branch) == pytest.approx([0.6465790873], abs=1e-8)
    assert "events a period: 2" in repr(branch.orbits[0])
    # The equations have no corner there, so the branch needs no help to pass.
    assert hx.continuation(nonsmooth.den_hartog, [-0.6, 0.5], **run).ok

    run = {"parameter": "S", "along": "w", "to": 2.0, "params": p, "period": period_of}
    curve = hx.bifurcation_curve(nonsmooth.den_hartog, branch.bifurcations[0], **run)
    assert curve.ok and curve.values[-1] == 2
    np.testing.assert_allclose(curve.critical, nonsmooth.start_of_sticking(curve.values), atol=1e-8)


@pytest.mark.slow
def test_the_belt_is_followed_to_its_end():
    run = {"params": {"b": 0.2, "c": 0.1}, "parameter": "b", "to": 4.0, "period": 10.0}
    branch = hx.continuation(nonsmooth.belt, [0.5, 0.2], **run)
    assert branch.reason == "grazing" and branch.message.startswith("Grazing-sliding at b = 2.8923")
    assert branch.values[-1] == pytest.approx(2.8923458, abs=1e-6)
    # Beyond it the orbit is unstable, and shrinks to where friction's slope cancels the damping.
    branch = hx.continuation(nonsmooth.belt, [0.5, 0.2], **run, through=True)
    assert kinds(branch) == ["grazing-sliding"] and branch.reason == "equilibrium"
    assert places(branch) == pytest.approx([2.8923458], abs=1e-6)
    assert branch.values[-1] == pytest.approx((30**0.5 - 1) / 3, abs=1e-4)


@pytest.mark.slow
def test_the_boost_converter_is_followed_into_continuous_conduction():
    p = {"source": 12.0, "L": 1e-5, "C": 4.7e-4, "R": 50.0, "duty": 0.4, "period": 1e-5}
    run = {"params": p, "parameter": "R", "to": 5.0, "period": 1e-5, "forced": True}
    assert hx.continuation(boost_converter, [0.0, 30.0], **run).message.startswith(
        "Border collision"
    )
    branch = hx.continuation(boost_converter, [0.0, 30.0], **run, through=True)
    assert kinds(branch) == ["border collision"] and branch.ok and len(branch.orbits) < 100

    def least_current(resistance):
        """That of the periodic motion of the two linear circuits, with no diode."""
        closed = np.array([[0, 0, 12 / p["L"]], [0, -1 / resistance / p["C"], 0], [0, 0, 0]])
        opened = closed + [[0, -1 / p["L"], 0], [1 / p["C"], 0, 0], [0, 0, 0]]
        cycle = nonsmooth.expm(6e-6 * opened) @ nonsmooth.expm(4e-6 * closed)
        return np.linalg.solve(np.eye(2) - cycle[:2, :2], cycle[:2, 2])[0]

    assert places(branch) == pytest.approx([brentq(least_current, 10, 20)], abs=1e-6)


@pytest.mark.slow
def test_a_pulse_that_vanishes_at_the_drop_of_a_sawtooth_is_no_grazing():
    def ramp(t, x, p):
        return jnp.mod(t, 1) - p["level"] - x[0]

    def off(t, x, u, p):
        return jnp.cos(2 * np.pi * t) / 10 - x

    modes = {"off": off, "on": lambda t, x, u, p: 0.2 + off(t, x, u, p)}
    edges = [hx.Edge("off", "on", ramp), hx.Edge("on", "off", lambda t, x, p: -ramp(t, x, p))]
    run = {
        "params": {"level": 0.7},
        "parameter": "level",
        "to": 1.23,
        "forced": True,
        "period": 1.0,
    }
    branch = hx.continuation(hx.HybridSystem(modes, edges), [0.05], t0=0.3, through=True, **run)
    assert kinds(branch) == ["border collision"]
    assert places(branch) == pytest.approx([1 - 0.1 / (1 + 4 * np.pi**2)], abs=1e-8)


def _pushed(t, x, u, p):
    """A state that sticks while the push on it is under 1, beside one that keeps moving."""
    return jnp.array([0.5 + p["A"] * jnp.sin(t) - jnp.sign(x[0]), jnp.cos(t) - x[1]])


def _pushed_in_mode(sign):
    return lambda t, x, u, p: jnp.array([0.5 + p["A"] * jnp.sin(t) - sign, jnp.cos(t) - x[1]])


TWO_MODES = hx.HybridSystem(
    {"up": _pushed_in_mode(1), "down": _pushed_in_mode(-1)},
    [hx.Edge("up", "down", lambda t, x, p: -x[0]), hx.Edge("down", "up", lambda t, x, p: x[0])],
)


@pytest.mark.slow
@pytest.mark.parametrize("system", [_pushed, TWO_MODES], ids=["sign", "edges"])
def test_each_sliding_bifurcation_has_its_name(system):
    def left_at(end):
        """What is left of the rise at the time `end(A)`, at which the push is −1."""

        def height(A):
            start, stop = np.arcsin(0.5 / A), end(np.arcsin(1.5 / A))
            return A * (np.cos(start) - np.cos(stop)) - (stop - start) / 2

        return brentq(height, 1.5, 20)

    expected = {
        "adding-sliding": [0.5, 1.5],
        "crossing-sliding": [left_at(lambda angle: np.pi + angle)],
    }
    run = CLOCK | {"params": {"A": 0.3}, "parameter": "A", "to": 2.5, "through": True}
    branch = hx.continuation(system, [0.0, 0.5], **run)
    assert branch.ok
    for kind, values in expected.items():
        found = [point.value for point in branch.bifurcations if point.kind == kind]
        np.testing.assert_allclose(found[: len(values)], values, atol=1e-7)


@pytest.mark.slow
def test_switching_sliding():
    def field(t, x, u, p):
        return jnp.array([p["c"] + 2 * jnp.sin(t) - jnp.sign(x[0]), jnp.cos(t) - x[1]])

    def height(c):
        """What is left of the rise when the push comes back up through −1."""
        start, stop = np.arcsin((1 - c) / 2), 2 * np.pi - np.arcsin((1 + c) / 2)
        return 2 * (np.cos(start) - np.cos(stop)) + (c - 1) * (stop - start)

    run = CLOCK | {"params": {"c": 0.7}, "parameter": "c", "to": 0.97, "through": True}
    branch = hx.continuation(field, [0.0, 0.5], **run)
    assert kinds(branch) == ["switching-sliding"] and branch.ok
    assert places(branch) == pytest.approx([brentq(height, 0.7, 0.97)], abs=1e-7)


@pytest.mark.slow
def test_a_branch_ends_where_grazing_changes_the_motion_by_a_jump():
    spike = hx.Edge("m", "m", lambda t, x, p: x[0] - 1, lambda t, x, p: 0 * x)
    neuron = hx.HybridSystem({"m": lambda t, x, u, p: p["A"] * jnp.cos(t) - x / 2}, [spike])
    run = CLOCK | {"params": {"A": 1.0}, "parameter": "A", "to": 1.5, "through": True}
    branch = hx.continuation(neuron, [0.4], **run)
    assert kinds(branch) == ["grazing"] and "No orbit goes on" in branch.message
    assert places(branch) == pytest.approx([1.25**0.5], abs=1e-8)


@pytest.mark.slow
def test_events_that_pass_each_other_with_no_effect_are_no_bifurcation():
    def field(t, x, u, p):
        return jnp.where(jnp.sin(t - jnp.array([1.0, p["lag"]])) > 0, 1, 0) - x

    run = CLOCK | {"params": {"lag": 0.5}, "parameter": "lag", "to": 1.53, "through": True}
    branch = hx.continuation(field, [0.5, 0.5], **run)
    assert branch.ok and branch.bifurcations == ()


@pytest.mark.slow
def test_the_curve_of_grazing():
    run = {"parameter": "A", "along": "w", "params": IMPACTOR_PARAMS, "period": period_of}
    curve = hx.bifurcation_curve(IMPACTOR, at_resonance().bifurcations[0], to=1.6, **run)
    assert curve.ok and curve.parameter == "w" and curve.values[[0, -1]].tolist() == [1, 1.6]
    expected = grazing_amplitude(IMPACTOR_PARAMS | {"w": curve.values})
    np.testing.assert_allclose(curve.critical, expected, atol=1e-8)


def test_a_diagram_has_the_branch_over_the_attractor():
    values, samples = np.linspace(0.05, 1, 5), np.arange(15.0).reshape(5, 3)
    ax = hx.plot.bifurcation(at_resonance(), 1, attractor=(values, samples))
    lines = {line.get_label(): line for line in ax.lines}
    np.testing.assert_array_equal(
        lines["attractor"].get_xydata(), np.c_[values.repeat(3), samples.ravel()]
    )
    assert lines["grazing"].get_xdata() == pytest.approx(0.1)
    with pytest.raises(ValueError, match="a row of samples for each"):
        hx.plot.bifurcation(at_resonance(), 1, attractor=(values, samples.T))
