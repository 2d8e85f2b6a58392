"""What an optimisation keeps account of: its history, its effort and its progress bar."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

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
    """Of the `iterations`, `rejected` failed to run, the last of them with the code `failure`."""

    rows: Float[Array, "points 3"]
    count: Any
    iterations: Any
    rejected: Any
    failure: Any

    @staticmethod
    def blank(size: int, dtype: Any) -> "Recorder":
        """A recorder with room for `size` points."""
        return Recorder(jnp.full((size, 3), jnp.nan, dtype), *(jnp.int32(0),) * 4)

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

    def history(self) -> History:
        """The history, as the user sees it."""
        return History(self.count, *self.rows.T)

    def show(self) -> None:
        """Reports the last accepted point to the progress bar."""
        jax.debug.callback(_show, self.iterations, self.rows[jnp.maximum(self.count - 1, 0)])

    def close(self) -> None:
        """Ends the progress bar."""
        jax.debug.callback(_close, self.iterations)


# A compiled loop outlives the call that traced it, so it cannot own its bar.
_bars: list[Any] = []


def _show(iterations: np.ndarray, row: np.ndarray) -> None:
    from tqdm.auto import tqdm  # Importing it warns in a notebook without widgets.

    if not _bars:
        _bars.append(tqdm(desc="optimize"))
    cost, violation, eps = map(float, np.asarray(row))
    execution = f"eps {eps:.2g}" if eps > 0 else "limit"
    _bars[0].set_postfix_str(f"{execution}, cost {cost:.8g}, violation {violation:.1e}", False)
    _bars[0].update(max(int(iterations) - _bars[0].n, 0))


def _close(_: np.ndarray) -> None:
    if _bars:
        _bars.pop().close()
