"""The derivatives of a whole trajectory."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._model.layout import Layout
from .._relaxed.relax import unwarned
from .._simulate.doubts import doubts_of, report_doubts
from .._simulate.simulate import simulate
from .._simulate.solution import Solution
from .._simulate.states import flattened, per_entry
from .._simulate.throw import failure_of

INPUTS = ("x0", "params", "control")


def sensitivity(system: Any, x0: Any, *, wrt: str | Sequence[str] = "x0", **run: Any) -> Any:
    """The derivative of each saved state of `simulate(system, x0, **run)`, by `jax.jacfwd`.

    In "x0" it is an array of shape (times, n, n). In "params" or "control" it is a tree like that
    argument, with shape (times, n, *leaf.shape) for each float leaf, and None for the others.
    If the state is a tree, the result is a tree like it, of such derivatives, as from `jax.jacfwd`.
    With `throw=False`, the rows from a failure onwards are NaN.

    Args:
        system: What to run, relaxed or not.
        x0: The initial state.
        wrt: "x0", "params" or "control". Several of them give a tuple, from a single run.
        **run: The other arguments of `simulate`.

    Returns:
        The derivative in `wrt`, or a tuple with one for each of several.
    """
    names = [wrt] if isinstance(wrt, str) else list(wrt)
    if not names or any(name not in INPUTS for name in names):
        raise ValueError(f"wrt must be one or more of {INPUTS}, but is {wrt!r}.")
    system, run["x0"], layout = flattened(system, x0, run.get("params"), run.get("control"))
    run["atol"], throw = per_entry("atol", run.get("atol"), layout, 1), run.pop("throw", True)
    varied, fixed = eqx.partition({name: run.get(name) for name in names}, _is_float)
    for name in names:
        if not jax.tree.leaves(varied[name]):
            raise ValueError(
                f"There is nothing to differentiate in {name}: it has no float leaf. Write numbers "
                "as floats (1.0, not 1), and a control as a PiecewiseConstant, a PiecewiseLinear "
                "or an Equinox module."
            )

    def states(varied: PyTree) -> tuple[Array, Solution]:
        solution = simulate(unwarned(system), **(run | eqx.combine(varied, fixed)), throw=False)
        return solution.xs, solution

    jacobians, solution = jax.jacfwd(states, has_aux=True)(varied)
    failure = failure_of(solution) if throw else None
    doubts = doubts_of(solution.stats, system, throw=throw)
    jacobians = _until_failure(jacobians, solution)
    jacobians = report_doubts(
        jacobians, doubts, solution.stats, is_derivative=True, failure=failure
    )
    if layout is not None:
        jacobians = {name: _as_trees(layout, name, own) for name, own in jacobians.items()}
    return jacobians[wrt] if isinstance(wrt, str) else tuple(jacobians[name] for name in names)


def _as_trees(layout: Layout, name: str, jacobians: PyTree) -> PyTree:
    if name == "x0":
        return layout.jacobian(jacobians)
    leaves, structure = jax.tree.flatten(jacobians)
    trees = [layout.blocks(rows, 1 - rows.ndim) for rows in leaves]
    return jax.tree.map(lambda *rows: jax.tree.unflatten(structure, rows), *trees)


def _is_float(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
    return isinstance(leaf, float)


@jax.jit
def _until_failure(jacobians: PyTree, solution: Solution) -> PyTree:
    reached = solution.ok | (solution.ts < solution.stats.t)

    def masked(rows: Array) -> Array:
        return jnp.where(reached.reshape((-1,) + (1,) * (rows.ndim - 1)), rows, jnp.nan)

    return jax.tree.map(masked, jacobians)
