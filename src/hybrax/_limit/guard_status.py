"""How the state stands to each guard at one instant."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._jax.arrays import at, epsilon, only
from .._model.linalg import divide, matvec
from .._model.model import Index, Vector
from .._model.tolerances import GRAZING, least_speed, loose, rounding
from .guard_jet import GuardJet
from .guard_model import GuardModel, Rows
from .state import REACHED, STALLED, Flags, LimitState, Values


class GuardStatus(NamedTuple):
    """The facts that the firing rules read, under the motion that the active guards allow."""

    speed: Values  # ġ
    near: Values  # The rounding error of g...
    reach: Values  # ...and how far beyond it may be and still be zero.
    still: Values  # A speed whose flight would not clear that rounding.
    slow_speed: Values  # A speed whose flight is not worth following.
    touching: Flags
    beyond: Flags
    rising: Flags
    slow: Flags  # Ready to come to rest.
    enabled: Flags
    grazing: Flags
    idle: Flags  # Neither moving nor about to.


def guard_status(
    model: GuardModel, state: LimitState, jet: GuardJet, velocity: Vector, flight: Array
) -> GuardStatus:
    """Assesses each guard. Bounces shorter than `flight` are not followed."""
    h, x, iteration, tiny = model.h, jet.x, state.iteration, rounding(jet.x)
    speed = jet.g_t + matvec(jet.g_x, velocity)
    if jet.g_still is not None:  # A guard's force also moves a state that sums its impulses.
        speed += matvec(jet.g_still, velocity)
    push = jet.rate_t + matvec(jet.rate_x, velocity)  # g̈
    fastest = jnp.maximum(jnp.abs(jet.f), jnp.abs(velocity))
    size = matvec(jnp.abs(jet.g_x), jnp.abs(x)) + jet.spread(velocity, h)
    size += jnp.abs(jet.g_t) * (jnp.abs(jet.t) + h)
    near = tiny * size
    reach = jnp.maximum(loose(x) * size, 4 * state.slack * near)
    push_noise = tiny * (matvec(jnp.abs(jet.rate_x), fastest) + jnp.abs(jet.rate_t))
    speed_noise = tiny * (matvec(jnp.abs(jet.g_x), fastest) + jnp.abs(jet.g_t)) + h * push_noise
    speed_noise += tiny * (matvec(jnp.abs(jet.rate_x), jnp.abs(x)) + jnp.abs(jet.rate_t * jet.t))
    still = least_speed(speed_noise, push, state.slack * near)

    located = only(iteration.slot, len(size)) & iteration.located
    # Crossings whose times differ by rounding are one instant.
    imminent = tiny * jnp.maximum(speed, 0) * jnp.abs(jet.t)
    touching = located | ((jet.g >= -near - imminent) & (jet.g <= reach))
    # A chain of jumps at zero speed may have no end although the motion has one. Time is then let
    # pass, until a guard is really crossed.
    idling = iteration.jumps > 8 + 4 * len(size)
    # Likewise if a sliding guard's multiplier enters ġ, for `push` then lacks its rate of change.
    known = jnp.abs(speed - jet.rate) <= speed_noise
    turning = (speed >= -speed_noise) & (push > push_noise) & known & ~idling
    rising = (speed > jnp.where(located, 0, speed_noise)) | turning
    rising |= located & (iteration.cause >= REACHED)
    # The guard would turn back at once, or before it is clear of zero.
    soon = GRAZING * model.grazing_scale(state.monitor.longest)
    grazing = (push < -push_noise) & (speed <= jnp.maximum(-soon * push, still))

    previous = state.speeds[jnp.maximum(model.numbers(state.active_set.mode), 0)]
    shrinking = speed < previous * (1 - 2 * epsilon(x) ** 0.5)
    slow_speed = jnp.maximum(still, flight * push / 2)
    slow = speed <= jnp.where(shrinking, slow_speed, still)

    stalled = located & (iteration.cause == STALLED)
    slow, slow_speed = slow | stalled, jnp.where(stalled, jnp.inf, slow_speed)

    enabled = jnp.ones_like(slow)
    if model.capabilities.conditions:
        xs = jet.incoming(h)
        nudged = jnp.max(jnp.abs(xs - x[None]), 1) <= loose(x) * jnp.max(jnp.abs(x) + h * fastest)
        resting = state.active_set.active & state.active_set.tangent
        xs = jnp.where((resting | (nudged & (speed <= speed_noise)))[:, None], xs, x[None])
        enabled = model.enabled(state.active_set.mode, jet.t, xs) > 0
    idle = (jnp.abs(speed) <= speed_noise) & (jnp.abs(push) <= push_noise)
    beyond = (jet.g > reach) & ~located
    return GuardStatus(
        speed,
        near,
        reach,
        still,
        slow_speed,
        touching,
        beyond,
        rising,
        slow,
        enabled,
        grazing,
        idle,
    )


def onto_guard(
    g: Values, g_t: Values, g_x: Rows, slot: Index, size: Vector, duration: Array
) -> Vector:
    """The change of state that removes a guard's residual, spread by the `size` of each state.

    Time, whose size is `duration`, takes its share without moving. So a guard that hardly reads
    the state hardly moves it.
    """
    effect, in_time = at(g_x, slot) * size, at(g_t, slot) * duration
    largest = jnp.maximum(jnp.max(jnp.abs(effect)), jnp.abs(in_time))
    shares = divide(effect, largest) ** 2
    shares = divide(shares, jnp.sum(shares) + divide(in_time, largest) ** 2)
    return -shares * divide(at(g, slot), at(g_x, slot))
