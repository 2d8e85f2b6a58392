"""The error of a run, over a grid of strip widths and steps."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._model.systems import HybridSystem, SwitchedSystem
from .._relaxed.relax import Relaxed, relax
from .._simulate import arguments
from .._simulate.arguments import System
from .._simulate.doubts import doubts_of, report_doubts
from .._simulate.solution import Solution, on_trees
from .._simulate.states import flattened
from .._solvers.integrator import Integrator
from .._solvers.tableaus import RK4
from .reference import Experiment, reference_for
from .result import Sweep

SAVED_TIMES = 101


def sweep(
    system: System,
    x0: PyTree,
    *,
    t1: float,
    eps: ArrayLike | Sequence[float] | None,
    h: ArrayLike | Sequence[float],
    params: PyTree = None,
    paired: bool = False,
    reference: Solution | Callable[..., ArrayLike] | None = None,
    error: Callable[[Solution], ArrayLike] | None = None,
    derivative: bool = False,
    save: Literal["final"] | ArrayLike | Sequence[float] | None = None,
    t0: float = 0.0,
    mode: str | ArrayLike | None = None,
    control: Callable[..., ArrayLike] | None = None,
    integrator: Integrator = RK4(),  # noqa: B008
) -> Sweep:
    """Runs `relax(system, eps[i])` at step `h[j]`, and gives its error as `errors[i, j]`.

    The error is the largest `distance` from the reference at the saved times. A run that fails
    has the error NaN, and spoils no other. Each run costs only its own steps. It warns of doubts
    about the reference, and about the states at the smallest step.

    Args:
        system: What to run. If it is already relaxed, its options are kept and `eps` replaced.
        x0: The initial state.
        t1: The final time.
        eps: The strip widths. None runs `system` as it is, and gives `errors[j]`.
        h: The steps.
        params: As for `simulate`, and so are `t0`, `mode`, `control` and `integrator`.
        paired: Runs `eps[k]` with `h[k]` alone, and gives `errors[k]`.
        reference: A `Solution`, or a closed form `(t, x0) -> x`. By default it is the limit
            execution with `Dopri8`, at a step refined until the result stops changing.
        error: A function from a run's `Solution` to its error, in place of the distance.
        derivative: Whether to give the error of ∂x/∂x0 at the last saved time as well.
        save: The times to save and compare at, or "final". By default 101, evenly spaced.

    Returns:
        A `Sweep`, with the errors and their `rates`.

    Example:
        >>> switch = hx.SwitchedSystem(lambda t, x, u, p, s: 2 - s, lambda t, x, p: x)
        >>> grid = hx.sweep(switch, [-1.0], t1=1.0, eps=[0.1, 0.03], h=[1e-3, 5e-4])
    """
    if is_traced(x0, t0, t1, eps, h, params):
        raise TypeError("sweep compiles its own runs, and cannot be under jit, vmap or grad.")
    system, state, layout = flattened(system, x0, params, control)
    t0, t1 = arguments.scalar("t0", t0), arguments.scalar("t1", t1)
    h, eps = _positive("h", h), None if eps is None else _positive("eps", eps)
    if paired and (eps is None or len(eps) != len(h)):
        raise ValueError(f"paired=True needs one eps for each of the {len(h)} values of h.")
    if error is not None and not callable(error):
        raise TypeError(f"error must be a function of a Solution, but is {error!r}.")
    if error is not None and reference is not None and not derivative:
        raise ValueError("error= takes the place of the distance from reference=. Give one.")
    # One cap on the steps for all runs, so that they share a compilation.
    cap = max(arguments.grid_size(t0, t1, float(h.min()), None, state.dtype)[0], 1)
    times = _times(save, t0, t1, reference, state.dtype)
    options = {"mode": mode, "params": params, "control": control}
    experiment = Experiment(state, t0, t1, times, options, bool(derivative))

    needed = error is None or derivative
    truth = reference_for(system, experiment, reference, h.min()) if needed else None

    def measure(run: Solution) -> ArrayLike:
        if error is None:
            assert truth is not None
            return truth.error(run)
        return error(on_trees(run, layout))

    def cell(width: Array | None, step: float) -> tuple[Solution, Array | None]:
        return experiment.run(_with_eps(system, width), h=step, steps=cap, integrator=integrator)

    # Each h has its own batch, so that no device makes a coarse run wait for a fine one.
    cells, doubted = [], []
    for j, step in enumerate(map(float, h)):
        if eps is None:
            batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], cell(None, step))
        else:
            widths = jnp.asarray(eps[j : j + 1] if paired else eps, state.dtype)
            batch = jax.vmap(functools.partial(cell, step=step))(widths)
        batch = jax.tree.map(np.asarray, batch)
        if j == h.argmin():
            # A coarser step is there to show its error. A doubt at the finest leaves no good run.
            stats, subject = batch[0].stats, f"At the sweep's smallest step, h = {step:.3g}, "
            doubts = {kind: flag & batch[0].ok for kind, flag in doubts_of(stats).items()}
            report_doubts(None, doubts, stats, subject=subject)
        for i in range(len(batch[0].result)):
            run, jacobian = jax.tree.map(lambda leaf, i=i: leaf[i], batch)
            gap = truth.derivative_error(jacobian) if truth and derivative and run.ok else np.nan
            value = _scalar(measure(run)) if run.ok else np.nan
            cells.append((value, gap, run.result, run.stats.under_resolved))
            doubted.append(run.stats.doubts)

    def table(column: Sequence[object]) -> np.ndarray:
        entries = np.array(column)
        return entries if eps is None or paired else entries.reshape(len(h), -1).T

    errors, derivative_errors, results, under_resolved = map(table, zip(*cells, strict=True))
    return Sweep(
        eps=eps,
        h=h,
        errors=errors,
        derivative_errors=derivative_errors if derivative else None,
        results=results,
        under_resolved=under_resolved,
        floor=truth.floor if truth and error is None else 0.0,
        derivative_floor=truth.derivative_floor if truth else 0.0,
        doubts={kind: table([own[kind] for own in doubted]) for kind in doubted[0]},
    )


def _with_eps(system: HybridSystem | SwitchedSystem | Relaxed, eps: Array | None) -> System:
    """`system` at width `eps`. It does not warn, since the sweep reports what is under-resolved."""
    if not isinstance(system, Relaxed):
        return system if eps is None else relax(system, eps, warn=False)
    return dataclasses.replace(system, eps=system.eps if eps is None else eps, warn=False)


def _positive(name: str, given: ArrayLike | Sequence[float]) -> np.ndarray:
    values = np.atleast_1d(np.asarray(arguments.numbers(name, given), float))
    if values.ndim != 1 or values.size == 0 or not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"{name} must be a vector of positive numbers, but is {values}.")
    return values


def _times(
    save: str | ArrayLike | Sequence[float] | None,
    t0: float,
    t1: float,
    reference: object,
    dtype: np.dtype,
) -> np.ndarray:
    if isinstance(save, str):
        if save != "final":
            raise ValueError(f'save must be "final" or an array of times, not {save!r}.')
        save = [t1]
    if save is None and isinstance(reference, Solution):
        # At its own times the reference needs no interpolation.
        own = np.unique(reference.ts)
        own = own[(own >= t0) & (own <= t1)]
        save = own[np.linspace(-1, -len(own), SAVED_TIMES).astype(int)] if len(own) else None
    save = np.linspace(t0, t1, SAVED_TIMES) if save is None else save
    return np.unique(arguments.save_times(save, t0, t1, dtype)[0])


def _scalar(value: ArrayLike) -> float:
    if np.ndim(value) != 0:
        raise ValueError(f"error must return a scalar, but returned shape {np.shape(value)}.")
    return float(np.asarray(value))
