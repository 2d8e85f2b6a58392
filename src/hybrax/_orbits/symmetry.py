"""Orbits that close under a map S of the state, as a gait does once the legs are swapped.

The user gives S for states alone, and nothing says that it is a symmetry. So the run is followed
for one more period, which S must map onto the first. That also shows what S does to the modes.
"""

import collections

import numpy as np

from .._jax.arrays import is_traced
from .._shooting.driver import Steps
from .._shooting.joining import stacked, take
from . import newton
from .newton import Iterate
from .segment import Segment, Shot, shoot, shoot_each
from .shooting import Nodes, OrbitFit, OrbitProblem


def require_same(nodes: Nodes, symmetry: object) -> None:
    """Raises unless a `symmetry` is given just if the orbit with these `nodes` has one."""
    if not is_traced(nodes) and bool(nodes.turns) != (symmetry is not None):
        raise ValueError("Pass the same symmetry as for the orbit, or none if that had none.")


def following(earlier: Shot, like: Segment) -> Segment:
    """A segment as long as `like`, that goes on from the end of `earlier` with no turn."""
    solution = earlier.solution
    start = {"t": solution.ts[-1], "x": solution.xs[-1], "mode": solution.modes[-1]}
    return like._replace(**start, turns=0 * like.turns)


def next_period(problem: OrbitProblem, nodes: Nodes, shots: Shot) -> Steps[Shot]:
    """The segments that follow `shots`, each with its end turned."""
    runs = [take(shots, -1)]
    for k in range(len(nodes.xs)):
        segment = following(runs[-1], take(shots.segment, k))
        runs.append((yield from shoot(segment._replace(turns=nodes.turns))))
    return stacked(runs[1:])


def images_of_modes(shots: Shot, later: Shot) -> dict[int, int]:
    """The mode that S takes each to, from the rows of one period and of the next.

    A mode that only the first has is taken to be one of a pair that S swaps.
    """
    rows = (np.ravel(own.solution.modes).tolist() for own in (shots, later))
    # In a dict the last of equal keys wins, and rows beside an event may be out of step.
    pairs = [pair for pair, _ in collections.Counter(zip(*rows, strict=True)).most_common()][::-1]
    return dict(pairs) | {second: first for first, second in pairs}


def within_a_period(
    problem: OrbitProblem, closed: Iterate, modes: dict[int, int]
) -> Steps[Iterate]:
    """`closed`, turned until its first node is no more than a period after the guess."""
    nodes = closed.nodes
    periods = int(np.ceil(nodes.phases[0])) - 1
    if periods <= 0:
        return closed
    segments = closed.shots.segment
    turns = np.full_like(segments.turns, periods * nodes.turns)
    images = yield from shoot_each(segments._replace(duration=0 * segments.duration, turns=turns))
    nodes = nodes._replace(xs=np.asarray(images.end), phases=nodes.phases - periods)
    for _ in range(periods):
        nodes = nodes._replace(modes=np.array([modes.get(m, m) for m in nodes.modes], np.int32))
    shots = yield from shoot_each(nodes.segments(problem))
    fit = OrbitFit.of(problem, nodes, shots, closed.fit.ranges)
    return newton.linearised(problem, nodes, fit, shots)
