"""What the figures draw, read back from their artists. The solutions are written out by hand."""

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.smooth import breaks, decay

import hybrax as hx
from hybrax import plot
from hybrax._simulate.solution import Events, Stats

matplotlib.use("agg")
JUMP, SLIDE, REST, RELEASE = hx.EventKind
GAP = [np.nan, np.nan]


@pytest.fixture(autouse=True)
def rendered_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def solution(ts, xs, events=(), *, modes=0, on_guard=False, signs=None, unlogged=0):
    """`events` holds (t, kind, before, after). The log has a blank entry unless it overflowed."""
    ts, xs = np.array(ts, float), np.array(xs, float).reshape(len(ts), -1)
    blank = [] if unlogged else [(np.inf, -1, 0 * xs[0], 0 * xs[0])]
    times, kinds, before, after = map(np.array, zip(*events, *blank, strict=True))
    states = (np.reshape(side, (len(times), -1)) for side in (before, after))
    return hx.Solution(
        ts=ts,
        xs=xs,
        modes=np.broadcast_to(modes, ts.shape),
        on_guard=np.broadcast_to(np.array(on_guard, bool), ts.shape),
        signs=signs,
        events=Events(np.int32(len(events) + unlogged), times, kinds, 0 * kinds, *states),
        result=np.int32(0),
        stats=Stats(*np.zeros(7, int)),
        mode_names=("up", "down")[: np.max(modes) + 1],
        edge_names=("edge",),
    )


def drawn(ax, style="-", label=None):
    lines = [line for line in ax.lines if line.get_linestyle() == style]
    chosen = [line.get_xydata() for line in lines if label in (None, line.get_label())]
    return np.concatenate([np.zeros((0, 2)), *chosen])


def spans(ax, label):
    paths = [p for bars in ax.collections if bars.get_label() == label for p in bars.get_paths()]
    return [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in paths]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


BOUNCE = solution([0, 1, 2], [[2, 0], [1, -2], [1, 1]], [(1.5, JUMP, [0, -4], [0, 2])])


