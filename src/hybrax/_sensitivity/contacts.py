"""The saltation matrices of a mechanism: the derivative of its execution over one instant."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.compiled import compiled
from .._jax.loop import run as run_loop
from .._limit.contact.execution import Contacts
from .._limit.state import CROSSED, NOTHING, ActiveSet
from .._model.model import Index, Time, Vector
from .._model.outcomes import EventKind
from .._simulate.lowering import lowered
from .._simulate.stepper import LIMIT_ITERATIONS, OneStep
from .._simulate.timetable import Timetable
from .._solvers.tableaus import RK4
from .replay import Event, Run


def contact_matrices(run: Run, instant: list[Event], at_start: bool) -> dict[int, np.ndarray]:
    """The whole matrix for the first event of an instant, and the identity for the others."""
    first = instant[0]
    matrices = {event.number: np.eye(len(first.before)) for event in instant}
    # Where a force reaches its bound, the field is continuous.
    if any(event.kind != EventKind.RELEASE for event in instant):
        crossed = not at_start and first.kind in (EventKind.JUMP, EventKind.SLIDE)
        crossed &= first.tick is None
        cause, slot = np.int32(CROSSED if crossed else NOTHING), np.int32(first.slot)
        own = _across(run, first.old, first.contacts, cause, slot, first.t, first.before)
        matrices[first.number] = np.asarray(own)
    return matrices


@compiled
def _across(
    run: Run, old: ActiveSet, codes: Array, cause: Index, slot: Index, t: Time, x: Vector
) -> Float[Array, "n n"]:
    model, (execution,) = lowered(run.system, x, run.params, run.control, RK4(), run.h)
    piece, timetable = run.piece(t), Timetable.of(model)
    assert isinstance(execution, Contacts)
    fresh = execution.start(t, x, old.mode).active_set
    assert fresh.contacts is not None
    active_set = fresh._replace(contacts=fresh.contacts.with_codes(codes))
    slope = execution.events(active_set, piece).field(t, x)

    def after(x: Vector) -> Vector:
        state = execution.start(t, x, old.mode)
        iteration = state.iteration._replace(cause=cause, slot=slot, resumed=jnp.array(True))
        state = replace(state, active_set=active_set, iteration=iteration, slope=slope, piece=piece)
        loop = OneStep(execution, timetable, state, timetable.ticks(t), t, piece, LIMIT_ITERATIONS)
        return model.normalised(run_loop(loop)[0][0].x)

    return jax.jacfwd(after)(x)
