"""The problem: from the variables, through one run, to the cost and the constraints."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.compiled import compiled
from .._model.controls import PiecewiseConstant
from .._model.traced import call_user
from .._simulate.simulate import simulate
from .._simulate.solution import Solution
from .._solvers.integrator import Integrator
from .path_constraint import PathValues, along, node_times
from .running_cost import Function, with_running_cost
from .variables import Flat, Variables

Scalar = Float[Array, ""]
Rows = Float[Array, " rows"]
Components = Float[Array, " components"]

# The cap on the steps of a relaxed run. It bounds the time that a narrow strip can take.
MOST_RELAXED_STEPS = 2**16


class Saturated(eqx.Module):
    """A policy whose output is clipped to bounds."""

    policy: Function
    lower: Array
    upper: Array

    def __call__(self, t: Any, x: Array) -> Array:
        u = jnp.asarray(self.policy(t, x)).astype(self.lower.dtype)
        return jnp.clip(u, self.lower, self.upper)


class Findings(NamedTuple):
    """What a run shows, beside the values that are differentiated."""

    violation: Components  # The true worst violation of each constraint.
    shortfall: Rows  # See `PathValues`.
    ok: Bool[Array, ""]
    result: Int[Array, ""]
    resolving_h: Scalar
    magnitude: Scalar  # Of the state.


class Layout(NamedTuple):
    """The rows of the constraint values: the equalities, then the path constraints at `places`."""

    equalities: int
    inequalities: int
    places: int

    @property
    def components(self) -> int:
        """The number of constraints, as the user counts them."""
        return self.equalities + self.inequalities

    @property
    def owner(self) -> np.ndarray:
        """The constraint that each row belongs to."""
        number = np.arange(self.components, dtype=np.int32)
        return np.r_[number[: self.equalities], np.tile(number[self.equalities :], self.places)]

    def no_findings(self, dtype: Any) -> Findings:
        """The findings before any run."""
        each, rows, zero = (jnp.zeros(n, dtype) for n in (self.components, len(self.owner), ()))
        return Findings(each, rows, jnp.array(False), jnp.int32(0), zero + jnp.inf, zero)

    def largest(self, rows: Rows) -> Components:
        """The largest row of each constraint."""
        path = rows[self.equalities :].reshape(self.places, self.inequalities)
        return jnp.concatenate([rows[: self.equalities], jnp.max(path, 0, initial=-jnp.inf)])


class ControlProblem(eqx.Module):
    """The checked arguments of `optimize`. `steps` caps the steps of a limit run."""

    system: Any
    variables: Variables
    initial: Function | None  # x0 as a function of the parameters.
    t0: Any
    h: Any
    mode: Any
    integrator: Integrator | None
    tolerances: dict[str, Any]  # Of a limit run, if its steps are chosen.
    saturation: tuple[Array, Array] | None
    running_cost: Function | None
    terminal_cost: Function | None
    terminal_constraint: Function | None
    path_constraint: Function | None
    steps: int = eqx.field(static=True)
    windows: int = eqx.field(static=True)

    def run(self, z: Flat) -> dict[str, Any]:
        """The arguments of `simulate` at `z`, but for the system and the grid."""
        choice = self.variables.at(z)
        t0, t1 = (jnp.asarray(t).astype(z.dtype) for t in (self.t0, choice["t1"]))
        params, values, control = choice["params"], choice["controls"], choice["policy"]
        if values is not None:
            fractions = (np.arange(len(values)) / len(values)).astype(z.dtype)
            control = PiecewiseConstant(t0 + (t1 - t0) * fractions, values)
        elif self.saturation is not None:
            control = Saturated(control, *self.saturation)
        x0 = choice["x0"] if self.initial is None else self.initial(params)
        return {
            "x0": jnp.asarray(x0).astype(z.dtype).ravel(),
            "t0": t0,
            "t1": t1,
            "mode": self.mode,
            "params": params,
            "control": control,
            "integrator": self.integrator,
            "throw": False,
        }

    def solution(self, z: Flat) -> Solution:
        """The limit execution of the user's own system at `z`."""
        return simulate(self.system, h=self.h, steps=self.steps, **self.run(z), **self.tolerances)

    def layout(self) -> Layout:
        """Checks the costs and constraints, and counts the constraints."""

        def evaluate(z: Flat) -> tuple[Array, Array]:
            run = self.run(z)
            t, x, p, control = run["t0"], run["x0"], run["params"], run["control"]
            u = None if control is None else call_user("policy", control, t=t, x=x)
            self._call("running_cost", t=t, x=x, u=u, p=p)
            self._call("terminal_cost", x=x, p=p)
            path = self._call("path_constraint", t=t, x=x, u=u, p=p)
            return self._call("terminal_constraint", x=x, p=p), path

        guess = self.variables.guess
        terminal, path = jax.eval_shape(evaluate, guess)
        if not path.size:
            return Layout(terminal.size, 0, 0)
        # The rows depend on the size of the event log. The first trace names any fault in the
        # user's own system.
        jax.eval_shape(lambda: self.solution(guess))
        rows = jax.eval_shape(lambda: _rows(self))
        return Layout(terminal.size, path.size, (rows.size - terminal.size) // path.size)

    def measure(
        self, z: Flat, h: Scalar, relaxation: Function | None
    ) -> tuple[tuple[Scalar, Rows], Findings]:
        """The cost and the constraint values at `z`, on the limit or on `relaxation(system)`."""
        run, system = self.run(z), self.system
        x0, p, control = run["x0"], run["params"], run["control"]
        n = len(x0)
        if self.running_cost is not None:
            system = with_running_cost(
                system, lambda t, x, u, p: self._call("running_cost", t=t, x=x, u=u, p=p)
            )
            run["x0"] = jnp.pad(x0, (0, 1))
            if control is not None and not isinstance(control, PiecewiseConstant):
                run["control"] = lambda t, x: control(t, x[:n])
        if relaxation is None:
            run |= self.tolerances
            if self.running_cost is not None and jnp.ndim(run.get("atol", 0)):
                run["atol"] = jnp.append(run["atol"], jnp.min(run["atol"]))
        times = None
        if self.path_constraint is not None:
            times = node_times(run["t0"], run["t1"], self.windows)
        solution = simulate(
            system if relaxation is None else relaxation(system),
            h=h,
            steps=self.steps if relaxation is None else max(self.steps, MOST_RELAXED_STEPS),
            save="final" if times is None else times,
            **run,
        )

        def constraint(t: Array, x: Array, window: Array) -> Array:
            u: Any
            if isinstance(control, PiecewiseConstant):
                u = control.on_piece(window // (self.windows // len(control.values)), t)
            else:
                u = None if control is None else control(t, x[:n])
            return self._call("path_constraint", t=t, x=x[:n], u=u, p=p)

        end = solution.xs[-1]
        cost = jnp.sum(end[n:]) + jnp.sum(self._call("terminal_cost", x=end[:n], p=p))
        residual = self._call("terminal_constraint", x=end[:n], p=p)
        path = PathValues(*(jnp.zeros(0, z.dtype),) * 3)
        if times is not None:
            path = along(constraint, solution, times, exact=relaxation is None)
        violation = jnp.concatenate([jnp.abs(residual), jnp.maximum(path.worst, 0)])
        findings = Findings(
            violation=violation,
            shortfall=jnp.concatenate([jnp.zeros_like(residual), path.shortfall.ravel()]),
            ok=solution.ok & jnp.isfinite(cost + jnp.sum(violation)),
            result=solution.result,
            resolving_h=solution.stats.resolving_h,
            magnitude=jnp.max(jnp.maximum(jnp.abs(x0), jnp.abs(end[:n]))),
        )
        return (cost, jnp.concatenate([residual, path.values.ravel()])), findings

    def _call(self, name: str, **args: Any) -> Array:
        """The cost or constraint `name`, as a scalar or a vector. An absent one is empty."""
        function, dtype = getattr(self, name), args["x"].dtype
        if function is None:
            return jnp.zeros(0, dtype)
        returned = call_user(name, function, **args)
        try:
            value = jnp.asarray(returned)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must return an array, but returned {returned!r}.") from None
        if value.dtype.kind not in "iuf":
            raise TypeError(f"{name} must return real numbers, but returned {value.dtype}.")
        if name.endswith("constraint"):
            if value.size == 0:
                raise ValueError(f"{name} returned no values. Pass None for no constraint.")
            return value.astype(dtype).ravel()
        if value.size != 1:
            raise ValueError(f"{name} must return a scalar, but returned shape {value.shape}.")
        return value.astype(dtype).reshape(())


@compiled
def _rows(problem: ControlProblem) -> Rows:
    guess = problem.variables.guess
    return problem.measure(guess, jnp.asarray(problem.h).astype(guess.dtype), None)[0][1]
