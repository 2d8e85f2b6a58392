"""What `optimize` returns."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._jax.arrays import is_traced
from .._model.outcomes import DOUBTS, Result
from .._simulate.solution import Solution
from .history import History
from .sample import Status

_ENDINGS = {
    Status.CONVERGED: "Converged in {iterations} iterations.",
    Status.STALLED: "Not converged: after {iterations} iterations no step lowers the cost, but the "
    "stationarity is {stationarity:.2g}. The cost may jump here, or h may be too large for its "
    "gradient to be right. Try a smaller h, or another first guess.",
    Status.MAX_ITERATIONS: "Not converged: the {iterations} iterations ran out with the "
    "stationarity at {stationarity:.2g}. Raise max_iterations, or start again from this point.",
    Status.INFEASIBLE: "No feasible point was found in {iterations} iterations. Check that the "
    "bounds allow one, or try another first guess or a larger eps.",
    Status.FAILED: "No point could be evaluated. {run}",
    Status.UNRESOLVED: "Not converged: the last strip is too narrow to resolve with the steps "
    "allowed. End on a larger eps.",
    Status.BIASED: "The relaxation converged in {iterations} iterations, but its optimum is not "
    'feasible on the limit execution. End on a smaller eps, or use execution="both".',
}


class Optimum(eqx.Module):
    """The best point found, and how the search ended.

    Attributes:
        controls: The argument of that name, optimised.
        policy: The argument of that name, with its arrays optimised.
        x0: The initial state, optimised if it was free.
        params: The parameters, with the free ones optimised.
        t1: The final time, optimised if it was free.
        control: The input, ready for `simulate`.
        cost: The cost on the limit execution.
        solution: The run of the limit execution.
        violations: The worst violation of each constraint on that run, terminal ones first.
        tolerances: The violation that each constraint is allowed.
        stationarity: The relative gradient that is left.
        iterations: The number of trial points.
        rejected: The number of trials whose run failed.
        history: The `cost`, `violation` and `eps` of each accepted point.
        segments: From how many runs `solution` is joined. It is more than 1 only if a single run
            is too unstable to follow it.
    """

    controls: Float[Array, "intervals m"] | None
    policy: Callable[..., ArrayLike] | None
    x0: PyTree
    params: PyTree
    t1: Float[Array, ""]
    control: Callable[..., ArrayLike] | None
    cost: Float[Array, ""]
    solution: Solution
    violations: Float[Array, " constraints"]
    tolerances: Float[Array, " constraints"]
    stationarity: Float[Array, ""]
    iterations: Int[Array, ""]
    rejected: Int[Array, ""]
    history: History
    segments: Int[Array, ""]
    _status: Int[Array, ""]
    _failure: Int[Array, ""]
    _equalities: int = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the search converged, at a point that meets the constraints."""
        return (self._status == int(Status.CONVERGED)) & self.solution.ok

    @property
    def violation(self) -> Float[Array, ""]:
        """The worst violation of any constraint."""
        return self.violations.max(-1, initial=0)

    @property
    def message(self) -> str:
        """How the search ended, and what to do if it failed. Not for use under `jit`."""
        ok = np.asarray(self.ok)
        if ok.ndim == 0:
            return self._describe()
        if ok.all():
            return "All starts converged."
        index = tuple(int(i) for i in np.argwhere(~ok)[0])
        member = jax.tree.map(lambda x: x[index] if eqx.is_array(x) else x, self)
        return f"{ok.sum()} of {ok.size} starts converged. Start {list(index)}: {member.message}"

    def _describe(self) -> str:
        run = "A cost, a constraint or a gradient is not finite at the first guess."
        status = Status(int(self._status)) if self.solution.ok else Status.FAILED
        parts = [
            _ENDINGS[status].format(
                iterations=int(self.iterations),
                stationarity=float(self.stationarity),
                run=run if self.solution.ok else self.solution.message,
            )
        ]
        violations, tolerances = np.asarray(self.violations), np.asarray(self.tolerances)
        for index in np.flatnonzero(np.isfinite(violations) & (violations > tolerances)):
            path = index - self._equalities
            name = f"terminal_constraint[{index}]" if path < 0 else f"path_constraint[{path}]"
            allowed = f"{tolerances[index]:.2g} is allowed"
            parts.append(f"{name} is violated by {violations[index]:.3g}, where {allowed}.")
        if self.segments > 1:
            joined = DOUBTS["joined"].text.format(segments=int(self.segments))
            parts.append(joined[0].upper() + joined[1:])
        if self.rejected and status != Status.CONVERGED:
            failure = Result(int(self._failure))
            cause = failure.name if failure > Result.TERMINATED else "a value that is not finite"
            parts.append(f"{int(self.rejected)} trial runs failed, the last with {cause}.")
        return " ".join(parts)

    def __repr__(self) -> str:
        if not isinstance(self.cost, jax.Array | np.ndarray) or is_traced(self.cost):
            return eqx.tree_pformat(self)
        if self.cost.ndim > 0:
            return f"Optimum: a batch of shape {self.cost.shape}. {self.message}"
        figures = f"cost {float(self.cost):.10g}, stationarity {float(self.stationarity):.1e}"
        if self.violations.size:
            figures += f", violation {float(self.violation):.1e}"
        return f"Optimum: {self.message}\n  {figures}"
