"""`phase_response`: how far a small kick moves a run ahead along its orbit, in the end.

That advance is Z(t)·δx. The run's derivative Φ carries a kick on without changing it, so
Z(t)ᵀ = Z(s)ᵀ Φ(s ← t) for any later time s. Φ holds the saltation of every event, which gives Z its
jumps. At one *base* time, clear of all events, Z is the left eigenvector of the monodromy matrix
for the multiplier 1, scaled so that Z·ẋ = 1. Each time then takes a run to the base's next return.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.arrays import epsilon, is_traced
from .._jax.compiled import compiled
from .._model.outcomes import Result
from .._shooting.joining import take
from .._simulate import arguments
from .._simulate.arguments import System
from .._simulate.doubts import doubts_of, report_doubts
from .._simulate.escalation import ALL_AT_ONCE, Actives, allowing, as_needed
from .._simulate.interpolation import logs_of
from .._simulate.solution import Stats, joined_stats, on_vectors
from .arguments import options_of, prepare
from .drift import TURN
from .result import Orbit
from .segment import Flow, Segment, Simulator, can_wait, explicit, shot_of
from .symmetry import require_same

# The run must return to the base within this share of each state's range. One of another system
# misses by far more, and one of this system by its error times the largest multiplier.
LARGEST_MISS = 1e-3


def phase_response(
    system: System,
    orbit: Orbit,
    times: ArrayLike,
    *,
    params: PyTree = None,
    symmetry: Callable[[PyTree], PyTree] | None = None,
    **search: PyTree,
) -> Float[Array, "*times n"]:
    """The infinitesimal phase response curve of an orbit, with its jumps at events.

    It is the lasting advance in time for a unit kick to each state. It works under `jit`, `vmap`,
    `jacfwd` and `grad`.

    Args:
        system: The system of the orbit, which must not be forced.
        orbit: The result of `periodic_orbit`.
        times: The times of the kicks, after `orbit.x0`. With a symmetry, they must lie within the
            period.
        params: Those of the orbit.
        symmetry: That of the orbit, if it has one.
        **search: The other arguments of `periodic_orbit` that say how to run the system, such as
            `control`, `steps` and `rtol`.

    Returns:
        An array with a row for each time, and a column for each entry of the state. A tree's leaves
        follow one another in JAX's order.

    Example:
        >>> advance = hx.phase_response(walker.system, gait, [0.0, 0.3], params=walker.params)
    """
    if not isinstance(orbit, Orbit) or orbit.period.ndim:
        raise TypeError(f"orbit must be one result of periodic_orbit, but is {orbit!r}.")
    if orbit._forced or search.get("forced"):
        raise ValueError("A forced orbit has no phase response: the forcing holds its phase.")
    if not is_traced(orbit.ok) and not orbit.ok:
        raise ValueError(f"There is no orbit to kick. {orbit.message}")
    require_same(orbit._nodes, symmetry)
    times = arguments.numbers("times", times).astype(orbit.period.dtype)
    if not is_traced(times, orbit.period):
        beyond = symmetry is not None and np.any(
            (times < 0) | (times > orbit.period * (1 + epsilon(times) ** 0.5))
        )
        if beyond or not np.all(np.isfinite(times)):
            raise ValueError(
                "times must be finite, and with a symmetry between 0 and the period, "
                f"{float(orbit.period):.8g}."
            )
    given = search | {"params": params, "symmetry": symmetry, "mode": orbit.mode, "segments": 1}
    setup = prepare(system, orbit.x0, 1.0, options_of("phase_response", given))
    assert isinstance(setup.flow, Simulator)
    # Only a branch gives an orbit with several turns, and that is never traced.
    turns = 1 if is_traced(orbit._nodes) else int(orbit._nodes.turns)
    flow = explicit(dataclasses.replace(setup.flow, most_turns=turns), Segment.blank(setup.guess.x))
    attempt = functools.partial(
        _responses, flow, orbit, setup.guess.mode, times.ravel(), setup.problem.steps
    )
    responses, closes, unique, stats = (
        as_needed(attempt) if can_wait(flow) else attempt(ALL_AT_ONCE)[1]
    )
    if not is_traced(closes) and not closes:
        raise ValueError(
            "A run of this system from orbit.x0 does not return after the period. Pass the system, "
            "params and control of the orbit. One with a multiplier over a million cannot be run."
        )
    doubts = doubts_of(stats, system) | {"no_phase": ~(closes & unique)}
    responses = responses.reshape(*times.shape, len(setup.guess.x))
    return report_doubts(responses, doubts, stats, is_derivative=True)


@compiled
def _responses(
    flow: Flow, orbit: Orbit, mode: Array, times: Array, steps: int, actives: Actives
) -> tuple[Array, tuple[Array, Array, Array, Stats]]:
    """The results of the runs. Then Z at `times`, whether the run closes, whether Z is unique, and
    the doubts.
    """
    solution, x0, period = on_vectors(orbit.solution)[0], orbit._vector, orbit.period
    t0, turns = lax.stop_gradient(solution.ts[0]), orbit._nodes.turns
    events = jnp.concatenate([log.ts - t0 for log in logs_of(solution).values()])
    marks = lax.stop_gradient(jnp.sort(jnp.r_[0, period, jnp.minimum(events, period)]))
    longest = jnp.argmax(jnp.diff(marks))
    base = (marks[longest] + marks[longest + 1]) / 2
    # `x0` may be just after an event. The end of the period is then just before the next.
    moment = lax.stop_gradient(epsilon(x0) ** 0.5 * period)
    times = jnp.where(jnp.abs(times - period) < moment, times - 2 * moment, times)
    times = jnp.append(
        jnp.where((turns > 0) & (times != times % period), jnp.nan, times % period), base
    )

    def leg(start: Segment, end: tuple[Array, Array]) -> tuple[Segment, PyTree]:
        """Both legs are run from one place, since each place that simulates is compiled."""
        shot = shot_of(flow, start._replace(duration=end[0], turns=end[1]))
        run = shot.solution
        onward = start._replace(t=start.t + end[0], x=jnp.asarray(shot.end), mode=run.modes[-1])
        return onward, (shot.end, shot.jacobian, shot.velocity, run.result, run.stats)

    def kicked_at(time: Array) -> PyTree:
        start = Segment(t0, period, lax.stop_gradient(period) / steps, x0, mode, 0 * turns)
        legs = jnp.stack([time, period + base - time]), jnp.stack([0 * turns, turns])
        return lax.scan(leg, start, legs)[1]

    with allowing(actives):
        ends, jacobians, velocities, results, stats = lax.map(kicked_at, times)
    size = lax.stop_gradient(jnp.ptp(solution.xs, 0) + LARGEST_MISS * jnp.abs(solution.xs).max(0))
    scale, drift = jnp.where(size > 0, size, 1), orbit._projector
    miss = ends[-1, 1] - ends[-1, 0]
    miss -= drift @ miss
    angles = np.isin(np.arange(len(x0)), orbit._drifting)
    miss = jnp.where(angles, miss - TURN * jnp.round(miss / TURN), miss)
    closes = jnp.all(jnp.abs(miss) <= LARGEST_MISS * scale) & jnp.all(
        results == int(Result.SUCCESS)
    )

    # Z is also blind to a drift. In units of the ranges and the period:
    ratios, identity = scale[None] / scale[:, None], jnp.eye(len(x0), dtype=x0.dtype)
    rows = [(jacobians[-1, 1] * ratios - identity).T, (drift * ratios).T]
    matrix = jnp.concatenate([*rows, (period * velocities[-1, 1] / scale)[None]])
    q, r = jnp.linalg.qr(matrix)
    scaled = jax.scipy.linalg.solve_triangular(r, q[-1])
    responses = (period * scaled / scale) @ jacobians[:-1, 1]
    # A second multiplier of 1 leaves the equations with no solution, or with many.
    residual = jnp.abs((matrix @ scaled).at[-1].add(-1)).max()
    least = jnp.linalg.svd(lax.stop_gradient(r), compute_uv=False)[-1]
    unique = residual + epsilon(x0) ** 0.5 <= LARGEST_MISS**0.5 * least
    stats = joined_stats(take(stats, (slice(None), 1)), -1)  # type: ignore[arg-type]
    return results, (jnp.where(closes, responses, jnp.nan), closes, unique, stats)
