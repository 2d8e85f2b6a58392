"""`relax`: a system with a strip of width ε on each guard."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.arrays import is_traced
from .._jax.compiled import compiled
from .._model.binding import bind
from .._model.execution import Execution
from .._model.layout import Layout, float_type, is_vector
from .._model.model import Index, Mode, Model, Time, Vector
from .._model.shapes import real_array
from .._model.systems import Description, HybridSystem, SwitchedSystem, described, laid_out
from .._solvers.integrator import Integrator
from .._solvers.tableaus import Euler
from .charts import Charts
from .compliance import CompliantScheme, compliant
from .crossings import enter
from .depth import is_affine
from .doubts import Leaps
from .fast_path import QuickScheme
from .hybrid import HybridScheme
from .jumps import examine
from .scheme import Scheme
from .state import ENTERING, HybridState
from .switched import SwitchedScheme, slopes_of
from .switches import blended, unguarded
from .transition import Transition, require_transition, sine

T = TypeVar("T")


class Relaxed(eqx.Module):
    """The ε-relaxation of `system`, made by `relax`.

    Its fields `system`, `eps`, `phi`, `literal` and `warn` are the arguments of `relax`.
    """

    system: HybridSystem | SwitchedSystem
    eps: Float[Array, ""]
    phi: Callable[..., Any]
    literal: bool = eqx.field(static=True)
    warn: bool = eqx.field(static=True)

    def field(self, t: ArrayLike, x: Any, u: Any = None, p: Any = None, *, mode: Any = 0) -> PyTree:
        """The blended field of `mode`, a name or an index, as a pure function.

        Every edge that is enabled at `(t, x)` takes part, with its auxiliary state at zero.
        Beyond a strip this is the target's field, pulled back through the reset.
        """
        if not is_vector(x):
            layout = Layout.of(x)
            dtype = float_type(x)
            own = replace(self, system=laid_out(self.system, layout))
            return layout.blocks(own.field(t, layout.vector(x, dtype), u, p, mode=mode), -1)
        x = jnp.atleast_1d(real_array(x))
        t = jnp.asarray(t).astype(x.dtype)
        names = self.system.mode_names if isinstance(self.system, HybridSystem) else ("switched",)
        if isinstance(mode, str | int) and mode not in (*names, *range(len(names))):
            raise ValueError(f"Unknown mode {mode!r}. The modes are {', '.join(map(repr, names))}.")
        index = jnp.asarray(names.index(mode) if isinstance(mode, str) else mode).astype(jnp.int32)
        return _blended_field(self, t, x, u, p, index)

    def _execution(self, model: Model, integrator: Integrator, h: Array, x: Vector) -> Execution:
        phi, eps = Transition(self.phi, x.dtype), jnp.asarray(self.eps).astype(x.dtype)
        model = blended(model, phi, eps)
        if model.has_contacts:
            charts = Charts(compliant(model, eps), eps, x)
            leaps = Leaps.of(charts.model, x) if charts.model.edges else None
            return CompliantScheme(integrator, phi, eps, h, leaps, charts, self.literal)
        leaps = Leaps.of(model, x)
        if surfaces := model.surfaces:
            flat = is_affine(surfaces.values, x, in_time=True)
            slopes = slopes_of(surfaces, jnp.zeros_like(h), jnp.zeros_like(x)) if flat else None
            return SwitchedScheme(integrator, phi, eps, h, leaps, model, surfaces, slopes)
        return QuickScheme(integrator, phi, eps, h, leaps, Charts(model, eps, x), self.literal)


def relax(
    system: HybridSystem | SwitchedSystem | Description | Callable[..., Any],
    eps: ArrayLike,
    *,
    phi: Callable[..., Any] = sine,
    literal: bool = False,
    warn: bool = True,
) -> Relaxed:
    """Gives each guard of `system` a strip, across which one field blends into the next.

    Args:
        system: A `HybridSystem`, a `SwitchedSystem` or a field. Each jump in a field's code gets a
            strip too. A `MechanicalSystem` gets contacts that give, with the time scale `eps`.
        eps: The width of a strip, as the distance g / |∇g| in the state, or as a time for a guard
            that depends on time alone. It may be traced.
        phi: The transition function, which rises from phi(0) = 0 to phi(1) = 1. The default,
            `sine`, is the paper's ½ + ½ sin(πa − π/2).
        literal: Whether to treat a reset that loses rank exactly as the paper's appendix does.
            By default its edge also fires when the state turns back in the far half of the strip,
            which keeps the auxiliary state from winding up.
        warn: Whether to warn of doubts about a derivative, such as too few steps in a strip.

    Returns:
        A `Relaxed` system, which `simulate` runs with a fixed step.

    Example:
        >>> soft = hx.relax(hx.models.bouncing_ball().system, eps=1e-3)
    """
    system = described(system)
    if not isinstance(system, HybridSystem | SwitchedSystem):
        hint = " Relax its .system instead." if isinstance(system, Relaxed) else ""
        raise TypeError(
            "relax takes a HybridSystem or a SwitchedSystem, or a field, "
            f"not a {type(system).__name__}.{hint}"
        )
    require_transition(phi)
    return Relaxed(system, _width(eps), phi, bool(literal), bool(warn))


def unwarned(system: T) -> T:
    """`system` for the inner runs of a tool, which reports their doubts itself."""
    return replace(system, warn=False) if isinstance(system, Relaxed) else system


def _width(eps: Any) -> Array:
    traced = isinstance(eps, jax.Array) and is_traced(eps)
    value = eps if traced else np.asarray(eps)
    if value.dtype.kind not in "iuf":
        raise TypeError(f"eps must be a real number, but is {eps!r}.")
    if value.ndim != 0:
        raise ValueError(f"eps must be a scalar, but has shape {value.shape}. For many, use vmap.")
    if not traced and not 0 < value < np.inf:
        raise ValueError(f"eps must be positive and finite (got eps = {value}).")
    return real_array(value)


@compiled
def _blended_field(relaxed: Relaxed, t: Time, x: Vector, u: Any, p: Any, mode: Index) -> Vector:
    model = unguarded(bind(relaxed.system, x, p, None if u is None else lambda t, x: u))
    scheme, piece = relaxed._execution(model, Euler(), jnp.ones_like(t), x), jnp.int32(0)
    assert isinstance(scheme, Scheme)
    state = scheme.start(
        t, x, Mode(mode, jnp.ones(model.signs, jnp.int32), jnp.zeros(0, jnp.int32))
    )
    if not isinstance(scheme, HybridScheme):
        return scheme.flow(state, piece)(t, scheme.pack(state))[: len(x)]

    def activate(_: Index, state: HybridState) -> HybridState:
        waiting = state.strips.status == ENTERING
        return lax.cond(
            jnp.any(waiting),
            lambda: enter(scheme, scheme.charts, state, state, waiting, piece),
            lambda: state,
        )

    everywhere = jnp.full_like(t, jnp.inf)
    status = examine(scheme.charts, mode, t, x, state.strips.lossy, everywhere)
    state = replace(state, strips=replace(state.strips, status=status))
    state = lax.fori_loop(0, scheme.model.slots, activate, state)
    return scheme.flow(state, piece)(t, scheme.pack(state))[: len(x)]
