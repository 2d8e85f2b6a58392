"""Checks a run by laws that hold however its events were decided.

Whether to fire, rest or let go is decided within tolerances, and a tolerance is widened where
rounding leaves a decision with nothing to do. A wrong decision would go unnoticed, since the run
then follows the wrong motion accurately. But that motion breaks a law:

| Law       | What holds                                                                        |
|-----------|-----------------------------------------------------------------------------------|
| PASSED    | A flow begins on the proper side of each guard, gap and slip.                     |
| FORCED    | Each multiplier is in range: contacts push, and friction is within its cone.      |
| MOVED     | Putting the state on a guard that was located moves it by a negligible distance.  |
| PROJECTED | So does putting a mechanism back on its contacts and constraints.                 |
| BALANCED  | A mechanism's forces and impulses solve the problem that they were sought for.    |

On the constrained path a breach is a doubt. The regular path hands the run over to that, which
decides its events by other code. Nothing here is differentiated.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.arrays import epsilon, first
from .._model.model import Index, Scalar, Time, Vector, lookup
from .._model.outcomes import BALANCED, FORCED, LAWS, MOVED, PASSED, PROJECTED
from .._model.tolerances import rounding
from .guard_model import GuardModel
from .guard_samples import GuardSamples
from .state import CROSSED, OUTSIDE, PLUNGED, Flags, LimitState


class Breach(NamedTuple):
    """Whether a `law` is broken, and by the guard in which `slot`."""

    happened: Bool[Array, ""]
    law: Index
    slot: Index


def gross(like: Array) -> float:
    """A share that no chain of roundings or step errors reaches: 7e-4, or 4e-2 in float32."""
    return float(epsilon(like) ** 0.2)


def of_flow(
    causes: np.ndarray,
    slots: np.ndarray,
    values: Float[Array, " functions"],
    noise: Float[Array, " functions"],
    chosen: bool,
) -> Breach:
    """That of a flow whose event functions begin with these `values` and rounding errors.

    `causes` and `slots` are their layout. A fixed step may pass a guard by its own error, which has
    a doubt of its own, so guards count only if the steps are `chosen`.
    """
    audited = (causes != OUTSIDE) & ((causes != CROSSED) | chosen)
    broken = audited & (noise > 0) & (values > gross(values) / rounding(values) * noise)
    laws = np.where(causes == CROSSED, PASSED, FORCED)
    return Breach(jnp.any(broken), lookup(laws, first(broken)), lookup(slots, first(broken)))


def of_move(state: LimitState, x: Vector, velocity: Vector, h: Scalar) -> Breach:
    """That of the move from `state` to `x`, in a run of chosen steps.

    A guard that is plunged into is reached in no time, but over any distance.
    """
    iteration, far = state.iteration, is_far(x - state.x, state.t, state.size, velocity, h)
    located = iteration.located & (iteration.cause != PLUNGED)
    return Breach(located & far, jnp.int32(MOVED), iteration.slot)


def of_projection(state: LimitState, x: Vector) -> Breach:
    """That of a mechanism's flow from `state` to `x`, in a run of chosen steps.

    One within an instant has no length, and near a singular pose it can still move the state far.
    A reset may leave much to project.
    """
    sizes, still = jnp.max(state.size) + 0 * state.size, 0 * state.size
    far = is_far(x - state.x, state.t, sizes, still, 0 * state.t)
    projects = state.iterating & ~state.iteration.reset
    return Breach(projects & far, jnp.int32(PROJECTED), jnp.int32(0))


def of_forces(solved: Bool[Array, ""]) -> Breach:
    """That of a search for a mechanism's forces or impulses, unless it has `solved` its problem."""
    return Breach(~solved, jnp.int32(BALANCED), jnp.int32(0))


def is_far(change: Vector, t: Time, size: Vector, velocity: Vector, h: Scalar) -> Bool[Array, ""]:
    """Whether a `change` of states of this `size` breaks the law MOVED."""
    speed = jnp.abs(velocity)
    allowed = gross(t) * (size + h * speed) + 4 * rounding(t) * jnp.abs(t) * speed
    return jnp.any(jnp.abs(change) > allowed + rounding(t) * jnp.max(size))


def passes_guard(seen: GuardSamples, above: Flags) -> Bool[Array, ""]:
    """Whether a probe of the regular path breaks the law PASSED, if nothing fires in it.

    The guards that are `above` had risen before it.
    """
    watched = seen.enabled[0] & seen.enabled[1] & ~above & (seen.a.values <= 0)
    return jnp.any(watched & (seen.b.values > gross(seen.near) / rounding(seen.near) * seen.near))


def recorded(model: GuardModel, state: LimitState, breach: Breach) -> LimitState:
    """`state` with the doubt that `breach` raises, if it has happened. `Stats` keeps the first."""
    bound = model.bound
    edges = np.r_[bound.owners, np.arange(bound.signs), [len(bound.edge_names)] * bound.switches, 0]
    guard = jnp.append(model.numbers(state.active_set.mode), 0)[breach.slot]
    code = breach.law + len(LAWS) * lookup(edges, jnp.maximum(guard, 0))
    return replace(
        state,
        doubts=state.doubts.at(state.t, audit=breach.happened),
        breach=jnp.where(breach.happened & (state.doubts.audit > state.t), code, state.breach),
    )
