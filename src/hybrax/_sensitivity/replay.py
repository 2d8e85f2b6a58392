"""Evaluates a model at the events of a run, in the discrete states that its log records."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.compiled import compiled
from .._limit.event_functions import EventFunctions
from .._limit.execution import limit_execution
from .._limit.guard_jet import guard_jet
from .._limit.state import ACTIVE, FREE, ActiveSet
from .._model.binding import bind
from .._model.controls import Piecewise
from .._model.model import Index, Time, Vector
from .._model.outcomes import EventKind, Result
from .._model.systems import HybridSystem, SwitchedSystem
from .._model.tolerances import or_zero
from .._simulate.interpolation import merged_log
from .._solvers.tableaus import RK4


class Linear(NamedTuple):
    """A function's value at one point, and its derivatives in time and state."""

    value: Any
    in_t: Any
    in_x: Any

    def take(self, index: Any) -> "Linear":
        """Some entries of a function with several."""
        return Linear(*(part[index] for part in self))

    def rate(self, f: Any) -> Any:
        """The derivative along the field `f`."""
        return self.in_t + self.in_x @ f


class Free(NamedTuple):
    """A mode's field, its guards, their g̈, conditions and discontinuities, and one reset."""

    f: Any
    guards: Linear
    pushes: Any
    enabled: Any
    discontinuities: Linear
    reset: Linear


class OnGuards(NamedTuple):
    """The field on the active guards, the projection on them, and their margins (blocks, slots)."""

    f: Any
    projection: Linear
    margins: Linear


class Event(NamedTuple):
    """An entry of the log, with the discrete states on its two sides.

    Switch i has the number −1 − i. Only a clock has a `tick`. It and a `When` are said to pass.
    """

    number: int
    t: Float[np.ndarray, ""]
    kind: EventKind
    slot: Any
    ends: bool
    before: Float[np.ndarray, " n"]
    after: Float[np.ndarray, " n"]
    old: ActiveSet
    new: ActiveSet
    tick: Any
    passes: bool
    contacts: Int[np.ndarray, " codes"]  # Those of a mechanism before it.


class Run(NamedTuple):
    """What was run. `h` is a scale of time, which only tolerances read."""

    system: HybridSystem | SwitchedSystem
    params: Any
    control: Any
    h: Any

    def events(self, active_set: ActiveSet, t: Time, x: Vector) -> EventFunctions:
        """The limit execution's motion."""
        model = bind(self.system, x, self.params, self.control)
        return limit_execution(model, RK4(), self.h, None, None).events(active_set, self.piece(t))

    def piece(self, t: Time) -> Array:
        """The piece of the control. At a breakpoint, it is the one that follows."""
        breaks = self.control.breakpoints if isinstance(self.control, Piecewise) else jnp.zeros(0)
        return jnp.sum(breaks.astype(t.dtype) <= t, dtype=jnp.int32)

    def velocity(self, active_set: ActiveSet, t: Any, x: Any) -> np.ndarray:
        """The field, constrained to the active guards."""
        if np.any(active_set.status == ACTIVE):
            return self.on_guards(active_set, t, x).f
        return self.free(active_set, t, x).f

    def free(self, active_set: ActiveSet, t: Any, x: Any, slot: Any = 0, tick: Any = None) -> Free:
        """The mode at a point, with the reset in `slot`."""
        t, x = (np.asarray(value, self.h.dtype) for value in (t, x))
        return jax.tree.map(np.asarray, _free(self, active_set, np.int32(slot), tick, t, x))

    def on_guards(self, active_set: ActiveSet, t: Any, x: Any) -> OnGuards:
        """The active guards at a point."""
        t, x = (np.asarray(value, self.h.dtype) for value in (t, x))
        return jax.tree.map(np.asarray, _on_guards(self, active_set, t, x))


