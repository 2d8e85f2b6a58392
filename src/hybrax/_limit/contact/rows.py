"""The rows of a contact problem, in units that make them comparable, and their linear algebra.

Every problem here has the same form. Forces λ on the rows J change the speeds v by a, and leave
the rows with the speeds w:

    M a = Jᵀ λ        w = J a + b

For lasting contact, read accelerations for speeds. For an impact, read impulses for forces. The
matrices that are factored are as large as M, and are summed over the blocks in use. So open
contacts cost little, and redundant ones make no matrix larger.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import at, epsilon, first, only
from ..._model.linalg import divide, exchanged, matvec, vecmat
from ..._model.mechanics import Jacobian, Kinematics, PerBlock, PerRow
from ..._model.model import Index
from ..._model.tolerances import loose, negligible

Blocks = Bool[Array, " blocks"]
Tangential = Float[Array, "blocks tangents"]
Change = Float[Array, " dof"]
Square = Float[Array, "dof dof"]


class Rows(NamedTuple):
    """J, M and μ, scaled so that M has a unit diagonal and each row of J about unit length.

    A change of v is `per_dof` times the scaled one. A speed of a row is `units` times the scaled
    one, and a force is the scaled one over `units`. Springs that are equal in the user's units have
    this `stiffness` here. The scales are constants to a derivative.
    """

    jacobian: Jacobian
    mass: Square
    friction: PerBlock
    stiffness: PerRow
    units: PerRow
    per_dof: Change

    @staticmethod
    def of(here: Kinematics, friction: PerBlock, used: Blocks) -> "Rows":
        """Those at `here`, of which only the `used` blocks will get a force."""
        per_dof = lax.stop_gradient(lax.rsqrt(jnp.diagonal(here.mass)))
        jacobian = here.jacobian * per_dof[None, None]
        squares = lax.stop_gradient(jnp.sum(jacobian**2, 2))
        # The two tangents share a unit, so that a cone stays round. One that is only rounding is
        # not blown up.
        normal = jnp.where(squares[:, :1] > 0, squares[:, :1], 1)
        tangent = jnp.max(squares[:, 1:], 1, keepdims=True)
        tangent = jnp.where(tangent > epsilon(normal) * normal, tangent, normal)
        squares = jnp.concatenate([normal, jnp.broadcast_to(tangent, squares[:, 1:].shape)], 1)
        units, lightest = jnp.sqrt(squares), jnp.max(jnp.where(used[:, None], squares, 0))
        # Contacts whose masses differ by more than this share no load. They are kept from looking
        # like a loss of rank, which takes the cube of it.
        spread = epsilon(normal) ** 0.25
        return Rows(
            jacobian=jacobian / units[:, :, None],
            mass=here.mass * per_dof[:, None] * per_dof[None],
            friction=friction * units[:, 1] / units[:, 0],
            stiffness=jnp.clip(divide(squares, lightest), spread, 1),
            units=units,
            per_dof=per_dof,
        )

    def speeds(self, change: Change) -> PerRow:
        """J a."""
        return matvec(self.jacobian.reshape(-1, len(change)), change).reshape(self.units.shape)

    def generalised(self, forces: PerRow) -> Change:
        """Jᵀ λ."""
        return vecmat(forces.ravel(), self.jacobian.reshape(-1, len(self.mass)))

    def summed(self, weights: Float[Array, "count blocks rows rows"], used: Blocks) -> Array:
        """Σ Jᵢᵀ Wᵢ Jᵢ over the `used` blocks, for each set of `weights`. It has no reverse mode."""
        numbers = jnp.arange(len(used), dtype=jnp.int32)

        def add(_: Index, state: tuple[Index, Array]) -> tuple[Index, Array]:
            block = first(used & (numbers >= state[0]))
            own, each = at(self.jacobian, block), at(weights, block, 1)
            rows = range(len(own))
            weighted = reduce(jnp.add, (each[:, :, j, None] * own[None, None, j] for j in rows))
            total = reduce(jnp.add, (own[None, i, :, None] * weighted[:, i, None] for i in rows))
            return block + 1, state[1] + total

        start = jnp.int32(0), jnp.zeros((len(weights), *self.mass.shape), self.mass.dtype)
        return lax.fori_loop(jnp.int32(0), jnp.sum(used, dtype=jnp.int32), add, start)[1]


class Span(NamedTuple):
    """The space that some rows G span, from K = Gᵀ S G, where S is their stiffness.

    Of the coordinates, `rank` are `pivots` that the rows determine. `inverse` is that of their
    block of K, and `reduced` = `inverse` · K has one row for each, with the same span as G.
    """

    pivots: Bool[Array, " dof"]
    inverse: Square
    reduced: Square

    @staticmethod
    def of(
        rows: Rows, held: Bool[Array, "blocks rows"], most: Index | int, slack: Array | float = 1
    ) -> "Span":
        """That of the `held` rows, with a rank of at `most` so much.

        A pivot counts if it is over `slack` times a negligible one.
        """
        weights = diagonals(jnp.where(held, rows.stiffness, 0))
        (gram,) = rows.summed(weights[None], jnp.any(held, 1))
        least = slack * negligible(gram) * jnp.max(jnp.diagonal(gram))
        table, pivots = swept(gram, jnp.ones(len(gram), bool), least, most)
        inside, unit = pivots[:, None] & pivots[None], jnp.eye(len(gram), dtype=gram.dtype)
        reduced = jnp.where(inside, unit, jnp.where(pivots[:, None], -table, 0))
        return Span(pivots, jnp.where(inside, table, 0), reduced)

    @property
    def rank(self) -> Index:
        """Its dimension."""
        return jnp.sum(self.pivots, dtype=jnp.int32)

    def contains(self, rows: Float[Array, "blocks dof"]) -> Blocks:
        """Which of these scaled `rows` lie in it, so that their speeds are determined already."""
        rest = rows - rows @ self.reduced
        return jnp.sum(rest**2, 1) <= loose(rows)


def swept(
    matrix: Square, wanted: Bool[Array, " dof"], least: Array | float, most: Index | int
) -> tuple[Square, Bool[Array, " dof"]]:
    """Jordan's exchanges on the largest of the `wanted` diagonal entries, and which were made.

    They end after at `most` so many, or once none is over the `least`. The block of those that were
    made then holds its own inverse.
    """
    unit = jnp.eye(len(matrix), dtype=bool)

    def sizes(table: Square, made: Array) -> Array:
        return jnp.where(wanted & ~made, jnp.abs(jnp.sum(jnp.where(unit, table, 0), 1)), -1)

    def goes_on(state: tuple[Square, Array, Array]) -> Array:
        return (jnp.max(state[2]) > least) & (jnp.sum(state[1], dtype=jnp.int32) < most)

    def exchange(state: tuple[Square, Array, Array]) -> tuple[Square, Array, Array]:
        table, made, own = state
        pivot = first(own == jnp.max(own))
        table, made = exchanged(table, pivot, pivot), made | only(pivot, len(made))
        return table, made, sizes(table, made)

    none = jnp.zeros_like(wanted)
    return lax.while_loop(goes_on, exchange, (matrix, none, sizes(matrix, none)))[:2]


def inverse(matrix: Square, wanted: Bool[Array, " dof"] | None = None) -> Square:
    """That of `matrix`, or of its `wanted` block with zeros round it."""
    wanted = jnp.ones(len(matrix), bool) if wanted is None else wanted
    table, made = swept(matrix, wanted, 0.0, len(matrix))
    return jnp.where(made[:, None] & made[None], table, 0)


def diagonals(entries: PerRow) -> Float[Array, "blocks rows rows"]:
    """A diagonal matrix for each block."""
    return jnp.where(jnp.eye(entries.shape[1], dtype=bool)[None], entries[:, :, None], 0)


def outer(left: PerRow, right: PerRow) -> Float[Array, "blocks rows rows"]:
    """The outer product for each block."""
    return left[:, :, None] * right[:, None]


def joined(normal: PerBlock, tangential: Tangential) -> PerRow:
    """The normal and the tangential entries of each block, side by side."""
    return jnp.concatenate([normal[:, None], tangential], 1)


def across(headings: Tangential) -> PerRow:
    """The unit row at right angles to each heading. With one tangent there is none."""
    zeros = jnp.zeros_like(headings[:, 0])
    if headings.shape[1] == 1:
        return jnp.stack([zeros, zeros], 1)
    return jnp.stack([zeros, -headings[:, 1], headings[:, 0]], 1)


def lengths(vectors: Tangential) -> PerBlock:
    """The length of each, with a finite derivative at zero."""
    squares = jnp.sum(vectors**2, 1)
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def directions(vectors: Tangential, otherwise: Tangential) -> Tangential:
    """Each as a unit vector, or `otherwise` if it is zero."""
    size = lengths(vectors)[:, None]
    return jnp.where(size > 0, divide(vectors, size), otherwise)
