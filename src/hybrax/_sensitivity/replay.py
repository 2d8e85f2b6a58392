"""Recovers from a run's log what the log leaves out: the modes, and which guards were held."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.compiled import compiled
from .._limit.execution import limit_execution
from .._limit.state import FREE, HELD, Contacts
from .._limit.view import at, only
from .._limit.watch import Watch
from .._model.binding import bind
from .._model.controls import Piecewise
from .._model.model import Index, Time, Vector
from .._model.outcomes import EventKind
from .._model.systems import HybridSystem, SwitchedSystem
from .._simulate.interpolation import edge_ends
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
    """A mode's field, its guards, their g̈, conditions and seams, and one reset."""

    f: Any
    guards: Linear
    pushes: Any
    enabled: Any
    seams: Linear
    reset: Linear


class Held(NamedTuple):
    """The field on the held guards, the projection on them, and their margins (blocks, slots)."""

    f: Any
    projection: Linear
    margins: Linear


class Event(NamedTuple):
    """An entry of the log, with the discrete states on its two sides."""

    number: int
    t: Float[np.ndarray, ""]
    kind: EventKind
    slot: Any
    ends: bool
    before: Float[np.ndarray, " n"]
    after: Float[np.ndarray, " n"]
    old: Contacts
    new: Contacts


class Run(NamedTuple):
    """What was run. `h` is a scale of time, which only tolerances read."""

    system: HybridSystem | SwitchedSystem
    params: Any
    control: Any
    h: Any

    def watch(self, contacts: Contacts, t: Time, x: Vector) -> Watch:
        """The limit execution's motion. At a breakpoint, it has the control that follows."""
        view = limit_execution(bind(self.system, x, self.params, self.control), RK4(), self.h).view
        breaks = self.control.breakpoints if isinstance(self.control, Piecewise) else jnp.zeros(0)
        return Watch(view, RK4(), contacts, jnp.sum(breaks.astype(t.dtype) <= t, dtype=jnp.int32))

    def velocity(self, contacts: Contacts, t: Any, x: Any) -> np.ndarray:
        """The field, constrained to the held guards."""
        if np.any(contacts.status == HELD):
            return self.held(contacts, t, x).f
        return self.free(contacts, t, x).f

    def free(self, contacts: Contacts, t: Any, x: Any, slot: Any = 0) -> Free:
        """The mode at a point, with the reset in `slot`."""
        t, x = (np.asarray(value, self.h.dtype) for value in (t, x))
        return jax.tree.map(np.asarray, _free(self, contacts, np.int32(slot), t, x))

    def held(self, contacts: Contacts, t: Any, x: Any) -> Held:
        """The held guards at a point."""
        t, x = (np.asarray(value, self.h.dtype) for value in (t, x))
        return jax.tree.map(np.asarray, _held(self, contacts, t, x))


def _linear(function: Callable[[Time, Vector], Array], t: Time, x: Vector) -> Linear:
    jacobian, value = jax.jacfwd(lambda z: (function(z[0], z[1:]),) * 2, has_aux=True)(
        jnp.append(t, x)
    )
    return Linear(value, jacobian[..., 0], jacobian[..., 1:])


@compiled
def _free(run: Run, contacts: Contacts, slot: Index, t: Time, x: Vector) -> Free:
    watch, mode = run.watch(contacts, t, x), contacts.mode
    local = watch.view.local(mode, t, x, watch.piece, True)
    pushes = local.rate_t + local.rate_x @ local.f

    def seams(t: Time, x: Vector) -> Array:
        return watch.view.seams(mode, t, x) if watch.view.traits.seams else x[:0]

    return Free(
        f=local.f,
        guards=Linear(local.g, local.g_t, local.g_x),
        pushes=jnp.where(jnp.isfinite(pushes), pushes, 0),
        enabled=watch.view.enabled(mode, t, jnp.broadcast_to(x, local.g_x.shape)) > 0,
        seams=_linear(seams, t, x),
        reset=_linear(lambda t, x: watch.view.jump(mode, slot, t, x)[1], t, x),
    )


@compiled
def _held(run: Run, contacts: Contacts, t: Time, x: Vector) -> Held:
    watch, n = run.watch(contacts, t, x), len(x)

    def everything(t: Time, x: Vector) -> Array:
        hold, local = watch.hold(t, x)
        return jnp.concatenate([hold.velocity, hold.projected, watch.margins(hold, local, x)[0]])

    rows = _linear(everything, t, x)
    margins = (row[2 * n :].reshape(-1, len(contacts.status), *row.shape[1:]) for row in rows)
    return Held(rows.value[:n], rows.take(slice(n, 2 * n)), Linear(*margins))


