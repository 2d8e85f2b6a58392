"""A model as the limit execution sees it: in each mode, a field and one vector of guards."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import at, only
from .._jax.internals import reads
from .._model.model import END, BoundEdge, Index, Mode, Model, Time, Vector, lookup
from .state import Flags, Values

Rows = Float[Array, "slots n"]


class Capabilities(NamedTuple):
    """What a model can do at all. Code for the rest is not compiled."""

    slots: int
    guards: int
    faces: int  # Of domains.
    edge_pairs: bool  # Some edge has another that leads back.
    pairs: bool  # That, or there are surfaces.
    impacts: bool  # Some reset could hold the state on its guard.
    conditions: bool  # Some edge has an `enabled`.
    far_edges: bool  # Something in a far mode could end a slide.
    seams: bool  # Some guard can leap.
    roots: bool  # Two fields may meet as a root of the distance to their guard.
    kinks: bool  # A guard between two fields may have a kink.
    affine: bool  # The field is affine in the multipliers.
    light: bool  # The model is small enough to be compiled several times over.
    regular: bool = False  # It keeps to the regular path, and stops where a guard might hold.

    @property
    def holds(self) -> bool:
        """Whether the state can slide or rest."""
        return (self.pairs or self.impacts) and not self.regular

    @property
    def slides(self) -> bool:
        """Whether it can do so between two fields."""
        return self.pairs and not self.regular

    @property
    def edges_hold(self) -> bool:
        """Whether it could do so on the guard of an edge."""
        return self.edge_pairs or self.impacts

    @staticmethod
    def of(model: Model) -> "Capabilities":
        """Those of `model`."""
        edges = model.edges
        paired = [edge for edge in edges if model.returns(edge)]
        sides = [edge.guards for edge in paired if edge.reset is None]
        sides += [model.surfaces.values] if model.surfaces else []
        return Capabilities(
            slots=model.slots + model.signs,
            guards=len(model.owners) + model.signs,
            faces=model.faces,
            edge_pairs=bool(paired),
            pairs=bool(paired or model.signs),
            impacts=any(may_impact(model, edge) for edge in edges),
            conditions=any(edge.enabled for edge in edges),
            far_edges=any(
                sum(far.width for far in model.leaving(edge.target)) > 1 or back.enabled
                for edge in paired
                for back in model.returns(edge)
            ),
            seams=any(owner and owner.seams for owner in (*edges, model.surfaces)),
            roots=bool(sides) and any(f.primitives & {"sqrt", "pow", "cbrt"} for f in model.fields),
            kinks=any(g.primitives & {"abs", "max", "min", "sign", "select_n"} for g in sides),
            affine=_is_affine(model),
            light=model.light,
        )


class GuardModel(eqx.Module):
    """`bound` on one `piece` of the control, with `h` as the time scale of its tolerances.

    The slots of a mode hold the guards that leave it, and then −σᵢ Sᵢ for each surface, whose jump
    flips σᵢ. While guard i is active the motion gains λᵢ dᵢ. For a pair of edges or a surface, dᵢ
    is the far field, pulled back, less the near one, and λᵢ ∈ [0, 1]. For an impact it is the
    direction of the impulse, and λᵢ ≥ 0.
    """

    bound: Model
    h: Float[Array, ""]
    piece: Index
    can: Capabilities = eqx.field(static=True)

    def field(self, mode: Mode, t: Time, x: Vector) -> Vector:
        """The free field."""
        return self.bound.field(mode.number, t, x, self.piece, mode.signs.astype(x.dtype))

    def guards(self, mode: Mode, t: Time, x: Vector) -> Values:
        """The guards, negative inside the mode."""
        guards = self.bound.guard_values(mode.number, t, x)
        if self.bound.surfaces is None:
            return guards
        return jnp.append(guards, -mode.signs.astype(x.dtype) * self.bound.surfaces.values(t, x))

    def enabled(self, mode: Mode, t: Time, xs: Rows | Vector) -> Values:
        """A margin for each slot, positive where it is enabled at its own row of `xs`."""
        margins = self.bound.enabled(mode.number, t, xs)
        return jnp.append(margins, jnp.ones(self.bound.signs, xs.dtype))

    def numbers(self, mode: Mode) -> Int[Array, " slots"]:
        """The number of the guard in each slot, or −1."""
        surfaces = jnp.arange(len(self.bound.owners), self.can.guards, dtype=jnp.int32)
        return jnp.append(self.bound.guards_of(mode.number), surfaces)

    def per_slot(self, mode: Mode, read: Callable[[BoundEdge], Any], surface: Any) -> Array:
        """`read` of the edge in each slot, and `surface` for the surfaces."""
        table = self.bound.slot_table(
            self.bound.per_guard(read), surface if surface == END else type(surface)(0)
        )
        return lookup(np.c_[table, np.full((len(table), self.bound.signs), surface)], mode.number)

    def is_surface(self, mode: Mode) -> Flags:
        """The slots that hold surfaces."""
        return self.per_slot(mode, lambda _: False, True)

    def moving(self, rows: Array) -> Array:
        """`rows` without their parts along the states that no flow changes."""
        flowing = np.any(self.bound.flowing, 0)
        return rows if flowing.all() else jnp.where(np.broadcast_to(flowing, rows.shape), rows, 0)

    def flowing(self, mode: Mode, x: Vector) -> Vector:
        """`x`, with zeros for the states that the field of `mode` never changes."""
        return jnp.where(lookup(self.bound.flowing, mode.number), x, 0)

    def far_mode(self, mode: Mode, slot: Index) -> Mode:
        """The mode that `slot` leads to. Its number is END after a terminal edge."""
        number = at(self.per_slot(mode, lambda edge: edge.target, 0), slot)
        if not self.bound.signs:
            return Mode(number, mode.signs)
        flips = only(slot - self.bound.slots, self.bound.signs)
        signs = jnp.where(flips, -mode.signs, mode.signs)
        return Mode(jnp.where(jnp.any(flips), mode.number, number), signs)

    def reset(self, mode: Mode, slot: Index, t: Time, x: Vector) -> Vector:
        """The state after the jump from `slot`."""
        y = self.bound.reset(at(self.numbers(mode), slot), t, x)
        return jnp.where(slot >= self.bound.slots, x, y) if self.bound.signs else y

    def jump(
        self, mode: Mode, slot: Index, t: Time, x: Vector
    ) -> tuple[Mode, Vector, Bool[Array, ""]]:
        """The new mode and state, and whether the run ends."""
        far = self.far_mode(mode, slot)
        ends = far.number == END
        far = far._replace(number=jnp.where(ends, mode.number, far.number))
        return far, self.reset(mode, slot, t, x), ends

    def may_hold(self, mode: Mode, slow: Flags) -> Flags:
        """The guards for which it is worth looking for a partner."""
        paired = self.per_slot(mode, lambda edge: bool(self.bound.returns(edge)), True)
        return paired | (slow & self.per_slot(mode, lambda e: may_impact(self.bound, e), False))

    def blend(self, mode: Mode, t: Time, x: Vector, multipliers: Values) -> tuple[Vector, Rows]:
        """The field with the signs σ (1 − 2λ), and its derivatives in λ."""

        def field(multipliers: Values) -> tuple[Vector, Vector]:
            signs = mode.signs.astype(x.dtype) * (1 - 2 * multipliers)
            return (self.bound.field(mode.number, t, x, self.piece, signs),) * 2

        slopes, value = jax.jacfwd(field, has_aux=True)(multipliers)
        return value, slopes.T


def may_impact(model: Model, edge: BoundEdge) -> bool:
    """Whether `edge` is part of a loop of one or two edges that has a reset."""
    loop = model.returns(edge)
    closes = bool(loop) or edge.source == edge.target
    return closes and any(member.reset for member in (edge, *loop))


def _is_affine(model: Model) -> bool:
    """Whether the derivative of the field in the signs is computed without reading them."""
    field = model.fields[0]

    def slope(signs: Array, change: Array, *point: Array) -> Vector:
        return jax.jvp(lambda s: field(*point, s), (signs,), (change,))[1]

    *point, signs = field.examples
    return not model.signs or not reads(slope, signs, signs, *point)[0]
