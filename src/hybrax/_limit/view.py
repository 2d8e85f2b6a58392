"""What the limit execution asks of a model."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._model.execution import Point
from .._model.geometry import linearise, rate
from .._model.linalg import divide, matvec
from .._model.model import Index, Time, Vector
from .._model.tolerances import epsilon, rounding
from .state import Contacts, Flags, Values

Rows = Float[Array, "slots n"]


class Local(NamedTuple):
    """The free field f at one point, the guards g, their rates ġ under f, and derivatives.

    The derivatives of ġ lack their part across the guard. It drops out of g̈ where ġ = 0, and it
    is infinite for a field that holds a root of g.
    """

    t: Time
    x: Vector
    piece: Index
    f: Vector
    g: Values
    g_t: Values
    g_x: Rows
    rate: Values
    rate_t: Values
    rate_x: Rows

    def spread(self, velocity: Vector, h: Array) -> Values:
        """The magnitudes that meet in the change of each guard over a step with `velocity`."""
        pace = jnp.maximum(jnp.abs(self.f), jnp.abs(velocity))
        push = matvec(jnp.abs(self.rate_x), pace) + jnp.abs(self.rate_t)
        return h * (matvec(jnp.abs(self.g_x), pace) + h * push)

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


class Traits(NamedTuple):
    """What a model can do at all. Code for the rest is not compiled."""

    slots: int
    edges: int
    faces: int  # Of domains.
    pairs: bool  # Some edge has another that leads back.
    impacts: bool  # Some reset could hold the state on its guard.
    conditions: bool  # Some edge has an `enabled`.
    far_edges: bool  # Something in a far mode could end a slide.
    seams: bool  # Some guard can leap.
    affine: bool  # The field is affine in the multipliers.
    light: bool  # The model is small enough to be compiled several times over.

    @property
    def holds(self) -> bool:
        """Whether the state can slide or rest."""
        return self.pairs or self.impacts


class View(eqx.Module):
    """A model as a field and a vector of guards in each mode, with `h` as its scale of time.

    While guard i is held, the motion gains λᵢ dᵢ. For a pair of edges dᵢ is the far field, pulled
    back, less the near one, and λᵢ ∈ [0, 1]. For an impact it is the direction of the impulse,
    and λᵢ ≥ 0.
    """

    h: Float[Array, ""]
    traits: Traits = eqx.field(static=True)

    @abc.abstractmethod
    def first_mode(self, t: Time, x: Vector, mode: Array) -> Array:
        """The mode in which a run starts, given the user's choice."""

    @abc.abstractmethod
    def point(self, contacts: Contacts, t: Time, x: Vector) -> Point:
        """The state as it is saved."""

    @abc.abstractmethod
    def field(self, mode: Array, t: Time, x: Vector, piece: Index) -> Vector:
        """The free field."""

    @abc.abstractmethod
    def guards(self, mode: Array, t: Time, x: Vector) -> Values:
        """The guards, negative inside the mode."""

    @abc.abstractmethod
    def edges(self, mode: Array) -> Int[Array, " slots"]:
        """The edge in each slot."""

    @abc.abstractmethod
    def jump(
        self, mode: Array, slot: Index, t: Time, x: Vector
    ) -> tuple[Array, Vector, Bool[Array, ""], Bool[Array, ""]]:
        """The new mode and state, whether the run ends, and whether the slots stay the same."""

    @abc.abstractmethod
    def may_hold(self, mode: Array, slow: Flags) -> Flags:
        """The guards for which it is worth looking for a partner."""

    @abc.abstractmethod
    def partners(
        self, mode: Array, local: Local, wanted: Flags, slow: Flags, reach: Values, flight: Array
    ) -> tuple[Flags, Int[Array, " slots"], Flags]:
        """For the `wanted` guards: whether the far side sends the state back, by which slot, and
        whether as an impact. Guards within `reach` are zero, and `flight` is a negligible time.
        """

    @abc.abstractmethod
    def directions(self, contacts: Contacts, local: Local) -> Rows:
        """dᵢ for the active guards, and zero for the rest."""

    @abc.abstractmethod
    def seams(self, mode: Array, t: Time, x: Vector) -> Array:
        """Smooth functions, of which one is zero wherever a guard leaps."""

    def round_trip(self, contacts: Contacts, slot: Index, t: Time, x: Vector) -> Vector:
        """The state after the jumps from `slot` to its partner and back."""
        return x

    def enabled(self, mode: Array, t: Time, xs: Rows) -> Values:
        """A margin for each slot, positive where it is enabled at its own row of `xs`."""
        return jnp.ones(self.traits.slots, xs.dtype)

    def far_margins(self, contacts: Contacts, local: Local) -> tuple[Values, Values]:
        """For each held guard, a value that turns positive when the far mode stops sending the
        state back, and its rounding error.
        """
        raise NotImplementedError

    def outside(self, mode: Array, x: Vector) -> Float[Array, " faces"]:
        """The distances beyond the faces of the domain."""
        return jnp.zeros(0, x.dtype)

    def blend(self, mode: Array, local: Local, weights: Values) -> tuple[Vector, Rows]:
        """Where the field is not affine in λ: its value at λ = `weights`, and its derivatives."""
        raise NotImplementedError

    def local(self, mode: Array, t: Time, x: Vector, piece: Index, curved: Array | bool) -> Local:
        """The geometry at a point. The derivatives of ġ are zero unless `curved`."""

        def guards(t: Time, x: Vector) -> Values:
            return self.guards(mode, t, x)

        def rates(t: Time, x: Vector) -> tuple[Values, Vector]:
            f = self.field(mode, t, x, piece)
            return rate(guards, t, x, f)[1], f

        def second_order() -> tuple[Vector, Values, Rows]:
            # A rounding inside the guard, a root of g has a finite slope.
            on_guard = jnp.sum(jnp.where((g == 0)[:, None], jnp.sign(g_x), 0), 0)
            nudge = lax.stop_gradient(2 * epsilon(x) * jnp.abs(x) * on_guard)
            jacobian = jax.jacrev if self.traits.slots < len(x) else jax.jacfwd
            (rate_t, rate_x), f = jacobian(rates, (0, 1), has_aux=True)(t, x - nudge)
            rate_t, rate_x = (jnp.where(jnp.isfinite(d), d, 0) for d in (rate_t, rate_x))
            across = divide(jnp.sum(rate_x * g_x, 1), jnp.sum(g_x**2, 1))
            return f, rate_t - across * g_t, rate_x - across[:, None] * g_x

        def first_order() -> tuple[Vector, Values, Rows]:
            return self.field(mode, t, x, piece), jnp.zeros_like(g_t), jnp.zeros_like(g_x)

        g, g_t, g_x = linearise(guards, t, x)
        f, *second = (
            second_order() if curved is True else lax.cond(curved, second_order, first_order)
        )
        return Local(t, x, piece, f, g, g_t, g_x, g_t + matvec(g_x, f), *second)


def at(rows: Array, index: Index) -> Array:
    """`rows[index]`, for an index known to be in range."""
    if len(rows) == 1:
        return rows[0]
    return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def first(flags: Bool[Array, " count"]) -> Index:
    """The index of the first true flag, or the last index."""
    last = len(flags) - 1
    if last == 0:
        return jnp.int32(0)
    return jnp.min(jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), last))


def only(index: Index, count: int) -> Bool[Array, " count"]:
    """Flags of which one is true."""
    return jnp.arange(count, dtype=jnp.int32) == index
