"""Looks for better basins, with short descents from the best of batches of random samples.

The batches alternate between wide ones about the guess, which find contacts that it lacks, and
near ones about a good point, which is basin hopping (Wales and Doye, 1997). All are ranked by one
penalty function, and run with steps as long as that ranking allows.
"""

import contextlib
import dataclasses
from typing import TypeVar

import numpy as np

from .._shooting.driver import Steps
from .descent import Descent, StageEnded
from .history import Recorder
from .lagrangian import Lagrangian
from .problem import RunFindings
from .sample import Candidate, Goal, Sample, Status, Vector
from .sampling import Sampler
from .shooting import Shooting
from .stage import COARSE, NEWTON_STIFFNESS, WarmStart, method_for

C = TypeVar("C", float, np.ndarray)

# The samples for each start. There are more once the landscape has proved hard.
SAMPLES, MORE_SAMPLES = 32, 128
# A descent gets TRIALS trials. It gets as many again, up to EXTENSIONS times, if it would become
# the best by gaining PROMISE times what it has just gained.
TRIALS, EXTENSIONS, PROMISE = 15, 2, 2.0
# The penalties start at FIRST_STIFFNESS. They double after each start, up to LAST_STIFFNESS, while
# they make up more than the share SOFT of the best merit, as they do if it is far from feasible.
FIRST_STIFFNESS, LAST_STIFFNESS, SOFT = 100.0, 1000.0, 0.1
# A problem is hard if the descent from the guess had to stiffen its penalties by this factor. Few
# starts then find a good basin, so the penalties always double, and the search does not end early.
HARD = 100
# If the penalties have stopped growing and the best point still violates a constraint by the share
# UNMET of its size, every third batch has NEEDLES needle variations of that point. They are few,
# since the best of many would be one that changes nothing.
UNMET, NEEDLES = 0.01, 4
# The search ends after PATIENCE + PERSISTENCE · k starts, where start k was the last to lower the
# best merit by the share GAIN.
PATIENCE, PERSISTENCE, GAIN = 4, 12, 0.05
# A start whose descent ends at once counts as this much of one.
BRIEF = 0.25
# Merits that agree to this share are taken for one basin.
SAME_BASIN = 0.06
# Near samples are taken about the basin of rank k, which is geometric with this chance of success.
GREED = 0.25
# Samples are run with long steps: at least FEWEST_STEPS, each with a relative error of at most
# ROUGH_ERROR, or chosen to meet ROUGH_RTOL.
FEWEST_STEPS, ROUGH_ERROR, ROUGH_RTOL = 32, 1e-3, 1e-5


def explored(
    limit: Shooting, recorder: Recorder, own: WarmStart, starts: int
) -> Steps[tuple[list[WarmStart], float]]:
    """Where further descents ended, the best first, and the merit of `own` in the same measure.

    `own` is where the descent from the guess ended.
    """
    if not starts or recorder.left < 8 * TRIALS:
        return [], np.inf
    sampler, ends, spent, last_gain = Sampler(limit, own.last.z), [own.last], 0.0, 0.0
    rough, lagrangian = yield from _prepared(limit, own, sampler.wide(SAMPLES))
    rows, reserve = len(recorder.rows), recorder.left // 2
    hard = bool(np.any(own.lagrangian.stiffness >= HARD * NEWTON_STIFFNESS))

    for start in range(starts):
        best = _ranked(ends, lagrangian, 0)[0]
        penalty = _merit(lagrangian, best.cost, best.violation) - best.cost
        soft = not penalty <= SOFT * max(abs(best.cost), lagrangian.scale / FIRST_STIFFNESS)
        soft |= hard
        if stiffens := soft and np.any(lagrangian.stiffness < LAST_STIFFNESS):
            lagrangian = dataclasses.replace(lagrangian, stiffness=2 * lagrangian.stiffness)
            last_gain += 1
        if recorder.left <= reserve or (not soft and spent >= PATIENCE + PERSISTENCE * last_gain):
            break
        recorder.task = f"start {start + 1}/{starts}"
        count = MORE_SAMPLES if soft or last_gain else SAMPLES
        unmet = best.excess(UNMET * lagrangian.sizes) > 1 and not stiffens
        if unmet and sampler.controls.any() and start % 3 == 2:
            zs = sampler.needle_variations(best.z, NEEDLES)
        elif start % 2:
            basins = _ranked(ends, lagrangian, SAME_BASIN)
            zs = sampler.near(basins[(sampler.random.geometric(GREED) - 1) % len(basins)].z, count)
        else:
            zs = sampler.wide(count)
        chosen = _chosen(*(yield from rough.batch(zs)), lagrangian, sampler.random)
        spent += BRIEF
        if chosen is None:
            continue
        before, least = recorder.iterations, _merit(lagrangian, best.cost, best.violation)
        end = yield from _descended(rough, recorder, zs[chosen], sampler.sizes, lagrangian, least)
        ends.append(end)
        spent += (1 - BRIEF) * (recorder.iterations - before >= TRIALS)
        merit = _merit(lagrangian, end.cost, end.violation)
        if least - merit > GAIN * max(abs(merit), COARSE**2 * lagrangian.scale):
            last_gain = max(last_gain, spent)
    recorder.task = ""
    del recorder.rows[rows:]

    merit = _merit(lagrangian, own.last.cost, own.last.violation)
    # The merit of a stage has penalties that are scaled by gradients, which are huge beside a
    # graze. So it is trusted only if the constraints are nearly met.
    if own.status == Status.CONVERGED and own.last.excess(UNMET * lagrangian.sizes) <= 1:
        merit = min(merit, own.merit)
    # With softer penalties than these, a restart could slide back to where the guess led.
    kept = dataclasses.replace(Lagrangian.unknown(limit.layout), softest=lagrangian.penalties)
    restarts = [
        WarmStart.at(end.z, limit)._replace(
            lagrangian=kept, merit=_merit(lagrangian, end.cost, end.violation)
        )
        for end in _ranked(ends, lagrangian, COARSE)
        if end is not own.last
    ]
    return restarts, merit


