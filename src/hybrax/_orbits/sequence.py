"""The sequence of events of an orbit, and the names of the ways in which it can change.

A change is named from two runs that lie just on either side of it. They agree up to some time, and
there one has a few more entries than the other, within a moment. With J for a jump or a crossing,
S for the start of a slide or a rest, and R for a release, all on one surface:

| Fewer | More  | Name              | What happens                                            |
|-------|-------|-------------------|---------------------------------------------------------|
|       | J, JJ | grazing           | An arc touches a guard                                  |
|       | SR    | grazing-sliding   | An arc touches a surface on which it can slide          |
| J     | SR    | crossing-sliding  | A crossing lands at the edge of the region that slides  |
| S     | JS    | switching-sliding | A slide starts at that edge, and is preceded by a cross |
|       | RS    | adding-sliding    | A slide touches that edge                               |

Any other change is a border collision, as is one in which two surfaces take part. The names follow
di Bernardo, Budd, Champneys and Kowalczyk, "Piecewise-smooth Dynamical Systems" (2008).
"""

import collections
import itertools
from typing import NamedTuple

import numpy as np

from .._model.outcomes import EventKind
from .._model.systems import HybridSystem
from .._model.triggers import At, Every
from .._shooting.driver import Numeric
from .._simulate.arguments import System, unrelaxed
from .node_placement import genuine
from .segment import Shot
from .shooting import Nodes

JUMP, SLIDE, REST, RELEASE = EventKind
GRAZING, BORDER_COLLISION = "grazing", "border collision"
# The kind of change, by the first entry of the side with fewer, if any, and of the side with more.
NAMES: dict[tuple[EventKind | None, ...], str] = {
    (None, JUMP): GRAZING,
    (None, SLIDE): "grazing-sliding",
    (JUMP, SLIDE): "crossing-sliding",
    (SLIDE, JUMP): "switching-sliding",
    (None, RELEASE): "adding-sliding",
}
KINDS = (*NAMES.values(), BORDER_COLLISION)


class Entry(NamedTuple):
    """An event at this `phase`, in periods after the first node.

    Its `surface` is the same for the edges that lead back and forth across one guard.
    """

    phase: float
    surface: tuple[str, int]
    kind: EventKind
    name: str
    is_switch: bool = False

    @property
    def label(self) -> tuple[tuple[str, int], EventKind]:
        """What happens, and where. A rest is a kind of slide."""
        return self.surface, SLIDE if self.kind == REST else self.kind


class Sequence(NamedTuple):
    """The `entries` of the edges, switches and contacts of an orbit, in order.

    They leave out what depends on the step or the past: the jumps that lead up to a rest, and the
    one by which a slide ends on its far side.
    """

    entries: tuple[Entry, ...]

    @staticmethod
    def of(system: System, nodes: Nodes, shots: Shot, tolerance: float) -> "Sequence":
        """That of the segments from `nodes`. Phases within `tolerance` are one instant."""
        solution, starts = shots.solution, nodes.phases - nodes.phases[0]
        events, switches, surfaces = solution.events, solution.switches, _surfaces(system)
        entries = []

        def phase(ts: Numeric, k: int, i: int) -> float:
            return float(starts[k] + (ts[k, i] - shots.segment.t[k]) / nodes.period)

        for k, i in np.argwhere(genuine(shots, events)).tolist():
            kind, edge = EventKind(int(events.kinds[k, i])), int(events.edges[k, i])
            first, is_clock = surfaces[edge] if surfaces else (edge, False)
            copy = 0 if is_clock or events.index is None else int(events.index[k, i])
            surface, name = (solution.edge_names[first], copy), repr(solution.edge_names[edge])
            entries.append(Entry(phase(events.ts, k, i), surface, kind, name))
        assert switches is not None
        for k, i in np.argwhere(genuine(shots, switches)).tolist():
            line, kind = (
                switches.sources[switches.sites[k, i]],
                EventKind(int(switches.kinds[k, i])),
            )
            surface = line, int(switches._numbers[k, i])
            entries.append(
                Entry(phase(switches.ts, k, i), surface, kind, f"the switch at {line}", True)
            )
        return Sequence(_essential(entries, tolerance))

    @property
    def counts(self) -> collections.Counter[tuple[EventKind, str]]:
        """How often each edge logs each kind of event. Beside a rest, its jumps count once."""
        own = [(entry.kind, entry.name) for entry in self.entries if not entry.is_switch]
        rests = any(kind == REST for kind, _ in own)
        once = {key for key in own if rests and key[0] == JUMP}
        return collections.Counter([*once, *(key for key in own if key not in once)])

    def matches(self, other: "Sequence") -> bool:
        """Whether it has the same entries in the same order, wherever the period starts."""
        ours, theirs = ([entry.label for entry in own.entries] for own in (self, other))
        return ours == theirs or any(ours[k:] + ours[:k] == theirs for k in range(len(ours)))

    def reorders(self, other: "Sequence") -> bool:
        """Whether it has the same entries, in any order."""
        return sorted(e.label for e in self.entries) == sorted(e.label for e in other.entries)


