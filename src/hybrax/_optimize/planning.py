"""Decides from the shapes of a problem what to compile, and makes a blank request for each."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._jax.internals import Jaxpr, equations
from .._jax.program import Program
from .._model.systems import HybridSystem, SwitchedSystem, layout_of
from .._shooting.packing import Packed
from .._simulate.solution import Solution
from .lagrangian import Weights
from .options import Search
from .problem import ConstraintRows, ControlProblem, Setting
from .programs import Optimizer, Plan, RunRequest, Update, blank_state, measure, without_cost

# With more variables than this, or more entries in a Jacobian, a backward sweep is the cheaper.
MOST_FORWARD, LARGEST_JACOBIAN = 512, 2**23
# The derivative of every row on the grid is kept only up to this size.
LARGEST_GRID = 2**21
# A run is also differentiated in its start if it has so few states, or no more than variables.
FEW_STATES = 16
BATCH, STARTS = 32, 256


def planned(
    problem: ControlProblem,
    relaxation: dict[str, PyTree],
    optimizer: Optimizer,
    execution: str,
    search: Search,
) -> tuple[Plan, dict[str, PyTree], int, Solution]:
    """The plan, a blank request for each program, the further starts, and a run's shapes."""
    equalities, inequalities = problem.constraints()
    z, x0 = jax.eval_shape(lambda: (z := problem.variables.guess, problem.run(z)["x0"]))
    size, n, zero = z.size, x0.size, np.zeros((), z.dtype)
    h = problem.h if isinstance(problem.h, jax.Array) else np.asarray(problem.h)
    span = np.array([0, problem.windows], np.int32)
    setting: PyTree = Setting._make([span, np.array(0, np.int32), h.astype(z.dtype), zero, zero])
    zeros: PyTree = np.zeros(size, z.dtype), np.zeros(n, z.dtype), setting

    few = size <= MOST_FORWARD
    directions = size + n if few else 1
    on_grid = not inequalities and problem.steps * n * directions <= LARGEST_GRID
    try:
        closed, (values, (*_, run)) = jax.make_jaxpr(
            lambda: measure(problem, None, on_grid, *zeros), return_shape=True
        )()
    except Exception:
        jax.eval_shape(problem.solution, *zeros)  # It names a fault in the user's own terms.
        raise
    own = run
    if not on_grid or (problem.running_cost is not None and run.switches.sources):
        own = jax.eval_shape(lambda: problem.solution(*zeros))
    rows = values.rows.size
    layout = ConstraintRows(equalities, inequalities, (rows - equalities) // max(inequalities, 1))
    forward = few and (rows + values.points.size) * directions <= LARGEST_JACOBIAN
    forward = forward and not _has_reverse_rule(closed.jaxpr)
    relaxes = execution != "limit" and _has_strips(problem.system, own)
    polishes = execution != "relaxed" or not relaxes

    obstacle = _against_shooting(problem, x0, forward and optimizer is None and polishes)
    if obstacle and (search.segments or 1) > 1:
        raise ValueError(f"Multiple shooting cannot be used {obstacle}.")
    relaxes = relaxes and (search.segments or 1) == 1
    wanted = n <= max(size, FEW_STATES) if search.segments is None else search.segments > 1
    starts = STARTS * (few and optimizer is None) if search.starts is None else search.starts
    plan = Plan(
        problem=problem,
        relaxation=relaxation if relaxes else None,
        optimizer=optimizer,
        layout=layout,
        forward=forward,
        shoots=wanted and not obstacle,
        on_grid=on_grid,
        polishes=polishes,
    )

    weights = None
    if optimizer is not None or not forward:
        weights = Weights(zero, *[np.zeros(rows, z.dtype)] * 4)
    zs = np.zeros((BATCH if few else 1, size), z.dtype)
    request = RunRequest(zs, np.array(1, np.int32), zeros[1], setting, np.array(False), weights)
    blanks: dict[str, PyTree] = {"limit": request}
    if relaxes:
        blanks["width"] = np.zeros(run.ts.shape, z.dtype), np.zeros((len(run.ts), n), z.dtype)
        blanks["relaxed"] = request._replace(zs=zs[:1])
    if optimizer is not None:
        state = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: blank_state(plan, zeros[0])))
        for name in ["limit"] * polishes + ["relaxed"] * relaxes:
            blanks[f"{name} update"] = Update(blanks[name], zero, zeros[0], state, np.array(True))
    # The switches of a running cost do not belong in the solution.
    if not on_grid or own.switches.sources != run.switches.sources:
        blanks["solution"] = request
    if own is run:
        own = jax.eval_shape(lambda run: without_cost(run, n), run)
    runs = {name: Packed.of(b) for name, b in blanks.items() if isinstance(b, RunRequest)}
    return plan, blanks | runs, starts * polishes, own


def _has_strips(system: HybridSystem | SwitchedSystem, run: Solution) -> bool:
    """Whether the relaxation would give `system` any strip."""
    if isinstance(system, SwitchedSystem) or (run.switches is not None and run.switches._jumps):
        return True
    return not all(edge.passes for edge in system.edges)


def _has_reverse_rule(jaxpr: Jaxpr) -> bool:
    """Whether some callback has a `custom_vjp`, and so no forward mode."""
    for equation in equations(jaxpr):
        program = equation.params.get("program")
        if equation.primitive.name == "custom_vjp_call":
            return True
        if isinstance(program, Program) and _has_reverse_rule(program.jaxpr.jaxpr):
            return True
    return False


def _against_shooting(problem: ControlProblem, x0: Array, has_newton: bool) -> str:
    """Why the run cannot be cut into segments, if it cannot."""
    if any(edge.passes for edge in getattr(problem.system, "edges", ())):
        return "with a When or a clock, which would fire again where a segment starts"
    if any(leaf.dtype is not None for leaf in layout_of(problem.system, x0).leaves):
        return "with a state that holds integers"
    if not has_newton:
        return (
            f'with an Optax optimiser, execution="relaxed", a custom_vjp or over {MOST_FORWARD} '
            "variables"
        )
    return ""
