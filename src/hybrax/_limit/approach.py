"""Guards that are approached with no slope, or with an infinite one, where no step can cross them.

A tank that drains as ḣ = −√h reaches h = 0 in finite time, but never passes it. Chosen steps close
in on such a point and then fire the guard. A fixed step cannot, and so raises a doubt.
Nothing here is differentiated.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.arrays import at, first, select
from .._model.linalg import divide
from .._model.model import Scalar
from .._model.tolerances import loose
from .._solvers.step_control import shortest_step
from .root_finding import Approach, Stop
from .state import CROSSED, NOTHING, PLUNGED, REACHED, Flags, Values

# A guard with ġ ∝ |g|^α is reached in finite time and with no slope if 0 < α < 1, as when a tank
# drains. α is 0 for a plain crossing, and 1 for a decay that never arrives.
LEAST_POWER, MOST_POWER = 0.2, 0.9
# A guard within so many roundings of zero has four digits left, too few to go on reading α from.
LEAST_ROUNDINGS = 1e4
# A plunge ends once the next step is this many of the shortest. Near it, every other try fails and
# is cut to a tenth, which must still leave a step that the time resolves.
LAST_STEPS = 32
# The error of a guard's rate, as a share of that rate, at which an event's derivative is doubted.
STEEP = 0.05
# The error of a guard, as a share of its distance, at which a slowing approach is doubted.
SINGULAR = 1e-3


def at_singularity(
    stop: Stop, dt: Scalar, accepted: Bool[Array, ""], rtol: Scalar, longest: Scalar
) -> tuple[Stop, Scalar]:
    """Closes in on a guard that is reached with no slope, or with one too steep for the time to
    resolve, and has it fire once what is left of the way is negligible beside the `longest` step.
    """
    approach, negligible = stop.approach, rtol * longest
    assert approach is not None
    before, after = map(_delays, approach.values, approach.slopes)
    power = 1 + (after - before) / stop.tau
    flattening = accepted & (power > LEAST_POWER) & (power < MOST_POWER)
    near = (after <= negligible) | (-approach.values[1] <= LEAST_ROUNDINGS * approach.window)
    # Late in a run every step may be near the shortest. So the rest of the way must be short beside
    # the motion too, though the time cannot resolve it to the full tolerance.
    soon = jnp.minimum(loose(dt) * jnp.abs(stop.t), jnp.sqrt(rtol) * longest)
    steep = accepted & (dt <= LAST_STEPS * shortest_step(stop.t)) & (after <= soon)
    reached = ((flattening & near) | steep) & (stop.cause == NOTHING)
    # The rest of the way is longer than the tangent's, so half of that keeps well short of it.
    closing = jnp.min(
        jnp.where(flattening & (stop.cause == NOTHING) & ~reached, after / 2, jnp.inf)
    )
    cause = jnp.where(jnp.any(reached & flattening & near), REACHED, PLUNGED)
    return _fired(stop, approach, reached, cause), jnp.minimum(dt, closing)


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
    return _fired(stop, stop.approach, reached, REACHED), doubts


def suspects(approach: Approach, tau: Array, order: int) -> tuple[Flags, Flags]:
    """The guards that a fixed step nears ever more slowly, and those too steep for it."""
    (start, _), (rise, end_rise), window, error, _ = approach
    slowing = (start < -4 * window) & (start + tau * rise > 0) & (end_rise < rise / 2)
    # The error grows as a power of the step, so the step's slope differs from the field.
    steep = (order * (error - window) > STEEP * tau * end_rise) & (tau > 0)
    return slowing & (error > -SINGULAR * start), steep


def _delays(values: Values, slopes: Values) -> Values:
    """When each tangent reaches zero."""
    return jnp.where((slopes > 0) & (values < 0), divide(-values, slopes), jnp.inf)


def _fired(stop: Stop, approach: Approach, reached: Flags, cause: Array | int) -> Stop:
    slot, no = first(reached), jnp.array(False)
    slope = at(approach.slopes[1], slot)
    fired = stop._replace(cause=jnp.int32(cause), slot=slot, number=slot, slope=slope, arrived=no)
    return select(jnp.any(reached), fired, stop)
