"""What a run returns."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._jax.arrays import is_traced
from .._jax.tree import replace
from .._model.caveats import Remarks
from .._model.layout import Layout
from .._model.outcomes import EventKind, Result
from .arguments import numbers
from .dense import Dense, evaluated
from .messages import describe
from .state import StepperState

PRINTED_EVENTS = 30

States: TypeAlias = PyTree  # Like the state, with a row for each time in each leaf.


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _printed(value: Array) -> str:
    digits: Any = {"float_kind": "{:.10g}".format}
    text = np.array2string(np.asarray(value), sys.maxsize, threshold=12, formatter=digits)
    return text.replace("\n", "")


class Events(eqx.Module):
    """The event log of a `Solution`, in order of time.

    The arrays hold the first events, as many as fit. Unused entries have time `inf`, kind, edge and
    index −1, and zero states.

    Attributes:
        count: The number of events in the run.
        ts: The time of each.
        kinds: Its `EventKind`.
        edges: Its edge, as an index into the solution's `edge_names`.
        before: The state just before it, as a tree like the initial state.
        after: The state just after it.
        index: The i that the reset got: which of a vector of guards fired, or a clock's tick. For
            any other edge it is 0.
    """

    count: Int[Array, ""]
    ts: Float[Array, " log"]
    kinds: Int[Array, " log"]
    edges: Int[Array, " log"]
    before: States
    after: States
    _discrete: Int[Array, "log 2 codes"] | None = None  # See `Entry.discrete`.
    _guards: Int[Array, " log"] | None = None
    index: Int[Array, " log"] | None = None


class Switches(eqx.Module):
    """The log of the jumps and kinks that were found in the code, padded as `Events` is.

    Attributes:
        count: The number of times that a switch was met.
        ts: The time of each.
        kinds: Its `EventKind`.
        sites: Its place in the code, as an index into `sources`.
        xs: The state there.
        sources: The places, each like "file.py:12".
    """

    count: Int[Array, ""]
    ts: Float[Array, " log"]
    kinds: Int[Array, " log"]
    sites: Int[Array, " log"]
    xs: States
    _numbers: Int[Array, " log"]  # Among the switches of the mode.
    _events: Int[Array, " log"]  # How many came before.
    _discrete: Int[Array, "log 2 codes"]
    sources: tuple[str, ...] = eqx.field(static=True)
    _jumps: bool = eqx.field(static=True)  # Some field has one.

    @property
    def lines(self) -> list[str]:
        """The line of source of each logged switch of one run. Not for use under `jit`."""
        return [self.sources[site] for site in np.asarray(self.sites) if site >= 0]


class Stats(eqx.Module):
    """Figures about a run.

    Attributes:
        steps: The number of steps completed.
        t: The time at which the run ended.
        edge: The edge that ended it or is to blame for its failure, or −1.
        resolving_h: For a relaxed run, the largest step that would resolve every strip it met.
        under_resolved: Whether its own step was larger than that.
        rejected: The number of chosen steps that were tried in vain.
        error: For a limit run, the largest estimated error of one step, relative to the size of
            its state.
        stiff: For a limit run, whether stability limited the step.
        doubts: For each reason to give an `AccuracyWarning`, the time at which it arose, or
            infinity.
    """

    steps: Int[Array, ""]
    t: Float[Array, ""]
    edge: Int[Array, ""]
    resolving_h: Float[Array, ""]
    under_resolved: Bool[Array, ""]
    _mode: Int[Array, ""]
    _other_edge: Int[Array, ""]
    rejected: Int[Array, ""] | None = None
    error: Float[Array, ""] | None = None
    stiff: Bool[Array, ""] | None = None
    doubts: dict[str, Float[Array, ""]] | None = None
    _note: Int[Array, ""] | None = None
    _index: Int[Array, ""] | None = None  # Which of the guards of `edge`, if it has several.
    _suspect: Int[Array, ""] | None = None  # The one of the `_remarks` whose test held, or −1.
    _breach: Int[Array, ""] | None = None  # See `outcomes.LAWS`.
    _violations: tuple[Float[Array, ""], ...] | None = None  # See `Mechanics.violations`.
    _stalled: Bool[Array, ""] | None = None  # The chosen steps had stopped moving the state.
    _chosen: bool = eqx.field(static=True, default=False)
    _remedies: tuple[str, ...] = eqx.field(
        static=True, default=()
    )  # For each edge's endless jumps.
    _sources: tuple[str, ...] = eqx.field(static=True, default=())
    _edge_names: tuple[str, ...] = eqx.field(static=True, default=())
    _remarks: Remarks = eqx.field(static=True, default=Remarks())

    @property
    def _unhandled(self) -> tuple[str, ...]:
        """The switches that put any run of the model in doubt."""
        return self._remarks.unlocated


def joined_stats(parts: Stats, last: int | Array) -> Stats:
    """The `stats` of consecutive runs, which are stacked, as those of one run that ends with part
    number `last`. It has the doubts of them all, each with the figures for its message.
    """
    earliest = jax.tree.map(lambda values: values.min(), (parts.doubts, parts.resolving_h))
    figures = {name: getattr(parts, name) for name in ("error", "_note", "_suspect", "_breach")}
    return replace(
        jax.tree.map(lambda x: x.any(0) if x.dtype == bool else x[last], parts),
        **dict(zip(("doubts", "resolving_h"), earliest, strict=True)),
        **jax.tree.map(lambda values: values.max(), figures),
    )


class Solution(eqx.Module):
    """A trajectory, its events, and how it ended. Rows after an early end repeat the last point.

    Attributes:
        ts: The time of each saved row.
        xs: The states: a tree like the initial state, with a row for each time in each leaf.
        modes: The mode of each row, as an index into `mode_names`.
        on_guard: Whether the state is sliding, at rest or in a strip.
        signs: For a `SwitchedSystem`, the side of each surface: ±1 off it, 0 in a slide, and
            2φ − 1 in a strip.
        events: The log of `Events`.
        result: How the run ended, as a `Result`.
        stats: The `Stats` of the run.
        mode_names: The names of the system's modes, in order.
        edge_names: Those of its edges.
        weights: A column for each edge: the share of its target's field in a slide or a strip, and
            otherwise 0. For a surface it is the share of the side +1, so the field's sign is
            `2 * weights - 1`. It is None if nothing can slide.
        switches: The log of the `Switches` in the code.
        forces: For a `MechanicalSystem`, the normal and the tangential force of each contact.
        state: The complete state at the end, from which `simulate` or a `stepper` can go on.
    """

    ts: Float[Array, " times"]
    xs: States
    modes: Int[Array, " times"]
    on_guard: Bool[Array, " times"]
    signs: Float[Array, "times surfaces"] | None
    events: Events
    result: Int[Array, ""]
    stats: Stats
    mode_names: tuple[str, ...] = eqx.field(static=True)
    edge_names: tuple[str, ...] = eqx.field(static=True)
    weights: Float[Array, "times edges"] | None = None
    switches: Switches | None = None
    forces: Float[Array, "times contacts 2"] | None = None
    state: StepperState | None = None
    _dense: Dense | None = None

    def evaluate(self, t: ArrayLike) -> States:
        """The state at any times `t`, for a run with `dense=True`. It is as accurate as the run.

        It can be differentiated in `t`, and in all that the run can. At the time of an event it is
        the state after that, and after an early end it is the last one. A time that lies outside
        the run is an error, or gives NaN if that is traced.

        Returns:
            A tree like the state, whose leaves have the shape of `t` in front. For a batch of
            solutions, the shape of that comes first.

        Example:
            >>> sol = hx.simulate(lambda t, x, u, p: -x, 1.0, t1=1.0, dense=True)
            >>> round(float(sol.evaluate(0.5)[0]), 4)
            0.6065
        """
        if self._dense is None:
            raise ValueError("evaluate needs a run with dense output. Pass dense=True to simulate.")
        xs = evaluated(self._dense, numbers("t", t))
        layout = _layout_of_rows(self)
        return layout.tree(xs) if layout else xs

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the run reached `t1` or a terminal edge."""
        return self.result <= int(Result.TERMINATED)

    @property
    def message(self) -> str:
        """How the run ended, with the cause and remedy of a failure. Not for use under `jit`."""
        details = jax.tree.map(np.asarray, (self.result, self.stats))
        return describe(self.mode_names, self.edge_names, *details)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not all(isinstance(x, jax.Array | np.ndarray | np.generic) for x in leaves) or is_traced(
            leaves
        ):
            return eqx.tree_pformat(self)
        if self.result.ndim > 0:
            return f"Solution: a batch of shape {self.result.shape}. {self.message}"
        steps, events = int(self.stats.steps), int(self.events.count)
        lines = [
            f"Solution: {self.message}",
            f"  {_counted(steps, 'step')}, {len(self.ts)} saved, {_counted(events, 'event')}",
        ]
        if self.switches is not None and self.switches.count:
            where = ", ".join(dict.fromkeys(self.switches.lines))
            lines[-1] += f"; switches: {int(self.switches.count)}, at {where}"
        if len(self.ts):
            pairs = zip(Layout.of(self.xs, 1).leaves, jax.tree.leaves(self.xs), strict=True)
            state = ", ".join(
                f"{leaf.name} = {_printed(rows[-1])}" for leaf, rows in pairs if not leaf.is_key
            )
            mode = self.mode_names[int(self.modes[-1])]
            lines.append(f"  last saved: t = {float(self.ts[-1]):.10g}, mode {mode!r}, {state}")
        return "\n".join(lines + self._event_table())

    def _event_table(self) -> list[str]:
        events = jax.tree.map(np.asarray, replace(self.events, before=None, after=None))
        indexed = () if events.index is None else set(events.edges[events.index > 0])
        logged = min(int(events.count), len(events.ts))
        rows = [
            f"  {i:>5}  {events.ts[i]:<16.10g}  {EventKind(events.kinds[i]).name.lower():<7}  "
            + self.edge_names[events.edges[i]]
            + (f" [{events.index[i]}]" if events.edges[i] in indexed else "")
            for i in range(logged)
        ]
        if logged > PRINTED_EVENTS:
            half = PRINTED_EVENTS // 2
            rows[half:-half] = [f"    ...  {logged - 2 * half} more"]
        if events.count > logged:
            rows.append(f"    ...  {events.count - logged} more did not fit the log (max_events)")
        return [f"  {'event':>5}  {'t':<16}  {'kind':<7}  edge", *rows] if rows else []


