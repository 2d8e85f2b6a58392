"""What becomes of a step, from `state` to `moved`, that meets a side of a strip or a domain."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._jax.arrays import put, tangent_only, where_flagged
from .._model.linalg import divide
from .._model.model import Index, Time, Vector
from .._model.outcomes import REQUIREMENTS, Result
from .._model.tolerances import loose
from . import jumps
from .arrival import PARALLEL, find_landing
from .charts import NOWHERE, Charts
from .depth import Scalar
from .doubts import creeps
from .scheme import Scheme
from .state import DUE, ENTERING, INSIDE, SPENT, Aim, HybridState

Slots = Bool[Array, " slots"]

# Chatter that steps over its strips would otherwise be followed crossing by crossing.
SPLITS_PER_SLOT = 4
# A guard that is this many ε deep as soon as it passes a level of the strip has jumped there.
ABRUPT = 1.5


class OnChord(NamedTuple):
    """A point on the straight line between the ends of a step, and its share of the way."""

    share: Scalar
    t: Time
    x: Vector


def enter(
    scheme: Scheme,
    charts: Charts,
    state: HybridState,
    moved: HybridState,
    entered: Slots,
    piece: Index,
) -> HybridState:
    """Reads `enabled` and finds the landing for one strip. The step is then taken again."""
    slot = jnp.argmax(entered)
    varying, (frozen, charts, start, end) = (
        charts,
        lax.stop_gradient((scheme, charts, state, moved)),
    )
    model, mode, eps = charts.model, state.mode, frozen.eps
    edge = model.guards_of(mode)[slot]
    known = start.strips.status[slot] == ENTERING
    _, t, x = _first(lambda t, x: known | (model.guard_values(mode, t, x)[slot] > 0), start, end)
    here = charts.gauge(edge, t, x)
    arrival, incoming, outgoing = find_landing(charts, edge, t, x, piece)

    # If the motion is outward where the chord enters, it hopped, and came back later in the step.
    read_t, read_x = jnp.where(incoming < 0, end.t, t), jnp.where(incoming < 0, end.x, x)
    margins = model.enabled(mode, read_t, read_x)
    active = known | (margins[slot] > 0)
    abrupt = ~known & (here.depth > ABRUPT * eps)
    blends = active & ~abrupt & ~_is_doubled(charts, start, slot, t, x) & (arrival != NOWHERE)

    strips = state.strips
    strips = replace(
        strips,
        status=put(strips.status, slot, jnp.where(active, INSIDE, SPENT)),
        arrival=put(strips.arrival, slot, jnp.where(blends, arrival, NOWHERE)),
    )
    if strips.z is not None:
        # Only an inverse that is kept needs derivatives.
        source = charts if strips.inverse is None else varying
        inverse, lossy = lax.cond(
            blends,
            lambda: source.inverse(edge, arrival, t, x),
            lambda: (jnp.zeros((len(x),) * 2, x.dtype), jnp.array(False)),
        )
        kept = None if strips.inverse is None else put(strips.inverse, slot, inverse)
        strips = replace(strips, lossy=put(strips.lossy, slot, lossy), inverse=kept)

    if strips.creeping is not None:
        held = blends & (arrival >= 0) & (incoming > 0) & (outgoing < 0)
        # The creep is ε (φ(a) − a), which is zero only for the φ whose steepest slope is 1.
        held &= model.of_guard(lambda edge: edge.reset is None, edge)
        held &= frozen.phi.slope > 1 + loose(x) ** 0.5
        creeping = lax.cond(held, lambda: creeps(charts, edge, t, x, piece), lambda: held)
        strips = replace(strips, creeping=put(strips.creeping, slot, creeping))

    demand = jnp.where(blends, frozen.demand(incoming, outgoing, incoming), 0)
    state = replace(state, strips=strips, demand=jnp.fmax(state.demand, demand))
    rounding = jnp.finfo(x.dtype).eps * (
        jnp.sum(jnp.abs(here.normal * x)) + jnp.abs(here.drift * t)
    )
    too_narrow = list(REQUIREMENTS).index("width")
    return jumps.stop(
        state, active & (eps < rounding) & ~charts.passes(edge), Result.INVALID_INPUT, too_narrow
    )


def cross(charts: Charts, state: HybridState, moved: HybridState, crossed: Slots) -> HybridState:
    """Handles a step that ends beyond the far side of a strip.

    The paper maps the end of the step through R̄^ε. That needs the field to be continuous across
    the reset, which fails without a blend, or with another strip in play. The step is then taken
    again, as far as the first far side, so that the time of the reset has a derivative.
    """
    frozen, start, end = lax.stop_gradient((charts, state, moved))
    model, mode, eps = frozen.model, state.mode, frozen.eps
    target, landing = jumps.land(frozen, end, jnp.argmax(crossed))
    clear = ~jnp.any(
        (model.guard_values(target, end.t, landing) > 0)
        & (model.enabled(target, end.t, landing) > 0)
    )
    alone = jnp.sum(start.strips.status == INSIDE) == 1
    blended = jnp.all(~crossed | (end.strips.arrival != NOWHERE))
    overshoot = blended & ((alone & clear) | (state.splits >= SPLITS_PER_SLOT * model.slots))

    def aim() -> HybridState:
        def depths(t: Time, x: Vector) -> Array:
            return jnp.where(crossed, frozen.depths(mode, t, x), 0)

        first = _first(lambda t, x: jnp.max(depths(t, x)) > eps, start, end)
        reached = depths(first.t, first.x)
        # List order breaks ties, also those that rounding hides.
        level = jnp.minimum(jnp.max(reached), eps) * (1 - float(jnp.finfo(eps.dtype).eps) ** 0.5)
        slot = jnp.argmax(reached >= level).astype(jnp.int32)
        smooth = reached[slot] <= ABRUPT * eps

        dt, dx = moved.t - state.t, moved.x - state.x
        _, t, x = _on_chord(first.share, state, moved)
        here = charts.gauge(model.guards_of(mode)[slot], t, x)
        miss = here.depth - charts.eps
        slope = here.drift * dt + jnp.sum(here.normal * dx)
        t = t - dt * divide(tangent_only(miss), slope)
        plan = Aim(slot, jnp.where(smooth, t, first.t), divide(dx, dt), smooth)
        return replace(state, aim=plan, splits=state.splits + 1)

    return lax.cond(overshoot, lambda: make_due(moved, crossed), aim)


def hit(charts: Charts, state: HybridState, moved: HybridState, target: Time) -> HybridState:
    """Ends an aimed step on the far side, with Newton's method for what the chord missed."""
    slot, velocity = state.aim.slot, state.aim.velocity
    edge = charts.model.guards_of(state.mode)[slot]

    def newton(_: Index, delay: Time) -> Time:
        here = charts.gauge(edge, moved.t + delay, moved.x + delay * velocity)
        delay = delay - divide(here.depth - charts.eps, here.rate(velocity))
        within = jnp.clip(delay, state.t - moved.t, target - moved.t)
        return jnp.where(state.aim.smooth, delay + lax.stop_gradient(within - delay), 0)

    delay = lax.fori_loop(0, 2, newton, jnp.zeros_like(moved.t))
    due = jnp.arange(charts.model.slots, dtype=jnp.int32) == slot
    if charts.model.triggers or any(edge.discontinuities for edge in charts.model.edges):
        delay, true = _until_true(charts, state, moved, target, delay)
        due &= true
    strips = moved.strips
    strips = replace(strips, arrival=put(strips.arrival, slot, state.strips.arrival[slot]))
    aim = replace(state.aim, slot=jnp.int32(-1))
    moved = replace(moved, t=moved.t + delay, x=moved.x + delay * velocity, strips=strips, aim=aim)
    return make_due(moved, due)


