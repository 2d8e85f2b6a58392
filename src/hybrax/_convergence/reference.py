"""What the runs of a sweep are measured against."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._model.systems import layout_of
from .._model.tolerances import negligible, rounding
from .._model.traced import call_user
from .._simulate.arguments import System, unrelaxed
from .._simulate.doubts import doubts_of, report_doubts
from .._simulate.interpolation import Points, Trajectory, on_host, trajectory_of
from .._simulate.simulate import simulate
from .._simulate.solution import Solution
from .._simulate.throw import SimulationError
from .._solvers.tableaus import Dopri8
from .distance import rho
from .quotient import Quotient

# The default reference takes each of these numbers of steps in turn, until two runs agree.
REFERENCE_STEPS = tuple(2**power for power in range(9, 22, 2))


class Experiment(NamedTuple):
    """What all the runs of a sweep share. `options` are further arguments of `simulate`."""

    x0: Array
    t0: float
    t1: float
    times: Float[np.ndarray, " times"]
    options: dict[str, Any]
    derivative: bool

    def run(self, system: System, **method: Any) -> tuple[Solution, Float[Array, "n n"] | None]:
        """A run, and on request the Jacobian of its last saved state."""
        shared = {"t0": self.t0, "t1": self.t1, "save": self.times, **self.options}

        def last_state(x0: Array) -> tuple[Array, Solution]:
            solution = simulate(system, x0, throw=False, **shared, **method)
            return solution.xs[-1], solution

        if not self.derivative:
            return last_state(self.x0)[1], None
        return jax.jacfwd(last_state, has_aux=True)(self.x0)[::-1]


class Reference(NamedTuple):
    """A trajectory and its last Jacobian. The floors are their own errors, as far as known."""

    space: Quotient
    times: np.ndarray
    trajectory: Trajectory
    jacobian: np.ndarray | None = None
    floor: float = 0.0
    derivative_floor: float = 0.0
    has_modes: bool = True

    def error(self, run: Solution) -> float:
        """The largest distance of `run` at the saved times."""
        trajectory = self.space.trajectory(run) if self.has_modes else trajectory_of(run, None)
        return rho(self.space, trajectory, self.trajectory, self.times.astype(float))

    def derivative_error(self, jacobian: ArrayLike | None) -> float:
        """The largest error in an entry of `jacobian`."""
        return float(np.max(np.abs(np.asarray(jacobian) - self.jacobian)))

    def with_floors(self, floor: float = 0.0, derivative_floor: float = 0.0) -> "Reference":
        """The same with these floors, each raised to the rounding error if that is larger."""
        size = 0 if self.jacobian is None else np.abs(self.jacobian).max()
        return self._replace(
            floor=max(floor, rounding(self.times) * np.abs(self.trajectory.rows.xs).max()),
            derivative_floor=max(derivative_floor, rounding(self.times) * float(size)),
        )


def reference_for(
    system: System,
    experiment: Experiment,
    given: Solution | Callable[..., ArrayLike] | None,
    finest: float,
) -> Reference:
    """The reference of a sweep whose smallest step is `finest`."""
    space = Quotient(unrelaxed(system), experiment.options["params"], np.asarray(experiment.x0))
    if given is None:
        return _limit(space, experiment, finest)
    if callable(given):
        return _closed_form(space, experiment, given)
    if not isinstance(given, Solution):
        raise TypeError(f"reference must be a Solution or a function (t, x0), but is {given!r}.")
    if experiment.derivative:
        raise ValueError(
            "A Solution has no derivative. Leave reference= out, or give a closed form."
        )
    if given.result.ndim > 0 or not given.ok:
        raise ValueError(f"reference must be a single run that succeeded. {given.message}")
    reference = _of_run(space, experiment, given, None)
    if not np.isfinite(reference.trajectory.at(experiment.times.astype(float))[1]).all():
        raise ValueError("reference must cover the saved times, and its event log must too.")
    _report(given, False)
    return reference.with_floors()


def _of_run(
    space: Quotient, experiment: Experiment, run: Solution, jacobian: Array | None
) -> Reference:
    trajectory = space.trajectory(on_host(run, space.system, "sweep")[0])
    return Reference(space, experiment.times, trajectory, jax.tree.map(np.asarray, jacobian))


def _limit(space: Quotient, experiment: Experiment, finest: float) -> Reference:
    best, change = None, np.inf
    shortest = rounding(experiment.x0) * max(abs(experiment.t0), abs(experiment.t1))
    for steps in REFERENCE_STEPS:
        h = (experiment.t1 - experiment.t0) / steps or finest
        if best is not None and h < shortest:
            break
        run, jacobian = experiment.run(space.system, h=h, integrator=Dopri8())
        run = jax.tree.map(np.asarray, run)
        if run.ok and best is not None:
            previous, change = change, best.error(run)
            jacobian_change = best.derivative_error(jacobian) if experiment.derivative else 0.0
            best = _of_run(space, experiment, run, jacobian).with_floors(change, jacobian_change)
            # It has converged, or else all that changes is rounding that the system magnifies.
            size = np.abs(run.xs).max()
            stalled = previous / 4 < change < rounding(experiment.x0) ** 0.5 * size
            if change <= negligible(experiment.x0) * size or stalled:
                break
        elif run.ok:
            best = _of_run(space, experiment, run, jacobian).with_floors()
            continue
        else:
            best = None  # A coarser run succeeded only by missing the failure.
        if h <= finest / 4:
            break
    if best is None:
        advice = "Give reference= or error= instead."
        raise SimulationError(
            f"The reference, a limit execution, failed. {run.message} {advice}", run
        )
    _report(run, experiment.derivative)
    return best


def _report(run: Solution, is_derivative: bool) -> None:
    """A doubt about the reference is one about every error that is measured from it."""
    doubts, subject = doubts_of(run.stats), "In the reference of the sweep, "
    report_doubts(None, doubts, run.stats, is_derivative=is_derivative, subject=subject)


def _closed_form(
    space: Quotient, experiment: Experiment, formula: Callable[..., ArrayLike]
) -> Reference:
    x0, ts = experiment.x0, experiment.times.astype(float)
    layout = layout_of(space.system, x0)

    def state(t: float, x0: Array) -> Array:
        value = call_user("reference", formula, t=t, x0=layout.tree(x0))
        return layout.result("reference", value, jnp.asarray(x0), rate=False)[0]

    xs = np.array([state(t, x0) for t in ts.tolist()], float)
    if not np.isfinite(xs).all():
        raise ValueError(f"reference is not finite at t = {ts[~np.isfinite(xs).all(1)][0]}.")
    slope = jax.jacfwd(lambda x0: state(float(ts[-1]), x0))
    jacobian = np.asarray(slope(x0)) if experiment.derivative else None

    # A formula has neither modes nor a log, so all modes count as one.
    zeros = np.zeros(len(ts), int)
    rows = Points(ts, xs, zeros, zeros > 0, zeros)
    none = rows.take(slice(0))
    jumped = np.zeros((0, len(space.edges)), bool)
    trajectory = Trajectory(rows, none, none, jumped, -np.inf, False, np.arange(len(ts)))
    return Reference(space, experiment.times, trajectory, jacobian, has_modes=False).with_floors()
