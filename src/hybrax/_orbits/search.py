"""The search, as a state machine around a single simulation.

Every place that simulates costs a compilation, so each stage only reads the runs it is given, and
names the next.

    SEED     follows the guess, to fill further nodes or to let a transient die out
    TRIAL    runs the guess once, and anchors the nodes
    RETURN   takes the period from the closest return
    IMPROVE  takes Newton's steps until the legs close
    ADOPT    takes legs that are closed already, as those of a continuation are
    SHIFT    checks that they also close at a later time
    REFINE   checks them with half the step
    CHOOSE   picks the point to report, without a run
    TAIL     runs from a node to that point, and
    HEAD     from there to the next node
"""

import functools
from typing import NamedTuple

import numpy as np

from . import newton, node_placement, section
from .arrays import Arr, append, branch, finite, library, repeat, select, switch, take
from .section import Guess, Section
from .segment import Converted, Flow, Leg, Shot, shoot
from .shooting import LARGEST_ERROR, Fit, Nodes, Shooting
from .state import (
    ADOPT,
    CHOOSE,
    DONE,
    HEAD,
    IMPROVE,
    REFINE,
    RETURN,
    SEED,
    SHIFT,
    TAIL,
    TRIAL,
    Iterate,
    Reason,
    SearchState,
)

# The periods for which the guess is followed before each further attempt.
SETTLING = (4, 32)
# The most steps of Newton's method for the time at which a state has its guessed value.
LEVEL_PASSES = 6


class Found(NamedTuple):
    """The end of a search. `legs` and `runs` are those between `nodes`, the tail and the head."""

    reason: Arr
    nodes: Nodes
    fit: Fit
    inverse: Arr
    section: Section
    legs: Leg
    runs: Shot
    error: Arr
    fine_jacobians: Arr


def search(
    flow: Flow | Converted,
    problem: Shooting,
    guess: Guess,
    nodes: Nodes,
    stage: int,
    shapes: Shot,
    reach: Arr = 0,
) -> Found:
    """Searches from `nodes`, which are ready for `stage`. `shapes` are those of a run.

    ADOPT has no trial run, so it is told the `reach` of each state.
    """
    on = _Stages(problem, guess, nodes.period)
    stages = [
        on.seed,
        on.trial,
        on.closest_return,
        on.improve,
        on.shift,
        on.refine,
        on.tail,
        on.head,
    ]
    stages += [on.adopt] if stage == ADOPT else []

    def step(state: SearchState) -> SearchState:
        legs = state.legs(problem)
        runs = shoot(flow, legs)
        state = switch(state.stage, [functools.partial(f, legs, runs) for f in stages], state)
        return branch(state.stage == CHOOSE, on.choose, lambda state: state, state)

    with np.errstate(all="ignore"):
        state = repeat(
            lambda s: s.stage != DONE, step, SearchState.new(nodes, stage, shapes, reach)
        )
        nodes, fit, runs, inverse = state.kept
        legs = nodes.legs(problem)
        return Found(
            reason=state.reason,
            nodes=nodes,
            fit=fit,
            inverse=inverse,
            section=state.section,
            legs=append(legs, *state.cut(legs)),
            runs=append(runs, state.tail, state.head),
            error=state.error,
            fine_jacobians=state.fine_jacobians,
        )


def seeded(guess: tuple[Arr, Arr], period: Arr, count: int) -> Nodes:
    """Nodes of which only the last, a state and its mode, is known. SEED shifts it to the front."""
    xp, (x, mode) = library(guess, period), guess
    phases = (xp.arange(count, dtype=x.dtype) - (count - 1)) / count
    return Nodes(xp.tile(x[None], (count, 1)), xp.full(count, mode, np.int32), phases, period)


