"""All that a search compiles. The search itself is NumPy, and asks for these by name.

Each execution has one program, with one copy of the run and one of its derivative. It serves every
stage, every segment of multiple shooting and every batch of samples.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._jax.arrays import put, select
from .._jax.compiled import compiled
from .._jax.internals import eval_jaxpr
from .._jax.tree import Tree, static
from .._shooting.packing import Packed
from .._simulate.solution import Solution, map_states
from .centring import centred
from .eps_schedule import first_width
from .lagrangian import Weights
from .problem import A, ConstraintRows, ControlProblem, Rows, RunFindings, Scalar, Setting, Values
from .variables import Flat

if TYPE_CHECKING:
    import optax

# The values of a run, and what is not differentiated: its findings, shortfalls and solution.
Measured: TypeAlias = tuple[Values, tuple[RunFindings[Array], Rows, Solution]]
Optimizer: TypeAlias = "optax.GradientTransformation | None"


class Plan(Tree):
    """How the programs of a `problem` are built. `relaxation` has the options of `relax`.

    The derivative is a whole Jacobian if it is `forward`, and then is also in the starting state
    if it `shoots`. Otherwise it is the merit's gradient. If the limit execution saves its rows
    `on_grid`, its run is also the solution to report.
    """

    problem: ControlProblem
    relaxation: dict[str, PyTree] | None
    optimizer: Optimizer
    layout: ConstraintRows = static()
    forward: bool = static()
    shoots: bool = static()
    on_grid: bool = static()
    polishes: bool = static()


class RunRequest(NamedTuple, Generic[A]):
    """Asks for the first `runs` of `zs`, the last of them `with_gradient` or without."""

    zs: A
    runs: A
    start: A
    setting: Setting[A]
    with_gradient: A
    weights: Weights | None  # For a gradient.


class RunResponse(NamedTuple):
    """`runs` has each run's cost and `RunFindings`, and the `Values` and shortfalls of the last.

    `slopes` is a gradient, or has the derivatives of all those values in a row for each direction:
    the variables, and then any of the starting state.
    """

    runs: Packed[tuple[Array, RunFindings[Array], Values, Rows]]
    solution: Packed[Solution] | None
    slopes: Array | None
    hessians: Array | None


class Update(NamedTuple, Generic[A]):
    """Asks the Optax optimiser for a step from the run of `request`. A `fresh` one starts anew."""

    request: RunRequest[A]
    merit: A
    gradient: A
    state: PyTree
    fresh: A


@compiled
def measure(
    problem: ControlProblem,
    relaxation: dict[str, PyTree] | None,
    on_grid: bool,
    z: Flat,
    start: Array,
    setting: Setting[Array],
) -> Measured:
    """`problem.measure`, traced once for all who need it or its shapes."""
    relaxed = functools.partial(centred, eps=setting.eps, **relaxation or {})
    return problem.measure(z, start, setting, None if relaxation is None else relaxed, on_grid)


def _measure(
    plan: Plan, relaxed: bool, request: RunRequest[Array], z: Flat, start: Array
) -> Measured:
    relaxation, on_grid = (plan.relaxation, False) if relaxed else (None, plan.on_grid)
    return measure(plan.problem, relaxation, on_grid, z, start, request.setting)


def _run(relaxed: bool, plan: Plan, packed: Packed[RunRequest[Array]]) -> RunResponse:
    problem, request = plan.problem, packed.opened()
    size = request.zs.shape[1]
    shoots = plan.shoots and not relaxed

    def run(w: Flat) -> Measured:
        return _measure(plan, relaxed, request, w[:size], w[size:] if shoots else request.start)

    def one(z: Flat) -> tuple[Measured, Callable[[], PyTree]]:
        """The run at `z`, and a function that gives its slopes and Hessians."""
        w = jnp.concatenate([z, request.start]) if shoots else z
        if not (relaxed or plan.polishes):
            return run(w), lambda: (None, None)
        if plan.forward:
            values, push, rest = jax.linearize(run, w, has_aux=True)
            return (values, rest), lambda: (
                jax.vmap(lambda dw: ravel_pytree(push(dw))[0])(jnp.eye(len(w), dtype=w.dtype)),
                problem.hessians(z, values.points) if plan.optimizer is None else None,
            )
        weights = request.weights
        assert weights is not None
        _, pull, (values, rest) = jax.vjp(lambda w: ((v := run(w))[0][:2], v), w, has_aux=True)
        return (values, rest), lambda: (pull((weights.cost, weights.forces(values.rows)))[0], None)

    def body(z: Flat) -> tuple[tuple[Scalar, RunFindings[Array]], PyTree]:
        (values, (findings, shortfall, solution)), derivative = one(z)
        closed, shapes = jax.make_jaxpr(derivative, return_shape=True)()
        slopes = lax.cond(
            request.with_gradient,
            lambda: eval_jaxpr(closed.jaxpr, closed.consts),
            lambda: [jnp.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)],
        )
        slopes = jax.tree.unflatten(jax.tree.structure(shapes), slopes)
        packed = None if relaxed else Packed.of(without_cost(solution, len(request.start)))
        return (values.cost, findings), (values, shortfall, packed, slopes)

    # The loop's body is traced once, both for its shapes and to be run.
    closed, shapes = jax.make_jaxpr(body, return_shape=True)(request.zs[0])

    def step(index: Array, before: PyTree) -> PyTree:
        leaves = eval_jaxpr(closed.jaxpr, closed.consts, request.zs[index])
        row, last = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        return jax.tree.map(lambda rows, entry: put(rows, index, entry), before[0], row), last

    rows = jax.tree.map(lambda x: jnp.zeros((len(request.zs), *x.shape), x.dtype), shapes[0])
    first = rows, jax.tree.map(jnp.zeros_like, shapes[1])
    rows, (values, shortfall, last, slopes) = lax.fori_loop(jnp.int32(0), request.runs, step, first)
    return RunResponse(Packed.of((*rows, values, shortfall)), last, *slopes)


def without_cost(solution: Solution, n: int) -> Solution:
    """`solution` without the state that integrates the running cost."""
    return map_states(lambda xs: xs[:, :n], solution)


def blank_state(plan: Plan, z: Flat) -> PyTree:
    """The state of the Optax optimiser before its first step."""
    assert plan.optimizer is not None
    return jax.tree.map(jnp.asarray, plan.optimizer.init(plan.problem.variables.tree(z)))


def _update(relaxed: bool, plan: Plan, update: Update[Array]) -> tuple[Flat, PyTree]:
    """The optimiser's step, in the user's units, and its next state."""
    import optax  # Few calls need it, and every import of hybrax would wait for it.

    variables, request = plan.problem.variables, update.request
    z, gradient = request.zs[0], variables.tree(update.gradient)

    def merit(free: PyTree) -> Scalar:
        z = jnp.clip(ravel_pytree(free)[0], variables.lower, variables.upper)
        values, (findings, *_) = _measure(plan, relaxed, request, z, request.start)
        assert request.weights is not None
        return jnp.where(findings.ok, request.weights.merit(*values[:2]), np.inf)

    # Optax mixes dtypes, and so fails under strict promotion.
    with jax.numpy_dtype_promotion("standard"):
        before = select(update.fresh, blank_state(plan, z), update.state)
        steps, after = optax.with_extra_args_support(plan.optimizer).update(
            gradient, before, variables.tree(z), value=update.merit, grad=gradient, value_fn=merit
        )
    after = jax.tree.map(lambda new, old: jnp.astype(new, old.dtype), after, update.state)
    return ravel_pytree(steps)[0].astype(z.dtype), after


def _solution(plan: Plan, packed: Packed[RunRequest[Array]]) -> Packed[Solution]:
    request = packed.opened()
    return Packed.of(plan.problem.solution(request.zs[0], request.start, request.setting))


PROGRAMS: dict[str, compiled[PyTree]] = {
    "limit": compiled(functools.partial(_run, False)),
    "relaxed": compiled(functools.partial(_run, True)),
    "limit update": compiled(functools.partial(_update, False)),
    "relaxed update": compiled(functools.partial(_update, True)),
    "width": compiled(lambda plan, probe: first_width(plan.problem, probe)),
    "solution": compiled(_solution),
}
