"""The words for each result code."""

import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._model.outcomes import LAWS, MOST_ACTIVE, REQUIREMENTS, SWITCH_DOUBTS, Result

_MESSAGES = {
    Result.SUCCESS: "Reached t = {t}.",
    Result.TERMINATED: "Ended by {edge} at t = {t}.",
    Result.LEFT_DOMAIN: "The state left the domain of mode {mode} at t = {t}, where no edge "
    "fires. Add an edge there, or enlarge the domain.",
    Result.NONFINITE: "The state became non-finite after t = {t} in mode {mode}{near}. Check that "
    "the field, guards and resets are finite there, or take a smaller h.",
    Result.ENDLESS_JUMPS: "An endless chain of jumps on {edge} at t = {t} in mode {mode} is "
    "neither sliding nor Zeno. Check that the state starts where the guard is negative, that "
    "the reset leaves the guard negative or falling, and that no two guards conflict.{remedy}",
    Result.MAX_EVENTS: "The budget of events ran out at t = {t} in mode {mode}{near}. Raise "
    "max_events, or take a smaller h if the model really switches this often.",
    Result.MAX_STEPS: "The steps ran out at t = {t}, before t1. Raise steps, or h.",
    Result.STEP_UNDERFLOW: "No step that the dtype can resolve meets the tolerance at t = {t} in "
    "mode {mode}. The solution may blow up there, or the field may be singular. If not, loosen "
    "rtol or atol.",
    Result.MAX_ACTIVE: f"More than {MOST_ACTIVE} guards hold the state at t = {{t}}. Run parts "
    "that do not interact as a batch, with vmap.",
    Result.NEGATIVE_GAP: "The gap of {contact} is negative at t = {t}, by {violations[0]:.3g}. "
    "Move the start by that much, so that no gap is negative, and check that the gap is "
    "continuous.",
    Result.BROKEN_CONSTRAINT: "A constraint is broken at t = {t}: the largest is off by "
    "{violations[1]:.3g}, and the largest rate by {violations[2]:.3g}. Start with positions and "
    "speeds that keep both at zero.",
    Result.PAINLEVE: "At t = {t}, no forces or impulses obey the gaps, the constraints and "
    "Coulomb's law. The mechanism is crushed: check whether moving surfaces leave it any room, "
    "and that it has no body under one that is a million times heavier, or 500 times in float32.",
    Result.SINGULAR_MASS: "The mass matrix ∂²L/∂v² is singular or not positive at t = {t}. Give "
    "every coordinate some inertia, or choose coordinates that are regular there.",
}
_REMEDIES = {
    "At": " To fire once at a given time, write the guard as At(times) or Every(period).",
    "When": " To fire once and let the state pass through, write the guard as When(condition).",
}
# What differs when the steps are chosen.
_CHOSEN = {
    Result.MAX_STEPS: "The run took too many steps, and ended at t = {t}. Loosen rtol, split the "
    "run, or if t1 is infinite check that an edge ends it.",
}
_STALLED = (
    "The run makes no progress at t = {t} in mode {mode}: its steps hardly move the state, and it "
    "would take too many steps to reach t1."
)
_CHATTER = (
    " The field may jump back and forth where no switch was found, as v / norm(v) does at v = 0. "
    "Write such a jump with sign, or as a Contact. If a state is only rounding, give it an atol."
)
_STIFF = " The field looks stiff: use integrator=Kvaerno5()."


def member(tree: Any, flags: np.ndarray) -> tuple[Any, list[int]]:
    """The first member of a batch that is flagged, and its index."""
    index = np.argwhere(flags)[0].tolist()
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, flags.shape)[*index], tree), index


def switches_in_doubt(stats: Any) -> str:
    """The switches that are in doubt."""
    line, kind = divmod(-1 if stats._note is None else int(stats._note), len(SWITCH_DOUBTS))
    noted = [f"{stats._sources[line]} {SWITCH_DOUBTS[kind]}"] if line >= 0 else []
    if stats._suspect is not None and stats._suspect >= 0:
        noted.append(stats._remarks.suspects[int(stats._suspect)])
    return "; ".join([*stats._unhandled, *noted])


def law_broken(breach: int, edge_names: Sequence[str]) -> str:
    """The words for a breach of the audit, or none if its code is negative."""
    if breach < 0:
        return ""
    edge, law = divmod(breach, len(LAWS))
    name = repr(edge_names[edge]) if 0 <= edge < len(edge_names) else "a switch in its code"
    return LAWS[law].format(edge=name)


def describe(mode_names: Sequence[str], edge_names: Sequence[str], result: Any, stats: Any) -> str:
    """The message for one run, or for the first failure in a batch."""
    if result.ndim > 0:
        failed = result > Result.TERMINATED
        if not failed.any():
            return "All runs are ok."
        failure, index = member((result, stats), failed)
        first = describe(mode_names, edge_names, *failure)
        return f"{failed.sum()} of {result.size} runs failed. Member {index}: {first}"

    if result == Result.INVALID_INPUT:
        return f"Invalid input: {list(REQUIREMENTS.values())[int(stats.edge)]}."
    edges = dict.fromkeys(map(int, (stats.edge, stats._other_edge)))
    names = [repr(edge_names[e]) for e in edges if 0 <= e < len(edge_names)]
    if names and stats._index is not None and stats._index >= 0:
        names[0] += f" [{stats._index}]"
    edge = ("edges " if len(names) > 1 else "edge ") + " and ".join(names)
    meant = [stats._remedies[e] for e in edges if 0 <= e < len(stats._remedies)]
    text = (_MESSAGES | _CHOSEN if stats._chosen else _MESSAGES)[Result(int(result))]
    if stats._chosen:
        text = re.sub(r", or take a smaller h[^.]*", "", text)
    switches = switches_in_doubt(stats)
    stalled = result == Result.MAX_STEPS and bool(stats._stalled)
    if stalled:
        text = _STALLED + ("" if switches or stats.stiff else _CHATTER)
    if result > Result.TERMINATED:
        text += " Note that {switches}." if switches else _STIFF * bool(stats.stiff)
    return text.format(
        switches=switches,
        violations=[*map(float, stats._violations or [np.nan] * 3)],
        t=f"{float(stats.t):.10g}",
        mode=repr(mode_names[int(stats._mode)]),
        edge=edge,
        contact="".join(names[:1]),
        remedy="".join(text for name, text in _REMEDIES.items() if name in meant),
        near=f", at {edge}" if names else "",
    )
