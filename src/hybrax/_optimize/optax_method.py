"""The other method: the updates of any Optax optimiser, clipped to the bounds."""

import numpy as np

from .._shooting.driver import Steps
from .descent import Descent, MethodStep
from .sample import Sample, Vector

# The steps without a new best point after which the updates are halved.
PATIENCE = 25


class OptaxMethod:
    """A fixed learning rate hovers about a minimum, so the updates are halved on each plateau."""

    monotone = False

    def __init__(self) -> None:
        self.damping = 1.0
        self.open()

    def open(self) -> None:
        """Prepares for a new merit function."""
        self.damping, self.idle = min(4 * self.damping, 1), 0
        self.last: Sample | None = None  # The last point whose run succeeded.
        self.failed: Vector | None = None
        self.state = None

    def iterate(self, descent: Descent, escape: Vector | None) -> Steps[MethodStep]:
        """One update, or after a failed run a retreat by half."""
        last = self.last or descent.here
        if self.failed is None:
            gradient = descent.goal.projected(last.z, last.merit_gradient)
            step, self.state = yield from descent.shooting.update(
                last, gradient, descent.weights, self.state
            )
            z = last.z + self.damping * np.asarray(step)
        else:
            z = (last.z + self.failed) / 2
        sample = yield from descent.trial(z, with_gradient=True)
        self.idle += 1
        self.last, self.failed = (sample, None) if sample.ok else (last, sample.z)
        if sample.ok and sample.merit < descent.here.merit:
            self.idle = 0
            yield from descent.accept(sample)
        if self.idle < PATIENCE:
            return MethodStep(moved=sample.ok, blocked=False, trial=sample)
        self.damping, self.idle, self.last, self.failed = self.damping / 2, 0, None, None
        return MethodStep(moved=True, blocked=self.damping < sample.rounding**0.5, trial=sample)
