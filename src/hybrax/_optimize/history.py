"""What an optimisation keeps account of: its history, its effort and its progress bar."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.callbacks import bar
from .sample import Sample


class History(eqx.Module):
    """The accepted points, in order: each one's cost, worst violation and ε.

    They are values of the execution that was descended on, and ε is 0 for the limit execution.
    Of the further starts, only those that were taken to the end are in it. Under `jit` and `vmap`
    the entries from `count` on are NaN.

    Attributes:
        count: The number of points.
        cost: The cost of each.
        violation: Its worst violation of a constraint.
        eps: The width of the strips on which it was found.
    """

    count: Int[Array, ""]
    cost: Float[Array, " points"]
    violation: Float[Array, " points"]
    eps: Float[Array, " points"]


class Recorder:
    """Of the `iterations`, `rejected` failed to run, the last of them with the code `failure`."""

    def __init__(self, most: int, progress: bool) -> None:
        self.most, self.iterations, self.rejected, self.failure = most, 0, 0, 0
        self.rows: list[tuple[float, float, float]] = []
        self.bar = bar(None, "it", desc="optimize") if progress else None
        self.task = ""  # What is being done, unless it is the descent from the guess.

    @property
    def left(self) -> int:
        """The trials that may still be made."""
        return self.most - self.iterations

    def tried(self, sample: Sample) -> None:
        """Counts a trial."""
        self.iterations += 1
        if not sample.ok:
            self.rejected, self.failure = self.rejected + 1, int(sample.findings.result)
        if self.bar is not None:
            self.bar.update()

    def accepted(self, sample: Sample, eps: float) -> None:
        """Adds `sample` to the history."""
        self.rows.append((sample.cost, np.max(sample.findings.violation, initial=0), eps))
        self.show(*self.rows[-1][:2], self.task or (f"eps {eps:.2g}" if eps > 0 else "limit"))

    def show(self, cost: float, violation: float, task: str) -> None:
        """Writes on the progress bar."""
        if self.bar is not None:
            self.bar.set_postfix_str(f"{task}, cost {cost:.8g}, violation {violation:.1e}", False)

    def close(self) -> None:
        """Ends the progress bar."""
        if self.bar is not None:
            self.bar.close()
