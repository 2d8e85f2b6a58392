"""Newton's method on the shooting equations, with a line search."""

from typing import NamedTuple

import numpy as np

from .arrays import Arr, finite, library
from .segment import Shot
from .shooting import FAMILY, Fit, Nodes, Shooting, inverse
from .state import Iterate, Reason, SearchState

# A step changes the logarithm of the period by at most this, and a state by its range and size.
LARGEST_STRETCH = 0.25
SMALLEST_FRACTION = 1e-6
# How much dearer the period is than a state, and that than a state with far to go.
BIAS = 10
# No singular value above this is put down to the defects.
LARGEST_BLUR = 0.02
# An orbit has collapsed at this part of the guess's period...
SHORTEST = 1e-2
# ...or of its range. With events it may be far smaller than its guess, as a converter's ripple
# is. A weakly damped spiral looks more like a family of orbits the further it shrinks.
SMALLEST, SMALLEST_WITH_EVENTS, SMALLEST_IN_FAMILY = 1e-3, 1e-6, 0.1


class Verdict(NamedTuple):
    """Whether the best legs are `closed`, and any `reason` to give up."""

    closed: Arr
    reason: Arr


def assess(problem: Shooting, nodes: Nodes, runs: Shot, reach: Arr) -> Iterate:
    """The linearised equations at `nodes`.

    Of all the steps that solve them, the inverse takes the cheapest. Shrinking the period removes
    any defect, so that is made dear. A state that has far to go is made cheap, and so has little
    say in the phase.
    """
    xp, fit = library(nodes, runs), Fit.of(nodes, runs, reach)
    response = abs(xp.diagonal(fit.jacobians, 0, 1, 2) - 1).sum(0)
    to_go = xp.minimum(finite(abs(fit.defects).sum(0) / response), fit.size)
    # That estimate misses what other states contribute, so a large defect counts as well.
    missing = abs(fit.defects).max(0) / fit.scale
    rows = xp.tile(1 + BIAS * (to_go / fit.scale + (BIAS * missing) ** 2), len(nodes.xs))
    columns = xp.concatenate([rows, xp.full_like(rows[:1], 1 / BIAS)])
    matrix = fit.matrix(nodes, problem.forced) * columns[None] / rows[:, None]
    if not problem.forced:
        # The first node moves only across the flow, which fixes the phase.
        along = fit.velocities[-1] / fit.scale / rows[: len(fit.scale)]
        along = xp.pad(finite(along / xp.linalg.norm(along)), (0, len(columns) - len(along)))
        matrix -= (matrix @ along)[:, None] * along[None]
    # Near a family, its singular value is of the order of the squared defect, and means nothing.
    blur = xp.minimum(BIAS * ((fit.scaled(fit.defects) / rows) ** 2).sum(), LARGEST_BLUR)
    tolerance = xp.maximum(problem.tolerance, blur / FAMILY)
    weighted = inverse(matrix, tolerance) * columns[:, None] / rows[None]
    return Iterate(nodes, fit, runs, weighted)


def is_better(old: Iterate, new: Fit) -> Arr:
    """Whether the defects are smaller, or the step that the old matrix takes to remove them.

    The second is Deuflhard's natural test. It lets a step cut the corner of a narrow valley.
    """
    xp = library(old, new)
    before, after = old.fit.scaled(old.fit.defects), old.fit.scaled(new.defects)
    smaller = xp.linalg.norm(after) < xp.linalg.norm(before)
    nearer = xp.linalg.norm(old.inverse @ after) < 0.9 * xp.linalg.norm(old.inverse @ before)
    nearer &= xp.linalg.norm(after) < BIAS * xp.linalg.norm(before)
    sound = new.completed & (new.wrong_modes <= old.fit.wrong_modes)
    return ~old.fit.completed | (sound & (smaller | nearer))


def full_step(best: Iterate) -> Arr:
    """Newton's step, in the unknowns of the shooting matrix."""
    return -best.inverse @ best.fit.scaled(best.fit.defects)


def allowed_fraction(best: Iterate) -> Arr:
    """The most of Newton's step that is worth trying."""
    xp, fit, step = library(best), best.fit, abs(full_step(best))
    changes = step[:-1].reshape(fit.defects.shape).max(0) * fit.scale / (fit.scale + fit.size)
    return 1 / xp.maximum(xp.maximum(changes.max(), step[-1] / LARGEST_STRETCH), 1)


def stepped(best: Iterate, fraction: Arr) -> Nodes:
    """The nodes after a `fraction` of Newton's step."""
    xp, solution = library(best), best.runs.solution
    nodes = best.fit.moved(best.nodes, fraction * full_step(best))
    # A slide belongs to the modes on both its sides, and history decides between them.
    on_guard, modes = (xp.roll(rows[:, -1], 1) for rows in (solution.on_guard, solution.modes))
    return nodes._replace(modes=xp.where(on_guard, modes, nodes.modes))


def judge(
    problem: Shooting, state: SearchState, previous: Fit, crowded: Arr, period: Arr
) -> Verdict:
    """What to make of `state.best`, after `previous`. `period` is that of the guess."""
    xp, best, tolerance = library(state), state.best, problem.tolerance
    fit, residual = best.fit, best.fit.residual
    spent = (state.iterations >= problem.max_iterations) | (state.fraction < SMALLEST_FRACTION)
    # Within the tolerance, it goes on for as long as that pays.
    exact = residual <= 100 * float(np.finfo(fit.scale.dtype).eps)
    closed = (residual <= tolerance) & (exact | spent | (residual > previous.residual / 4))
    closed &= abs(full_step(best)).max() <= tolerance**0.5

    constant = fit.extent <= tolerance**0.5 * fit.scale
    if problem.forced:
        # The response to a weak forcing may be small, and a guess that is at rest may be wrong.
        still = constant.all() & closed
    else:
        matrix = fit.matrix(best.nodes, problem.forced)
        rank = xp.trace(matrix @ best.inverse)
        weak = (rank < len(matrix) - 0.5) | (abs(best.inverse).max() * FAMILY * tolerance > 0.01)
        least = xp.where(closed & weak, SMALLEST_IN_FAMILY * state.reach, SMALLEST * state.reach)
        eventful = (best.runs.solution.events.count > 0).any()
        least = xp.where(eventful, SMALLEST_WITH_EVENTS * state.reach, least)
        still = (constant | (fit.extent <= least)).all()

    failures = {
        Reason.SIMULATION_FAILED: ~fit.completed,
        Reason.EQUILIBRIUM: still,
        Reason.ZERO_PERIOD: best.nodes.period < SHORTEST * period,
        Reason.WRONG_MODE: (fit.wrong_modes > 0) & (closed | spent) & ~crowded,
        Reason.NOT_CONVERGED: spent & (crowded | ~closed),
    }
    reason = xp.zeros((), np.int32)
    for code, applies in reversed(failures.items()):
        reason = xp.where(applies, int(code), reason)
    return Verdict(closed, reason)
