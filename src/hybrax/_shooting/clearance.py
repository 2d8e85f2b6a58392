"""How far a node is from the events of a run.

A node is a point at which one segment ends and the next begins. The end of a segment jumps when an
event moves across its node, so the equations of shooting are smooth only while every node is clear
of all events. How much clearance is enough is up to each tool.
"""

import numpy as np
from jaxtyping import Float


def clearance(
    ts: Float[np.ndarray, "*nodes"], events: Float[np.ndarray, " events"]
) -> Float[np.ndarray, "*nodes"]:
    """The time from each of `ts` to the nearest of `events`, which may be in any order.

    An event at infinity, as is an unused entry of a log, is near nothing.
    """
    marks = np.sort(np.concatenate([events, np.array([-np.inf, np.inf], events.dtype)]))
    after = np.clip(np.searchsorted(marks, ts), 1, len(marks) - 1)
    return np.minimum(marks[after] - ts, ts - marks[after - 1])
