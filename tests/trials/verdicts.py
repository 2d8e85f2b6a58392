"""The classes into which the value of a run, or its gradient, falls."""

import enum
from typing import NamedTuple


class Verdict(enum.Enum):
    RIGHT = "right"
    WARNED = "warned"
    FAILED = "failed"
    FALSE_ALARM = "falsely alarmed"
    SILENT = "silently wrong"
    UNJUDGED = "not judged"


FAULTS = (Verdict.FAILED, Verdict.FALSE_ALARM, Verdict.SILENT)


class Judgement(NamedTuple):
    """What became of one member.

    Attributes:
        value, gradient: The two verdicts.
        reasons: Short names for what went wrong: the `Result` of a failure, the kinds of doubt,
            or the laws that were broken. A known failure can be limited to some of them.
        detail: The numbers behind the verdicts, for a person to read.
    """

    value: Verdict
    gradient: Verdict
    reasons: tuple[str, ...] = ()
    detail: str = ""


def classify(*, ok: bool, doubted: bool, correct: bool | None, well_posed: bool = True) -> Verdict:
    """The class of one answer.

    Args:
        ok: Whether the run reached its end.
        doubted: Whether it reported a doubt that bears on this answer.
        correct: Whether the answer agrees with the reference, or None if there is none.
        well_posed: False if the oracle finds the member ill-conditioned. A doubt is then in order
            even if the answer happens to be right. It never excuses a wrong answer without one.
    """
    if not ok:
        return Verdict.FAILED
    if doubted:
        return Verdict.FALSE_ALARM if correct and well_posed else Verdict.WARNED
    if correct is None:
        return Verdict.UNJUDGED
    return Verdict.RIGHT if correct else Verdict.SILENT


def failure(reason: str, detail: str = "") -> Judgement:
    """A member whose run did not end, and so has neither a value nor a gradient."""
    return Judgement(Verdict.FAILED, Verdict.FAILED, (reason,), detail)
