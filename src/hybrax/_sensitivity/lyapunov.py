"""`lyapunov`: the rates at which a run stretches small disturbances, by Benettin's method.

A frame of disturbances is carried along by the derivative of the run, which holds the saltation of
every jump and switch. After each *interval* it is made orthonormal again, and the logarithm of each
stretch is counted. Each interval resumes the complete state of the last, so nothing grows with the
length of the run.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._jax.arrays import epsilon, is_traced, select
from .._jax.compiled import compiled
from .._jax.internals import under_jit
from .._model.layout import Layout
from .._model.mechanical import Mechanism
from .._model.outcomes import Result
from .._relaxed.relax import unwarned
from .._simulate import arguments
from .._simulate.arguments import System
from .._simulate.doubts import doubts_of, report_doubts
from .._simulate.escalation import ALL_AT_ONCE, Actives, allowing, as_needed
from .._simulate.simulate import simulate
from .._simulate.solution import Solution, joined_stats
from .._simulate.state import StepperState, with_tree
from .._simulate.states import flattened, per_entry
from .._simulate.throw import failure_of
from .._solvers.integrator import Integrator
from .._solvers.step_control import shortest_step

# The error is the scatter of the exponents of this many equal blocks of the run, each of which has
# at least so many intervals.
BLOCKS, FEWEST_INTERVALS = 16, 8
# An interval that loses over the second share of the dtype's digits is tried again, since a run has
# about half of them. The next is made as long as to lose the first share.
AIM, LIMIT = 0.14, 0.25
# No interval is cut to less than the first share of the usual one. A loss that persists in so
# short a time belongs to a jump. The usual one fades by the second, and so outlasts those cuts.
SHORTEST, FADING = 2.0**-20, 0.9
# A chaotic run with impacts comes near grazing now and then, which its exponents survive. One that
# grazes in more than one of so many intervals has none.
RARELY = 10


class Lyapunov(eqx.Module):
    """The Lyapunov exponents of a run.

    Attributes:
        exponents: The rates of growth per unit of time, largest first. A direction that a slide or
            a plastic impact removes has −∞. They are NaN unless the run is `ok`.
        error: An estimate of the standard error of each, from its scatter along the run.
        state: The complete state at the end, from which a run can go on.
        result: How the run ended, as a `Result`.
    """

    exponents: Float[Array, " count"]
    error: Float[Array, " count"]
    state: StepperState
    result: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the run reached `t1`."""
        return self.result == int(Result.SUCCESS)

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.exponents):
            return eqx.tree_pformat(self)
        if self.result.ndim:
            return f"Lyapunov: a batch of shape {self.result.shape}"
        pairs = zip(self.exponents.tolist(), self.error.tolist(), strict=True)
        return "Lyapunov: " + ", ".join(f"{value:.6g} ± {error:.1g}" for value, error in pairs)


def lyapunov(
    system: System,
    x0: PyTree,
    *,
    t1: ArrayLike,
    transient: ArrayLike = 0.0,
    count: int | None = None,
    t0: ArrayLike = 0.0,
    h: ArrayLike | None = None,
    mode: PyTree = None,
    params: PyTree = None,
    control: Callable[..., ArrayLike] | None = None,
    integrator: Integrator | None = None,
    max_events: int | None = None,
    throw: bool = True,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    max_step: ArrayLike | None = None,
) -> Lyapunov:
    """The Lyapunov exponents of a run, through every impact, switch and slide.

    A positive one means chaos. It works under `jit`, `vmap` and `jacfwd`, and its memory does not
    grow with the run.

    Args:
        system: Any system that `simulate` takes.
        x0: The initial state.
        t1: The final time.
        transient: The time after `t0` in which the run settles, and which is not counted.
        count: How many of the largest exponents to find. By default there is one for each real
            entry of the state, and three for a quaternion.
        t0: As for `simulate`.
        h: A fixed step. By default the steps are chosen.
        mode: As for `simulate`.
        params: As for `simulate`.
        control: As for `simulate`. A feedback is part of what is disturbed.
        integrator: As for `simulate`.
        max_events: As for `simulate`, for each of the 128 or more intervals of the run.
        throw: Whether a failure raises `SimulationError`, and a doubt or a terminal edge gives an
            `AccuracyWarning`.
        rtol: As for `simulate`.
        atol: As for `simulate`.
        max_step: As for `simulate`.

    Returns:
        A `Lyapunov`, with the `exponents` and their `error`.

    Example:
        >>> damped = lambda t, x, u, p: jnp.array([x[1], -2 * x[0] - 3 * x[1]])
        >>> hx.lyapunov(damped, [1.0, 0.0], t1=30.0, transient=10.0).exponents.round(3).tolist()
        [-1.0, -2.0]
    """
    t0, t1, transient = map(arguments.scalar, ("t0", "t1", "transient"), (t0, t1, transient))
    if not is_traced(t0, t1, transient) and not 0 <= transient < t1 - t0 < np.inf:
        raise ValueError(
            f"transient must be at least 0 and shorter than the run, which must be finite (got "
            f"transient = {transient}, t0 = {t0}, t1 = {t1})."
        )
    system, x0, layout = flattened(system, x0, params, control)
    real = np.concatenate(
        [
            [leaf.dtype is None] * (at.stop - at.start)
            for leaf, at in (layout or Layout.of(x0)).places()
        ]
    ).astype(bool)
    base = arguments.unrelaxed(system)
    motion = base.motion if isinstance(base, Mechanism) else None
    most = int(real.sum()) - (len(motion.system.quaternions) if motion else 0)
    if (count := arguments.count("count", count, 1) or most) > most:
        raise ValueError(f"count is {count}, but the state has only {most} directions.")
    options = {"params": params, "control": control, "integrator": integrator, "h": h, "rtol": rtol}
    options |= {"atol": per_entry("atol", atol, layout, 1), "max_step": max_step}
    options["max_events"] = max_events
    if h is not None:
        options |= {"h": arguments.positive("h", h), "steps": arguments.MOST_STEPS}
    # A spare disturbance stands in for one that a jump happens to remove before the others.
    frame = np.random.default_rng(0).normal(size=(len(real), min(count + 1, most))) * real[:, None]
    frame = np.linalg.qr(frame)[0].T.astype(x0.dtype)
    start = _Start(
        x0, arguments.starting_mode(base, mode), jnp.asarray(frame), t0, t0 + transient, t1
    )

    earlier: _Found | None = None

    def attempt(actives: Actives) -> tuple[Array, _Found]:
        """Of a batch, only the members that have outgrown the last kernel are run again."""
        nonlocal earlier
        own = actives if actives == ALL_AT_ONCE else actives[-1:]
        earlier = _exponents(unwarned(system), start, options, count, own, earlier)
        return earlier.solution.result, earlier

    exponents, error, solution = attempt(ALL_AT_ONCE)[1] if under_jit() else as_needed(attempt)
    assert solution.state is not None
    result = Lyapunov(exponents, error, with_tree(solution.state, layout), solution.result)
    doubts = doubts_of(solution.stats, system, throw=throw)
    if throw:
        doubts["ended"] = solution.result == int(Result.TERMINATED)
    failure = failure_of(solution) if throw else None
    return report_doubts(
        result, doubts, solution.stats, is_derivative=True, failure=failure, end=solution.stats.t
    )


