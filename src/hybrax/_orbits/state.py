"""The state of a search, and the legs that it asks to have run."""

import enum
from typing import NamedTuple

import jax
import numpy as np

from .arrays import Arr, library, take
from .node_placement import RETURN_WINDOW
from .section import Section
from .segment import Leg, Shot
from .shooting import Fit, Nodes, Shooting

SEED, TRIAL, RETURN, IMPROVE, SHIFT, REFINE, TAIL, HEAD, ADOPT, CHOOSE, DONE = range(11)

# The trial's step is out of tune with the period, so that no later grid point meets a clock edge.
DETUNING = 0.9871
# The shift of an autonomous orbit, in periods, is far from any simple fraction.
GOLDEN = 0.618034


class Reason(enum.IntEnum):
    """How a search ended."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    EQUILIBRIUM = 2
    ZERO_PERIOD = 3
    SIMULATION_FAILED = 4
    WRONG_MODE = 5
    NOT_PERIODIC = 6
    UNRESOLVED = 7


class Iterate(NamedTuple):
    """Nodes with their runs, and the pseudo-inverse of their shooting matrix."""

    nodes: Nodes
    fit: Fit
    runs: Shot
    inverse: Arr


class SearchState(NamedTuple):
    """The search between two runs of the legs from `nodes`."""

    stage: Arr
    nodes: Nodes
    passes: Arr  # Those that are left in SEED or TAIL.
    attempt: Arr
    iterations: Arr
    fraction: Arr  # The part of Newton's step that leads from `best` to `nodes`.
    seed: Nodes  # Where the next attempt starts.
    reach: Arr  # The range of each state near the guess.
    best: Iterate
    reason: Arr
    kept: Iterate  # The attempt that `reason` speaks of.
    error: Arr
    fine_jacobians: Arr
    section: Section
    tail: Shot
    head: Shot

    @staticmethod
    def new(nodes: Nodes, stage: int, shapes: Shot, reach: Arr) -> "SearchState":
        """The start of a search from `nodes`. `shapes` are those of a run."""
        xp, (count, n), dtype = library(nodes), nodes.xs.shape, nodes.xs.dtype
        run = jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), shapes)
        runs = jax.tree.map(lambda leaf: xp.zeros((count, *leaf.shape), leaf.dtype), shapes)
        zero, real, ones = xp.zeros((), np.int32), xp.zeros((), dtype), xp.ones(n, dtype)
        fit = Fit(nodes.xs, runs.jacobian, runs.velocity, zero, ones, ones, ones, zero > 0)
        best = Iterate(nodes, fit, runs, xp.zeros((count * n + 1, count * n), dtype))
        return SearchState(
            stage=zero + stage,
            nodes=nodes,
            passes=zero + (count - 1),
            attempt=zero,
            iterations=zero,
            fraction=real,
            seed=nodes,
            reach=reach * ones,
            best=best,
            reason=zero + int(Reason.NOT_CONVERGED),
            kept=best,
            error=real + np.nan,
            fine_jacobians=runs.jacobian,
            section=Section(zero, real, zero, zero, real),
            tail=run,
            head=run,
        )

    def legs(self, problem: Shooting) -> Leg:
        """What the stage needs run. The legs that it does not need have no duration."""
        xp, stage, legs = library(self), self.stage, self.nodes.legs(problem)
        t, duration, h = legs.t, legs.duration, legs.h
        t = xp.where(stage == SHIFT, t + (1 if problem.forced else GOLDEN) * self.nodes.period, t)
        h = xp.where(stage <= TRIAL, DETUNING * h, xp.where(stage == REFINE, h / 2, h))
        duration = xp.where(stage == RETURN, (1 + RETURN_WINDOW) * duration, duration)
        number = xp.arange(len(t), dtype=np.int32)
        duration = xp.where((stage == SEED) & (number < len(t) - 1), 0, duration)

        cut = (stage == TAIL) | (stage == HEAD)
        duration = xp.where(cut & (number > 0), 0, duration)
        return Leg(
            *(
                xp.concatenate([xp.where(cut, xp.where(stage == TAIL, a, b), c[0])[None], c[1:]])
                for a, b, c in zip(
                    *self.cut(legs), legs._replace(t=t, duration=duration, h=h), strict=True
                )
            )
        )

    def cut(self, legs: Leg) -> tuple[Leg, Leg]:
        """The tail and the head, which are the parts of a leg before and after the section.

        The tail keeps the grid of that leg, and so meets its events at the very same times.
        """
        leg, offset, tail = take(legs, self.section.leg), self.section.offset, self.tail
        rest = library(self).maximum(leg.duration - offset, 0)
        head = Leg(leg.t + offset, rest, leg.h, tail.end, tail.solution.modes[-1])
        return leg._replace(duration=offset), head
