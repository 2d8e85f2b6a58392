"""Tells the faults that `known_failures.toml` lists from new ones."""

import tomllib
from pathlib import Path
from typing import NamedTuple

from scipy.stats import binom

from .verdicts import FAULTS, Judgement, Verdict

FILE = Path(__file__).with_name("known_failures.toml")

# A listed failure has spread if chance would give so many members less often than this.
CHANCE = 1e-4


class KnownFailure(NamedTuple):
    """One entry of the file, for one trial. The file's header explains the fields."""

    trial: str
    cause: str
    value: tuple[Verdict, ...] = ()
    gradient: tuple[Verdict, ...] = ()
    reasons: tuple[str, ...] = ()
    share: float = 1.0

    def covers(self, judgement: Judgement) -> bool:
        return (
            (judgement.value in self.value or judgement.value not in FAULTS)
            and (judgement.gradient in self.gradient or judgement.gradient not in FAULTS)
            and set(judgement.reasons) <= set(self.reasons)
        )


class Sorted(NamedTuple):
    """The faulty members of one trial.

    Attributes:
        new: Those that no entry excuses. If an entry has spread, they include all of its members.
        known: The number of the others.
        absent: The entries that no member showed.
    """

    new: list[tuple[str, Judgement]]
    known: int
    absent: list[KnownFailure]


def read(text: str, names) -> list[KnownFailure]:
    """The entries in `text`. It is an error if one names a trial that is not in `names`."""
    entries = []
    for table in tomllib.loads(text).get("failure", []):
        trials = table.pop("trials")
        if unknown := [name for name in trials if name not in names]:
            raise ValueError(f"A known failure names trials that do not exist: {unknown}")
        for part in ("value", "gradient"):
            table[part] = tuple(map(Verdict, table.get(part, ())))
        table["cause"] = " ".join(table["cause"].split())
        entries += [KnownFailure(name, **table) for name in trials]
    return entries


def sort_faults(trial: str, members: list[tuple[str, Judgement]], entries) -> Sorted:
    faulty = [row for row in members if row[1].value in FAULTS or row[1].gradient in FAULTS]
    excused, absent = set(), []
    for entry in entries:
        if entry.trial != trial:
            continue
        shown = [i for i, (_, judgement) in enumerate(faulty) if entry.covers(judgement)]
        if not shown:
            absent.append(entry)
        # Member 0 may have been chosen to show the fault, so it comes on top of chance.
        elif len(shown) <= 1 + binom.isf(CHANCE, len(members), entry.share):
            excused.update(shown)
    return Sorted([row for i, row in enumerate(faulty) if i not in excused], len(excused), absent)
