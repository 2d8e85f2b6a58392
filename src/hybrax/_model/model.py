"""A system bound to its parameters and control: checked, traced, and indexed by number."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .shapes import Polytope
from .traced import Traced

Time = Float[Array, ""]
Vector = Float[Array, " n"]
Index = Int[Array, ""]

END = -1  # The target of a terminal edge.
# Fields and guards with no more operations than this cost less to run than the solver around them.
# Such a model is *light*, and extra copies of it are quick to compile.
LIGHT = 40


def lookup(table: Any, *index: Array) -> Array:
    """An entry of a table known at trace time. A table of equal entries costs nothing."""
    table = np.asarray(table)
    table = table if table.dtype == bool else table.astype(np.int32)
    if np.all(table == table[(slice(0, 1),) * len(index)]):
        return jnp.asarray(table[(0,) * len(index)])
    entry = jnp.asarray(table)
    for i in index:
        entry = lax.dynamic_index_in_dim(entry, i, keepdims=False, allow_negative_indices=False)
    return entry


def choose(index: Index, branches: Sequence[Callable[..., Any]], *args: Any) -> Any:
    """Runs one of `branches`."""
    if len(branches) == 1:
        return branches[0](*args)
    return lax.switch(index, [lambda *a, branch=branch: branch(*a) for branch in branches], *args)


class HybridModel(eqx.Module):
    """A `HybridSystem` as the executions see it.

    Fields take `(t, x, piece)`, where `piece` is the piece of the control. The rest take `(t, x)`.
    `enabled` holds margins, positive where the condition holds, and `seams` the functions at whose
    zeros a guard can leap. The edges that leave a mode fill its *slots*, in list order, so the
    work on a step does not grow with the number of modes.
    """

    fields: tuple[Traced, ...]
    guards: tuple[Traced, ...]
    resets: tuple[Traced | None, ...]
    enabled: tuple[Traced | None, ...]
    arrivals: tuple[Traced | None, ...]
    seams: tuple[Traced | None, ...]
    domains: tuple[Polytope | None, ...]
    sources: tuple[int, ...] = eqx.field(static=True)
    targets: tuple[int, ...] = eqx.field(static=True)
    mode_names: tuple[str, ...] = eqx.field(static=True)
    edge_names: tuple[str, ...] = eqx.field(static=True)

    def leaving(self, mode: int) -> list[int]:
        """The edges that leave `mode`."""
        return [edge for edge, source in enumerate(self.sources) if source == mode]

    @property
    def slots(self) -> int:
        """The most edges that leave any one mode, and at least one."""
        return max(1, *(len(self.leaving(mode)) for mode in range(len(self.fields))))

    @property
    def faces(self) -> int:
        """The most faces that any one domain has."""
        return max(0 if domain is None else len(domain.b) for domain in self.domains)

    @property
    def light(self) -> bool:
        """See `LIGHT`."""
        return sum(callback.size for callback in (*self.fields, *self.guards)) <= LIGHT

    def slot_table(self, values: Sequence[Any], padding: Any) -> np.ndarray:
        """One value for each edge, arranged by mode and slot."""
        rows = [[values[e] for e in self.leaving(mode)] for mode in range(len(self.fields))]
        return np.array([row + [padding] * (self.slots - len(row)) for row in rows])

    def edges_of(self, mode: Index) -> Int[Array, " slots"]:
        """The edge in each slot of `mode`, or −1."""
        return lookup(self.slot_table(range(len(self.guards)), -1), mode)

    def field(self, mode: Index, t: Time, x: Vector, piece: Index) -> Vector:
        """The field of `mode`."""
        return choose(mode, self.fields, t, x, piece)

    def guard_values(self, mode: Index, t: Time, x: Vector) -> Float[Array, " slots"]:
        """The guard in each slot of `mode`. Empty slots read −1."""
        return self._by_slot(mode, lambda edge, _: self.guards[edge](t, x), -1, x.dtype)

    def enabled_margins(
        self, mode: Index, t: Time, xs: Float[Array, "slots n"]
    ) -> Float[Array, " slots"]:
        """The margin of the condition in each slot of `mode`, each at its own state."""

        def value(edge: int, slot: int) -> Array:
            condition = self.enabled[edge]
            return jnp.ones((), xs.dtype) if condition is None else condition(t, xs[slot])

        return self._by_slot(mode, value, 1, xs.dtype)

    def seam_values(self, mode: Index, t: Time, x: Vector) -> Array:
        """The seams of the guards of `mode`, padded with ones."""

        def row(mode: int) -> Array:
            found = [self.seams[edge] for edge in self.leaving(mode)]
            return jnp.concatenate([x[:0], *(seams(t, x) for seams in found if seams is not None)])

        modes = range(len(self.fields))
        most = max(jax.eval_shape(lambda j=j: row(j)).size for j in modes)
        ones = jnp.ones(most, x.dtype)
        return choose(mode, [lambda j=j: jnp.concatenate([row(j), ones])[:most] for j in modes])

    def reset(self, edge: Index, t: Time, x: Vector) -> Vector:
        """The reset of `edge`."""
        if all(reset is None for reset in self.resets):
            return x
        return choose(edge, [reset or (lambda t, x: x) for reset in self.resets], t, x)

    def outside(self, mode: Index, x: Vector) -> Float[Array, " faces"]:
        """How far `x` lies beyond each face of the domain of `mode`. Missing faces read −1."""

        def excess(domain: Polytope | None) -> Array:
            values = jnp.zeros(0, x.dtype) if domain is None else domain(x)
            return jnp.pad(values, (0, self.faces - len(values)), constant_values=-1)

        return choose(mode, [lambda domain=domain: excess(domain) for domain in self.domains])

    def _by_slot(
        self, mode: Index, value: Callable[[int, int], Array], padding: float, dtype: Any
    ) -> Array:
        def row(mode: int) -> Array:
            values = [value(edge, slot) for slot, edge in enumerate(self.leaving(mode))]
            return jnp.stack(values + [jnp.full((), padding, dtype)] * (self.slots - len(values)))

        return choose(mode, [lambda j=j: row(j) for j in range(len(self.fields))])


class SwitchedModel(eqx.Module):
    """A `SwitchedSystem` as the executions see it: `field(t, x, piece, s)` and `surfaces(t, x)`."""

    field: Traced
    surfaces: Traced
    seams: Traced | None
    slots: int = eqx.field(static=True)
    states: int = eqx.field(static=True)

    @property
    def light(self) -> bool:
        """See `LIGHT`."""
        return self.field.size + self.surfaces.size <= LIGHT

    @property
    def mode_names(self) -> tuple[str, ...]:
        """It has one mode. The signs say which side of each surface the state is on."""
        return ("switched",)

    @property
    def edge_names(self) -> tuple[str, ...]:
        """Surfaces stand in for edges."""
        return tuple(f"surface {index}" for index in range(self.slots))


Model = HybridModel | SwitchedModel
