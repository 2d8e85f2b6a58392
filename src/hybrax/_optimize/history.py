"""What an optimisation keeps account of: its history, its effort and its progress bar."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.callbacks import bar
from .problem import Scalar
from .sample import Flag, Sample


class History(eqx.Module):
    """The accepted points, in order: each one's cost, worst violation and ε.

    They are values of the execution that was descended on, and ε is 0 for the limit execution.
    Under `jit` and `vmap` the entries from `count` on are NaN.
    """

    count: Int[Array, ""]
    cost: Float[Array, " points"]
    violation: Float[Array, " points"]
    eps: Float[Array, " points"]


class Recorder(NamedTuple):
    """Of the `iterations`, `rejected` failed to run, the last of them with the code `failure`.

    `key` names the progress bar of this optimisation.
    """

    rows: Float[Array, "points 3"]
    count: Any
    iterations: Any
    rejected: Any
    failure: Any
    key: Any

    @staticmethod
    def blank(size: int, dtype: Any) -> "Recorder":
        """A recorder with room for `size` points."""
        zero, key = jnp.int32(0), jnp.int32(next(_keys))
        return Recorder(jnp.full((size, 3), jnp.nan, dtype), zero, zero, zero, zero, key)

    def tried(self, sample: Sample, trial: Flag) -> "Recorder":
        """The recorder after a run, which counts as an iteration if it was a `trial`."""
        return self._replace(
            iterations=self.iterations + trial.astype(jnp.int32),
            rejected=self.rejected + (trial & ~sample.ok).astype(jnp.int32),
            failure=jnp.where(sample.ok, self.failure, sample.findings.result),
        )

    def accepted(self, sample: Sample, eps: Scalar, new: Flag) -> "Recorder":
        """The recorder with `sample` in its history, if that is `new`."""
        row = jnp.stack([sample.cost, jnp.max(sample.findings.violation, initial=0), eps])
        index = jnp.minimum(self.count, len(self.rows) - 1)
        return self._replace(
            rows=self.rows.at[index].set(jnp.where(new, row, self.rows[index])),
            count=jnp.minimum(self.count + new.astype(jnp.int32), len(self.rows)),
        )

    def show(self, last: bool = False) -> None:
        """Reports the newest accepted point to the progress bar, which ends at the `last`."""
        row = self.rows[jnp.maximum(self.count - 1, 0)]
        jax.debug.callback(_close if last else _show, self.key, self.iterations, row)


# A compiled loop outlives the call that traced it, so it is given a key and not the bar itself.
_keys = itertools.count()
_bars: dict[int, Any] = {}


def _show(key: np.ndarray, iterations: np.ndarray, row: np.ndarray) -> None:
    if int(key) not in _bars:
        _bars[int(key)] = bar(None, "it", desc="optimize")
    own, (cost, violation, eps) = _bars[int(key)], map(float, np.asarray(row))
    execution = f"eps {eps:.2g}" if eps > 0 else "limit"
    own.set_postfix_str(f"{execution}, cost {cost:.8g}, violation {violation:.1e}", False)
    own.update(max(int(iterations) - own.n, 0))


def _close(key: np.ndarray, *_: np.ndarray) -> None:
    if int(key) in _bars:
        _bars.pop(int(key)).close()
