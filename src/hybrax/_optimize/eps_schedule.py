"""The default schedule of ε, from the problem's own lengths."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.binding import bind
from .._model.model import Model, SwitchedModel, Time, Vector
from .._simulate.solution import Solution
from .problem import ControlProblem, Scalar
from .sample import epsilon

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
    model = bind(problem.system, run["x0"], run["params"], run["control"])
    distances, speeds = jax.vmap(lambda t, x: _lengths(model, t, x))(probe.ts, probe.xs)
    distance, speed = (jnp.max(jnp.where(jnp.isfinite(v), v, 0), 0) for v in (distances, speeds))
    travel = speed * (run["t1"] - run["t0"])
    lengths = jnp.where(distance > epsilon(distance) ** 0.5 * travel, distance, travel)
    least = jnp.min(jnp.where(lengths > 0, lengths, jnp.inf))
    return FIRST_WIDTH * jnp.where(jnp.isfinite(least), least, 1)


def _lengths(model: Model, t: Time, x: Vector) -> tuple[Float[Array, " guards"], ...]:
    """The distance to each guard, and the largest speed across it that any field has."""
    piece = jnp.int32(0)
    if isinstance(model, SwitchedModel):
        guards = model.surfaces
        flips = 1 - 2 * jnp.eye(model.slots, dtype=x.dtype)
        fields = jax.vmap(lambda s: model.field(t, x, piece, s))(jnp.concatenate([flips, -flips]))
    else:

        def guards(t: Time, x: Vector) -> Array:  # type: ignore[misc]
            return jnp.stack([guard(t, x) for guard in model.guards])

        fields = jnp.stack([field(t, x, piece) for field in model.fields])
    in_time, in_state = jax.jacfwd(guards, (0, 1))(t, x)
    slope = jnp.linalg.norm(in_state, axis=1)
    slope = jnp.where(slope > 0, slope, jnp.abs(in_time))  # For a clock, ε is a time.
    speeds = jnp.max(jnp.abs(fields @ in_state.T + in_time[None]), 0)
    return jnp.abs(guards(t, x)) / slope, speeds / slope
