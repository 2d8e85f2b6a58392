"""One stage: the constrained problem on one execution and one ε, solved in rounds.

A gradient of a run takes seconds to compile. So a stage is a single loop with a single run in
it, and its state says what that run is for: to measure a scale, to open a round, or to try a step.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._jax.arrays import epsilon, select
from .centring import centred
from .descent import Descent, Status
from .history import Recorder
from .lagrangian import Lagrangian
from .methods import Method
from .problem import Components, ControlProblem, Findings, Layout, Rows, Scalar
from .sample import Flag, Goal, Sample
from .variables import Flat

# A coarse stage only prepares the next. It ends at this relative gradient and violation.
COARSE = 1e-3
# A fine stage tries for this much of the constraints' tolerance, for as long as it gets closer.
SPARE = 1e-2
# Multipliers are updated after this many trials even if their round has not converged.
ROUND_TRIALS = 300
MOST_ROUNDS = 60
# A relaxed step is this much of the largest that resolves the strips, so speeds may still rise.
HEADROOM = 0.7


class Stage(NamedTuple):
    """What to do. With a `budget` of no trials it only runs its start, and with −1 nothing."""

    relaxed: bool
    eps: Scalar
    least_h: Scalar
    fine: Flag
    budget: Any
    rival: Scalar  # If finite, the stage ends at once unless its start is feasible and cheaper.


class Candidate(NamedTuple):
    """A candidate for the answer."""

    z: Flat
    cost: Scalar
    violation: Components

    @staticmethod
    def of(sample: Sample) -> "Candidate":
        """The point of `sample`. If its run failed, every other point is better."""
        values = (sample.cost, sample.findings.violation)
        return Candidate(sample.z, *(jnp.where(sample.ok, value, jnp.inf) for value in values))

    def excess(self, tolerances: Components) -> Scalar:
        """The worst violation, in tolerances. It is one for any feasible point."""
        return jnp.max(self.violation / tolerances, initial=1)

    def beats(self, other: "Candidate", tolerances: Components) -> Flag:
        """Whether this point is nearer to feasible, or as near and cheaper."""
        own, others = self.excess(tolerances), other.excess(tolerances)
        return (own < others) | ((own == others) & (self.cost < other.cost))


class WarmStart(NamedTuple):
    """What one stage hands to the next."""

    last: Candidate
    best: Candidate
    sizes: Flat
    lagrangian: Lagrangian
    recorder: Recorder
    stationarity: Scalar
    status: Any


class _StageState(NamedTuple):
    descent: Descent
    lagrangian: Lagrangian
    recorder: Recorder
    best: Candidate
    h: Scalar
    aim: Scalar
    measuring: Any  # The constraint whose size is measured next, −1 for the cost.
    fresh: Flag  # Whether the merit function has changed since the last run.
    rounds: Any
    opened: Any  # The iteration at which this round began.
    status: Any


class Minimizer(eqx.Module):
    """Runs stages. It has the limit execution if it `polishes`, and the relaxed one if it has a
    `relaxation`, the options of `relax`.
    """

    problem: ControlProblem
    method: Method
    relaxation: dict[str, Any] | None
    tol: Scalar
    constraint_tol: Components | None
    layout: Layout = eqx.field(static=True)
    polishes: bool = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    def tolerances(self, lagrangian: Lagrangian) -> Components:
        """The violation within which each constraint is met."""
        if self.constraint_tol is not None:
            return self.constraint_tol
        sizes = jnp.where(lagrangian.sizes > 0, lagrangian.sizes, 1)
        usual = 1e-6 if sizes.dtype == jnp.float64 else 1e-3
        return jnp.maximum(usual * jnp.minimum(sizes, 1), epsilon(sizes) ** 0.6 * sizes)

    def solve(self, start: WarmStart, stage: Stage) -> WarmStart:
        """Runs `stage` from the last point of `start`."""
        z, variables = start.last.z, self.problem.variables
        sizes = variables.sizes(z, start.sizes)
        unit = variables.units(sizes)
        last_iteration = start.recorder.iterations + stage.budget

        def iterate(carry: _StageState) -> _StageState:
            return self._iterate(carry, stage, unit, last_iteration)

        zero, constrained = jnp.int32(0), self.layout.components > 0
        first = _StageState(
            descent=Descent.start(self.method, self._blank(z)),
            lagrangian=start.lagrangian.reopened(),
            recorder=start.recorder,
            best=start.best,
            h=jnp.asarray(self.problem.h).astype(z.dtype),
            aim=(jnp.where(stage.fine, self.tol, 10 * COARSE) if constrained else self._aim(stage)),
            measuring=jnp.int32(-1),
            fresh=jnp.array(True),
            rounds=zero,
            opened=start.recorder.iterations,
            status=jnp.where(stage.budget >= 0, jnp.int32(Status.RUNNING), zero),
        )
        end = lax.while_loop(lambda carry: carry.status < 0, iterate, first)
        here, stationarity = Candidate.of(end.descent.here), end.descent.stationarity
        after = WarmStart(
            here, end.best, sizes, end.lagrangian, end.recorder, stationarity, end.status
        )
        return select(stage.budget >= 0, after, start)

    def _aim(self, stage: Stage) -> Scalar:
        """The relative gradient at which the last round ends, unless it stops gaining first."""
        return jnp.where(stage.fine, self.tol**2, jnp.maximum(self.tol**2, COARSE))

    def _measure(self, stage: Stage, h: Scalar, z: Flat) -> tuple[tuple[Scalar, Rows], Findings]:
        """Runs the execution of `stage`."""
        relaxed = functools.partial(centred, eps=stage.eps, **self.relaxation or {})
        return self.problem.measure(z, h, relaxed if stage.relaxed else None)

    def _blank(self, z: Flat) -> Sample:
        """A sample at `z` that has not been run."""
        zero, rows = jnp.zeros((), z.dtype), jnp.zeros(len(self.layout.owner), z.dtype)
        return Sample(z, zero, jnp.zeros_like(z), zero, rows, self.layout.no_findings(z.dtype))

    def _iterate(
        self, carry: _StageState, stage: Stage, unit: Flat, last_iteration: Any
    ) -> _StageState:
        lagrangian, descent = carry.lagrangian, carry.descent
        measuring = carry.measuring < self.layout.components
        z = jnp.where(carry.fresh, descent.here.z, descent.method.trial)

        run: Any = functools.partial(self._measure, stage, carry.h)
        (cost, rows), pull_back, findings = jax.vjp(run, z, has_aux=True)
        one = (carry.measuring < 0).astype(z.dtype), lagrangian.mean_of(carry.measuring, rows)
        forces = (jnp.ones_like(cost), lagrangian.forces(rows))
        (gradient,) = pull_back(select(measuring, one, forces))
        merit = jnp.where(measuring, cost, lagrangian.merit(cost, rows))
        sample = Sample(z, merit, gradient, cost, rows, findings)

        def measure() -> _StageState:
            reach = jnp.linalg.norm(sample.gradient * unit)
            return carry._replace(
                descent=descent._replace(method=descent.method._replace(here=sample)),
                lagrangian=lagrangian.measured(carry.measuring, sample, reach),
                measuring=carry.measuring + 1,
            )

        after = lax.cond(measuring, measure, lambda: self._descend(carry, sample, stage, unit))
        recorder = after.recorder.tried(sample, ~carry.fresh)
        status = jnp.where(carry.fresh & ~sample.ok, int(Status.FAILED), after.status)
        out_of_trials = (status < 0) & ~measuring & (recorder.iterations >= last_iteration)
        status = jnp.where(out_of_trials, int(Status.MAX_ITERATIONS), status)
        after = after._replace(recorder=recorder, status=status)
        if self.progress:
            recorder.show()
        return _resolved(carry, after, stage, measuring) if stage.relaxed else after

    def _descend(self, carry: _StageState, sample: Sample, stage: Stage, unit: Flat) -> _StageState:
        def merit(z: Flat) -> Scalar:
            values, findings = self._measure(stage, carry.h, z)
            return jnp.where(findings.ok, carry.lagrangian.merit(*values), jnp.inf)

        goal = self._goal(carry, stage, unit)
        descent = carry.descent.told(self.method, sample, carry.fresh, goal, merit)
        point, tolerances = Candidate.of(sample), self.tolerances(carry.lagrangian)
        opening = carry.fresh & (carry.rounds == 0)
        cheaper = (point.excess(tolerances) <= 1) & (point.cost < stage.rival)
        outdone = opening & jnp.isfinite(stage.rival) & ~cheaper
        new = (opening & ~outdone) | jnp.any(descent.here.z != carry.descent.here.z)
        carry = carry._replace(
            descent=descent,
            recorder=carry.recorder.accepted(descent.here, stage.eps, new),
            best=select(point.beats(carry.best, tolerances), point, carry.best),
            fresh=jnp.array(False),
            status=descent.status,
        )
        if self.layout.components:
            carry = self._next_round(carry, stage)
        return carry._replace(status=jnp.where(outdone, int(Status.OUTDONE), carry.status))

    def _goal(self, carry: _StageState, stage: Stage, unit: Flat) -> Goal:
        variables, cost = self.problem.variables, jnp.abs(carry.descent.here.cost)
        scale = jnp.maximum(carry.lagrangian.scale, cost)
        # A cost that has fallen far below its scale is still to be found to the same digits.
        fallen = jnp.clip(jnp.maximum(cost, carry.lagrangian.pull) / scale, self.tol**1.5, 1)
        fallen = jnp.where(stage.fine, fallen, 1)
        gain = jnp.maximum(carry.aim, self.tol / 10) ** 2 * fallen * scale
        tolerance = jnp.maximum(carry.aim, self.tol)
        aim = carry.aim * fallen
        return Goal(variables.lower, variables.upper, unit, scale, aim, tolerance, gain)

    def _next_round(self, carry: _StageState, stage: Stage) -> _StageState:
        """If this round is over, ends the stage or updates the multipliers."""
        lagrangian, here = carry.lagrangian, carry.descent.here
        tolerances = jnp.where(stage.fine, self.tolerances(lagrangian), COARSE * lagrangian.sizes)
        targets = jnp.where(stage.fine, SPARE, 1) * tolerances
        error = lagrangian.error(here.rows)
        settled = (error <= targets) | ((error <= tolerances) & ~lagrangian.improving(here.rows))
        met = jnp.all(settled & (here.findings.violation <= tolerances))
        final = met & (carry.aim <= self._aim(stage))

        ended = carry.descent.status >= 0
        overdue = carry.recorder.iterations - carry.opened >= ROUND_TRIALS
        aim = jnp.where(met, 0, jnp.minimum(carry.aim, jnp.max(error / lagrangian.sizes)))
        following = carry._replace(
            lagrangian=lagrangian.updated(here, jnp.where(met, tolerances, targets)),
            aim=jnp.maximum(aim, self._aim(stage)),
            fresh=jnp.array(True),
            rounds=carry.rounds + 1,
            opened=carry.recorder.iterations,
        )
        futile = following.lagrangian.hopeless | (following.rounds >= MOST_ROUNDS)
        status = jnp.where(futile, jnp.int32(Status.INFEASIBLE), jnp.int32(Status.RUNNING))
        following = following._replace(status=jnp.where(final, carry.status, status))
        return select(ended | (overdue & ~final), following, carry)


def _resolved(
    before: _StageState, after: _StageState, stage: Stage, measuring: Flag
) -> _StageState:
    """Shortens the step if the present point needs it, and then repeats its run."""
    wanted = after.descent.here.findings.resolving_h
    coarse = wanted < after.h
    shorter = coarse & (after.h > stage.least_h)
    # With the shortest step still too long, the gradient is wrong and the stage has no use.
    status = jnp.where(coarse, int(Status.UNRESOLVED), after.status)
    again = after._replace(
        lagrangian=select(measuring, before.lagrangian, after.lagrangian),
        measuring=before.measuring,
        h=jnp.maximum(HEADROOM * wanted, stage.least_h),
        fresh=jnp.array(True),
        status=jnp.int32(Status.RUNNING),
    )
    repeat = shorter & (after.status != Status.MAX_ITERATIONS.value)
    return select(repeat, again, after._replace(status=status))
