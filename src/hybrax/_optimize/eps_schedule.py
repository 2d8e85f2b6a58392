"""The default schedule of ε, from the problem's own lengths."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.arrays import epsilon
from .._model.controls import PiecewiseConstant
from .._model.systems import SwitchedSystem
from .._simulate.solution import Solution
from .problem import ControlProblem, Scalar

# The first strip is this much of the distance that the first guess keeps from the nearest guard.
FIRST_WIDTH = 0.1
# Each later one is a quarter of the last. The limit execution removes the rest of the bias.
SCHEDULE = 0.25 ** np.arange(3)


def first_width(problem: ControlProblem, probe: Solution) -> Scalar:
    """A first ε, given the solution at the first guess.

    A guard that the guess never leaves has no such distance. It is then how far the fields on its
    two sides would part during the run.
    """
    run = problem.run(problem.variables.guess)
    lengths_at = functools.partial(_lengths, problem.system, run["params"], run["control"])
    distances, speeds = jax.vmap(lengths_at)(probe.ts, probe.xs)
    distance, speed = (jnp.max(jnp.where(jnp.isfinite(v), v, 0), 0) for v in (distances, speeds))
    travel = speed * (run["t1"] - run["t0"])
    lengths = jnp.where(distance > epsilon(distance) ** 0.5 * travel, distance, travel)
    least = jnp.min(jnp.where(lengths > 0, lengths, jnp.inf))
    return FIRST_WIDTH * jnp.where(jnp.isfinite(least), least, 1)


def _lengths(system: Any, p: Any, control: Any, t: Scalar, x: Array) -> tuple[Array, Array]:
    """The distance to each guard, and the largest speed across it that any field has."""

    def vector(value: Any) -> Array:
        return jnp.asarray(value).astype(x.dtype).ravel()

    def guards(t: Scalar, x: Array) -> Array:
        if isinstance(system, SwitchedSystem):
            return vector(system.surfaces(t, x, p))
        return jnp.concatenate([vector(edge.guard(t, x, p)) for edge in system.edges])

    if isinstance(control, PiecewiseConstant):
        u: Any = control.values[0]
    else:
        u = None if control is None else control(t, x)
    if isinstance(system, SwitchedSystem):
        flips = 1 - 2 * jnp.eye(len(guards(t, x)), dtype=x.dtype)
        signs = jnp.concatenate([flips, -flips])
        fields = jax.vmap(lambda s: vector(system.field(t, x, u, p, s)))(signs)
    else:
        fields = jnp.stack([vector(field(t, x, u, p)) for field in system.fields])
    in_time, in_state = jax.jacfwd(guards, (0, 1))(t, x)
    slope = jnp.linalg.norm(in_state, axis=1)
    slope = jnp.where(slope > 0, slope, jnp.abs(in_time))  # For a clock, ε is a time.
    speeds = jnp.max(jnp.abs(fields @ in_state.T + in_time[None]), 0)
    return jnp.abs(guards(t, x)) / slope, speeds / slope
