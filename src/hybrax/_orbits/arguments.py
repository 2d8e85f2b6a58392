"""Checks the user's guess, and turns it into nodes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax.compiled import compiled
from .._model.binding import bind
from .._model.linalg import divide
from .._model.model import HybridModel, lookup
from .._model.systems import HybridSystem, SwitchedSystem
from .._simulate import arguments
from .arrays import Arr, is_traced, library

# Enough for Newton's method on a curved guard, or for a few flat ones in turn.
PROJECTIONS = 12


def states(x0: Any) -> Arr:
    """`x0` as one row for each guessed state."""
    x0 = arguments.numbers("x0", x0)
    if x0.ndim > 2 or x0.size == 0:
        raise ValueError(
            f"x0 must be a state, or one row for each segment, but has shape {x0.shape}. For a "
            "batch, use vmap."
        )
    rows = [arguments.initial_state(x) for x in (x0 if x0.ndim == 2 else [x0])]
    return library(rows).stack(rows)


def modes(system: HybridSystem | SwitchedSystem, mode: Any, count: int) -> Arr:
    """The index of the mode of each of `count` guessed states."""
    if isinstance(system, SwitchedSystem):
        return np.zeros(count, np.int32)
    several = isinstance(mode, list) or getattr(mode, "ndim", 0) == 1
    several |= isinstance(mode, tuple) and mode not in system.mode_names
    if several and len(mode) != count:
        raise ValueError(f"Got {len(mode)} modes for {count} guessed states.")
    indices = [arguments.starting_mode(system, m) for m in (mode if several else [mode] * count)]
    return library(indices).stack(indices).astype(np.int32)


def positive(name: str, value: Any) -> Any:
    """`value` as a scalar."""
    value = arguments.scalar(name, value)
    if not is_traced(value) and not 0 < value < np.inf:
        raise ValueError(f"{name} must be positive and finite (got {name} = {value}).")
    return value


def inside(
    system: HybridSystem | SwitchedSystem, params: Any, control: Any, ts: Arr, xs: Arr, modes: Arr
) -> Arr:
    """`xs`, each put back on any guard with a reset that it lies beyond.

    A rough guess of the state after an impact may be slightly beyond a guard, and the reset would
    then throw it far from the orbit.
    """
    if isinstance(system, SwitchedSystem) or all(edge.reset is None for edge in system.edges):
        return xs
    return _projected(system, params, control, ts, xs, modes)


@compiled
def _projected(
    system: HybridSystem, params: Any, control: Any, ts: Arr, xs: Arr, modes: Arr
) -> Arr:
    model = bind(system, xs[0], params, control)
    assert isinstance(model, HybridModel)
    resets = model.slot_table([reset is not None for reset in model.resets], False)

    def project(t: Arr, x: Arr, mode: Arr) -> Arr:
        enabled = model.enabled_margins(mode, t, jnp.broadcast_to(x, (model.slots, len(x)))) > 0
        beyond = jnp.where(enabled & lookup(resets, mode), model.guard_values(mode, t, x), 0)
        slot = jnp.argmax(beyond)
        normal = jax.grad(lambda x: model.guard_values(mode, t, x)[slot])(x)
        # The smallest relative change, unless the guard reads only states that are zero.
        direction = x**2 * normal
        direction = jnp.where(jnp.any(direction != 0), direction, normal)
        moved = x - direction * divide(beyond[slot], direction @ normal)
        return jnp.where((beyond[slot] > 0) & jnp.all(jnp.isfinite(moved)), moved, x)

    def one(row: tuple[Arr, Arr, Arr]) -> Arr:
        t, x, mode = row
        return lax.fori_loop(0, PROJECTIONS, lambda _, x: project(t, x, mode), x)

    return lax.map(one, (ts, xs, modes))
