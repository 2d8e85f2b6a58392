"""Decides the next move of a mechanism at an instant.

Each move but the first two sets the active set from the accelerations. `ActiveSet.partner` has what
the log last said of each slot, and the moves bring that up to date, one entry each.

| The first of these that holds                | Move                          | Logged          |
|----------------------------------------------|-------------------------------|-----------------|
| The flow has just crossed a guard            | Ties the time to it           | A switch's JUMP |
| A touching contact is closing                | An impact                     | JUMP            |
| A contact closes, or sticks                  | A projection                  | REST, or SLIDE  |
| Nothing has been projected since an impact   | A projection                  |                 |
| A contact opens, breaks away, or reverses    | None                          | RELEASE, or JUMP|

Nothing here is differentiated, but for the impulses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._jax.arrays import at, first, only, select
from .._model.geometry import linearise, rate
from .._model.linalg import matvec, vecmat
from .._model.mechanics import Kinematics, Mechanics, Pairs
from .._model.model import Time, Vector
from .._model.outcomes import Result
from .._model.switches.sites import TIE
from .._model.tolerances import GRAZING, least_speed, loose, negligible, rounding
from . import lemke, switches
from .contact_forces import accelerations, basis_of, could_push, response, with_basis
from .event_iteration import DONE, JUMP, PIVOT, RELEASE, Move
from .guard_model import GuardModel
from .lemke import Contacts
from .state import CROSSED, NOTHING, LimitState

# What the log says of a slot.
OPEN, HELD, BACKWARDS, FORWARDS = range(4)


class _Touch(NamedTuple):
    """How each contact stands. `size` has the magnitudes that meet in the speeds."""

    touching: Contacts
    beyond: Contacts
    near: Array  # The rounding error of each gap.
    size: Pairs


def _touch(mechanics: Mechanics, here: Kinematics, state: LimitState, h: Array) -> _Touch:
    k, rows, t, iteration = mechanics.count, jnp.abs(here.rows), state.t, state.iteration
    scale = jnp.maximum(state.size, jnp.abs(state.x))
    drift = jnp.abs(here.speeds - matvec(here.rows, mechanics.velocity(state.x)))
    size = matvec(rows, mechanics.velocity(scale)) + drift
    extent = matvec(rows[:k], scale[: mechanics.dof]) + h * size[:k] + jnp.abs(t * here.speeds[:k])
    extent += drift[:k] * jnp.abs(t)
    located = only(iteration.slot, k) & iteration.located
    closed = basis_of(state.active_set, k).pushes
    touching = (here.gaps <= negligible(t) * extent) | located | (closed & ~iteration.reset)
    near = state.slack * rounding(t) * extent
    beyond = (here.gaps < -jnp.maximum(loose(t) * extent, 4 * near)) & ~located
    return _Touch(touching | closed & (here.gaps <= loose(t) * extent), beyond, near, size)


def impact(model: GuardModel, state: LimitState) -> tuple[Vector, Bool[Array, ""], Bool[Array, ""]]:
    """The state after an impact, whether any impulses obey its law, and whether it gains energy."""
    mechanics = model.bound.mechanics
    assert mechanics is not None
    k, here = mechanics.count, mechanics.at(state.t, state.x)
    A, closing = here.delassus, jnp.minimum(here.speeds[:k], 0)
    b = here.speeds + jnp.append(mechanics.restitution * closing, jnp.zeros_like(closing))
    fixed, seen, now, *problem = lax.stop_gradient((mechanics, here, state, A, b))
    touch, rough = _touch(fixed, seen, now, model.h), jnp.array(mechanics.rough)
    basis = lemke.basis(*problem, touch.size, fixed.friction, touch.touching, rough, ~rough)  # type: ignore[call-arg]
    (impulses,) = response(mechanics, A, basis, [b]).forces
    # The work of the impulses, as seen from the surfaces.
    work = impulses * (here.speeds + matvec(A, impulses) / 2)
    gains = jnp.sum(work) > loose(b) * jnp.sum(jnp.abs(impulses) * touch.size)
    return (
        state.x + mechanics.lifted(state.x, dv=vecmat(impulses, here.mobility)),
        basis.solved,
        gains,
    )


@jax.jit  # So that each derivative skips it as one operation, and all share its trace.
def decide(model: GuardModel, state: LimitState, flight: Array) -> Move:
    """The next move. A bounce that is shorter than `flight` is not followed."""
    mechanics, active_set, iteration = model.bound.mechanics, state.active_set, state.iteration
    assert mechanics is not None and state.slope is not None
    k, t, x, h, slots = mechanics.count, state.t, state.x, model.h, model.capabilities.slots

    def guards(t: Time, x: Vector) -> Array:
        return model.guards(active_set.mode, t, x)

    if model.bound.switches:  # One that is tied takes a side, and is crossed if that is wrong.
        sides = switches.refreshed(model, state, *linearise(guards, t, x)[1:]).mode.sides
        tied = switches.fact(model, active_set, "sign") & (jnp.abs(sides) == TIE)
        active_set = switches.with_sides(active_set, jnp.where(tied, jnp.sign(sides), sides))
    f, here = model.field(active_set.mode, t, x), mechanics.at(t, x)
    A, (free, push) = here.delassus, accelerations(mechanics, here, t, x, f)
    touch, old = _touch(mechanics, here, state, h), basis_of(active_set, k)
    still = negligible(x) * (touch.size + h * push)
    still += jnp.pad(still[:k], (k, 0))  # An impact passes its rounding on to the slip.
    rising, resting_speed = here.speeds[:k], least_speed(still[:k], push[:k], touch.near)
    closing = touch.touching & (rising < -resting_speed)

    bounced = iteration.reset & (iteration.jumps > 0) & (mechanics.restitution < 1)
    slow = rising <= jnp.maximum(resting_speed, jnp.where(bounced, flight * push[:k] / 2, 0))
    # A slip that friction would stop as soon as that bounce ends is not followed either.
    cut = 4 * mechanics.friction * jnp.max(jnp.where(touch.touching & slow, jnp.abs(rising), 0))
    stopped = (jnp.abs(here.speeds[k:]) <= still[k:] + cut) | (
        only(iteration.slot - k, k) & iteration.located
    )
    stopped &= np.array(mechanics.rough)
    problem = (
        A,
        free,
        push,
        mechanics.friction,
        touch.touching & slow,
        stopped,
        here.speeds[k:] > 0,
    )
    basis = lax.cond(jnp.any(closing), lambda: old, lambda: lemke.basis(*problem))
    own = response(mechanics, A, basis, [free])
    (left,), redundant = own.left, own.redundant
    # Friction at its bound may yet be held still by that of another contact.
    stuck = basis.sticks | (
        stopped & redundant[k:] & (jnp.abs(left[k:]) <= loose(x) * jnp.max(push))
    )
    slips = jnp.where(stuck, HELD, jnp.where(basis.forwards, FORWARDS, BACKWARDS))
    slips = jnp.where(basis.pushes & np.array(mechanics.rough), slips, OPEN)
    now = jnp.append(jnp.where(basis.pushes, HELD, OPEN), slips).astype(jnp.int32)
    said = active_set.partner[: 2 * k]

    velocity = jnp.where(iteration.located, state.slope, f)
    speeds = rate(guards, t, x, velocity)[1]
    transversal = jnp.abs(speeds) > jnp.pad(
        jnp.append(resting_speed, still[k:] / h), (0, slots - 2 * k)
    )
    crossed = (iteration.cause == CROSSED) & at(transversal, iteration.slot)
    switched = iteration.located & (iteration.slot >= 2 * k)
    enters, leaves = (now == HELD) & (said != HELD), (said == HELD) & (now != HELD)
    leaves &= jnp.append(jnp.ones(k, bool), basis.pushes)
    turns = (said >= BACKWARDS) & (now >= BACKWARDS) & (now != said)
    unprojected = iteration.reset & jnp.any(basis.pushes)
    apart = ~(at(closing, iteration.slot) & (iteration.slot < k))
    # The first that applies is made, with its action and its slot.
    moves = {
        "negative gap": (jnp.any(touch.beyond), DONE, first(touch.beyond)),
        "switch": (switched, JUMP, iteration.slot),
        "crossing": (crossed & apart, PIVOT, iteration.slot),
        "impact": (jnp.any(closing), JUMP, jnp.where(crossed, iteration.slot, first(closing))),
        "no forces": (~basis.solved, DONE, first(touch.touching & slow & ~stopped)),
        "entry": (jnp.any(enters), PIVOT, first(enters)),
        "projection": (unprojected, PIVOT, slots),
        "release": (jnp.any(leaves), RELEASE, first(leaves)),
        "reversal": (jnp.any(turns), JUMP, first(turns)),
        "none": (True, DONE, 0),
    }
    applies, actions, places = (
        jnp.stack([jnp.asarray(entry).astype(np.int32) for entry in column])
        for column in zip(*moves.values(), strict=True)
    )
    which = first(applies > 0)

    def makes(*names: str) -> Array:
        return at(jnp.array([name in names for name in moves]), which)

    slot, projects = at(places, which), makes("entry", "projection")
    settles = projects | makes("release", "reversal", "none")
    logged = only(slot, 2 * k) | makes("none")
    said = jnp.append(jnp.where(logged, now, said), active_set.partner[2 * k :])
    soon = GRAZING * model.time_scale(state.monitor.longest)
    failures = {"negative gap": Result.NEGATIVE_GAP, "no forces": Result.PAINLEVE}
    return Move(
        action=at(actions, which),
        slot=jnp.minimum(slot, slots - 1),
        active_set=select(
            settles, with_basis(active_set, basis)._replace(partner=said), active_set
        ),
        iteration=iteration._replace(
            cause=jnp.int32(NOTHING),
            reset=iteration.reset & ~projects,
            moves=iteration.moves + 1,
            entering=jnp.where(projects, slot, -1),
        ),
        x=x,
        velocity=velocity,
        speed=at(speeds, slot),
        crossing=(iteration.moves == 0)
        & makes("switch", "crossing", "impact")
        & at(transversal, slot),
        grazing=(iteration.cause == CROSSED)
        & jnp.any(
            only(iteration.slot, k) & (free[:k] > 0) & (-rising <= soon * free[:k]) & closing
        ),
        result=at(jnp.array([failures.get(name, 0) for name in moves], jnp.int32), which),
        ambiguous=makes("none") & could_push(own, A, basis, touch.touching & slow & ~stopped),
    )
