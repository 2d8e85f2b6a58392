"""The functions whose rise through zero stops the flow."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._integrate.runge_kutta import Integrator
from .._model.geometry import linearise, rate
from .._model.linalg import matvec
from .._model.model import Index, Time, Vector
from .holding import Hold, hold_at
from .state import ABOVE, CROSSED, FREE, HELD, LET_GO, OUTSIDE, PUSHED, Contacts
from .tolerances import epsilon, rounding
from .view import Local, View

Watched = Float[Array, " watched"]


class Look(NamedTuple):
    """A state, put back on the held guards, and the watched functions there."""

    x: Vector
    velocity: Vector
    values: Watched
    slopes: Watched
    noise: Float[Array, " margins"]  # The rounding error of the held guards' margins.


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
        blocks = [LET_GO] + [PUSHED] * traits.pairs + [LET_GO] * traits.conditions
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

    def hold(self, t: Time, x: Vector) -> tuple[Hold, Local]:
        """The motion on the held guards."""
        return hold_at(self.view, self.contacts, t, x, self.piece)

    def held_field(self, t: Time, x: Vector) -> Vector:
        """The field on the held guards."""
        return self.hold(t, x)[0].velocity

    def field(self, t: Time, x: Vector) -> Vector:
        """The field that applies."""
        return self.either(lambda: self.held_field(t, x), lambda: self.free_field(t, x))

    def step(self, t: Time, x: Vector, dt: Array, first: Vector | None = None) -> Vector:
        """One step of the integrator, before projection."""
        return self.either(
            lambda: self.integrator.step(self.held_field, t, x, dt, first),
            lambda: self.integrator.step(self.free_field, t, x, dt, first),
        )

    def boundaries(self, t: Time, x: Vector) -> Array:
        """The guards that are not held, signed to be negative now, and the domain's faces."""
        status, mode = self.contacts.status, self.contacts.mode
        g = self.view.guards(mode, t, x)
        g = jnp.where(status == FREE, g, jnp.where(status == ABOVE, -g, -1))
        return jnp.concatenate([g, self.view.outside(mode, x)]) if self.view.traits.faces else g

    def margins(self, hold: Hold, local: Local) -> tuple[Array, Array]:
        """The margins of the held guards, negative while they hold, and their rounding errors."""
        view, contacts = self.view, self.contacts
        held = contacts.status == HELD
        blocks = [(held, -hold.near, hold.noise)]
        if view.traits.pairs:
            blocks.append((held & jnp.isfinite(hold.far), -hold.far, hold.noise))
        if view.traits.conditions:
            xs = jnp.where(contacts.tangent[:, None], local.incoming(view.h), local.x[None])
            blocks.append((held, -view.enabled(contacts.mode, local.t, xs), 0 * hold.noise))
        if view.traits.far_edges:
            blocks.append((held & ~contacts.impact, *view.far_margins(contacts, local)))
        values = jnp.concatenate([jnp.where(on, value, -1) for on, value, _ in blocks])
        return values, jnp.concatenate([jnp.where(on, noise, 0) for on, _, noise in blocks])

    def look(self, t: Time, x: Vector, project: Array, precise: bool) -> Look:
        """Evaluates everything at a point. It is never differentiated."""
        count = len(self.layout()[0]) - self.view.traits.slots - self.view.traits.faces
        zeros = jnp.zeros(count, x.dtype)
        look = self.either(
            lambda: self._held_look(t, x, project, precise, zeros),
            lambda: Look(x, self.free_field(t, x), zeros - 1, zeros, zeros),
        )
        values, slopes = rate(self.boundaries, t, look.x, look.velocity)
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
            drift = jnp.abs(look.slopes[len(size) :]) * (jnp.abs(t) + h)
            return jnp.concatenate([rounding(x) * size, look.noise + rounding(x) * drift])

        return noise

    def _held_look(self, t: Time, x: Vector, project: Array, precise: bool, zeros: Array) -> Look:
        # The margins hold second derivatives already, and one more would double the code. So
        # their slopes are differences along the motion, of second order if they must be
        # `precise`. One loop serves for the projection (pass 0) and for each sample.
        eps = epsilon(x)
        gap = (t + jnp.maximum(4 * eps ** (1 / 3) * self.view.h, 64 * eps * jnp.abs(t))) - t
        weights = (0, -1.5, 2, -0.5) if precise else (0, -1, 1)

        def sample(i: Array, look: Look) -> Look:
            ahead = jnp.maximum(i - 1, 0).astype(x.dtype) * gap
            hold, local = self.hold(t + ahead, look.x + ahead * look.velocity)
            values, noise = self.margins(hold, local)
            change = jnp.asarray(weights, x.dtype)[i] * (values - look.values)
            return Look(
                x=jnp.where(i == 0, hold.projected, look.x),
                velocity=jnp.where(i == 1, hold.velocity, look.velocity),
                values=jnp.where(i == 1, values, look.values),
                slopes=look.slopes + jnp.where(i > 1, change, 0),
                noise=jnp.where(i == 1, noise, look.noise),
            )

        start = Look(x, jnp.zeros_like(x), zeros, zeros, zeros)
        look = lax.fori_loop((~project).astype(jnp.int32), jnp.int32(len(weights)), sample, start)
        return look._replace(
            slopes=jnp.where(jnp.abs(look.slopes) > look.noise, look.slopes, 0) / gap
        )
