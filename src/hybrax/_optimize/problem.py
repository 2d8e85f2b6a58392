"""The problem: from the variables, through one run, to the cost and the constraints."""

from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.compiled import compiled
from .._jax.tree import Tree, static
from .._model.controls import PiecewiseConstant
from .._model.model import Scalar
from .._model.outcomes import Result
from .._model.systems import HybridSystem, SwitchedSystem
from .._model.traced import call_user
from .._simulate.arguments import starting_mode
from .._simulate.simulate import simulate
from .._simulate.solution import Solution
from .._solvers.integrator import Integrator
from .path_constraint import PathValues, along, node_places
from .running_cost import Function, with_running_cost
from .variables import Flat, Variables

Rows = Float[Array, " rows"]
Components = Float[Array, " components"]
A = TypeVar("A", Array, np.ndarray)  # The first inside a program, and the second in the search.

# The cap on the steps of a relaxed run. It bounds the time that a narrow strip can take.
MOST_RELAXED_STEPS = 2**16
# The curvature of the running cost is summed over at least this many nodes.
FEWEST_NODES = 32


class Saturated(eqx.Module):
    """A policy whose output is clipped to bounds."""

    policy: Function
    lower: Array
    upper: Array

    def __call__(self, t: ArrayLike, x: Array) -> Array:
        u = jnp.asarray(self.policy(t, x)).astype(self.lower.dtype)
        return jnp.clip(u, self.lower, self.upper)


class Setting(NamedTuple, Generic[A]):
    """How to run: the windows in `span`, in steps of `h` or to no less than `rtol`.

    A run that starts after the first window does so in `mode`. `eps` is for the relaxation.
    """

    span: A
    mode: A
    h: A
    rtol: A
    eps: A


class Values(NamedTuple):
    """What is differentiated. `points` has (x, u) at each node of a quadrature, then the end."""

    cost: Scalar
    rows: Rows
    points: Float[Array, "nodes+1 n+m"]


class RunFindings(NamedTuple, Generic[A]):
    """What a run shows, beside its values."""

    violation: A  # The true worst violation of each constraint.
    ok: A
    result: A
    resolving_h: A
    magnitude: A  # Of the state.
    error: A  # Of one step.
    doubted: A  # Whether the step is too long.
    events: A  # Their number.
    mode: A  # At the end.


class ConstraintRows(NamedTuple):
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

    def largest(self, rows: np.ndarray) -> np.ndarray:
        """The largest row of each constraint."""
        path = rows[self.equalities :].reshape(self.places, self.inequalities)
        return np.concatenate([rows[: self.equalities], path.max(0, initial=-np.inf)])


