"""The order of the stages.

Those of one execution share a program, with one gradient. The two programs compile side by side.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import select
from .._jax.compiled import compiled
from .._simulate.solution import Solution
from .descent import Status
from .eps_schedule import SCHEDULE, first_width
from .history import Recorder
from .lagrangian import Lagrangian
from .problem import MOST_RELAXED_STEPS, Components, Scalar
from .sample import Flag
from .stage import Candidate, Minimizer, Stage, WarmStart

# The first relaxed stage takes at most this many trials. A narrower strip has dearer runs and less
# left to find, so it gets fewer, by the square root of its width.
RELAXED_TRIALS = 300
# The default schedule stops at a strip that needs more steps than this, or than h gives.
USUAL_RELAXED_STEPS = 2**13
# On loops nested this deep, hoisting their invariants is a large part of the compilation. XLA
# ignores a name that it does not know, so a new name for the pass would cost only time.
OPTIONS = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}


class Outcome(NamedTuple):
    """The answer, with its cost and violations on the limit execution."""

    point: Candidate
    tolerances: Components
    stationarity: Scalar
    status: Any
    recorder: Recorder

    @property
    def converged(self) -> Flag:
        """Whether the point is stationary and feasible."""
        return self.status == Status.CONVERGED.value


def _unstarted(minimizer: Minimizer, recorder: Recorder) -> WarmStart:
    z = minimizer.problem.variables.guess
    unknown = jnp.full((), jnp.inf, z.dtype)
    point = Candidate(z, unknown, jnp.full(minimizer.layout.components, unknown))
    lagrangian = Lagrangian.unknown(minimizer.layout, z.dtype)
    failed = jnp.int32(Status.FAILED)
    return WarmStart(point, point, jnp.zeros_like(z), lagrangian, recorder, unknown, failed)


def search(
    minimizer: Minimizer, eps: Float[Array, " *stages"] | None, budget: Any, history_size: int
) -> Outcome:
    """Descends at each ε in turn and then on the limit, as far as `minimizer` has those executions.

    `eps` is the schedule, its first value, or None.
    """
    problem = minimizer.problem
    guess = problem.variables.guess
    # Tracing this run checks the model. It shares its compilation with the returned solution.
    probe = jax.eval_shape(lambda: problem.solution(guess))
    start = _unstarted(minimizer, Recorder.blank(history_size, guess.dtype))
    if minimizer.relaxation is None:
        finish, _ = _on_limit.ahead(minimizer, start, budget, 0, options=OPTIONS)
        problem.solution(guess)
        return finish(minimizer, start, budget, 0)

    stages = len(SCHEDULE if eps is None or eps.ndim == 0 else eps)
    begin, relaxed = _on_relaxation.ahead(minimizer, start, budget, eps, probe, options=OPTIONS)
    finish, _ = _on_limit.ahead(minimizer, relaxed, budget, stages, options=OPTIONS)
    start = begin(minimizer, start, budget, eps, problem.solution(guess))
    return finish(minimizer, start, budget, stages)


def _share(budget: Any, stages: int) -> Any:
    """The most trials for one relaxed stage."""
    return budget // (2 * stages)


@compiled
def _on_relaxation(
    minimizer: Minimizer, guess: WarmStart, budget: Any, eps: Array | None, probe: Solution
) -> WarmStart:
    """A coarse stage at each ε. If the limit execution is not to polish, a fine one follows."""
    widths, least_h = _schedule(minimizer, eps, probe)
    share, fine = _share(budget, len(widths)), np.zeros(len(widths), bool)
    if not minimizer.polishes:
        widths, fine = jnp.pad(widths, (0, 1), "edge"), np.append(fine, True)

    def take(start: WarmStart, line: tuple[Flag, Scalar]) -> tuple[WarmStart, None]:
        fine, eps = line
        start = start._replace(best=select(fine, start.best, guess.best))
        quota = jnp.ceil(RELAXED_TRIALS * jnp.sqrt(eps / jnp.max(widths))).astype(jnp.int32)
        trials = jnp.where(fine, budget - start.recorder.iterations, jnp.minimum(quota, share))
        rival = jnp.full_like(eps, jnp.inf)
        after = minimizer.solve(start, Stage(True, eps, least_h, fine, trials, rival))
        # A strip that could not be run has taught nothing.
        unmoved = start._replace(recorder=after.recorder, status=after.status)
        return select(after.status == Status.FAILED.value, unmoved, after), None

    return lax.scan(take, guess, (jnp.asarray(fine), widths))[0]


@compiled
def _on_limit(minimizer: Minimizer, start: WarmStart, budget: Any, stages: int) -> Outcome:
    """The end of a search that has had so many relaxed `stages`."""
    if minimizer.polishes:
        outcome = _polished(minimizer, start, budget, retries=stages > 0)
    else:
        outcome = _judged_on_limit(minimizer, start)
    if stages:
        # A relaxation that was cut short has not shown that the constraints cannot be met.
        rushed = _share(budget, stages) < RELAXED_TRIALS
        rushed &= outcome.status == Status.INFEASIBLE.value
        status = jnp.where(rushed, int(Status.MAX_ITERATIONS), outcome.status)
        outcome = outcome._replace(status=status)
    if minimizer.progress:
        outcome.recorder.show(last=True)
    return outcome


def _polished(minimizer: Minimizer, start: WarmStart, budget: Any, retries: bool) -> Outcome:
    """An attempt on the limit execution is a coarse stage and a fine one.

    A wide strip can mislead. So if the first attempt does not converge, or ends above a feasible
    guess, a second one starts from the guess.
    """
    guess = _unstarted(minimizer, start.recorder)
    unknown = guess.stationarity
    zero = jnp.zeros_like(unknown)

    def take(carry: tuple[WarmStart, Outcome], line: tuple[Flag, Flag]) -> tuple[Any, None]:
        (start, incumbent), (fine, again) = carry, line
        start = select(again, guess._replace(recorder=start.recorder), start)
        start = start._replace(best=select(fine, start.best, guess.best))
        left = budget - start.recorder.iterations
        over = fine & (start.status >= Status.FAILED.value)
        trials = jnp.where(over, -1, jnp.where(fine, left, left // 2))
        rival = jnp.where(again & incumbent.converged, incumbent.point.cost, unknown)
        after = minimizer.solve(start, Stage(False, zero, zero, fine, trials, rival))

        found = _concluded(minimizer, after)
        counts = fine & (after.status != Status.OUTDONE.value)
        better = counts & _better(found, incumbent, minimizer.tol)
        return (after, select(better, found, incumbent)), None

    lines = [(False, False), (True, False)] + [(False, True), (True, False)] * retries
    first = start, _concluded(minimizer, guess)
    (end, outcome), _ = lax.scan(take, first, tuple(np.array(lines).T))
    return outcome._replace(recorder=end.recorder)


def _schedule(minimizer: Minimizer, eps: Array | None, probe: Solution) -> tuple[Array, Scalar]:
    """The widths, and the shortest step that may be taken to resolve them."""
    problem, dtype = minimizer.problem, probe.xs.dtype
    h, run = jnp.asarray(problem.h).astype(dtype), problem.run(problem.variables.guess)
    eps = first_width(problem, probe) if eps is None else eps.astype(dtype)
    # Half the cap, since a free t1 may grow.
    steps = MOST_RELAXED_STEPS // 2 if eps.ndim else USUAL_RELAXED_STEPS
    least_h = jnp.minimum((run["t1"] - run["t0"]) / steps, h)
    return eps if eps.ndim else eps * SCHEDULE.astype(dtype), least_h


def _judged_on_limit(minimizer: Minimizer, relaxed: WarmStart) -> Outcome:
    """The point at which the relaxation ended, with its cost and violations on the limit."""
    z, problem = relaxed.last.z, minimizer.problem
    (cost, _), findings = problem.measure(z, problem.h, None)
    point = Candidate(z, *(jnp.where(findings.ok, v, jnp.inf) for v in (cost, findings.violation)))
    status = jnp.where(findings.ok, relaxed.status, int(Status.FAILED))
    outcome = _concluded(minimizer, relaxed._replace(last=point, best=point, status=status))
    biased = (status == Status.CONVERGED.value) & ~outcome.converged
    return outcome._replace(status=jnp.where(biased, int(Status.BIASED), outcome.status))


def _concluded(minimizer: Minimizer, end: WarmStart) -> Outcome:
    tolerances = minimizer.tolerances(end.lagrangian)
    converged = end.status == Status.CONVERGED.value
    point = select(converged, end.last, end.best)
    feasible = point.excess(tolerances) <= 1
    status = jnp.where(converged & ~feasible, int(Status.INFEASIBLE), end.status)
    # The penalties gave up on their margin to spare, not on the constraints.
    status = jnp.where(feasible & (status == Status.INFEASIBLE.value), int(Status.STALLED), status)
    return Outcome(point, tolerances, end.stationarity, status, end.recorder)


def _better(found: Outcome, incumbent: Outcome, tol: Scalar) -> Flag:
    """Whether `found` is the better answer. Convergence is worth a relative cost of `tol`."""

    def credited(outcome: Outcome) -> Candidate:
        cost = outcome.point.cost
        credit = jnp.where(outcome.converged, tol * jnp.abs(cost), 0)
        return outcome.point._replace(cost=cost - credit)

    tolerances = jnp.maximum(found.tolerances, incumbent.tolerances)
    return credited(found).beats(credited(incumbent), tolerances)
