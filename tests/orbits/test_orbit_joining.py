"""The segments of an orbit are joined into one solution, whatever rows and logs it has."""

import equinox as eqx
import jax
import numpy as np
from numpy.testing import assert_array_equal

import hybrax as hx
from hybrax._orbits.result import _joined
from hybrax._orbits.segment import Segment, Shot
from hybrax._shooting.joining import joined, select, stacked


class Log(eqx.Module):
    count: np.ndarray
    ts: np.ndarray
    lines: np.ndarray


class Richer(hx.Solution):
    forces: np.ndarray | None = None
    notes: Log | None = None
    ending: tuple[np.ndarray, ...] | None = None


def shot(t, mark):
    """A segment of two steps from time 0, with a note at `t` and no event."""
    ts, zero, blank = np.array([0.0, 0.5, 1.0]), np.int32(0), np.full(3, -1, np.int32)
    events = hx.Events(zero, np.full(3, np.inf), blank, blank, np.zeros((3, 1)), np.zeros((3, 1)))
    stats = hx.Stats(zero + 2, ts[-1], zero, np.float64(np.inf), np.bool_(mark == 1), zero, zero)
    notes = Log(zero + 1, np.array([t, np.inf, np.inf]), np.array([mark, -1, -1], np.int32))
    run = (ts, ts[:, None], 0 * blank, ts < 0, None, events, zero, stats, ("m",), ())
    solution = Richer(
        *run, forces=np.full((3, 2, 2), float(mark)), notes=notes, ending=(mark * ts,)
    )
    return Shot(
        Segment(0.0, 1.0, 0.5, np.zeros(1), zero, zero), solution, ts[-1:], np.eye(1), np.ones(1)
    )


def test_further_rows_and_logs_are_joined():
    shots = jax.tree.map(lambda *leaves: np.stack(leaves), shot(0.25, 1), shot(0.75, 2))
    whole = _joined(shots, np.float64(10), steps=3)
    assert_array_equal(whole.ts, [10, 10.5, 11, 11.5, 12])
    assert_array_equal(whole.forces[:, 1, 0], [2, 1, 1, 2, 2])
    assert_array_equal(whole.notes.ts, [10.25, 11.75, np.inf])
    assert_array_equal(whole.notes.lines, [1, 2, -1])
    assert (whole.notes.count, whole.events.count) == (2, 0) and whole.stats.under_resolved


def test_what_is_no_row_comes_from_the_part_in_which_the_run_ends():
    runs = [shot(0.25, mark).solution for mark in (1, 2, 3)]
    parts = stacked(runs)
    assert_array_equal(joined(parts, select(parts, 7)).ending[0], [0, 1.5, 3])
    parts.result[1] = hx.Result.TERMINATED
    whole = joined(parts, select(parts, 7))
    assert_array_equal(whole.ending[0], [0, 1, 2])
    assert (whole.result, whole.notes.count, whole.stats.steps) == (hx.Result.TERMINATED, 2, 4)


def test_rows_that_do_not_fit_are_left_out_evenly():
    parts = stacked([shot(0.25, mark).solution for mark in (1, 2, 3)])
    assert_array_equal(joined(parts, select(parts, 4)).forces[:, 0, 0], [1, 1, 2, 3])
