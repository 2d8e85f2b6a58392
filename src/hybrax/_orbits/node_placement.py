"""Where to put the nodes.

The shooting equations are smooth only while no segment starts or ends on an event, so each node is
placed well inside an arc.
"""

import numpy as np

from .._model.outcomes import EventKind
from .._shooting.clearance import clearance
from .._shooting.driver import Numeric
from .._shooting.joining import Log
from .._simulate.interpolation import logs_of
from .._simulate.solution import Events
from .drift import Drift
from .segment import Shot, finite
from .shooting import Nodes, OrbitFit

# A node this part of a segment from every event is clear. Going further on only lets an unstable
# guess stray.
CLEAR = 0.2
# A node is crowded once it has less than this part of the best clearance on its segment.
CROWDED = 0.25
# Clearance on a guard counts this much, because a perturbed node must first regain the guard.
ON_GUARD = 0.02
# With several segments a node stays in this part of its segment, so that no segment vanishes.
NEAR_PART = 0.75
# A segment that starts on a held guard logs events in this part of it as it takes hold again.
RESUMING = 1e-4
# How far a return may be from its guessed time, and what a whole period of that costs in distance.
RETURN_WINDOW = 0.5
LATENESS = 0.1
# What a return in another mode costs. It wins only where the run has no true return.
WRONG_MODE = 0.4
# A state returns if it comes back to this part of its greatest distance from the node.
RETURNS = 0.2
MOST_LAPS = 16
# Two values of a constraint are the same within this part of what the states' ranges would change.
SAME_LEVEL = 1e-4


def genuine(shots: Shot, log: Log) -> np.ndarray:
    """The entries of a `log` of `shots` that an uncut run would have too.

    A segment that starts in a slide or at rest logs that again, and one that starts where a `When`
    is true logs a jump that changes nothing.
    """
    early = log.ts <= (shots.segment.t + RESUMING * shots.segment.duration)[:, None]
    spurious = early & shots.resumed[:, None]
    if isinstance(log, Events):
        at_start = (log.ts == shots.segment.t[:, None]) & (log.kinds == EventKind.JUMP)
        same_mode = shots.solution.modes[:, :1] == shots.segment.mode[:, None]
        spurious |= at_start & same_mode & (log.before == log.after).all(2)
    return np.isfinite(log.ts) & ~spurious


def _offsets(nodes: Nodes, shots: Shot, ts: Numeric) -> np.ndarray:
    """Times of the segments, in periods since their starts."""
    return np.subtract(ts, shots.segment.t[:, None]) / nodes.period


def clearances(nodes: Nodes, shots: Shot, unknown_past: bool = False) -> np.ndarray:
    """How good each saved row is as a node.

    With `unknown_past`, an event may lie just behind each node.
    """
    solution = shots.solution
    offsets, starts = _offsets(nodes, shots, solution.ts), nodes.phases[:, None]
    on_guard = np.concatenate([shots.resumed[:, None], solution.on_guard[:, 1:]], 1)
    phases = (starts + offsets) % 1

    logs = logs_of(solution).values()
    events = [(starts + _offsets(nodes, shots, log.ts))[genuine(shots, log)] % 1 for log in logs]
    # The edges of a strip are not in the log.
    events.append(phases[:, 1:][on_guard[:, 1:] != on_guard[:, :-1]])
    once = np.concatenate([*events, nodes.phases % 1] if unknown_past else events)
    gap = clearance(phases, np.concatenate([once - 1, once, once + 1]))

    score = np.minimum(gap, CLEAR / len(starts))
    score = np.where(on_guard, ON_GUARD * score, score)
    part = 1 if len(starts) == 1 else NEAR_PART
    usable = (solution.ts < solution.stats.t[:, None]) & (offsets < part * nodes.shares[:, None])
    # A constraint may be written for the arc of the guess alone, such as the energy of a flight.
    change = abs(shots.normals[0]) @ np.ptp(finite(solution.xs), (0, 1))
    same = (abs(shots.levels[0] - shots.levels[0, :1]) <= SAME_LEVEL * change).all(1)
    return np.where(usable & (same[None] | (np.arange(len(starts)) > 0)[:, None]), score, -1)