class _Stages:
    """What each stage makes of its runs. `period` is that of the guess."""

    def __init__(self, problem: Shooting, guess: Guess, period: Arr) -> None:
        self.problem, self.guess, self.period = problem, guess, period
        self.xp = library(period)

    def seed(self, legs: Leg, runs: Shot, state: SearchState) -> SearchState:
        xp, nodes = self.xp, state.nodes
        new = (runs.end[-1], runs.solution.modes[-1, -1], nodes.phases[0] + 1)
        xs, modes, phases = append(take(nodes[:3], slice(1, None)), new)
        nodes = Nodes(xs, modes, phases - xp.floor(xp.maximum(phases[0], 0)), nodes.period)
        return self.to_seed(state, nodes, state.passes - 1)

    def to_seed(self, state: SearchState, nodes: Nodes, passes: Arr) -> SearchState:
        stage = self.xp.where(passes == 0, TRIAL, SEED)
        return state._replace(stage=stage, nodes=nodes, passes=passes)

    def trial(self, legs: Leg, runs: Shot, state: SearchState) -> SearchState:
        # An unstable guess soon strays, so only the start of its run tells its range.
        early = finite(runs.solution.xs[:, : self.problem.steps // 8 + 2])
        reach = select(state.attempt == 0, (early.max(1) - early.min(1)).max(0), state.reach)
        scores = node_placement.clearances(state.nodes, legs, runs, unknown_past=True)
        nodes = node_placement.placed(state.nodes, legs, runs, scores)
        state = self.to_improve(state._replace(reach=reach, seed=nodes), nodes)
        return state if self.problem.forced else state._replace(stage=RETURN)

    def closest_return(self, legs: Leg, runs: Shot, state: SearchState) -> SearchState:
        if self.problem.forced:
            return state
        return self.to_improve(state, node_placement.retimed(state.nodes, legs, runs))

    def to_improve(self, state: SearchState, nodes: Nodes) -> SearchState:
        """Starts from `nodes`, whatever their fit."""
        best = state.best._replace(fit=state.best.fit._replace(completed=False))
        return state._replace(stage=IMPROVE, nodes=nodes, best=best)

    def improve(self, legs: Leg, runs: Shot, state: SearchState) -> SearchState:
        xp, problem, previous = self.xp, self.problem, state.best.fit
        new = newton.assess(problem, state.nodes, runs, state.reach)
        better = newton.is_better(state.best, new.fit)
        state = state._replace(
            best=select(better, new, state.best),
            fraction=xp.where(better, newton.allowed_fraction(new), state.fraction / 3),
            iterations=state.iterations + 1,
        )
        scores = node_placement.clearances(new.nodes, legs, runs)
        crowded = better & node_placement.is_crowded(scores)
        closed, reason = newton.judge(problem, state, previous, crowded, self.period)
        actions = [
            lambda state: state._replace(nodes=newton.stepped(state.best, state.fraction)),
            self.to_one_lap,
            lambda state: self.to_improve(
                state, node_placement.placed(new.nodes, legs, runs, scores)
            ),
            lambda state: self.give_up(state, reason),
        ]
        action = xp.where(reason != 0, 3, xp.where(crowded, 2, xp.where(closed, 1, 0)))
        return switch(action, actions, state)

    def give_up(self, state: SearchState, reason: Arr) -> SearchState:
        """Ends an attempt. The first is the one to report, unless a later one comes to rest."""
        xp, attempt = self.xp, state.attempt
        telling = (attempt == 0) | (reason == int(Reason.EQUILIBRIUM))
        reason, kept = select(telling, (reason, state.best), (state.reason, state.kept))
        periods = xp.asarray(SETTLING, np.int32)[xp.minimum(attempt, len(SETTLING) - 1)]
        return state._replace(
            stage=xp.where(attempt < len(SETTLING), SEED, CHOOSE),
            nodes=state.seed,
            passes=periods * len(state.seed.xs),
            attempt=attempt + 1,
            iterations=0,
            reason=reason,
            kept=kept,
        )

    def to_one_lap(self, state: SearchState) -> SearchState:
        """Starts again from closed legs that go round their orbit more than once."""
        problem, (nodes, fit, runs, _) = self.problem, state.best
        if problem.forced:
            return self.to_shift(state, state.best)
        laps = node_placement.laps(nodes, nodes.legs(problem), runs, fit.scale, problem.tolerance)
        count = len(nodes.xs)

        def shorten(state: SearchState) -> SearchState:
            shorter = seeded(take(nodes[:2], 0), nodes.period / laps, count)
            return self.to_seed(state, shorter, self.xp.asarray(count - 1, np.int32))

        return branch(laps > 1, shorten, lambda state: self.to_shift(state, state.best), state)

    def adopt(self, legs: Leg, runs: Shot, state: SearchState) -> SearchState:
        return self.to_shift(state, newton.assess(self.problem, state.nodes, runs, state.reach))

    def to_shift(self, state: SearchState, closed: Iterate) -> SearchState:
        return state._replace(stage=SHIFT, nodes=closed.nodes, kept=closed, reason=0)

    def shift(self, legs: Leg, runs: Shot, state: SearchState) -> SearchState:
        change = abs(state.kept.fit.scaled(runs.end - state.kept.runs.end)).max()
        same = runs.completed.all() & (change <= 10 * self.problem.tolerance)
        return _unless(same, Reason.NOT_PERIODIC, state._replace(stage=REFINE))

    def refine(self, legs: Leg, runs: Shot, state: SearchState) -> SearchState:
        kept = state.kept
        step = kept.inverse @ kept.fit.scaled(finite(runs.end - kept.runs.end))
        # Half the step removes at least half the error.
        error = self.xp.where(runs.completed.all(), 2 * abs(step).max(), np.inf)
        state = state._replace(stage=CHOOSE, error=error, fine_jacobians=finite(runs.jacobian))
        return _unless(error <= self.problem.largest_error, Reason.UNRESOLVED, state)

    def choose(self, state: SearchState) -> SearchState:
        """After a failure, the point to report is the first node."""
        nodes, fit, runs, _ = state.kept
        chosen = section.choose(self.problem, self.guess, nodes, runs, fit.scale)
        chosen = select(state.reason == 0, chosen, state.section)
        return state._replace(stage=TAIL, nodes=nodes, section=chosen, passes=LEVEL_PASSES)

    def tail(self, legs: Leg, runs: Shot, state: SearchState) -> SearchState:
        tail, place = take(runs, 0), state.section
        shift = section.correction(place, tail, legs.h[0])
        rounding = float(np.finfo(shift.dtype).eps) ** 0.75 * state.nodes.period
        again = (abs(shift) > rounding) & (state.passes > 0)
        return state._replace(
            stage=self.xp.where(again, TAIL, HEAD),
            section=place._replace(offset=place.offset + self.xp.where(again, shift, 0)),
            tail=tail,
            passes=state.passes - 1,
        )

    def head(self, legs: Leg, runs: Shot, state: SearchState) -> SearchState:
        head, kept = take(runs, 0), state.kept
        miss = abs((head.end - kept.runs.end[state.section.leg]) / kept.fit.scale).max()
        arrives = head.completed & (miss <= LARGEST_ERROR)
        return _unless(arrives, Reason.UNRESOLVED, state._replace(stage=DONE, head=head))


def _unless(holds: Arr, reason: Reason, state: SearchState) -> SearchState:
    """`state`, failed for `reason` unless a check `holds` or it has failed already."""
    fails = ~holds & (state.reason == 0)
    return state._replace(reason=library(fails).where(fails, int(reason), state.reason))
