"""Single shooting: the problem as a function of its variables, on one execution."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._shooting.driver import Steps
from .._shooting.packing import Packed
from .._simulate.solution import Solution
from .lagrangian import Weights
from .problem import RunFindings, Setting
from .programs import Plan, RunRequest, Update
from .sample import Sample, Slopes, Vector

# A relaxed step is this much of the largest that resolves the strips, so speeds may still rise.
HEADROOM = 0.7


class Given(NamedTuple):
    """The numbers that a search starts from. They may be traced, but it gets them in NumPy."""

    guess: Vector
    lower: Vector
    upper: Vector
    t0: np.ndarray
    t1: np.ndarray
    eps: np.ndarray | None
    tol: np.ndarray
    constraint_tol: Vector | None
    max_iterations: np.ndarray
    seed: np.ndarray
    blanks: dict[str, PyTree]  # A request for each of the programs.


class Part(NamedTuple):
    """The part of a run that covers the windows in `span`, from `mode` and the state `start`."""

    span: np.ndarray
    mode: int
    start: Vector


class Shooting:
    """Asks the `program` for runs, in steps of `h`, which by default is the user's.

    Chosen steps need meet no tighter tolerance than `rtol`. A relaxed run has strips of width
    `eps`, and its step may shrink as far as `least_h`. A stage ends once its runs amplify a change
    of their start by `most_growth`.
    """

    def __init__(
        self,
        plan: Plan,
        given: Given,
        program: str = "limit",
        *,
        h: float | None = None,
        least_h: float = 0.0,
        rtol: float = 0.0,
        eps: float = 0.0,
        most_growth: float = np.inf,
    ) -> None:
        self.plan, self.given, self.layout = plan, given, plan.layout
        self.kinds = plan.problem.variables.kinds()
        self.lower, self.upper = given.lower.astype(float), given.upper.astype(float)
        self.program, self.blank = program, given.blanks[program].opened()
        self.dtype = self.blank.zs.dtype
        self.newton = plan.forward and plan.optimizer is None
        self.most_growth, self.defects = most_growth, 0
        self.rounding = float(np.finfo(self.dtype).eps)
        self.h = float(self.blank.setting.h) if h is None else h
        self.least_h, self.rtol, self.eps = least_h, rtol, eps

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

    def request(
        self,
        zs: Sequence[Vector] | np.ndarray,
        weights: Weights | None = None,
        part: Part | None = None,
    ) -> RunRequest[np.ndarray]:
        """For whole runs of `zs`, or for one `part` of them."""
        blank, rows = self.blank, self.blank.zs.copy()
        rows[: len(zs)] = zs
        span, mode, start = part or Part(blank.setting.span, 0, blank.start)
        setting = Setting(span, np.array(mode), *np.array([self.h, self.rtol, self.eps]))
        merit = blank.weights if weights is None or blank.weights is None else weights
        request = RunRequest(
            rows, np.array(len(zs)), start, setting, np.array(weights is not None), merit
        )
        return jax.tree.map(lambda value, like: np.asarray(value, like.dtype), request, blank)

    def batch(self, zs: np.ndarray) -> Steps[tuple[Vector, RunFindings[np.ndarray]]]:
        """The cost and the findings of each of `zs`."""
        parts, size = [], len(self.blank.zs)
        for chunk in (zs[i : i + size] for i in range(0, len(zs), size)):
            costs, findings, *_ = (yield self.program, Packed.of(self.request(chunk))).runs.opened()
            parts.append([x[: len(chunk)] for x in (costs, *findings)])
        costs, *findings = map(np.concatenate, zip(*parts, strict=True))
        return costs.astype(float), RunFindings(*findings)

    def sample(self, z: Vector, weights: Weights | None = None) -> Steps[Sample]:
        """The run at `z`. With `weights` it has its slopes, or else the gradient of their merit."""
        return (yield from self.part(z, weights, False))[0]

    def solution(self, z: Vector, part: Part | None = None) -> Steps[Solution]:
        """The limit execution of the user's own system at `z`, or a `part` of it."""
        own = "solution" in self.given.blanks
        response = yield "solution" if own else "limit", Packed.of(self.request([z], part=part))
        return (response if own else response.solution).opened()

    def part(
        self, z: Vector, weights: Weights | None, in_start: bool, part: Part | None = None
    ) -> Steps[tuple[Sample, Packed[Solution]]]:
        """The sample and the solution of a `part` of the run. Slopes may be `in_start` too."""
        request = self.request([z], weights, part)
        response = yield self.program, Packed.of(request)
        _, findings, values, shortfall = response.runs.opened()
        z, n = request.zs[0].astype(float), len(request.start)
        cost, rows, points = (np.asarray(leaf, float) for leaf in values)
        findings = RunFindings(*(leaf[0] for leaf in findings))
        sample = Sample(z, float(cost), rows, points, shortfall, findings, self.rounding)
        if not request.with_gradient:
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

    def update(
        self, last: Sample, gradient: Vector, weights: Weights, state: PyTree
    ) -> Steps[tuple[Array, PyTree]]:
        """The Optax optimiser's step from `last`, and its next state. The first state is None."""
        name = f"{self.program} update"
        fresh, state = state is None, self.given.blanks[name].state if state is None else state
        merit, gradient = (np.asarray(value, self.dtype) for value in (last.merit, gradient))
        request = self.request([last.z], weights)
        return (yield name, Update(request, merit, gradient, state, np.array(fresh)))


def _growth(jacobian: np.ndarray) -> float:
    """The largest √|Jᵢⱼ Jⱼᵢ|. Unlike a norm, it does not depend on the units of the states."""
    return float(np.sqrt(abs(jacobian * jacobian.T).max())) if len(jacobian) else 0.0
