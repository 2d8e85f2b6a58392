"""Folds, period doublings and Neimark–Sacker points, followed in two parameters."""

import functools

import numpy as np
import pytest
from support.nonsmooth import BALL, IMPACTS, on_the_table
from support.orbits import RING_PARAMS, RINGS

import hybrax as hx

# R = 1 ± √(1 + 10 a), so the fold is where b² = 4 a c. The spiral is neutral where s + d R = 0.
PARAMS = RING_PARAMS | {"a": -0.05, "b": 0.2, "c": -0.1, "s": -0.15, "d": 0.1}
RUN = {"params": PARAMS, "steps": 200}


@functools.cache
def found():
    run = RUN | {"parameter": "a", "to": -0.2, "period": 4.4, "max_step": 0.02}
    points = hx.continuation(RINGS, [1.3, 0.0, 0.0, 0.0], **run).bifurcations
    return {point.kind: point for point in points}


def follow(kind, **options):
    run = RUN | {"parameter": "a", "along": "b", "to": 0.3, "max_step": 0.03} | options
    return hx.bifurcation_curve(RINGS, found()[kind], **run)


def test_a_fold():
    curve = follow("fold")
    assert curve.ok and curve.values[[0, -1]].tolist() == [0.2, 0.3]
    np.testing.assert_allclose(curve.critical, curve.values**2 / (4 * PARAMS["c"]), atol=1e-7)
    assert repr(curve).startswith("Fold curve")
    ax = hx.plot.bifurcation(curve)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[curve.values, curve.critical])


def test_a_neimark_sacker_point():
    curve = follow("Neimark-Sacker")
    assert curve.ok
    np.testing.assert_allclose(curve.critical, 0.1 * 1.5**2 - 1.5 * curve.values, atol=1e-7)


@pytest.mark.slow
def test_a_curve_turns_back_in_both_parameters_and_closes():
    def params(x, y):
        return PARAMS | {"a": -0.1 * (x**2 + y**2)}

    point = found()["fold"]._replace(value=1.0)
    run = {"parameter": params, "along": "y", "start": 0.0, "to": 2.0, "bounds": (-2, 2)}
    curve = hx.bifurcation_curve(RINGS, point, **run, steps=200)
    assert curve.reason == "closed" and curve.critical.min() < -0.99
    np.testing.assert_allclose(np.hypot(curve.values, curve.critical), 1, atol=1e-6)


@pytest.mark.slow
def test_the_fold_and_the_period_doubling_of_a_ball_on_a_table():
    run = {"params": BALL, "parameter": "A", "to": 0.9, "bounds": (0.9, 1.7), "forced": True}
    branch = hx.continuation(IMPACTS, on_the_table(BALL, -1)[0], period=2 * np.pi, **run)
    assert len(branch.bifurcations) == 2
    for point in branch.bifurcations:
        curve = hx.bifurcation_curve(IMPACTS, point, parameter="A", along="c", to=0.9, params=BALL)
        e = curve.values
        fold, more = np.pi * (1 - e) / (1 + e), 2 * (1 + e**2) / (1 + e) ** 2
        assert curve.ok and e[-1] == 0.9
        expected = fold if point.kind == "fold" else np.hypot(fold, more)
        np.testing.assert_allclose(curve.critical, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"params": PARAMS | {"c": -0.2}}, ValueError, "no fold bifurcation of that orbit at a ="),
        ({"parameter": "s"}, ValueError, "no fold bifurcation of that orbit at s ="),
        ({"along": "a"}, ValueError, "another parameter"),
        ({"along": "z"}, ValueError, "Unknown parameter 'z'"),
        ({"symmetry": lambda x: -x}, ValueError, "same symmetry"),
        ({"through": True}, TypeError, "unexpected keyword argument 'through'"),
    ],
)
def test_bad_input(change, error, words):
    with pytest.raises(error, match=words):
        follow("fold", **change)


def test_a_bifurcation_must_be_one_and_of_its_kind():
    run = RUN | {"parameter": "a", "along": "b", "to": 0.3}
    with pytest.raises(TypeError, match="one of the `bifurcations`"):
        hx.bifurcation_curve(RINGS, found()["fold"].orbit, **run)
    with pytest.raises(ValueError, match="no period doubling bifurcation"):
        hx.bifurcation_curve(RINGS, found()["fold"]._replace(kind="period doubling"), **run)
