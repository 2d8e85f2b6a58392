"""Finds the earliest event inside a step.

Each probe is a step of the integrator from the same start, so the event has the method's full
order. The search keeps the latest probe known to be clear and the nearest one that is not.
Nothing here is differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._jax.arrays import at, epsilon, first, select
from .._model.linalg import divide
from .._model.model import Index, Time, Vector, lookup
from .._model.tolerances import GRAZING, loose, rounding
from .._solvers.monitor import StepError
from .._solvers.step_control import Tolerances, Trial
from . import audit
from .bracketing import PARTS, Probe, crossing, may_peak, misfit, sampled, sampled_peak
from .event_functions import PROJECT, STAY, STEP, EventFunctions, EventValues
from .state import ABOVE, BROKE, CROSSED, LEAPT, NOTHING, OUTSIDE, Multipliers, Values

TRUSTED_GUESSES = 8  # After this many probes, every other one is a bisection.
SUSPICIOUS_PROBES = 128  # After this many, only a change of sign counts.
MOST_PROBES = 400  # Enough to bisect down to rounding after that.
# A face of the domain must be exceeded by this many roundings, so that a guard on it fires first.
DOMAIN_MARGIN = 64


class Approach(NamedTuple):
    """The guards at the two ends of a flow, their rounding, and the error that the step gives."""

    values: tuple[Values, Values]
    slopes: tuple[Values, Values]
    window: Values
    error: Values
    grazed: Any  # One came near to zero and turned back.


class Stop(NamedTuple):
    """Where the flow stops: at the target, or where the event function `number` gives `cause`."""

    tau: Array
    t: Time
    x: Vector
    velocity: Vector
    multipliers: Multipliers | None
    cause: Index
    slot: Index
    number: Index
    slope: Array  # Of that function, or zero if it did not pass smoothly through zero.
    arrived: Bool[Array, ""]
    error: StepError
    approach: Approach | None = None
    trial: Trial | None = None
    breach: audit.Breach | None = None
    skipped: Bool[Array, ""] | None = None  # By the derivative: see `perturbation.py`.


class _Bracket(NamedTuple):
    probes: Index
    tau: Array  # Of the next probe.
    first_stage: Vector
    aim: EventValues  # The level at which each function counts as rising through zero...
    window: EventValues  # ...give or take this.
    clear: Probe
    unclear: Probe  # Its tau is negative if there is none.
    hit: Bool[Array, " functions"]  # What stops the flow at `clear`, once the search is done.
    done: Bool[Array, ""]
    start: tuple[EventValues, EventValues]  # The first values and slopes.
    grazed: Bool[Array, ""]
    trial: Trial | None
    breach: audit.Breach


@jax.jit  # So that each derivative skips it as one operation, and all share its trace.
def locate(
    events: EventFunctions,
    t: Time,
    x: Vector,
    target: Time,
    slack: Array,
    project: Array,
    tolerances: Tolerances | None,
    size: Vector,
    longest: Array,
) -> Stop:
    """Flows from `(t, x)` to `target`, or to the first event before it.

    With `project`, it only puts `x` on the active guards, and `target` must be `t`. With
    `tolerances`, it gives up if the whole step fails them. `size` is that of the states so far,
    and `longest` the longest step.
    """
    causes, slots = events.layout()
    dt, h, eps = jnp.maximum(target - t, 0), events.model.h, epsilon(x)
    (noise_near, spread), count = events.noise(t, x), events.model.capabilities.slots

    past = events.model.is_guarded(events.active_set.mode)
    if events.model.bound.triggers:  # One is armed again once its condition, as written, is false.
        past |= events.model.passes(events.active_set.mode) & (events.active_set.status == ABOVE)
    past = jnp.pad(past, (0, len(causes) - count))
    sharp = ~events.model.is_kink(events.active_set.mode)

    def time(tau: Array) -> Time:
        return jnp.where(tau >= dt, target, jnp.minimum(t + tau, target))

    def probe(search: _Bracket) -> _Bracket:
        begun = search.probes > 0
        plan = jnp.where(begun, STEP, jnp.where(project, PROJECT, STAY))
        end = jnp.where(begun, time(search.tau), t)
        here = events.evaluate(t, x, search.tau, end, search.first_stage, plan)
        found = Probe(search.tau, here.x, here.velocity, here.values - search.aim, here.slopes)
        error = events.error_at(here, x, search.tau)
        found = found._replace(error=select(begun, error, StepError.none(x)))
        if blank.multipliers is not None:
            found = found._replace(multipliers=here.multipliers)

        def begin() -> _Bracket:
            noise = noise_near(here)
            aim, window = _levels(causes, past, here.values, noise, slack)
            start = found._replace(values=here.values - aim)
            hit = (start.values > window) & ~project
            done = jnp.any(hit) | project
            return search._replace(
                probes=jnp.int32(1),
                tau=dt,
                first_stage=here.velocity,
                aim=aim,
                window=window,
                clear=start,
                hit=hit,
                done=done,
                start=(start.values, start.slopes),
                breach=audit.of_flow(causes, slots, here.values, noise, tolerances is not None),
            )

        def refine() -> _Bracket:
            # A function that starts flat at zero shows its scale only at the end of the step.
            flat = (search.probes == 1) & (search.clear.values >= -4 * search.window)
            grown = jnp.where(flat, rounding(x) * h * jnp.abs(found.slopes) / 2, 0)
            # A crossing whose time differs from the target by rounding is at the target.
            slopes = jnp.minimum(found.slopes, 2 * divide(found.values - search.clear.values, dt))
            tie = rounding(x) / 2 * slopes * jnp.abs(target)
            grown += jnp.where((search.probes == 1) & (jnp.abs(found.values) <= tie), tie, 0)
            resolution = 2 * eps * (search.tau + h / 1024), eps * jnp.abs(t)
            wide = (search.probes < SUSPICIOUS_PROBES) & (
                found.tau - search.clear.tau > h / PARTS**2
            )
            inner = sampled(search.clear, found, guards)
            peak = jnp.where(wide, sampled_peak(search.clear, found, inner), -1)
            widened = search._replace(window=search.window + grown)
            after = _refine(widened, found, peak, dt, *resolution)
            grazed = (after.clear.tau == found.tau) & jnp.any(
                sharp
                & grazes(search.clear, found, events.time_scale(t, longest, found.tau), h)[:count]
                & (search.start[0] < -4 * search.window)[:count]
            )
            after = after._replace(grazed=search.grazed | grazed)
            if tolerances is None:
                return after
            ratio = events.ratio(tolerances, error.error, x, found.x, size)
            # A field may be undefined past a guard, which the search can still reach.
            ratio = jnp.where(~_finite(found) & _nearing(search.clear, dt), -1, ratio)
            trial: Any = Trial(dt, ratio, misfit(search.clear, found, inner, search.window))
            trial = select(search.probes == 1, trial, search.trial)
            return after._replace(trial=trial, done=after.done | trial.fails)

        def guards(tau: Array, x: Vector) -> Array:
            values = events.boundaries(t + tau, x)
            return values - search.aim[: len(values)]

        return lax.cond(begun, refine, begin)

    zeros = jnp.zeros(len(causes), x.dtype)
    blank = Probe(-jnp.ones_like(t), x, x, zeros, zeros, events.kept(), StepError.none(x))
    no = jnp.array(False)
    trial = None if tolerances is None else Trial(dt, 0 * h, 0 * h)
    start = _Bracket(
        jnp.int32(0),
        0 * dt,
        x,
        zeros,
        zeros,
        blank,
        blank,
        zeros > 0,
        no,
        (zeros, zeros),
        no,
        trial,
        audit.Breach(no, jnp.int32(0), jnp.int32(0)),
    )
    search = lax.while_loop(lambda search: ~search.done, probe, start)

    end, index, stopped = search.clear, first(search.hit), jnp.any(search.hit)
    # A function whose rounding was underestimated still overshoots by a negligible time.
    overshoot = 2 * search.window + loose(x) * h * jnp.abs(end.slopes)
    overshoot += rounding(x) * jnp.abs(end.slopes * t)
    smooth = at(end.values <= overshoot, index) & (search.probes > 1)
    cause = lookup(causes, index)
    cause = jnp.where(stopped, jnp.where((cause == CROSSED) & ~smooth, LEAPT, cause), NOTHING)
    arrived = ~stopped & (end.tau >= dt) & (search.unclear.tau < 0)
    # A field may be undefined past a guard that the state is about to reach. The step is then
    # cut short. Anywhere else, a step that cannot be completed is a failure.
    broke = ~stopped & ~arrived & ~(_nearing(end, dt) & (end.tau > 0))
    assert end.error is not None
    values, slopes = (
        (a[:count], b[:count]) for a, b in zip(search.start, (end.values, end.slopes), strict=True)
    )
    errors = jnp.where(sharp, spread(0 * h, end.error.error)[:count], 0)
    tau = jnp.where(broke, 0, end.tau)
    return Stop(
        tau=tau,
        t=jnp.where(broke | (search.probes == 1), t, time(tau)),
        x=jnp.where(broke, x, end.x),
        velocity=end.velocity,
        multipliers=end.multipliers,
        cause=jnp.where(broke, BROKE, cause),
        slot=lookup(slots, index),
        number=index,
        slope=jnp.where(stopped & smooth, at(end.slopes, index), 0),
        arrived=arrived,
        error=end.error,
        approach=Approach(values, slopes, search.window[:count], errors, search.grazed),
        trial=search.trial,
        breach=search.breach,
    )


@jax.jit
def whole_step(
    events: EventFunctions, t: Time, x: Vector, target: Time, tolerances: Tolerances, size: Vector
) -> Stop:
    """`locate` for a model without guards."""
    dt, zero = target - t, jnp.int32(0)
    here = events.step(t, x, dt, True)
    error = events.step_error(here.unprojected, x, dt)
    trial = Trial(dt, events.ratio(tolerances, error.error, x, here.x, size), 0 * dt)
    assert here.unprojected is not None
    end, no_event = (dt, target, here.x, here.unprojected[1]), (zero + NOTHING, zero, zero, 0 * dt)
    return Stop(*end, None, *no_event, arrived=jnp.array(True), error=error, trial=trial)


def _nearing(probe: Probe, dt: Array) -> Bool[Array, ""]:
    return jnp.any((probe.slopes > 0) & (probe.values + 2 * dt * probe.slopes > 0))


def grazes(a: Probe, b: Probe, h: Array, step: Array) -> Bool[Array, " functions"]:
    """Which functions peak just under zero, for a motion with the time scale `h`.

    The search has closed in on such a peak, until it is about as deep as the probes' width makes it
    bend. If the `step` has closed in too, it may have gone on to a quarter of that width.
    """
    width = b.tau - a.tau
    near = a.values + jnp.where(step < h, 64, 4) * width * (a.slopes - b.slopes) > 0
    near &= jnp.all(jnp.isfinite(b.velocity))  # Past its guard, a field may give no slope.
    return (a.slopes > 0) & (b.slopes <= 0) & near & (width < 2 * GRAZING * h)


def _levels(
    causes: Any, past: Array, values: EventValues, noise: EventValues, slack: Array
) -> tuple[EventValues, EventValues]:
    """Each function's aim and window.

    One that starts at zero must rise by its rounding, or the start would be taken for the event.
    A margin always must, so that the guard has really let go by then. So must one that
    fires just `past` zero.
    """
    is_guard = (causes == CROSSED) & ~past
    touching = values >= -noise
    most = jnp.where(is_guard, loose(noise) / rounding(noise) / 4, 4) * noise
    noise = jnp.where(touching, slack, 1) * noise
    aim = jnp.where(touching | ~is_guard, jnp.clip(values, 0, jnp.maximum(most, noise)) + noise, 0)
    return jnp.where(jnp.asarray(causes == OUTSIDE), DOMAIN_MARGIN * noise, aim), noise / 2


def _refine(
    search: _Bracket, found: Probe, peak: Array, dt: Array, least: Array, tick: Array
) -> _Bracket:
    """Takes in one probe, and chooses the next. That is at `peak`, unless it is negative."""
    window, count, unclear = search.window, search.probes, search.unclear

    def doubtful(a: Probe, b: Probe) -> Array:
        worth_it = (count < SUSPICIOUS_PROBES) & (b.tau - a.tau > jnp.maximum(least, tick))
        return worth_it & jnp.any(may_peak(a, b, window))

    finite = _finite(found)
    is_clear = finite & ~jnp.any(found.values > window) & ~doubtful(search.clear, found)
    is_clear &= peak < 0
    bracketed = (unclear.tau >= 0) & (unclear.values > window)
    hit = is_clear & (found.values >= -window) & ((found.slopes > 0) | bracketed)
    hit &= found.values > search.clear.values
    clear = select(is_clear, found, search.clear)
    unclear = select(is_clear, unclear, found)
    passed = is_clear & (found.tau >= unclear.tau)
    unclear = unclear._replace(tau=jnp.where(passed, -1, unclear.tau))
    done = jnp.any(hit) | (is_clear & (found.tau >= dt))

    def go_on() -> _Bracket:
        width, is_open = unclear.tau - clear.tau, unclear.tau >= 0
        crossed, sound = unclear.values > window, _finite(unclear)
        # A guard that leaps at some time is found to the resolution of the time.
        smooth_change = 8 * (
            window + width * jnp.maximum(jnp.abs(clear.slopes), jnp.abs(unclear.slopes))
        )
        leaps = jnp.any(crossed & (unclear.values - clear.values > smooth_change))
        narrow = (width <= least) | (leaps & (width <= tick)) | (count >= MOST_PROBES)
        ended = is_open & narrow & (jnp.any(crossed) | ~sound)

        guess = jnp.min(jnp.where(crossed, crossing(clear, unclear), 1))
        trusted = sound & jnp.any(crossed) & ((count < TRUSTED_GUESSES) | (count % 2 == 0))
        tau = clear.tau + width * jnp.where(trusted, guess, 0.5)
        cleared = sound & ~jnp.any(crossed) & ~doubtful(clear, unclear)
        tau = jnp.where(is_open, jnp.where(cleared, unclear.tau, tau), dt)
        return search._replace(
            probes=count + 1,
            tau=jnp.where(peak >= 0, peak, tau),
            clear=select(ended & sound, unclear, clear),
            unclear=unclear,
            hit=crossed & ended & sound,
            done=ended,
        )

    def finish() -> _Bracket:
        return search._replace(probes=count + 1, clear=clear, unclear=unclear, hit=hit, done=done)

    return lax.cond(done, finish, go_on)


def _finite(probe: Probe) -> Bool[Array, ""]:
    return jnp.all(jnp.isfinite(probe.x)) & ~jnp.any(jnp.isnan(probe.values))
