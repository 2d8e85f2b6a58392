"""Joins the solutions of consecutive segments into one.

The `parts` are one `Solution` whose arrays have a first axis for the segments, and whose states are
vectors. Joining has two steps:

    selection = select(parts, rows)
    solution = joined(parts, selection)

The first makes all the decisions. What remains is only indexing, so `gathered` can apply the same
selection to the derivatives of the parts.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._jax.tree import replace
from .._simulate.interpolation import logs_of
from .._simulate.solution import Events, Solution, Switches, joined_stats

T = TypeVar("T")
Log: TypeAlias = Events | Switches


class Selection(NamedTuple):
    """What goes into a joined solution. Rows and entries are numbered through all the parts.

    Attributes:
        parts: The parts that count.
        last: The part in which the solution ends.
        rows: The source of each row.
        entries: For each log, the source of each entry, or −1 for one that is unused.
        counts: For each log, how many entries it would have if they all fitted.
    """

    parts: Bool[np.ndarray, " parts"]
    last: Int[np.ndarray, ""]
    rows: Int[np.ndarray, " rows"]
    entries: dict[str, Int[np.ndarray, " log"]]
    counts: dict[str, Int[np.ndarray, ""]]


def stacked(trees: Sequence[T]) -> T:
    """One tree whose leaves have a first axis for the `trees`."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def take(tree: T, index: int | slice | tuple[int, ...] | Array | np.ndarray) -> T:
    """`leaf[index]` of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def select(
    parts: Solution, rows: int, wanted: Callable[[Log], np.ndarray] | None = None
) -> Selection:
    """The selection of so many `rows`, up to the end of the first part that ends early.

    Spare rows repeat the last. If there are too few, some are left out at even intervals. `wanted`
    marks the entries of a log to keep, which by default are all.
    """
    ts, stopped = np.asarray(parts.ts), np.asarray(parts.result) != 0
    last = stopped.argmax() if stopped.any() else len(ts) - 1
    counted = (np.arange(len(ts)) <= last) & ((ts[:, -1] > ts[:, 0]) | stopped)

    # A part's first row repeats the end of the one before, and rows after its end repeat that end.
    new = (np.diff(ts, axis=1, prepend=ts[:, :1]) > 0) & counted[:, None]
    kept = np.append(0, np.flatnonzero(new))
    places = np.linspace(0, max(len(kept), rows) - 1, rows).round().astype(int)

    entries, counts = {}, {}
    for name, log in logs_of(parts).items():
        size, used = log.ts.shape[1], log.ts < np.inf if wanted is None else wanted(log)
        found = np.flatnonzero(used & counted[:, None])
        entries[name] = np.append(found, np.full(size, -1))[:size]
        unlogged = np.maximum(log.count - size, 0)[counted].sum()
        counts[name] = np.asarray(len(found) + unlogged, np.int32)
    return Selection(
        counted, np.asarray(last), kept[places.clip(max=len(kept) - 1)], entries, counts
    )


def gathered(parts: Solution, selection: Selection) -> Solution:
    """The selected rows and entries of `parts`, and everything else from the last part.

    The unused entries of a log are zero. `parts` may be derivatives, with None for their integers.
    """

    def merged(values: Array) -> Array:
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    def entries(values: Array, index: np.ndarray) -> Array:
        used = (index >= 0).reshape(-1, *[1] * (values.ndim - 2))
        return values.__array_namespace__().where(used, merged(values)[index], values.dtype.type(0))

    fields: dict[str, PyTree] = {
        name: merged(values)[selection.rows]
        for name, values in vars(parts).items()
        if getattr(values, "shape", ())[:2] == parts.ts.shape
    }
    for name, log in logs_of(parts).items():
        columns, structure = jax.tree.flatten(replace(log, count=None))
        columns = [entries(column, selection.entries[name]) for column in columns]
        fields[name] = jax.tree.unflatten(structure, columns)
    return replace(take(parts, selection.last), **fields)


def joined(parts: Solution, selection: Selection) -> Solution:
    """`parts`, which are in NumPy, as the solution of one run."""
    solution = gathered(parts, selection)
    logs: dict[str, PyTree] = {
        name: _padded(name, solution, selection) for name in selection.entries
    }
    steps = parts.stats.steps[selection.parts].sum(dtype=np.int32)
    stats = replace(joined_stats(parts.stats, int(selection.last)), steps=steps)
    return replace(solution, **logs, stats=stats)


def delayed(solution: Solution, delay: Array | np.ndarray) -> Solution:
    """`solution` with all its times later by `delay`. Stacked parts have a delay each."""
    xp = delay.__array_namespace__()

    def later(ts: Array) -> Array:
        # What never happened stays at infinity, and gets no derivative from the delay.
        return xp.where(ts < np.inf, ts + (delay[..., None] if ts.ndim > delay.ndim else delay), ts)

    logs = {name: replace(log, ts=later(log.ts)) for name, log in logs_of(solution).items()}
    t, doubts = jax.tree.map(later, (solution.stats.t, solution.stats.doubts))
    stats = replace(solution.stats, t=t, doubts=doubts)
    state = solution.state and replace(solution.state, t=later(solution.state.t))
    return replace(solution, **logs, ts=later(solution.ts), stats=stats, state=state)


def _padded(name: str, solution: Solution, selection: Selection) -> Log:
    """A gathered log with its count. Its unused entries get time infinity, and −1 for integers."""
    log, unused = getattr(solution, name), selection.entries[name] < 0

    def column(values: np.ndarray) -> np.ndarray:
        return np.where(unused, -1, values.T).T if values.dtype.kind == "i" else values

    fields = {"count": selection.counts[name], "ts": np.where(unused, np.inf, log.ts)}
    if isinstance(log, Switches):  # Each says how many events came before it.
        earlier = solution.events.ts[selection.entries["events"] >= 0]
        fields["_events"] = np.searchsorted(earlier, fields["ts"], "right").astype(np.int32)
    return replace(jax.tree.map(column, log), **fields)
