"""Decides the next move of a mechanism's contacts at an instant.

A move solves at most one problem, which is the first of these that is due:

| Problem    | Is due if                         | Its w is          | The move is                   |
|------------|-----------------------------------|-------------------|-------------------------------|
| Impact     | A touching contact is closing     | The speed after   | A JUMP                        |
| Short step | A gap, or a slip, is nearly zero  | The speed after δ | A projection, if it ends them |
| Forces     | Neither is                        | The acceleration  | The basis of the next flow    |

The short step is implicit, as in Moreau's scheme, but no time passes. It only says which bounces
and slips end within a negligible δ, and those are *cut*: that ends a Zeno sequence on any number of
contacts. The forces are the same problem with a far shorter δ, in which only a slip is not yet zero.

So a solution exists even where no finite forces do. Its forces are then of the size 1 / δ, and stop
a slip that was fast. That is Painlevé's *jam*, and its move is a JUMP too.

Once the forces are known, the moves bring the log up to date, one entry each. The last is a flow of
no length, which projects the state and finds the exact forces. Nothing here is differentiated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._jax.arrays import at, epsilon, first, only, select
from ..._model.geometry import rate
from ..._model.mechanics import Mechanics, PerBlock
from ..._model.model import Index, Scalar, Vector
from ..._model.outcomes import Result
from ..._model.tolerances import GRAZING
from ..audit import gross
from ..event_iteration import DONE, JUMP, PIVOT, RELEASE, Move
from ..state import CROSSED, LET_GO, NOTHING, LimitState
from .complementarity import Outcome, Problem, search
from .flow import ContactFunctions, largest, unmoved
from .impacts import order_matters, with_restitution
from .rows import Blocks, Rows, Span, across, directions, joined, lengths
from .slipping import TimeScales
from .state import (
    CUT,
    FOLLOWS,
    FROZEN,
    LOGGING,
    PLASTIC,
    SOLVED,
    STRAINED,
    UNSOLVED,
    Basis,
    ContactSet,
    Slipping,
)
from .touch import Touch

# A gap or a slip is tried in the short step if the free forces could end it in this many δ.
REACH = 8
# A slip is fast if they would need this many. To stop it takes forces that no leverage gives.
FAST = 1e3
# Steps vanish as the forces grow without bound on the way to a jam. This much more friction is past
# the singularity, and shows whether the contact jams or lifts off.
OVER_THE_BRINK = 1.01
DOUBTS = ("order", "ambiguous", "painleve", "audit")  # Those that a move can raise, beside grazing.


class _Decision(NamedTuple):
    """What came of one problem. If it `jumps`, that is logged for the contact in `block`."""

    contacts: ContactSet
    jumps: Bool[Array, ""]
    block: Index
    cuts: Bool[Array, ""]
    result: Index
    transversal: Bool[Array, ""]  # The guard that stopped the flow was crossed with a speed...
    speed: Scalar  # ...which is this.
    doubts: dict[str, Array]


def decide(events: ContactFunctions, state: LimitState, flight: Scalar, scales: TimeScales) -> Move:
    """The next move. A bounce that is shorter than `flight` is not followed."""
    mechanics, old, iteration = events.mechanics, events.contacts, state.iteration
    no, zero, slots = jnp.array(False), jnp.int32(0), events.model.capabilities.slots
    doubts = dict.fromkeys(["grazing", *DOUBTS], no)
    decision = lax.cond(
        old.stage < LOGGING,
        lambda: _solved(events, state, flight, scales),
        lambda: _Decision(old, no, zero, no, zero, no, 0 * flight, doubts),
    )
    contacts, logs = decision.contacts, decision.contacts.stage == LOGGING
    now = jnp.stack([contacts.basis.pushes, contacts.stuck], 1)
    enters, leaves = now & ~contacts.logged, contacts.logged & ~now
    leaves &= jnp.stack([jnp.ones_like(contacts.stuck), contacts.basis.pushes], 1)
    turns = jnp.stack([jnp.zeros_like(contacts.stuck), contacts.reversed], 1)
    # The gaps come before the slips.
    due = jnp.stack([own.T.ravel() for own in (enters, leaves, turns)])
    kind = first(jnp.any(due, 1))
    entry, reports = first(at(due, kind)), logs & jnp.any(due)
    said = (only(entry, now.size) & reports).reshape(2, -1).T | (logs & ~reports)
    ends = logs & ~reports
    contacts = contacts._replace(
        logged=jnp.where(said, now, contacts.logged),
        reversed=contacts.reversed & ~said[:, 1],
        stage=jnp.where(ends, SOLVED, contacts.stage),
    )

    table = jnp.asarray(mechanics.slots)
    slot = jnp.where(reports, at(table.T.ravel(), entry), at(table[:, 0], decision.block))
    action = jnp.where(reports, at(jnp.array([PIVOT, RELEASE, JUMP], jnp.int32), kind), PIVOT)
    action = jnp.where(decision.jumps, JUMP, action)
    entering = jnp.where(ends | decision.cuts, slots, jnp.where(reports & (kind == 0), slot, -1))
    doubts = dict(decision.doubts)
    return Move(
        action=jnp.where(decision.result > 0, DONE, action),
        slot=jnp.maximum(slot, 0),
        active_set=state.active_set._replace(contacts=contacts),
        iteration=iteration._replace(
            cause=jnp.int32(NOTHING), moves=iteration.moves + 1, entering=entering
        ),
        x=state.x,
        velocity=_velocity(state),
        speed=decision.speed,
        crossing=decision.transversal,
        grazing=doubts.pop("grazing"),
        result=decision.result,
        doubts=doubts,
    )


def _velocity(state: LimitState) -> Vector:
    assert state.slope is not None
    return state.slope


def _solved(
    events: ContactFunctions, state: LimitState, flight: Scalar, scales: TimeScales
) -> _Decision:
    """Solves the problem that is due."""
    mechanics, old, iteration, stage = (
        events.mechanics,
        events.contacts,
        state.iteration,
        events.contacts.stage,
    )
    joints, rough = jnp.asarray(mechanics.bilateral), jnp.asarray(mechanics.rough)
    touch = Touch.of(events.model, mechanics, state, events.free_field(state.t, state.x))
    here, closing = touch.here, touch.closing & ~joints
    rows = Rows.of(here, mechanics.friction, touch.touching)
    strongest = touch.strongest(rows, touch.touching)

    strikes = jnp.any(closing | (joints & ~touch.resting))
    delta = jnp.maximum(jnp.where(iteration.jumps > 0, flight / 2, 0), 4 * scales.stop)
    hops = ~touch.resting & (mechanics.restitution < 1) & (iteration.jumps > 0)
    hops &= jnp.abs(touch.rising) <= REACH * delta * strongest[:, 0]
    hops &= touch.touching | (here.gaps <= REACH * delta**2 * strongest[:, 0])
    creeps = touch.slipping & (lengths(here.speeds[:, 1:]) <= REACH * delta * strongest[:, 1])
    steps = ~strikes & (stage == UNSOLVED) & jnp.any(hops | (creeps & touch.resting))
    hops, delta = hops & steps, jnp.where(steps, delta, scales.stop / FAST)

    # What a step of δ must remove, as a rate.
    gaps = jnp.where(touch.touching, 0, here.gaps) / delta + touch.rising
    slips = jnp.where(touch.slipping[:, None], here.speeds[:, 1:], 0)
    lead = joined(jnp.where(hops, gaps, 0), slips) / (delta * rows.units)
    used = jnp.where(strikes, touch.touching, touch.resting | hops)
    bounces = closing & (stage != PLASTIC)
    b = jnp.where(
        strikes,
        with_restitution(mechanics, here.speeds, bounces) / rows.units,
        touch.free / rows.units + lead,
    )
    scale = largest(jnp.where(strikes, b, touch.push / rows.units), used)
    fast = lengths(lead[:, 1:]) > FAST * scale
    friction = rows.friction * jnp.where(fast & (stage == STRAINED), OVER_THE_BRINK, 1)
    problem = Problem(rows._replace(friction=friction), b, scale, used, joints, rough)
    outcome = search(problem, _guess(mechanics, old, state, touch, strikes))
    basis, speeds = outcome.basis, outcome.speeds

    # Rows that cannot all be satisfied show by how much they have had to yield.
    yielded = jnp.max(jnp.where(used, jnp.where(joints, jnp.abs(speeds[:, 0]), -speeds[:, 0]), 0))
    changed = lengths((speeds - lead)[:, 1:]) > lengths(lead[:, 1:]) / REACH
    jamming = ~strikes & basis.pushes & fast & changed
    jams = jnp.any(jamming)
    crushed = ~jams & (yielded > gross(scale) * scale)
    # Restitution may ask for more than a wedge allows.
    retries = strikes & (crushed | ~outcome.solved) & jnp.any(bounces & (mechanics.restitution > 0))
    jumps = (jams | (strikes & jnp.any(closing))) & ~retries

    least = unmoved(scale) ** 0.5 * scale
    closed = used & (basis.pushes | (speeds[:, 0] <= least))
    stops = closed & rough & (basis.sticks | (lengths(speeds[:, 1:]) <= least))
    stops |= closed & touch.slipping & (jnp.sum(speeds[:, 1:] * slips, 1) < 0) & ~strikes
    cuts = ~jumps & ~retries & (strikes | jnp.any((hops & closed) | (stops & touch.slipping)))
    cuts &= stage != STRAINED
    lasts = ~(strikes | steps | jumps | cuts) & (stage != STRAINED)

    forces = basis.forces * jnp.where(jams, delta, 1)
    basis = select(cuts, basis._replace(pushes=closed, sticks=stops), basis._replace(forces=forces))
    contacts = old._replace(
        basis=basis,
        slipping=Slipping(
            jnp.full_like(old.slipping.regime, FROZEN), 0 * gaps, old.slipping.longest
        ),
        rank=jnp.full_like(old.rank, len(rows.mass)),
        unloaded=jnp.zeros_like(used),
        bounces=bounces & strikes,
        kick=rows.per_dof * outcome.change * jnp.where(jams, delta, 1),
    )
    contacts = lax.cond(
        lasts,
        lambda: _lasting(mechanics, old, contacts, touch, rows, outcome, least),
        lambda: select(jumps | cuts, contacts, old),
    )
    after = jnp.where(lasts | (stage == STRAINED), LOGGING, CUT)
    after = jnp.where(retries, PLASTIC, jnp.where(jumps, UNSOLVED, after))
    contacts = contacts._replace(stage=after.astype(jnp.int32))

    crossed = (iteration.cause == CROSSED) & (jnp.asarray(mechanics.slots) == iteration.slot)
    speed = at(rate(events.guards, state.t, state.x, _velocity(state))[1], iteration.slot)
    slowest = touch.still[:, :2] / jnp.stack([jnp.ones_like(delta), events.model.h])[None]
    free = touch.free[:, 0]
    grazes = (
        crossed[:, 0]
        & closing
        & (free > 0)
        & (-touch.rising <= GRAZING * events.model.time_scale(state.monitor.longest) * free)
    )
    located = closing & crossed[:, 0]
    block = first(jnp.where(jams, jamming, jnp.where(jnp.any(located), located, closing)))

    fails = jnp.any(touch.beyond)
    overlaps = touch.beyond & ~joints
    result = jnp.where(jnp.any(overlaps), int(Result.NEGATIVE_GAP), int(Result.BROKEN_CONSTRAINT))
    result = jnp.where(fails, result, jnp.where(crushed & ~retries, int(Result.PAINLEVE), 0))
    result = jnp.where(jnp.all(jnp.isfinite(touch.free)), result, int(Result.NONFINITE))
    felt = jnp.max(jnp.abs(outcome.change)) * delta > epsilon(delta) ** 0.25 * largest(
        touch.size / rows.units, used
    )
    return _Decision(
        contacts=contacts,
        jumps=jumps & (result == 0),
        block=jnp.where(fails, first(overlaps), block),
        cuts=cuts,
        result=result.astype(jnp.int32),
        transversal=jnp.any(crossed & (speed > slowest)),
        speed=speed,
        doubts={
            "grazing": jnp.any(grazes),
            "order": order_matters(mechanics, touch, rows, old.basis, scales.stop / REACH)
            & (stage != PLASTIC),
            "ambiguous": lasts & outcome.could_push,
            "painleve": jams & felt,
            "audit": ~outcome.solved & ~retries,
        },
    )


def _guess(
    mechanics: Mechanics, old: ContactSet, state: LimitState, touch: Touch, strikes: Array
) -> Basis:
    """The basis of the last flow, with the change that it has stopped for.

    So a contact that can do without a force gets none. In an impact all are taken to stick.
    """
    basis, iteration = old.basis, state.iteration
    own = jnp.asarray(mechanics.slots) == iteration.slot
    lets_go, crossed = (own & (iteration.cause == cause) for cause in (LET_GO, CROSSED))
    pushes = strikes | (old.logged[:, 0] ^ lets_go[:, 0]) | crossed[:, 0]
    sticks = jnp.where(basis.pushes, basis.sticks & ~lets_go[:, 1], True) | crossed[:, 1]
    headings = jnp.where(basis.sticks[:, None], -basis.forces[:, 1:], 0)
    headings = jnp.where(touch.slipping[:, None], touch.here.speeds[:, 1:], headings)
    sticks = strikes | (sticks & ~touch.slipping)
    return Basis(pushes, sticks, directions(headings, basis.headings), basis.forces)


def _lasting(
    mechanics: Mechanics,
    old: ContactSet,
    new: ContactSet,
    touch: Touch,
    rows: Rows,
    outcome: Outcome,
    least: Scalar,
) -> ContactSet:
    """The `new` contacts for a flow, with those that stay closed or stuck only because others do."""
    basis, speeds = new.basis, outcome.speeds
    span = Span.of(rows, basis.held, len(rows.mass))
    along = jnp.sum(basis.headings[:, :, None] * rows.jacobian[:, 1:], 1)
    unloaded = touch.resting & ~basis.pushes & (speeds[:, 0] <= least)
    idle = basis.slips & mechanics.rough & ~touch.slipping & (lengths(speeds[:, 1:]) <= least)
    stuck = basis.sticks | (idle & span.contains(along))
    slipped = old.logged[:, 0] & ~old.logged[:, 1] & mechanics.rough
    turned = jnp.sum(basis.headings * old.lasted, 1) < 0
    regime = jnp.where(touch.slipping & mechanics.cones, FOLLOWS, new.slipping.regime)
    return new._replace(
        slipping=new.slipping._replace(regime=regime),
        rank=span.rank,
        unloaded=unloaded & span.contains(rows.jacobian[:, 0]),
        stuck=stuck,
        reversed=slipped & basis.pushes & ~stuck & turned,
        lasted=basis.headings,
    )