class Change(NamedTuple):
    """A change of sequence of some `kind`, and in `words` what the orbit does there."""

    kind: str
    words: str


def change(here: Sequence, beyond: Sequence, depths: tuple[float, float], gain: float) -> Change:
    """The change between two runs whose nodes are about these `depths` from it, on either side.

    Where an arc is tangent to a surface, its events are the root of the depth apart, and a single
    one amplifies by the inverse of that. Where it meets a corner, they are the depth itself apart,
    and the `gain` is about 1. The two are told apart half way, in orders of magnitude.
    """
    depth = max(depths)
    moment = 10 * depth**0.5
    pairs = zip(*((*own.entries, None) for own in (here, beyond)), strict=False)
    first = next(
        (
            min(entry.phase for entry in (a, b) if entry)
            for a, b in pairs
            if (a or b) and not (a and b and a.label == b.label and abs(a.phase - b.phase) < moment)
        ),
        np.inf,
    )
    near = [[e for e in own.entries if abs(e.phase - first) < moment] for own in (here, beyond)]
    lost, gained = near
    for end in (0, -1):
        while lost and gained and lost[end].label == gained[end].label:
            lost, gained = (own[1:] if end == 0 else own[:-1] for own in (lost, gained))
    phases = [entry.phase for entry in lost + gained]
    if not phases:
        return Change(BORDER_COLLISION, "changes the bounces by which it comes to rest")
    # Of the entries that both have, those within the vanishing arc or at its ends take part.
    reach = np.ptp(phases) + 100 * depth
    fewer, more = sorted(
        ([e for e in own if min(phases) - reach <= e.phase <= max(phases) + reach] for own in near),
        key=len,
    )
    kinds = [own[0].label[1] if own else None for own in (fewer, more)]
    kind = NAMES.get((kinds[0], kinds[1]), BORDER_COLLISION)
    if len({entry.surface for entry in fewer + more}) > 1:
        kind = BORDER_COLLISION
    tangent = gain > depth**-0.25 or np.ptp(phases) > depths[len(gained) > len(lost)] ** 0.75
    if not (fewer or tangent):
        kind = BORDER_COLLISION  # The orbit meets a corner of one guard, as of a sawtooth.
    return Change(kind, _in_words(lost, gained))


def _in_words(lost: list[Entry], gained: list[Entry]) -> str:
    before, after = (collections.Counter((e.kind, e.name) for e in own) for own in (lost, gained))
    differences = {"gains": after - before, "loses": before - after}
    changes = [
        f"{verb} a {kind.name.lower()} on {name}"
        for verb, entries in differences.items()
        for kind, name in entries
    ]
    names = " and ".join(dict.fromkeys(entry.name for entry in lost))
    return " and ".join(changes) or f"meets {names} at once"


def _surfaces(system: System) -> list[tuple[int, bool]]:
    """For each edge, the first of it and those that lead back, and whether it is a clock."""
    base = unrelaxed(system)
    edges = base.edges if isinstance(base, HybridSystem) else ()
    ends: list[tuple[str | None, ...]] = [(edge.source, edge.target) for edge in edges]
    return [
        (
            min(number, ends.index((b, a))) if a != b and (b, a) in ends else number,
            isinstance(edges[number].guard, At | Every),
        )
        for number, (a, b) in enumerate(ends)
    ]


def _essential(entries: list[Entry], tolerance: float) -> tuple[Entry, ...]:
    """`entries` in order, with those of one instant by surface, less the ones that tell nothing."""
    instants: list[list[Entry]] = []
    for entry in sorted(entries, key=lambda entry: entry.phase):
        if not instants or entry.phase - instants[-1][-1].phase > tolerance:
            instants.append([])
        if entry.kind != JUMP or (entry.surface, RELEASE) not in [e.label for e in instants[-1]]:
            instants[-1].append(entry)
    kept: list[list[Entry]] = []
    while instants:
        last = instants.pop()
        kept.append(_without_clatter(instants, last, 10 * tolerance**0.5))
    ordered = (sorted(instant, key=lambda entry: entry.surface) for instant in reversed(kept))
    return tuple(itertools.chain(*ordered))


def _without_clatter(earlier: list[list[Entry]], last: list[Entry], moment: float) -> list[Entry]:
    """The instant `last`. If it ends a Zeno sequence, that is cut from the `earlier` instants, all
    but its first impact, and a rest on each of its surfaces stands for it.

    Several contacts may take turns in one, and then each is struck within a `moment` of its end.
    """
    rests = {entry.surface: entry for entry in last if entry.kind == REST}
    if not rests:
        return last
    for instant in itertools.takewhile(
        lambda own: last[0].phase - own[0].phase < moment, earlier[::-1]
    ):
        rests |= {entry.surface: entry for entry in instant if entry.kind == REST}
    own = [k for k, instant in enumerate(earlier) if any(e.surface in rests for e in instant)]
    first = len(earlier)
    while own and any(e.kind == JUMP and e.surface in rests for e in earlier[own[-1]]):
        first = own.pop()
    if first == len(earlier):
        return last
    del earlier[first + 1 :]
    return [entry._replace(phase=last[0].phase) for entry in rests.values()]
