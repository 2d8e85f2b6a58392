"""The doubts of a stepper: those that it has had, and those that the user has heard of."""

from dataclasses import replace
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.differentiated import is_differentiated
from .._jax.internals import unvmap_any
from .._jax.tree import Tree
from .._model.model import Index, Time
from .._model.outcomes import DERIVATIVE_DOUBTS, DOUBTS, VALUE_DOUBTS

# For kinds of `DOUBTS`, whether the run has that doubt, or which members of a batch do.
Flags: TypeAlias = dict[str, Array | np.ndarray]

TIMED = VALUE_DOUBTS + DERIVATIVE_DOUBTS
# "coarse" compares the error of a step with the largest size that a state has had. A state that
# leaves zero as tᵏ has no size yet, so its first steps look coarse however short they are.
# `simulate` judges at the end, but a stepper has none. It waits while the ratio keeps falling: with
# Euler that is k²/2n² after n steps, which is down to the limit of 2% by n = 5k and until then
# falls by over 2/5k a step. So this share of the last ratio allows for k up to 20.
FALLING = 0.98
# The ratio can also rise in a step, when another state leaves zero. This many in a row settle it.
PATIENCE = 3


class Record(Tree):
    """`times` says when each of `TIMED` arose, and `told` has an entry for each of `DOUBTS`.

    `error` is `Stats.error` after the last step, and `stalled` counts the steps in a row that were
    coarse and did not lower it. They are packed, since a scan pays for each array that it carries.
    """

    times: Float[Array, " timed"]
    told: Bool[Array, " kinds"]
    error: Float[Array, ""]
    stalled: Index

    @staticmethod
    def new(t: Time) -> "Record":
        """Before any step."""
        never, untold = jnp.full(len(TIMED), jnp.inf, t.dtype), jnp.zeros(len(DOUBTS), bool)
        return Record(never, untold, jnp.zeros((), t.dtype), jnp.int32(0))

    @property
    def doubts(self) -> dict[str, Time]:
        """As `Stats.doubts`."""
        return {kind: self.times[..., i] for i, kind in enumerate(TIMED)}

    def with_times(self, doubts: dict[str, Time]) -> "Record":
        """With the `doubts` of a further run, which has told of them itself."""
        times = jnp.minimum(self.times, jnp.stack([doubts[kind] for kind in TIMED]))
        return replace(self, times=lax.stop_gradient(times))

    def after(
        self, own: dict[str, Time], step_error: Array | None, flags: Flags, x: PyTree
    ) -> tuple["Record", Flags]:
        """The record after a step to `x`, and those of its `flags` to tell of now.

        `own` has the doubts of that step alone, and only those kinds that the model can have.
        """
        own, step_error, flags = *lax.stop_gradient((own, step_error)), dict(flags)
        # "coarse" is judged afresh from all the steps so far, and so can be withdrawn.
        times = self.doubts | {
            kind: t if kind == "coarse" else jnp.minimum(self.doubts[kind], t)
            for kind, t in own.items()
        }
        error, stalled = self.error, self.stalled
        if "coarse" in flags and step_error is not None:
            stuck = flags["coarse"] & (step_error > FALLING * error)
            error, stalled = step_error, jnp.where(stuck, stalled + 1, 0)
            flags["coarse"] = stalled >= PATIENCE

        told, differentiated = dict(zip(DOUBTS, self.told, strict=True)), is_differentiated(x)
        news = {kind: flag & ~told[kind] for kind, flag in flags.items()}
        for kind, flag in news.items():
            # One member tells for a whole batch. A plain step tells nothing of its derivative.
            told[kind] |= unvmap_any(flag) & (differentiated | (not DOUBTS[kind].derivative))
        packed = jnp.stack([*times.values()]), jnp.stack([*told.values()])
        return Record(*packed, error, stalled), news
