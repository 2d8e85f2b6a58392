"""The examples in the docstrings of the tools and the plots run, and give what they suggest."""

import doctest

import numpy as np
import pytest
from support.pages import run_page

import hybrax as hx

PLOTS = [getattr(hx.plot, name) for name in hx.plot.__all__]
TOOLS = [hx.distance, hx.sweep, hx.periodic_orbit, hx.continuation, hx.optimize]


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(*functions):
        blocks = [
            (function.__name__, example.source)
            for function in functions
            for example in doctest.DocTestParser().get_examples(function.__doc__)
        ]
        return run_page(blocks, tmp_path, monkeypatch, hx=hx)

    return run


@pytest.mark.parametrize("function", TOOLS + PLOTS, ids=lambda function: function.__name__)
def test_a_docstring_says_what_is_returned_and_has_an_example(function):
    assert "Returns:" in function.__doc__ and ">>> " in function.__doc__


@pytest.mark.ci
@pytest.mark.slow
def test_the_examples_of_runs(run):
    names = run(hx.distance, hx.plot.time_series, hx.plot.phase_portrait)
    assert 0.0199 < names["gap"] < 0.1  # The balls start 0.02 apart.


@pytest.mark.ci
@pytest.mark.slow
def test_the_examples_of_sweeps(run):
    names = run(hx.sweep, hx.plot.convergence, hx.plot.error_map)
    assert names["grid"].rates("eps") == pytest.approx(1, abs=0.3)


@pytest.mark.ci
@pytest.mark.slow
def test_the_examples_of_orbits(run):
    plots = hx.plot.orbit, hx.plot.multipliers, hx.plot.bifurcation
    names = run(hx.periodic_orbit, hx.phase_response, hx.continuation, *plots)
    assert names["advance"].shape == (2, 4)
    assert names["gait"].stable and names["branch"].reason == "bound"


@pytest.mark.slow
def test_the_example_of_a_curve(run):
    assert run(hx.periodic_orbit, hx.bifurcation_curve)["curve"].reason == "bound"


@pytest.mark.ci
@pytest.mark.slow
def test_the_example_of_optimize(run):
    best = run(hx.optimize)["best"]
    assert best.ok and np.asarray(best.controls) == pytest.approx(1, abs=1e-3)
