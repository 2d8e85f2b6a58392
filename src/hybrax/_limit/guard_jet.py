"""The guards and their rates to first order: what the active set is decided and solved from."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax.arrays import epsilon
from .._model.geometry import linearise, rate
from .._model.linalg import divide, matvec
from .._model.model import Mode, Time, Vector
from .._model.tolerances import or_zero, rounding
from .guard_model import GuardModel, Rows
from .state import Values


class GuardJet(NamedTuple):
    """The free field f at one point, the guards g, their rates ġ under f, and derivatives.

    The derivatives of ġ lack their part across the guard. It drops out of g̈ where ġ = 0, and it
    is infinite for a field that holds a root of g.
    """

    t: Time
    x: Vector
    f: Vector
    g: Values
    g_t: Values
    g_x: Rows
    rate: Values
    rate_t: Values
    rate_x: Rows
    g_still: Rows | None = None  # The part of ∇g that `moving` took out of `g_x`.

    def spread(self, velocity: Vector, h: Array) -> Values:
        """The magnitudes that meet in the change of each guard over a step with `velocity`."""
        fastest = jnp.maximum(jnp.abs(self.f), jnp.abs(velocity))
        push = matvec(jnp.abs(self.rate_x), fastest) + jnp.abs(self.rate_t)
        return h * (matvec(jnp.abs(self.g_x), fastest) + h * push)

    def speed_directions(self) -> Rows:
        """For each guard, a change of state that leaves g alone and raises ġ by one.

        If it can, it moves only states that g does not read. Those are a mechanism's velocities,
        in which ġ is linear.
        """
        w = self.rate_x
        unread = jnp.where(self.g_x == 0, w, 0)
        u = jnp.where(jnp.any(unread != 0, 1)[:, None], unread, w)
        return u * divide(1, jnp.sum(u * w, 1))[:, None]

    def incoming(self, h: Array) -> Rows:
        """For each guard, the nearest state at which ġ is just positive.

        Resets and conditions such as `v < 0` are written for that side, and may kink at ġ = 0.
        """
        size = matvec(jnp.abs(self.rate_x), jnp.abs(self.x) + h * jnp.abs(self.f))
        least = 4 * rounding(h) * size + jnp.finfo(h.dtype).tiny ** 0.5
        shift = lax.stop_gradient(least) - self.rate
        return self.x[None] + self.speed_directions() * shift[:, None]


def guard_jet(
    model: GuardModel,
    mode: Mode,
    t: Time,
    x: Vector,
    curved: Array | bool,
    shift: Vector | None = None,
    other: tuple[Array, Mode] | None = None,
) -> GuardJet:
    """The jet at a point. The derivatives of ġ are zero unless `curved`.

    The field is read at `x + shift`. If `other` is a true flag and a mode, ġ is that
    under the mean of the two modes' fields.
    """
    inside = x if shift is None else x + shift
    whole = model.bound.kinematics is None or other is not None

    def guards(t: Time, x: Vector) -> Values:
        return model.guards(mode, t, x)

    def rates(t: Time, x: Vector) -> tuple[Values, tuple[Vector, Vector]]:
        mean = f = model.field(mode, t, x) if whole else model.kinematics(mode, t, x)
        if other is not None:
            mean = lax.cond(other[0], lambda: (f + model.field(other[1], t, x)) / 2, lambda: f)
        return rate(guards, t, x, mean)[1], (f, mean)

    def second_order() -> tuple[tuple[Vector, Vector], Values, Rows]:
        # A rounding inside the guard, a root of g has a finite slope.
        on_guard = jnp.sum(jnp.where((g == 0)[:, None], jnp.sign(g_x), 0), 0)
        y = inside - lax.stop_gradient(2 * epsilon(x) * jnp.abs(x) * on_guard)
        modes = (jax.jacrev, jax.jacfwd) if len(g) < len(x) else (jax.jacfwd, jax.jacrev)
        allowed = [m for m in modes if all(field.allows(m) for field in model.bound.fields)]
        slopes = None
        # JAX has no second derivative of some functions, such as the eigenvalues of a matrix.
        with contextlib.suppress(NotImplementedError):
            slopes = allowed[0](rates, (0, 1), has_aux=True)(t, y) if allowed else None
        if slopes is None:
            fields = rates(t, y)[1]
            slopes = _differences(lambda *at: rates(*at)[0], t, y, fields[0], model.h), fields
        (rate_t, rate_x), fields = slopes
        rate_t, rate_x = (or_zero(d) for d in (rate_t, model.moving(rate_x)))
        across = divide(jnp.sum(rate_x * g_x, 1), jnp.sum(g_x**2, 1))
        return fields, rate_t - across * g_t, rate_x - across[:, None] * g_x

    def first_order() -> tuple[tuple[Vector, Vector], Values, Rows]:
        f = model.field(mode, t, inside) if whole else x
        return (f, f), jnp.zeros_like(g_t), jnp.zeros_like(g_x)

    g, g_t, g_x = linearise(guards, t, x)
    gradient, g_x = g_x, model.moving(g_x)
    still = None if gradient is g_x else or_zero(gradient - g_x)
    (f, mean), *second = (
        second_order() if curved is True else lax.cond(curved, second_order, first_order)
    )
    if not whole:
        mean = f = model.field(mode, t, inside)
    return GuardJet(t, x, f, g, g_t, g_x, g_t + matvec(g_x, mean), second[0], second[1], still)


def _differences(
    function: Callable[[Time, Vector], Values], t: Time, x: Vector, f: Vector, h: Array
) -> tuple[Values, Rows]:
    """Central differences in t and x, for a field that calls out of JAX."""
    size = jnp.abs(x) + h * jnp.abs(f)
    size = jnp.append(jnp.abs(t) + h, jnp.where(size > 0, size, 1))
    here, shifts = jnp.append(t, x), epsilon(x) ** (1 / 3) * jnp.diag(size)
    points = here[None] + jnp.concatenate([shifts, -shifts])
    ahead, behind = jnp.split(lax.map(lambda z: function(z[0], z[1:]), points), 2)
    slopes = (ahead - behind).T / (2 * jnp.diag(shifts))[None]
    return slopes[:, 0], slopes[:, 1:]
