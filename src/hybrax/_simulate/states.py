"""Between the user's state, which may be any tree, and the vector that is run."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._jax.arrays import is_traced
from .._jax.compiled import compiled
from .._model.callbacks import edge_callbacks
from .._model.layout import Layout, NotWhole, float_type, is_vector
from .._model.mechanical import Mechanism
from .._model.systems import SwitchedSystem, described, laid_out
from .._relaxed.relax import Relaxed
from .arguments import System, initial_state, numbers, unrelaxed
from .state import StepperState


def flattened(
    system: System, x0: PyTree, params: Any = None, control: Any = None
) -> tuple[Any, Any, Layout | None]:
    """`system` on vectors, `x0` as a checked vector, and its layout if it was a tree."""
    if isinstance(x0, StepperState):
        raise TypeError(
            "Only simulate and Stepper.step go on from a complete state. Pass state.x here."
        )
    base, named = unrelaxed(system), isinstance(x0, tuple) and hasattr(x0, "_fields")
    if (is_vector(x0) and not named) or not jax.tree.leaves(x0):
        return system, initial_state(x0), None
    motion = base.motion if isinstance(base, Mechanism) else None
    if motion and (doubt := motion.doubt_about(x0)):
        warnings.warn(doubt, stacklevel=3)
    layout, dtype = Layout.of(x0), float_type(x0)
    may_be_discrete = (
        motion.has_further_leaves(x0) and len(x0) > 2 if motion else len(layout.leaves) > 1
    )
    if is_vector(x0) or may_be_discrete or any(leaf.dtype is not None for leaf in layout.leaves):
        x = layout.vector(x0, dtype)
        if not is_traced(x):  # This stands if the fields cannot be traced yet, for want of u.
            padded = {leaf.path for leaf, place in layout.places() if np.isinf(x[place]).any()}
            layout = layout.with_padded(padded)
        found = _as_it_is_used(base, layout, x, params, control, is_vector(x0))
        if found is None:
            return system, initial_state(x0), None
        layout = found
    return with_layout(system, layout), initial_state(layout.vector(x0, dtype)), layout


def with_layout(system: System, layout: Layout | None) -> Any:
    """`system`, relaxed or not, on vectors of this `layout`."""
    if isinstance(system, Relaxed):
        return dataclasses.replace(system, system=laid_out(system.system, layout))
    return laid_out(described(system), layout)


@compiled
def _as_it_is_used(
    system: Any, layout: Layout, x: Any, params: Any, control: Any, may_be_vector: bool
) -> Layout | None:
    """`layout`, in which integers are real if they flow or are reset to fractions, and the
    leaves that no field changes may be padded.

    A named tuple of numbers is a vector, which gives None, if the field takes it for one.
    """
    t, switched = x[0], isinstance(system, SwitchedSystem)

    def rates(field: Callable[..., Any], state: PyTree) -> Any:
        signs = [jnp.sign(jnp.atleast_1d(system.surfaces(t, state, params)))] if switched else []
        return field(t, state, None if control is None else control(t, state), params, *signs)

    fields = [system.field] if switched else system.fields
    if may_be_vector:
        with contextlib.suppress(Exception):
            if not hasattr(rates(fields[0], x), "_fields"):
                return None
    trials: list[Callable[[Layout], Any]] = [
        lambda own, field=field: own.result("", rates(field, own.tree(x)), x, rate=True)  # type: ignore[misc]
        for field in fields
    ]
    trials += [
        lambda own, edge=edge: edge._replace(layout=own).reset(t, x, jnp.int32(0))  # type: ignore[misc]
        for edge in edge_callbacks(system, x, params)
    ]
    while True:
        before = layout
        for trial in trials:
            # Any other fault is named when the model is bound.
            with contextlib.suppress(Exception):
                try:
                    trial(layout)
                except NotWhole as error:
                    layout = layout.with_real(error.leaf)
        if layout == before:
            break
    with contextlib.suppress(Exception):
        blank = np.all([trial(layout)[1] for trial in trials[: len(fields)]], 0)
        return layout.with_padded({leaf.path for leaf, at in layout.places() if blank[at].all()})
    return layout


def per_entry(name: str, values: PyTree, layout: Layout | None, blank: float) -> Any:
    """A number, or a tree like the state of what broadcasts to each leaf, as one or a vector."""
    if layout is None or values is None or jax.tree_util.all_leaves([values]):
        return values if layout is None or np.ndim(values) < 2 else values.ravel()
    parts = [
        jnp.broadcast_to(numbers(name, blank if part is None else part), leaf.stored).astype(float)
        for leaf, part in zip(layout.leaves, layout.matched(name, values), strict=True)
    ]
    return jnp.concatenate([part.ravel() for part in parts])