def _until_true(
    charts: Charts, state: HybridState, moved: HybridState, target: Time, delay: Time
) -> tuple[Time, Bool[Array, ""]]:
    """`delay`, and the little more after which a `When` is true as written, or a guard has made its
    jump, if that comes in this step. Short of its jump a guard is far away, and the edge would
    project the state all the way to it.
    """
    fixed, aim, mode = lax.stop_gradient((charts, state.aim, state.mode))
    start, t, x, end, now = lax.stop_gradient((state.t, moved.t, moved.x, target, delay))
    least = jnp.finfo(t.dtype).eps * (jnp.abs(t) + t - start)

    def later(tries: Index) -> Time:
        return jnp.minimum(now + least * (2 ** tries.astype(t.dtype) - 1), end - t)

    def false(tries: Index) -> Array:
        there = t + later(tries), x + later(tries) * aim.velocity
        short = fixed.triggers(mode)[aim.slot] & (
            fixed.model.guard_values(mode, *there)[aim.slot] <= 0
        )
        if any(edge.discontinuities for edge in fixed.model.edges):
            short |= ~aim.smooth & (fixed.depths(mode, *there)[aim.slot] <= fixed.eps)
        return short

    most = jnp.finfo(t.dtype).nmant
    tries = lax.while_loop(lambda k: false(k) & (k < most), lambda k: k + 1, jnp.int32(0))
    return delay + (later(tries) - now), tries < most