class _Start(NamedTuple):
    """A run from `t0` to `t1`, that counts from `settled`. The rows of `frame` are orthonormal."""

    x: Array
    mode: Array
    frame: Array
    t0: ArrayLike
    settled: ArrayLike
    t1: ArrayLike


class _Progress(NamedTuple):
    """A run between two intervals.

    Attributes:
        solution: That of the last interval, with the doubts of all.
        frame: The disturbances. One that has been removed is zero.
        length: That of the next interval...
        usual: ...and the longest of late.
        growth: The weighted sum of the logarithms of the stretches, for each block and last for the
            whole run.
        time: The same sum of the lengths of the intervals.
        intervals: How many have been counted, and how many of those grazed a guard.
    """

    solution: Solution
    frame: Float[Array, "count n"]
    length: Float[Array, ""]
    usual: Float[Array, ""]
    growth: Float[Array, "blocks+1 count"]
    time: Float[Array, " blocks+1"]
    intervals: Int[Array, " 2"]


class _Found(NamedTuple):
    """The `solution` is that of the last interval."""

    exponents: Array
    error: Array
    solution: Solution


@compiled
def _exponents(
    system: System,
    start: _Start,
    options: dict[str, PyTree],
    count: int,
    actives: Actives,
    earlier: _Found | None,
) -> _Found:
    """Those of a run that allows these `actives`, unless an `earlier` one has sufficed."""
    wanted = True if earlier is None else earlier.solution.result == int(Result.MAX_ACTIVE)
    dtype = start.x.dtype
    t0, settled, t1 = (jnp.asarray(t).astype(dtype) for t in start[3:])
    longest = lax.stop_gradient(t1 - settled) / (BLOCKS * FEWEST_INTERVALS)
    fixed = all(options[name] is None for name in ("rtol", "atol", "max_step"))
    step = options["h"] if fixed else None

    def run(x0: PyTree, t1: Array, **more: PyTree) -> Solution:
        with allowing(actives):
            solution = simulate(system, x0, t1=t1, save="final", throw=False, **options, **more)
        # The logs are then never stored.
        return replace(solution, events=None, switches=None)  # type: ignore[arg-type]

    def interval(now: _Progress) -> _Progress:
        state = now.solution.state
        assert state is not None
        t, counts = lax.stop_gradient(state.t), state.t >= settled
        shortest = jnp.maximum(SHORTEST * now.usual, 4 * shortest_step(t)) if step is None else step
        length = jnp.maximum(now.length if step is None else now.length // step * step, shortest)
        end = jnp.minimum(t + lax.stop_gradient(length), jnp.where(counts, t1, settled))

        def onward(x: Array) -> tuple[Array, Solution]:
            # In a batch, the members that have ended or are not wanted go through the motions.
            solution = run(replace(state, x=x), jnp.where(running(now), end, t))
            return solution.xs[-1], solution

        def carried(row: Array) -> tuple[Array, Array, Solution]:
            return jax.jvp(onward, (state.x,), (row,), has_aux=True)

        _, rows, solution = jax.vmap(carried, out_axes=(None, 0, None))(now.frame)
        frame, logs, loss = _orthonormal(now.frame, rows)
        too_long = ~(loss <= LIMIT) & (length > shortest)
        too_long &= solution.result == int(Result.SUCCESS)

        weights = jnp.where(counts, _weights(((t + end) / 2 - settled) / (t1 - settled)), 0)
        grazes = jnp.isfinite((solution.stats.doubts or {})["grazing"])
        both = jax.tree.map(lambda *parts: jnp.stack(parts), now.solution.stats, solution.stats)
        factor = jnp.clip(AIM / loss, 0.5, 2)
        next_length = jnp.minimum(jnp.where(loss <= LIMIT, factor * length, now.usual), longest)
        after = _Progress(
            solution=replace(solution, stats=joined_stats(both, 1)),
            # What the transient has removed may yet count.
            frame=jnp.where((end == settled) & jnp.any(logs == -jnp.inf), start.frame, frame),
            length=next_length,
            usual=jnp.maximum(next_length, FADING * now.usual),
            growth=now.growth + jnp.where(weights[:, None] > 0, weights[:, None] * logs[None], 0),
            time=now.time + weights * (end - t),
            intervals=now.intervals + jnp.stack([counts, counts & grazes]).astype(jnp.int32),
        )
        return select(too_long, now._replace(length=lax.stop_gradient(end - t) / 4), after)

    def running(now: _Progress) -> Bool[Array, ""]:
        return wanted & (now.solution.stats.t < t1) & (now.solution.result == int(Result.SUCCESS))

    valid = (t0 <= settled) & (settled < t1) & jnp.isfinite(t1)
    first = run(start.x, jnp.where(valid, t0, jnp.nan), t0=t0, mode=start.mode)
    growth = jnp.zeros((BLOCKS + 1, len(start.frame)), dtype)
    progress = _Progress(
        first, start.frame, longest, longest, growth, growth[:, 0], jnp.zeros(2, jnp.int32)
    )
    solution, _, _, _, growth, time, (intervals, grazed) = lax.while_loop(
        running, interval, progress
    )

    rates = growth / time[:, None]
    order = jnp.argsort(-rates[-1])[:count]
    exponents = jnp.where(solution.result == int(Result.SUCCESS), rates[-1, order], jnp.nan)
    error = jnp.std(rates[:-1, order], 0, ddof=1) / BLOCKS**0.5
    doubts = dict(solution.stats.doubts or {})
    doubts["grazing"] = jnp.where(grazed * RARELY > intervals, doubts["grazing"], jnp.inf)
    solution = replace(solution, stats=replace(solution.stats, doubts=doubts))
    found = _Found(exponents, jnp.where(exponents == -jnp.inf, 0, error), solution)
    return found if earlier is None else select(jnp.asarray(wanted), found, earlier)


def _weights(share: Array) -> Float[Array, " blocks+1"]:
    """The weight of a stretch at this `share` of the run, in each block and in the whole.

    With a parabola, the mean is the slope of the least-squares line through the summed logarithms.
    That hardly feels how the frame happens to lie at either end, as their plain mean does.
    """
    shares = jnp.append(BLOCKS * share - jnp.arange(BLOCKS, dtype=share.dtype), share)
    return jnp.maximum(shares * (1 - shares), 0)


def _orthonormal(before: Array, after: Array) -> tuple[Array, Array, Array]:
    """The rows `after` an interval made orthonormal, the logarithm of each stretch, and the loss.

    Each entry of a row has the error of its size `before` and `after`. A row's stretch is what is
    left of it across the earlier ones, and the *loss* is the share of the digits by which that
    falls short of those sizes, in any units. A row of which only rounding is left has been removed,
    and is zero from then on.
    """

    def next_row(frame: Array, own: tuple[Array, Array, Array]) -> tuple[Array, PyTree]:
        k, row, sizes = own
        for _ in range(2):  # Once is not enough where most of the row cancels.
            row = row - (frame @ row) @ frame
        removed = ~(row @ row > epsilon(row) ** 0.75 * (sizes @ jnp.abs(row)))
        length = jnp.linalg.norm(jnp.where(removed, 1, row))
        unit, log = jnp.where(removed, 0, row / length), jnp.log(length)
        # Growth loses nothing, but must not overflow.
        loss = jnp.maximum(jnp.log(sizes @ jnp.abs(unit)) - log, log / 3)
        return frame.at[k].set(unit), (
            jnp.where(removed, -jnp.inf, log),
            jnp.where(removed, jnp.inf, loss),
        )

    rows = jnp.arange(len(after)), after, lax.stop_gradient(jnp.abs(before) + jnp.abs(after))
    frame, (logs, losses) = lax.scan(next_row, jnp.zeros_like(after), rows)
    return (
        frame,
        logs,
        lax.stop_gradient(jnp.max(losses, where=before.any(1), initial=0))
        / -math.log(epsilon(after)),
    )
