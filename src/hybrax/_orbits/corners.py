"""Takes a branch round the corner at which its sequence of events changes.

Every run finds its own events, so the shooting equations hold on both sides. They are continuous
there if the new event starts from nothing, but their derivative jumps, and beside a grazing impact
it grows without bound, as a square root's does. So the corner is found by bisection on the
sequence, and the branch leaves it along the tangent that the equations have on the far side. Of the
two ways along that, only one has orbits with the new sequence.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .corrector import OTHER, SAME, Corrected, Corrector, Trial, rescaled
from .sequence import Change, change

# A corner is located to this share of the tolerance, which is about the error of a run.
FINEST = 1e-3
# Bisection takes some 25 probes. Six in a row fall short of the corner once in 64 by chance.
MOST_PROBES, STREAK = 100, 6
# The runs that show what lies beyond are at up to so many depths, each ten times the last.
DEPTHS = 4
# The lengths to try for the first step beyond it, in roots of the tolerance. A longer one may pass
# a fold. After a shorter one a grazing orbit penetrates by its square, which is near the error.
DEPARTURES = (1, 0.1, 10)


class Corner(NamedTuple):
    """The last orbit `inside` a sequence, runs just `outside` it, and the `depths` of both."""

    inside: Corrected
    outside: Trial
    depths: tuple[float, float]

    @property
    def change(self) -> Change:
        """What happens between the two."""
        gain = max(self.inside.gain, self.outside.gain)
        return change(self.inside.sequence, self.outside.sequence, self.depths, gain)


def located(
    corrector: Corrector,
    inside: Corrected,
    length: float,
    outside: Trial | None = None,
    onto: float | None = None,
    finest: float | None = None,
) -> Corner | None:
    """The corner within `length` along the tangent of `inside`, unless no other sequence is met.

    `outside` are runs that are known to have one. With `onto`, the last parameter keeps that value.
    It is located to the `finest` length, or by default as well as can be.
    """
    prober = dataclasses.replace(_sparing(corrector, inside), rule=SAME._replace(always=True))
    finest, streak = finest or FINEST * corrector.tolerance, 0
    for _ in range(MOST_PROBES):
        # Many steps in a row show that the last miss was the fault of a long prediction.
        length = length / 2 if streak < STREAK else 2 * length
        if length < finest / 2:
            break
        point = prober.step(inside, length, onto)
        inside, streak = (point, streak + 1) if isinstance(point, Corrected) else (inside, 0)
        outside = outside if streak else point or outside
        if streak > 2 * STREAK:
            return None
    # The last runs may be so near that only rounding decides their events and their derivatives,
    # or that two events count as simultaneous. So go out until the sequence has settled.
    depth, nearer = max(corrector.tolerance, 2 * finest), None
    for _ in range(DEPTHS):
        trial = corrector.moved(inside, depth * inside.tangent, onto)
        if nearer and trial.sequence.matches(nearer.sequence):
            outside = nearer
            break
        nearer, depth = None if trial.sequence.matches(inside.sequence) else trial, 10 * depth
    back = prober.step(inside, -2 * finest, onto)
    inside = back if isinstance(back, Corrected) else inside
    return None if outside is None else Corner(inside, outside, (2 * finest, depth / 10))


def beyond(corrector: Corrector, corner: Corner) -> Corrected | None:
    """An orbit with another sequence that is near the `corner`, heading away from it."""
    inside, outside, _ = corner
    tangent = rescaled(corrector.null(outside)[0], outside.fit, inside.fit)
    tangent = tangent if tangent @ inside.tangent > 0 else -tangent
    corrector, folded = _sparing(corrector, inside, outside), None
    for length in corrector.tolerance**0.5 * np.array(DEPARTURES):
        for heading in (tangent, -tangent):
            # The new branch may be tangent to the border, which the old one goes straight across.
            for push in length * np.array([0, length, 16 * length, 1 / 16, 1]):
                trial = corrector.moved(inside, length * heading + push * inside.tangent)
                if trial.fit.completed and not trial.sequence.matches(inside.sequence):
                    break
            point = corrector.correct(trial, heading[None], inside, OTHER)
            if isinstance(point, Corrected) and _distance(corrector, inside, point) <= 4 * length:
                if point.tangent[-1] * heading[-1] > 0:
                    return point
                folded = folded or point
    return folded


def from_the_simpler_side(corrector: Corrector, corner: Corner, point: Corrected) -> Corner:
    """The `corner`, as seen from the side with fewer events, where no square root blurs it.

    `point` is the orbit `beyond` it.
    """
    if len(corner.inside.sequence.entries) <= len(point.sequence.entries):
        return corner
    length = 2 * _distance(corrector, point, corner.inside)
    return located(corrector, point.facing(-point.tangent), length) or corner


def is_smooth(corrector: Corrector, corner: Corner) -> bool:
    """Whether two events that do not affect each other merely change their order there."""
    inside, outside, _ = corner
    jump = abs(corrector.matrix(inside) - corrector.matrix(outside)).max()
    return inside.sequence.reorders(outside.sequence) and jump <= corrector.tolerance**0.5


def _sparing(corrector: Corrector, *trials: Trial) -> Corrector:
    """`corrector` with no larger kernel than the `trials` needed.

    A run that needs one has yet other events, or an impact so slow that it might be a rest. It is
    not worth waiting for the compiler to learn which.
    """
    most = max(int(trial.shots.active.max()) for trial in trials)
    return dataclasses.replace(corrector, most_active=most)


def _distance(corrector: Corrector, a: Trial, b: Trial) -> float:
    return float(np.linalg.norm(corrector.offset(a, b)))
