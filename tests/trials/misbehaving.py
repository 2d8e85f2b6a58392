"""Trials that misbehave on purpose. The tests of the harness run them in a worker process."""

from unittest import mock

from . import registry
from .verdicts import Verdict


def _stall_or_raise(inputs):
    while inputs["stalls"]:
        pass
    raise RuntimeError("Planted.")


def load() -> dict[str, registry.Trial]:
    """These trials alone. The list of real ones is left as it was."""
    with mock.patch.object(registry, "TRIALS", {}) as trials:
        registry.family(
            "planted/seeded",
            lambda rng: {"stalls": 0},
            _stall_or_raise,
            small=2,
            first={"stalls": 1},
        )
        registry.listing(
            "planted/listed", lambda seed, size: [("sin", Verdict.RIGHT, Verdict.SILENT)]
        )
    return trials
