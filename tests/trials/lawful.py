"""Judges a mechanism's run by the laws of contact, where there is no oracle for the motion."""

from collections.abc import Callable

import numpy as np

from hybrax._model.outcomes import VALUE_DOUBTS

from .judging import Status
from .oracles import laws
from .verdicts import Judgement, Verdict, classify, failure

# These doubts say that the model has several motions, or that its impact law gains energy. Each of
# those motions still obeys the laws, so they are no warning of one that does not.
ABOUT_THE_MODEL = ("order", "ambiguous", "energy")


def judge_by_laws(sol, record: Callable[[np.ndarray, np.ndarray], laws.Record]) -> Judgement:
    """The verdict on `sol`, of which `record(states, forces)` measures what the laws are about.

    Laws cannot show that a member is well posed, so a doubt counts as a warning. The exception is
    one that an impact gains energy, which the log of events can refute. No gradient is judged.
    """
    status = Status.of(sol)
    if not status.ok:
        return failure(status.result_name())._replace(gradient=Verdict.UNJUDGED)
    forces = np.asarray(sol.forces)
    broken = laws.broken(record(np.asarray(sol.xs), forces))
    doubts = status.raised(VALUE_DOUBTS)
    excused = {"gains energy"} if "energy" in doubts else set()
    if set(broken) - excused:
        doubts = tuple(kind for kind in doubts if kind not in ABOUT_THE_MODEL)
    refuted = doubts == ("energy",) and not _may_have_gained(sol.events, record, forces)
    value = classify(ok=True, doubted=bool(doubts), correct=not broken, well_posed=refuted)
    detail = "".join(f"{law}, by {share:.2g} of its size\n" for law, share in broken.items())
    return Judgement(value, Verdict.UNJUDGED, (*doubts, *broken), detail)


def _may_have_gained(events, record, forces) -> bool:
    count = int(events.count)
    if count > len(events.ts):
        return True
    before, after = (
        record(np.asarray(xs)[:count], forces).energy for xs in (events.before, events.after)
    )
    return bool(np.any(after > before))
