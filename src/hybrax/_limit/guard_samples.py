"""What the guards do over one probe of the regular path, read from their ends and an interpolant.

Only a rise through zero while enabled matters. Nothing here is differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._jax.arrays import at, epsilon, first
from .._model.geometry import rate
from .._model.linalg import divide
from .._model.model import Index, Mode, Time, Vector
from .._model.tolerances import loose, or_zero, rounding
from .bracketing import PARTS, Probe, may_peak, misfit, peaks, shares, states_between
from .guard_model import GuardModel
from .state import Flags, Values
from .working_set import magnitudes

NEWTON_STEPS = 4  # On a cubic, from within an eighth of a probe.


class End(NamedTuple):
    """The state and the field at one end of a probe, `tau` after the start of the step."""

    tau: Array
    x: Vector
    f: Vector


class GuardSamples(NamedTuple):
    """The guards at the ends `a` and `b` of a probe, and what they do in between.

    `aim` is where the first rise is expected, if there is one. It is a guard's `slot` that is
    `ending` if that is within an eighth of the probe from its end, and it has `crossed` otherwise.
    """

    a: Probe
    b: Probe
    positive: Flags  # At `a`, by however little.
    near: Values  # The rounding error of each guard.
    reach: Values  # How far beyond it one may be, and still be zero.
    enabled: tuple[Flags, Flags]
    push: Values  # The mean of |g̈|.
    slot: Index
    aim: Array
    crossed: Bool[Array, ""]
    ending: Bool[Array, ""]
    doubtful: Bool[Array, ""]  # A rise may hide between the samples.
    outside: Bool[Array, ""]  # A face of the domain may have been passed.
    misfit: Array
    error: Values  # What an `error` of the state gives.


def sample_guards(
    model: GuardModel, mode: Mode, t: Time, a: End, b: End, above: Flags, room: Array, error: Vector
) -> GuardSamples:
    """Those of the step from `t`, which ends after `room`. Guards that are `above` have risen."""
    h, width, tiny = model.h, b.tau - a.tau, jnp.finfo(t.dtype).tiny

    def guards(t: Time, x: Vector) -> Values:
        return model.guards(mode, t, x)

    def at_end(end: End) -> Probe:
        values, slopes = rate(guards, t + end.tau, end.x, end.f)
        return Probe(end.tau, end.x, end.f, values, or_zero(slopes))

    start, end = at_end(a), at_end(b)
    ts, xs = t + a.tau + shares(t)[:, 0] * width, states_between(start, end)
    inner, spread = jax.vmap(guards)(ts, xs), magnitudes(model, guards, t + b.tau, b.x)
    size = spread(jnp.abs(t) + h, jnp.maximum(*(jnp.abs(e.x) + h * jnp.abs(e.f) for e in (a, b))))
    # Crossings whose times differ by rounding are one instant.
    near = rounding(t) * (
        size + jnp.abs(t) * jnp.maximum(*map(jnp.abs, (start.slopes, end.slopes)))
    )
    reach = loose(t) * size + near

    # A guard at zero is on the side that it heads for, unless it has yet to fire.
    touching = (start.values >= -near) & (start.values <= reach)
    first_value = jnp.where(
        touching, jnp.where(above & (start.slopes > 0), tiny, -tiny), start.values
    )
    enabled, live = (jnp.ones(len(near), bool),) * 2, jnp.ones((PARTS, len(near)), bool)
    if model.capabilities.conditions:
        every = jnp.concatenate([(t + a.tau)[None], ts, (t + b.tau)[None]]), _rows(a.x, xs, b.x)
        margins = jax.vmap(lambda t, x: model.enabled(mode, t, x))(*every)
        room_to_turn = jnp.max(jnp.abs(margins[1:] - margins[:-1]), 0, keepdims=True)
        # A margin of −1 tells nothing of what its condition does between the samples.
        live = (jnp.maximum(margins[1:], margins[:-1]) + room_to_turn >= 0) | (margins[1:] == -1)
        enabled = margins[0] > 0, margins[-1] > 0

    delays = divide(-end.values, end.slopes)
    ending = (end.slopes > 0) & (jnp.abs(end.values) <= width / PARTS * end.slopes + near)
    ending &= live[-1] & (inner[-1] <= 0) & (end.values + (room - b.tau) * end.slopes >= -near)
    ending &= width > 0
    values = _rows(first_value, inner, jnp.where(ending, jnp.minimum(end.values, 0), end.values))
    positive = values > 0
    rises = ~positive[:-1] & positive[1:] & live & (width > 0)
    order = np.arange(PARTS, dtype=t.dtype)[:, None]
    places = jnp.min(
        jnp.where(rises, order + divide(values[:-1], values[:-1] - values[1:]), 2 * PARTS), 0
    )
    crossed = jnp.min(places) < 2 * PARTS

    signs = jnp.where(positive[0], -1, 1).astype(t.dtype)
    low, high = (
        probe._replace(values=signs * own, slopes=signs * probe.slopes)
        for probe, own in ((start, first_value), (end, values[-1]))
    )
    steady = jnp.all(positive == positive[:1], 0) & jnp.any(live, 0)
    hidden = peaks(values) & ~positive[1:-1] | peaks(-values) & positive[1:-1]
    doubtful = jnp.any(hidden & (live[1:] | live[:-1]), 0) | (steady & may_peak(low, high, near))

    order_of_rises = jnp.where(crossed, places, jnp.where(ending, delays, jnp.inf))
    slot = first(order_of_rises == jnp.min(order_of_rises))
    own: Any = (at(rows, slot) for rows in (start.values, start.slopes, end.values, end.slopes))
    aim = a.tau + width * _root(width, jnp.where(crossed, at(places, slot) / PARTS, 1), *own)
    outside = jnp.array(False)
    if model.capabilities.faces:
        faces = jax.vmap(lambda x: model.bound.outside(mode.number, x))(_rows(a.x, xs, b.x))
        turning = peaks(faces) & (width > epsilon(t) ** 0.5 * h)
        scale = jnp.max(jnp.abs(faces), 0, keepdims=True)
        outside = jnp.any(faces > rounding(t) * scale) | jnp.any(turning)
    return GuardSamples(
        a=start._replace(values=jnp.where(touching, 0, start.values)),
        b=end,
        positive=start.values > 0,
        near=near,
        reach=reach,
        enabled=enabled,  # type: ignore[arg-type]
        push=divide(jnp.abs(end.slopes - start.slopes), width),
        slot=slot,
        aim=aim,
        crossed=crossed,
        ending=jnp.any(ending),
        doubtful=jnp.any(doubtful) & (width > 0),
        outside=outside,
        misfit=misfit(start, end, inner, near),
        error=spread(0 * h, error),
    )


def _rows(start: Array, inner: Array, end: Array) -> Array:
    return jnp.concatenate([start[None], inner, end[None]])


def _root(width: Array, guess: Array, a: Array, a_slope: Array, b: Array, b_slope: Array) -> Array:
    """The share of the way at which the Hermite cubic rises through zero, near `guess`."""
    start, end = width * a_slope, width * b_slope
    # In powers of the distance from the end, where a root must be exact.
    square, cube = 3 * (a - b) + start + 2 * end, 2 * (a - b) + start + end
    # One that has only just left zero comes back at the far end of its part.
    guess = jnp.where((guess < 1 / PARTS) & (a_slope <= 0), 1 / PARTS, guess) - 1

    def newton(s: Array) -> Array:
        value, slope = (
            b + s * (end + s * (square + s * cube)),
            end + s * (2 * square + 3 * s * cube),
        )
        better = s - jnp.where(slope > 0, divide(value, slope), 0)
        return jnp.clip(better, jnp.maximum(guess - 1 / PARTS, -1), guess + 1 / PARTS)

    s = guess
    for _ in range(NEWTON_STEPS):
        s = newton(s)
    return 1 + s
