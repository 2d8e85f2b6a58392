"""Hybrid runs in SciPy and Diffrax: solve until the event, reset, and start again."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .problems import Problem


def rising(function: Callable[..., float]) -> Callable[..., float]:
    """`function` as an event that stops `solve_ivp` when it rises through zero."""
    function.terminal, function.direction = True, 1
    return function


def scipy_restarted(
    field: Callable[..., Any],
    event: Callable[..., float],
    reset: Callable[..., Any],
    x: np.ndarray,
    t1: float,
    *,
    tolerance: float,
    arcs: int,
) -> tuple[float, np.ndarray]:
    """The time and state after at most `arcs` arcs of DOP853."""
    from scipy.integrate import solve_ivp

    t = 0.0
    for _ in range(arcs):
        arc = solve_ivp(
            field, (t, t1), x, "DOP853", events=rising(event), rtol=tolerance, atol=tolerance
        )
        t, x = arc.t[-1], arc.y[:, -1]
        if arc.status != 1:
            break
        x = reset(t, x)
    return t, x


def diffrax_restarted(
    problem: Problem,
    x0: Any,
    *,
    method: str,
    tolerance: Any,
    first_step: Any,
    max_steps: int,
    forward_mode: bool = False,
) -> tuple[Any, Any, Any]:
    """The time and state after `problem.arcs` arcs, and the most steps in one of them."""
    import diffrax
    import optimistix

    term = diffrax.ODETerm(lambda t, y, args: problem.field(t, y, None, None))
    event = diffrax.Event(
        lambda t, y, args, **_: problem.event(t, y, None),
        optimistix.Newton(tolerance, tolerance),
        direction=True,
    )
    # With a checkpoint at every step, reverse mode recomputes nothing.
    checkpoints = None if first_step is None else max_steps
    reverse_mode = diffrax.RecursiveCheckpointAdjoint(checkpoints=checkpoints)

    def arc(state: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Any]:
        solution = diffrax.diffeqsolve(
            term,
            getattr(diffrax, method)(),
            state[0],
            problem.t1,
            first_step,
            state[1],
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            event=event,
            adjoint=diffrax.ForwardMode() if forward_mode else reverse_mode,
            max_steps=max_steps,
            throw=False,
        )
        t, x = solution.ts[-1], solution.ys[-1]
        x = jnp.where(solution.event_mask, problem.reset(t, x, None), x)
        return (t, x), solution.stats["num_steps"]

    (t, x), steps = lax.scan(arc, (jnp.zeros(()), x0), length=problem.arcs)
    return t, x, steps.max()
