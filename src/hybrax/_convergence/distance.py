"""The paper's ρ: how far apart two runs get, on the space where resets are continuous."""

import warnings

import jax
import numpy as np
from jaxtyping import PyTree

from .._simulate.arguments import System, unrelaxed
from .._simulate.interpolation import Points, Trajectory, on_host
from .._simulate.solution import Solution
from .quotient import CHUNK, Front, Quotient

# A distance that rests on interpolating the coarser run must exceed that error this many times.
TRUST = 10
# Grids whose spacings differ by less than this factor are equally fine.
SAME_SPACING = 1.001


def distance(
    system: System, a: Solution, b: Solution, *, params: PyTree = None
) -> float | np.ndarray:
    """ρ(a, b) = sup over t of the length of the shortest path from a(t) to b(t).

    A path is straight within a mode, and passes from a point of a guard to its reset at no cost.
    So two runs whose jumps fall at slightly different times are close. The runs may be relaxed or
    not, and on different grids. They are compared at their saved times and events, over the span
    that both cover.

    Args:
        system: The system of both runs, relaxed or not.
        a: A run, or a batch of runs. It must not be traced.
        b: Another. Batches broadcast against each other.
        params: Those of the runs. Without them, an edge that reads them is crossed only where one
            of the runs jumped, which can overstate the distance while both are on a guard.

    Returns:
        The distance, or an array for batches: NaN if a run failed, and ∞ if no path joins them.

    Example:
        >>> ball = hx.models.bouncing_ball()
        >>> gap = hx.distance(ball.system, ball.simulate(), ball.simulate(x0=[1.02, 0.0]))
    """
    (a, _), (b, system) = (on_host(run, unrelaxed(system), "distance") for run in (a, b))
    if a.xs.shape[-1] != b.xs.shape[-1]:
        raise ValueError(f"The runs have {a.xs.shape[-1]} and {b.xs.shape[-1]} states.")
    space = Quotient(system, params, np.zeros(a.xs.shape[-1], np.result_type(a.xs, b.xs)))

    distances = np.full(np.broadcast_shapes(a.result.shape, b.result.shape), np.nan)
    for index in np.ndindex(distances.shape):
        runs = [_member(run, index, distances.shape) for run in (a, b)]
        if runs[0].ok and runs[1].ok:
            distances[index] = rho(space, space.trajectory(runs[0]), space.trajectory(runs[1]))
    return distances if distances.ndim else float(distances)


def rho(space: Quotient, a: Trajectory, b: Trajectory, times: np.ndarray | None = None) -> float:
    """The largest distance between `a` and `b`: at `times`, or else at their rows and events."""
    if times is None:
        (own_a, on_b, noise_a), (own_b, on_a, noise_b) = _pairs(a, b), _pairs(b, a)
        x, y, noise = own_a.join(on_a), on_b.join(own_b), np.concatenate([noise_a, noise_b])
    else:
        (x, error_a), (y, error_b) = a.at(times), b.at(times)
        x, y = x._replace(ts=times), y._replace(ts=times)
        noise = np.where(np.isfinite(error_a + error_b), 0, np.inf)
    if not np.isfinite(noise).any():
        raise ValueError(
            "The runs cannot be compared at any time. Save both over the same span, and if an "
            "event log is full, at the same times or with a larger max_events."
        )

    # The straight line bounds the distance, so only the pairs furthest apart need a search.
    bounds = Front.start(x).meet(Front.start(y))
    candidates = np.flatnonzero(np.isfinite(noise) & (bounds >= noise))
    candidates = candidates[np.argsort(-bounds[candidates])]
    largest, worst = 0.0, None
    for start in range(0, len(candidates), CHUNK):
        chunk = candidates[start : start + CHUNK]
        if bounds[chunk[0]] <= largest:
            break
        lengths = space.shortest((a, b), x.take(chunk), y.take(chunk), largest)
        lengths = np.where(lengths >= noise[chunk], lengths, 0)
        if lengths.max() > largest:
            largest, worst = float(lengths.max()), chunk[lengths.argmax()]
    if worst is not None:
        _warn_if_params_matter(space, x.take(worst), y.take(worst), largest)
    return largest


def _pairs(own: Trajectory, other: Trajectory) -> tuple[Points, Points, np.ndarray]:
    """The points of `own`, `other` at their times, and the distance below which a pair is noise."""
    points = own.rows.join(own.before, own.after)
    others, error = other.at(points.ts)
    # The rows of the coarser run always count, since nothing better is known of it.
    ts, gaps = own.rows.ts, np.diff(own.rows.ts, prepend=-np.inf, append=np.inf)
    coarser = other.spacing(ts) <= SAME_SPACING * np.minimum(gaps[:-1], gaps[1:])
    error[: len(ts)][coarser & np.isfinite(error[: len(ts)])] = 0
    return points, others._replace(ts=points.ts), TRUST * error


def _member(run: Solution, index: tuple[int, ...], shape: tuple[int, ...]) -> Solution:
    axes = run.result.ndim
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape + leaf.shape[axes:])[index], run)


def _warn_if_params_matter(space: Quotient, x: Points, y: Points, length: float) -> None:
    closed = space.needs_params & np.isin(space.ends[:, 0], (x.modes, y.modes))
    if closed.any() and (np.isinf(length) or (x.on_guard and y.on_guard)):
        warnings.warn(
            f"The distance at t = {x.ts:.6g} may be overstated: a shorter path could cross the "
            f"edge {space.edges[int(closed.argmax())].name!r}, which reads params. Pass params=.",
            stacklevel=4,
        )
