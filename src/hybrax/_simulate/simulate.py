"""`simulate`: from the user's arguments to a `Solution`."""

from typing import Any, Literal

import numpy as np

from .._jax.program import ADJOINTS, Adjoint
from .._model.controls import Piecewise
from .._model.systems import HybridSystem, SwitchedSystem
from .._relaxed.relax import Relaxed
from .._relaxed.warning import warn_if_differentiated
from .._solvers.runge_kutta import Integrator
from .._solvers.tableaus import RK4
from . import arguments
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
    system: Any,
    x0: Any,
    *,
    t1: Any,
    h: Any = None,
    steps: int | None = None,
    t0: Any = 0.0,
    mode: Any = None,
    params: Any = None,
    control: Any = None,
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
    """
    relaxed = isinstance(system, Relaxed)
    base = system.system if relaxed else system
    if not isinstance(base, HybridSystem | SwitchedSystem):
        hint = " Pass its .system." if hasattr(system, "system") else ""
        raise TypeError(
            "system must be a HybridSystem, a SwitchedSystem or the result of relax, not "
            f"{type(system).__name__}.{hint}"
        )
    if not isinstance(integrator, Integrator):
        raise TypeError(f"integrator must be an instance such as RK4(), but is {integrator!r}.")
    if control is not None and not callable(control):
        raise TypeError(
            "control must be a function (t, x) -> u, a PiecewiseConstant or a PiecewiseLinear, "
            f"but is a {type(control).__name__}."
        )
    if not isinstance(adjoint, str) or adjoint not in ADJOINTS:
        raise ValueError(f'adjoint must be "auto", "forward" or "reverse", not {adjoint!r}.')

    x0 = arguments.initial_state(x0)
    if relaxed:
        _require_width(system.eps, x0)
    t0, t1 = arguments.scalar("t0", t0), arguments.scalar("t1", t1)
    h = None if h is None else arguments.scalar("h", h)
    max_events = arguments.count("max_events", max_events, 0)
    times, in_order = arguments.save_times(save, t0, t1, x0.dtype)
    steps = arguments.count("steps", steps, 1)
    if isinstance(save, str) and save == "steps" and steps is None and h is not None:
        if not arguments.is_traced(t0, t1, h) and h > 0 and np.isfinite((t1 - t0) / h):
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
    )
    solution = solve(request)
    if relaxed and system.warn and arguments.is_traced(solution.xs):
        stats = solution.stats
        solution = warn_if_differentiated(solution, stats.under_resolved, stats.resolving_h)
    return checked(solution) if throw else solution


def _require_width(eps: Any, x0: Any) -> None:
    eps = arguments.scalar("eps", eps)
    if arguments.is_traced(eps):
        return
    arguments.require(0 < eps < np.inf, "eps", f"eps = {eps}")
    size = 0.0 if arguments.is_traced(x0) else float(np.max(np.abs(np.asarray(x0))))
    limits = np.finfo(x0.dtype)
    resolved = eps >= max(float(limits.eps) * size, float(limits.tiny) ** 0.5)
    arguments.require(resolved, "width", f"eps = {eps:g} in {x0.dtype}")
