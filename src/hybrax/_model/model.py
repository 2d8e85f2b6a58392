"""The one model to which every system is lowered: checked, traced, and indexed by number."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import at
from .._jax.tree import Tree, static
from .caveats import Caveats
from .mechanics import Mechanics
from .shapes import Polytope
from .switches.lifted import Lifted, Sides
from .traced import Traced
from .triggers import Clock

Scalar = Float[Array, ""]
Time = Float[Array, ""]
Vector = Float[Array, " n"]
Index = Int[Array, ""]

END = -1  # The target of a terminal edge.
# Fields and guards with no more operations than this cost less to run than the solver around them.
# Such a model is *small*, and extra copies of it are quick to compile.
SMALL_MODEL = 40
# From this many operations times guards, the constrained path takes over ten seconds to compile.
LARGE_MODEL = 300


def lookup(table: Any, *index: Array) -> Array:
    """An entry of a table known at trace time. A table of equal entries costs nothing."""
    table = np.asarray(table)
    table = table if table.dtype == bool else table.astype(np.int32)
    if np.all(table == table[(slice(0, 1),) * len(index)]):
        return jnp.asarray(table[(0,) * len(index)])
    entry = jnp.asarray(table)
    for i in index:
        entry = at(entry, i)
    return entry


def choose(index: Index, branches: Sequence[Callable[..., Any]], *args: Any) -> Any:
    """Runs one of `branches`."""
    if len(branches) == 1:
        return branches[0](*args)
    return lax.switch(index, [lambda *a, branch=branch: branch(*a) for branch in branches], *args)


class Mode(NamedTuple):
    """The discrete state: the number of the mode, the sign of each declared surface, and the side
    of each switch that was found in the code.
    """

    number: Index
    signs: Int[Array, " surfaces"]
    sides: Sides


class BoundEdge(Tree):
    """An edge with `width` guards. Its reset takes `(t, x, i)`, and the rest `(t, x)`.

    `enabled` gives margins, positive where the condition holds, and `discontinuities` the functions
    at whose zeros a guard can leap. `lifted` is the guards with their switches, if the state can be
    held on them, and `lifted_reset` the reset likewise. Each guard that the user wrote is in
    `pieces`, which follow one another `width // pieces` apart.

    An edge that `passes` is a `When`, whose guards are the margins of its condition, or has a
    `clock` and a guard that is never reached. One that `waits` is a `When` that does not fire for
    being true as its mode is entered. One that is `timed` has guards that read no state.
    """

    guards: Traced
    reset: Traced | None
    enabled: Traced | None
    arrival: Traced | None
    discontinuities: Traced | None
    lifted: Lifted | None
    lifted_reset: Lifted | None
    clock: Clock | None
    source: int = static()
    target: int = static()
    width: int = static()
    pieces: int = static()
    passes: bool = static()
    waits: bool = static()
    timed: bool = static()


class Surfaces(Tree):
    """The `count` functions of `(t, x)` whose signs the field reads."""

    values: Traced
    discontinuities: Traced | None
    lifted: Lifted | None
    count: int = static()


class Model(Tree):
    """A system as the executions see it.

    Fields take `(t, x, piece, signs)`, where `piece` is the piece of the control. The *guards* are
    numbered through all edges, and the surfaces follow. Those that leave a mode fill its *slots*,
    in order, so the work on a step does not grow with the number of modes. `flowing` marks, for
    each mode, the states whose rate is not always zero, and `discrete` those that have none in any.
    `varying` adds to the first the speeds that only the force of a guard changes.

    `kinematics` has each field without the entries that no guard reads, if that is much cheaper.
    `lifted` has each field with its switches. `caveats` names those that are not watched.
    `pulses` has for each mode the callbacks that could hide a pulse in time, as functions of a
    field's arguments and a step that say whether the step is too long. `noise` has the rounding
    error that their flat parts give each field.
    The last guards of a model with `mechanics` are minus its gaps, and then its slips.
    """

    fields: tuple[Traced, ...]
    kinematics: tuple[Traced, ...] | None
    lifted: tuple[Lifted | None, ...]
    edges: tuple[BoundEdge, ...]
    surfaces: Surfaces | None
    domains: tuple[Polytope | None, ...]
    pulses: tuple[tuple[Traced, ...], ...]
    noise: tuple[Traced | None, ...]
    flowing: tuple[tuple[bool, ...], ...] = static()
    varying: tuple[tuple[bool, ...], ...] = static()
    discrete: tuple[bool, ...] = static()
    mode_names: tuple[str, ...] = static()
    edge_names: tuple[str, ...] = static()
    caveats: Caveats
    mechanics: Mechanics | None = None

    @property
    def has_contacts(self) -> bool:
        """Whether it is a mechanism with contacts or constraints."""
        return self.mechanics is not None and self.mechanics.blocks > 0

    def normalised(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """States whose quaternions, if they have any, are of unit length."""
        return x if self.mechanics is None else self.mechanics.coordinates.normalised(x)

    def leaving(self, mode: int) -> list[BoundEdge]:
        """The edges that leave `mode`."""
        return [edge for edge in self.edges if edge.source == mode]

    def returns(self, edge: BoundEdge) -> list[BoundEdge]:
        """The edges with another guard that can send the state straight back to its source."""
        back = (other for other in self.leaving(edge.target) if other.target == edge.source)
        several = edge.width > edge.pieces
        return [e for e in back if (e is not edge or several) and not (e.passes or edge.passes)]

    @property
    def owners(self) -> np.ndarray:
        """The edge of each guard."""
        return np.repeat(np.arange(len(self.edges)), np.array([e.width for e in self.edges], int))

    @property
    def places(self) -> np.ndarray:
        """The place of each guard in its edge."""
        return np.arange(len(self.owners)) - np.searchsorted(self.owners, self.owners)

    @property
    def triggers(self) -> bool:
        """Whether it has a `When`."""
        return any(edge.passes and edge.clock is None for edge in self.edges)

    @property
    def signs(self) -> int:
        """The number of surfaces."""
        return 0 if self.surfaces is None else self.surfaces.count

    @property
    def switches(self) -> int:
        """The most guards of switches in any one mode."""
        return max(sum(part.count for part, _ in self.parts(j)) for j in range(len(self.fields)))

    def parts(self, mode: int) -> list[tuple[Lifted, Any]]:
        """The callbacks of `mode` that have switches, each with its edge, its surfaces or None."""
        owners: list[Any] = [*self.leaving(mode), self.surfaces]
        field = self.lifted[mode]
        return [(o.lifted, o) for o in owners if o and o.lifted] + (
            [(field, None)] if field else []
        )

    def sides_of(self, mode: int, owner: Any, sides: Array) -> Array:
        """The entries of `sides` that belong to one of the `parts` of `mode`."""
        parts = self.parts(mode)
        place = next(i for i, (_, own) in enumerate(parts) if own is owner)
        start = sum(part.count for part, _ in parts[:place])
        return sides[start : start + parts[place][0].count]

    @property
    def widths(self) -> np.ndarray:
        """The number of guards that leave each mode."""
        return np.array([sum(e.width for e in self.leaving(j)) for j in range(len(self.fields))])

    @property
    def slots(self) -> int:
        """The most guards that leave any one mode. With nothing else to watch, at least one."""
        return max(int(self.signs + self.switches == 0), *self.widths.tolist())

    @property
    def faces(self) -> int:
        """The most faces that any one domain has."""
        return max(0 if domain is None else len(domain.b) for domain in self.domains)

    @property
    def size(self) -> int:
        """The operations of the fields, guards and surfaces."""
        surfaces = [] if self.surfaces is None else [self.surfaces.values]
        return sum(f.size for f in (*self.fields, *surfaces, *(e.guards for e in self.edges)))

    @property
    def is_small(self) -> bool:
        """See `SMALL_MODEL`."""
        return self.size <= SMALL_MODEL

    @property
    def is_large(self) -> bool:
        """See `LARGE_MODEL`."""
        return self.size * (self.slots + self.signs + self.switches) > LARGE_MODEL

    def slot_table(self, values: Any, padding: Any) -> np.ndarray:
        """One value for each guard, arranged by mode and slot."""
        sources = np.array([edge.source for edge in self.edges], int)[self.owners]
        table = np.full((len(self.fields), self.slots), padding)
        for mode, row in enumerate(table):
            row[: np.sum(sources == mode)] = np.asarray(values)[sources == mode]
        return table

    def per_guard(self, read: Callable[[BoundEdge], Any]) -> np.ndarray:
        """`read` of the edge of each guard."""
        return np.array([read(edge) for edge in self.edges])[self.owners]

    def of_guard(self, read: Callable[[BoundEdge], Any], guard: Index) -> Array:
        """`read` of the edge of one guard."""
        return lookup(self.per_guard(read) if self.edges else [False], guard)

    def on_edge(self, guard: Index, function: Callable[[BoundEdge, Index], Any]) -> Any:
        """Runs `function` on the edge of `guard`, and the place of `guard` in it."""
        owners = self.owners
        if len(owners) == len(self.edges):
            owner, i = guard, jnp.int32(0)
        else:
            owner, i = lookup(owners, guard), lookup(self.places, guard)
        return choose(owner, [lambda edge=edge: function(edge, i) for edge in self.edges])

    def guards_of(self, mode: Index) -> Int[Array, " slots"]:
        """The guard in each slot of `mode`, or −1."""
        return lookup(self.slot_table(np.arange(len(self.owners)), -1), mode)

    def sided(self, mode: Mode, t: Time, x: Vector) -> Mode:
        """`mode` with the signs of the surfaces at a point. Those that are zero keep theirs."""
        if self.surfaces is None:
            return mode
        values = self.surfaces.values(t, x)
        signs = jnp.where(values == 0, mode.signs, jnp.where(values < 0, -1, 1))
        return mode._replace(signs=signs.astype(jnp.int32))

    def field(
        self,
        mode: Index,
        t: Time,
        x: Vector,
        piece: Index,
        signs: Any = None,
        sides: Sides | None = None,
        h: Array | None = None,
    ) -> Vector:
        """The field of `mode`, as written, or on given `sides` in a run with steps of about `h`."""

        def branch(mode: int) -> Callable[..., Vector]:
            lifted = self.lifted[mode]
            if sides is None or h is None or lifted is None:
                return self.fields[mode]
            return functools.partial(lifted.field, self.sides_of(mode, None, sides), h)

        branches = [*map(branch, range(len(self.fields)))]
        return choose(mode, branches, t, x, piece, x[:0] if signs is None else signs)

    def may_hide_pulse(self, mode: Mode, t: Time, x: Vector, piece: Index, dt: Scalar) -> Array:
        """Whether a step of `dt` from `t` could pass over a pulse in time."""

        def any_of(tests: Sequence[Traced]) -> Array:
            args = t, x, piece, mode.signs.astype(x.dtype), dt
            return jnp.any(jnp.array([test(*args) for test in tests], bool))

        return choose(mode.number, [functools.partial(any_of, tests) for tests in self.pulses])

    def noise_of_field(self, mode: Mode, t: Time, x: Vector, piece: Index) -> Vector:
        """The `noise` of the field of `mode`."""
        branches = [own or (lambda t, x, *_: jnp.zeros_like(x)) for own in self.noise]
        return choose(mode.number, branches, t, x, piece, mode.signs.astype(x.dtype))

    def true_on_entry(self, mode: Index, t: Time, x: Vector) -> Bool[Array, " slots"]:
        """The slots of each `When` that `waits`, and whose condition holds."""
        waits = self.slot_table(self.per_guard(lambda edge: edge.waits), False)
        if not waits.any():
            return jnp.zeros(self.slots, bool)
        return lookup(waits, mode) & (self.guard_values(mode, t, x) > 0)

    def guard_values(
        self, mode: Index, t: Time, x: Vector, sides: Any = None
    ) -> Float[Array, " slots"]:
        """The guard in each slot of `mode`, as written or on given `sides`. Empty slots read −1."""

        def values(edge: BoundEdge, _: int) -> Array:
            if sides is None or edge.lifted is None:
                return edge.guards(t, x)
            return edge.lifted(self.sides_of(edge.source, edge, sides), t, x)

        return self.by_slot(mode, values, -1, x.dtype)

    def enabled(self, mode: Index, t: Time, xs: Array) -> Float[Array, " slots"]:
        """The margin of the condition in each slot of `mode`, at one state or each at its own."""

        def margins(edge: BoundEdge, slot: int) -> Array:
            if edge.enabled is None:
                return jnp.ones(edge.width, xs.dtype)
            if xs.ndim == 1 or edge.width == 1:
                own = edge.enabled(t, xs if xs.ndim == 1 else xs[slot]).ravel()
                return jnp.tile(own, edge.width // len(own))
            every = jax.vmap(edge.enabled, (None, 0))(t, xs[slot : slot + edge.width]).reshape(
                edge.width, -1
            )
            own = np.arange(edge.width)[:, None] % every.shape[1] == np.arange(every.shape[1])[None]
            return jnp.sum(jnp.where(own, every, 0), 1)

        return self.by_slot(mode, margins, 1, xs.dtype)

    def discontinuity_values(self, mode: Index, t: Time, x: Vector) -> Array:
        """The discontinuities of the surfaces and of the guards of `mode`, padded with ones."""

        def row(mode: int) -> Array:
            owners: list[Any] = [*self.leaving(mode), self.surfaces]
            return jnp.concatenate(
                [x[:0], *(o.discontinuities(t, x) for o in owners if o and o.discontinuities)]
            )

        modes = range(len(self.fields))
        most = max(jax.eval_shape(lambda j=j: row(j)).size for j in modes)
        ones = jnp.ones(most, x.dtype)
        return choose(mode, [lambda j=j: jnp.concatenate([row(j), ones])[:most] for j in modes])

    def reset(self, guard: Index, t: Time, x: Vector, tick: Index | None = None) -> Vector:
        """The reset that `guard` fires. That of a clock needs its `tick`."""

        def reset(edge: BoundEdge, i: Index) -> Vector:
            if edge.reset is None or (edge.clock is None) != (tick is None):
                return x
            return edge.reset(t, x, i if tick is None else tick)

        return self.on_edge(guard, reset) if any(edge.reset for edge in self.edges) else x

    def outside(self, mode: Index, x: Vector) -> Float[Array, " faces"]:
        """How far `x` lies beyond each face of the domain of `mode`. Missing faces read −1."""

        def excess(domain: Polytope | None) -> Array:
            values = jnp.zeros(0, x.dtype) if domain is None else domain(x)
            return jnp.pad(values, (0, self.faces - len(values)), constant_values=-1)

        return choose(mode, [lambda domain=domain: excess(domain) for domain in self.domains])

    def by_slot(
        self, mode: Index, values: Callable[[BoundEdge, int], Array], padding: float, dtype: Any
    ) -> Float[Array, " slots"]:
        """`values` of each edge that leaves `mode`, and of its first slot, joined."""

        def row(mode: int) -> Array:
            edges = self.leaving(mode)
            starts = np.cumsum([0, *(edge.width for edge in edges)]).tolist()
            parts = [values(*pair).ravel() for pair in zip(edges, starts, strict=False)]
            return jnp.concatenate([*parts, jnp.full(self.slots - starts[-1], padding, dtype)])

        return choose(mode, [lambda j=j: row(j) for j in range(len(self.fields))])
