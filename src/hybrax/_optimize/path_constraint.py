"""A path constraint along a run: its values at nodes and events, and its peaks between them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._simulate.solution import Solution

# A window is about a step long. The quartic through its nodes is as accurate as RK4.
NODES = 5
# The constraint is searched for peaks at this many points of each window's quartic.
POINTS = 33

# A constraint as a function of the time, the state and the number of the window.
Constraint = Callable[[Array, Array, Array], Float[Array, " components"]]


class PathValues(NamedTuple):
    """`values` has a row for each node and each side of an event, and −∞ where there is none.

    `worst` is the largest value anywhere. Where a peak lies between nodes, `shortfall` has, in
    the row of the nearest inner node, how far that node is below it.
    """

    values: Float[Array, "rows components"]
    shortfall: Float[Array, "rows components"]
    worst: Float[Array, " components"]


def node_places(windows: int) -> np.ndarray:
    """The nodes of equal `windows`, which share their ends, in units of a window."""
    return np.arange((NODES - 1) * windows + 1) / (NODES - 1)


def along(
    constraint: Constraint, solution: Solution, times: Array, span: Array, exact: bool
) -> PathValues:
    """`constraint` along `solution`, which is saved at `times` and covers the windows in `span`.

    Only an `exact` run has sharp events.
    """
    windows = len(times) // (NODES - 1)
    number = np.arange(windows, dtype=np.int32)
    nodes = (NODES - 1) * number[:, None] + np.arange(NODES)
    over_windows: Callable[..., Array] = jax.vmap(jax.vmap(constraint, (0, 0, None)))
    ts, xs = solution.ts[nodes], solution.xs[nodes]
    covered = (span[0] <= number) & (number < span[1])
    reached = ((times <= solution.stats.t)[nodes] & covered[:, None])[..., None]
    at_nodes = jnp.where(reached, over_windows(ts, xs, number), -jnp.inf)

    events, ends = solution.events, times[:: NODES - 1]
    logged = (events.kinds >= 0) & exact
    when = jnp.where(logged, events.ts, ts[0, 0])
    window = jnp.searchsorted(ends[1:-1], when, side="right").astype(jnp.int32)
    window = jnp.minimum(window, span[1] - 1)
    sides = jnp.where(logged[:, None, None], jnp.stack([events.before, events.after], 1), xs[0, 0])
    at_events = over_windows(jnp.stack([when, when], 1), sides, window)
    at_events = jnp.where(logged[:, None, None], at_events, -jnp.inf)

    shortfall, peaks = jnp.zeros_like(at_nodes), jnp.max(at_nodes, 1)
    if exact:
        fine_ts, fine_xs = lax.stop_gradient((_refined(ts[..., None])[..., 0], _refined(xs)))
        fine = lax.stop_gradient(over_windows(fine_ts, fine_xs, number))
        # A quartic would overshoot at an event. Past a full log, any window may have one.
        passed = jnp.searchsorted(events.ts, ends[:-1])
        smooth = passed == jnp.searchsorted(events.ts, ends[1:], side="right")
        smooth &= (passed < len(events.ts)) & reached[:, -1, 0]
        between = smooth[:, None] & (jnp.max(fine, 1) > peaks)
        peaks = jnp.where(between, _peak(fine), peaks)
        nearest = (jnp.argmax(fine, 1) * (NODES - 1) + POINTS // 2) // (POINTS - 1)
        chosen = jnp.clip(nearest, 1, NODES - 2)[:, None] == jnp.arange(NODES)[None, :, None]
        chosen &= (between & (peaks > 0))[:, None]
        shortfall = jnp.where(chosen, peaks[:, None] - at_nodes, 0)

    def rows(*parts: Array) -> Array:
        return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])

    return PathValues(
        rows(at_nodes, at_events),
        rows(shortfall, jnp.zeros_like(at_events)),
        jnp.max(rows(peaks, at_events), 0),
    )


def _peak(values: Float[Array, "windows points components"]) -> Array:
    """The top of the parabola through the largest of each window's values and its neighbours.

    The curvature is the least nearby, so that a jump adds nothing.
    """
    places = jnp.argmax(values, 1)[:, None] + np.arange(-2, 3)[None, :, None]
    near = jnp.take_along_axis(values, jnp.clip(places, 0, POINTS - 1), 1)
    bends = 2 * near[:, 1:-1] - near[:, :-2] - near[:, 2:]
    rise = (near[:, 3] - near[:, 1]) ** 2 / (8 * jnp.where(bends[:, 1] > 0, bends[:, 1], 1))
    return near[:, 2] + jnp.maximum(jnp.minimum(rise, jnp.min(bends, 1) / 8), 0)


def _refined(values: Float[Array, "windows nodes n"]) -> Float[Array, "windows points n"]:
    """The polynomial through each window's nodes, at `POINTS` equally spaced points."""
    coarse, fine = (np.vander(np.linspace(-1, 1, count), NODES) for count in (NODES, POINTS))
    weights = (fine @ np.linalg.inv(coarse)).astype(values.dtype)
    return jnp.einsum("pk,wkn->wpn", weights, values)
