"""Single shooting: the problem as a function of its variables, on one execution."""

import copy
from typing import Any, NamedTuple

import numpy as np

from .._shooting.driver import Steps
from .._shooting.packing import Packed
from .._simulate.solution import Solution
from .lagrangian import Weights
from .problem import Findings, Setting
from .programs import Plan, Request, Update
from .sample import Sample, Slopes, Vector

# A relaxed step is this much of the largest that resolves the strips, so speeds may still rise.
HEADROOM = 0.7


class Given(NamedTuple):
    """The numbers that a search starts from. `blanks` has a request for each of its programs."""

    guess: Any
    lower: Any
    upper: Any
    t0: Any
    t1: Any
    eps: Any
    tol: Any
    constraint_tol: Any
    max_iterations: Any
    seed: Any
    blanks: dict[str, Any]


class Shooting:
    """Asks the `program` for runs. A relaxed step may shrink as far as `least_h`."""

    def __init__(self, plan: Plan, given: Given) -> None:
        self.plan, self.given, self.layout = plan, given, plan.layout
        self.kinds = plan.problem.variables.kinds()
        self.lower, self.upper = given.lower.astype(float), given.upper.astype(float)
        self.program, self.blank = "limit", given.blanks["limit"].opened()
        self.dtype = self.blank.zs.dtype
        self.newton = plan.forward and plan.optimizer is None
        self.most_growth, self.defects = np.inf, 0
        self.rounding = float(np.finfo(self.dtype).eps)
        self.h, self.least_h, self.rtol, self.eps = float(self.blank.setting.h), 0.0, 0.0, 0.0

    def but(self, **changes: Any) -> "Shooting":
        """The same with other settings."""
        other = copy.copy(self)
        vars(other).update(changes)
        other.blank = self.given.blanks[other.program].opened()
        return other

    def sizes(self, z: Vector, previous: Vector) -> tuple[Vector, Vector]:
        """The typical size of each variable, and units in which a step of one changes a group."""
        z = z - np.where(self.kinds.names == "t1", self.given.t0, 0)
        sizes = self.kinds.sizes(z, self.upper - self.lower, previous)
        return sizes, sizes * np.sqrt(self.kinds.sharing)

    def tolerances(self, sizes: Vector) -> Vector:
        """The violation within which each constraint is met, given its size."""
        if self.given.constraint_tol is not None:
            return self.given.constraint_tol
        sizes, usual = np.where(sizes > 0, sizes, 1), 1e-6 if self.dtype == np.float64 else 1e-3
        return np.maximum(usual * np.minimum(sizes, 1), self.rounding**0.6 * sizes)

    def refine(self, sample: Sample) -> bool:
        """Shortens the step if `sample` needs that and it is allowed, and says whether it did."""
        if self.resolves(sample) or self.h <= self.least_h:
            return False
        self.h = max(HEADROOM * float(sample.findings.resolving_h), self.least_h)
        return True

    def resolves(self, sample: Sample) -> bool:
        """Whether the step resolves the strips of `sample`."""
        return not sample.findings.resolving_h < self.dtype.type(self.h)

    def request(self, zs: Any, weights: Weights | None = None, **part: Any) -> Request:
        """For runs of `zs`, or of the `part` of them that has a `span`, `mode` and `start`."""
        blank, real = self.blank, self.dtype.type
        rows = blank.zs.copy()
        rows[: len(zs)] = zs
        span = np.asarray(part.get("span", blank.setting.span), np.int32)
        setting = Setting(
            span, np.int32(part.get("mode", 0)), real(self.h), real(self.rtol), real(self.eps)
        )
        merit = blank.weights
        if merit is not None and weights is not None:
            merit = Weights(*(np.asarray(leaf, self.dtype) for leaf in weights))
        start = np.asarray(part.get("start", blank.start), self.dtype)
        return Request(
            rows, np.int32(len(zs)), start, setting, np.bool_(weights is not None), merit
        )

    def batch(self, zs: np.ndarray) -> Steps[tuple[Vector, Findings]]:
        """The cost and the findings of each of `zs`."""
        parts, size = [], len(self.blank.zs)
        for chunk in (zs[i : i + size] for i in range(0, len(zs), size)):
            costs, findings, *_ = (yield self.program, Packed.of(self.request(chunk))).runs.opened()
            parts.append([x[: len(chunk)] for x in (costs, *findings)])
        costs, *findings = map(np.concatenate, zip(*parts, strict=True))
        return costs.astype(float), Findings(*findings)

    def sample(self, z: Vector, weights: Weights | None = None) -> Steps[Sample]:
        """The run at `z`. With `weights` it has its slopes, or else the gradient of their merit."""
        return (yield from self.part(z, weights, False))[0]

    def solution(self, z: Vector, **part: Any) -> Steps[Solution]:
        """The limit execution of the user's own system at `z`, or a `part` of it."""
        own = "solution" in self.given.blanks
        response = yield "solution" if own else "limit", Packed.of(self.request([z], **part))
        return (response if own else response.solution).opened()

    def part(
        self, z: Vector, weights: Weights | None, in_start: bool, **part: Any
    ) -> Steps[tuple[Sample, Packed]]:
        """The sample and the solution of a `part` of the run. Slopes may be `in_start` too."""
        request = self.request([z], weights, **part)
        response = yield self.program, Packed.of(request)
        _, findings, values, shortfall = response.runs.opened()
        z, n = request.zs[0].astype(float), len(request.start)
        cost, rows, points = (np.asarray(leaf, float) for leaf in values)
        findings = Findings(*(leaf[0] for leaf in findings))
        sample = Sample(z, float(cost), rows, points, shortfall, findings, self.rounding)
        if not request.sloped:
            return sample, response.solution
        derivatives = np.asarray(response.slopes, float)
        if not self.plan.forward:
            return sample._replace(gradient=derivatives), response.solution
        cost, rows = derivatives[:, 0], derivatives[:, 1 : 1 + len(rows)]
        points = derivatives[:, 1 + rows.shape[1] :].reshape(-1, *points.shape)
        growth = _growth(points[len(z) :, -1, :n])
        hessians = None if response.hessians is None else np.asarray(response.hessians, float)
        kept = slice(None if in_start else len(z))
        slopes = Slopes(cost[kept], rows[kept].T, points[kept].transpose(1, 2, 0), hessians, growth)
        return sample._replace(slopes=slopes), response.solution

    def update(self, last: Sample, gradient: Vector, weights: Weights, state: Any) -> Steps[Any]:
        """The Optax optimiser's step from `last`, and its next state. The first state is None."""
        name = f"{self.program} update"
        fresh, state = state is None, self.given.blanks[name].state if state is None else state
        merit, gradient = (np.asarray(value, self.dtype) for value in (last.merit, gradient))
        return (
            yield (
                name,
                Update(self.request([last.z], weights), merit, gradient, state, np.bool_(fresh)),
            )
        )


def _growth(jacobian: np.ndarray) -> float:
    """The largest √|Jᵢⱼ Jⱼᵢ|. Unlike a norm, it does not depend on the units of the states."""
    return float(np.sqrt(abs(jacobian * jacobian.T).max())) if len(jacobian) else 0.0
