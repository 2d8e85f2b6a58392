"""`periodic_orbit`: from the user's arguments to an `Orbit`."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._jax.compiled import compiled
from .._jax.internals import under_jit
from .._shooting.driver import Steps, in_program, in_python
from .._shooting.packing import Packed
from .._simulate.arguments import System
from .._simulate.doubts import doubts_of, report_doubts
from .._solvers.integrator import Integrator
from .arguments import MAX_ITERATIONS, OrbitOptions, Setup, constant, prepare
from .derivative import Linearised, differentiable
from .result import Orbit, for_the_user, report
from .search import Found, search
from .section import Guess
from .segment import Flow, Segment, explicit, programs_of
from .shooting import Nodes, OrbitProblem


def periodic_orbit(
    system: System,
    x0: PyTree,
    *,
    period: ArrayLike,
    steps: int | None = None,
    mode: str | ArrayLike | Sequence[str | ArrayLike] | None = None,
    params: PyTree = None,
    forced: bool = False,
    t0: ArrayLike = 0.0,
    control: Callable[..., ArrayLike] | None = None,
    integrator: Integrator | None = None,
    segments: int | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: int = MAX_ITERATIONS,
    max_events: int | None = None,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    drifting: Sequence[int | str] | None = None,
    constraint: Callable[..., ArrayLike] | None = None,
    symmetry: Callable[[PyTree], PyTree] | None = None,
) -> Orbit:
    """Finds a periodic orbit near a guess, stable or not, and its Floquet multipliers.

    It works under `jit` and `vmap`. The orbit has first derivatives in `params`, `system` and
    `control`, and if it is forced in `period` and `t0`.

    Args:
        system: Any system that `simulate` takes.
        x0: A guess of a point of the orbit, which may lie on a guard. For multiple shooting it
            may have one row for each segment, at equally spaced times.
        period: A guess of the period. If `forced`, the exact period.
        steps: The steps of the integrator in one period. Without it, or with a tolerance, they are
            chosen, and this is the number of rows.
        mode: The mode of the guess, or a list with that of each row.
        params: Any tree, passed to the callbacks as `p`.
        forced: Whether the system or its control depends on time, with this period.
        t0: The time of the guess. For a forced system it fixes the phase of the result.
        control: As for `simulate`.
        integrator: As for `simulate`.
        segments: Into how many parts the period is cut. Several tame a very unstable orbit.
        tolerance: How closely the segments must close, relative to the range of each state. The
            default is 9e-8 in float64 and 8e-4 in float32, or 100 `rtol` if that is more. The
            search goes beyond it if it can.
        max_iterations: The most steps in each of up to three attempts.
        max_events: As for `simulate`, for each segment.
        rtol: As for `simulate`. The default is 1e-10, or 1e-5 in float32.
        atol: As for `simulate`.
        drifting: The indices or names of states that need not return, such as the distance walked,
            or an angle that gains whole turns.
        constraint: A function `(x, p)` that is zero on the orbit, and so picks one of a family,
            as an energy less its wanted value does.
        symmetry: A function of the state that takes every motion to another, as a swap of legs
            does. The orbit then ends at the state that this takes to its start, and `period` and
            the multipliers are those of that one step.

    Returns:
        An `Orbit`. A search that fails raises nothing: `ok` is false, and `message` says why.
        Its derivatives are then zero, and taking them gives an `AccuracyWarning`.

    Example:
        >>> walker = hx.models.compass_gait()
        >>> run = {"period": 0.7, "params": walker.params}
        >>> gait = hx.periodic_orbit(walker.system, walker.x0, **run)
    """
    options = OrbitOptions(
        steps=steps,
        mode=mode,
        params=params,
        forced=forced,
        t0=t0,
        control=control,
        integrator=integrator,
        segments=segments,
        tolerance=tolerance,
        max_iterations=max_iterations,
        max_events=max_events,
        rtol=rtol,
        atol=atol,
        drifting=drifting,
        constraint=constraint,
        symmetry=symmetry,
    )
    setup = prepare(system, x0, period, options)
    setup = setup._replace(flow=explicit(setup.flow, Segment.blank(setup.guess.x)))
    fixed = constant(setup)  # The search is never differentiated.
    if is_traced(fixed) or under_jit():
        orbit, linearised = _traced(fixed.flow, (fixed.problem, fixed.guess, fixed.nodes))
    else:
        found = find(fixed)
        orbit, linearised = report(found, fixed.problem), Linearised.of(found, fixed.problem)
    if is_traced(setup.flow, setup.problem.t0, setup.period):
        orbit = differentiable(orbit, linearised, setup)
    orbit = for_the_user(orbit, setup.signs, setup.layout)
    # The multipliers are derivatives. The doubts of a search that failed are about no orbit.
    stats, failed = orbit.solution.stats, ~orbit.ok
    doubts = {kind: flag & orbit.ok for kind, flag in doubts_of(stats, system).items()}
    orbit = report_doubts(orbit, doubts, stats, is_derivative=True)
    return report_doubts(orbit, {"no_orbit": failed}, stats, witness=orbit.period)


def find(setup: Setup) -> Found:
    """Runs the search, when nothing is traced."""
    start = jax.tree.map(np.asarray, (setup.problem, setup.guess, setup.nodes))
    return in_python(search(*start), programs_of(setup.flow))


def _reported(start: tuple[OrbitProblem, Guess, Nodes]) -> Steps[Packed[tuple[Orbit, Linearised]]]:
    found = yield from search(*start)
    return Packed.of((report(found, start[0]), Linearised.of(found, start[0])))


@compiled
def _traced(flow: Flow, start: tuple[OrbitProblem, Guess, Nodes]) -> tuple[Orbit, Linearised]:
    programs, blank = programs_of(flow), Segment.blank(start[1].x)
    # Every search gives a result of the same shapes. To learn them, one is made on stand-ins that
    # are all ones, which as the result code of a run means that it ended early.
    shot = jax.eval_shape(lambda: programs("shoot", blank))
    ones, failure = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), (start, shot))
    shapes = in_python(_reported(ones), lambda name, segment: failure)
    return in_program(_reported, start, programs, {"shoot": blank}, shapes).opened()
