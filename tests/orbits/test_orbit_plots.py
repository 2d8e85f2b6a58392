"""The figures of orbits and branches."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.orbits import RING_PARAMS, RINGS, ring

import hybrax as hx
from hybrax import plot

matplotlib.use("agg")
RUN = {"system": RINGS, "x0": [1.3, 0, 0, 0], "period": 4.4, "steps": 300}
FOLDED = RING_PARAMS | {"a": -0.05, "b": 0.2, "c": -0.1}


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


@pytest.fixture(scope="module")
def branch():
    return hx.continuation(**RUN, params=FOLDED, parameter="a", to=-0.2, max_step=0.05)


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_an_orbit_is_a_closed_curve(branch):
    curve = plot.orbit(branch.orbits[0]).lines[0].get_xydata()
    np.testing.assert_allclose((curve**2).sum(1), 1 + 0.5**0.5, atol=1e-6)
    assert np.array_equal(curve[0], curve[-1])


def test_multipliers_beyond_the_picture_are_drawn_at_its_edge():
    p = RING_PARAMS | {"s": 0.4, "nu": 0.0}
    ax = plot.multipliers(hx.periodic_orbit(**RUN, params=p), label="others")
    _, radial, size, _ = ring(1, p)
    np.testing.assert_allclose(lines(ax)["others"], [[3, 0], [3, 0], [radial, 0]], atol=1e-6)
    np.testing.assert_allclose(lines(ax)["trivial"], [[1, 0]], atol=1e-6)
    assert ax.texts[0].get_text() == f"|μ| = {size:.3g}"


def test_the_multipliers_of_a_branch_are_coloured_by_the_parameter(branch):
    (dots,) = plot.multipliers(branch).collections
    assert np.array_equal(dots.get_array(), np.repeat(branch.values, 3))


def test_the_diagram_changes_style_at_the_fold(branch):
    drawn = lines(plot.bifurcation(branch, "x", labels="x y u v".split()))
    for point in (drawn["stable"][-1], drawn["fold"][0], drawn["not stable"][0]):
        np.testing.assert_allclose(point, [-0.1, 1], atol=1e-6)


def test_a_quantity_may_have_several_values(branch):
    def extremes(orbit):
        return [orbit.x0[0], -orbit.x0[0]]

    ax = plot.bifurcation(branch, extremes)
    folds = [line.get_ydata() for line in ax.lines if line.get_label() == "fold"]
    np.testing.assert_allclose(folds, [[1, -1]], atol=1e-6)
    assert ax.get_ylabel() == "extremes"


def test_a_failure_is_not_drawn():
    failed = hx.periodic_orbit(**RUN, params=RING_PARAMS | {"a": -0.3})
    with pytest.raises(ValueError, match="There is no orbit to draw. The "):
        plot.orbit(failed)
    with pytest.raises(TypeError, match="Expected the Branch"):
        plot.bifurcation(failed)
