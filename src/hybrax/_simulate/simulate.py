"""`simulate`: from the user's arguments to a `Solution`."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._jax.program import ADJOINTS, Adjoint
from .._model.controls import Piecewise
from .._relaxed.relax import Relaxed
from .._solvers.integrator import Integrator
from . import arguments
from .arguments import System
from .doubts import doubts_of, report_doubts
from .run import MOST_EVENTS, Limits, Request, solve
from .solution import Solution
from .state import StepperState, without_point
from .states import flattened, per_entry
from .throw import failure_of

# The default budget of the limit execution: a Zeno sequence or two, and many events a step.
BASE_EVENTS = 10_000
EVENTS_PER_STEP = 100
CHOSEN_STEPS = 20_000  # What a run of chosen steps counts as.
DEFAULT_ROWS = 1001
DENSE_STEPS = 4096
# With this many states, the tape of reverse mode is sized for the run, at the price of compiling
# again for a much longer one.
LARGE_STATE = 1000
UNLIMITED = 2**31 - 1
# The default log has an entry for each saved row, within these bounds.
LOG_SIZES = (256, 2**15)


def simulate(
    system: System,
    x0: PyTree,
    *,
    t1: ArrayLike,
    h: ArrayLike | None = None,
    steps: int | None = None,
    t0: ArrayLike = 0.0,
    mode: Any = None,
    params: PyTree = None,
    control: Callable[..., Any] | None = None,
    integrator: Integrator | None = None,
    save: Literal["steps", "final"] | Any = "steps",
    max_events: int | None = None,
    throw: bool = True,
    progress: bool = False,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    max_step: ArrayLike | None = None,
    adjoint: Adjoint = "auto",
    dense: bool | int = False,
) -> Solution:
    """Runs `system` from `x0` at `t0` until `t1`.

    With `h` or `steps` and no tolerance, the steps are those of that grid. Otherwise they are
    chosen to meet the tolerance, and the grid only says where rows are saved.

    A `HybridSystem` or `SwitchedSystem` gets the limit execution, which locates events, slides
    and passes Zeno points. The result of `relax` gets the paper's relaxed scheme.

    Args:
        system: What to run. A field `(t, x, u, p) -> dx` is a system of one mode.
        x0: The initial state: a vector, or any tree of arrays, which the callbacks and the solution
            then have too. Its widest real dtype is that of the whole run. Or the `state` of an
            earlier solution or of a stepper, to go on from its time and mode, with its contacts,
            slides, spent triggers and ticks. The parameters and the control may be new.
        t1: The final time. It may be traced if `steps` is given or the steps are chosen. It may be
            infinite if they are chosen, `save` is "final" and an edge ends the run.
        h: The step. The last one is shortened to end on `t1`.
        steps: The number of steps. Beside `h`, which may then be traced, it is a cap.
        t0: The initial time.
        mode: The first mode, as a name or a traced index. For a `SwitchedSystem`, the signs to
            start with on surfaces that are exactly zero (+1 by default).
        params: Any tree, passed to the callbacks as `p`.
        control: A function `(t, x) -> u`, a `PiecewiseConstant` or a `PiecewiseLinear`.
        integrator: `Euler()`, `Heun()`, `RK4()`, `Tsit5()`, `Dopri8()`, or for a stiff field
            `Kvaerno5()`. The default is RK4 for fixed steps, and else Dopri8, or Tsit5 in float32.
        save: "steps" for every grid point, or 1001 times without a grid; "final" for the end
            alone; or an array of times.
        max_events: The size of the event log. The limit execution also fails after this many.
            The log of switches grows to this size too, but they do not count as events.
        throw: Whether a failure raises `SimulationError` and a doubt gives an `AccuracyWarning`,
            or they are left in `result` and `stats`.
        progress: Whether to show a progress bar.
        rtol: The error allowed in a step, relative to each state: 1e-8, or 1e-4 in float32.
        atol: The absolute error allowed, for all states or for each. By default it is rtol times a
            hundredth of the state's largest value so far.
        max_step: The longest chosen step. By default it is a tenth of the run.
        adjoint: How `jax.grad` goes through the run: "forward" by the Jacobian, "reverse" by a
            backward sweep, or "auto" for the cheaper of those that apply.
        dense: Whether to keep what `Solution.evaluate` needs, or the number of steps to keep it
            for. An event splits a step in two. `True` has room for 4096, beside those of a fixed
            grid. A run that needs more warns of it.

    Returns:
        A `Solution`: the saved states, the log of events, and how the run ended.

    Example:
        >>> decay = lambda t, x, u, p: -p * x
        >>> round(float(hx.simulate(decay, 1.0, t1=1.0, params=2.0).xs[-1, 0]), 4)
        0.1353
    """
    relaxed = isinstance(system, Relaxed)
    base = arguments.unrelaxed(system)
    gridless = h is None and steps is None
    chosen = gridless or any(given is not None for given in (rtol, atol, max_step))
    if chosen and relaxed:
        raise ValueError(arguments.FIXED_STEP)
    if control is not None and not callable(control):
        raise TypeError(
            "control must be a function (t, x) -> u, a PiecewiseConstant or a PiecewiseLinear, "
            f"but is a {type(control).__name__}."
        )
    if not isinstance(adjoint, str) or adjoint not in ADJOINTS:
        raise ValueError(f'adjoint must be "auto", "forward" or "reverse", not {adjoint!r}.')

    origin = None
    if isinstance(x0, StepperState):
        _require_no_other_start(x0, t0, mode)
        x0, t0, mode, origin = x0.x, x0.t, x0.mode, without_point(x0)
    system, x0, layout = flattened(system, x0, params, control)
    atol = per_entry("atol", atol, layout, 1)
    arguments.require_width(system, x0)
    integrator = arguments.integrator_or_default(integrator, chosen, x0.dtype)
    tolerances = arguments.tolerances(rtol, atol, max_step, x0) if chosen else None
    t0, t1 = arguments.scalar("t0", t0), arguments.scalar("t1", t1)
    h = None if h is None else arguments.scalar("h", h)
    max_events = arguments.count("max_events", max_events, 0)
    times, in_order = arguments.save_times(save, t0, t1, x0.dtype)
    steps = arguments.count("steps", steps, 1)
    on_grid = isinstance(save, str) and save == "steps"
    if on_grid and steps is None and h is not None:
        if not is_traced(t0, t1, h) and h > 0 and np.isfinite((t1 - t0) / h):
            arguments.require_memory(int((t1 - t0) / h), 0, x0)
    needed: int | None
    if chosen and (gridless or not on_grid):
        if not is_traced(t0, t1):
            ends = np.isfinite(t1) or (times is None and not on_grid)
            hint = ', which needs save="final"' if t1 == np.inf else ""
            arguments.require(
                np.isfinite(t0) and t1 >= t0 and ends, "times", f"t0 = {t0}, t1 = {t1}{hint}"
            )
        h, (max_steps, needed) = None, (DEFAULT_ROWS - 1,) * 2
    else:
        max_steps, needed = arguments.grid_size(t0, t1, h, steps, x0.dtype)

    rows = len(times) if times is not None else max_steps + 1 if on_grid else 0
    usual_size = int(np.clip(rows, *LOG_SIZES))
    log_size = usual_size if max_events is None else max_events
    pieces = len(control.ts) if isinstance(control, Piecewise) else 0
    if isinstance(dense, bool | np.bool_):
        tables = DENSE_STEPS + pieces + (0 if chosen else max_steps) if dense else 0
    else:
        tables = arguments.count("dense", dense, 1) or 0
    arguments.require_memory(rows, log_size, x0, tables * (integrator.order + 1))
    usual = BASE_EVENTS + EVENTS_PER_STEP * ((CHOSEN_STEPS if chosen else max_steps) + pieces)
    usual = min(usual, MOST_EVENTS)
    budget = usual if max_events is None else max_events
    effort = max(budget, usual)

    request = Request(
        system=system,
        x0=x0,
        t0=t0,
        t1=t1,
        h=h,
        count=None if needed is None else np.int32(min(needed, max_steps + 1)),
        mode=arguments.starting_mode(base, mode),
        params=params,
        control=control,
        integrator=integrator,
        tolerances=tolerances,
        times=times,
        limits=Limits.of(
            arguments.MOST_STEPS if chosen else max_steps,
            UNLIMITED if relaxed else budget,
            effort,
            2 * (max_events is None and not relaxed),
        ),
        rows=rows,
        log_size=log_size,
        switch_log_size=max(usual_size, log_size),
        tables=tables,
        in_order=in_order,
        progress=bool(progress),
        adjoint=adjoint,
        layout=layout,
        origin=origin,
        length=None if chosen or x0.size < LARGE_STATE else _length(max_steps + rows + pieces),
    )
    solution = solve(request, throw)
    failure = failure_of(solution) if throw else None
    doubts = doubts_of(solution.stats, system, throw=throw)
    return report_doubts(solution, doubts, solution.stats, failure=failure)


def _require_no_other_start(state: StepperState, t0: ArrayLike, mode: object) -> None:
    if np.ndim(state.t):
        raise ValueError(f"x0 is a batch of states, of shape {np.shape(state.t)}. Use vmap.")
    same_time = t0 is state.t or (not is_traced(t0) and np.all(t0 == 0))
    if not (same_time or (not is_traced(t0, state.t) and t0 == state.t)) or (
        mode is not None and mode is not state.mode
    ):
        raise ValueError(
            "x0 is a complete state, which has its own time and mode, so give no t0 or mode. To "
            "change them, use dataclasses.replace(state, t=..., mode=...)."
        )


def _length(stops: int) -> int:
    """The power of 16 that leaves a run of so many `stops` room for as many iterations again."""
    return min(16 ** -(-(2 * stops).bit_length() // 4), UNLIMITED)