def is_crowded(scores: np.ndarray) -> bool:
    """Whether an event has come near any node."""
    return bool(np.any(scores[:, 0] < CROWDED * scores.max(1)))


def placed(nodes: Nodes, shots: Shot, scores: np.ndarray) -> Nodes:
    """Each node moved along its segment to the first of the best rows."""
    solution = shots.solution
    rows = (np.arange(len(scores)), scores.argmax(1))
    phases = nodes.phases + _offsets(nodes, shots, solution.ts)[rows]
    # With a symmetry, a period later is another point.
    phases = phases if nodes.turns else phases - np.floor(phases[0])
    return nodes._replace(
        xs=solution.xs[rows], modes=np.asarray(solution.modes[rows]), phases=phases
    )


def retimed(nodes: Nodes, shots: Shot, drift: Drift) -> Nodes:
    """`nodes` with each segment ending where its overlong run comes closest to the next node."""
    solution = shots.solution
    offsets = _offsets(nodes, shots, solution.ts)
    lateness = abs(offsets / nodes.shares[:, None] - 1)
    xs, turned = (shots.images or solution).xs, shots.segment.turns[:, None] > 0
    misses = finite(drift.without(xs - np.roll(nodes.xs, -1, 0)[:, None]), np.inf)
    misses = np.where(drift.leading, 0, misses)
    # A state that only drifts away would favour an early return, so it does not count.
    inside = (lateness <= RETURN_WINDOW) & (solution.ts < solution.stats.t[:, None])
    scale = finite(abs(misses)).max(1, keepdims=True)
    parts = finite(abs(misses) / scale)
    returning = np.where(inside[:, :, None], parts, 1).min(1, keepdims=True) < RETURNS
    # In a sum of magnitudes, the states that return together outvote one that passes by chance.
    distance = np.where(returning, parts, 0).sum(2)
    wrong_mode = (solution.modes != np.roll(nodes.modes, -1)[:, None]) & ~turned
    cost = np.where(wrong_mode, WRONG_MODE + distance, distance) + LATENESS * lateness
    rows = (np.arange(len(cost)), np.where(inside, cost, np.inf).argmin(1))
    shares = np.where(inside.any(1), offsets[rows], nodes.shares)
    phases = nodes.phases[0] + (np.cumsum(shares) - shares) / shares.sum()
    return nodes._replace(phases=phases, period=nodes.period * shares.sum())


def laps(nodes: Nodes, shots: Shot, fit: OrbitFit, tolerance: Numeric) -> int:
    """How many times the closed segments go round one shorter orbit, which may be symmetric."""
    solution, scale = shots.solution, fit.scale
    xs = fit.drift.without(solution.xs - solution.xs[:1, :1]) / scale
    counts = np.arange(1, MOST_LAPS + 1, dtype=scale.dtype)
    starts = nodes.phases - nodes.phases[0]
    segment = np.searchsorted(starts, 1 / counts, side="right") - 1
    place = (1 / counts - starts[segment]) * nodes.period / shots.segment.h[segment]
    rows = (solution.ts < solution.stats.t[:, None]).sum(1)
    row = np.clip(np.round(place), 1, rows[segment].astype(scale.dtype) - 1)
    index = row.astype(segment.dtype)

    def miss(xs: np.ndarray) -> np.ndarray:
        before, here, after = (xs[segment, index + i] for i in (-1, 0, 1))
        return abs(here + (place - row)[:, None] * (after - before) / 2).max(1)

    # A chord misses the arc by less than the second difference, and the node's own arc is smooth.
    first = xs[0, :3]
    allowed = 2 * abs(first[0] - 2 * first[1] + first[2]).max() + tolerance**0.5
    returns = (miss(xs) <= allowed) & (solution.modes[segment, index] == nodes.modes[0])
    if shots.images is not None:
        returns |= (
            miss(fit.drift.without(shots.images.once - solution.xs[:1, :1]) / scale) <= allowed
        )
    # It must have been away, and not just be slow.
    away = abs(xs).max(2) > 8 * allowed
    phases = starts[:, None] + _offsets(nodes, shots, solution.ts)
    returns &= 1 / counts > np.where(away, phases, np.inf).min()
    return int(counts[returns].max(initial=1))
