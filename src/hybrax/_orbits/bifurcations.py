"""Finds the bifurcations between two neighbouring points of a branch.

The moduli of the multipliers, in order of size, are continuous along the branch. So a bifurcation
is a root of one of them less 1, and the multiplier there tells its kind.
"""

import functools
from collections.abc import Callable

import numpy as np

from .corrector import Corrected, Corrector

MOST_PROBES = 40
# At a root the modulus is this close to 1, or else it has leapt over the circle.
ON_THE_CIRCLE = 1e-2


def bifurcations(
    corrector: Corrector, a: Corrected, b: Corrected, length: float
) -> list[tuple[str, Corrected]] | None:
    """The kinds and points of those from `a` to `b`, or None if the step is too long to tell.

    `b` is `length` along the tangent of `a`.
    """
    turns = a.tangent[-1] * b.tangent[-1] < 0
    # The multipliers of a conservative system stay on the circle, and only their errors cross it.
    noise = corrector.tolerance**0.5 / 10
    first, last = a.floquet.ranked - 1, b.floquet.ranked - 1
    crossing = ((first > 0) != (last > 0)) & (np.maximum(abs(first), abs(last)) > noise)
    ranks = np.flatnonzero(crossing).tolist()
    found: list[tuple[float, str, Corrected]] = []

    while ranks:
        rank = ranks.pop(0)
        place, point = root(corrector, a, b, length, functools.partial(_outside, rank))
        moduli = point.floquet.moduli
        multiplier = point.floquet.multipliers[np.argsort(moduli, kind="stable")[rank]]
        if abs(abs(multiplier) - 1) > ON_THE_CIRCLE:
            return None
        if abs(multiplier.imag) > noise:
            kind, ranks = "Neimark-Sacker", ranks[1:]  # Its conjugate has the next rank.
        elif multiplier.real < 0:
            kind = "period doubling"
        else:
            kind = "fold" if turns else "branch point"
        # Symmetry can make a multiplier double.
        if not any(
            kind == same and abs(place - there) <= noise * length for there, same, _ in found
        ):
            found.append((place, kind, point))

    if turns and not any(kind == "fold" for _, kind, _ in found):
        # A multiplier touches +1 where a branch turns back through another, as at a pitchfork.
        # In a conservative system it may also have reached +1 along the circle.
        place, point = root(corrector, a, b, length, lambda point: point.tangent[-1])
        nearest = abs(point.floquet.multipliers[~point.floquet.trivial] - 1).min(initial=np.inf)
        if nearest > ON_THE_CIRCLE**0.5:
            return None
        found.append((place, "branch point", point))
    return [(kind, point) for _, kind, point in sorted(found, key=lambda entry: entry[0])]


def _outside(rank: int, point: Corrected) -> float:
    """How far the multiplier of this `rank` is outside the unit circle."""
    return point.floquet.ranked[rank] - 1


def root(
    corrector: Corrector,
    a: Corrected,
    b: Corrected,
    length: float,
    test: Callable[[Corrected], float],
    onto: float | None = None,
) -> tuple[float, Corrected]:
    """Where `test` changes sign, by the Illinois variant of regula falsi.

    With `onto`, the last parameter keeps that value.
    """
    enough = corrector.tolerance / 100
    (s0, f0), (s1, f1) = (0.0, test(a)), (length, test(b))
    best = min((0.0, a), (length, b), key=lambda pair: abs(test(pair[1])))
    for _ in range(MOST_PROBES):
        if abs(test(best[1])) <= enough or abs(s1 - s0) <= enough * length:
            break
        s = float((s0 * f1 - s1 * f0) / (f1 - f0))
        point = corrector.step(a, s, onto)
        if not isinstance(point, Corrected):  # As happens very near a branch point.
            break
        f = test(point)
        best = (s, point) if abs(f) < abs(test(best[1])) else best
        s0, f0 = (s1, f1) if (f > 0) != (f1 > 0) else (s0, f0 / 2)
        s1, f1 = s, f
    return best
