"""The doubts of a stepper: those that it has had, and those that the user has heard of."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.differentiated import is_differentiated
from .._jax.internals import unvmap_any
from .._jax.tree import Tree
from .._model.model import Index, Time
from .._model.outcomes import DERIVATIVE_DOUBTS, DOUBTS, VALUE_DOUBTS
from .doubts import Flags, doubts_of
from .solution import Stats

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

    def after(self, stats: Stats, system: object, x: PyTree) -> tuple["Record", Flags]:
        """The record after a step of `system` to `x`, and the doubts to tell of now.

        `stats` has the doubts of that step alone, and only those kinds that the model can have.
        """
        stats = lax.stop_gradient(stats)
        own, flags = stats.doubts or {}, doubts_of(stats, system)
        # "coarse" is judged afresh from all the steps so far, and so can be withdrawn.
        times = self.doubts | {
            kind: t if kind == "coarse" else jnp.minimum(self.doubts[kind], t)
            for kind, t in own.items()
        }
        error, stalled = self.error, self.stalled
        if "coarse" in flags and stats.error is not None:
            stuck = flags["coarse"] & (stats.error > FALLING * error)
            error, stalled = stats.error, jnp.where(stuck, stalled + 1, 0)
            flags["coarse"] = stalled >= PATIENCE

        told, differentiated = dict(zip(DOUBTS, self.told, strict=True)), is_differentiated(x)
        news = {kind: flag & ~told[kind] for kind, flag in flags.items()}
        for kind, flag in news.items():
            # One member tells for a whole batch. A plain step tells nothing of its derivative.
            told[kind] |= unvmap_any(flag) & (differentiated | (not DOUBTS[kind].derivative))
        packed = jnp.stack([*times.values()]), jnp.stack([*told.values()])
        return Record(*packed, error, stalled), news