def make_due(state: HybridState, slots: Slots) -> HybridState:
    """Has the edges in `slots` fire next."""
    status = jnp.where(slots, DUE, state.strips.status)
    return replace(state, strips=replace(state.strips, status=status))


def excess(charts: Charts, mode: Index, x: Vector) -> Scalar:
    """The distance of `x` beyond the domain of `mode`."""
    if not charts.model.faces:
        return -jnp.ones((), x.dtype)
    charts, x = lax.stop_gradient((charts, x))
    return jnp.max(charts.faces(mode, x).depth)


def escape(charts: Charts, state: HybridState, moved: HybridState) -> HybridState:
    """Ends the run where the step leaves the domain."""
    before, after = (excess(charts, state.mode, end.x) for end in (state, moved))
    _, t, x = _on_chord(jnp.clip(divide(-before, after - before), 0, 1), state, moved)
    return jumps.stop(replace(state, t=t, x=x), True, Result.LEFT_DOMAIN, -1)


def fail_nonfinite(charts: Charts, state: HybridState, moved: HybridState) -> HybridState:
    """Ends the run before the step, and names the edge if it is a guard that is not a number."""
    model = charts.model
    broken = jnp.isnan(model.guard_values(state.mode, moved.t, moved.x))
    blamed = jnp.all(jnp.isfinite(moved.x)) & jnp.any(broken)
    edge = jnp.where(blamed, model.guards_of(state.mode)[jnp.argmax(broken)], -1)
    return jumps.stop(state, True, Result.NONFINITE, edge)


def _is_doubled(
    charts: Charts, state: HybridState, slot: Index, t: Time, x: Vector
) -> Bool[Array, ""]:
    """Whether another edge already blends on the same guard, and so would fire first."""
    if charts.model.slots == 1:
        return jnp.array(False)
    edges = charts.model.guards_of(state.mode)
    own = charts.gauge(edges[slot], t, x)

    def same(other: Index) -> Array:
        depth, normal, _ = charts.gauge(edges[other], t, x)
        parallel = jnp.sum((normal - own.normal) ** 2) <= PARALLEL**2
        return parallel & (jnp.abs(depth - own.depth) <= PARALLEL * charts.eps)

    return jnp.any(where_flagged(state.strips.arrival != NOWHERE, same, jnp.array(False)))


def _on_chord(share: Scalar, start: HybridState, end: HybridState) -> OnChord:
    return OnChord(share, start.t + share * (end.t - start.t), start.x + share * (end.x - start.x))


def _first(holds: Callable[[Time, Vector], Array], start: HybridState, end: HybridState) -> OnChord:
    """The point of the chord from which a condition holds, by bisection, as guards may jump."""

    def halve(_: Index, bracket: tuple[Scalar, OnChord]) -> tuple[Scalar, OnChord]:
        low, high = bracket
        middle = _on_chord((low + high.share) / 2, start, end)
        past = holds(middle.t, middle.x)
        high = jax.tree.map(lambda new, old: jnp.where(past, new, old), middle, high)
        return jnp.where(past, low, middle.share), high

    whole = jnp.zeros_like(start.t), OnChord(jnp.ones_like(start.t), end.t, end.x)
    return lax.fori_loop(0, jnp.finfo(start.t.dtype).nmant, halve, whole)[1]
