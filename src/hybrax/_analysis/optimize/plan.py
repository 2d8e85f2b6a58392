"""The order of the stages. All share one compilation, with one gradient of each execution."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._simulate.compiled import compiled
from ..._simulate.solution import Solution
from .descent import Status
from .lagrangian import Lagrangian
from .ledger import Ledger
from .problem import MOST_RELAXED_STEPS, Components, Scalar
from .sample import Flag, select
from .stage import Point, Solver, Stage, Standing
from .widths import SCHEDULE, first_width

# The first relaxed stage takes at most this many trials. A narrower strip has dearer runs and less
# left to find, so it gets fewer, by the square root of its width.
RELAXED_TRIALS = 300
# The default schedule stops at a strip that needs more steps than this, or than h gives.
USUAL_RELAXED_STEPS = 2**13


class Outcome(NamedTuple):
    """The answer, with its cost and violations on the limit execution."""

    point: Point
    tolerances: Components
    stationarity: Scalar
    status: Any
    ledger: Ledger

    @property
    def converged(self) -> Flag:
        """Whether the point is stationary and feasible."""
        return self.status == Status.CONVERGED.value


def _unstarted(solver: Solver, ledger: Ledger) -> Standing:
    z = solver.problem.variables.guess
    unknown = jnp.full((), jnp.inf, z.dtype)
    point = Point(z, unknown, jnp.full(solver.layout.components, unknown))
    lagrangian = Lagrangian.unknown(solver.layout, z.dtype)
    failed = jnp.int32(Status.FAILED)
    return Standing(point, point, jnp.zeros_like(z), lagrangian, ledger, unknown, failed)


class Step(NamedTuple):
    """One line of the plan. On the limit execution, a coarse and a fine stage make an attempt."""

    relaxed: Any
    fine: Any
    again: Any = False  # Whether this attempt goes back to the first guess.


# On loops nested this deep, hoisting their invariants is a large part of the compilation.
@functools.partial(compiled, options={"xla_disable_hlo_passes": "while-loop-invariant-code-motion"})
def search(
    solver: Solver,
    eps: Float[Array, " *stages"] | None,
    probe: Solution,
    budget: Any,
    history_size: int,
) -> Outcome:
    """Descends at each ε in turn and then on the limit, as far as `solver` has those executions.

    `eps` is the schedule, its first value, or None. A wide strip can mislead. So if the first
    attempt does not converge, or ends above a feasible guess, a second one starts from the guess.
    """
    guess = _unstarted(solver, Ledger.blank(history_size, probe.xs.dtype))
    unknown = guess.stationarity
    schedule, least_h = _schedule(solver, eps, probe)
    steps = [Step(True, False)] * len(schedule)
    if not solver.polishes:
        steps += [Step(True, True)]
    else:
        steps += [Step(False, False), Step(False, True)]
        steps += [Step(False, False, True), Step(False, True)] if len(schedule) else []
    spare = (0, len(steps) - len(schedule))
    widths = jnp.pad(schedule, spare, "constant" if solver.polishes else "edge")
    share = budget // (2 * max(len(schedule), 1))

    def take(carry: tuple[Standing, Outcome], line: tuple[Step, Scalar]) -> tuple[Any, None]:
        (standing, incumbent), (step, eps) = carry, line
        standing = select(step.again, guess._replace(ledger=standing.ledger), standing)
        standing = standing._replace(best=select(step.fine, standing.best, guess.best))
        left = budget - standing.ledger.iterations
        narrowed = jnp.sqrt(jnp.where(step.relaxed, eps / jnp.max(widths), 0))
        quota = jnp.minimum(jnp.ceil(RELAXED_TRIALS * narrowed).astype(jnp.int32), share)
        trials = jnp.where(step.fine, left, jnp.where(step.relaxed, quota, left // 2))
        rival = jnp.where(step.again & incumbent.converged, incumbent.point.cost, unknown)
        over = step.fine & ~step.relaxed & (standing.status >= Status.FAILED.value)
        stage = Stage(step.relaxed, eps, least_h, step.fine, jnp.where(over, -1, trials), rival)
        after = solver.solve(standing, stage)
        # A strip that could not be run has taught nothing.
        useless = step.relaxed & (after.status == Status.FAILED.value)
        after = select(useless, standing._replace(ledger=after.ledger, status=after.status), after)

        found = _concluded(solver, after)
        counts = step.fine & ~step.relaxed & (after.status != Status.OUTDONE.value)
        better = counts & _better(found, incumbent, solver.tol)
        return (after, select(better, found, incumbent)), None

    table = Step(*map(np.array, zip(*steps, strict=True)))
    (end, outcome), _ = lax.scan(take, (guess, _concluded(solver, guess)), (table, widths))
    outcome = outcome if solver.polishes else _judged_on_limit(solver, end)
    if len(schedule):
        # A relaxation that was cut short has not shown that the constraints cannot be met.
        rushed = (share < RELAXED_TRIALS) & (outcome.status == Status.INFEASIBLE.value)
        status = jnp.where(rushed, int(Status.MAX_ITERATIONS), outcome.status)
        outcome = outcome._replace(status=status)
    if solver.progress:
        end.ledger.close()
    return outcome._replace(ledger=end.ledger)


def _schedule(solver: Solver, eps: Array | None, probe: Solution) -> tuple[Array, Scalar]:
    """The widths, and the shortest step that may be taken to resolve them."""
    problem, dtype = solver.problem, probe.xs.dtype
    h, run = jnp.asarray(problem.h).astype(dtype), problem.run(problem.variables.guess)
    if solver.relaxation is None:
        return jnp.zeros(0, dtype), h
    eps = first_width(problem, probe) if eps is None else eps.astype(dtype)
    # Half the cap, since a free t1 may grow.
    steps = MOST_RELAXED_STEPS // 2 if eps.ndim else USUAL_RELAXED_STEPS
    least_h = jnp.minimum((run["t1"] - run["t0"]) / steps, h)
    return eps if eps.ndim else eps * SCHEDULE.astype(dtype), least_h


def _judged_on_limit(solver: Solver, relaxed: Standing) -> Outcome:
    """The point at which the relaxation ended, with its cost and violations on the limit."""
    z, problem = relaxed.last.z, solver.problem
    (cost, _), findings = problem.measure(z, problem.h, None)
    point = Point(z, *(jnp.where(findings.ok, v, jnp.inf) for v in (cost, findings.violation)))
    status = jnp.where(findings.ok, relaxed.status, int(Status.FAILED))
    return _concluded(solver, relaxed._replace(last=point, best=point, status=status))


def _concluded(solver: Solver, end: Standing) -> Outcome:
    tolerances = solver.tolerances(end.lagrangian)
    converged = end.status == Status.CONVERGED.value
    point = select(converged, end.last, end.best)
    feasible = point.excess(tolerances) <= 1
    status = jnp.where(converged & ~feasible, int(Status.INFEASIBLE), end.status)
    # The penalties gave up on their margin to spare, not on the constraints.
    status = jnp.where(feasible & (status == Status.INFEASIBLE.value), int(Status.STALLED), status)
    return Outcome(point, tolerances, end.stationarity, status, end.ledger)


def _better(found: Outcome, incumbent: Outcome, tol: Scalar) -> Flag:
    """Whether `found` is the better answer. Convergence is worth a relative cost of `tol`."""

    def credited(outcome: Outcome) -> Point:
        cost = outcome.point.cost
        credit = jnp.where(outcome.converged, tol * jnp.abs(cost), 0)
        return outcome.point._replace(cost=cost - credit)

    tolerances = jnp.maximum(found.tolerances, incumbent.tolerances)
    return credited(found).beats(credited(incumbent), tolerances)
