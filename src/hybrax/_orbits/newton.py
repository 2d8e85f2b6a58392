"""Newton's method on the shooting equations.

A search for one orbit and the corrector of a branch share its step, `inverse`, and its test,
`has_closed`. A search starts far away, so it adds weights and a line search.
"""

from typing import NamedTuple

import numpy as np

from .._jax.arrays import epsilon
from .._shooting.driver import Numeric
from .segment import Shot, finite
from .shooting import Nodes, OrbitFit, OrbitProblem

# A singular value under this many tolerances belongs to a family of orbits, and is left alone.
FAMILY = 4
# A step changes the logarithm of the period by at most this, and a state by its range and size.
LARGEST_STRETCH = 0.25
# How much dearer the period is than a state, and that than a state with far to go.
BIAS = 10
# No singular value above this is put down to the defects.
LARGEST_BLUR = 0.02
# An orbit has collapsed at this part of its guess's range. With events it may be far smaller, as a
# converter's ripple is. A weakly damped spiral looks more like a family the further it shrinks.
SMALLEST, SMALLEST_WITH_EVENTS, SMALLEST_IN_FAMILY = 1e-3, 1e-6, 0.1


class Iterate(NamedTuple):
    """Nodes with their runs, and the pseudo-inverse of their shooting matrix."""

    nodes: Nodes
    fit: OrbitFit
    shots: Shot
    inverse: np.ndarray


def inverse(matrix: np.ndarray, held: list[np.ndarray], tolerance: Numeric) -> np.ndarray:
    """The pseudo-inverse of `matrix`, for steps across the orthonormal directions `held`.

    It is blind to the directions of a family.
    """
    matrix = finite(matrix)
    for direction in held:
        matrix = matrix - (matrix @ direction)[:, None] * direction[None]
    left, values, right = np.linalg.svd(finite(matrix), full_matrices=False)
    kept = values > FAMILY * tolerance
    return right.T @ (np.where(kept, 1 / values, 0)[:, None] * left.T)


def along_flow(fit: OrbitFit, units: np.ndarray) -> np.ndarray:
    """The motion of the first node, with the unknowns in `units`. Holding it fixes the phase."""
    along = fit.heading / fit.scale / units[: len(fit.scale)]
    return np.pad(finite(along / np.linalg.norm(along)), (0, len(units) - len(along)))


def has_closed(fit: OrbitFit, previous: float, tolerance: Numeric, roundings: int) -> bool:
    """Whether to stop, after a step from the residual `previous`.

    Within the tolerance it goes on for as long as each step gains a factor of four, until the
    residual is as small as so many `roundings`.
    """
    residual = fit.residual
    exact = residual <= roundings * epsilon(fit.scale)
    return bool(residual <= tolerance and (exact or residual > previous / 4))


def linearised(problem: OrbitProblem, nodes: Nodes, fit: OrbitFit, shots: Shot) -> Iterate:
    """The linearised equations at `nodes`.

    Of all the steps that solve them, the inverse takes the cheapest. Shrinking the period removes
    any defect, so that is made dear. A state that has far to go is made cheap, and so has little
    say in the phase.
    """
    response = abs(np.diagonal(fit.jacobians, 0, 1, 2) - 1).sum(0)
    to_go = np.minimum(finite(abs(fit.defects).sum(0) / response), fit.size)
    # That estimate misses what other states contribute, so a large defect counts as well.
    missing = abs(fit.defects).max(0) / fit.scale
    rows = np.tile(1 + BIAS * (to_go / fit.scale + (BIAS * missing) ** 2), len(nodes.xs))
    columns = np.concatenate([rows, np.full_like(rows[:1], 1 / BIAS)])
    rows = np.concatenate([rows, np.full_like(fit.levels, rows.min())])
    matrix = fit.matrix(nodes, problem.forced) * columns[None] / rows[:, None]
    # Near a family, its singular value is of the order of the squared defect, and means nothing.
    blur = np.minimum(BIAS * ((fit.errors() / rows) ** 2).sum(), LARGEST_BLUR)
    tolerance = np.maximum(problem.tolerance, blur / FAMILY)
    held = [] if problem.forced else [along_flow(fit, columns)]
    weighted = inverse(matrix, held, tolerance) * columns[:, None] / rows[None]
    return Iterate(nodes, fit, shots, weighted)


def is_better(old: Iterate, new: OrbitFit) -> bool:
    """Whether the defects are smaller, or the step that the old matrix takes to remove them.

    The second is Deuflhard's natural test. It lets a step cut the corner of a narrow valley.
    """
    before, after = old.fit.errors(), old.fit.errors(new)
    smaller = np.linalg.norm(after) < np.linalg.norm(before)
    nearer = np.linalg.norm(old.inverse @ after) < 0.9 * np.linalg.norm(old.inverse @ before)
    nearer &= np.linalg.norm(after) < BIAS * np.linalg.norm(before)
    return new.completed and new.wrong_modes <= old.fit.wrong_modes and bool(smaller or nearer)


def full_step(best: Iterate) -> np.ndarray:
    """Newton's step, in the unknowns of the shooting matrix."""
    return -best.inverse @ best.fit.errors()


def allowed_fraction(best: Iterate) -> float:
    """The most of Newton's step that is worth trying."""
    fit, step = best.fit, abs(full_step(best))
    changes = step[:-1].reshape(fit.defects.shape).max(0) * fit.scale / (fit.scale + fit.size)
    return 1 / np.maximum(np.maximum(changes.max(), step[-1] / LARGEST_STRETCH), 1)


def stepped(best: Iterate, fraction: float) -> Nodes:
    """The nodes after a `fraction` of Newton's step."""
    shots = best.shots
    nodes = best.fit.moved(best.nodes, fraction * full_step(best))
    # A slide belongs to the modes on both its sides, and history decides between them.
    follows = shots.resumed & (np.roll(shots.segment.turns, 1) == 0)
    modes = np.where(follows, np.roll(shots.solution.modes[:, -1], 1), nodes.modes)
    return nodes._replace(modes=modes)


def has_collapsed(problem: OrbitProblem, best: Iterate, closed: bool) -> bool:
    """Whether the orbit has shrunk to a point."""
    fit, tolerance = best.fit, problem.tolerance
    constant = fit.extent <= tolerance**0.5 * fit.scale
    if problem.forced:
        # The response to a weak forcing may be small, and a guess that is at rest may be wrong.
        return closed and bool(constant.all())
    if np.any(best.shots.solution.events.count):
        least = SMALLEST_WITH_EVENTS
    else:
        least = SMALLEST_IN_FAMILY if closed and _is_in_family(problem, best) else SMALLEST
    # Steady travel repeats with any period.
    return bool(np.all(constant | (fit.extent <= least * fit.ranges) | fit.drift.carried))


def _is_in_family(problem: OrbitProblem, best: Iterate) -> bool:
    """Whether the shooting matrix is singular, or nearly so, beyond its phase and its drift."""
    fit, matrix = best.fit, best.fit.matrix(best.nodes, problem.forced)
    rank = np.trace(matrix @ best.inverse) + fit.drift.leading.sum()
    nearly = abs(best.inverse).max() * FAMILY * problem.tolerance > 0.01
    return bool(rank < fit.defects.size - 0.5 or nearly)
