"""The default method: limited-memory BFGS within bounds, with a weak Wolfe line search.

The weak conditions accept a step across a kink, from which BFGS learns to follow it (Lewis and
Overton, 2013). The strong ones may have no solution there.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._jax.arrays import epsilon, select
from .lbfgs import LBFGS
from .methods import Merit, Method
from .problem import Scalar
from .sample import Flag, Goal, Sample
from .variables import Flat

# The usual constants of the Wolfe conditions, for the decrease and for the slope.
DECREASE, FLATTEN = 1e-4, 0.9
# With no curvature to go by, the first trial changes the variables by this much of their size.
FIRST_STEP = 0.1
GROWTH = 4
# Enough trials to grow or shrink a step through the whole range of the variables' digits.
MOST_TRIALS = 40


class End(NamedTuple):
    """One end of the bracket: the multiple of the direction, and the merit and its slope."""

    at: Scalar
    merit: Scalar
    slope: Scalar


class LineState(NamedTuple):
    """A search from `here` along `direction`. `candidate` is the sample at the `low` end."""

    here: Sample
    trial: Flat
    candidate: Sample
    lbfgs: LBFGS
    direction: Flat
    at: Scalar
    low: End
    high: End
    trials: Any


class LineSearch(Method):
    """Searches along the step of `LBFGS`."""

    monotone: ClassVar[bool] = True

    def start(self, sample: Sample) -> LineState:
        return _opened(sample, LBFGS.unknown(sample.z), jnp.zeros_like(sample.z))

    def judge(
        self, state: LineState, sample: Sample, fresh: Flag, goal: Goal
    ) -> tuple[LineState, Flag, Flag]:
        here, direction = state.here, state.direction
        first_slope = here.gradient @ direction
        slope = sample.gradient @ jnp.where(goal.open(sample.z, direction), direction, 0)
        rise = sample.merit - here.merit
        lower = rise < DECREASE * jnp.minimum(here.gradient @ (sample.z - here.z), 0)
        # Where the values differ only by rounding, the slopes still tell (Hager and Zhang, 2005).
        level = (rise <= here.noise) & (jnp.abs(slope) <= -FLATTEN * first_slope)
        good = fresh | (sample.ok & (lower | level))

        end = End(state.at, jnp.where(sample.ok, sample.merit, jnp.inf), slope)
        low, high = select(good, end, state.low), select(good, state.high, end)
        candidate = select(good, sample, state.candidate)
        length = (high.at - low.at) * jnp.linalg.norm(direction / goal.unit)
        worthless = -(high.at - low.at) * first_slope <= jnp.maximum(here.noise, goal.gain / 100)
        spent = (state.trials >= MOST_TRIALS) | (length <= epsilon(length))
        spent |= worthless & (length <= goal.tolerance / 4)
        # Closing in on a jump or a failure would leave no room for the next step.
        cliff = jnp.isfinite(high.at) & ~(jnp.isfinite(high.merit) & (high.slope > 0))
        done = (good & (slope >= FLATTEN * first_slope)) | ((low.at > 0) & (spent | cliff))

        lbfgs = state.lbfgs.learn(
            (candidate.z - here.z) / goal.unit,
            (candidate.gradient - here.gradient) * goal.unit,
            done & ~fresh,
        )
        moved = done | fresh
        here = select(moved, candidate, here)
        state = state._replace(here=here, candidate=candidate, lbfgs=lbfgs, low=low, high=high)
        return state, moved, spent & ~moved

    def propose(
        self, state: LineState, moved: Flag, blocked: Flag, escape: Flat, goal: Goal, merit: Merit
    ) -> LineState:
        here = state.here
        lbfgs = select(blocked, LBFGS.unknown(here.z), state.lbfgs)
        state = lax.cond(
            moved | blocked,
            lambda: _opened(here, lbfgs, jnp.where(blocked, escape, _direction(here, lbfgs, goal))),
            lambda: state._replace(at=_next_trial(state.low, state.high), trials=state.trials + 1),
        )
        return state._replace(trial=goal.clip(here.z + state.at * state.direction))


def _direction(here: Sample, lbfgs: LBFGS, goal: Goal) -> Flat:
    gradient = here.gradient * goal.unit
    steepest = -goal.projected(here.z, gradient)
    cautious = jnp.maximum(jnp.linalg.norm(steepest), jnp.finfo(gradient.dtype).tiny ** 0.5)
    cautious = cautious / FIRST_STEP
    base = jnp.where(jnp.any(lbfgs.used), lbfgs.base(), cautious)
    lower, upper = ((bound - here.z) / goal.unit for bound in (goal.lower, goal.upper))
    step = lbfgs.bounded_step(gradient, base, lower, upper)
    # Rounding can spoil a model that is very stiff.
    descends = jnp.isfinite(jnp.sum(step)) & (step @ gradient < 0)
    return goal.unit * jnp.where(descends, step, steepest / cautious)


def _opened(here: Sample, lbfgs: LBFGS, direction: Flat) -> LineState:
    one = jnp.ones_like(here.merit)
    low = End(0 * one, here.merit, here.gradient @ direction)
    high = End(jnp.inf * one, jnp.inf * one, one)
    return LineState(here, here.z, here, lbfgs, direction, one, low, high, jnp.int32(1))


def _next_trial(low: End, high: End) -> Scalar:
    """First the minimum of a parabola, and after that the kink between the two tangents."""
    width = high.at - low.at
    excess = high.merit - low.merit - low.slope * width
    parabola = jnp.clip(-low.slope * width / (2 * excess), 0.02, 0.5)
    kink = jnp.clip(1 - excess / ((high.slope - low.slope) * width), 0.1, 0.9)
    fraction = jnp.where(low.at > 0, kink, parabola)
    fraction = jnp.where(jnp.isfinite(high.merit + fraction), fraction, 1 / GROWTH)
    return jnp.where(jnp.isfinite(width), low.at + fraction * width, GROWTH * low.at)
