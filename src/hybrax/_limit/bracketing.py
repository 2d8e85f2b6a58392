"""What the event functions may do between two probes of a step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.linalg import divide
from .._model.model import Vector
from .._solvers.monitor import StepError
from .event_functions import EventValues
from .state import Multipliers

PARTS = 8  # The guards are also sampled where an interval divides into this many.
# With the slope at one end zero, the slope at the other is k times the change for a power k. A
# cubic is monotone up to k = 3 (Fritsch and Carlson, 1980). A fall is trusted a little past k = 4,
# which is how a guard is left when its multiplier has a double zero.
STEEPEST_RISE, STEEPEST_FALL = 3, 4.5
# Between slopes of one sign a convex or concave function changes by at least the smaller. This
# share of it leaves room for an inflection.
LEAST_CHANGE = 0.9


class Probe(NamedTuple):
    """A step of length `tau` from the start, and the event functions at its end."""

    tau: Array
    x: Vector
    velocity: Vector
    values: EventValues  # Less their aim.
    slopes: EventValues
    multipliers: Multipliers | None = None
    error: StepError | None = None


def sampled(
    a: Probe, b: Probe, guards: Callable[[Array, Vector], Array]
) -> Float[Array, "parts guards"]:
    """`guards(tau, x)` between the probes, on the Hermite cubic through their states."""
    return jax.vmap(guards)(a.tau + shares(a.x)[:, 0] * (b.tau - a.tau), states_between(a, b))


def states_between(a: Probe, b: Probe) -> Float[Array, "parts n"]:
    """The states at which `sampled` reads the guards."""
    return _hermite(a.x, a.velocity, b.x, b.velocity, b.tau - a.tau)


def misfit(a: Probe, b: Probe, inner: Array, window: EventValues) -> Array:
    """How far the `inner` samples are from the cubic through the guards' values and slopes, in
    quarters of each guard's range and distance from zero. A kink gives at most 1, and a leap 4.
    """
    count = inner.shape[1]
    start, rise, end, fall = (v[:count] for v in (a.values, a.slopes, b.values, b.slopes))
    gap = jnp.max(jnp.abs(inner - _hermite(start, rise, end, fall, b.tau - a.tau)), 0)
    values = jnp.concatenate([a.values[None, :count], inner, b.values[None, :count]])
    room = jnp.ptp(values, 0) + jnp.min(jnp.abs(values), 0) + 1024 * window[:count]
    # A guard that has not changed at all cannot resolve so short a step, whatever its slope is.
    return jnp.max(jnp.where(jnp.ptp(values, 0) > 0, jnp.nan_to_num(4 * divide(gap, room)), 0))


def shares(like: Array) -> Array:
    """The shares of the way at which the guards are sampled, as a column."""
    return jnp.asarray(np.arange(1, PARTS)[:, None] / PARTS, like.dtype)


def _hermite(a: Array, a_slope: Array, b: Array, b_slope: Array, width: Array) -> Array:
    s = shares(a)
    change, start, end = (v[None] for v in (b - a, width * a_slope, width * b_slope))
    return a[None] + s * change + s * (1 - s) * ((1 - s) * (start - change) + s * (change - end))


def peaks(values: Array) -> Array:
    """Which inner rows of `values` are peaks near or above zero."""
    left, inner, right = values[:-2], values[1:-1], values[2:]
    return (inner > left) & (inner >= right) & (2 * inner > jnp.minimum(left, right))


def sampled_peak(a: Probe, b: Probe, inner: Array) -> Array:
    """The earliest time of the `inner` samples at which a guard peaks near or above zero, or −1."""
    taus, count = a.tau + shares(a.x) * (b.tau - a.tau), inner.shape[1]
    values = jnp.concatenate([a.values[None, :count], inner, b.values[None, :count]])
    earliest = jnp.min(jnp.where(peaks(values), taus, jnp.inf))
    return jnp.where(earliest < b.tau, earliest, -1)


def may_peak(a: Probe, b: Probe, window: EventValues) -> Bool[Array, " functions"]:
    """Whether a function that is low at both probes may rise through zero between them.

    It may if the tangent at either end, followed for twice the gap, gets there, unless the values
    and slopes fit a monotone function. Tangents also bound peaks that a cubic would cut off, such
    as the tent of a distance or the tooth of a ramp.
    """
    width, change = b.tau - a.tau, b.values - a.values
    start, end = a.slopes * width, b.slopes * width
    rises = (end >= -window) & (start <= STEEPEST_RISE * change + window)
    falls = (start <= window) & (end >= STEEPEST_FALL * change - window)
    # A change smaller than both slopes allow hides a turn or a leap.
    rises &= change >= LEAST_CHANGE * jnp.minimum(start, end) - window
    falls &= change <= LEAST_CHANGE * jnp.maximum(start, end) + window
    return ((a.values + 2 * start > window) & ~rises) | ((b.values - 2 * end > window) & ~falls)


def crossing(a: Probe, b: Probe) -> EventValues:
    """Where each function rises through zero, as a fraction of the way from `a` to `b`.

    It solves a parabola at the nearer end, whose curvature is that of the Hermite cubic.
    """
    width, change = b.tau - a.tau, b.values - a.values
    start, end = a.slopes * width, b.slopes * width

    def offset(value: EventValues, slope: EventValues, curvature: EventValues) -> EventValues:
        size = jnp.abs(value) + jnp.abs(slope) + jnp.abs(change)  # So that no square underflows.
        value, slope, curvature = value / size, slope / size, curvature / size
        root = jnp.sqrt(slope**2 - 2 * value * curvature)
        return jnp.where(slope > 0, -2 * value / (slope + root), (root - slope) / curvature)

    ahead = offset(a.values, start, 6 * change - 4 * start - 2 * end)
    back = -offset(b.values, end, 2 * start + 4 * end - 6 * change)
    ahead, back = (jnp.where((s > 0) & (s < 1), s, 2) for s in (ahead, back))
    return jnp.where(jnp.minimum(ahead, back) > 1, 0.5, jnp.where(ahead < back, ahead, 1 - back))
