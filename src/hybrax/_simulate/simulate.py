"""`simulate`: from the user's arguments to a `Solution`."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._jax.program import ADJOINTS, Adjoint
from .._model.controls import Piecewise
from .._relaxed.relax import Relaxed
from .._relaxed.warning import warn_if_differentiated
from .._solvers.integrator import Integrator
from .._solvers.tableaus import RK4
from . import arguments
from .arguments import System
from .run import Limits, Request, solve
from .solution import Solution
from .throw import checked

# The default budget of the limit execution: a Zeno sequence or two, and many events a step.
BASE_EVENTS = 10_000
EVENTS_PER_STEP = 100
MOST_EVENTS = 2**26
UNLIMITED = 2**31 - 1
# The default log has an entry for each saved row, within these bounds.
LOG_SIZES = (256, 2**15)


def simulate(
    system: System,
    x0: ArrayLike | Sequence[ArrayLike],
    *,
    t1: ArrayLike,
    h: ArrayLike | None = None,
    steps: int | None = None,
    t0: ArrayLike = 0.0,
    mode: Any = None,
    params: PyTree = None,
    control: Callable[..., Any] | None = None,
    integrator: Integrator = RK4(),  # noqa: B008
    save: Literal["steps", "final"] | Any = "steps",
    max_events: int | None = None,
    throw: bool = True,
    progress: bool = False,
    adjoint: Adjoint = "auto",
) -> Solution:
    """Runs `system` from `x0` at `t0` until `t1`, on a grid of fixed step.

    A `HybridSystem` or `SwitchedSystem` gets the limit execution, which locates events, slides
    and passes Zeno points. The result of `relax` gets the paper's relaxed scheme.

    Args:
        system: What to run.
        x0: The initial state. Its dtype is that of the whole run.
        t1: The final time. It may be traced if `steps` is given.
        h: The step. The last one is shortened to end on `t1`.
        steps: The number of steps. Beside `h`, which may then be traced, it is a cap.
        t0: The initial time.
        mode: The first mode, as a name or a traced index. For a `SwitchedSystem`, the signs to
            start with on surfaces that are exactly zero (+1 by default).
        params: Any tree, passed to the callbacks as `p`.
        control: A function `(t, x) -> u`, a `PiecewiseConstant` or a `PiecewiseLinear`.
        integrator: `Euler()`, `Heun()`, `RK4()`, `Tsit5()` or `Dopri8()`.
        save: "steps" for every grid point, "final" for the end alone, or an array of times.
        max_events: The size of the event log. The limit execution also fails after this many.
        throw: Whether a failure raises `SimulationError`, or is left in `result`.
        progress: Whether to show a progress bar.
        adjoint: How `jax.grad` goes through the run: "forward" by the Jacobian, "reverse" by a
            backward sweep, or "auto" for the cheaper of those that apply.

    Returns:
        A `Solution`: the saved states, the log of events, and how the run ended.

    Example:
        >>> decay = hx.HybridSystem({"free": lambda t, x, u, p: -p * x})
        >>> round(float(hx.simulate(decay, 1.0, t1=1.0, h=0.01, params=2.0).xs[-1, 0]), 4)
        0.1353
    """
    relaxed = isinstance(system, Relaxed)
    base = arguments.unrelaxed(system)
    arguments.require_integrator(integrator)
    if control is not None and not callable(control):
        raise TypeError(
            "control must be a function (t, x) -> u, a PiecewiseConstant or a PiecewiseLinear, "
            f"but is a {type(control).__name__}."
        )
    if not isinstance(adjoint, str) or adjoint not in ADJOINTS:
        raise ValueError(f'adjoint must be "auto", "forward" or "reverse", not {adjoint!r}.')

    x0 = arguments.initial_state(x0)
    arguments.require_width(system, x0)
    t0, t1 = arguments.scalar("t0", t0), arguments.scalar("t1", t1)
    h = None if h is None else arguments.scalar("h", h)
    max_events = arguments.count("max_events", max_events, 0)
    times, in_order = arguments.save_times(save, t0, t1, x0.dtype)
    steps = arguments.count("steps", steps, 1)
    if isinstance(save, str) and save == "steps" and steps is None and h is not None:
        if not is_traced(t0, t1, h) and h > 0 and np.isfinite((t1 - t0) / h):
            arguments.require_memory(int((t1 - t0) / h), 0, x0)
    max_steps, needed = arguments.grid_size(t0, t1, h, steps, x0.dtype)

    rows = len(times) if times is not None else max_steps + 1 if save == "steps" else 0
    log_size = int(np.clip(rows, *LOG_SIZES)) if max_events is None else max_events
    arguments.require_memory(rows, log_size, x0)
    pieces = len(control.ts) if isinstance(control, Piecewise) else 0
    usual = min(BASE_EVENTS + EVENTS_PER_STEP * (max_steps + pieces), MOST_EVENTS)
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
        times=times,
        limits=Limits.of(max_steps, UNLIMITED if relaxed else budget, effort),
        rows=rows,
        log_size=log_size,
        in_order=in_order,
        progress=bool(progress),
        adjoint=adjoint,
        scanned=max_steps + rows + pieces if relaxed and not progress and scans() else 0,
    )
    solution = solve(request)
    if isinstance(system, Relaxed) and system.warn and is_traced(solution.xs):
        stats = solution.stats
        solution = warn_if_differentiated(solution, stats.under_resolved, stats.resolving_h)
    return checked(solution) if throw else solution


def scans() -> bool:
    """Whether a relaxed run is a `lax.scan`. On the CPU, the loop that is one kernel is quicker."""
    return jax.default_backend() != "cpu"
