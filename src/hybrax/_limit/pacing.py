"""Judges each flow: chooses the next step from a tolerance, or else notes what a fixed one spoils.

Nothing here is differentiated.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.arrays import at, first, select
from .._model.linalg import divide
from .._model.model import Time, Vector
from .._model.outcomes import Result
from .._model.tolerances import loose, rounding
from .._solvers.step_control import (
    LEAST_FACTOR,
    MOST_FACTOR,
    STIFF_STEPS,
    Monitor,
    Tolerances,
    step_factor,
)
from .event_functions import EventFunctions
from .root_finding import Approach, Stop
from .state import BROKE, CROSSED, NOTHING, REACHED, Flags, LimitState, Pace, Values

# The most steps in a run, and in one whose steps are held down by stability or a switch.
MOST_STEPS, MOST_STIFF_STEPS = 10**7, 10**6
# A guard with ġ ∝ |g|^α is reached in finite time and with no slope if 0 < α < 1, as when a tank
# drains. α is 0 for a plain crossing, and 1 for a decay that never arrives.
LEAST_POWER, MOST_POWER = 0.2, 0.9
# The error of a guard's rate, as a share of that rate, at which an event's derivative is doubted.
STEEP = 0.05
# The error of a guard, as a share of its distance, at which a slowing approach is doubted.
SINGULAR = 1e-3
# A fixed step is plainly too coarse if its error is this share of the size of a state.
COARSE = 0.02
# A chosen step is stretched by up to this factor to reach its target.
STRETCH = 1.05


def first_pace(x: Vector, dt: Array) -> Pace:
    """The pace at the start of a run."""
    zero = jnp.int32(0)
    return reseeded(Pace(dt, 0 * dt, zero, zero, x, x), x)


def reseeded(pace: Pace, size: Vector) -> Pace:
    """With a new probe. An event may bring back directions that the flow had damped."""
    probe = _direction(size, 0)
    return pace._replace(probe=probe, probe_size=jnp.abs(probe))


def _direction(like: Array, seed: int) -> Array:
    """A fixed direction with no pattern, in the units of `like` where that is not zero."""
    random = np.random.default_rng(seed)
    factors = random.uniform(0.5, 1, like.shape) * random.choice([-1, 1], like.shape)
    return jnp.asarray(factors, like.dtype) * jnp.where(like == 0, 1, like)


def resolving(misfit: Array, sound: Array) -> Array:
    """The factor of the step that the guards ask for.

    They may shorten a `sound` step only by half, since a kink or a leap looks alike at any length.
    """
    return jnp.maximum(step_factor(misfit, 4), jnp.where(sound, 0.5, 0))


def proposed(pace: Pace, factor: Array, length: Array) -> Array:
    """The next step. One that the target or an event cut short is no reason to shorten it."""
    return jnp.where(factor >= 1, jnp.maximum(factor * length, pace.dt), factor * length)


def ceiling(tolerances: Tolerances, longest: Array) -> Array:
    """The most that the next step may be, after steps of which this is the `longest`.

    What counts as a graze or a negligible bounce is a share of the next step. Where events cut
    every step short, that would otherwise keep its first value, which follows from the horizon.
    """
    return jnp.minimum(tolerances.max_step, jnp.where(longest > 0, MOST_FACTOR * longest, jnp.inf))


def trend(pace: Pace, dt: Array, plain: Array) -> Array:
    """A factor by which `plain` steps that have been shrinking go on so (Gustafsson, 1994)."""
    return jnp.where(plain & (pace.ideal > 0), jnp.clip(divide(dt, pace.ideal), 0.3, 1), 1)


@jax.jit(static_argnames="probed")
def paced(
    events: EventFunctions,
    state: LimitState,
    end: Time,
    stop: Stop,
    tolerances: Tolerances,
    probed: bool,
) -> tuple[Stop, Pace, Array]:
    """`stop` if it meets the tolerances, and else a stop at the start; the next pace; a result."""
    pace, trial, order = state.pace, stop.trial, events.integrator.error_order
    assert pace is not None and trial is not None
    length, idle = end - state.t, (stop.tau == 0) & (stop.cause != BROKE) & ~trial.fails
    ratio = events.ratio(tolerances, stop.error.error, state.x, stop.x, state.size)
    ratio = jnp.where(stop.cause == BROKE, jnp.inf, ratio)
    after, tried = pace, pace.dt
    if probed:
        after, probe_ratio = with_probe(events, state.t, state.x, pace, stop.tau, tolerances.rtol)
        ratio = jnp.maximum(ratio, probe_ratio)
    accepted = idle | (~trial.fails & (ratio <= 1))

    factor = step_factor(jnp.maximum(trial.ratio, 0), order)
    whole = proposed(pace, jnp.minimum(factor, resolving(trial.misfit, ~trial.fails)), length)
    taken = proposed(pace, step_factor(ratio, order), stop.tau)
    dt = jnp.where(trial.fails, whole, jnp.minimum(whole, taken))
    plain = accepted & stop.arrived & (length > 0.99 * pace.dt)
    after = after._replace(ideal=jnp.where(plain, dt, 0))
    dt *= trend(pace, dt, plain)
    dt = jnp.where(idle, pace.dt, jnp.where(dt > 0, dt, LEAST_FACTOR * length))
    longest = jnp.maximum(state.monitor.jumps.longest, jnp.where(accepted, stop.tau, 0))
    dt = jnp.where(stop.arrived, dt, jnp.minimum(dt, pace.dt))
    dt = jnp.minimum(dt, ceiling(tolerances, longest))

    refused = stop._replace(
        tau=0 * length,
        t=state.t,
        x=state.x,
        multipliers=state.multipliers,
        cause=jnp.int32(NOTHING),
        slope=0 * length,
        arrived=jnp.array(False),
        error=jax.tree.map(jnp.zeros_like, stop.error),
    )
    nonfinite, stop = jnp.isinf(jnp.maximum(ratio, trial.ratio)), select(accepted, stop, refused)
    least = rounding(dt) * jnp.abs(stop.t) + jnp.finfo(dt.dtype).tiny ** 0.75
    if stop.approach is not None:
        stop, dt = _at_singularity(
            stop, stop.approach, dt, least, accepted, tolerances.rtol * longest
        )
    pace = select(accepted, after, pace)._replace(
        dt=jnp.maximum(dt, least),
        accepted=pace.accepted + (stop.tau > 0).astype(jnp.int32),
        rejected=pace.rejected + (~accepted).astype(jnp.int32),
    )

    stiff = state.monitor.strain >= STIFF_STEPS
    spent = pace.accepted + pace.rejected > jnp.where(
        stiff | (state.note >= 0), MOST_STIFF_STEPS, MOST_STEPS
    )
    spent |= stop.t > jnp.finfo(dt.dtype).max ** 0.25
    stuck = ~accepted & (tried <= least) & (stop.cause == NOTHING)
    failure = jnp.where(nonfinite, int(Result.NONFINITE), int(Result.STEP_UNDERFLOW))
    result = jnp.where(stuck, failure, jnp.where(spent, int(Result.MAX_STEPS), state.result))
    return stop, pace, result.astype(jnp.int32)


@jax.jit
def with_probe(
    events: EventFunctions, t: Time, x: Vector, pace: Pace, dt: Array, rtol: Array
) -> tuple[Pace, Array]:
    """`pace` with its probe after a step, and the probe's error against the tolerance.

    The probe moves the parameters too.
    """
    numbers, rest = eqx.partition(events.model.bound, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)
    # A parameter that several callbacks read may move differently in each. That does no harm.
    directions = jax.tree.unflatten(structure, [_direction(x, i) for i, x in enumerate(leaves, 1)])

    def step(numbers: Any, x: Vector) -> tuple[Vector, Any]:
        model = replace(events.model, bound=eqx.combine(numbers, rest))
        here = replace(events, model=model).step(t, x, dt, True)
        return here.x, here.unprojected

    _, (probe, unprojected) = jax.jvp(step, (numbers, x), (directions, pace.probe))
    error = events.step_error(unprojected, pace.probe, dt).error
    ratio = events.ratio(Tolerances(rtol, None, dt), error, pace.probe, probe, pace.probe_size)
    # A direction with no derivative may be one that nobody asks for.
    sound = jnp.isfinite(ratio) & ~events.model.is_singular(events.active_set.mode, t, x)
    probe = jnp.where(sound, probe, pace.probe)
    size = jnp.maximum(pace.probe_size, jnp.abs(probe))
    return pace._replace(probe=probe, probe_size=size), jnp.where(sound, ratio, 0)


def _delays(values: Values, slopes: Values) -> Values:
    """When each tangent reaches zero."""
    return jnp.where((slopes > 0) & (values < 0), divide(-values, slopes), jnp.inf)


def _at_singularity(
    stop: Stop, approach: Approach, dt: Array, least: Array, accepted: Array, negligible: Array
) -> tuple[Stop, Array]:
    """Closes in on a guard that is reached with no slope, or with one too steep for the time to
    resolve, and has it fire once what is left of the way is `negligible`.
    """
    before, after = map(_delays, approach.values, approach.slopes)
    power = 1 + (after - before) / stop.tau
    flattening = accepted & (power > LEAST_POWER) & (power < MOST_POWER)
    near = (after <= negligible) | (-approach.values[1] <= 1e4 * approach.window)
    steep = accepted & (dt <= 4 * least) & (after <= loose(dt) * jnp.abs(stop.t))
    reached = ((flattening & near) | steep) & (stop.cause == NOTHING)
    # The rest of the way is longer than the tangent's, so half of that keeps well short of it.
    closing = jnp.min(
        jnp.where(flattening & (stop.cause == NOTHING) & ~reached, after / 2, jnp.inf)
    )
    return _fired(stop, approach, reached), jnp.minimum(dt, closing)


def _fired(stop: Stop, approach: Approach, reached: Flags) -> Stop:
    slot, no = first(reached), jnp.array(False)
    slope = at(approach.slopes[1], slot)
    fired = stop._replace(cause=jnp.int32(REACHED), slot=slot, number=slot, slope=slope, arrived=no)
    return select(jnp.any(reached), fired, stop)


def doubted(stop: Stop, order: int, fixed: bool) -> tuple[Stop, dict[str, Array]]:
    """The doubts that a flow raises about its guards.

    A guard that a fixed step leaves within its error of zero, and slowing, is taken to be reached.
    """
    if stop.approach is None:
        return stop, {}
    (_, end), (_, end_rise), _, error, grazed = stop.approach
    if not fixed:
        return stop, {"grazing": grazed}
    singular, steep = suspects(stop.approach, stop.tau, order)
    steep = at(steep, stop.slot) & (stop.cause == CROSSED)
    reached = singular & (end_rise >= 0) & (end + error > 0) & (stop.cause <= CROSSED)
    doubts = {"grazing": grazed, "singular": jnp.any(singular), "steep": steep}
    return _fired(stop, stop.approach, reached), doubts


def suspects(approach: Approach, tau: Array, order: int) -> tuple[Flags, Flags]:
    """The guards that a fixed step nears ever more slowly, and those too steep for it."""
    (start, _), (rise, end_rise), window, error, _ = approach
    slowing = (start < -4 * window) & (start + tau * rise > 0) & (end_rise < rise / 2)
    # The error grows as a power of the step, so the step's slope differs from the field.
    steep = (order * (error - window) > STEEP * tau * end_rise) & (tau > 0)
    return slowing & (error > -SINGULAR * start), steep


def stats_of(
    monitor: Monitor, pace: Pace | None, size: Vector, doubts: dict[str, Time]
) -> dict[str, Any]:
    """The fields of `Stats` that tell of the steps, with the `doubts` about events."""
    error, when = monitor.worst(size)
    doubts = doubts | {"jump": jnp.minimum(doubts["jump"], monitor.jumps.found)}
    if pace is not None:
        counts = {"steps": pace.accepted, "rejected": pace.rejected}
        return counts | {"error": error, "stiff": monitor.strain >= STIFF_STEPS, "doubts": doubts}
    own = {"coarse": jnp.where(error > COARSE, when, jnp.inf), "unstable": monitor.strained}
    return {"error": error, "stiff": jnp.isfinite(monitor.strained), "doubts": doubts | own}
