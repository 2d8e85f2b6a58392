"""The true answer to a member, and the error that is allowed in it.

The manual promises that the error of a run is within 100 rtol of each state's size, unless the
system magnifies errors, and that a derivative is as accurate as a state. The oracle measures that
magnification, by solving the member again with every input moved by a small share of itself:

    allowed in a value = 100 rtol · size + the change that a move of 100 rtol makes in it
    allowed in a slope = 100 rtol · (size + |slopes| + |curvature|)

The second is the first once more, since the curvature is the rate at which a move changes a slope.
No trial has a tolerance of its own.
"""

import zlib
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

Inputs = dict[str, float | np.ndarray]

# The defaults that the manual states. They are not read from hybrax, so that loosening them shows.
RTOL = {"float64": 1e-8, "float32": 1e-4}
ERROR_OF_A_RUN = 100

# The relative step of the differences, which is √rtol. Their truncation error, about step², and
# the oracle's 1e-12 divided by the step are then both a hundredth of what is allowed.
STEP = 1e-4

# An allowance of over this share of an answer's size would let a plainly wrong answer pass.
VACUOUS = 0.25


class Answer(NamedTuple):
    """What an oracle returns.

    Attributes:
        values: The quantities that the run is judged by.
        sizes: The largest magnitude that each has over the run, which is what rtol multiplies.
        events: Anything that changes when the sequence of events does.
        cycles: For a motion that repeats, and never forgets its phase, the number of its cycles.
            Each may add a relative error of rtol to a derivative, which no later one damps. Where
            they are more than 100, their number replaces that factor in the allowance of a slope.
    """

    values: np.ndarray
    sizes: np.ndarray
    events: Hashable = ()
    cycles: float = 0


class Target(NamedTuple):
    """True numbers, and the error allowed in each. An infinite allowance judges nothing."""

    true: np.ndarray
    allowed: np.ndarray

    def accepts(self, found) -> bool | None:
        """Whether `found` is right, or None if nothing is wrong but not all could be judged."""
        judged = np.isfinite(self.allowed)
        if not np.all((np.abs(np.asarray(found, float) - self.true) <= self.allowed)[judged]):
            return False
        return True if judged.all() else None


class Reference(NamedTuple):
    """The truth about one member.

    Attributes:
        value: The oracle's values.
        slope: Their derivative along `direction`.
        direction: A move of each input.
        well_posed: False if the sequence of events changes within two steps of the differences,
            as it does where a guard is grazed or two events are nearly simultaneous.
    """

    value: Target
    slope: Target
    direction: Inputs
    well_posed: bool


def generator_of(inputs: Inputs) -> np.random.Generator:
    """Random numbers that depend on `inputs` alone, so that those reproduce a member."""
    numbers = np.concatenate([np.ravel(inputs[name]) for name in sorted(inputs)])
    return np.random.default_rng(zlib.crc32(numbers.astype(float).tobytes()))


def reference(
    oracle: Callable[[Inputs], Answer],
    inputs: Inputs,
    *,
    fixed: tuple[str, ...] = (),
    dtype: str = "float64",
) -> Reference:
    """Solves a member and its neighbours by `oracle`. The inputs named in `fixed` are not moved.

    A derivative is checked along one random direction, in which every input takes part, so an
    error in any entry of the Jacobian shows. A second direction is there in case the answer
    happens to be insensitive along the first.
    """
    rng = generator_of(inputs)

    def random_move(name):
        shape = np.shape(inputs[name])
        shares = rng.choice([-1, 1], shape) * rng.uniform(0.5, 1, shape)
        return shares * inputs[name] * (name not in fixed)

    def moved(direction, distance):
        return oracle({name: inputs[name] + distance * direction[name] for name in inputs})

    first, second = ({name: random_move(name) for name in sorted(inputs)} for _ in range(2))
    accuracy = ERROR_OF_A_RUN * RTOL[dtype]
    centre = oracle(inputs)
    values, sizes = np.asarray(centre.values, float), np.asarray(centre.sizes, float)

    near = [moved(way, sign * accuracy) for way in (first, second) for sign in (-1, 1)]
    change = np.max([np.abs(answer.values - values) for answer in near], axis=0)
    allowed = accuracy * sizes + change
    value = Target(values, np.where(allowed <= VACUOUS * sizes, allowed, np.inf))

    stencil = [moved(first, steps * STEP) for steps in (-2, -1, 1, 2)]
    well_posed = all(answer.events == centre.events for answer in near + stencil)
    far_left, left, right, far_right = (np.asarray(answer.values) for answer in stencil)
    fine, coarse = (right - left) / (2 * STEP), (far_right - far_left) / (4 * STEP)
    truncation = (coarse - fine) / 3  # The error of a central difference grows as its step².
    curvature = (right - 2 * values + left) / STEP**2
    allowed = accuracy * (sizes + np.abs(curvature)) + change
    allowed *= max(1, centre.cycles / ERROR_OF_A_RUN)
    # A kink close to the centre, as where an impact turns from sticking to slipping, changes no
    # event and spoils both differences alike. The fourth difference measures its jump in slope.
    kink = (far_left - 4 * left + 6 * values - 4 * right + far_right) / (2 * STEP)
    converged = (np.maximum(np.abs(truncation), np.abs(kink)) <= allowed) & well_posed
    telling = allowed <= VACUOUS * (sizes + np.abs(fine))
    slope = Target(fine - truncation, np.where(converged & telling, allowed, np.inf))
    return Reference(value, slope, first, well_posed)
