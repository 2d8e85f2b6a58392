"""Gives flows and events their derivatives.

The values of a run come from searches that are not differentiated. Where derivatives are wanted,
each value gets a term that is zero, and has the derivatives of a smooth formula.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax.arrays import at, differentiated_if, first, tangent_only
from .._model.geometry import rate
from .._model.model import Time, Vector
from .._model.tolerances import loose
from .._solvers.integrator import Field
from .._solvers.tableaus import RK4, Heun
from .event_functions import Evaluation, EventFunctions
from .root_finding import Stop
from .state import NOTHING, REACHED, LimitState

HIGHEST_DERIVATIVE = 3


def tied_to_event(
    event: Callable[[Time, Vector], Array],
    field: Field,
    t: Time,
    x: Vector,
    value: Array,
    velocity: Vector,
    slope: Array,
    order: int,
) -> tuple[Time, Vector]:
    """Moves `(t, x)` along `field` to where `event` keeps its value under a perturbation.

    `value` is `event` here. `velocity` and `slope` are the field and its rate, as constants. Each
    chord step makes one more derivative exact. The first gives the saltation matrix.
    """
    if order > HIGHEST_DERIVATIVE:
        raise NotImplementedError(
            f"The limit execution has derivatives up to order {HIGHEST_DERIVATIVE}, not {order}."
        )
    for done in range(order):
        shift = -tangent_only(event(t, x) if done else value) / slope
        # The shift is of degree `done + 1` in the perturbation, so the flow needs few terms.
        if done == order - 1:
            x = x + shift * velocity
        elif done == 0:
            x = (Heun() if order == 2 else RK4()).step(field, t, x, shift)
        else:
            x = x + shift * field(t, x)
        t = t + shift
    return t, x


def step_or_skip(
    events: EventFunctions, t: Time, x: Vector, dt: Array, skipped: Array | None
) -> Evaluation:
    """`events.step`. If that is `skipped`, the field has no derivative in it."""
    if skipped is None:
        return events.step(t, x, dt)
    here = EventFunctions.step(*differentiated_if(~skipped, (events, t, x, dt)))
    free = EventFunctions.free_field(*lax.stop_gradient((events, t, x)))
    velocity = jnp.where(events.is_constrained, lax.stop_gradient(here.velocity), free)
    plain = lax.stop_gradient(here.x) + tangent_only(x + dt * velocity)
    return here._replace(x=jnp.where(skipped, plain, here.x))


def with_derivatives(
    events: EventFunctions, state: LimitState, target: Time, stop: Stop, order: int
) -> Stop:
    """The end of the flow from `state`, with the derivatives of the step that reaches it.

    A guard's crossing keeps a constant time here, and gets its derivative when the edge fires.
    """
    at_once = (stop.tau == 0) & ~stop.arrived & (stop.slope == 0)
    t = stop.t + tangent_only(jnp.where(stop.arrived, target, jnp.where(at_once, state.t, 0)))
    dt = stop.tau + tangent_only(t - state.t)
    here = step_or_skip(events, state.t, state.x, dt, stop.skipped)
    end, capabilities = (t, stop.x + tangent_only(here.x)), events.model.capabilities
    if capabilities.has_events or capabilities.faces:
        passed = ((stop.number >= capabilities.slots) | (stop.cause >= REACHED)) & (stop.slope > 0)
        end = lax.cond(
            passed, lambda t, x: _at_margin(events, stop, t, x, here.values, order), _same, *end
        )
    if capabilities.leaps:
        leapt = (stop.cause != NOTHING) & (stop.slope == 0) & (stop.tau > 0)
        end = lax.cond(
            leapt, lambda t, x: _at_discontinuity(events, stop, t, x, order), _same, *end
        )
    if stop.multipliers is not None:
        tangents = jax.tree.map(tangent_only, here.multipliers)
        stop = stop._replace(multipliers=jax.tree.map(jnp.add, stop.multipliers, tangents))
    return stop._replace(t=end[0], x=end[1])


def _same(t: Time, x: Vector) -> tuple[Time, Vector]:
    return t, x


def _at_margin(
    events: EventFunctions, stop: Stop, t: Time, x: Vector, margins: Array, order: int
) -> tuple[Time, Vector]:
    """Ties the time to the margin, the face or the singular guard that stopped the flow."""

    def stopping(t: Time, x: Vector, margins: Array) -> Array:
        return at(jnp.concatenate([events.boundaries(t, x), margins]), stop.number)

    def event(t: Time, x: Vector) -> Array:
        now = events.either(lambda: events.margins_at(t, x), lambda: margins)
        return stopping(t, x, now)

    value = stopping(t, x, margins)
    return tied_to_event(event, events.field, t, x, value, stop.velocity, stop.slope, order)


def _at_discontinuity(
    events: EventFunctions, stop: Stop, t: Time, x: Vector, order: int
) -> tuple[Time, Vector]:
    """Ties the time to the discontinuity at which a guard has just leapt, such as a tick."""
    fixed, mode = lax.stop_gradient(events.model), events.active_set.mode
    values, slopes = rate(
        lambda t, x: fixed.bound.discontinuity_values(mode.number, t, x),
        stop.t,
        stop.x,
        stop.velocity,
    )
    delays = jnp.where(slopes == 0, jnp.inf, jnp.abs(values / slopes))
    index = first(delays == jnp.min(delays))

    def discontinuity(t: Time, x: Vector) -> Array:
        return at(events.model.bound.discontinuity_values(mode.number, t, x), index)

    return lax.cond(
        at(delays, index) <= loose(x) * (jnp.abs(stop.t) + fixed.h),
        lambda: tied_to_event(
            discontinuity,
            events.field,
            t,
            x,
            discontinuity(t, x),
            stop.velocity,
            at(slopes, index),
            order,
        ),
        lambda: (t, x),
    )
