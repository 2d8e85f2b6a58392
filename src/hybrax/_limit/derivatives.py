"""The derivatives of a flow."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._model.geometry import rate
from .._model.model import Time, Vector
from .._model.tolerances import loose
from .locate import Stop
from .retime import ghost, retime
from .state import NOTHING, State
from .view import at, first
from .watch import Watch


def with_derivatives(
    watch: Watch, state: State, target: Time, stop: Stop, order: int
) -> tuple[Time, Vector]:
    """The end of the flow from `state`, with the derivatives of the step that reaches it.

    A guard's crossing keeps a constant time here, and gets its derivative when the edge fires.
    """
    at_once = (stop.tau == 0) & ~stop.arrived & (stop.slope == 0)
    t = stop.t + ghost(jnp.where(stop.arrived, target, jnp.where(at_once, state.t, 0)))
    y, margins = watch.step(state.t, state.x, stop.tau + ghost(t - state.t))
    end, traits = (t, stop.x + ghost(y)), watch.view.traits
    if traits.holds or traits.faces:
        passed = (stop.watched >= traits.slots) & (stop.slope > 0)
        end = lax.cond(
            passed, lambda t, x: _at_margin(watch, stop, t, x, margins, order), _same, *end
        )
    if traits.seams:
        leapt = (stop.cause != NOTHING) & (stop.slope == 0) & (stop.tau > 0)
        end = lax.cond(leapt, lambda t, x: _at_seam(watch, stop, t, x, order), _same, *end)
    return end


def _same(t: Time, x: Vector) -> tuple[Time, Vector]:
    return t, x


def _at_margin(
    watch: Watch, stop: Stop, t: Time, x: Vector, margins: Array, order: int
) -> tuple[Time, Vector]:
    """Ties the time to the margin or the face of the domain that stopped the flow."""

    def watched(t: Time, x: Vector, margins: Array) -> Array:
        return at(jnp.concatenate([watch.boundaries(t, x), margins]), stop.watched)

    def event(t: Time, x: Vector) -> Array:
        now = watch.either(lambda: watch.margins(*watch.hold(t, x), x)[0], lambda: margins)
        return watched(t, x, now)

    value = watched(t, x, margins)
    return retime(event, watch.field, t, x, value, stop.velocity, stop.slope, order)


def _at_seam(watch: Watch, stop: Stop, t: Time, x: Vector, order: int) -> tuple[Time, Vector]:
    """Ties the time to the seam at which a guard has just leapt, such as the tick of a clock."""
    fixed, mode = lax.stop_gradient(watch.view), watch.contacts.mode
    values, slopes = rate(lambda t, x: fixed.seams(mode, t, x), stop.t, stop.x, stop.velocity)
    delays = jnp.where(slopes == 0, jnp.inf, jnp.abs(values / slopes))
    index = first(delays == jnp.min(delays))

    def seam(t: Time, x: Vector) -> Array:
        return at(watch.view.seams(mode, t, x), index)

    return lax.cond(
        at(delays, index) <= loose(x) * (jnp.abs(stop.t) + fixed.h),
        lambda: retime(
            seam, watch.field, t, x, seam(t, x), stop.velocity, at(slopes, index), order
        ),
        lambda: (t, x),
    )
