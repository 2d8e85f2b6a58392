"""The words for each result code."""

from collections.abc import Sequence

import numpy as np

from .._model.outcomes import REQUIREMENTS, Result

_MESSAGES = {
    Result.SUCCESS: "Reached t = {t}.",
    Result.TERMINATED: "Ended by {edge} at t = {t}.",
    Result.LEFT_DOMAIN: "The state left the domain of mode {mode} at t = {t}, where no edge "
    "fires. Add an edge there, or enlarge the domain.",
    Result.NONFINITE: "The state became non-finite after t = {t} in mode {mode}{near}. Check that "
    "the field, guards and resets are finite there, or take a smaller h.",
    Result.ENDLESS_JUMPS: "An endless chain of jumps on {edge} at t = {t} in mode {mode} is "
    "neither sliding nor Zeno. Check that the state starts where the guard is negative, that "
    "the reset leaves the guard negative or falling, and that no two guards conflict. If the "
    "state should pass through the guard, give each side its own mode.",
    Result.MAX_EVENTS: "The budget of events ran out at t = {t} in mode {mode}{near}. Raise "
    "max_events, or take a smaller h if the model really switches this often.",
    Result.MAX_STEPS: "The steps ran out at t = {t}, before t1. Raise steps, or h.",
}


def describe(
    mode_names: Sequence[str],
    edge_names: Sequence[str],
    result: np.ndarray,
    *details: np.ndarray,
) -> str:
    """The message for one run, or for the first failure in a batch.

    `details` are the time, the mode, and the two edges to blame.
    """
    if result.ndim > 0:
        failed = np.argwhere(result > Result.TERMINATED)
        if len(failed) == 0:
            return "All runs are ok."
        index = tuple(int(i) for i in failed[0])
        member = [np.broadcast_to(value, result.shape)[index] for value in (result, *details)]
        first = describe(mode_names, edge_names, *member)
        return f"{len(failed)} of {result.size} runs failed. Member {list(index)}: {first}"

    t, mode, *edges = details
    if result == Result.INVALID_INPUT:
        return f"Invalid input: {list(REQUIREMENTS.values())[int(edges[0])]}."
    names = [repr(edge_names[e]) for e in dict.fromkeys(map(int, edges)) if e >= 0]
    edge = ("edges " if len(names) > 1 else "edge ") + " and ".join(names)
    return _MESSAGES[Result(int(result))].format(
        t=f"{float(t):.10g}",
        mode=repr(mode_names[int(mode)]),
        edge=edge,
        near=f", at {edge}" if names else "",
    )
