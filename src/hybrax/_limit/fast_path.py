"""Steps of the limit execution that come nowhere near a guard, for a tight loop of their own."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._model.geometry import rate
from .._model.model import Index, Time, Vector
from .._model.tolerances import loose, or_zero
from .._solvers.integrator import Integrator
from .bracketing import Probe, may_peak, sampled, sampled_peak
from .event_functions import EventFunctions
from .guard_model import GuardModel
from .state import LimitState


class FreeFlow(NamedTuple):
    """Makes the tests of `locate` on a whole step, without the allowance for rounding that would
    relax them. So a step that passes is one in which `locate` finds nothing.
    """

    model: GuardModel
    integrator: Integrator

    def begin(self, state: LimitState, piece: Index) -> tuple[Probe, Bool[Array, ""]]:
        events = EventFunctions(replace(self.model, piece=piece), self.integrator, state.active_set)
        here = _probe(events, state.t, state.x)
        ready = (
            ~state.iterating
            & ~events.is_constrained
            & (state.slack == 1)
            & jnp.all(here.values <= 0)
        )
        return here, ready & ((state.piece == piece) | (not self.model.bound.switches))

    def step(
        self, state: LimitState, here: Probe, target: Time, piece: Index
    ) -> tuple[LimitState, Probe, Bool[Array, ""]]:
        events, dt = (
            EventFunctions(replace(self.model, piece=piece), self.integrator, state.active_set),
            target - state.t,
        )
        step = events.free_step(state.t, state.x, dt, here.velocity)
        x, there = step.x, _probe(events, target, step.x)

        fixed, t, a, b = lax.stop_gradient((events, state.t, here, there._replace(tau=dt)))
        # An event on the grid point itself is left to `locate` too.
        valid = jnp.all(b.values < -(loose(x) ** 0.5) * b.tau * jnp.abs(b.slopes))
        valid &= jnp.all(jnp.isfinite(x)) & (b.tau > 0) & ~jnp.any(may_peak(a, b, 0 * b.values))
        if self.model.bound.switches:
            # The guard of a switch can cost as much as the field, so only its ends are read.
            inner = sampled(a, b, lambda tau, x: fixed.boundaries(t + tau, x, False))
            inner = inner[:, : self.model.can.slots - self.model.bound.switches]
        else:
            inner = sampled(a, b, lambda tau, x: fixed.boundaries(t + tau, x))
        valid &= sampled_peak(a, b, inner) < 0 if inner.size else True
        size = jnp.maximum(state.size, jnp.abs(b.x))
        error = events.step_error((step, there.velocity), state.x, dt)
        monitor = state.monitor.after(error, t, self.integrator.stability, False)
        return (
            replace(state, t=target, x=x, size=size, recent_jumps=jnp.int32(0), monitor=monitor),
            there,
            valid,
        )


def _probe(events: EventFunctions, t: Time, x: Vector) -> Probe:
    """Only the velocity is differentiated, as the first stage of the next step."""
    velocity = events.free_field(t, x)
    fixed, t, x, motion = lax.stop_gradient((events, t, x, velocity))
    values, slopes = rate(fixed.boundaries, t, x, motion)
    return Probe(jnp.zeros_like(t), x, velocity, values, or_zero(slopes))
