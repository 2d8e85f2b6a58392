"""The functions whose rise through zero stops the flow."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.geometry import linearise, rate
from .._model.linalg import matvec
from .._model.model import Index, Time, Vector
from .._model.tolerances import epsilon, loose, rounding
from .._solvers.runge_kutta import Integrator, Sums, recomputed
from .holding import Hold, hold_at
from .state import ABOVE, CROSSED, FREE, HELD, LET_GO, OUTSIDE, PUSHED, Contacts, Flags, Values
from .view import Local, View, at

Watched = Float[Array, " watched"]

# The plans for a look: at the state as it is, after putting it on the held guards, or after a step.
STAY, PROJECT, STEP = range(3)
# The most that a step drifts off a held guard, as a share of its length: at low and at high order.
DRIFT = (5e-2, 1e-3)


class Look(NamedTuple):
    """A state, put back on the held guards, and the watched functions there."""

    x: Vector
    velocity: Vector
    values: Watched
    slopes: Watched
    noise: Float[Array, " margins"]  # The rounding error of the held guards' margins.
    spread: Values  # What the held guards' forces add to the scale of each guard.


class Watch(eqx.Module):
    """The motion while `contacts` stay as they are, and what would change them.

    The watched functions are the guards, then the faces of the domain, then blocks of margins of
    the held guards.
    """

    view: View
    integrator: Integrator
    contacts: Contacts
    piece: Index

    @property
    def holding(self) -> Bool[Array, ""]:
        """Whether any guard constrains the motion."""
        return jnp.any(self.contacts.active)

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        """The cause and the slot that each watched function stands for."""
        traits = self.view.traits
        blocks = [LET_GO] * traits.seams + [LET_GO] + [PUSHED] * traits.pairs
        blocks += [LET_GO] * traits.conditions
        blocks = blocks + [PUSHED] * traits.far_edges if traits.holds else []
        causes = [CROSSED] * traits.slots + [OUTSIDE] * traits.faces
        causes += [cause for cause in blocks for _ in range(traits.slots)]
        slots = [*range(traits.slots)] + [0] * traits.faces + [*range(traits.slots)] * len(blocks)
        return np.array(causes), np.array(slots)

    def either(self, held: Any, free: Any) -> Any:
        """`held()` while a guard constrains the motion, and otherwise `free()`."""
        return lax.cond(self.holding, held, free) if self.view.traits.holds else free()

    def free_field(self, t: Time, x: Vector) -> Vector:
        """The field of the mode."""
        return self.view.field(self.contacts.mode, t, x, self.piece)

    def free_step(self, t: Time, x: Vector, dt: Array, first: Vector | None = None) -> Vector:
        """One step of the integrator along the field of the mode."""
        return self.integrator.step(self.free_field, t, x, dt, first, self.view.traits.light)

    def hold(self, t: Time, x: Vector) -> tuple[Hold, Local]:
        """The motion on the held guards."""
        return hold_at(self.view, self.contacts, t, x, self.piece)

    def held_field(self, t: Time, x: Vector) -> Vector:
        """The field on the held guards."""
        return self.hold(t, x)[0].velocity

    def field(self, t: Time, x: Vector) -> Vector:
        """The field that applies."""
        return self.either(lambda: self.held_field(t, x), lambda: self.free_field(t, x))

    def step(self, t: Time, x: Vector, dt: Array) -> tuple[Vector, Array]:
        """One step of the integrator, put back on the held guards, and their margins there."""

        def held() -> tuple[Vector, Array]:
            look = self._held_step(t, x, dt, t + dt, None, 0, (0.0,))
            return look.x, look.values

        def free() -> tuple[Vector, Array]:
            return self.free_step(t, x, dt), self._no_margins(x) - 1

        return self.either(held, free)

    def boundaries(self, t: Time, x: Vector) -> Array:
        """The guards that are not held, signed to be negative now, and the domain's faces."""
        status, mode = self.contacts.status, self.contacts.mode
        g = self.view.guards(mode, t, x)
        g = jnp.where(status == FREE, g, jnp.where(status == ABOVE, -g, -1))
        return jnp.concatenate([g, self.view.outside(mode, x)]) if self.view.traits.faces else g

    def leapt(self, hold: Hold, local: Local, x: Vector) -> Flags:
        """The held guards that are further from zero at `x` than a step's drift can explain."""
        drift = DRIFT[self.integrator.order >= 4] * local.spread(hold.velocity, self.view.h)
        drift += loose(x) * (matvec(jnp.abs(local.g_x), jnp.abs(x)) + jnp.abs(local.g_t * local.t))
        g = self.view.guards(self.contacts.mode, local.t, x)
        return (self.contacts.status == HELD) & (jnp.abs(g) > drift)

    def margins(self, hold: Hold, local: Local, x: Vector) -> tuple[Array, Array]:
        """The margins of the held guards, negative while they hold, and their rounding errors."""
        view, contacts = self.view, self.contacts
        held = contacts.status == HELD
        blocks = [(held, -hold.near, hold.noise)]
        if view.traits.seams:
            blocks.insert(0, (self.leapt(hold, local, x), jnp.ones_like(local.g), 0 * local.g))
        if view.traits.pairs:
            blocks.append((held & jnp.isfinite(hold.far), -hold.far, hold.noise))
        if view.traits.conditions:
            xs = jnp.where(contacts.tangent[:, None], local.incoming(view.h), local.x[None])
            blocks.append((held, -view.enabled(contacts.mode, local.t, xs), 0 * hold.noise))
        if view.traits.far_edges:
            blocks.append((held & ~contacts.impact, *view.far_margins(contacts, local)))
        values = jnp.concatenate([jnp.where(on, value, -1) for on, value, _ in blocks])
        return values, jnp.concatenate([jnp.where(on, noise, 0) for on, _, noise in blocks])

    def look(self, t: Time, x: Vector, dt: Array, end: Time, first: Vector, plan: Array) -> Look:
        """Evaluates everything at the time `end`, which is `dt` after `(t, x)`, as `plan` says.

        `first` is the field at `(t, x)`. This is never differentiated. The margins hold second
        derivatives already, so their slopes are differences along the motion, of second order.
        """
        stages, zeros = len(self.integrator.b), self._no_margins(x)

        def held() -> Look:
            skip = jnp.where(plan == STEP, 1, jnp.where(plan == PROJECT, stages, stages + 1))
            return self._held_step(t, x, dt, end, first, skip, (0, 2, -0.5))

        def free() -> Look:
            y = lax.cond(plan == STEP, lambda: self.free_step(t, x, dt, first), lambda: x)
            return Look(y, self.free_field(end, y), zeros - 1, zeros, zeros, self._no_spread(x))

        look = self.either(held, free)
        values, slopes = rate(self.boundaries, end, look.x, look.velocity)
        slopes = jnp.concatenate([slopes, look.slopes])
        return look._replace(
            values=jnp.concatenate([values, look.values]),
            slopes=jnp.where(jnp.isfinite(slopes), slopes, 0),
        )

    def noise(self, t: Time, x: Vector) -> Any:
        """A function that gives the rounding error of the watched functions near a look at `x`."""
        h = self.view.h
        _, in_t, in_x = linearise(self.boundaries, t, x)
        in_t, in_x = (jnp.where(jnp.isfinite(d), jnp.abs(d), 0) for d in (in_t, in_x))

        def noise(look: Look) -> Watched:
            size = matvec(in_x, jnp.abs(x) + h * jnp.abs(look.velocity)) + in_t * (jnp.abs(t) + h)
            size += jnp.pad(jnp.nan_to_num(look.spread, posinf=0), (0, self.view.traits.faces))
            drift = jnp.abs(look.slopes[len(size) :]) * (jnp.abs(t) + h)
            return jnp.concatenate([rounding(x) * size, look.noise + rounding(x) * drift])

        return noise

    def _no_spread(self, x: Vector) -> Values:
        return jnp.zeros(self.view.traits.slots, x.dtype)

    def _no_margins(self, x: Vector) -> Array:
        traits = self.view.traits
        return jnp.zeros(len(self.layout()[0]) - traits.slots - traits.faces, x.dtype)

    def _held_step(
        self,
        t: Time,
        x: Vector,
        dt: Array,
        end: Time,
        first: Vector | None,
        skip: Array | int,
        stencil: tuple[float, ...],
    ) -> Look:
        """The stages of a step, its projection, and the margins at each point of `stencil`.

        They are passes of one loop, so that the constrained motion, which is most of the code, is
        compiled once. The first `skip` passes are left out.
        """
        integrator, stages, eps = self.integrator, len(self.integrator.b), epsilon(x)
        gap = lax.stop_gradient(
            (end + jnp.maximum(4 * eps ** (1 / 3) * self.view.h, 64 * eps * jnp.abs(end))) - end
        )

        @recomputed
        def one_pass(i: Array, state: tuple[Sums, Look]) -> tuple[Sums, Look]:
            sums, look = state
            sample = i - stages - 1
            s, y = integrator.stage_point(sums, i, t, x, dt)
            ahead = jnp.maximum(sample, 0).astype(x.dtype) * gap
            s = jnp.where(i >= stages, end + ahead, s)
            y = jnp.where(sample >= 0, look.x + ahead * look.velocity, y)
            hold, local = self.hold(s, y)

            def project() -> Look:
                # A guard that has leapt away must not take the state with it.
                stays = jnp.any(self.leapt(hold, local, y)) if self.view.traits.seams else False
                return look._replace(x=jnp.where(stays, y, hold.projected))

            def measure() -> Look:
                values, noise = self.margins(hold, local, y)
                spread = local.spread(hold.velocity, self.view.h)
                here = Look(look.x, hold.velocity, values, look.slopes, noise, spread)
                if len(stencil) == 1:
                    return here
                change = at(jnp.asarray(stencil, x.dtype), sample) * (values - look.values)
                ahead = look._replace(slopes=look.slopes + change)
                return jax.tree.map(lambda a, b: jnp.where(sample == 0, a, b), here, ahead)

            look = lax.cond(sample >= 0, measure, project)
            return integrator.absorb(sums, i, hold.velocity), look

        zeros = self._no_margins(x)
        look = Look(x, jnp.zeros_like(x), zeros, zeros, zeros, self._no_spread(x))
        start = integrator.begin(x, first), look
        _, look = lax.fori_loop(skip, stages + 1 + len(stencil), one_pass, start)
        slopes = jnp.where(jnp.abs(look.slopes) > 4 * look.noise, look.slopes, 0)
        return look._replace(slopes=slopes / gap)
