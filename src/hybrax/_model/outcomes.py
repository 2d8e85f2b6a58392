"""The codes by which an execution reports what happened."""

import enum


class Result(enum.IntEnum):
    """How a run ended. The first two are `ok`; the rest are failures."""

    SUCCESS = 0
    TERMINATED = 1
    LEFT_DOMAIN = 2
    NONFINITE = 3
    ENDLESS_JUMPS = 4
    MAX_EVENTS = 5
    MAX_STEPS = 6
    INVALID_INPUT = 7


class EventKind(enum.IntEnum):
    """What an entry of the event log records. Unused entries hold −1."""

    JUMP = 0
    SLIDE = 1
    REST = 2
    RELEASE = 3
