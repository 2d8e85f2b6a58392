"""Warns when a run that stepped over a strip is differentiated."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array

# Crossing speeds change a little with the step, so the advice leaves room.
MARGIN = 0.9


class UnderResolvedWarning(UserWarning):
    """A derivative was taken of a relaxed run whose step is too large for its strips."""


@jax.custom_jvp
def warn_if_differentiated(values: Any, under_resolved: Array, resolving_h: Array) -> Any:
    """`values`, a tree of floats. Its derivative warns if the run is `under_resolved`."""
    return values


@warn_if_differentiated.defjvp
def _with_warning(primals: Any, tangents: Any) -> tuple[Any, Any]:
    values, under_resolved, resolving_h = primals
    one = warn(under_resolved, resolving_h)
    if one is None:
        return values, tangents[0]
    # Every derivative depends on the callback, so it is never dead code.
    return values, jax.tree.map(lambda tangent: tangent * one.astype(tangent.dtype), tangents[0])


def warn(under_resolved: Array, resolving_h: Array) -> Array | None:
    """Warns, once for a whole batch. If that must wait for the run, it returns a 1 to depend on."""
    resolving_h = lax.stop_gradient(resolving_h)
    if isinstance(under_resolved, jax.core.Tracer) or isinstance(resolving_h, jax.core.Tracer):
        return _warn_at_run_time(under_resolved, resolving_h)
    _report(under_resolved, resolving_h)
    return None


@jax.jit
def _warn_at_run_time(under_resolved: Array, resolving_h: Array) -> Array:
    return lax.cond(
        unvmap_any(under_resolved),
        lambda: jax.pure_callback(
            _report,
            jax.ShapeDtypeStruct((), jnp.int32),
            under_resolved,
            resolving_h,
            vmap_method="broadcast_all",
        ),
        lambda: jnp.int32(1),
    )


def _report(under_resolved: Any, resolving_h: Any) -> np.ndarray:
    flags = np.asarray(under_resolved)
    if flags.any():
        h = max(MARGIN * float(np.asarray(resolving_h)[flags].min()), np.finfo(float).tiny)
        digit = 10.0 ** (math.floor(math.log10(h)) - 1)
        runs = f"{flags.sum()} of {flags.size} relaxed runs" if flags.ndim else "a relaxed run"
        warnings.warn(
            f"The derivative of {runs} may be wrong by O(1), because too few steps fell inside "
            f"a strip. Take h = {h // digit * digit:.2g} or less, or a larger eps, or simulate the "
            "system without relaxing it.",
            UnderResolvedWarning,
            stacklevel=2,
        )
    return np.ones(flags.shape, np.int32)
