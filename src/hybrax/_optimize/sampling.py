"""Random values of the variables. A control gets noise that is smooth in time."""

import numpy as np

from .sample import Vector
from .shooting import Shooting

# Without bounds, a wide sample changes the controls by up to this many times their size. It changes
# other variables by up to half of theirs, so that a mass seldom turns negative.
UNBOUNDED = 10
# A near sample changes the variables by a share of their size between these.
NEAR = (0.1, 0.8)
# The noise of a control is correlated over the run divided by a number between these.
BANDWIDTHS = (8, 60)
# A near sample also moves the controls in time, by about this much of the run at each knot.
WARP, KNOTS = 0.1, 4


class Sampler:
    """Each batch has one random amplitude and bandwidth. `reached` is where the guess led."""

    def __init__(self, shooting: Shooting, reached: Vector) -> None:
        self.random = np.random.default_rng(int(shooting.given.seed))
        self.shooting, self.guess = shooting, shooting.given.guess.astype(float)
        self.controls = shooting.kinds.names == "controls"
        self.sizes = np.maximum(*(shooting.sizes(z, 0 * z)[0] for z in (self.guess, reached)))
        self.width = shooting.upper - shooting.lower

    def wide(self, count: int) -> np.ndarray:
        """Samples about the guess, as far out as the bounds allow."""
        unbounded = np.where(self.controls, UNBOUNDED, 0.5) * self.sizes
        largest = np.where(np.isfinite(self.width), self.width / 3, unbounded)
        least = np.minimum(largest / np.where(self.controls, UNBOUNDED, 3), self.sizes)
        amplitude = least * np.nan_to_num(largest / least) ** self.random.uniform()
        return self._about(self.guess, amplitude, count)

    def near(self, centre: Vector, count: int) -> np.ndarray:
        """Samples that differ from `centre` by a good part of its size."""
        sizes = np.minimum(self.shooting.sizes(centre, self.sizes)[0], self.width / 4)
        samples = self._about(centre, sizes * self.random.uniform(*NEAR), count)
        if self.controls.any():
            intervals = self.shooting.plan.problem.variables.intervals
            times, knots = np.linspace(0, 1, intervals), np.linspace(0, 1, KNOTS)
            for sample, shifts in zip(
                samples, self.random.normal(size=(count, KNOTS)), strict=True
            ):
                warped = times + WARP * np.interp(times, knots, shifts)
                columns = sample[self.controls].reshape(intervals, -1).T
                sample[self.controls] = np.ravel(
                    [np.interp(warped, times, u) for u in columns], "F"
                )
        return samples.clip(self.shooting.lower, self.shooting.upper)

    def needle_variations(self, centre: Vector, count: int) -> np.ndarray:
        """`centre`, with one of its weaker controls as large as its largest, in each sample.

        Such needle variations see past a dead zone or sticking, where there is no gradient.
        """
        size = self.shooting.sizes(centre, self.sizes)[0][self.controls]
        size = np.maximum(size, abs(centre[self.controls]).max())
        weakness = 1.01 - abs(centre[self.controls]) / size
        chosen = self.random.choice(len(size), count, p=weakness / weakness.sum())
        samples, signs = np.tile(centre, (count, 1)), self.random.choice([-1, 1], count)
        samples[np.arange(count), np.flatnonzero(self.controls)[chosen]] = signs * size[chosen]
        return samples.clip(self.shooting.lower, self.shooting.upper)

    def _about(self, centre: Vector, amplitude: Vector, count: int) -> np.ndarray:
        noise = self.random.normal(size=(count, len(centre)))
        if self.controls.any():
            times = np.arange(self.shooting.plan.problem.variables.intervals)
            length = len(times) / np.exp(self.random.uniform(*np.log(BANDWIDTHS)))
            kernel = np.exp(-(((times[:, None] - times) / length) ** 2) / 2)
            kernel /= np.linalg.norm(kernel, axis=1, keepdims=True)
            smooth = kernel @ noise[:, self.controls].reshape(count, len(times), -1)
            noise[:, self.controls] = smooth.reshape(count, -1)
        return np.clip(centre + amplitude * noise, self.shooting.lower, self.shooting.upper)
