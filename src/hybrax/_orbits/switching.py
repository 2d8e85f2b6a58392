"""Switches to the branches that are born at period doublings and branch points."""

import dataclasses
from collections.abc import Iterator

from .arclength import LAPS, Arclength, Crossing
from .branch import Branch
from .corrector import Corrected


def offspring(parent: Arclength, generations: int) -> Iterator[Branch]:
    """The branches born on `parent`, which has been followed, then those born on them, and so on.

    A branch that joins two bifurcations is followed from the first alone.
    """
    walks, coincide = [parent], parent.corrector.coincide
    met = [crossing.point for crossing in parent.crossings]
    for _ in range(generations):
        pending, walks = [(old, crossing) for old in walks for crossing in old.crossings], []
        reached: list[Corrected] = []
        for old, crossing in pending:
            laps = LAPS[crossing.bifurcation.kind]
            if any(coincide(crossing.point, point, laps) for point in reached):
                continue
            for new, origin in _departures(old, crossing):
                branch = new.leave(origin)
                yield branch
                reached += [c.point for c in new.crossings] + ([new.last] if new.last else [])
                new.crossings = [
                    c for c in new.crossings if not any(coincide(c.point, p) for p in met)
                ]
                met += [c.point for c in new.crossings]
                walks.append(new)
                if branch.reason == "closed":
                    break


def _departures(old: Arclength, crossing: Crossing) -> Iterator[tuple[Arclength, Corrected]]:
    """Each way out of a bifurcation. The two ways out of a doubling are one orbit, a lap apart."""
    kind, _, orbit = crossing.bifurcation
    corrector = dataclasses.replace(old.corrector, laps=LAPS[kind] * old.corrector.laps)
    origin = corrector.crossing(crossing.point, LAPS[kind], crossing.along)
    for sign in (1, -1) if LAPS[kind] == 1 else (1,):
        walk = Arclength(corrector, old.setup, old.course, origin.values, orbit)
        yield walk, origin.facing(sign * origin.tangent)
