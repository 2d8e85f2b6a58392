"""`optimize`: from the user's arguments to an `Optimum`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._relaxed.relax import Relaxed
from .._simulate.arguments import System, count, positive, unrelaxed
from .._simulate.doubts import doubts_of, report_doubts
from .._simulate.interpolation import map_rows
from .._simulate.solution import map_states
from .._solvers.integrator import Integrator
from .arguments import checked_problem
from .driving import searched
from .history import History
from .optimum import Optimum
from .options import Search
from .planning import planned
from .problem import ControlProblem
from .search import Outcome, Procedure
from .shooting import Given

if TYPE_CHECKING:
    import optax

Function = Callable[..., ArrayLike]
Numbers = ArrayLike | Sequence[ArrayLike | Sequence[float]]
Bounds = tuple[Numbers | None, Numbers | None]

MAX_ITERATIONS = 10_000
# Each stage's first point is in the history too.
SPARE_ROWS = 256


def optimize(
    system: System,
    x0: PyTree | Function,
    *,
    t1: ArrayLike,
    h: ArrayLike | None = None,
    controls: Numbers | None = None,
    running_cost: Function | None = None,
    terminal_cost: Function | None = None,
    terminal_constraint: Function | None = None,
    bounds: Bounds | None = None,
    mode: str | ArrayLike | None = None,
    params: PyTree = None,
    path_constraint: Function | None = None,
    policy: Function | None = None,
    free_x0: bool | Bounds | PyTree = False,
    free_params: bool | Sequence[str] | PyTree = False,
    free_t1: bool | Bounds = False,
    t0: ArrayLike = 0.0,
    steps: int | None = None,
    integrator: Integrator | None = None,
    execution: Literal["both", "relaxed", "limit"] = "both",
    eps: Numbers | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_iterations: int = MAX_ITERATIONS,
    tol: ArrayLike | None = None,
    constraint_tol: Numbers | None = None,
    progress: bool = False,
    rtol: ArrayLike | None = None,
    atol: Numbers | None = None,
    seed: ArrayLike = 0,
    search: Search | None = None,
) -> Optimum:
    """Finds a minimum of ∫ running_cost dt + terminal_cost, subject to the constraints.

    It descends on the relaxation while shrinking ε, and then on the limit execution, from which
    the reported cost and solution always come. Further starts from random samples look for better
    basins, and a very unstable run is cut into segments. It runs under `jit` and `vmap`.

    Args:
        system: What to run. A relaxed system gives its first ε and its transition function.
        x0: The initial state, or a function of the parameters that returns it.
        t1: The final time.
        h: The step of the limit execution. Without it or `steps`, or with a tolerance, its steps
            are chosen. The relaxation takes shorter steps if it needs them.
        controls: The first guess, of shape (intervals, m), held constant on equal intervals.
        running_cost: A function `(t, x, u, p)`.
        terminal_cost: A function `(x, p)`.
        terminal_constraint: A function `(x, p)` whose values must be zero.
        bounds: `(lower, upper)` for the controls, or for the output of the policy. Each side is
            None or broadcasts to their shape.
        mode: The first mode, as for `simulate`.
        params: Any tree, passed to the callbacks as `p`.
        path_constraint: A function `(t, x, u, p)` whose values must never be positive.
        policy: Instead of `controls`, a function `(t, x) -> u`. Its array leaves are optimised.
        free_x0: True to optimise x0, a tuple `(lower, upper)` to do so within bounds, or a list
            with one of those, or False, for each entry. For a tree, also what `free_params` takes.
        free_params: True for all parameters, a list of names, or a dict from names to what
            `free_x0` takes.
        free_t1: True to optimise t1, or a tuple `(lower, upper)`.
        t0: The initial time.
        steps: A cap on the steps of `h`, which is needed if `t0`, `t1` or `h` is traced.
        integrator: As for `simulate`.
        execution: "both", or "relaxed" or "limit" to descend on that one alone.
        eps: The first width, which then shrinks, or a sequence with the whole schedule.
        optimizer: Any Optax optimiser. The default is Gauss–Newton, or L-BFGS for many variables.
        max_iterations: The most trial points.
        tol: The largest relative gradient that counts as converged: 1e-4, or 1e-2 in float32.
        constraint_tol: The largest violation that counts as met, for all constraints or for each.
        progress: Whether to show a progress bar.
        rtol: As for `simulate`, for the limit execution. The default is 1e-10, or 1e-5 in float32.
        atol: As for `simulate`.
        seed: That of the random samples. The same seed gives the same result.
        search: A `Search`, which sets the further starts and the segments.

    Returns:
        An `Optimum` with the best point found. If the search failed, `ok` is false and `message`
        says why. It raises nothing.

    Example:
        >>> cart = hx.HybridSystem({"roll": lambda t, x, u, p: u})
        >>> miss = lambda x, p: (x[0] - 1) ** 2
        >>> best = hx.optimize(cart, [0.0], t1=1.0, controls=[[0.0]], terminal_cost=miss)
    """
    if execution not in ("both", "relaxed", "limit"):
        raise ValueError(f'execution must be "both", "relaxed" or "limit", not {execution!r}.')
    if eps is not None and execution == "limit":
        raise ValueError('eps has no use with execution="limit".')
    relaxed = system if isinstance(system, Relaxed) else None
    system = unrelaxed(system)
    problem = checked_problem(
        system,
        {"x0": x0, "t1": t1, "controls": controls, "policy": policy, "params": params},
        {"x0": free_x0, "t1": free_t1, "params": free_params},
        bounds=bounds,
        t0=t0,
        h=h,
        steps=steps,
        tolerances={"rtol": rtol, "atol": atol},
        mode=mode,
        integrator=integrator,
        running_cost=running_cost,
        terminal_cost=terminal_cost,
        terminal_constraint=terminal_constraint,
        path_constraint=path_constraint,
    )
    search = Search() if search is None else search
    if not isinstance(search, Search):
        raise TypeError(f"search must be a Search, such as hx.Search(starts=0), not {search!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(0.1), but is {optimizer!r}.")
    variables, most = problem.variables, count("max_iterations", max_iterations, 1)
    guess, most = variables.guess, most or MAX_ITERATIONS
    dtype = guess.dtype
    if tol is None:
        tol = 1e-4 if dtype == jnp.float64 else 1e-2
    if constraint_tol is not None:
        constraint_tol = _positive(
            "constraint_tol", constraint_tol, dtype, (sum(problem.constraints()),)
        )
    if eps is not None:
        given = positive("eps", eps)
        eps = _positive("eps", given, dtype, (max(given.size, 1),) if given.ndim else ())
    elif relaxed is not None:
        eps = relaxed.eps
    options = {} if relaxed is None else {"phi": relaxed.phi, "literal": relaxed.literal}
    tol, seed = _positive("tol", tol, dtype, ()), _seed(seed)
    plan, blanks, starts, run = planned(problem, options, optimizer, execution, search)
    if eps is not None:
        blanks.pop("width", None)
    t0, t1 = (jnp.asarray(t).astype(dtype) for t in (problem.t0, variables.at(guess)["t1"]))
    bounds, numbers = (variables.lower, variables.upper), (tol, constraint_tol, np.int32(most))
    given = Given._make([guess, *bounds, t0, t1, eps, *numbers, seed, blanks])
    rows = max(most, MAX_ITERATIONS) + SPARE_ROWS
    procedure = Procedure(starts, search.segments, rows, bool(progress))
    shapes = Outcome.shapes(guess, plan.layout.components, run, rows)
    outcome = searched(procedure, plan, given, shapes)
    return _optimum(problem, outcome, plan.layout.equalities, asked=search.segments is not None)


def _seed(seed: PyTree) -> jax.Array | np.uint32:
    if is_traced(seed) and seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
        return seed.astype(jnp.uint32)
    if is_traced(seed) or np.ndim(seed) or np.asarray(seed).dtype.kind not in "iu":
        raise TypeError(f"seed must be an integer, but is {seed!r}.")
    return np.uint32(int(seed) % 2**32)


def _positive(name: str, value: PyTree, dtype: np.dtype, shape: tuple[int, ...]) -> jax.Array:
    value = positive(name, value)
    if value.shape not in ((), shape):
        raise ValueError(f"{name} has shape {value.shape}, where {shape} or a scalar is needed.")
    return jnp.broadcast_to(jnp.asarray(value).astype(dtype), shape)


def _optimum(problem: ControlProblem, outcome: Outcome, equalities: int, asked: bool) -> Optimum:
    choice, run = problem.variables.at(outcome.z), problem.run(outcome.z)
    solution, history = outcome.solution, History(outcome.points, *outcome.history.T)
    if not is_traced(outcome):
        history = jax.tree.map(lambda x: _first(x, int(history.count)) if x.ndim else x, history)
        # A cap on the steps leaves rows over, after the end.
        ts = np.asarray(solution.ts)
        solution = map_rows(lambda x: _first(x, int(np.sum(ts < ts[-1])) + 1), solution)
    optimum = Optimum(
        **choice | {"x0": problem.state(run["x0"]), "t1": run["t1"], "control": run["control"]},
        cost=outcome.cost,
        solution=map_states(problem.state, solution),
        violations=outcome.violations,
        tolerances=outcome.tolerances,
        stationarity=outcome.stationarity,
        iterations=outcome.iterations,
        rejected=outcome.rejected,
        history=history,
        segments=outcome.segments,
        _status=outcome.status,
        _failure=outcome.failure,
        _equalities=equalities,
    )
    doubts = doubts_of(solution.stats) | ({} if asked else {"joined": outcome.segments > 1})
    return report_doubts(optimum, doubts, solution.stats, segments=outcome.segments)


def _first(rows: jax.Array, count: int) -> jax.Array:
    # Slicing in JAX would compile for every new length.
    return jax.device_put(np.asarray(rows)[:count])