def map_states(function: Callable[[States], States], solution: Solution) -> Solution:
    """`solution`, with `function` applied to each of its arrays of states."""
    events, switches, state = solution.events, solution.switches, solution.state
    if state is not None:
        x = jax.tree.map(lambda rows: rows[0], function(jax.tree.map(lambda v: v[None], state.x)))
        layout = _layout_unless_vector(x, state.t.ndim)
        # A tool may drop last entries that it had added, such as a running cost.
        place = state._place if layout else state._place[..., : 2 + x.shape[-1]]
        state = replace(state, x=x, _layout=layout, _place=place)
    return replace(
        solution,
        state=state,
        xs=function(solution.xs),
        events=replace(events, before=function(events.before), after=function(events.after)),
        switches=switches and replace(switches, xs=function(switches.xs)),
    )


def on_vectors(solution: Solution) -> tuple[Solution, Layout | None]:
    """`solution` with a vector for each state, and the layout of its states if they were trees."""
    layout = _layout_of_rows(solution)
    if layout is None:
        return solution, None
    return map_states(lambda xs: layout.vector(xs, solution.ts.dtype), solution), layout


def on_trees(solution: Solution, layout: Layout | None) -> Solution:
    """The inverse of `on_vectors`."""
    if layout is None:
        return solution
    solution = map_states(layout.tree, solution)
    return replace(solution, state=solution.state and replace(solution.state, _layout=layout))


def _layout_of_rows(solution: Solution) -> Layout | None:
    layout = _layout_unless_vector(solution.xs, solution.ts.ndim)
    known = solution.state and solution.state._layout
    return layout and layout.with_padded(known.padded if known else ())


def _layout_unless_vector(states: States, axes: int) -> Layout | None:
    layout = Layout.of(states, axes)
    return None if [(leaf.path, len(leaf.shape)) for leaf in layout.leaves] == [((), 1)] else layout
