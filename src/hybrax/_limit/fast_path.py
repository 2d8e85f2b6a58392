"""Steps of the limit execution that come nowhere near a guard, for a tight loop of their own."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._model.geometry import rate
from .._model.model import Index, Time, Vector
from .._model.tolerances import loose, or_zero
from .bracketing import Probe, may_peak, sampled, sampled_peak
from .event_functions import EventFunctions


class Path(Protocol):
    """The regular or the constrained path."""

    def motion(self, state: Any, piece: Index) -> EventFunctions:
        """The motion from `state`."""

    def is_free(self, state: Any, piece: Index) -> Bool[Array, ""]:
        """Whether `state` is between steps, with nothing to settle and no guard active."""

    def flowed(self, state: Any, f: Vector, piece: Index) -> Any:
        """`state`, which a step has reached, with what the path keeps of the field `f` there."""


class FreeFlow(NamedTuple):
    """Makes the tests of `locate` on a whole step, without the allowance for rounding that would
    relax them. So a step that passes is one in which neither path finds anything.
    """

    path: Path

    def begin(self, state: Any, piece: Index) -> tuple[Probe, Bool[Array, ""]]:
        here = _probe(self.path.motion(state, piece), state.t, state.x)
        return here, self.path.is_free(state, piece) & jnp.all(here.values <= 0)

    def step(
        self, state: Any, here: Probe, target: Time, piece: Index
    ) -> tuple[Any, Probe, Bool[Array, ""]]:
        events, dt = self.path.motion(state, piece), target - state.t
        step = events.free_step(state.t, state.x, dt, here.velocity)
        x, there = step.x, _probe(events, target, step.x)

        fixed, t, a, b = lax.stop_gradient((events, state.t, here, there._replace(tau=dt)))
        # An event on the grid point itself is left to `locate` too.
        valid = jnp.all(b.values < -(loose(x) ** 0.5) * b.tau * jnp.abs(b.slopes))
        valid &= jnp.all(jnp.isfinite(x)) & (b.tau > 0) & ~jnp.any(may_peak(a, b, 0 * b.values))
        if events.model.bound.switches:
            # The guard of a switch can cost as much as the field, so only its ends are read.
            inner = sampled(a, b, lambda tau, x: fixed.boundaries(t + tau, x, False))
            inner = inner[:, : events.model.capabilities.slots - events.model.bound.switches]
        else:
            inner = sampled(a, b, lambda tau, x: fixed.boundaries(t + tau, x))
        valid &= sampled_peak(a, b, inner) < 0 if inner.size else True
        size = jnp.maximum(state.size, jnp.abs(b.x))
        error = events.step_error((step, there.velocity), state.x, dt)
        monitor = events.monitored(state.monitor, error, t, dt, size, False)
        after = replace(state, t=target, x=x, size=size, recent_jumps=jnp.int32(0), monitor=monitor)
        return self.path.flowed(after, there.velocity, piece), there, valid


def _probe(events: EventFunctions, t: Time, x: Vector) -> Probe:
    """Only the velocity is differentiated, as the first stage of the next step."""
    velocity = events.free_field(t, x)
    fixed, t, x, motion = lax.stop_gradient((events, t, x, velocity))
    values, slopes = rate(fixed.boundaries, t, x, motion)
    return Probe(jnp.zeros_like(t), x, velocity, values, or_zero(slopes))
