"""Chooses the point of a closed orbit that is reported as `x0`."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._jax.arrays import epsilon
from .._shooting.driver import Numeric
from .._simulate.interpolation import logs_of
from .drift import TURN, Drift
from .node_placement import genuine
from .segment import Shot, finite
from .shooting import Nodes, OrbitFit, OrbitProblem

CLOCK, EVENT, LEVEL = range(3)
# A guess this close to an event, in units of each state's scale, means that event.
NEAR_EVENT = 0.1
# Decides between points that are about as close: for the guess's mode, and for a fast state.
PREFERENCE = 0.05


class Guess(NamedTuple):
    """The state and mode that the user gave for `t0`."""

    x: np.ndarray
    mode: np.ndarray


class Section(NamedTuple):
    """The point `offset` into segment number `segment`, and what defines it as the parameters vary.

    That is the CLOCK of a forced system, the segment's EVENT of this `number`, or the time at which
    the state of this `number` has the value `level`.
    """

    segment: int
    offset: float
    kind: int = CLOCK
    number: int = 0
    level: float = 0.0


def choose(
    problem: OrbitProblem, guess: Guess, nodes: Nodes, shots: Shot, fit: OrbitFit
) -> Section:
    """The point that corresponds to `guess`. With a symmetry, its image does."""
    if shots.images is not None:
        shots = _with_states(shots, *shots.images[:3])
    if problem.drifting:
        guess, shots = _without_drift(guess, shots, fit.drift)
    scale = fit.scale
    solution, events, starts = shots.solution, shots.solution.events, shots.segment.t
    # How far a state of the guess is from its whole range says nothing of where along the orbit.
    xs, given = solution.xs, guess
    guess = guess._replace(x=np.clip(guess.x, xs.min((0, 1)), xs.max((0, 1))))
    # Enough to be on one side of an event, whose time is known to rounding.
    eps = epsilon(scale)
    nudge = eps**0.75 * nodes.period + 64 * eps * (np.abs(starts).max() + nodes.period)
    before, after = (
        np.where(genuine(shots, events), _distance(xs, guess, scale), np.inf)
        for xs in (events.before, events.after)
    )

    if problem.forced:
        ahead = np.where(nodes.phases <= 1, 1 - nodes.phases, np.inf)
        offsets = (ahead if nodes.turns else -nodes.phases % 1) * nodes.period
        now = abs(events.ts - (starts + offsets)[:, None]) <= nudge
        precedes = before[now].min(initial=np.inf) < after[now].min(initial=np.inf)
        offset = offsets.min() + (-nudge if precedes else nudge)
        return Section(int(offsets.argmin()), np.maximum(offset, 0))

    # A relaxed system's edges fire on grid points, and not at times that vary smoothly.
    if not problem.relaxed:
        rows = [np.searchsorted(*pair) for pair in zip(solution.ts, events.ts, strict=True)]
        next_rows = np.clip(rows, 1, solution.ts.shape[1] - 1)
        modes = np.take_along_axis(
            np.array([solution.modes]), np.stack([next_rows, next_rows - 1]), 2
        )
        moves = (abs(events.after - events.before) > problem.tolerance * scale).any(2)
        distance = np.stack([after, np.where(moves, before, np.inf)])
        cost = _prefer(distance, modes == guess.mode)
        cost[~(distance <= NEAR_EVENT)] = np.inf
        if np.isfinite(cost.min()):
            side, segment, index = map(int, np.unravel_index(cost.argmin(), cost.shape))
            offset = events.ts[segment, index] - starts[segment] + (-nudge if side else nudge)
            return Section(segment, np.maximum(offset, 0), EVENT, index)
    return _crossing(problem, guess, given.x, shots, scale)


def correction(section: Section, tail: Shot) -> float:
    """Newton's step in the offset towards the level, from a `tail` that ends at the offset."""
    if section.kind != LEVEL:
        return 0.0
    shift = finite((section.level - tail.end[section.number]) / tail.velocity[section.number])
    return float(np.clip(shift, np.maximum(-tail.segment.h, -section.offset), tail.segment.h))


def _without_drift(guess: Guess, shots: Shot, drift: Drift) -> tuple[Guess, Shot]:
    """With zero for the states that a symmetry moves, and the guess in the turn of the runs."""
    solution = shots.solution

    def cleared(xs: np.ndarray) -> np.ndarray:
        return np.where(drift.carried, 0, xs)

    middle = (solution.xs.min((0, 1)) + solution.xs.max((0, 1))) / 2
    x = guess.x + np.where(drift.angles, TURN * np.round((middle - guess.x) / TURN), 0)
    states = solution.xs, solution.events.before, solution.events.after
    return guess._replace(x=cleared(x)), _with_states(shots, *map(cleared, states))


def _with_states(shots: Shot, xs: Numeric, before: Numeric, after: Numeric) -> Shot:
    events = dataclasses.replace(shots.solution.events, before=before, after=after)
    return shots._replace(solution=dataclasses.replace(shots.solution, xs=xs, events=events))


def _distance(xs: np.ndarray, guess: Guess, scale: np.ndarray) -> np.ndarray:
    return abs((xs - guess.x) / scale).max(2)


def _prefer(cost: np.ndarray, wanted: Numeric) -> np.ndarray:
    return np.where(wanted, cost, cost + PREFERENCE)


def _crossing(
    problem: OrbitProblem, guess: Guess, levels: np.ndarray, shots: Shot, scale: np.ndarray
) -> Section:
    """The nearest point at which a fast state has its guessed value, or else the nearest row."""
    solution, segments = shots.solution, shots.segment
    start, change = solution.xs[:, :-1], np.diff(solution.xs, axis=1)
    times = np.sort(np.concatenate([log.ts for log in logs_of(solution).values()], 1), axis=1)
    passed = np.stack([np.searchsorted(times[k], solution.ts[k]) for k in range(len(segments.t))])
    smooth = (np.diff(passed, axis=1) == 0) & (np.diff(solution.ts, axis=1) > 0)
    if problem.relaxed:
        smooth &= ~solution.on_guard[:, :-1] & ~solution.on_guard[:, 1:]
        smooth &= np.diff(passed, axis=1, append=passed[:, -1:])[:, 1:] == 0

    speeds = abs(change) / scale
    slowness = 1 - finite(speeds / speeds.max(2, keepdims=True))
    fractions = finite((levels - start) / change, -1)
    crosses = (fractions >= 0) & (fractions <= 1) & (slowness < 0.5)
    state = np.where(crosses, slowness, 1 + slowness).argmin(2)[:, :, None]
    crosses, fraction, slow = (
        np.take_along_axis(values, state, 2)[:, :, 0] for values in (crosses, fractions, slowness)
    )
    fraction = np.where(crosses, fraction, 0)
    points = start + fraction[:, :, None] * change
    distance = _distance(points, guess, scale)
    cost = np.where(crosses, distance + PREFERENCE * slow, 2 * distance + PREFERENCE)
    cost = np.where(smooth, _prefer(cost, solution.modes[:, :-1] == guess.mode), np.inf)

    segment, row = map(int, np.unravel_index(cost.argmin(), cost.shape))
    index = state[segment, row, 0]
    begins, ends = solution.ts[segment, row], solution.ts[segment, row + 1]
    offset = begins - segments.t[segment] + fraction[segment, row] * (ends - begins)
    return Section(segment, offset, LEVEL, index, points[segment, row, index])
