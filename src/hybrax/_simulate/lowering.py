"""From a system to the execution that runs it, and the checks on values that are traced."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._jax.arrays import epsilon
from .._limit.contact.execution import contact_execution
from .._limit.execution import limit_execution
from .._limit.regular import Regular
from .._model.binding import bind
from .._model.execution import Execution
from .._model.model import Mode, Model, Vector
from .._model.outcomes import REQUIREMENTS
from .._relaxed.relax import Relaxed
from .._relaxed.switches import unguarded
from .._solvers.integrator import Integrator
from .._solvers.step_control import Tolerances
from .arguments import System, unrelaxed
from .escalation import ALL_AT_ONCE, Actives


def lowered(
    system: System,
    x: Vector,
    params: Any,
    control: Any,
    integrator: Integrator,
    h: Array,
    tolerances: Tolerances | None = None,
    actives: Actives = ALL_AT_ONCE,
) -> tuple[Model, list[Execution]]:
    """The model of `system` for states like `x`, and its executions with steps of `h`.

    Each allows one of `actives` guards to be active, and is for the runs that outgrow the last.
    """
    model = bind(unrelaxed(system), x, params, control)
    if isinstance(system, Relaxed):
        model = unguarded(model)
        return model, [system._execution(model, integrator, h, x)]
    if model.has_contacts:
        return model, [contact_execution(model, integrator, h, tolerances)]
    executions: list[Execution] = []
    for active in actives:
        if not executions or executions[-1].partial:
            own = limit_execution(model, integrator, h, tolerances, active)
            # Short of the regular path proper, the first would only add to the compilation.
            executions += [own] if active or isinstance(own, Regular) or len(actives) == 1 else []
    return model, executions


def first_mode(model: Model, mode: Array) -> Mode:
    """The discrete state for the argument `mode`: a number, or the signs of surfaces."""
    sides = jnp.zeros(model.switches, jnp.int32)
    if model.surfaces is None:
        number = jnp.clip(mode.astype(jnp.int32), 0, len(model.fields) - 1)
        return Mode(number, jnp.zeros(0, jnp.int32), sides)
    if mode.shape not in ((), (model.signs,)):
        raise ValueError(
            f"For a SwitchedSystem, mode must hold one sign for each of the {model.signs} "
            f"surfaces, but has shape {mode.shape}."
        )
    signs = jnp.where(mode < 0, -1, 1).astype(jnp.int32)
    return Mode(jnp.int32(0), jnp.broadcast_to(signs, (model.signs,)), sides)


def first_violation(system: System, model: Model, x0: Vector, mode: Array, **holds: Array) -> Array:
    """The number of the first of `REQUIREMENTS` that fails, or −1. `holds` has those on times."""
    holds["x0"] = jnp.all(jnp.isfinite(x0))
    if model.surfaces is None:
        holds["mode"] = (mode >= 0) & (mode < len(model.fields))
    if model.mechanics is not None:
        holds["contact"] = model.mechanics.valid()
        holds["quaternion"] = model.mechanics.has_unit_quaternions(x0)
    if isinstance(system, Relaxed):
        eps = jnp.asarray(system.eps).astype(x0.dtype)
        holds["eps"] = jnp.isfinite(eps) & (eps > 0)
        holds["width"] = eps >= epsilon(x0) * jnp.max(jnp.abs(x0)) / 2
    index = jnp.int32(-1)
    for number, name in reversed(list(enumerate(REQUIREMENTS))):
        if name in holds:
            index = jnp.where(holds[name], index, number)
    return index