def _merit(lagrangian: Lagrangian, costs: C, violations: np.ndarray) -> C:
    """The penalty function by which points are ranked, for one point or a row of them."""
    merits = costs + violations**2 @ lagrangian.penalties / 2
    return np.nan_to_num(merits, nan=np.inf, posinf=np.inf)


def _ranked(ends: list[Candidate], lagrangian: Lagrangian, same: float) -> list[Candidate]:
    """`ends` with the best first, less any whose merit is the `same` as the one before."""
    _, costs, violations, _ = zip(*ends, strict=True)
    merits = _merit(lagrangian, np.array(costs), np.array(violations))
    order = np.argsort(merits, kind="stable")
    distinct = np.append(True, np.diff(merits[order]) > same * abs(merits[order][1:]))
    return [ends[index] for index in order[distinct]]


def _chosen(
    costs: Vector,
    findings: RunFindings[np.ndarray],
    lagrangian: Lagrangian,
    random: np.random.Generator,
) -> int | None:
    """The best of the samples with about some random number of events, or None if all failed.

    The best of all would most often be one that does little, and leaves the contacts as they are.
    """
    merits = np.where(findings.ok, _merit(lagrangian, costs, findings.violation), np.inf)
    kinds = np.round(2 * np.log2(1 + findings.events))
    if not np.isfinite(merits).any():
        return None
    kind = random.choice(np.unique(kinds[np.isfinite(merits)]))
    return int(np.where(kinds == kind, merits, np.inf).argmin())


def _prepared(
    limit: Shooting, own: WarmStart, zs: np.ndarray
) -> Steps[tuple[Shooting, Lagrangian]]:
    """`limit` with the longest steps that suffice for `own` and most of `zs`, and the penalties.

    Those are scaled by how much the cost and the constraints vary among `zs`.
    """
    problem, given = limit.plan.problem, limit.given
    intervals = problem.variables.intervals
    h = float(given.t1 - given.t0) / (intervals * -(-FEWEST_STEPS // intervals))
    while True:
        rough = Shooting(limit.plan, given, h=max(h, limit.h), rtol=ROUGH_RTOL)
        costs, findings = yield from rough.batch(np.vstack([own.last.z, zs[1:]]))
        errors = np.where(findings.ok, findings.error, np.inf)
        if problem.tolerances or h <= limit.h or max(errors[0], np.median(errors)) <= ROUGH_ERROR:
            break
        h /= 2

    def typical(values: Vector, otherwise: float) -> float:
        values = values[findings.ok & (values > 0)]
        return float(np.median(values)) if len(values) else otherwise or 1.0

    # A constraint that sticking holds at zero shows only its rounding error.
    real = findings.violation.T > limit.rounding**0.75 * findings.magnitude
    pairs = zip(np.where(real, findings.violation.T, 0), own.lagrangian.sizes, strict=True)
    return rough, dataclasses.replace(
        Lagrangian.unknown(limit.layout).reopened(FIRST_STIFFNESS),
        scale=typical(costs - costs[findings.ok].min(initial=np.inf), own.lagrangian.scale),
        sizes=np.array([typical(*pair) for pair in pairs]),
    )


def _descended(
    rough: Shooting, recorder: Recorder, z: Vector, sizes: Vector, penalty: Lagrangian, best: float
) -> Steps[Candidate]:
    """Where a short descent from `z` ends. It goes on for as long as it may yet beat the `best`."""
    here = yield from rough.sample(z, penalty.weights)
    descent = Descent(rough, recorder, here, Candidate.of(here), recorder.left)
    unit, method = rough.sizes(z, sizes)[1], method_for(rough, thorough=False)

    def goal(here: Sample) -> Goal:
        scale = abs(here.merit) + COARSE**2 * penalty.scale
        gains = COARSE**2 * scale, 3 * COARSE * scale
        return Goal(rough.lower, rough.upper, unit, scale, COARSE, COARSE, *gains)

    with contextlib.suppress(StageEnded):
        yield from descent.open(penalty.weights)
        for _ in range(EXTENSIONS + 1):
            before = descent.here.merit
            status = yield from descent.minimise(method, goal, TRIALS, most_blocks=1)
            gain = before - descent.here.merit
            if status is not None or descent.here.merit - best > PROMISE * gain:
                break
    return Candidate.of(descent.here)
