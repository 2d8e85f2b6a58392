"""A solution as something to draw: its saved rows and its events, merged in order of time."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._model.outcomes import EventKind
from .._simulate.solution import Solution


class Polyline(NamedTuple):
    """Points joined by segments. Segment i runs from point i to point i + 1.

    An event is a segment of no duration, from the state before it to the state after it.
    """

    ts: Float[np.ndarray, " points"]
    xs: Float[np.ndarray, "points n"]
    kinds: Int[np.ndarray, " points-1"]  # The kind of event, or −1 for flow.
    modes: Int[np.ndarray, " points-1"]
    on_guard: Bool[np.ndarray, " points-1"]
    signs: Float[np.ndarray, "points-1 surfaces"] | None
    logged: Bool[np.ndarray, " points-1"]  # False once the log is full: a jump may hide there.

    @property
    def flows(self) -> Bool[np.ndarray, " points-1"]:
        """The segments that are known to hold no jump."""
        return (self.kinds < 0) & self.logged

    def line(self, chosen: Bool[np.ndarray, " points-1"], values: np.ndarray) -> np.ndarray:
        """`values` along the `chosen` segments, with NaN in each gap."""
        used = np.flatnonzero(np.append(chosen, False) | np.append(False, chosen))
        return np.insert(values[used].astype(float), np.flatnonzero(~chosen[used[:-1]]) + 1, np.nan)

    def spans(self, chosen: Bool[np.ndarray, " points-1"]) -> list[tuple[float, float]]:
        """The start and duration of each stretch of `chosen` segments."""
        ends = self.ts[np.flatnonzero(np.diff(chosen, prepend=False, append=False))]
        return [(start, end - start) for start, end in ends.reshape(-1, 2).tolist() if end > start]


def polyline_of(solution: Solution) -> Polyline:
    """The path of one run, between its first and last saved times."""
    solution = _drawable(solution)
    # Save times may be in any order, and the rows after an early end repeat the last point.
    ts, rows = np.unique(np.asarray(solution.ts), return_index=True)
    xs, log = np.asarray(solution.xs)[rows], jax.tree.map(np.asarray, solution.events)
    shown = (log.kinds >= 0) & (log.ts >= ts[0]) & (log.ts <= ts[-1])
    times, kinds, before, after = (a[shown] for a in (log.ts, log.kinds, log.before, log.after))

    # An event goes ahead of a row saved at the same time, unless that row holds the state before.
    place = np.searchsorted(ts, times)
    first = np.searchsorted(times, times)
    place += (ts[place] == times) & np.all(xs[place] == before[first], 1)
    places = np.repeat(place, 2)

    def merged(of_rows: np.ndarray, start: np.ndarray | int, end: np.ndarray | int) -> np.ndarray:
        pairs = np.empty((len(places), *of_rows.shape[1:]), of_rows.dtype)
        pairs[0::2], pairs[1::2] = start, end
        return np.insert(of_rows, places, pairs, 0)

    # The log has no modes, so what follows an event is read from the next row.
    next_row = rows[np.minimum(place, len(rows) - 1)]
    source = merged(rows, next_row, next_row)[:-1]
    on_guard = np.asarray(solution.on_guard)
    is_last = np.diff(place, append=-1) != 0
    held = np.where(is_last, on_guard[next_row], np.isin(kinds, (EventKind.SLIDE, EventKind.REST)))
    all_ts = merged(ts, times, times)
    full_at = np.max(log.ts, initial=-np.inf) if log.count > len(log.ts) else np.inf
    return Polyline(
        ts=all_ts,
        xs=merged(xs, before, after),
        kinds=merged(np.full(len(ts), -1), kinds, -1)[:-1],
        modes=np.asarray(solution.modes)[source],
        on_guard=merged(on_guard[rows], held, held)[:-1],
        signs=None if solution.signs is None else np.asarray(solution.signs)[source],
        logged=all_ts[1:] <= full_at,
    )


def _drawable(solution: Solution) -> Solution:
    if not isinstance(solution, Solution):
        raise TypeError(f"Expected the Solution of a run, but got a {type(solution).__name__}.")
    if isinstance(solution.xs, jax.core.Tracer):
        raise TypeError("A solution cannot be drawn under jit, vmap or grad. Return it first.")
    if solution.result.ndim > 0:
        raise ValueError(
            f"This is a batch of shape {solution.result.shape}. Draw one member at a time: "
            "jax.tree.map(lambda leaf: leaf[i], solution)."
        )
    if len(solution.ts) < 2:
        raise ValueError(
            'This solution holds a single point. Run it with save="steps", or with several times.'
        )
    return solution
