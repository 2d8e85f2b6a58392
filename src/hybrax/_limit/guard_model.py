"""A model as the limit execution sees it: in each mode, a field and one vector of guards."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import at, only
from .._jax.internals import reads
from .._jax.tree import Tree, static
from .._model.coupling import Coupling
from .._model.linalg import divide, matvec, vecmat
from .._model.model import END, BoundEdge, Index, Mode, Model, Time, Vector, choose, lookup
from .._model.switches.lifted import Lifted
from .._model.switches.roots import ROOTS
from .._model.switches.table import across, gathered, table
from .._model.tolerances import rounding
from .state import Flags, Values

Rows = Float[Array, "slots n"]

# With more guards than this in a mode, their gradients are formed only for a working set.
MANY = 24
# A working set has this many slots, unless more guards are to be active. Two are always spare.
LEAST_WORKING_SET, SPARE = 4, 2
# The operations that can have an infinite slope at a finite value. A logarithm does in x log x.
STEEP = {*ROOTS, "rsqrt", "log", "log1p"}


class Capabilities(NamedTuple):
    """What a model can do at all. Code for the rest is not compiled."""

    slots: int
    guards: int
    faces: int  # Of domains.
    edge_pairs: bool  # Some edge has another that leads back.
    found: bool  # The state could slide on a switch that was found in a field.
    pairs: bool  # Either of those, or there are surfaces.
    impacts: bool  # Some reset could hold the state on its guard.
    conditions: bool  # Some edge has an `enabled`.
    far_edges: bool  # Something in a far mode could end a slide.
    leaps: bool  # Some guard can leap.
    roots: bool  # Two fields may meet as a root of the distance to their guard.
    steep: bool  # A field may have an infinite slope where it is finite.
    kinks: bool  # A guard between two fields may have a kink.
    friction: bool  # A field has a `sign`, on which it is apt to slide.
    affine: bool  # The field is affine in the multipliers.
    is_small: bool  # The model is small enough to be compiled several times over.
    coupling: Coupling
    regular: bool = False  # It keeps to the regular path, and stops where a guard might hold.
    working: int = 0  # The slots for edges in a working set, if there is need of one.
    contacts: bool = False  # It is a mechanism, which only its contacts and constraints hold.

    @property
    def has_events(self) -> bool:
        """Whether there can be anything to decide at an instant."""
        return self.guards > 0 or self.contacts

    @property
    def holds(self) -> bool:
        """Whether the state can slide or rest."""
        return (self.pairs or self.impacts or self.contacts) and not self.regular

    @property
    def slides(self) -> bool:
        """Whether it can do so between two fields."""
        return self.pairs and not self.regular

    @property
    def edges_hold(self) -> bool:
        """Whether it could do so on the guard of an edge."""
        return self.edge_pairs or self.impacts

    @property
    def partial(self) -> bool:
        """Whether a run may need more guards to be active than it allows."""
        return self.regular or (self.holds and self.working > 0)

    def allowing(self, model: Model, active: int) -> "Capabilities":
        """Those with no more code than so many `active` guards need."""
        capabilities = self._replace(regular=self.holds and active == 0)
        slots = max(active + SPARE if capabilities.holds else 0, LEAST_WORKING_SET)
        # A working set is chosen in one mode, so a slide to another must see all its guards.
        entered = {e.target for e in model.edges if e.target != e.source and model.returns(e)}
        if capabilities.holds and np.any(model.widths[[*entered]] > slots):
            return capabilities
        return (
            capabilities._replace(working=slots) if model.slots > max(slots, MANY) else capabilities
        )

    @staticmethod
    def of(model: Model) -> "Capabilities":
        """Those of `model`."""
        edges = model.edges
        paired = [edge for edge in edges if model.returns(edge) and not model.has_contacts]
        plain = [edge for edge in paired if edge.reset is None]
        guards = [edge.guards.jaxpr for edge in edges]
        guards += [model.surfaces.values.jaxpr] if model.surfaces else []
        guards += [model.mechanics.constraints.jaxpr] if model.mechanics else []
        found = bool(table(model, "holds").any()) and not model.has_contacts
        return Capabilities(
            slots=model.slots + model.signs + model.switches,
            guards=len(model.owners) + model.signs + model.switches,
            faces=model.faces,
            edge_pairs=bool(paired),
            pairs=bool(paired or model.signs or found),
            found=found,
            impacts=any(may_impact(model, edge) for edge in edges) and not model.has_contacts,
            conditions=any(edge.enabled for edge in edges),
            far_edges=any(
                sum(far.width for far in model.leaving(edge.target)) > 1 or back.enabled
                for edge in paired
                for back in model.returns(edge)
            ),
            leaps=any(owner and owner.discontinuities for owner in (*edges, model.surfaces)),
            roots=bool(plain or found or model.signs)
            and any(f.primitives & {"sqrt", "pow", "cbrt"} for f in model.fields),
            steep=any(field.primitives & STEEP for field in model.fields),
            kinks=any(owner and owner.lifted for owner in (*paired, model.surfaces))
            or (_has_kinked_jump(model) and not model.has_contacts),
            friction=any("sign" in field.primitives for field in model.fields),
            affine=_is_affine(model),
            is_small=model.is_small and not model.has_contacts,
            contacts=model.has_contacts,
            coupling=Coupling.of([f.jaxpr for f in model.fields], guards, len(model.discrete)),
        )


class GuardModel(Tree):
    """`bound` on one `piece` of the control, with `h` as the time scale of its tolerances.

    The slots of a mode hold the guards that leave it, and then −σᵢ Sᵢ for each surface, whose jump
    flips σᵢ, and then the guards of the switches in its code.

    While guard i is active the motion gains λᵢ dᵢ. For a pair of edges or a surface, dᵢ
    is the far field, pulled back, less the near one, and λᵢ ∈ [0, 1]. For an impact it is the
    direction of the impulse, and λᵢ ≥ 0.

    With a `working_set` it has only those of the edges' slots, where −1 is an empty one.
    """

    bound: Model
    h: Float[Array, ""]
    piece: Index
    capabilities: Capabilities = static()
    working_set: Int[Array, " working"] | None = None
    unhurried: Float[Array, ""] | None = None  # See `Controller`.

    @property
    def edge_slots(self) -> int:
        """The number of slots that come before those of surfaces and switches."""
        return self.capabilities.slots - self.bound.signs - self.bound.switches

    def time_scale(self, longest: Array, tau: Array | float = 0.0) -> Array:
        """The time over which the motion changes, `tau` into a step.

        That is `h`, unless no step so far has been as `longest`. The first may be a share of a far
        horizon, and tells nothing of the motion.
        """
        known = jnp.maximum(longest, tau)
        return jnp.where(known > 0, jnp.minimum(self.h, known), self.h)

    def grazing_scale(self, longest: Array, tau: Array | float = 0.0) -> Array:
        """The same for judging a graze, on which the steps may have closed in."""
        scale = self.time_scale(longest, tau)
        return (
            scale
            if self.unhurried is None
            else jnp.clip(jnp.minimum(self.unhurried, longest), scale)
        )

    def places(self, mode: Mode) -> Int[Array, " slots"]:
        """Where each slot lies among all those of `mode`. A mode with few keeps them all."""
        assert self.working_set is not None
        count, bound = self.edge_slots, self.bound
        wide = lookup(bound.widths > count, mode.number)
        others = bound.slots + jnp.arange(bound.signs + bound.switches, dtype=jnp.int32)
        own = jnp.where(wide, self.working_set, jnp.arange(count, dtype=jnp.int32))
        return jnp.append(own, others)

    def narrowed(self, mode: Mode, values: Array, padding: Any) -> Array:
        """The entries of its slots, from `values` for all the slots of `mode`."""
        if self.working_set is None:
            return values
        places = self.places(mode)[: len(values) - self.bound.slots + self.edge_slots]
        return jnp.where(places < 0, padding, jnp.take(values, places, mode="clip"))

    def field(self, mode: Mode, t: Time, x: Vector) -> Vector:
        """The free field."""
        return self.bound.field(
            mode.number, t, x, self.piece, mode.signs.astype(x.dtype), mode.sides, self.h
        )

    def kinematics(self, mode: Mode, t: Time, x: Vector) -> Vector:
        """Those entries of it that the guards read."""
        return choose(mode.number, self.bound.kinematics or (), t, x, self.piece, x[:0])

    def guards(self, mode: Mode, t: Time, x: Vector, switches: bool = True) -> Values:
        """The guards, negative inside the mode. The last are those of the `switches`."""
        bound, surfaces = self.bound, self.bound.surfaces
        parts = [bound.guard_values(mode.number, t, x, mode.sides)]
        if surfaces is not None:
            lifted = surfaces.lifted
            values = lifted(mode.sides[: lifted.count], t, x) if lifted else surfaces.values(t, x)
            parts.append(-mode.signs.astype(x.dtype) * values)
        if bound.switches and switches:

            def guards(part: Lifted, own: Any, _: Any, *args: Any) -> Array:
                return part.guards(own(mode.sides), *args)

            parts.append(gathered(bound, mode, t, x, self.piece, guards, -jnp.ones_like(t)))
        return self.narrowed(mode, jnp.concatenate(parts), -1)

    def enabled(self, mode: Mode, t: Time, xs: Rows | Vector) -> Values:
        """A margin for each slot, positive where it is enabled at its own row of `xs`."""
        if xs.ndim == 2 and self.working_set is not None:
            every = jax.vmap(lambda x: self.enabled(mode, t, x))(xs)
            return jnp.sum(jnp.where(np.eye(len(xs), dtype=bool), every, 0), 1)
        margins = self.narrowed(mode, self.bound.enabled(mode.number, t, xs), 1)
        return jnp.append(margins, jnp.ones(self.capabilities.slots - len(margins), xs.dtype))

    def numbers(self, mode: Mode) -> Int[Array, " slots"]:
        """The number of the guard in each slot, or −1."""
        surfaces = jnp.arange(len(self.bound.owners), self.capabilities.guards, dtype=jnp.int32)
        return self.narrowed(mode, jnp.append(self.bound.guards_of(mode.number), surfaces), -1)

    def per_slot(
        self, mode: Mode, read: Callable[[BoundEdge], Any], surface: Any, switch: Any = None
    ) -> Array:
        """`read` of the edge in each slot, `surface` for the surfaces, and for the switches the
        same, or else the table `switch`.
        """
        bound = self.bound
        padding = surface if surface == END else type(surface)(0)
        edges = bound.slot_table(bound.per_guard(read), padding)
        switch = np.full((len(edges), bound.switches), surface) if switch is None else switch
        rows = np.c_[edges, np.full((len(edges), bound.signs), surface), switch]
        return self.narrowed(mode, lookup(rows, mode.number), padding)

    def passes(self, mode: Mode) -> Flags:
        """The slots of a `When`."""
        return self.per_slot(mode, lambda edge: edge.passes, False)

    def true_soon(
        self, mode: Mode, t: Time, x: Vector, velocity: Vector, rising: Flags, delays: Values
    ) -> Flags:
        """The `rising` conditions that are true once their `delays` are well past.

        One part of a condition may bring it to zero, while another is false by a tie.
        """
        delay = 4 * jnp.max(jnp.where(rising, delays, 0))
        return rising & (self.guards(mode, t + delay, x + delay * velocity) > 0)

    def entered(self, mode: Mode, t: Time, x: Vector) -> Flags:
        """The slots that are spent as `mode` is entered: see `Model.true_on_entry`."""
        spent = self.bound.true_on_entry(mode.number, *lax.stop_gradient((t, x)))
        return jnp.pad(spent, (0, self.capabilities.slots - len(spent)))

    def is_surface(self, mode: Mode) -> Flags:
        """The slots that hold surfaces or switches."""
        return self.per_slot(mode, lambda _: False, True)

    @property
    def is_switch(self) -> np.ndarray:
        """Those that hold switches."""
        return np.arange(self.capabilities.slots) >= self.edge_slots + self.bound.signs

    def is_guarded(self, mode: Mode) -> Flags:
        """The slots of switches inside guards. These fire just past zero, so that the code as
        written agrees with their new side.
        """
        return self.per_slot(mode, lambda _: False, False, table(self.bound, "guarded"))

    def is_kink(self, mode: Mode) -> Flags:
        """The slots across which the motion is continuous."""
        kinks = ~(
            table(self.bound, "jump") | table(self.bound, "guarded") | table(self.bound, "kinked")
        )
        return self.per_slot(mode, lambda _: False, False, kinks)

    def back_from_kinks(self, mode: Mode, g: Values, g_x: Rows, size: Vector) -> Vector:
        """The change that takes a state of this `size` back to its side of each kink of a guard.

        A reset that reads the guard's normal has the same kinks, but is evaluated as written. A
        flow that rests on the guard ends just past one, and must not feel the other side there.
        """
        past = jnp.maximum(g + rounding(size) * matvec(jnp.abs(g_x), size), 0)
        shares = jnp.where(self.is_guarded(mode), divide(past, jnp.sum(g_x**2, 1)), 0)
        return lax.stop_gradient(-vecmat(shares, g_x))

    def is_singular(self, mode: Mode, t: Time, x: Vector) -> Bool[Array, ""]:
        """Whether the state is exactly on a switch that shields a division by zero."""
        singular = table(self.bound, "singular")
        if not singular.any():
            return jnp.array(False)
        return jnp.any(
            self.per_slot(mode, lambda _: False, False, singular) & (self.guards(mode, t, x) == 0)
        )

    def moving(self, rows: Array) -> Array:
        """`rows` without their parts along the states that no motion is known to change."""
        varying = np.any(self.bound.varying, 0)
        return rows if varying.all() else jnp.where(np.broadcast_to(varying, rows.shape), rows, 0)

    def continuous(self, x: Vector) -> Vector:
        """`x`, with zeros for the discrete states."""
        return jnp.where(np.array(self.bound.discrete), 0, x) if any(self.bound.discrete) else x

    def flowing(self, mode: Mode, x: Vector) -> Vector:
        """`x`, with zeros for the states that the field of `mode` never changes."""
        return jnp.where(lookup(self.bound.flowing, mode.number), x, 0)

    def far_mode(self, mode: Mode, slot: Index) -> Mode:
        """The mode that `slot` leads to. Its number is END after a terminal edge."""
        number = at(self.per_slot(mode, lambda edge: edge.target, 0), slot)
        bound, on_edge = self.bound, slot < self.edge_slots
        if not bound.signs + bound.switches:
            return mode._replace(number=number)
        signs = jnp.where(only(slot - self.edge_slots, bound.signs), -mode.signs, mode.signs)
        sides, switch = mode.sides, slot - self.edge_slots - bound.signs
        if bound.switches:
            sides = jnp.where(switch >= 0, across(bound, mode, jnp.maximum(switch, 0)), sides)
            sides = jnp.where(on_edge & (number != mode.number) & (number != END), 0, sides)
        return Mode(jnp.where(on_edge, number, mode.number), signs, sides)

    def reset(
        self, mode: Mode, slot: Index, t: Time, x: Vector, tick: Index | None = None
    ) -> Vector:
        """The state after the jump from `slot`. That of a clock needs its `tick`."""
        bound = self.bound

        def reset() -> Vector:
            return bound.reset(at(self.numbers(mode), slot), t, x, tick)

        mixed = bound.switches and any(edge.reset for edge in bound.edges)
        return lax.cond(slot < self.edge_slots, reset, lambda: x) if mixed else reset()

    def jump(
        self, mode: Mode, slot: Index, t: Time, x: Vector, tick: Index | None = None
    ) -> tuple[Mode, Vector, Bool[Array, ""]]:
        """The new mode and state, and whether the run ends."""
        far = self.far_mode(mode, slot)
        ends = far.number == END
        far = far._replace(number=jnp.where(ends, mode.number, far.number))
        return far, self.reset(mode, slot, t, x, tick), ends

    def may_hold(self, mode: Mode, slow: Flags) -> Flags:
        """The guards for which it is worth looking for a partner."""
        paired = self.per_slot(
            mode, lambda edge: bool(self.bound.returns(edge)), True, table(self.bound, "holds")
        )
        return paired | (slow & self.per_slot(mode, lambda e: may_impact(self.bound, e), False))

    def blend(self, mode: Mode, t: Time, x: Vector, multipliers: Values) -> tuple[Vector, Rows]:
        """The field with the signs σ (1 − 2λ), and its derivatives in λ."""

        def field(multipliers: Values) -> tuple[Vector, Vector]:
            signs = mode.signs.astype(x.dtype) * (1 - 2 * multipliers[: len(mode.signs)])
            return (self.bound.field(mode.number, t, x, self.piece, signs, mode.sides, self.h),) * 2

        slopes, value = jax.jacfwd(field, has_aux=True)(multipliers)
        return value, slopes.T


def may_impact(model: Model, edge: BoundEdge) -> bool:
    """Whether `edge` is part of a loop of one or two edges that has a reset."""
    loop = model.returns(edge)
    closes = bool(loop) or edge.source == edge.target
    return closes and not edge.passes and any(member.reset for member in (edge, *loop))


def _has_kinked_jump(model: Model) -> bool:
    """Whether some field has a jump to slide on, whose guard has a kink."""
    return any(lifted.switching.kinked for lifted in model.lifted if lifted)


def _is_affine(model: Model) -> bool:
    """Whether the derivative of the field in the signs is computed without reading them."""
    field = model.fields[0]

    def slope(signs: Array, change: Array, *point: Array) -> Vector:
        return jax.jvp(lambda s: field(*point, s), (signs,), (change,))[1]

    *point, signs = field.examples
    return not model.signs or not reads(slope, signs, signs, *point)[0]
