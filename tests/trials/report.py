"""The table of trials, and the description of one member."""

import collections
import textwrap

import numpy as np

from .known import KnownFailure, sort_faults
from .references import Inputs
from .verdicts import Judgement, Verdict
from .workers import Row

HEADINGS = {
    Verdict.RIGHT: "right",
    Verdict.WARNED: "warn",
    Verdict.FAILED: "fail",
    Verdict.FALSE_ALARM: "alarm",
    Verdict.SILENT: "silent",
    Verdict.UNJUDGED: "n/j",
}
LEGEND = (
    "warn: warned, fail: failed, alarm: falsely alarmed, silent: silently wrong, n/j: not judged"
)
MOST_SHOWN = 5  # The new faults that are named for each trial.


def table(rows: list[Row], entries: list[KnownFailure]) -> str:
    width = max(len(row.name) for row in rows)

    def line(name, count, value, gradient, end):
        value, gradient = ("".join(f"{cell:>7}" for cell in cells) for cells in (value, gradient))
        return f"{name:<{width}} {count:>7} |{value} |{gradient} | {end}".rstrip()

    def counts(members):
        values = collections.Counter(judgement.value for _, judgement in members)
        gradients = collections.Counter(judgement.gradient for _, judgement in members)
        return ([part[verdict] or "." for verdict in HEADINGS] for part in (values, gradients))

    blank = [""] * (len(HEADINGS) - 1)
    lines = [
        line("", "", ["value", *blank], ["grad", *blank], ""),
        line("trial", "members", HEADINGS.values(), HEADINGS.values(), "CPU s"),
    ]
    for row in rows:
        faults = sort_faults(row.name, row.members, entries)
        notes = [f"{faults.known} known"] * bool(faults.known)
        notes += [f"{len(faults.new)} NEW"] * bool(faults.new) + ["given up"] * row.given_up
        end = f"{row.seconds:5.0f}  {', '.join(notes)}"
        lines.append(line(row.name, len(row.members), *counts(row.members), end))
    members = [member for row in rows for member in row.members]
    seconds = sum(row.seconds for row in rows)
    lines.append(line("all", len(members), *counts(members), f"{seconds:5.0f}"))
    return "\n".join([*lines, LEGEND])


def conclusion(rows: list[Row], entries: list[KnownFailure], size: str) -> tuple[str, bool]:
    """What needs attention, and whether the trials pass.

    A listed failure that did not show is reported at full size. It does not fail the run, since a
    rare one can be absent by chance.
    """
    lines, passed = [], True
    for row in rows:
        faults = sort_faults(row.name, row.members, entries)
        passed &= not faults.new
        lines += [f"NEW {summary(row.name, *member)}" for member in faults.new[:MOST_SHOWN]]
        if size == "full":
            lines += [f"NOT SEEN {row.name}: {entry.cause}" for entry in faults.absent]
    return "\n".join(lines), passed


def summary(trial: str, member: str, judgement: Judgement) -> str:
    reasons = f" ({', '.join(judgement.reasons)})" if judgement.reasons else ""
    verdicts = f"value {judgement.value.value}, gradient {judgement.gradient.value}"
    return f"{trial}, member {member}: {verdicts}{reasons}"


def described(trial: str, member: str, judgement: Judgement) -> str:
    return f"{summary(trial, member, judgement)}\n{textwrap.indent(judgement.detail, '  ')}".strip()


def literal(inputs: Inputs) -> str:
    """`inputs` as Python source, with every digit."""
    return repr({name: np.asarray(value).tolist() for name, value in inputs.items()})