def test_flow_runs_up_to_a_jump_and_the_jump_is_dotted():
    ax = plot.phase_portrait(BOUNCE, labels=["x", "v"])
    assert_array_equal(drawn(ax), [[2, 0], [1, -2], [0, -4], GAP, [0, 2], [1, 1]])
    assert_array_equal(drawn(ax, ":"), [[0, -4], [0, 2]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "v")


def test_time_series_of_chosen_states():
    v, x = plot.time_series(BOUNCE, ["v", 0], labels=["x", "v"])
    assert_array_equal(drawn(v), [[0, 0], [1, -2], [1.5, -4], GAP, [1.5, 2], [2, 1]])
    assert_array_equal(drawn(v, ":"), [[1.5, -4], [1.5, 2]])
    assert_array_equal(drawn(x, "None", "jump"), [[1.5, 0]])
    assert len(drawn(x, ":")) == 0 and (v.get_ylabel(), x.get_ylabel()) == ("v", "x")


@pytest.mark.parametrize("saved", [5, 0], ids=["row before", "row after"])
def test_a_jump_on_a_saved_time_is_not_drawn_as_flow(saved):
    (ax,) = plot.time_series(solution([0, 1, 2], [4, saved, 1], [(1, JUMP, [5], [0])]))
    moves = np.diff(drawn(ax), axis=0)
    assert_array_equal(moves[np.abs(moves).sum(1) > 0], [[1, 1], [1, 1]])


def test_unsorted_repeated_times_and_events_outside_them():
    (ax,) = plot.time_series(solution([3, 1, 2, 3], [6, 4, 5, 6], [(0.5, JUMP, [9], [8])]))
    assert_array_equal(drawn(ax), [[1, 4], [2, 5], [3, 6]])
    assert len(ax.lines) == 1


def test_modes_and_time_on_a_guard_change_at_the_events():
    events = [(0.5, JUMP, [9], [9]), (1.25, SLIDE, [8], [8]), (2.75, RELEASE, [8], [8])]
    sol = solution(range(4), [8, 8.5, 8, 9], events, modes=[0, 1, 1, 1], on_guard=[0, 0, 1, 0])
    (ax,) = plot.time_series(sol)
    assert_array_equal(drawn(ax, "-", "up"), [[0, 8], [0.5, 9]])
    assert_array_equal(drawn(ax, "-", "down")[[0, -1]], [[0.5, 9], [3, 9]])
    assert spans(ax, "on a guard") == [(1.25, 2.75)]
    assert legend(ax) == ["up", "down", "jump", "slide", "release", "on a guard"]
    assert 7.5 < ax.get_ylim()[0] < 8


def test_a_switched_system_gets_a_lane_for_each_surface():
    signs = np.array([[1, -1], [0.2, -1], [0.4, -1]])
    sol = solution(range(3), [1, 0, 0], [(0.5, SLIDE, [0], [0])], on_guard=[0, 1, 1], signs=signs)
    _, lanes = plot.time_series(sol)
    sides = [spans(lanes, side) for side in ("positive", "on the surface", "negative")]
    assert sides == [[(0, 0.5)], [(0.5, 2)], [(0, 2)]]


def test_rows_beyond_a_full_log_are_not_joined():
    sol = solution(range(4), [0, 1, 0, 1], [(0.5, JUMP, [2], [0])], unlogged=7)
    (ax,) = plot.time_series(sol)
    assert_array_equal(drawn(ax), [[0, 0], [0.5, 2]])
    assert_array_equal(ax.lines[1].get_xydata(), [[1, 1], [2, 0], [3, 1]])
    assert "7 events did not fit" in ax.texts[0].get_text()


@pytest.mark.parametrize(("at", "end"), [(0.6, [0.5, 1.25]), (0.1, [0, 1])])
def test_a_failed_run_is_drawn_as_far_as_it_got(at, end):
    (ax,) = plot.time_series(breaks(at, throw=False))
    np.testing.assert_allclose(drawn(ax, "None", "failure"), [end])
    assert "non-finite" in ax.texts[0].get_text()


def test_two_runs_share_axes():
    axes = plot.time_series(BOUNCE, label="first")
    assert plot.time_series(BOUNCE, axes=axes, color="red", label="second") == axes
    assert legend(axes[0]) == ["first", "jump", "second"] and len(plt.get_fignums()) == 1


def test_a_million_rows_and_thousands_of_events_take_few_artists():
    ts = np.linspace(0, 1000, 10**6)
    events = [(1 - 0.999**k, JUMP, [0, -1], [0, 1]) for k in range(1, 5001)]
    ax = plot.phase_portrait(solution(ts, np.stack([np.sin(ts), np.cos(ts)], 1), events))
    assert len(ax.lines) < 100
    assert len(drawn(ax, "None", "jump")) == 5000 and len(drawn(ax)) > 10**6


def test_only_the_first_states_of_many_are_drawn_by_default():
    assert len(plot.time_series(solution([0, 1], np.zeros((2, 100))))) == 8


@pytest.mark.parametrize(
    ("draw", "text"),
    [
        (lambda: plot.time_series(solution([1], [0])), 'save="steps"'),
        (lambda: plot.time_series(jax.tree.map(lambda a: np.stack([a, a]), BOUNCE)), "one member"),
        (lambda: jax.jit(lambda x: plot.time_series(decay(x, h=0.5)))(1.0), "under jit"),
        (lambda: plot.time_series(BOUNCE.xs), "Expected the Solution"),
        (lambda: plot.time_series(BOUNCE, [2]), "no state 2"),
        (lambda: plot.time_series(BOUNCE, []), "at least one state"),
        (lambda: plot.time_series(BOUNCE, "v"), "Unknown state 'v'"),
        (lambda: plot.time_series(BOUNCE, labels=["x"]), "each of the 2 states"),
        (lambda: plot.time_series(BOUNCE, axes=plt.gca()), "1 axes for 2 states"),
        (lambda: plot.phase_portrait(solution([0, 1], [0, 1])), "needs two states"),
    ],
)
def test_what_cannot_be_drawn_says_why(draw, text):
    with pytest.raises((TypeError, ValueError), match=text):
        draw()
