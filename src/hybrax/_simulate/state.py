"""The complete state of a run: where `simulate` and `stepper` end, and where they can start."""

from dataclasses import replace
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._jax.arrays import select
from .._model.execution import Execution, Point
from .._model.layout import Layout
from .._model.model import Index, Mode, Model, Time, Vector
from .record import Record
from .timetable import Ticks

T = TypeVar("T")


class StepperState(eqx.Module):
    """Where a run is between two steps, with all that it takes to go on.

    That includes its contacts and slides, the triggers that are spent, and the ticks of its clocks.
    `Stepper.step` takes it one step further, and `simulate` takes it as `x0`. `t`, `x` and `mode`
    may be replaced first, as with `dataclasses.replace`, which counts as a reset.

    Attributes:
        t: The time.
        x: The state.
        mode: The mode, as an index.
        result: A `Result`.
    """

    t: Float[Array, ""]
    x: PyTree
    mode: Int[Array, ""]
    result: Int[Array, ""]
    _memory: PyTree  # See `Execution.memory`.
    _place: Float[Array, " n+2"]  # The time, mode and x that the memory belongs to.
    _t0: Time  # A stepper's time is this, plus so many of its steps.
    _steps: Index
    _ticks: Ticks
    _record: Record
    _layout: Layout | None
    _names: tuple[tuple[str, ...], ...] = eqx.field(static=True)  # Of the modes and the edges.

    @property
    def doubts(self) -> dict[str, Float[Array, ""]]:
        """As `Stats.doubts`, for all the steps so far."""
        return self._record.doubts


def state_at(
    model: Model, end: Point, result: Index, memory: PyTree, ticks: Ticks, record: Record
) -> StepperState:
    """The state of a run of `model` that has come to this `end`. Its `x` is a vector."""
    end = replace(end, x=model.normalised(end.x))
    place, steps, names = _place(end.t, end.mode, end.x), jnp.int32(0), _names(model)
    return StepperState(
        end.t, end.x, end.mode, result, memory, place, end.t, steps, ticks, record, None, names
    )


def with_tree(state: StepperState, layout: Layout | None) -> StepperState:
    """`state`, whose vector `x` becomes a tree of this `layout`."""
    return replace(state, x=layout.tree(state.x), _layout=layout) if layout else state


def without_point(state: StepperState) -> StepperState:
    """`state` without the fields that a user may replace, whose types would cost a compilation."""
    blanks: dict[str, PyTree] = dict.fromkeys(["t", "x", "mode", "result", "_t0", "_layout"])
    return replace(state, **blanks)


def require_same_system(state: StepperState, model: Model) -> None:
    """Raises unless `state` could have come from `model`."""
    if state._names != _names(model):
        raise ValueError(
            "The state comes from a run of another system, with the modes {} and the edges {}. To "
            "start afresh from it, pass state.x and t0=state.t.".format(*state._names)
        )
    if len(state._place) != len(model.discrete) + 2:
        raise ValueError(
            f"state.x has {len(model.discrete)} entries, but the run that it comes from had "
            f"{len(state._place) - 2}."
        )


def resumed(execution: Execution, state: StepperState, mode: Mode, new_run: bool) -> PyTree:
    """The state of `execution` that goes on from `state`, whose `x` is a vector.

    `mode` is for a start, and `Execution.resumed` explains `new_run`.
    """
    fresh = execution.start(state.t, state.x, mode)
    blank = jax.eval_shape(execution.memory, fresh)
    if type(blank) is not type(state._memory):
        raise ValueError(
            "The state of a relaxed run can only go on in a relaxed one of the same system, and "
            "likewise for a limit run. To start afresh from it, pass state.x and t0=state.t."
        )
    changed = _place(state.t, state.mode, state.x) != state._place.astype(state.x.dtype)
    kept = execution.resumed(fresh, fitted(state._memory, blank), jnp.any(changed), new_run)
    return select(changed[1], fresh, kept)  # Nothing that was known holds in another mode.


def fitted(memory: T, like: T) -> T:
    """`memory`, with the rows of each array cut or padded with zeros to those of `like`.

    `Stepper.init` cannot trace the fields without u, so its state has no room for their switches,
    which come last. Each step then finds their sides again.
    """

    def fit(rows: Array, kind: jax.ShapeDtypeStruct) -> Array:
        rows = rows.astype(kind.dtype)
        if rows.shape == kind.shape:
            return rows
        rows = rows[tuple(map(slice, kind.shape))]
        return jnp.pad(rows, [(0, a - b) for a, b in zip(kind.shape, rows.shape, strict=True)])

    return jax.tree.map(fit, memory, like)


def _names(model: Model) -> tuple[tuple[str, ...], ...]:
    return model.mode_names, model.edge_names


def _place(t: Time, mode: Index, x: Vector) -> Float[Array, " n+2"]:
    return lax.stop_gradient(jnp.concatenate([t[None], mode[None].astype(x.dtype), x]))