class ControlProblem(Tree):
    """The checked arguments of `optimize`. `steps` caps the steps of a limit run.

    The run is cut into equal `windows`, of about a step, that never straddle a change of control.
    """

    system: HybridSystem | SwitchedSystem
    variables: Variables
    initial: Function | None  # x0 as a function of the parameters.
    t0: float | Array
    h: float | Array
    mode: str | ArrayLike | None
    integrator: Integrator | None
    tolerances: dict[str, PyTree]  # Of a limit run, if its steps are chosen.
    saturation: tuple[Array, Array] | None
    running_cost: Function | None
    terminal_cost: Function | None
    terminal_constraint: Function | None
    path_constraint: Function | None
    steps: int = static()
    windows: int = static()

    def state(self, x: Array) -> PyTree:
        """The vector `x` as the user's functions see it."""
        return x if self.system._layout is None else self.system._layout.tree(x)

    def run(self, z: Flat) -> dict[str, PyTree]:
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
        if self.system._layout is not None:
            x0 = self.system._layout.vector(x0, z.dtype)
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

    def part(self, z: Flat, start: Array, setting: Setting[Array]) -> dict[str, PyTree]:
        """The same for the windows of `setting`.

        If they begin with the first, `start` is added to x0, and otherwise it replaces x0.
        """
        run, first = self.run(z), setting.span[0] == 0
        run["x0"] = start + jnp.where(first, run["x0"], 0)
        if isinstance(self.system, HybridSystem):
            run["mode"] = jnp.where(first, starting_mode(self.system, self.mode), setting.mode)
        run["t0"], run["t1"] = self._times(z, setting, np.array([0, self.windows]))
        return run | {"h": setting.h, "steps": self.steps}

    def solution(self, z: Flat, start: Array, setting: Setting[Array]) -> Solution:
        """The limit execution of the user's own system."""
        return simulate(self.system, **self.part(z, start, setting), **self.tolerances)

    @property
    def nodes(self) -> np.ndarray:
        """The first window of each part of the quadrature. No part straddles two intervals."""
        intervals = self.variables.intervals
        count = min(intervals * -(-FEWEST_NODES // intervals), self.windows)
        count *= self.running_cost is not None
        return np.arange(count) * self.windows // max(count, 1)

    def constraints(self) -> list[int]:
        """Checks the costs and constraints, and counts those at the end and along the path."""
        return [value.size for value in jax.eval_shape(lambda: _checked(self))]

    def measure(
        self,
        z: Flat,
        start: Array,
        setting: Setting[Array],
        relaxation: Function | None,
        on_grid: bool,
    ) -> tuple[Values, tuple[RunFindings[Array], Rows, Solution]]:
        """The cost and the constraints at `z`, with the shortfalls of `PathValues` and the run.

        It is a `part` of the limit execution or of `relaxation(system)`. Only one that ends with
        the last window has terminal terms. It saves its rows `on_grid`, or only those it needs.
        """
        run, system = self.part(z, start, setting), self.system
        x0, p, control = run["x0"], run["params"], run["control"]
        n, last = len(x0), setting.span[1] == self.windows
        if self.running_cost is not None:
            system = with_running_cost(
                system,
                lambda t, x, u, p: self._value("running_cost", t.dtype, t=t, x=x, u=u, p=p),
                x0,
                p,
            )
            run["x0"] = jnp.pad(x0, (0, 1))
            if control is not None and not isinstance(control, PiecewiseConstant):
                run["control"] = lambda t, x: control(t, x[0])
        if relaxation is None and self.tolerances:
            run |= self.tolerances
            run["rtol"] = jnp.maximum(jnp.asarray(run["rtol"]).astype(z.dtype), setting.rtol)
            if self.running_cost is not None and jnp.ndim(run.get("atol", 0)):
                run["atol"] = jnp.append(run["atol"], jnp.min(run["atol"]))

        places = np.append(self.nodes, self.windows)
        if self.path_constraint is not None:
            places = node_places(self.windows)
        times, nodes = (self._times(z, setting, each) for each in (places, self.nodes))
        if relaxation is not None:
            system, run["steps"] = relaxation(system), max(self.steps, MOST_RELAXED_STEPS)
        solution = simulate(system, save="steps" if on_grid else times, **run)

        def held(t: Array, x: Array, window: Array) -> PyTree:
            if isinstance(control, PiecewiseConstant):
                return control.on_piece(window // (self.windows // len(control.values)), t)
            return None if control is None else control(t, self.state(x[:n]))

        def constraint(t: Array, x: Array, window: Array) -> Array:
            return self._call("path_constraint", t=t, x=x[:n], u=held(t, x, window), p=p)

        def point(t: Array, x: Array, window: Array) -> Array:
            return jnp.concatenate([x[:n], ravel_pytree(held(t, x, window))[0].astype(x.dtype)])

        end = solution.xs[-1]
        cost = jnp.where(last, jnp.sum(self._call("terminal_cost", x=end[:n], p=p)), 0)
        cost += jnp.sum(end[n:])
        residual = jnp.where(last, self._call("terminal_constraint", x=end[:n], p=p), 0)
        points = end[None, :n]
        if len(nodes):
            rows = jnp.searchsorted(solution.ts, nodes, method="compare_all")
            xs = solution.xs[jnp.minimum(rows, len(solution.ts) - 1)]
            inner = jax.vmap(point)(nodes, xs, jnp.asarray(self.nodes, np.int32))
            points = jnp.concatenate([inner, jnp.pad(points, ((0, 0), (0, inner.shape[1] - n)))])
        path = PathValues(*(jnp.zeros(0, z.dtype),) * 3)
        if self.path_constraint is not None:
            path = along(constraint, solution, times, setting.span, exact=relaxation is None)

        violation = jnp.concatenate([jnp.abs(residual), jnp.maximum(path.worst, 0)])
        stats, whole = solution.stats, last | (solution.result == int(Result.SUCCESS))
        doubts = stats.doubts or {}
        findings = RunFindings(
            violation=violation,
            ok=solution.ok & whole & jnp.isfinite(cost + jnp.sum(violation)),
            result=solution.result,
            resolving_h=stats.resolving_h,
            magnitude=jnp.max(jnp.maximum(jnp.abs(x0), jnp.abs(end[:n]))),
            error=jnp.zeros_like(cost) if stats.error is None else stats.error,
            doubted=jnp.stack([doubts[kind] for kind in ("unstable", "coarse")]).min() < jnp.inf,
            events=solution.events.count,
            mode=solution.modes[-1],
        )
        shortfall = jnp.concatenate([jnp.zeros_like(residual), path.shortfall.ravel()])
        values = Values(cost, jnp.concatenate([residual, path.values.ravel()]), points)
        return values, (findings, shortfall, solution)

    def hessians(self, z: Flat, points: Array) -> Array:
        """The second derivatives of the cost in each of the `points` of `Values`."""
        run, size = self.run(z), points.shape[1]
        n, p, control = len(run["x0"]), run["params"], run["control"]
        flat, unravel = ravel_pytree(
            None if control is None else control(run["t0"], self.state(run["x0"]))
        )

        def terminal(y: Array) -> Array:
            return jnp.sum(self._call("terminal_cost", x=y[:n], p=p))

        def running(y: Array, t: Array, duration: Array) -> Array:
            u = None if control is None else unravel(y[n:].astype(flat.dtype))
            return duration * self._call("running_cost", t=t, x=y[:n], u=u, p=p)

        last = jax.jacfwd(jax.jacfwd(terminal))(points[-1]).reshape(1, size, size)
        if len(points) == 1:
            return last
        fractions = (np.append(self.nodes, self.windows) / self.windows).astype(z.dtype)
        ts = run["t0"] + (run["t1"] - run["t0"]) * fractions
        inner = jax.vmap(jax.jacfwd(jax.jacfwd(running)))(points[:-1], ts[:-1], jnp.diff(ts))
        return jnp.concatenate([inner, last])

    def _times(self, z: Flat, setting: Setting[Array], places: np.ndarray) -> Array:
        """The times of `places`, which count windows, but kept within the span."""
        t0, t1 = (jnp.asarray(t).astype(z.dtype) for t in (self.t0, self.variables.at(z)["t1"]))
        kept = jnp.clip(places.astype(t0.dtype), *setting.span.astype(t0.dtype))
        return jnp.where(kept == self.windows, t1, t0 + (t1 - t0) * (kept / self.windows))

    def _call(self, name: str, **args: PyTree) -> Array:
        """The cost or constraint `name` at a vector `x`. An absent one is empty."""
        return self._value(name, args["x"].dtype, **args | {"x": self.state(args["x"])})

    def _value(self, name: str, dtype: np.dtype, **args: PyTree) -> Array:
        function = getattr(self, name)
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
def _checked(problem: ControlProblem) -> tuple[Array, Array]:
    run, call = problem.run(problem.variables.guess), problem._call
    t, x, p, control = run["t0"], run["x0"], run["params"], run["control"]
    u = None if control is None else call_user("policy", control, t=t, x=problem.state(x))
    call("running_cost", t=t, x=x, u=u, p=p)
    call("terminal_cost", x=x, p=p)
    return call("terminal_constraint", x=x, p=p), call("path_constraint", t=t, x=x, u=u, p=p)
