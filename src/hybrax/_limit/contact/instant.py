"""Decides the next move of a mechanism's contacts at an instant.

A move solves at most one problem, which is the first of these that is due:

| Problem    | Is due if                      | Its w is          | The move is                   |
|------------|--------------------------------|-------------------|-------------------------------|
| Wedge      | The last problem locked rows   | The speed after   | A JUMP: see `wedges.py`       |
| Impact     | A touching contact is closing  | The speed after   | A JUMP                        |
| Short step | A gap or a slip is nearly zero | The speed after δ | A projection, if it ends them |
| Forces     | Neither is                     | The acceleration  | The basis of the next flow    |

The short step is implicit, as in Moreau's scheme, but no time passes. It only says which bounces
and slips end within a negligible δ, and those are *cut*: that ends a Zeno sequence on any number of
contacts. The forces are the same problem with a far shorter δ, where only a slip is not yet zero.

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
from ..._model.linalg import divide, matvec
from ..._model.mechanics import Mechanics, PerRow
from ..._model.model import Index, Scalar, Vector
from ..._model.outcomes import Result
from ..._model.tolerances import GRAZING, negligible
from ..audit import gross
from ..event_iteration import DONE, JUMP, PIVOT, RELEASE, Move
from ..state import CROSSED, LET_GO, NOTHING, LimitState
from .complementarity import Outcome, Problem, overlap, search_widely
from .flow import FOLDED, ContactFunctions, contacts_of, largest, unmoved
from .impacts import with_restitution
from .order import merges_clatter, order_matters
from .rows import Blocks, Rows, Span, directions, joined, lengths
from .slipping import TimeScales
from .state import (
    CUT,
    FOLLOWS,
    LOGGING,
    PLASTIC,
    SOLVED,
    STRAINED,
    UNCUT,
    UNSOLVED,
    WEDGED,
    Basis,
    ContactSet,
)
from .touch import Touch
from .wedges import Wedge, prestress, self_stress, wedged

# A gap or a slip is tried in the short step if the free forces could end it in this many δ.
REACH = 8
# A slip is fast if they would need this many. To stop it takes forces that no leverage gives.
FAST = 1e3
# Steps vanish as the forces grow without bound on the way to a jam. This much more friction is past
# the singularity, and shows whether the contact jams or lifts off.
OVER_THE_BRINK = 1.01
DOUBTS = ("order", "ambiguous", "painleve")  # Those that a move can raise, beside grazing.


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
    solved: Bool[Array, ""]


def decide(events: ContactFunctions, state: LimitState, flight: Scalar, scales: TimeScales) -> Move:
    """The next move. A bounce that is shorter than `flight` is not followed."""
    mechanics, old, iteration = events.mechanics, events.contacts, state.iteration
    no, zero, slots = jnp.array(False), jnp.int32(0), events.model.capabilities.slots
    doubts = dict.fromkeys(["grazing", *DOUBTS], no)
    decision = lax.cond(
        old.stage < LOGGING,
        lambda: _solved(events, state, flight, scales),
        lambda: _Decision(old, no, zero, no, zero, no, 0 * flight, doubts, ~no),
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
        balanced=decision.solved,
    )


def _velocity(state: LimitState) -> Vector:
    assert state.slope is not None
    return state.slope


class _Posed(NamedTuple):
    """The `problem` that is due, and what it is about.

    Attributes:
        strikes, steps: Whether it is an impact, or a short step. If neither, it is the forces.
        delta: δ.
        bounces: The contacts that strike, and whose restitution counts.
        hops: Those whose bounces the short step may end.
        slow: The slips that are so slow that the forces take them for faster.
        lead: The part of b that is a gap or a slip to be ended within δ.
        scale: The largest magnitude in the rest of b.
    """

    problem: Problem
    strikes: Bool[Array, ""]
    steps: Bool[Array, ""]
    delta: Scalar
    bounces: Blocks
    hops: Blocks
    slow: Blocks
    lead: PerRow
    scale: Scalar

    @property
    def fast(self) -> Blocks:
        """The slips that are far from stopping."""
        slips = jnp.where(self.strikes, self.problem.b, self.lead)[:, 1:]
        return lengths(slips) > FAST * self.problem.scale


def _posed(
    mechanics: Mechanics,
    state: LimitState,
    touch: Touch,
    wedge: Wedge,
    rows: Rows,
    flight: Scalar,
    scales: TimeScales,
) -> _Posed:
    """The first problem of the table that is due."""
    old = contacts_of(state)
    here, stage, jumped = wedge.here, old.stage, state.iteration.jumps > 0
    strongest = touch.strongest(rows, touch.touching)
    strikes = jnp.any(touch.closing | (mechanics.bilateral & ~touch.resting) | wedge.locked)

    delta = jnp.maximum(jnp.where(jumped, flight / 2, 0), 4 * scales.stop)
    hops = ~touch.resting & (mechanics.restitution < 1) & jumped
    hops &= jnp.abs(touch.rising) <= REACH * delta * strongest[:, 0]
    hops &= touch.touching | (here.gaps <= REACH * delta**2 * strongest[:, 0])
    if scales.chosen:
        # A hard impact has another outcome if it finds a gap closed that should still be bouncing.
        hard = ~touch.touching & (touch.rising < -REACH * delta * strongest[:, 0])
        hops &= ~jnp.any(hard & (here.gaps <= -REACH * delta * touch.rising))
    creeps = touch.slipping & (lengths(here.speeds[:, 1:]) <= REACH * delta * strongest[:, 1])
    steps = ~strikes & (stage == UNSOLVED) & jnp.any(hops | (creeps & touch.resting))
    hops, delta = hops & steps, jnp.where(steps, delta, scales.stop / FAST)
    gaps = jnp.where(touch.touching, 0, here.gaps) / delta + touch.rising
    slips = jnp.where(touch.slipping[:, None], here.speeds[:, 1:], 0)
    lead = joined(jnp.where(hops, gaps, 0), slips) / (delta * rows.units)
    used = jnp.where(strikes, touch.touching, touch.resting | hops)
    # In the flow friction opposes a slip however slow it is, so the forces take each for fast.
    boost = divide(REACH * FAST * largest(touch.push / rows.units, used), lengths(lead[:, 1:]))
    slow = ~steps & (boost > 1)
    lead *= jnp.where(slow, boost, 1)[:, None]

    # Impacts that follow each other until no room is left between them are an inelastic collapse.
    # Its infinitely many impacts add up to a plastic one.
    leaves = touch.touching & ~touch.resting & ~touch.closing
    collapses = jnp.any(leaves) & (state.t - old.struck <= gross(delta) * scales.motion)
    bounces = touch.closing & ~mechanics.bilateral & (stage != PLASTIC) & (stage != WEDGED)
    bounces &= ~collapses
    impact = with_restitution(mechanics, here.speeds, bounces) / rows.units
    b = jnp.where(strikes, impact, touch.free / rows.units + lead)
    scale = largest(jnp.where(strikes, b, touch.push / rows.units), used)
    # A soft impact on a fast slip must still be solved to its own size.
    problem = Problem.of(
        mechanics, rows, b, jnp.where(strikes, largest(b[:, :1], used), scale), used
    )
    problem = problem._replace(bilateral=problem.bilateral | wedge.locked)
    posed = _Posed(problem, strikes, steps, delta, bounces, hops, slow, lead, scale)
    friction = rows.friction * jnp.where(posed.fast & (stage == STRAINED), OVER_THE_BRINK, 1)
    return posed._replace(problem=problem._replace(rows=rows._replace(friction=friction)))


def _solved(
    events: ContactFunctions, state: LimitState, flight: Scalar, scales: TimeScales
) -> _Decision:
    """Solves the problem that is due, and says what comes of it."""
    mechanics, old = events.mechanics, events.contacts
    f = events.free_field(state.t, state.x)
    touch = Touch.of(events.model, mechanics, state, f)
    stress = jnp.where(old.stage == WEDGED, old.stress, 0)
    wedge = wedged(mechanics, touch.here, stress, state.t, state.x, state.active_set.mode.sides)
    rows = Rows.of(wedge.here, mechanics.friction, touch.touching)
    pace = touch.pace(rows, scales.motion)
    scales = scales.within(state.t, pace)
    posed = _posed(mechanics, state, touch, wedge, rows, flight, scales)
    (rows, _, _, used, joints, rough), strikes, lead = posed.problem, posed.strikes, posed.lead
    # An impact may be able to jam a contact that it could as well lift off.
    spared = strikes & touch.resting & rough & ~joints
    # A smaller change of the speeds is the end of a Zeno sequence, and not worth a doubt.
    felt = epsilon(pace) ** 0.25 * largest(touch.size / rows.units, used)
    checked = strikes & (posed.problem.scale > felt) & (jnp.sum(used) > 1) & jnp.any(used & rough)
    outcome = search_widely(posed.problem, _guess(mechanics, state, touch, posed), spared, checked)
    basis, speeds, closing = outcome.basis, outcome.speeds, touch.closing & ~mechanics.bilateral

    changed = lengths((speeds - lead)[:, 1:]) > lengths(lead[:, 1:]) / REACH
    jamming = ~strikes & basis.pushes & posed.fast & changed
    jams = jnp.any(jamming & ~posed.slow)  # A slow slip that jams is only cut, short of a wedge.
    yielded = overlap(posed.problem, outcome)
    gives = ~jams & (yielded > gross(yielded) * (posed.scale + largest(lead, jamming)))
    crushed = gives & ~jnp.any(jamming)
    # Restitution may ask for more than a wedge allows.
    softens = (crushed | ~outcome.solved) & jnp.any(posed.bounces & (mechanics.restitution > 0))
    locks = gives & ~softens & (old.stage != WEDGED)
    retries, wedges = softens | locks, jnp.any(wedge.locked)
    jumps = (jams | wedges | jnp.any(closing)) & ~retries

    least = unmoved(yielded) ** 0.5 * posed.scale
    closed = used & (basis.pushes | (speeds[:, 0] <= least))
    stops = closed & rough & (basis.sticks | (lengths(speeds[:, 1:]) <= least))
    stops |= closed & (jnp.sum(speeds[:, 1:] * lead[:, 1:], 1) < 0) & ~strikes
    stops |= jamming
    cuts = strikes | jnp.any((posed.hops & closed) | (stops & touch.slipping))
    cuts &= ~jumps & ~retries & ((old.stage != STRAINED) | jnp.any(jamming))
    lasts = ~(strikes | posed.steps | jumps | cuts | retries) & (old.stage != STRAINED)

    duration = jnp.where(jams, posed.delta, 1)
    acting = basis._replace(forces=basis.forces * duration)
    new = old._replace(
        basis=select(cuts, basis._replace(pushes=closed, sticks=stops), acting),
        slipping=old.slipping.frozen(),
        rank=jnp.full_like(old.rank, len(rows.mass)),
        unloaded=jnp.zeros_like(used),
        bounces=posed.bounces,
        kick=rows.per_dof * outcome.change * duration,
        stress=jnp.where(wedges, stress, 0),
        struck=jnp.where(jumps, state.t, old.struck),
    )
    kept = old._replace(stress=jnp.where(locks, self_stress(rows, basis), old.stress))
    new = select(jumps | cuts | lasts, new, kept)
    # Steps vanish near a singular pose, and a cut there would take a large impulse.
    wary = jnp.where(cuts, ~strikes, ~jumps & (old.stage == STRAINED))
    new = lax.cond(
        lasts,
        lambda: _lasting(mechanics, old, new, touch, rows, outcome, least, state.slack),
        lambda: new._replace(rank=jnp.where(wary, _lowered_rank(new, rows), new.rank)),
    )
    stages = {PLASTIC: softens, WEDGED: locks, UNSOLVED: jumps, CUT: cuts}
    stages[LOGGING] = lasts | (old.stage == STRAINED)
    stage = jnp.select([*stages.values()], [*map(jnp.int32, stages)], UNCUT)

    crossed = _stopped_by(mechanics, state, CROSSED)
    located, overlaps = closing & crossed[:, 0], touch.beyond & ~mechanics.bilateral
    hard = jnp.max(jnp.abs(outcome.change)) * duration > felt
    folded = (state.iteration.cause == LET_GO) & (state.iteration.slot == FOLDED)
    # In a clatter the time since the last impact is the scale of the motion, if it is the shorter.
    window = REACH * scales.stop * jnp.minimum((state.t - old.struck) / scales.motion, 1)
    disordered = order_matters(mechanics, touch, rows, old, window, jnp.any(posed.bounces))
    disordered |= hard & merges_clatter(mechanics, touch, rows, basis, state.t - old.struck)
    doubts = {
        "grazing": jnp.any(located & _grazes(events, state, touch, f)),
        "order": disordered & (old.stage != PLASTIC) & (old.stage != WEDGED),
        "ambiguous": ((lasts | (strikes & hard)) & outcome.ambiguous) | folded,
        "painleve": (jams | wedges) & hard,
    }
    struck = jnp.where(jnp.any(located), located, closing)
    block = first(jnp.where(wedges, wedge.locked, jnp.where(jams, jamming, struck)))
    result = _result(touch, overlaps, crushed & ~retries)
    speed = at(rate(events.guards, state.t, state.x, _velocity(state))[1], state.iteration.slot)
    slowest = touch.still[:, :2] / jnp.stack([jnp.ones_like(speed), events.model.h])[None]
    return _Decision(
        contacts=new._replace(stage=stage.astype(jnp.int32), pace=pace),
        jumps=jumps & (result == 0),
        block=jnp.where(jnp.any(overlaps), first(overlaps), block),
        cuts=cuts,
        result=result,
        transversal=jnp.any(crossed & (speed > slowest)),
        speed=speed,
        doubts=doubts,
        solved=outcome.solved | retries,
    )


def _grazes(events: ContactFunctions, state: LimitState, touch: Touch, f: Vector) -> Blocks:
    """The closing gaps that the flow would soon have opened again, under the free field `f`."""
    reaction = events.mechanics.coordinates.v(_velocity(state) - f)
    opening = touch.free[:, 0] + matvec(touch.here.jacobian[:, 0], reaction)
    flown = events.time_scale(state.t, state.monitor.longest)
    return -touch.rising <= GRAZING * flown * opening


def _result(touch: Touch, overlaps: Blocks, crushed: Array) -> Index:
    """The failure at this instant, or zero."""
    failures = {
        Result.NONFINITE: ~jnp.all(jnp.isfinite(touch.free)),
        Result.NEGATIVE_GAP: jnp.any(overlaps),
        Result.BROKEN_CONSTRAINT: jnp.any(touch.beyond),
        Result.PAINLEVE: crushed,
    }
    return jnp.select([*failures.values()], [*map(jnp.int32, failures)], 0)


def _stopped_by(mechanics: Mechanics, state: LimitState, cause: int) -> Bool[Array, "blocks 2"]:
    """Whether the flow has stopped with this `cause` for each gap, and for each slip."""
    return (state.iteration.cause == cause) & (jnp.asarray(mechanics.slots) == state.iteration.slot)


def _guess(mechanics: Mechanics, state: LimitState, touch: Touch, posed: _Posed) -> Basis:
    """The basis of the last flow, with the change that it has stopped for.

    So a contact that can do without a force gets none. In an impact those that close are taken to
    push, and to stick if they can.
    """
    old = contacts_of(state)
    lets_go, crossed = (_stopped_by(mechanics, state, cause) for cause in (LET_GO, CROSSED))
    basis, pushes = old.basis, (old.logged[:, 0] ^ lets_go[:, 0]) | crossed[:, 0]
    pushes = jnp.where(posed.strikes, touch.closing, pushes)
    sticks = jnp.where(basis.pushes, basis.sticks & ~lets_go[:, 1], True) | crossed[:, 1]
    headings = jnp.where(basis.sticks[:, None], -basis.forces[:, 1:], 0)
    headings = jnp.where(touch.slipping[:, None], touch.here.speeds[:, 1:], headings)
    sticks = jnp.where(posed.strikes, ~posed.fast, sticks & ~touch.slipping)
    return Basis(pushes, sticks, directions(headings, basis.headings), basis.forces)


def _most_slack(like: Array) -> float:
    """The most by which the least pivot of the held rows is raised near a singular pose.

    Where a pivot is σ², a rounding ε of a gap makes forces of ε / σ⁴. A run that those hold up
    takes the rows for redundant, until they disagree. It then passes straight through the pose.
    """
    return 16 * epsilon(like) ** 0.5 / negligible(like)


def _lowered_rank(contacts: ContactSet, rows: Rows) -> Index:
    """That of the held rows, if a pose that is nearly singular is taken to be so."""
    return Span.of(rows, contacts.basis.held, contacts.rank, _most_slack(rows.mass)).rank


def _lasting(
    mechanics: Mechanics,
    old: ContactSet,
    new: ContactSet,
    touch: Touch,
    rows: Rows,
    outcome: Outcome,
    least: Scalar,
    slack: Scalar,
) -> ContactSet:
    """The `new` contacts for a flow, with those that are closed or stuck only as others are."""
    basis, speeds = new.basis, outcome.speeds
    span = Span.of(rows, basis.held, len(rows.mass), jnp.minimum(slack, _most_slack(slack)))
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
        # Without one, the last flow may have ended at once.
        stress=jnp.where(slack > 1, prestress(rows, span, basis), 0),
        tied=jnp.where(jnp.sum(basis.pushes) > 1, jnp.stack([basis.pushes, stuck], 1), old.tied),
        reversed=slipped & basis.pushes & ~stuck & turned,
        lasted=basis.headings,
    )
