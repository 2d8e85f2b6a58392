"""The minimisation of one merit function: a method, and the rule that stops it."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from .bundle import Bundle
from .methods import Merit, Method
from .problem import Scalar
from .sample import Flag, Goal, Sample

# Progress is judged over this many iterations, since BFGS makes it unevenly.
WINDOW = 10
# A method that is blocked this many times, with no progress between them, has stalled.
STRIKES = 6


class Status(enum.IntEnum):
    """How a descent, or the whole optimisation, ended."""

    RUNNING = -1
    CONVERGED = 0
    STALLED = 1
    MAX_ITERATIONS = 2
    INFEASIBLE = 3
    FAILED = 4
    UNRESOLVED = 5
    OUTDONE = 6
    BIASED = 7


class Descent(NamedTuple):
    """`mark` is the merit at the start of the window, and `age` counts the iterations since."""

    method: Any
    bundle: Bundle
    mark: Scalar
    age: Any
    strikes: Any
    searched: Flag  # Whether an iteration has been completed in this stage.
    stationarity: Scalar
    status: Any

    @staticmethod
    def start(method: Method, sample: Sample) -> "Descent":
        """The state at the start of a stage."""
        zero, unknown = jnp.int32(0), jnp.full_like(sample.merit, jnp.inf)
        bundle, running = Bundle.empty(sample.z), jnp.int32(Status.RUNNING)
        state = method.start(sample)
        return Descent(state, bundle, unknown, zero, zero, jnp.array(False), unknown, running)

    @property
    def here(self) -> Sample:
        """The best sample of this merit function."""
        return self.method.here

    def told(
        self, method: Method, sample: Sample, fresh: Flag, goal: Goal, merit: Merit
    ) -> "Descent":
        """The state after the `sample` at the trial point, or a `fresh` one at `here`."""
        state, moved, blocked = method.judge(self.method, sample, fresh, goal)
        here, bundle = state.here, self.bundle.add(sample, fresh)
        searched = self.searched | (moved & ~fresh)

        age = jnp.where(fresh, 0, self.age + moved.astype(jnp.int32))
        gained = jnp.where(fresh, jnp.inf, self.mark - here.merit)
        progress = gained > jnp.maximum(goal.gain, here.noise)
        review = blocked | ((age >= WINDOW) & ~progress)
        blocked |= review & (gained <= here.noise) & method.monotone
        steepest = goal.projected(here.z, here.gradient * goal.unit)
        shortest, rounding = lax.cond(
            review,
            lambda: bundle.shortest(here, goal, review),
            lambda: (steepest, jnp.zeros_like(here.merit)),
        )

        slope, length = jnp.linalg.norm(steepest), jnp.linalg.norm(shortest)
        # A small gradient may come of a bad guess at the units, which one line search exposes.
        smooth = (slope == 0) | (searched & (slope <= goal.aim * goal.scale))
        kinked = review & (jnp.minimum(length, slope) <= goal.tolerance * goal.scale + rounding)
        cornered = blocked & _faces_a_jump(here, sample, goal)
        strikes = jnp.where(progress, 0, self.strikes) + blocked.astype(jnp.int32)
        status = jnp.where(strikes >= STRIKES, int(Status.STALLED), int(Status.RUNNING))
        status = jnp.where(smooth | kinked | cornered, int(Status.CONVERGED), status)

        escape = -goal.unit * goal.tolerance * shortest / jnp.where(length > 0, length, 1)
        new_window = fresh | blocked | (age >= WINDOW)
        return Descent(
            method=method.propose(state, moved, blocked, escape, goal, merit),
            bundle=bundle,
            mark=jnp.where(new_window, here.merit, self.mark),
            age=jnp.where(new_window, 0, age),
            strikes=strikes,
            searched=searched,
            stationarity=jnp.where(cornered, 0, jnp.minimum(length, slope) / goal.scale),
            status=status.astype(jnp.int32),
        )


def _faces_a_jump(here: Sample, trial: Sample, goal: Goal) -> Flag:
    """Whether the only way down ends at once in a jump up, which is a minimum of one variable.

    With more variables there may be a way along the jump, and no gradient shows it.
    """
    step = trial.z - here.z
    slope = here.gradient @ step
    jump = trial.merit - here.merit > goal.tolerance**2 * goal.scale + 100 * jnp.abs(slope)
    close = jnp.linalg.norm(step / goal.unit) <= goal.tolerance
    return (jnp.sum(goal.lower < goal.upper) == 1) & trial.ok & (slope < 0) & close & jump