@compiled
def _partner(run: Run, contacts: Contacts, slot: Index, t: Time, x: Vector) -> Any:
    """Whether a slot of the far mode sends the state back, which, and whether as an impact."""
    watch = run.watch(contacts, t, x)
    local = watch.view.local(contacts.mode, t, x, watch.piece, True)
    size = jnp.sum(jnp.abs(local.g_x) * (jnp.abs(x) + run.h * jnp.abs(local.f))[None], 1)
    reach = jnp.finfo(x.dtype).eps ** 0.5 * (size + run.h**2 * jnp.abs(local.rate_x @ local.f))
    wanted = only(slot, len(size))
    found = watch.view.partners(contacts.mode, local, wanted, contacts.tangent, reach, run.h / 8)
    return tuple(at(column, slot) for column in found)


@compiled
def _surfaces(run: Run, ts: Array, xs: Array) -> Any:
    """The surfaces at each point, and whether the field is affine in their signs."""
    model: Any = bind(run.system, xs[0], run.params, run.control)
    return jax.vmap(model.surfaces)(ts, xs), limit_execution(model, RK4(), run.h).view.traits.affine


def replay(run: Run, solution: Any) -> Iterator[Event]:
    """The logged events of a solution whose leaves are NumPy arrays."""
    log, system = solution.events, run.system
    ends = edge_ends(system, len(solution.edge_names))
    mode: Any
    if isinstance(system, SwitchedSystem):
        mode, terminal = _first_sides(run, solution), [False] * len(ends)
    else:
        mode, terminal = np.int32(ends[log.edges[0], 0]), [e.target is None for e in system.edges]
    zeros: Any = np.zeros(np.bincount(ends[:, 0]).max(), np.int32)
    new = Contacts(mode, zeros + FREE, zeros, zeros > 0, zeros > 0)

    for number in np.flatnonzero(log.kinds >= 0).tolist():
        kind, edge, t = EventKind(log.kinds[number]), log.edges[number], log.ts[number]
        source, target = ends[edge]
        slot = np.sum(ends[:edge, 0] == source, dtype=np.int32)
        old, new = new, jax.tree.map(np.array, new)
        if kind == EventKind.RELEASE:
            new.status[slot] = FREE
        elif kind != EventKind.JUMP:
            new.status[slot], new.tangent[slot] = HELD, kind == EventKind.REST
            found, new.partner[slot], new.impact[slot] = _partner(
                run, new, slot, t, log.after[number]
            )
            if not found:
                raise ValueError(
                    f"Nothing holds the state on {solution.edge_names[edge]!r} at event {number}. "
                    "Pass the params and control of the run."
                )
        elif isinstance(system, SwitchedSystem):
            new.mode[slot] ^= True
        elif target != source:
            new = new._replace(mode=np.int32(target), status=zeros + FREE)
        jumps_out = kind == EventKind.JUMP and terminal[edge]
        yield Event(
            number, t, kind, slot, jumps_out, log.before[number], log.after[number], old, new
        )


def _first_sides(run: Run, solution: Any) -> np.ndarray:
    """Whether each sign starts negative: its side when clearly off the surface, less its flips."""
    log = solution.events
    logged = log.kinds >= 0
    flips = (log.kinds == EventKind.JUMP)[:, None] & (
        log.edges[:, None] == np.arange(len(solution.edge_names))
    )
    flipped = np.cumsum(np.pad(flips, ((1, 0), (0, 0))), 0) % 2 == 1

    # The saved signs are exact. Where no row shows one, the logged states have to serve.
    values, affine = _surfaces(run, np.where(logged, log.ts, log.ts[0]), log.before)
    others = log.edges[:, None] != np.arange(flips.shape[1])
    values = np.where(logged[:, None] & others, values, 0)
    clear = np.abs(values) > np.finfo(values.dtype).eps ** 0.5 * np.abs(log.before).max()
    known = np.inf if log.count <= len(log.ts) else log.ts[-1]
    saved = (np.abs(solution.signs) == 1) & (solution.ts < known)[:, None]
    passed = np.searchsorted(log.ts, solution.ts)
    at_start = (passed == 0) & np.all(solution.xs == log.before[0], 1) & (solution.ts == log.ts[0])
    saved &= (at_start | ~np.isin(solution.ts, log.ts))[:, None]

    evidence = np.concatenate([saved, clear])
    sides = np.concatenate([(solution.signs < 0) ^ flipped[passed], (values < 0) ^ flipped[:-1]])
    # From which side the state came to slide makes no difference to an affine field.
    unknown = ~evidence.any(0) & (flips.any(0) | (not affine))
    if unknown.any():
        raise ValueError(
            f"The run saved no point off surface {unknown.argmax()}, so the side on which it began "
            'is unknown. Run it with save="steps".'
        )
    return np.take_along_axis(sides, evidence.argmax(0)[None], 0)[0]
