"""Steps of the limit execution that come nowhere near a guard, for a tight loop of their own."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._model.geometry import rate
from .._model.model import Index, Time, Vector
from .._model.tolerances import loose
from .._solvers.runge_kutta import Integrator
from .between import Probe, may_peak, sampled_peak
from .state import State
from .view import View
from .watch import Watch


class Clear(NamedTuple):
    """Makes the tests of `locate` on a whole step, without the allowance for rounding that would
    relax them. So a step that passes is one in which `locate` finds nothing.
    """

    view: View
    integrator: Integrator

    def engage(self, state: State, piece: Index) -> tuple[Probe, Bool[Array, ""]]:
        watch = Watch(self.view, self.integrator, state.contacts, piece)
        here = _probe(watch, state.t, state.x)
        ready = ~state.settling & ~watch.holding & (state.slack == 1) & jnp.all(here.values <= 0)
        return here, ready

    def glide(
        self, state: State, here: Probe, target: Time, piece: Index
    ) -> tuple[State, Probe, Bool[Array, ""]]:
        watch, dt = Watch(self.view, self.integrator, state.contacts, piece), target - state.t
        x = watch.free_step(state.t, state.x, dt, here.velocity)
        there = _probe(watch, target, x)

        fixed, t, a, b = lax.stop_gradient((watch, state.t, here, there._replace(tau=dt)))
        # An event on the grid point itself is left to `locate` too.
        valid = jnp.all(b.values < -(loose(x) ** 0.5) * b.tau * jnp.abs(b.slopes))
        valid &= jnp.all(jnp.isfinite(x)) & (b.tau > 0) & ~jnp.any(may_peak(a, b, 0 * b.values))
        valid &= sampled_peak(a, b, lambda tau, x: fixed.boundaries(t + tau, x)) < 0
        size = jnp.maximum(state.size, jnp.abs(b.x))
        return replace(state, t=target, x=x, size=size, recent_jumps=jnp.int32(0)), there, valid


def _probe(watch: Watch, t: Time, x: Vector) -> Probe:
    """Only the velocity is differentiated, as the first stage of the next step."""
    velocity = watch.free_field(t, x)
    fixed, t, x, motion = lax.stop_gradient((watch, t, x, velocity))
    values, slopes = rate(fixed.boundaries, t, x, motion)
    return Probe(jnp.zeros_like(t), x, velocity, values, jnp.where(jnp.isfinite(slopes), slopes, 0))
