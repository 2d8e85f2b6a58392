"""What the limit execution adds to the choice of steps, for both of its paths.

The controller itself is in `_solvers/step_control.py`. Nothing here is differentiated.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._jax.arrays import epsilon, select
from .._model.linalg import divide
from .._model.model import Scalar, Time, Vector
from .._model.outcomes import Result
from .._model.tolerances import or_zero
from .._solvers.integrator import Step
from .._solvers.monitor import Monitor
from .._solvers.perturbation import Perturbation, random_direction
from .._solvers.step_control import (
    LEAST_FACTOR,
    MOST_STEPS,
    MOST_STIFF_STEPS,
    Controller,
    Tolerances,
    Trial,
    shortest_step,
)
from .approach import at_singularity
from .event_functions import EventFunctions, Tried
from .root_finding import Stop
from .state import BROKE, NOTHING, LimitState

# A fixed step is plainly too coarse if its error is this share of the size of a state.
COARSE = 0.02


def resolving_pulses(
    events: EventFunctions, t: Time, x: Vector, controller: Controller
) -> Controller:
    """`controller`, with a step from `(t, x)` that passes over no pulse in time."""
    if not any(events.model.bound.pulses):
        return controller
    events, t, x, dt = lax.stop_gradient((events, t, x, controller.dt))
    model, mode = events.model, events.active_set.mode

    def too_long(dt: Scalar) -> Bool[Array, ""]:
        return model.bound.may_hide_pulse(mode, t, x, model.piece, dt) & (dt > 4 * shortest_step(t))

    return controller._replace(dt=lax.while_loop(too_long, lambda dt: dt / 2, dt))


def with_noise(
    tolerances: Tolerances | None, events: EventFunctions, t: Time, x: Vector
) -> Tolerances | None:
    """`tolerances` for the next step from `(t, x)`, with the rounding of signals in time."""
    model = events.model
    if tolerances is not None and any(model.bound.noise):
        noise = model.bound.noise_of_field(events.active_set.mode, t, x, model.piece)
        tolerances = replace(tolerances, noise=model.h * noise)
    return lax.stop_gradient(tolerances)


@jax.jit
def perturbed(
    events: EventFunctions, t: Time, x: Vector, old: Perturbation, dt: Scalar, rtol: Scalar
) -> tuple[Perturbation, Scalar]:
    """The `old` perturbation after a step, which moves the parameters too, and its error's ratio.

    One that is not finite, or has a rate that stands for infinity, has an infinite ratio and stays
    as it was.
    """
    numbers, rest = eqx.partition(events.model.bound, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)
    # A parameter that several callbacks read may move differently in each. That does no harm.
    directions = [random_direction(leaf, seed) for seed, leaf in enumerate(leaves, 1)]
    before = old.direction

    def step(numbers: PyTree, x: Vector) -> tuple[Vector, tuple[Step, Vector] | None]:
        model = replace(events.model, bound=eqx.combine(numbers, rest))
        here = replace(events, model=model).step(t, x, dt, True)
        return here.x, here.unprojected

    tangents = jax.tree.unflatten(structure, directions), before
    _, (after, unprojected) = jax.jvp(step, (numbers, x), tangents)
    error = events.step_error(unprojected, before, dt).error
    ratio = events.ratio(Tolerances(rtol, None, dt), error, before, after, old.size)
    rates = divide(after - before, dt * old.size)
    ratio = jnp.where(jnp.all(or_zero(rates) == rates) & (ratio >= 0), ratio, jnp.inf)
    # A direction with no derivative may be one that nobody asks for.
    ignored = events.model.is_singular(events.active_set.mode, t, x)
    if not events.model.capabilities.steep:
        ignored |= ~jnp.isfinite(ratio)
    after = jnp.where(jnp.isfinite(ratio) & ~ignored, after, before)
    return old.moved(after), jnp.where(ignored, 0, ratio)


def _with_perturbation(
    events: EventFunctions, state: LimitState, stop: Stop, ratio: Scalar, rtol: Scalar, order: int
) -> tuple[Stop, Perturbation, Scalar]:
    """Judges the flow to `stop`, whose own error has this `ratio`, for the derivative too.

    Returns `stop` with what was skipped, the perturbation after it, and the ratio that counts.
    """
    assert state.controller is not None and stop.trial is not None
    old, good = state.controller.perturbation, (ratio <= 1) & ~stop.trial.fails
    new, own = perturbed(events, state.t, state.x, old, stop.tau, rtol)
    if order > 1 or not events.model.capabilities.steep:  # A root has no second derivative to save.
        own = jnp.where(jnp.isfinite(own), own, 0)
        return stop, select(good & (own <= 1), new, old), jnp.maximum(ratio, own)
    account, own, skips = old.near_root(own, state.t, stop.tau, state.monitor.longest)
    account, skips = select(good, account, old), skips & good
    new = select(good & (own <= 1), account.moved(new.direction), account)
    new = select(skips, account.after_skip(state.t, stop.error.change, rtol), new)
    ratio = jnp.maximum(ratio, jnp.where(good | jnp.isfinite(own), own, 0))
    return stop._replace(skipped=skips), new, ratio


@jax.jit(static_argnames="order")
def judged_flow(
    events: EventFunctions,
    state: LimitState,
    end: Time,
    target: Time,
    stop: Stop,
    tolerances: Tolerances,
    order: int,
) -> tuple[Stop, Controller, Array]:
    """`stop` if it meets the tolerances, and else a stop at the start; the controller; a result.

    The step that was tried goes to `end`, on the way to `target`. Two steps are judged: that whole
    one, and the part of it that is taken, which an event may have cut short. `order` is the number
    of derivatives that will be taken.
    """
    before, whole, power = state.controller, stop.trial, events.integrator.error_order
    assert before is not None and whole is not None
    idle = (stop.tau == 0) & (stop.cause != BROKE) & ~whole.fails
    taken = Tried(state.t, stop.tau, state.x, stop.x, stop.error.error)
    ratio, inherited = events.measured_ratio(tolerances, taken, state.size, before.inherited)
    ratio, perturbation = jnp.where(stop.cause == BROKE, jnp.inf, ratio), before.perturbation
    if order:
        stop, perturbation, ratio = _with_perturbation(
            events, state, stop, ratio, tolerances.rtol, order
        )
    part = Trial(stop.tau, ratio, 0 * ratio)
    accepted = idle | ~(whole.fails | part.fails)

    # Near a double root a guard is all rounding, over √ε of the motion's time scale. That fits no
    # cubic however short the step, and must not go on halving it.
    noisy = ~whole.fails & (whole.length < epsilon(stop.t) ** 0.5 * state.monitor.longest)
    whole = whole._replace(misfit=jnp.where(noisy, 0, whole.misfit))
    by_whole, by_part = before.adapted(whole, power), before.adapted(part, power)
    dt = jnp.where(whole.fails, by_whole.dt, jnp.minimum(by_whole.dt, by_part.dt))
    dt = jnp.where(idle, before.dt, jnp.where(dt > 0, dt, LEAST_FACTOR * (end - state.t)))
    longest = jnp.maximum(state.monitor.longest, jnp.where(accepted, stop.tau, 0))
    after = before._replace(
        perturbation=perturbation,
        inherited=inherited,
        dt=jnp.where(stop.arrived, dt, jnp.minimum(dt, before.dt)),
        ideal=jnp.where(stop.arrived, jnp.minimum(by_whole.ideal, by_part.ideal), 0),
        rejected=before.rejected + (~accepted).astype(jnp.int32),
    )
    move = events.ratio(tolerances, jnp.abs(stop.x - state.x), state.x, stop.x, state.size)
    after = select(accepted & (stop.tau > 0), after.after_step(stop.tau, move), after)

    refused = stop._replace(
        tau=0 * dt,
        t=state.t,
        x=state.x,
        multipliers=state.multipliers,
        cause=jnp.int32(NOTHING),
        slope=0 * dt,
        arrived=jnp.array(False),
        error=jax.tree.map(jnp.zeros_like, stop.error),
        skipped=None if stop.skipped is None else jnp.array(True),
    )
    stop, dt = select(accepted, stop, refused), after.limited(tolerances, longest).dt
    if stop.approach is not None:
        stop, closing = at_singularity(stop, dt, accepted, tolerances.rtol, longest)
        # The steps close in on a graze too, and are then no measure of how near it is. The last
        # one before that is remembered for about its own length.
        fading = jnp.maximum(before.unhurried - stop.tau, 0)
        after = after._replace(
            unhurried=jnp.where(closing < dt, jnp.maximum(before.unhurried, dt), fading)
        )
        dt = closing
    after = after._replace(dt=jnp.maximum(dt, shortest_step(stop.t)))

    budget = jnp.where(state.monitor.stiff | (state.note >= 0), MOST_STIFF_STEPS, MOST_STEPS)
    spent = after.runs_out(stop.t, target, budget.astype(jnp.int32))
    stuck = ~accepted & (before.dt <= shortest_step(stop.t)) & (stop.cause == NOTHING)
    nonfinite = jnp.isinf(jnp.maximum(ratio, whole.ratio))
    failure = jnp.where(nonfinite, int(Result.NONFINITE), int(Result.STEP_UNDERFLOW))
    result = jnp.where(stuck, failure, jnp.where(spent, int(Result.MAX_STEPS), state.result))
    return stop, after, result.astype(jnp.int32)


def stats_of(
    monitor: Monitor, controller: Controller | None, size: Vector, doubts: dict[str, Time]
) -> dict[str, PyTree]:
    """The fields of `Stats` that tell of the steps, with the `doubts` about events."""
    error, when = monitor.worst(size)
    doubts = doubts | {"jump": jnp.minimum(doubts["jump"], monitor.jumps.found)}
    if controller is not None:
        doubts["root"] = controller.perturbation.doubted(size)
        counts = {"steps": controller.accepted, "rejected": controller.rejected}
        causes = {"stiff": monitor.stiff, "_stalled": controller.is_stalled}
        return counts | causes | {"error": error, "doubts": doubts}
    own = {"coarse": jnp.where(error > COARSE, when, jnp.inf), "unstable": monitor.strained}
    return {"error": error, "stiff": jnp.isfinite(monitor.strained), "doubts": doubts | own}