def _linear(function: Callable[[Time, Vector], Array], t: Time, x: Vector) -> Linear:
    jacobian, value = jax.jacfwd(lambda z: (function(z[0], z[1:]),) * 2, has_aux=True)(
        jnp.append(t, x)
    )
    return Linear(value, jacobian[..., 0], jacobian[..., 1:])


@compiled
def _free(run: Run, active_set: ActiveSet, slot: Index, tick: Any, t: Time, x: Vector) -> Free:
    events, mode = run.events(active_set, t, x), active_set.mode
    jet = guard_jet(events.model, mode, t, x, True)
    pushes = jet.rate_t + jet.rate_x @ jet.f

    def discontinuities(t: Time, x: Vector) -> Array:
        return events.model.bound.discontinuity_values(mode.number, t, x)

    return Free(
        f=jet.f,
        guards=Linear(jet.g, jet.g_t, jet.g_x),
        pushes=or_zero(pushes),
        enabled=events.model.enabled(mode, t, x) > 0,
        discontinuities=_linear(discontinuities, t, x),
        reset=_linear(lambda t, x: events.model.reset(mode, slot, t, x, tick), t, x),
    )


@compiled
def _on_guards(run: Run, active_set: ActiveSet, t: Time, x: Vector) -> OnGuards:
    events, n = run.events(active_set, t, x), len(x)

    def everything(t: Time, x: Vector) -> Array:
        motion, jet = events.constrained(t, x)
        return jnp.concatenate(
            [motion.velocity, motion.projected, events.margins(motion, jet, x)[0]]
        )

    rows = _linear(everything, t, x)
    margins = (row[2 * n :].reshape(-1, len(active_set.status), *row.shape[1:]) for row in rows)
    return OnGuards(rows.value[:n], rows.take(slice(n, 2 * n)), Linear(*margins))


def replay(run: Run, solution: Any) -> Iterator[Event]:
    """The logged events and switches of a solution whose leaves are NumPy arrays."""
    log, switches = merged_log(solution)[0], solution.switches
    x = jnp.asarray(log.before[0])
    model = eqx.filter_eval_shape(bind, run.system, x, run.params, run.control)
    numbers, declared = (
        model.slot_table(np.arange(len(model.owners)), -1),
        model.slots + model.signs,
    )
    codes = 1 + model.signs + declared + 2 * model.switches

    def active_set(row: np.ndarray) -> ActiveSet:
        row = row[:codes]  # Those of a mechanism's contacts follow.
        # A relaxed run logs no statuses, and a guard on trial is not yet active.
        logged: Any = ActiveSet.unpacked(
            np.pad(row, (0, codes - len(row))), model.signs, model.switches
        )
        return logged._replace(status=np.where(logged.status == ACTIVE, ACTIVE, FREE))

    counter = itertools.count()
    for row in np.flatnonzero(log.kinds >= 0).tolist():
        old, new = map(active_set, log._discrete[row])
        guard = int(log._guards[row])
        if guard < 0:
            number, slot = guard, declared + switches._numbers[-1 - guard]
        else:
            number = next(counter)
            slot = guard if model.signs else np.argmax(numbers[old.mode.number] == guard)
            # A reset leaves the sides to be read again.
            sides: Any = np.where(
                new.status[declared:] == ACTIVE, new.mode.sides, 0 * new.mode.sides
            )
            new = (
                new._replace(mode=new.mode._replace(sides=sides))
                if np.any(log.before[row] != log.after[row])
                else new
            )
        ends = solution.result == Result.TERMINATED and number == solution.events.count - 1
        kind, states = EventKind(log.kinds[row]), (log.before[row], log.after[row])
        edge = model.edges[log.edges[row]] if guard >= 0 and model.edges else None
        tick = np.int32(log.index[row]) if edge and edge.clock else None
        passes = bool(edge and edge.passes)
        contacts = log._discrete[row, 0, codes:]
        yield Event(
            number, log.ts[row], kind, slot, ends, *states, old, new, tick, passes, contacts
        )
